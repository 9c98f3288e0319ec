"""Atlases of the neurons of worms."""

from functools import partial

import numpy as np
import torch
from scipy.spatial.distance import cdist
from tqdm import tqdm

from benchmarks.harness import Run
from benchmarks.peers import cheapest, unit
from benchmarks.scoring import calibration_gap
from torch_atgm.datasets import read_worm_heads
from torch_atgm.learning import Atlas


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


def run_atlas(run: Run) -> None:
    cases = (True, None), (True, 20), (False, None)
    rows = [run.figure(f"worms {case}", partial(_worms, run, *case)) for case in tqdm(cases, "atlas")]
    run.publish("atlas", ["Positions", "Labelled worms", "`Atlas`", "One LAP on its mean", "Calibration gap"], rows)
