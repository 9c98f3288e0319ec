"""Learning on real keypoints: the layer against Sinkhorn in a user's own loop, and atlases of worms."""

from collections.abc import Sequence
from functools import partial
from statistics import fmean

import numpy as np
import torch
from scipy.spatial.distance import cdist
from tqdm import tqdm

from benchmarks.harness import Run, calibration_gap, spread
from benchmarks.peers import cheapest, unit
from benchmarks.user_network import Head, Setting, shifting_parts, train_and_test
from torch_atgm.datasets import read_worm_heads
from torch_atgm.learning import Atlas

_SEEDS = (0, 1, 2)
_CASES = {
    "All 5864 birds": (Setting("layer"), _SEEDS),
    "All birds, BCE": (Setting("layer", loss="bce"), _SEEDS),
    "50 birds": (Setting("layer", birds=50), _SEEDS),
    "200 birds": (Setting("layer", birds=200), _SEEDS[:1]),
    "All birds, unfiltered, F1": (Setting("layer", filtered=False), _SEEDS),
}
_WEIGHTED = ("All 5864 birds", "50 birds")


def _network_table(run: Run) -> None:
    def runs(setting: Setting, head: Head, seeds: Sequence[int]) -> list[dict[str, float]]:
        chosen = setting._replace(head=head)
        return [
            run.figure(f"network {chosen} {seed}", partial(train_and_test, chosen, run.data, seed)) for seed in seeds
        ]

    rows = []
    for name, (setting, seeds) in tqdm(_CASES.items(), "keypoints"):
        plain, through = runs(setting, "sinkhorn", seeds), runs(setting, "layer", seeds)
        columns = [
            [one[key] for one in side]
            for side, key in ((plain, "alone"), (plain, "layer"), (through, "layer"), (through, "alone"))
        ]
        weighted = spread([one["layer"] for one in runs(setting, "weights", seeds)]) if name in _WEIGHTED else None
        rows.append(
            [name, len(seeds), *map(spread, columns), weighted, f"{fmean(columns[2]) - fmean(columns[0]):+.1f}"]
        )
    header = [
        "Trained on",
        "Seeds",
        "Sinkhorn",
        "The layer at test only",
        "Trained through it",
        "Those features alone",
        "With learned S and S-bar",
        "Layer minus Sinkhorn",
    ]
    run.publish("network", header, rows)


def _parts_table(run: Run) -> None:
    rows = []
    for field in ("log_probs", "assignment"):
        scores = [
            run.figure(f"parts {field} {seed}", partial(shifting_parts, field, run.seed + seed)) for seed in range(10)
        ]
        rows.append([f"`{field}`", fmean(scores), min(scores)])
    run.publish("parts", ["Loss on", "Mean of ten shapes", "The worst shape"], rows)


@torch.no_grad()
def _worms(run: Run, aligned: bool, count: int | None) -> list[object]:
    training = [head for split in ("train", "val") for head in read_worm_heads(run.data, split, aligned=aligned)]
    training = [training[k] for k in np.random.default_rng(run.seed).permutation(len(training))[:count]]
    atlas = Atlas.fit([head.points for head in training], [head.names for head in training])
    scores, confidence, right = [], [], []
    for head in read_worm_heads(run.data, "test", aligned=aligned):
        out, named = atlas.match(head.points), sum(name is not None for name in head.names)
        found = out.indices.numpy(), cheapest(cdist(unit(atlas.mean.numpy()), unit(head.points), "sqeuclidean"))
        hits = [
            np.array([j >= 0 and head.names[j] == name for name, j in zip(atlas.names, indices, strict=True)])
            for indices in found
        ]
        scores.append([100 * hit.sum() / named for hit in hits])
        confidence += out.confidence.numpy()[found[0] >= 0].tolist()
        right += hits[0][found[0] >= 0].tolist()
    gap = calibration_gap(np.array(confidence), np.array(right))
    return ["Aligned" if aligned else "As imaged", len(training), *np.mean(scores, 0).tolist(), f"{gap:.3f}"]


def run_keypoints(run: Run) -> None:
    _network_table(run)
    _parts_table(run)


def run_atlas(run: Run) -> None:
    cases = (True, None), (True, 20), (False, None)
    rows = [run.figure(f"worms {case}", partial(_worms, run, *case)) for case in tqdm(cases, "atlas")]
    run.publish("atlas", ["Positions", "Labelled worms", "`Atlas`", "One LAP on its mean", "Calibration gap"], rows)
