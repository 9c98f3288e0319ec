"""The hard cases beside their simplest rivals, and what confidence and evidence are worth."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

import numpy as np
from scipy.stats import mannwhitneyu
from tqdm import tqdm

from benchmarks import hard_cases as hard
from benchmarks.harness import Run
from benchmarks.peers import PEERS, cheapest, one_assignment
from benchmarks.scoring import calibration_gap, percent
from benchmarks.suites import Suite, accuracy_suites, generated, hard_suites
from torch_atgm.datasets import Pair

_CALIBRATED = ("Cars", "Motorbikes", "Willow+5", "Birds", "House 20-vs-30", "Tissue")
_RELATED = ("House 20-vs-30", "Tissue", "Cars", "Willow", "Birds")
_MOST_CPD_ENTRIES = 200 * 200


def _row(run: Run, suite: Suite) -> list[object]:
    pairs = run.pairs(suite)
    arguments = suite.arguments(pairs)
    plain = [cheapest(unary) for unary in arguments["unary"]] if "unary" in arguments else one_assignment(pairs)
    found = run.indices(pairs, **arguments), plain
    fair = "unary" not in arguments and len(pairs[0].x) * len(pairs[0].y) <= _MOST_CPD_ENTRIES
    cpd = percent(pairs, PEERS["CPD"](pairs), suite.f1) if fair else None
    return [suite.title, len(pairs), *(percent(pairs, indices, suite.f1) for indices in found), cpd]


def judge_confidence(run: Run, pairs: Sequence[Pair]) -> tuple[float, float | None]:
    """The calibration gap over ten bins, and the chance that a right match has a higher confidence than a wrong one."""
    results = run.match(pairs)
    indices, confidence = (
        np.concatenate([getattr(out, name).cpu().numpy() for out in results]) for name in ("indices", "confidence")
    )
    right, confidence = (
        (indices == np.concatenate([pair.truth for pair in pairs]))[indices >= 0],
        confidence[indices >= 0],
    )
    gap = calibration_gap(confidence, right)
    if right.all() or not right.any():
        return gap, None
    return gap, float(mannwhitneyu(confidence[right], confidence[~right]).statistic / (right.sum() * (~right).sum()))


def related_percent(run: Run, suite: Suite) -> float:
    return 100 * float(np.mean([float(out.evidence) > 0 for out in run.match(run.pairs(suite), **suite.options)]))


def run_robustness(run: Run) -> None:
    suites = hard_suites(run.data)
    rows = [
        run.figure(f"hard {suite.title}", partial(_row, run, suite))
        for suite in tqdm(suites[:: 6 if run.quick else 1], "robustness")
    ]
    # Suites that differ only in the unit of their unary are one row: the worst.
    groups = groupby(rows, lambda row: row[0].partition(", unary x")[0])
    rows = [[title, *min(group, key=lambda row: row[2])[1:]] for title, group in groups]
    run.publish("robustness", ["Suite", "Pairs", "torch-atgm", "One LAP", "CPD"], rows)

    plain = {suite.title: suite for suite in (*accuracy_suites(run.data), *suites)}
    judged = {name: judge_confidence(run, run.pairs(plain[name])) for name in _CALIBRATED}
    rows = [[name, f"{gap:.3f}", area and f"{area:.3f}"] for name, (gap, area) in judged.items()]
    run.publish("confidence", ["Suite", "Calibration gap", "Area under the ROC curve"], rows)

    unrelated = [
        Suite(f"Unrelated, {dim}D", generated(hard.unrelated, 150, dim), options)
        for dim in (2, 3)
        for options in ({}, {"partial": True})
    ]
    rows = [[suite.title, related_percent(run, suite)] for suite in (*unrelated, *(plain[name] for name in _RELATED))]
    run.publish("evidence", ["Suite", "% with `evidence` above 0"], rows)
