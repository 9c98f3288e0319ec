"""F in the energy, for the caller's weights S. It holds what G cannot: parts that turn.

The term is (k d / 2) log F', for k matched points and F' the weighted mean of F over y's squared spacing. That is a
likelihood ratio with its variance fitted, so weights under which a match is nearly exact count for more.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.distances import distances
from torch_atgm.geometry.objectives import edge_discrepancy
from torch_atgm.options import EDGE_SHARE
from torch_atgm.search.problem import Problem
from torch_atgm.tensors import take_rows

# Mean squared errors below the first are as good as exact; the second is chance's, in squared spacings.
_EXACT, _CHANCE = 1e-5, 0.4
_TINY = 1e-9


class Fitted(NamedTuple):
    """F at a candidate, each (B, S): its `mean` over the matched edges, the `log_ratio` per matched point that
    it adds to the energy, and the energy's `slope` in the weighted sum."""

    mean: Tensor
    log_ratio: Tensor
    slope: Tensor


def _fit_variance(problem: Problem, total: Tensor, weights: Tensor, matched: Tensor, factor: Tensor | float) -> Fitted:
    dim, mass = problem.x.shape[2], ((matched @ weights) * matched).sum(-1)
    factor = factor * dim / 2 * (mass > 0).to(mass.dtype)
    mass = torch.where(mass > 0, mass, 1)
    mean = total.clamp_min(0) / mass + _EXACT
    log_ratio = factor * (mean / (_CHANCE * problem.assigner.columns[:, None].to(mass.dtype) ** (-2 / dim))).log()
    return Fitted(mean, log_ratio, factor * matched.sum(-1) / (mean * mass))


class LengthEnergy:
    def __init__(self, problem: Problem, weights: Tensor) -> None:
        self.problem, self.weights, self.lengths = problem, weights, distances(problem.x, problem.x)

    def fit(self, indices: Tensor) -> tuple[Tensor, Tensor, Tensor, Fitted]:
        """For (B, S, m) `indices`: the partners, who has one, the (B, S, 1, 1) scale from x to them, and F."""
        problem = self.problem
        z, matched = take_rows(problem.y, indices), (indices >= 0).to(problem.y.dtype)
        share = (matched / matched.sum(-1, keepdim=True).clamp_min(1))[:, :, None]
        spreads = [share @ (side - share @ side).square().sum(-1, keepdim=True) for side in (z, problem.x[:, None])]
        scale = (spreads[0].clamp_min(_TINY) / spreads[1].clamp_min(_TINY)).sqrt()
        total = edge_discrepancy(z / scale, self.lengths, self.weights, matched)
        return z, matched, scale, _fit_variance(problem, total, self.weights, matched, EDGE_SHARE * problem.scales.edge)

    def energy(self, indices: Tensor) -> Tensor:
        _, matched, _, fitted = self.fit(indices)
        return matched.sum(-1) * fitted.log_ratio

    def local_costs(self, indices: Tensor) -> Tensor:
        """(B, S, m, n): to first order, the energy of giving point i the partner j while all others stay."""
        z, matched, scale, fitted = self.fit(indices)
        # sum_k S_ik (|y_j - z_k| - length_ik)^2, expanded into matrix products.
        reach, matched = distances(z / scale, self.problem.y[:, None] / scale), matched[..., None]
        weights, stretched = self.weights[:, None], (self.weights * self.lengths)[:, None]
        f = weights @ (matched * reach.square()) - 2 * (stretched @ (matched * reach))
        f = f + (stretched * self.lengths[:, None] - weights * fitted.mean[..., None, None]) @ matched
        return 2 * fitted.slope[..., None, None] * f + fitted.log_ratio[..., None, None]
