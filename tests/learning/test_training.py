import re
import signal
import subprocess
import sys
import time
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from pytorch_lightning import Trainer

from tests.helpers import ROOT, SMALL, SYNTHETIC, TRAIN, rows, run_python
from torch_atgm.datasets.pair import Pair, in_order
from torch_atgm.learning import MatchingModel, load_model
from torch_atgm.learning.lightning import KeypointData, MatchingTask
from torch_atgm.learning.lightning.optimizer import Muon
from torch_atgm.learning.lightning.samples import Protocol, Samples
from torch_atgm_command import main

CONFIGS = sorted(ROOT.glob("*/configs/*.yaml"))

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore::FutureWarning")


# The two configs for a user's own folder have test files of their own.
@pytest.mark.parametrize(
    "config", [path for path in CONFIGS if path.stem not in ("folder", "unlabelled")], ids=lambda path: path.stem
)
@pytest.mark.slow
def test_every_config_trains_and_tests(train, request, tmp_path, config):
    inside = {"bird_pictures": "bird-pictures/keypoints.json"}.get(config.stem, "")
    root = [f"--data.root={request.getfixturevalue('data') / inside}"] * ("name: moving" not in config.read_text())
    common = [f"--config={config}", *SMALL, *root, "--matcher.image_size=64"]
    train("fit", *common, "--trainer.max_epochs=1")
    # After two steps no partner is likely enough for a partial match, so ask for a full one.
    full = ['--matcher.layer={"partial": false}'] if "partial: true" in config.read_text() else []
    train("test", *common, *full, "--ckpt_path=best")
    assert 0.1 < float(rows(tmp_path / "runs" / config.stem / "version_1/metrics.csv")[0]["test_accuracy"]) <= 1


def test_missing_data_and_checkpoints_end_in_one_message(train):
    with pytest.raises(SystemExit, match=r"Willow not found.*Get it from"):
        train("fit", "--data.name=willow", "--data.root=nowhere")
    with pytest.raises(SystemExit, match="no best checkpoint"):
        train("validate", "--ckpt_path=best")


@pytest.mark.parametrize("keypoints", ["intersection", "unfiltered"])
def test_a_ragged_folder_with_images_and_features_trains(rng, tmp_path, keypoints):
    shape = 30 * rng.random((8, 2))
    for k in range(8):
        kept = rng.permutation(8)[: 5 + k % 4]
        np.savetxt(tmp_path / f"{k}.csv", np.c_[kept, shape[kept]], "%g", ",", header="label,x,y", comments="")
        np.save(tmp_path / f"{k}.features.npy", np.eye(8)[kept])
        Image.fromarray(rng.integers(255, size=(32, 32), dtype=np.uint8)).save(tmp_path / f"{k}.png")
    data = KeypointData("folder", root=str(tmp_path), keypoints=keypoints, pairs_per_epoch=8, rotation=5, mirror=True)
    batch = next(iter(data.train_dataloader()))
    assert bool((batch.truth[batch.source.mask] < 0).any()) == (keypoints == "unfiltered")

    options = {"feature_dim": 8, "backbone": torch.nn.Conv2d(3, 4, 3), "image_size": 32, "layer": {"partial": True}}
    task = MatchingTask(MatchingModel(shift_weights="network", **options))
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(task, datamodule=data)
    assert task.model.head.weights["shift_weights"].head.weight.any()
    assert trainer.test(task, datamodule=data)[0]["test_f1"] > 0.8


@pytest.mark.slow
def test_two_processes_fit_and_predict_each_pair_once(tmp_path):
    # The unary loss leaves the weights and scales unused, which plain DDP would refuse.
    flags = [
        *SYNTHETIC,
        "--matcher.geometry=true",
        "--model.loss=unary",
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
    ]
    run_python(TRAIN, "fit", *flags, "--trainer.max_epochs=2", cwd=tmp_path, OMP_NUM_THREADS="1")
    run_python(TRAIN, "predict", *flags, "--ckpt_path=best", cwd=tmp_path, OMP_NUM_THREADS="1")
    (path,) = tmp_path.rglob("predictions.csv")
    assert Counter(int(row["pair"]) for row in rows(path)) == dict.fromkeys(range(7), 12)


@pytest.mark.slow
def test_a_killed_run_resumes_from_its_last_checkpoint(train, tmp_path):
    folder = tmp_path / "runs/synthetic"
    last, deadline = folder / "version_0/checkpoints/last.ckpt", time.monotonic() + 120
    command = [sys.executable, TRAIN, "fit", *SYNTHETIC, "--trainer.max_epochs=1000"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not last.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.2)
        time.sleep(1)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    done = torch.load(last, weights_only=True)["epoch"] + 1

    train("fit", *SYNTHETIC, f"--trainer.max_epochs={done + 2}", "--ckpt_path=last")
    assert {int(row["epoch"]) for row in rows(folder / "version_1/metrics.csv")} == {done, done + 1}
    assert torch.load(last, weights_only=True)["global_step"] == 2 * (done + 2)
    assert load_model(last.with_name("best.ckpt")).head.weights["edge_weights"].offsets.any()


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs torch 2.9")
@pytest.mark.parametrize("shape", [(32, 96), (96, 32)])
def test_muon_steps_as_pytorchs_does(shape):
    start, *gradients = torch.randn(4, *shape, generator=torch.Generator().manual_seed(0))
    moves = []
    for kind in Muon, partial(torch.optim.Muon, adjust_lr_fn="match_rms_adamw"):
        optimizer = kind([matrix := start.clone()], 0.01, 0.1)
        for matrix.grad in gradients:
            optimizer.step()
        moves.append(matrix - start)
    assert (moves[0] - moves[1]).norm() < 0.03 * moves[1].norm()


