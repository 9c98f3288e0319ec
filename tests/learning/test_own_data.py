"""Training on a folder of one's own, and using what comes of it."""

import copy
import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch_atgm.learning.backbones import EfficientNetLite0

from tests.helpers import column
from torch_atgm.datasets import Keypoints
from torch_atgm.learning import MatchingModel, load_model, save_model
from torch_atgm.learning.encoders import dinov2
from torch_atgm.learning.lightning.optimizer import JointOptimizer, Muon

NAMES = ["nose", "left ear", "right ear", "tail", "paw"]
BRIEFLY = "--trainer.max_epochs=1", "--data.pairs_per_epoch=32", "--data.val_pairs=8", "--data.test_pairs=8"


def folder(rng, name, dim, labelled=True):
    Path(name).mkdir()
    shape = 40 * np.random.default_rng(1).random((5, dim)) + 10
    for k in range(8):
        rows = [[NAMES[j]] * labelled + list(shape[j] + rng.normal(0, 0.3, dim)) for j in rng.permutation(5)]
        with Path(name, f"{k}.csv").open("w") as file:
            csv.writer(file).writerows([["label"] * labelled + list("xyz"[:dim]), *rows])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_one_command_trains_and_its_model_matches_names_and_predicts(atgm, rng, dim, monkeypatch):
    monkeypatch.setattr("sys.argv", ["-c"])  # the program's name under `python -c`, which is no flag
    folder(rng, "marked", dim)
    folder(rng, "new", dim, labelled=False)
    assert (
        atgm(
            "train",
            "fit",
            "--config",
            "folder",
            "--data.root",
            "marked",
            *BRIEFLY,
            "--trainer.max_epochs=4",
            "--data.batch_size=4",
        )[0]
        == 0
    )
    (model,) = Path("runs").glob("**/best.ckpt")
    truth = column(Path("marked/7.csv").read_text(), "label")
    assert column(atgm("label", "marked/7.csv", "--model", model)[1], "label") == truth
    assert sorted(column(atgm("match", "new/0.csv", "new/1.csv", "--model", model)[1])) == list(range(5))

    assert atgm("train", "predict", "--ckpt_path", model)[0] == 0  # it brings its data
    assert set(column(next(Path("runs").glob("**/predictions.csv")).read_text(), "source_name")) == set(NAMES)
    assert atgm("train", "predict", "--ckpt_path", model, "--data.root", "new")[0] == 0
    model.write_bytes(model.read_bytes()[:2000])
    assert "best.ckpt is damaged" in atgm("train", "test", "--ckpt_path", model)[2]


def test_a_shipped_config_gives_way_to_the_users_labels(atgm, rng):
    folder(rng, "marked", 2)
    assert atgm("train", "fit", "--config", "folder", "--data.root=marked", "--data.mirror=true", *BRIEFLY)[0] == 0
    (path,) = Path("runs").glob("**/last.ckpt")
    names, pairs = load_model(path).config["names"], torch.load(path)["torch_atgm_data"]["left_right"]
    assert load_model(path).config["landmarks"] == 5 and [[names[k] for k in pair] for pair in pairs] == [NAMES[1:3]]


def test_the_steps_network_trains_and_is_saved(atgm, rng):
    layer = '--matcher.layer={"method": "frank_wolfe", "learn_weights": true, "unary_scale": "auto"}'
    assert atgm("train", "fit", "--matcher.geometry=true", layer, *BRIEFLY)[0] == 0
    trained, fresh = load_model(next(Path("runs").glob("**/last.ckpt"))), MatchingModel(layer={"learn_weights": True})
    assert not torch.equal(trained.layer.network.blocks[0].edge_in.weight, fresh.layer.network.blocks[0].edge_in.weight)


