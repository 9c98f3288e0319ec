"""Times as ratios to the peers', all taken in one run and after a warm-up."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks.accuracy import ceiling
from benchmarks.harness import Run, race, timed
from benchmarks.peers import PEERS, Matcher
from benchmarks.scoring import percent
from benchmarks.suites import Suite, generated, house
from torch_atgm import match
from torch_atgm.datasets import Pair, gaussian_pair, warped_pair

_PEERS = ("CPD", "IPFP", "RRWM")


def _singly(matcher: Matcher, pairs: Sequence[Pair]) -> None:
    for pair in pairs:
        matcher([pair])


def _row(
    work: str, ours: float, peers: dict[str, float], right: float | None = None, best: float | None = None
) -> list[object]:
    return [work, f"{ours * 1e3:.0f}", *(peers[name] / ours if name in peers else None for name in _PEERS), right, best]


def house_pairs(run: Run) -> list[Pair]:
    pairs = Suite("", partial(house, data=run.data, m=20, per_gap=8)).pairs(run.seed)
    return [pairs[k] for k in np.random.default_rng(run.seed).permutation(len(pairs))[: 2 if run.quick else 64]]


def _small_rows(run: Run) -> list[list[object]]:
    pairs = house_pairs(run)
    peers = {name: PEERS[name] for name in _PEERS}
    times = race(run, {name: partial(matcher, pairs) for name, matcher in {"": run.indices, **peers}.items()})
    rows = [_row("64 House 20-vs-30 pairs, `match_many`", times.pop(""), times, percent(pairs, run.indices(pairs)))]

    xs, ys = ([run.tensor(getattr(pair, side)) for pair in pairs] for side in "xy")
    works: dict[str, Callable[[], Any]] = {name: partial(_singly, peer, pairs) for name, peer in peers.items()}
    times = race(run, {"": lambda: [match(*pair).indices for pair in zip(xs, ys, strict=True)], **works})
    times = {name: seconds / len(pairs) for name, seconds in times.items()}
    rows.append(_row("One such pair, `match`, mean of the 64", times.pop(""), times))
    return rows


def _large_rows(run: Run) -> list[list[object]]:
    n = 50 if run.quick else 1000
    gaussian = Suite(f"{n} x {n} Gaussian, sigma 0.02", generated(gaussian_pair, 3, n))
    works = [
        (gaussian, "multistart"),
        (gaussian, "paper"),
        (Suite(f"{n} x {n} warped", generated(warped_pair, 3, n)), "multistart"),
        (Suite(f"{n} inliers and {n} outliers", generated(gaussian_pair, 3, n, noise=0, outliers=n)), "multistart"),
        (
            Suite(f"{5 * n} x {5 * n} Gaussian, sigma 0.01", generated(gaussian_pair, 1, 5 * n, noise=0.01)),
            "multistart",
        ),
    ]
    reference = run.pairs(gaussian)
    cpd = timed(partial(PEERS["CPD"], reference[:1]), run.device)
    rows = []
    for suite, method in tqdm(works, "speed"):
        pairs = run.pairs(suite)
        solve = partial(run.indices, method=method)
        right, best = percent(pairs, solve(pairs)), ceiling(suite, run) if "sigma" in suite.name else None
        seconds = timed(partial(_singly, solve, pairs), run.device) / len(pairs)
        label = suite.name + (', `method="paper"`' if method == "paper" else "")
        rows.append(_row(label, seconds, {"CPD": cpd}, right, best))
    return rows


def run_speed(run: Run) -> None:
    header = ["Work", "Milliseconds", *(f"{name}'s time over ours" for name in _PEERS), "% right", "Ceiling"]
    run.publish("speed", header, _small_rows(run) + _large_rows(run))
