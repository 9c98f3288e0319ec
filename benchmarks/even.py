"""Evenly sampled sets beside their simplest rivals, and how often the answer is wrong and says that it is sure."""

import time
from collections.abc import Callable, Iterable, Iterator
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from benchmarks import even_cases as even
from benchmarks.even_cases import Case
from benchmarks.harness import Run
from benchmarks.peers import PEERS, closest_points
from benchmarks.real_pairs import bunny
from torch_atgm import match
from torch_atgm.datasets import Pair
from torch_atgm.datasets.pair import in_order

_DRAWS = 20
Rival = Callable[[Case], float]


class Outcome(NamedTuple):
    score: float
    evidence: float
    confidence: float
    seconds: float

    @property
    def silently_wrong(self) -> bool:
        return self.score < 50 and self.evidence > 0 and self.confidence > 0.8


def _outcome(case: Case, **options: Any) -> Outcome:
    start = time.perf_counter()
    out = match(case.x, case.y, **case.options | options)
    seconds, indices = time.perf_counter() - start, out.indices.numpy()
    confidence = float(out.confidence.sum() / max(1, (indices >= 0).sum()))
    return Outcome(case.score(indices, out.transformed.numpy()), float(out.evidence), confidence, seconds)


def _outcomes(run: Run, name: str, cases: Iterable[Case]) -> list[Outcome]:
    return [Outcome(*one) for one in run.figure(f"even {name}", lambda: list(map(_outcome, cases)))]


def _centring(case: Case) -> float:
    return case.score(*even.centred(case))


def _cpd(case: Case) -> float:
    return case.score(PEERS["CPD"]([Pair(in_order(case.x), in_order(case.y))])[0], case.x)


def _best_gate(cases: list[Case]) -> Rival:
    rivals = [lambda case, gate=gate: case.score(even.gated_assignment(case, gate), case.x) for gate in (1, 1.5, 2, 4)]
    return max(rivals, key=lambda rival: fmean(map(rival, cases)))


def _real_suites(run: Run) -> Iterator[tuple[str, list[Case], str, Rival]]:
    yield "Slices", list(even.slices(run.data)), "Centring", _centring
    yield "Bodies", list(even.bodies(run.data)), "Centring", _centring
    rooms = [case for case, _ in even.kitchens(run.data)]
    yield "Kitchen", rooms, "Centring", _centring
    rng, options = np.random.default_rng(run.seed), {"partial": True, "max_rotation": 60}
    scans = [one for _ in range(10) for one in bunny(rng, run.data)]
    cases = [Case(one.x, one.y, options, lambda _, moved, one=one: one.percent(moved)) for one in scans]  # type: ignore[misc]
    yield "Bunny, ten draws", cases, "ICP", lambda case: case.score(case.x, closest_points(case.x, case.y))
    for name in "myoblasts", "epidermis":
        for limited in True, False:
            cases = list(even.films(run.data, name, limited))
            yield name.title() + ", `max_shift`" * limited, cases, "A gated LAP", _best_gate(cases)
    yield "Markers", list(even.markers(run.data)), "CPD", _cpd


def _summary(found: list[Outcome]) -> list[object]:
    related = 100 * fmean(one.evidence > 0 for one in found)
    return [related, sum(one.silently_wrong for one in found), f"{np.median([one.seconds for one in found]):.2f}"]


def run_even(run: Run) -> None:
    tail, rows, everything = ["% with `evidence` above 0", "Wrong and sure", "Median seconds"], [], []
    for name, cases, rival_name, rival in tqdm(_real_suites(run), "even"):
        found, theirs = _outcomes(run, name, cases), list(map(rival, cases))
        scores = [one.score for one in found]
        figures = fmean(scores), min(scores), rival_name, fmean(theirs), min(np.subtract(scores, theirs))
        rows.append([name, len(cases), *figures, *_summary(found)])
        everything += found
    run.publish(
        "even",
        ["Suite", "Pairs", "torch-atgm", "Its worst pair", "Rival", "Its score", "Worst against it", *tail],
        rows,
    )

    rows = []
    for number, (case, error) in enumerate(even.kitchens(run.data)):
        found_error = _outcome(case._replace(score=lambda _, moved, error=error: error(moved)), motion="rigid")  # type: ignore[misc]
        rows.append([number, f"{found_error.score:.3f}", f"{error(even.centred(case)[1]):.2f}", found_error.seconds])
    run.show("kitchen", ["Pair", "RMS error, m", "After centring", "Seconds"], rows)

    rows, rng = [], np.random.default_rng(run.seed + 200)
    for name, (draw, floor) in tqdm(even.KINDS.items(), "kinds"):
        found = _outcomes(run, name, cases := [draw(rng) for _ in range(_DRAWS)])
        right = 100 * fmean(one.score >= floor for one in found)
        rows.append(
            [name, floor, right, fmean(one.score for one in found), fmean(map(_centring, cases)), *_summary(found)]
        )
        everything += found
    run.publish("kinds", ["Kind", "A draw is right from", "% of draws right", "Mean", "Centring", *tail], rows)

    rows = []
    for name, make in tqdm(even.UNRELATED.items(), "unrelated"):
        found = _outcomes(
            run, name, [Case(make(rng), make(rng), {"partial": True}, lambda *_: 0) for _ in range(_DRAWS)]
        )
        rows.append([name, _DRAWS, *_summary(found)])
        everything += found
    rows.append(["All pairs of this page", len(everything), None, _summary(everything)[1], None])
    run.publish("unrelated", ["Sets", "Pairs", *tail], rows)
