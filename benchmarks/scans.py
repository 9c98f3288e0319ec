"""Rigid registration of real scans from FPFH descriptors, of which only a few percent find their partner."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from tqdm import tqdm

from benchmarks.harness import Run, timed
from benchmarks.pose_peers import is_registered, ransac, second_order_consensus
from torch_atgm import Matching, match

_SETS = "3DLoMatch", "3DMatch"
_DEGREES, _METRES = 15.0, 0.3


class Scans(NamedTuple):
    x: Tensor
    x_features: Tensor
    y: Tensor
    y_features: Tensor
    # (3, 4), from x to y.
    pose: Tensor


def scan_pairs(data: Path, name: str) -> Iterator[Scans]:
    """y is turned at random, so that no start is lucky."""
    for number, row in enumerate(np.loadtxt(data / "scans" / f"{name}.txt")):
        files = (np.load(data / "scans" / f"fragment{int(index):02}.npz") for index in row[:2])
        x, f, y, g = (torch.tensor(file[key]).float() for file in files for key in ("points", "features"))
        turn = torch.tensor(Rotation.random(random_state=number).as_matrix()).float()
        yield Scans(x, f, y @ turn.T, g, turn @ torch.tensor(row[2:]).float().view(3, 4))


def _ours(pair: Scans, **options: Any) -> Matching:
    options |= {"x_features": pair.x_features, "y_features": pair.y_features}
    return match(pair.x, pair.y, partial=True, motion="rigid", max_rotation=180, **options)


def _from_nearest(estimate: Callable[[Tensor, Tensor, float], Tensor], pair: Scans) -> Tensor:
    """Each point's nearest descriptor is its one candidate. The tolerance is twice the spacing."""
    partners = torch.cdist(pair.x_features, pair.y_features).argmin(1)
    spacing = torch.cdist(pair.x[:: len(pair.x) // 200 + 1], pair.x).topk(4, largest=False).values[:, 1:].mean(1)
    return estimate(pair.x, pair.y[partners], 2 * float(spacing.median()))


_METHODS: dict[str, Callable[[Scans], Matching | Tensor]] = {
    "The default method": _ours,
    '`method="frank_wolfe"`': partial(_ours, method="frank_wolfe"),
    "The same without F": partial(_ours, method="frank_wolfe", edge_scale=0),
    "Second-order consensus, after SC2-PCR": partial(_from_nearest, second_order_consensus),
    "RANSAC, 20,000 draws": partial(_from_nearest, partial(ransac, draws=20_000)),
}


def _judged(run: Run, method: Callable[[Scans], Matching | Tensor], pair: Scans) -> tuple[bool, bool | None, float]:
    """Whether it is registered, whether its evidence says so, and the seconds."""
    found: list[Any] = []

    def solve() -> None:
        result = method(pair)
        found.extend(
            (result.transform.matrix, bool(result.evidence > 0)) if isinstance(result, Matching) else (result, None)
        )

    seconds = timed(solve, run.device)
    return bool(is_registered(found[0][:3].float(), pair.pose, _DEGREES, _METRES)), found[1], seconds


def run_scans(run: Run) -> None:
    torch.manual_seed(run.seed)
    rows = []
    for name in _SETS:
        pairs = list(scan_pairs(run.data, name))[: 1 if run.quick else None]
        # The methods take turns, so that a slow spell of the machine hits them alike.
        laps = [[_judged(run, method, pair) for method in _METHODS.values()] for pair in tqdm(pairs, name)]
        for method, results in zip(_METHODS, zip(*laps, strict=True), strict=True):
            right, believed, seconds = zip(*results, strict=True)
            hits = 100 * sum(bool(a and b) for a, b in zip(right, believed, strict=True))
            shares = [None, None] if believed[0] is None else [hits / max(1, sum(side)) for side in (believed, right)]
            rows.append([name, method, 100 * fmean(right), f"{fmean(seconds):.2f}", *shares])
    run.publish("scans", ["Scans", "Method", "% registered", "Seconds", "Precision of `evidence`", "Its recall"], rows)
