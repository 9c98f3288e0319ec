"""What each hypothesis generator of the search earns: the accuracy that is lost without it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import islice
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np
from tqdm import tqdm

from benchmarks import even_cases as even
from benchmarks import hard_cases as hard
from benchmarks import large
from benchmarks.even_cases import Case
from benchmarks.harness import Run
from benchmarks.real_pairs import bunny
from benchmarks.scoring import percent
from benchmarks.suites import Suite
from torch_atgm import match
from torch_atgm.search.generators import Generators

# `identity` is the fallback, and `from_partners` hands on another method's answer, so neither can be left out.
_GENERATORS = (
    "descriptor_seeds",
    "translation_vote",
    "ransac",
    "region_growing",
    "affine_normalised_growing",
    "icp",
    "nonrigid_registration",
    "lattice_shifts",
)
_PAIRS = 6


def _of_suite(run: Run, suite: Suite) -> Iterator[Case]:
    for pair in run.pairs(suite)[:2]:
        yield Case(pair.x, pair.y, dict(suite.options), lambda found, _, pair=pair: percent([pair], [found], suite.f1))  # type: ignore[misc]


def _too_large_for_the_steps(rng: np.random.Generator) -> Case:
    """On a smaller pair their matches are the first hypothesis, and `descriptor_seeds` adds nothing."""
    pair = hard.described_tiles(rng, 70_000, rng.uniform(0, 180))
    options = {
        "x_features": pair.source.features,
        "y_features": pair.target.features,
        "partial": True,
        "max_rotation": 180,
    }
    return Case(pair.x, pair.y, options, lambda found, _: percent([pair], [found], f1=True))


def _suites(run: Run) -> Iterator[tuple[str, list[Case]]]:
    rng, options = np.random.default_rng(run.seed), {"partial": True, "max_rotation": 60}
    yield from ((name, [draw(rng) for _ in range(_PAIRS)]) for name, (draw, _) in even.KINDS.items())
    yield from ((suite.name, list(_of_suite(run, suite))) for suite in large.suites())
    scans = bunny(rng, run.data)
    yield "Bunny", [Case(one.x, one.y, options, lambda _, moved, one=one: one.percent(moved)) for one in scans]  # type: ignore[misc]
    yield "Kitchen", [case for case, _ in even.kitchens(run.data)]
    yield "Bodies", list(islice(even.bodies(run.data), 3))
    yield "Slices", list(islice(even.slices(run.data), 3))
    for name in "myoblasts", "epidermis":
        yield name.title(), list(even.films(run.data, name, False))
    yield "70,000 points with descriptors", [_too_large_for_the_steps(rng) for _ in range(2)]


def _score(case: Case) -> float:
    result = match(case.x, case.y, **case.options)
    return case.score(result.indices.numpy(), result.transformed.numpy())


def _losses(case: Case) -> dict[str, float]:
    """Only a generator that was called can make a difference."""
    with ExitStack() as stack:
        spies: dict[str, Any] = {
            name: stack.enter_context(
                patch.object(Generators, name, autospec=True, side_effect=getattr(Generators, name))
            )
            for name in _GENERATORS
        }
        full, losses = _score(case), dict.fromkeys(_GENERATORS, 0.0)
    for name in (name for name, spy in spies.items() if spy.called):
        with patch.object(Generators, name, lambda *_: iter(())):
            losses[name] = full - _score(case)
    return losses


def _mean_losses(cases: list[Case]) -> dict[str, float]:
    losses = list(map(_losses, cases))
    return {name: fmean(one[name] for one in losses) for name in _GENERATORS}


def run_generators(run: Run) -> None:
    measures: dict[str, Callable[[], Any]] = {name: partial(_mean_losses, cases) for name, cases in _suites(run)}
    losses = {name: run.figure(f"generators {name}", measure) for name, measure in tqdm(measures.items(), "generators")}
    rows = []
    for name in _GENERATORS:
        most = max(losses, key=lambda suite: losses[suite][name])
        where = most if losses[most][name] > 0 else None
        rows.append([f"`{name}`", losses[most][name], where, sum(own[name] >= 1 for own in losses.values())])
    run.publish("generators", ["Without", "Largest loss, in points", "On", "Suites that lose a point"], rows)
