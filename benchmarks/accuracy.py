"""The default method beside its peers."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist
from tqdm import tqdm

from benchmarks.harness import Run
from benchmarks.peers import MOST_CANDIDATES, PEERS, QUADRATIC, cheapest
from benchmarks.scoring import percent
from benchmarks.suites import Suite, accuracy_suites
from torch_atgm.datasets import Pair


def ceiling(suite: Suite, run: Run) -> float:
    """One assignment on squared distance in the true pose."""
    pairs = list(suite.draw(np.random.default_rng(run.seed)))[: 1 if run.quick else None]
    return percent(pairs, [cheapest(cdist(pair.x, pair.y, "sqeuclidean")) for pair in pairs])


def _score(run: Run, suite: Suite, pairs: Sequence[Pair], name: str) -> float | None:
    if name in QUADRATIC and max(len(pair.x) * len(pair.y) for pair in pairs) > MOST_CANDIDATES:
        return None
    found = PEERS[name](pairs) if name in PEERS else run.indices(pairs, **suite.options)
    return percent(pairs, found, suite.f1)


def run_accuracy(run: Run) -> None:
    rows = []
    for suite in tqdm(accuracy_suites(run.data), "accuracy"):
        pairs = run.pairs(suite)
        if run.quick and len(pairs[0].x) > 50:
            continue
        scores = [
            run.figure(f"{name} {suite.name}", partial(_score, run, suite, pairs, name)) for name in ("ATGM", *PEERS)
        ]
        rows.append([suite.title, len(pairs), *scores, ceiling(suite, run) if suite.rescale else None])
    run.publish("accuracy", ["Suite", "Pairs", "torch-atgm", *PEERS, "Ceiling"], rows)
