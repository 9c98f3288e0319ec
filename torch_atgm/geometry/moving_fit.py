"""Moving least squares: placing a point by an affine map fitted to its neighbours' partners."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.cloud import Cloud, Integers, blocks
from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.procrustes import procrustes

_TINY = 1e-12
# A tapered fit's ridge, against the scatter of its neighbourhood. It only settles what a flat or far one leaves open.
_RIDGE = 1e-3
# One object with so many anchors gets a trend of so many bumps. Saved transforms depend on all four numbers.
_TREND_ANCHORS, _BUMPS, _TREND_RIDGE = 200, 36, 1e-4


class LocalFit(NamedTuple):
    """(q, d) places, their (q,) variance in units of the noise, and the (q, d, d) maps, which act on rows."""

    placed: Tensor
    leverage: Tensor
    linear: Tensor


def moving_fit(
    queries: Tensor, hood: Tensor, weights: Tensor, sources: Tensor, targets: Tensor, prior: Tensor, ridge: Tensor
) -> LocalFit:
    """Minimise sum_k w_k |sources_k A + b - targets_k|^2 + ridge |A - prior|^2 for each of (q, d) `queries`.

    k runs over the rows in (q, k) `hood`, at these `weights`. `prior` is (q or 1, d, d), and `ridge` (q,).
    """
    given = queries, hood, weights, sources, targets, prior, ridge
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)):
        from torch_atgm.geometry.compiled_fit import fit_every  # Numba is slow to import

        return LocalFit(*map(torch.from_numpy, fit_every(*(tensor.detach().contiguous().numpy() for tensor in given))))
    sources, targets = sources[hood], targets[hood]
    total = weights.sum(1, keepdim=True).clamp_min(_TINY)
    share = (weights / total)[:, None]
    source_centre, target_centre = share @ sources, share @ targets
    offsets, reach = sources - source_centre, queries[:, None] - source_centre
    weighted = (offsets * weights[..., None]).mT
    stiff = ridge.clamp_min(_TINY**2)[:, None, None]
    identity = torch.eye(queries.shape[1], dtype=queries.dtype, device=queries.device)
    inverse = torch.linalg.inv_ex(weighted @ offsets + stiff * identity).inverse
    linear = inverse @ (weighted @ (targets - target_centre) + stiff * prior)
    lever = reach @ inverse
    leverage = (share + lever @ weighted).square().sum((1, 2)) + (stiff * lever.square()).sum((1, 2))
    return LocalFit((target_centre + reach @ linear)[:, 0], leverage + 1e6 * (total[:, 0] <= _TINY), linear)


class Mapped(NamedTuple):
    """Where the `groups` put some points: `placed` and `leverage` as in `LocalFit`, from the anchors in (q, k) `hood`
    at these `weights`."""

    groups: Tensor
    placed: Tensor
    leverage: Tensor
    hood: Tensor
    weights: Tensor


class MovingMap:
    """The map that anchors define: (a, d) `sources` go to `targets`, with (a,) `weights`, in `groups` that move apart.

    Each point is fitted to its `count` nearest anchors. Their weights reach zero at the next one, so the map stays
    continuous within a group. Tensors are float64 on the CPU, and gradients pass through the fit.
    """

    def __init__(self, sources: Tensor, targets: Tensor, weights: Tensor, groups: Tensor, count: int) -> None:
        self.sources, self.targets, self.weights, self.groups, self.count = sources, targets, weights, groups, count
        self._cloud = Cloud(sources.detach().numpy())
        self._linear = torch.from_numpy(overall_linear(self._cloud.points, targets.detach().numpy()))
        self._trend = None if groups.any() or len(sources) < _TREND_ANCHORS else self._fit_trend()
        self._rest = targets - self._bend(sources)

    @torch.no_grad()
    def _fit_trend(self) -> tuple[Tensor, float, Tensor]:
        """The centres, sharpness and heights of a few broad bumps, which take out the bend that neighbours share."""
        sample = slice(None, None, 1 + len(self.sources) // (8 * _TREND_ANCHORS))
        x, z, weights = self.sources[sample].detach(), self.targets[sample].detach(), self.weights[sample, None]
        centres = x[np.random.default_rng(0).permutation(len(x))[:_BUMPS]]
        sharpness = -1 / float(x.var(0).sum() + _TINY)
        basis = torch.cat([(sharpness * squared_distances(x, centres)).exp(), x, torch.ones_like(weights)], 1)
        ridge = _TREND_RIDGE * torch.eye(basis.shape[1], dtype=x.dtype)
        heights = torch.linalg.solve(basis.T @ (weights * basis) + ridge, basis.T @ (weights * (z - x @ self._linear)))
        self._linear = self._linear + heights[_BUMPS:-1]
        return centres, sharpness, heights[:_BUMPS]

    def _bend(self, points: Tensor) -> Tensor | float:
        if self._trend is None:
            return 0.0
        centres, sharpness, heights = self._trend
        runs = (points[run] for run in blocks(max(1, len(points)), _BUMPS))
        return torch.cat([(sharpness * squared_distances(run, centres)).clamp_min(-40).exp() @ heights for run in runs])

    def __call__(self, queries: Tensor) -> Tensor:
        return torch.cat([self._fit(queries[run]).placed for run in blocks(max(1, len(queries)), self.count)])

    def held_out(self, queries: Tensor, own: Integers, avoid: Tensor | None = None) -> Mapped:
        """Without each query's `own` anchor, if it has one. By its group, or by the nearest one not to `avoid`."""
        runs = blocks(len(queries), self.count)
        fits = [self._fit(queries[b], torch.from_numpy(own[b]), None if avoid is None else avoid[b]) for b in runs]
        return fits[0] if len(fits) == 1 else Mapped(*map(torch.cat, zip(*fits, strict=True)))

    def _fit(self, queries: Tensor, own: Tensor | None = None, avoid: Tensor | None = None) -> Mapped:
        gaps, hood = self._cloud.nearest(queries.detach().numpy(), self.count + 2)
        squared = gaps**2
        reach = squared[:, -1:] * (1 + 1e-6 if hood.shape[1] == self.count + 2 else 4) + _TINY**2
        taper = (1 - squared / reach) ** 2
        ridge, weights = _RIDGE * reach[:, 0] * taper.sum(1), taper * self.weights.numpy()[hood]
        if own is not None:
            weights *= hood != own.numpy()[:, None]
        groups = self.groups.new_zeros(len(hood))
        if self.groups.any():
            around = self.groups.numpy()[hood]
            first = 0 if avoid is None else (around != avoid.numpy()[:, None]).argmax(1)
            groups = torch.from_numpy(around[np.arange(len(hood)), first])
            groups = groups if own is None or avoid is not None else torch.where(own >= 0, self.groups[own], groups)
            weights *= around == groups.numpy()[:, None]
        rows, prior = torch.from_numpy(hood), self._linear[None]
        fit = moving_fit(
            queries, rows, torch.from_numpy(weights), self.sources, self._rest, prior, torch.from_numpy(ridge)
        )
        return Mapped(
            groups, fit.placed + self._bend(queries), fit.leverage, rows, torch.from_numpy(weights.astype(np.float32))
        )


def overall_linear(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The linear part of the affine map from `x` to `z`; where the points are flat, that of a similarity."""
    x, z = x - x.mean(0), z - z.mean(0)
    ridge = _RIDGE * ((x**2).sum() + _TINY)
    return np.linalg.solve(x.T @ x + ridge * np.eye(x.shape[1]), x.T @ z + ridge * similar_linear(x, z))


def similar_linear(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The scaled turn or reflection from centred `x` to centred `z`."""
    return np.asarray(procrustes(x.T @ z)[0] * (((z**2).sum() + _TINY) / ((x**2).sum() + _TINY)) ** 0.5)
