"""Other matchers, on sets centred and scaled to unit RMS radius, each ending in one assignment."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ot
import pycpd
import pygmtools
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from torch_atgm.datasets import Pair

Matcher = Callable[[Sequence[Pair]], list[np.ndarray]]

# m * n beyond which a complete graph's affinity matrix, here over 400 MB, is not built.
MOST_CANDIDATES = 100 * 100
_BATCH_ENTRIES = 25_000_000


def unit(points: np.ndarray) -> np.ndarray:
    centred = points - points.mean(0)
    return np.asarray(centred / np.sqrt((centred**2).sum(1).mean()))


def cheapest(cost: np.ndarray) -> np.ndarray:
    indices = np.full(len(cost), -1)
    rows, columns = linear_sum_assignment(np.nan_to_num(cost))
    indices[rows] = columns
    return indices


def cpd(pairs: Sequence[Pair]) -> list[np.ndarray]:
    results = []
    for pair in pairs:
        x, y = unit(pair.x), unit(pair.y)
        moved, _ = pycpd.DeformableRegistration(
            X=y, Y=x, alpha=3, beta=2, w=0.1 if len(x) == len(y) else 0.4
        ).register()
        results.append(cheapest(cdist(moved, y, "sqeuclidean")))
    return results


def fused_gromov_wasserstein(pairs: Sequence[Pair]) -> list[np.ndarray]:
    results = []
    for pair in pairs:
        x, y = unit(pair.x), unit(pair.y)
        costs, mass = (cdist(x, y, "sqeuclidean"), cdist(x, x), cdist(y, y)), 1 / max(len(x), len(y))
        if len(x) == len(y):
            plan = ot.gromov.fused_gromov_wasserstein(*costs, alpha=0.9)
        else:  # every point weighs the same, and only as much as the smaller set holds is moved
            marginals, moved = (np.full(len(x), mass), np.full(len(y), mass)), mass * min(len(x), len(y)) - 1e-9
            plan = ot.gromov.partial_fused_gromov_wasserstein(*costs, *marginals, m=moved, alpha=0.9)
        results.append(cheapest(-plan))
    return results


def _affinity(pair: Pair) -> torch.Tensor:
    """exp(-|edge vector difference|^2 / 0.5), with the match of i and j at index j * m + i."""
    x, y = (torch.tensor(unit(points), dtype=torch.float32) for points in (pair.x, pair.y))
    shifts = (y[:, None] - x[None]).flatten(0, 1)
    affinity = torch.cdist(shifts, shifts).square_().mul_(-2).clamp_min_(-60).exp_()
    # Complete graphs have no loops, so two matches that share a point do not support each other.
    blocks = affinity.view(len(y), len(x), len(y), len(x))
    blocks.diagonal(dim1=0, dim2=2).zero_()
    blocks.diagonal(dim1=1, dim2=3).zero_()
    return affinity


def _quadratic(solver: Callable[..., torch.Tensor], pairs: Sequence[Pair]) -> list[np.ndarray]:
    """Runs of pairs of one size share a batch."""
    results: list[np.ndarray] = []
    while len(results) < len(pairs):
        batch = [pairs[len(results)]]
        m, n = len(batch[0].x), len(batch[0].y)
        for pair in pairs[len(results) + 1 : len(results) + _BATCH_ENTRIES // (m * n) ** 2]:
            if (len(pair.x), len(pair.y)) != (m, n):
                break
            batch.append(pair)
        affinity = torch.stack([_affinity(pair) for pair in batch]) if len(batch) > 1 else _affinity(batch[0])[None]
        scores = solver(affinity, torch.full((len(batch),), m), torch.full((len(batch),), n), backend="pytorch")
        results += [cheapest(-score.numpy()) for score in scores]
    return results


QUADRATIC: dict[str, Matcher] = {
    name: partial(_quadratic, getattr(pygmtools, name.lower())) for name in ("IPFP", "RRWM", "SM")
}
PEERS: dict[str, Matcher] = {
    "CPD": cpd,
    "IPFP": QUADRATIC["IPFP"],
    "RRWM": QUADRATIC["RRWM"],
    "FGW": fused_gromov_wasserstein,
}
