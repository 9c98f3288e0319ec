"""The default method beside its peers."""

from collections.abc import Sequence
from functools import partial

from tqdm import tqdm

from benchmarks.harness import Run, ceiling, percent
from benchmarks.peers import MOST_CANDIDATES, PEERS, QUADRATIC
from benchmarks.suites import Suite, accuracy_suites
from torch_atgm.datasets import Pair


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
