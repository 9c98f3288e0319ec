"""The default method beside its peers, and what its confidence is worth."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.stats import mannwhitneyu
from tqdm import tqdm

from benchmarks.harness import Run, ceiling, percent
from benchmarks.peers import MOST_CANDIDATES, PEERS, QUADRATIC
from benchmarks.suites import Suite, accuracy_suites
from torch_atgm.datasets import Pair


def _score(run: Run, suite: Suite, pairs: Sequence[Pair], name: str) -> float | None:
    if name in QUADRATIC and max(len(pair.x) * len(pair.y) for pair in pairs) > MOST_CANDIDATES:
        return None
    found = PEERS[name](pairs) if name in PEERS else run.indices(pairs, **suite.options)
    return percent(pairs, found, f1="partial" in suite.options)


def confidence_auc(run: Run, pairs: Sequence[Pair]) -> float | None:
    """The chance that a right match has a higher confidence than a wrong one."""
    results = run.match(pairs)
    right = np.concatenate([out.indices.cpu().numpy() == pair.truth for out, pair in zip(results, pairs, strict=True)])
    confidence = np.concatenate([out.confidence.cpu().numpy() for out in results])
    if right.all() or not right.any():
        return None
    return float(mannwhitneyu(confidence[right], confidence[~right]).statistic / (right.sum() * (~right).sum()))


def run_accuracy(run: Run) -> None:
    rows, areas = [], []
    for suite in tqdm(accuracy_suites(run.data), "accuracy"):
        pairs = run.pairs(suite)
        if run.quick and len(pairs[0].x) > 50:
            continue
        scores = [
            run.figure(f"{name} {suite.name}", partial(_score, run, suite, pairs, name)) for name in ("ATGM", *PEERS)
        ]
        setting = "".join(f", `{name}={value}`" for name, value in suite.options.items())
        rows.append([suite.name + setting, len(pairs), *scores, ceiling(suite, run) if suite.rescale else None])
        if suite.name in ("Cars", "Motorbikes") and (area := confidence_auc(run, pairs)) is not None:
            areas.append([suite.name, f"{area:.3f}"])
    run.publish("accuracy", ["Suite", "Pairs", "torch-atgm", *PEERS, "Ceiling"], rows)
    run.publish("confidence", ["Suite", "Area under the ROC curve"], areas)