def test_muon_resumes_with_its_momentum(train, tmp_path):
    flags = [*SYNTHETIC, "--matcher.geometry=relative", "--model.muon=true"]
    last, states = tmp_path / "runs/synthetic/version_0/checkpoints/last.ckpt", []
    for more in (
        ["--trainer.max_epochs=1"],
        ["--trainer.max_epochs=2", "--ckpt_path=last"],
    ):
        train("fit", *flags, *more)
        (optimizer,) = (saved := torch.load(last, weights_only=True))["optimizer_states"]
        for state in optimizer["state"].values():  # so that the next gradients are small beside it
            state.get("momentum_buffer", torch.zeros(())).mul_(1000)
        torch.save(saved, last)
        states.append(optimizer["state"])
    before, after = (
        torch.cat([s["momentum_buffer"].flatten() for s in state.values() if "momentum_buffer" in s])
        for state in states
    )
    assert not torch.equal(before, after) and torch.cosine_similarity(before, after, 0) > 0.99
    assert {int(state["step"]) for state in states[1].values() if "step" in state} == {4}


def test_a_checkpoint_brings_its_layer_and_its_task(train, tmp_path):
    fit = ["fit", "--config", "synthetic", *SMALL, "--trainer.max_epochs=1", "--model.loss=hamming"]
    assert main(["train", *fit, '--matcher.layer={"partial": true, "unmatched_cost": -500}']) == 0
    train("test", *SYNTHETIC, "--ckpt_path=best")
    train("test", *SYNTHETIC, "--ckpt_path=best", '--matcher.layer={"partial": false}')
    kept, overridden = (float(rows(tmp_path / f"runs/synthetic/version_{k}/metrics.csv")[0]["test_f1"]) for k in (1, 2))
    assert kept == 0 and overridden > 0.3
    task = MatchingTask.load_from_checkpoint(tmp_path / "runs/synthetic/version_0/checkpoints/best.ckpt")
    assert task._loss == "hamming" and task.model.config["layer"]["partial"]


def test_an_efficientnet_checkpoint_resumes_under_a_config_with_another_backbone_and_muon(train, data, tmp_path):
    common = [f"--config={ROOT}/benchmarks/configs/willow5_both.yaml", *SMALL, f"--data.root={data}"]
    backbone = '--matcher.backbone={"class_path": "backbones.EfficientNetLite0"}'
    train("fit", *common, backbone, "--matcher.image_size=64", "--model.muon=false", "--trainer.max_epochs=1")
    train("fit", *common, "--trainer.max_epochs=2", "--ckpt_path=last")
    assert torch.load(next(tmp_path.rglob("last.ckpt")), weights_only=True)["epoch"] == 1


def test_a_folders_features_are_found_and_announced(train, rng, tmp_path, capsys):
    (tmp_path / "sets").mkdir()
    for k in range(8):
        np.savetxt(tmp_path / f"sets/{k}.csv", rng.random((5, 2)), delimiter=",")
        np.save(tmp_path / f"sets/{k}.features.npy", np.eye(5, 7))
    train("fit", *SMALL, "--data.name=folder", "--data.root=sets", "--trainer.max_epochs=1")
    assert "Learning: the data's 7 node features, the layer's scales" in capsys.readouterr().out
    with pytest.raises(SystemExit, match=r"16-true cannot work.*16-mixed"):
        train("fit", *SYNTHETIC, "--trainer.precision=16-true")


def test_thinkmatchs_protocol_redraws_small_pairs_and_squares_the_box(rng):
    small, large = (replace(in_order(rng.random((n, 2))), box=(0, 0, 1, 4)) for n in (2, 5))
    protocol = Protocol(True, None, None, (0, 0), thinkmatch=True)
    sample = Samples(lambda k, _: Pair(large, large if k < 0 else small), 1, (0,), protocol, None, False)[0]
    np.testing.assert_allclose(sample.x, large.points * [256, 64])


def test_a_run_with_a_logger_of_its_own_resumes_and_reports_the_same_start(train, capsys):
    logger = '--trainer.logger={"class_path": "CSVLogger", "init_args": {"save_dir": "elsewhere", "name": "mine"}}'
    train("fit", *SYNTHETIC, logger, "--trainer.max_epochs=1")
    (start,) = re.findall(r"\S+% untrained", capsys.readouterr().out)
    train("fit", *SYNTHETIC, logger, "--trainer.max_epochs=2", "--ckpt_path=last")
    assert re.findall(r"\S+% untrained", capsys.readouterr().out) == [start]
