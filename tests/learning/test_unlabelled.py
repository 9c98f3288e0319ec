"""Learning from few labelled sets, or none."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.helpers import TRAIN, column, rows, run_python
from torch_atgm import ATGMLayer, match, match_sets
from torch_atgm.datasets import Keypoints, read_folder
from torch_atgm.learning import load_model, teacher_matches
from torch_atgm.learning.cycles import Leg, cycle_agreement

BRIEFLY = "--data.pairs_per_epoch=32", "--data.val_pairs=8", "--data.test_pairs=8"


def objects(rng, count, dim=2, noise=0.9, bend=0.12):
    """Shuffled, noisy copies of ten landmarks, each of which lacks one."""
    shape, looks, found = rng.random((10, dim)), rng.standard_normal((10, 8)), []
    for _ in range(count):
        seen = rng.permutation(10)[:9]
        features = np.float32(looks[seen] + rng.normal(0, noise, (9, 8)))
        found.append(Keypoints(shape[seen] + rng.normal(0, bend, (9, dim)), seen, features=features))
    return found


def folder(sets, labelled, name="sets", counter=None):
    Path(name).mkdir()
    for k, one in enumerate(sets):
        tag = "label" if k < labelled else counter
        names = one.labels if k < labelled else range(len(one))
        with Path(name, f"{k:02}.csv").open("w") as file:
            table = [[own] * bool(tag) + list(point) for own, point in zip(names, one.points, strict=True)]
            csv.writer(file).writerows([[tag] * bool(tag) + list("xyz"[: one.points.shape[1]]), *table])
        np.save(f"{name}/{k:02}.features.npy", one.features)


def share_right(sets, found):
    return np.mean([(sets[b].labels[own] == sets[a].labels) & (own.numpy() >= 0) for a, b, own in found])


def test_the_teacher_is_better_than_the_matches_that_it_starts_from(rng):
    sets = objects(rng, 14)
    found = teacher_matches([one.points for one in sets], [one.features for one in sets], count=60)
    direct = [
        (
            a,
            b,
            match(
                sets[a].points, sets[b].points, x_features=sets[a].features, y_features=sets[b].features, **options
            ).indices,
        )
        for a, b, _ in found
        for options in [{"method": "frank_wolfe", "partial": True}]
    ]
    assert len(found) == 90 and share_right(sets, found) > share_right(sets, direct) + 0.1
    assert all(len(own[own >= 0].unique()) == (own >= 0).sum() for *_, own in found)


def test_a_teacher_of_ones_own_and_bad_input(rng):
    sets = objects(rng, 4, noise=0.1, bend=0.01)
    given = [one.points for one in sets], [one.features for one in sets]
    assert (
        share_right(sets, teacher_matches(*given, teacher=ATGMLayer(method="frank_wolfe", partial=True).eval())) > 0.8
    )
    with pytest.raises(ValueError, match="3 sets or more"):
        teacher_matches(given[0][:2], given[1][:2])
    with pytest.raises(ValueError, match="set 0 must be"):
        teacher_matches(given[0], [own[1:] for own in given[1]])


def test_no_trivial_answer_wins_around_cycles(rng):
    def agreement(answer):
        places, legs = torch.rand(3, 200, 20), []
        for k in range(3):
            x, y = (torch.rand(200, 20).argsort(1)[:, :18] for _ in range(2))
            legs.append(Leg(answer(x, y, places[k].gather(1, x), places[(k + 1) % 3].gather(1, y)), x, y))
        return float(cycle_agreement(legs).mean())

    def truth(x, y, *_):
        same = x[:, :, None] == y[:, None]
        return same.int().argmax(2).where(same.any(2), -1)

    by_rank = agreement(lambda x, y, a, b: b.argsort(1).gather(1, a.argsort(1).argsort(1)))
    by_row = agreement(lambda x, *_: torch.arange(18).expand_as(x))
    assert (
        agreement(truth) > 0.75 > 2 * by_rank and by_row < 0.1 and agreement(lambda x, *_: torch.full_like(x, -1)) == 0
    )


@pytest.mark.parametrize("counter", [None, "id"])
def test_rows_are_never_labels_beside_real_ones(atgm, rng, counter):
    folder(objects(rng, 12), 6, counter=counter)
    for command in ("train", "fit", "--config", "folder", "--data.root", "sets"), ("atlas", "sets", "-o", "atlas.pt"):
        status, _, err = atgm(*command)
        assert status == 1 and "unlabelled" in err and "has none" in err
    (members,) = read_folder("sets", unlabelled=True).objects.values()
    assert [(one.labels >= 0).all() for _, one in members] == [True] * 6 + [False] * 6


def test_a_run_says_when_it_takes_rows_for_labels_and_what_the_untrained_layer_gets(atgm, rng):
    folder([one.take(np.argsort(one.labels)[:5]) for one in objects(rng, 1, noise=0)] * 10, 0)
    status, out, err = atgm(
        "train", "fit", "--config", "folder", "--data.root", "sets", *BRIEFLY, "--trainer.max_epochs=1"
    )
    assert status == 0 and "row k of each file" in err and "100.0% untrained" in out


@pytest.mark.parametrize(("dim", "labelled"), [(2, 0), (3, 3)])
@pytest.mark.slow
def test_a_run_resumes_and_its_best_model_is_no_worse_than_its_start(atgm, rng, dim, labelled):
    folder(sets := objects(rng, 12, dim, 0.2, 0.02), labelled)
    fit = "train", "fit", "--config", "unlabelled", "--data.root", "sets", *BRIEFLY
    status, out, _ = atgm(*fit, "--trainer.max_epochs=1", "--model.learning_rate=0.2")
    assert status == 0 and "Validation cycle agreement" in out and "ended below its start" in out
    (best,) = Path("runs").glob("**/best.ckpt")
    found = load_model(best).match(*sets[:2]).indices
    assert share_right(sets, [(0, 1, found)]) > 0.85
    assert column(atgm("match", "sets/00.csv", "sets/01.csv", "--model", best)[1]) == found.tolist()

    assert atgm(*fit, "--trainer.max_epochs=4", "--ckpt_path=last")[0] == 0
    last = torch.load(best.with_name("last.ckpt"))
    assert last["epoch"] == 3 and not last["torch_atgm"]["config"]["untrained"]
    assert atgm("train", "test", "--ckpt_path", best)[0] == atgm("train", "predict", "--ckpt_path", best)[0] == 0
    assert any(
        float(row.get("test_cycle_agreement") or 0) > 0.5
        for path in Path("runs").glob("**/metrics.csv")
        for row in rows(path)
    )


def test_pictures_serve_as_features_and_a_folder_with_neither_is_refused(atgm, rng):
    folder([Keypoints(40 * one.points + 10, one.labels, features=one.features) for one in objects(rng, 6)], 0)
    for path in Path("sets").glob("*.npy"):
        path.unlink()
    fit = "train", "fit", "--config", "unlabelled", "--data.root", "sets", *BRIEFLY, "--trainer.max_epochs=1"
    assert "features" in atgm(*fit)[2]
    for path in Path("sets").glob("*.csv"):
        Image.fromarray(rng.integers(0, 255, (64, 64, 3), np.uint8)).save(path.with_suffix(".png"))
    assert (
        atgm(*fit, "--matcher.backbone=resnet18", "--matcher.backbone_weights=null", "--matcher.image_size=32")[0] == 0
    )


@pytest.mark.slow
def test_it_learns_without_labels_in_two_processes(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sets = objects(rng, 80)
    folder(sets[:60], 0)
    ddp = "--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.accelerator=cpu", "--data.batch_size=8"
    run_python(TRAIN, "fit", "--config=unlabelled", "--data.root=sets", "--trainer.max_epochs=2", *ddp)
    model, ends = load_model(next(tmp_path.glob("runs/**/best.ckpt"))), [(a, a + 1) for a in range(60, 79)]
    trained = share_right(sets, [(a, b, model.match(sets[a], sets[b]).indices) for a, b in ends])
    model.config["untrained"] = True
    assert trained > share_right(sets, [(a, b, model.match(sets[a], sets[b]).indices) for a, b in ends]) + 0.05


def test_features_label_sets_whose_geometry_says_nothing(rng):
    sets = objects(rng, 8, noise=0.2, bend=5)
    points, features = [one.points for one in sets], [one.features for one in sets]
    labels = match_sets(points, features=features, partial=True)
    pairs = {
        (int(own), int(true))
        for found, one in zip(labels, sets, strict=True)
        for own, true in zip(found, one.labels, strict=True)
    }
    assert len(pairs) == len({own for own, _ in pairs}) == 10
    with pytest.raises(ValueError, match=r"features\[0\] must be \(9, c\)"):
        match_sets(points, features=[own[1:] for own in features])


def test_it_runs_in_bfloat16(atgm, rng):
    folder(objects(rng, 7), 0)
    fit = "train", "fit", "--config", "unlabelled", "--data.root", "sets", *BRIEFLY, "--trainer.max_epochs=2"
    status, out, _ = atgm(*fit, "--trainer.precision=bf16-true")
    assert status == 0 and "Validation cycle agreement" in out
