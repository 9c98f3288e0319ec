"""Large sets, photographs and range scans, each beside its simplest rival."""

import multiprocessing
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from scipy.spatial import Delaunay
from tqdm import tqdm

from benchmarks import hard_cases as hard
from benchmarks.harness import Run, megabytes, race
from benchmarks.peers import adalam, closest_points, one_assignment, ratio_test
from benchmarks.real_pairs import Photographs, bunny, everyday, oxford
from benchmarks.scoring import percent
from benchmarks.suites import Suite, generated
from torch_atgm import match
from torch_atgm.datasets import Pair, gaussian_pair, warped_pair

_ANY: dict[str, Any] = {"partial": True, "max_rotation": 180}


def _any_turn(rng: np.random.Generator, n: int, share: float, dim: int = 2, noise: float = 0.03) -> Pair:
    return hard.tiles(rng, n, share, turn=rng.uniform(0, 180), dim=dim, noise=noise)


def _lattice(rng: np.random.Generator) -> Pair:
    grid = np.stack(np.meshgrid(np.arange(40.0), np.arange(30.0)), -1).reshape(-1, 2)
    pair = gaussian_pair(rng, len(grid))
    y = hard.turned(grid + 0.03 * rng.standard_normal(grid.shape), 20, rng)
    return Pair(replace(pair.source, points=grid), replace(pair.target, points=y))


def suites() -> list[Suite]:
    return [
        Suite("Tiles of 1000, half overlap", generated(hard.tiles, 10, 1000, 0.5), {"partial": True}, f1=True),
        Suite("Tiles of 1000, 30%, turned 115 degrees", generated(hard.tiles, 10, 1000, 0.3, turn=115), _ANY, f1=True),
        Suite("Tiles of 3000 in 3D, half overlap, turned", generated(_any_turn, 5, 3000, 0.5, 3), _ANY, f1=True),
        *(
            Suite(
                f"Tiles of 2000, 70%, turned, noise {noise}",
                generated(_any_turn, 5, 2000, 0.7, 2, noise),
                _ANY,
                f1=True,
            )
            for noise in (0.1, 0.2)
        ),
        Suite("Warped 3000 with 1500 outliers", generated(warped_pair, 5, 3000, noise=0.003, outliers=1500)),
        Suite("20 neighbours in 4000", generated(hard.part, 10, 0.02, 4000, 20)),
        Suite("A lattice of 1200", generated(_lattice, 3)),
    ]


def _tiles_table(run: Run) -> None:
    rows = []
    for suite in tqdm(suites()[: 1 if run.quick else None], "large"):
        pairs = run.pairs(suite)
        found = run.indices(pairs, **suite.options), one_assignment(pairs[:1])
        rows.append(
            [suite.title, len(pairs), percent(pairs, found[0], suite.f1), percent(pairs[:1], found[1], suite.f1)]
        )
    run.publish("large", ["Suite", "Pairs", "torch-atgm", "One LAP"], rows)


def _measure_huge(run: Run, n: int) -> tuple[float, float, float]:
    run.indices(run.pairs(Suite("", generated(_any_turn, 1, 500, 0.7))), **_ANY)
    pairs = run.pairs(Suite("", generated(_any_turn, 1, n, 0.7)))
    Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    found = run.indices(pairs, **_ANY)
    return time.perf_counter() - start, megabytes("VmHWM") / 1024, percent(pairs, found, f1=True)


def _huge_table(run: Run) -> None:
    rows = []
    for n in (1000,) if run.quick else (100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, gigabytes, f1 = fresh.submit(_measure_huge, run, n).result()
        rows.append([f"{n:,}", f1, seconds, f"{gigabytes:.2f}"])
    run.publish("huge", ["Points a side", "F1", "Seconds", "Peak GB of the process"], rows)


def _ours(pair: Photographs) -> np.ndarray:
    x_features, y_features = pair.descriptors
    return match(*pair.keypoints, x_features=x_features, y_features=y_features, **_ANY).indices.numpy()


_MATCHERS: dict[str, Callable[[Photographs], np.ndarray]] = {
    "torch-atgm": _ours,
    "AdaLAM": adalam,
    "Ratio test, RANSAC": ratio_test,
}


def _photograph_rows(run: Run, pairs: Iterable[Photographs], by_scene: bool) -> list[list[object]]:
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((len(_MATCHERS), 3)))
    for pair in islice(pairs, 1 if run.quick else None):
        times = race(run, {name: partial(matcher, pair) for name, matcher in _MATCHERS.items()}, 3)
        figures = [(*pair.tally(matcher(pair)), times[name]) for name, matcher in _MATCHERS.items()]
        sums[pair.name.split()[0] if by_scene else pair.name] += figures
    return [
        [
            name,
            *(cell for right, made, _ in row for cell in (round(right), 100 * right / max(made, 1))),
            f"{row[0, 2] / row[1, 2]:.2f}",
        ]
        for name, row in sums.items()
    ]


def run_photographs(run: Run) -> None:
    header = [
        "Pairs",
        *(title for name in _MATCHERS for title in (f"{name}: correct", "Precision")),
        "Time over AdaLAM's",
    ]
    run.publish("photographs", header, _photograph_rows(run, oxford(run.data), True))
    rows = [
        [f"{name}, {kind}", *rest]
        for kind in ("SIFT", "ORB")
        for name, *rest in _photograph_rows(run, everyday(kind), False)
    ]
    run.publish("everyday", header, rows)


def _transform_percent(rng: np.random.Generator) -> tuple[float, float]:
    x, others, phase = rng.random((200, 2)), rng.random((2000, 2)), rng.uniform(0, 2 * np.pi, 2)
    others = others[Delaunay(x).find_simplex(others) >= 0][:500]

    def bent(points: np.ndarray) -> np.ndarray:
        return np.asarray(points + 0.05 * np.sin(3 * points[:, ::-1] + phase))

    transform = match(x, rng.permutation(bent(x))).transform
    errors = transform(others).numpy() - bent(others), transform.inverse(bent(others)).numpy() - others
    forward, back = (100 * float((np.linalg.norm(error, axis=1) < 0.003).mean()) for error in errors)
    return forward, back


def _alignment_table(run: Run) -> None:
    rng, rows = np.random.default_rng(run.seed), []
    for scans in list(bunny(rng, run.data))[: 1 if run.quick else None]:
        moved = match(scans.x, scans.y, partial=True, max_rotation=60).transformed.numpy()
        rows.append([f"Bunny {scans.name}", scans.percent(moved), scans.percent(closest_points(scans.x, scans.y))])
    shares = zip(*(_transform_percent(rng) for _ in range(1 if run.quick else 10)), strict=True)
    rows += [
        [name, fmean(share), None] for name, share in zip(("`transform`", "`transform.inverse`"), shares, strict=True)
    ]
    run.publish("alignment", ["Case", "torch-atgm", "Trimmed ICP from one start"], rows)


def run_large(run: Run) -> None:
    for table in _tiles_table, _alignment_table, _huge_table:
        table(run)