def test_a_model_on_the_packages_efficientnet_matches_from_the_command_line(atgm, rng):
    folder(rng, "marked", 2)
    for k in range(2):
        Image.fromarray(rng.integers(0, 255, (64, 64, 3), np.uint8)).save(f"marked/{k}.png")
    save_model(MatchingModel(backbone=EfficientNetLite0(), image_size=64), "model.pt")
    assert sorted(column(atgm("match", "marked/0.csv", "marked/1.csv", "--model", "model.pt")[1])) == list(range(5))


def test_a_dropped_download_names_the_weights(monkeypatch):
    def dropped(*_, revision):
        raise RuntimeError(f"peer closed the connection to {revision}")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", dropped)
    with pytest.raises(OSError, match=r"could not download the weights of dinov2_small.*[0-9a-f]{40}"):
        dinov2.Dinov2("DEFAULT")


def test_a_joint_optimiser_takes_later_groups_survives_a_copy_and_rests_unused_matrices():
    bias, matrix, late = (torch.nn.Parameter(torch.ones(shape)) for shape in (3, (3, 3), 2))
    optimizer = JointOptimizer(torch.optim.AdamW([bias]), Muon([matrix], 0.1, 0.1))
    optimizer.add_param_group({"params": [late]})
    optimizer, bias, matrix, late = copy.deepcopy((optimizer, bias, matrix, late))
    (bias.sum() + matrix.sum() + late.sum()).backward()
    optimizer.step()
    assert all((part < 1).all() for part in (bias, matrix, late))
    before, matrix.grad = matrix.clone(), torch.zeros(3, 3)
    optimizer.step()
    assert torch.equal(matrix, before)


def annotated(rng, kind):
    """Eight objects of five landmarks, as a COCO file or as a folder of labelme's files, each with its box."""
    shape = 40 * rng.random((5, 2)) + 10
    objects = [shape + rng.normal(0, 0.3, shape.shape) for _ in range(8)]
    Path("marked").mkdir()
    if kind == "labelme":
        box = {"label": "cat", "shape_type": "rectangle", "points": [[0, 0], [60, 60]]}
        for k, points in enumerate(objects):
            marks = [
                {"label": name, "shape_type": "point", "points": [point]}
                for name, point in zip(NAMES, points.tolist(), strict=True)
            ]
            Path(f"marked/{k}.json").write_text(json.dumps({"shapes": [box, *marks]}))
        return "marked"
    content = {
        "images": [{"id": k, "file_name": f"{k}.png"} for k in range(8)],
        "categories": [{"id": 1, "name": "cat", "keypoints": NAMES}],
        "annotations": [
            {"id": k, "image_id": k, "category_id": 1, "keypoints": np.c_[points, np.full(5, 2)].ravel().tolist()}
            for k, points in enumerate(objects)
        ],
    }
    Path("marked/keypoints.json").write_text(json.dumps(content))
    return "marked/keypoints.json"


@pytest.mark.parametrize("kind", ["coco", "labelme"])
def test_the_one_command_trains_on_annotations_and_draws_s(atgm, rng, kind):
    status, out, err = atgm("train", "fit", "--config", "folder", "--data.root", annotated(rng, kind), *BRIEFLY)
    assert status == 0 and "frank_wolfe" in out and "1 pairs of left and right" in err
    model = load_model(next(Path("runs").glob("**/last.ckpt")))
    assert sorted(model.config["names"]) == sorted(NAMES) and model.layer.network is model.unscaled_layer.network
    assert Image.open(next(Path("runs").glob("**/*.png"))).width > 400


def test_keypoints_take_a_picture_in_any_usual_form(rng):
    pixels, points = rng.integers(0, 255, (40, 48, 3), np.uint8), 39 * rng.random((6, 2))
    model = MatchingModel(backbone=torch.nn.Conv2d(3, 4, 3), image_size=32).eval()
    forms = pixels, Image.fromarray(pixels), pixels / 255, torch.from_numpy(pixels).permute(2, 0, 1) / 255
    first, *others = (model.match(*[Keypoints(points, image=image)] * 2).log_probs for image in forms)
    torch.testing.assert_close(others, [first] * 3, rtol=0, atol=1e-3)
