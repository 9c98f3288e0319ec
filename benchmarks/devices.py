"""The path that a GPU takes: whether it agrees with the CPU, and how much it launches and waits."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from tqdm import tqdm

from benchmarks.device_path import counted, device_path
from benchmarks.harness import Run, percent
from benchmarks.speed import house_pairs, training_batch
from benchmarks.suites import Suite, accuracy_suites, hard_suites
from torch_atgm import ATGMLayer, match_many
from torch_atgm.datasets import Pair
from torch_atgm.search.effort import LARGE_ENTRIES, Effort

# Each suite of small pairs is cut to about so many entries of m x n in all.
_ENTRIES = 200_000
# Suites whose two scores are closer than this share a row.
_AGREED = 0.1


def _counts(run: Run, work: Callable[[], Any]) -> list[int]:
    with counted(run.device) as tally:
        work()
    return [tally.operations, tally.waits, tally.handed_over]


def _agreement(run: Run, suite: Suite, pairs: Sequence[Pair]) -> list[object]:
    arguments = suite.arguments(pairs)
    expected = [out.indices for out in match_many([p.x for p in pairs], [p.y for p in pairs], **arguments)]
    xs, ys = ([torch.tensor(getattr(pair, side)).float().to(run.device) for pair in pairs] for side in "xy")
    for name in suite.given:
        given = [torch.tensor(value) for value in arguments[name]]
        arguments[name] = [(value.float() if value.is_floating_point() else value).to(run.device) for value in given]
    # Nothing is handed to the CPU, or a suite of few pairs would only compare the CPU with itself.
    fitted = Effort.fitted
    with device_path(run.device), patch.object(Effort, "fitted", lambda *pair: replace(fitted(*pair), host_entries=0)):
        found = [out.indices.cpu() for out in match_many(xs, ys, **arguments)]
    same = 100 * float((torch.cat(found) == torch.cat(expected)).double().mean())
    return [suite.title, len(pairs), *(percent(pairs, indices, suite.f1) for indices in (expected, found)), same]


def run_devices(run: Run) -> None:
    rows = []
    for suite in tqdm((*accuracy_suites(run.data), *hard_suites(run.data))[: 1 if run.quick else None], "devices"):
        pairs = run.pairs(suite)
        entries = [len(pair.x) * len(pair.y) for pair in pairs]
        if max(entries) <= LARGE_ENTRIES:
            pairs = pairs[:: max(1, round(sum(entries) / _ENTRIES))]
            rows.append(run.figure(f"float32 {suite.title} {run.device}", partial(_agreement, run, suite, pairs)))
    apart = [row for row in rows if abs(row[2] - row[3]) >= _AGREED]
    if alike := [row for row in rows if row not in apart]:
        title = f"{len(alike)} suites within {_AGREED} points"
        apart.append([title, sum(row[1] for row in alike), None, None, f"{min(row[4] for row in alike):.1f} or more"])
    run.publish("float32", ["Suite", "Pairs", "CPU, float64", "Device path, float32", "% the same"], apart)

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
        "launches",
        ["Work", "Operations", "Host waits", "Pairs handed to the CPU"],
        [[name, *_counts(run, work)] for name, work in works.items()],
    )
