"""Trains every published config with several seeds, and tests the best checkpoints."""

import csv
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.harness import ROOT, Run, spread
from benchmarks.labelled_sets import PADDING, labelled_sets
from torch_atgm.cli.plots import save
from torch_atgm.datasets import moving_parts_pair
from torch_atgm.learning import load_model

_CONFIGS = {
    "parts_scales": "Moving parts: term scales only",
    "parts_edge": "Moving parts: S",
    "parts_shift": "Moving parts: S-bar",
    "synthetic": "Moving parts: both, cross-entropy",
    "parts_hamming": "Moving parts: both, Hamming",
    "birds_scales": "Birds: term scales only",
    "birds_weights": "Birds: S and S-bar",
    "willow5_geometry": "Willow+5, coordinates",
    "willow_images": "Willow, images",
    "willow5_images": "Willow+5, images",
    "willow5_both": "Willow+5, images and geometry encoder",
}
_UNARY_ONLY = {"willow_images": "willow_unary", "willow5_images": "willow5_unary"}
# Switching everything off leaves the plain layer, on the same test pairs.
_UNTRAINED = ("--matcher.geometry=false", "--matcher.backbone=null", "--model.unary_loss_weight=0")
# A config, a seed or None for no training, and changes to the config.
_Job = tuple[str, int | None, *tuple[str, ...]]


def _train_script(run: Run, command: str, config: str, folder: Path, *arguments: str) -> None:
    (path,) = ROOT.glob(f"*/configs/{config}.yaml")
    line = [sys.executable, str(ROOT / "training" / "train.py"), command, f"--config={path}", *arguments]
    line += [
        f"--trainer.default_root_dir={folder}",
        f"--trainer.accelerator={run.device.type}",
        f"--data.root={run.data}",
    ]
    done = subprocess.run(line, env={**os.environ, "OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(line)} failed:\n{done.stderr}")


def _measure(run: Run, config: str, seed: int | None, *changes: str) -> dict[str, float]:
    folder, start = run.output / "runs" / f"{config}-{seed}{''.join(changes)}", time.perf_counter()
    shutil.rmtree(folder, ignore_errors=True)
    if seed is not None:
        _train_script(
            run, "fit", config, folder, f"--seed_everything={seed}", "--trainer.num_sanity_val_steps=0", *changes
        )
    minutes = (time.perf_counter() - start) / 60
    _train_script(run, "test", config, folder, *(_UNTRAINED if seed is None else ["--ckpt_path=best"]))
    with max(folder.glob("version_*/metrics.csv")).open() as file:
        scores = next(csv.DictReader(file))
    return {"minutes": minutes, **{name: 100 * float(value) for name, value in scores.items() if "test_" in name}}


def _draw_weights(run: Run) -> None:
    model = load_model(run.output / "runs" / "synthetic-0" / "version_0" / "checkpoints" / "best.ckpt")
    rng = np.random.default_rng(run.seed)
    x = torch.tensor(np.stack([moving_parts_pair(rng).x for _ in range(100)]))
    figure = Figure(figsize=(11, 3), layout="constrained")
    panels = iter(figure.subplots(1, 4))
    for title, trained in zip(("S", "S-bar"), model.head.weights.values(), strict=True):
        for state, module in ("untrained", type(trained)(12, trained.kind)), ("learned", trained):
            axes = next(panels)
            axes.imshow(module(x).detach().mean(0).sqrt(), cmap="magma")
            axes.set(title=f"{title}, {state}", xticks=range(0, 12, 4), yticks=range(0, 12, 4), xlabel="landmark")
    save(figure, run.picture("learned-weights"))


def _measure_all(run: Run, jobs: Sequence[_Job]) -> dict[_Job, dict[str, float]]:
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        measured = pool.map(lambda job: run.figure(f"learning {job}", partial(_measure, run, *job)), jobs)
        return dict(zip(jobs, tqdm(measured, "learning", len(jobs)), strict=True))


def run_learning(run: Run) -> None:
    seeds = range(run.repeats)
    baselines = {"willow5": "willow5_geometry", "willow": "willow_images", "birds": "birds_scales"}
    untrained = {config: baselines.get(config.partition("_")[0], "synthetic") for config in _CONFIGS}
    jobs: list[_Job] = [(config, seed) for config in (*_CONFIGS, *_UNARY_ONLY.values()) for seed in seeds]
    jobs += [(config, None) for config in dict.fromkeys(untrained.values())]
    results = _measure_all(run, jobs)

    def score(config: str, name: str = "test_accuracy") -> str:
        return spread([results[config, seed][name] for seed in seeds])

    def plain(config: str) -> float:
        return float(results[untrained[config], None]["test_accuracy"])

    rows = [
        [title, f"`{config}`", plain(config), score(config), max(results[config, seed]["minutes"] for seed in seeds)]
        for config, title in _CONFIGS.items()
    ]
    run.publish("learning", ["Task", "Config", "Untrained", "Trained", "Minutes"], rows)
    rows = [
        [_CONFIGS[config], f"`{alone}`", score(alone, "test_unary_accuracy"), score(alone), score(config)]
        for config, alone in _UNARY_ONLY.items()
    ]
    header = ["Task", "Config of the unary", "Unary, plain LAP", "Unary, untrained layer", "Trained through the layer"]
    run.show("learning-ablation", header, rows)
    _draw_weights(run)


def _as_folder(run: Run, name: str) -> Path:
    """Up to 400 training sets of the network benchmark, as a user's folder of labelled files with features."""
    folder, sets = run.output / "folders" / name, labelled_sets(run, name)[0]
    folder.mkdir(parents=True, exist_ok=True)
    for number, (points, features, labels) in enumerate(zip(*(part[:400] for part in sets), strict=True)):
        real, header = labels != PADDING, ",".join(["label", *"xyz"[: points.shape[1]]])
        table = np.column_stack([labels[real], points[real]])
        np.savetxt(folder / f"{number:03}.csv", table, "%g", ",", header=header, comments="")
        np.save(folder / f"{number:03}.features.npy", features[real])
    return folder


def run_own_data(run: Run) -> None:
    birds = _as_folder(run, "Bird pictures, ResNet-18")
    cases = [
        ("A folder of birds, with ResNet-18's features", "folder", birds),
        ("Vertebrae", "vertebrae", run.data),
        ("Bird pictures", "bird_pictures", run.data / "bird-pictures" / "keypoints.json"),
    ]
    rows = []
    for title, config, root in tqdm(cases, "own data"):
        own = replace(run, data=root)
        runs = [
            run.figure(f"own data {config} {seed}", partial(_measure, own, config, seed)) for seed in range(run.repeats)
        ]
        rows.append(
            [title, f"`{config}`", spread([one["test_f1"] for one in runs]), max(one["minutes"] for one in runs)]
        )
    run.publish("own-data", ["Task", "Config", "F1", "Minutes"], rows)
