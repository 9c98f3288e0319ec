"""What each move of the search and each part of the model earns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

from tqdm import tqdm

from benchmarks.harness import Run, percent
from benchmarks.suites import Suite, accuracy_suites, hard_suites
from torch_atgm.datasets import Pair
from torch_atgm.search.constants import MODEL, POSTERIOR
from torch_atgm.search.effort import Effort

_SUITES = (
    "House 20-vs-30",
    "Cars",
    "Willow+5",
    "Birds",
    "Fish outlier 3",
    "Described, strays, unary x 1",
    "Tissue",
    "Part, noise 0.02",
    "Three shifting parts, ideal weights",
)
# Each suite is cut to about so many pairs.
_PAIRS = 120
Variant = Callable[[], AbstractContextManager[Any]]


def _effort(**changes: Any) -> Variant:
    fitted = Effort.fitted
    return partial(patch.object, Effort, "fitted", lambda effort, *pair: fitted(replace(effort, **changes), *pair))


def _model(**changes: float) -> Variant:
    return partial(patch, "torch_atgm.search.small.energy.MODEL", MODEL._replace(**changes))


@contextmanager
def _fixed_unary() -> Iterator[dict[str, float]]:
    yield {"unary_scale": 1.0}


_VARIANTS: dict[str, Variant] = {
    "The default": nullcontext,
    "One pose, not the spread": _effort(poses=1),
    "No seeds": _effort(seeds=0),
    "No shaking": _effort(shakes=0),
    "No likeness": _effort(likeness=False),
    "No steps on F": _effort(edge_steps=0),
    "No Frank-Wolfe": _effort(frank_wolfe_steps=0),
    "The best candidate, not the vote": partial(
        patch, "torch_atgm.search.small.posterior.POSTERIOR", POSTERIOR._replace(temperature=1e-3)
    ),
    "Hardly any strays": _model(prior_inliers=1e12),
    "No prior on the pose": _model(centre_pull=0.0, scale_pull=0.0, turn_pull=0.0),
    "`unary_scale=1`": _fixed_unary,
}


def _score(run: Run, suite: Suite, pairs: Sequence[Pair], variant: Variant) -> float:
    with variant() as options:
        arguments = suite.arguments(pairs) | (options if isinstance(options, dict) else {})
        return percent(pairs, run.indices(pairs, **arguments))


def run_ablation(run: Run) -> None:
    suites = {suite.title: suite for suite in (*accuracy_suites(run.data), *hard_suites(run.data))}
    drawn = [(suites[name], run.pairs(suites[name])) for name in _SUITES[: 1 if run.quick else None]]
    drawn = [(suite, pairs[:: max(1, len(pairs) // _PAIRS)]) for suite, pairs in drawn]
    rows = [
        [
            name,
            *(run.figure(f"ablation {name} {s.name}", partial(_score, run, s, pairs, variant)) for s, pairs in drawn),
        ]
        for name, variant in tqdm(_VARIANTS.items(), "ablation")
    ]
    run.publish("ablation", ["Variant", *(suite.name for suite, _ in drawn)], rows)
