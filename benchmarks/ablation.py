"""What each move of the search and each part of the model earns."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

from tqdm import tqdm

from benchmarks.harness import Run
from benchmarks.scoring import percent
from benchmarks.suites import Suite, accuracy_suites, generated, hard_suites
from torch_atgm.datasets import Pair, moving_parts_pair
from torch_atgm.search.constants import MODEL
from torch_atgm.search.effort import Effort

_SUITES = (
    "House 20-vs-30",
    "Cars",
    "Willow+5",
    "Birds",
    "Fish outlier 3",
    "Cars, both sides, `partial=True`",
    "Turned 3D, n = 100, `max_rotation=180`",
    "Birds, unfiltered, `partial=True`",
    "Part, noise 0.02",
    "Moving parts, S alone",
)
# Each suite is cut to about so many pairs.
_PAIRS = 300
Variant = Callable[[], AbstractContextManager[Any]]


def _effort(**changes: Any) -> Variant:
    fitted = Effort.fitted
    return partial(patch.object, Effort, "fitted", lambda effort, *pair: fitted(replace(effort, **changes), *pair))


def _model(**changes: float) -> Variant:
    return partial(patch, "torch_atgm.search.small.energy.MODEL", MODEL._replace(**changes))


_VARIANTS: dict[str, Variant] = {
    "The default": nullcontext,
    "One pose, not the spread": _effort(poses=1),
    "No early exit": _effort(first_poses=10**6),
    "No local patterns as starts": _effort(seeds=0),
    "No perturbations": _effort(perturbations=0),
    "No shape descriptors": _effort(shape_descriptors=False),
    "No steps on F": _effort(edge_steps=0),
    "Hardly any outliers": _model(prior_inliers=1e12),
    "No prior on the pose": _model(centre_pull=0.0, scale_pull=0.0, turn_pull=0.0),
}


def _score(run: Run, suite: Suite, pairs: Sequence[Pair], variant: Variant) -> float:
    with variant():
        return percent(pairs, run.indices(pairs, **suite.arguments(pairs)), suite.f1)


def run_ablation(run: Run) -> None:
    suites = {suite.title: suite for suite in (*accuracy_suites(run.data), *hard_suites(run.data))}
    parts = {"edge_weights": lambda pair: 1.0 * (pair.source.labels[:, None] // 4 == pair.source.labels // 4)}
    suites[_SUITES[-1]] = Suite(
        _SUITES[-1], generated(moving_parts_pair, 300), {"edge_scale": 5, "prior_scale": 0.3}, given=parts
    )
    drawn = [(suites[name], run.pairs(suites[name])) for name in _SUITES[: 1 if run.quick else None]]
    drawn = [(suite, pairs[:: max(1, len(pairs) // _PAIRS)]) for suite, pairs in drawn]
    rows = [
        [
            name,
            *(run.figure(f"ablation {name} {s.title}", partial(_score, run, s, pairs, variant)) for s, pairs in drawn),
        ]
        for name, variant in tqdm(_VARIANTS.items(), "ablation")
    ]
    run.publish("ablation", ["Variant", *(suite.title for suite, _ in drawn)], rows)
