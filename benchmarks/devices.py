"""The path that a GPU takes: whether it agrees with the CPU, and how much it launches and waits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from benchmarks.device_path import counted, device_path
from benchmarks.harness import Run, percent
from benchmarks.speed import house_pairs, training_batch
from benchmarks.suites import accuracy_suites, hard_suites
from torch_atgm import ATGMLayer, match_many

_SUITES = ("House 20-vs-30", "Cars", "Willow", "Willow+5", "Birds, `mirror=True`", "Described, strays, unary x 1")
_SUITES_3D = ("15 of 60, 3D, local, `max_rotation=180`",)
_PAIRS = 300


def _counts(run: Run, work: Callable[[], Any]) -> list[int]:
    with counted(run.device) as tally:
        work()
    return [tally.operations, tally.waits, tally.handed_over]


def run_devices(run: Run) -> None:
    suites, rows = {suite.title: suite for suite in (*accuracy_suites(run.data), *hard_suites(run.data))}, []
    for name in tqdm((*_SUITES, *_SUITES_3D)[: 1 if run.quick else None], "devices"):
        pairs = run.pairs(suites[name])
        pairs = pairs[:: max(1, len(pairs) // _PAIRS) * (4 if name == "Cars" else 1)]
        arguments = suites[name].arguments(pairs)
        expected = [out.indices for out in match_many([p.x for p in pairs], [p.y for p in pairs], **arguments)]
        xs, ys = ([torch.tensor(getattr(pair, side)).float().to(run.device) for pair in pairs] for side in "xy")
        if "unary" in arguments:
            arguments["unary"] = [torch.tensor(unary).float().to(run.device) for unary in arguments["unary"]]
        with device_path(run.device):
            found = [out.indices.cpu() for out in match_many(xs, ys, **arguments)]
        same = 100 * float((torch.cat(found) == torch.cat(expected)).double().mean())
        rows.append([name, len(pairs), percent(pairs, expected), percent(pairs, found), same])
    run.publish("float32", ["Suite", "Pairs", "CPU, float64", "Device path, float32", "% the same"], rows)

    x, y = (
        torch.tensor(np.stack([getattr(pair, side) for pair in house_pairs(run)])).float().to(run.device)
        for side in "xy"
    )
    batch = training_batch(run)
    works: dict[str, Callable[[], Any]] = {
        "64 House pairs, `indices`": partial(ATGMLayer(), x, y),
        "A training step, 32 pairs of 20 points": lambda: (
            ATGMLayer()(*batch[:2], unary=batch[2]).log_probs.diagonal(0, 1, 2).mean().backward()
        ),
    }
    run.publish(
        "launches", ["Work", "Operations", "Host waits"], [[name, *_counts(run, work)] for name, work in works.items()]
    )
