"""The energy of a discrete match, in nats, and the local costs that carry its gradient.

    E = a <U, P> + b prior + (k d / 2) (c log F' + e log G') + pose + price * (points left out)

k points are matched in d dimensions. F' and G' are F and G as weighted means, with the similarity divided out and
in units of y's squared spacing. Each of the three geometric terms is a likelihood ratio against chance with its
variance fitted, hence the logarithms: weights under which the true match is nearly exact then count for more.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.distances import distances, squared_distances
from torch_atgm.geometry.weights import default_edge_weights, default_shift_weights
from torch_atgm.model.objectives import edge_discrepancy, shift_roughness
from torch_atgm.model.problem import Problem, Scales
from torch_atgm.model.warp import Warp, Warper
from torch_atgm.tensors import take_matched, take_rows, times

BALANCE = Scales(unary=4.0, edge=0.15, shift=0.25, prior=1.0)
_RANK = 48
# Mean squared errors below this are as good as exact.
_EXACT = 1e-5
_CHANCE_ERROR = 0.4
# A heavy-tailed pull towards equal centres and spreads: most pairs are framed alike, and some not at all.
_POSE_PULL, _POSE_WIDTH = 2.0, 0.3
_TINY = 1e-12


class Term(NamedTuple):
    """F or G at a candidate, each (B, S): its `mean` over the matched edges, the `log_ratio` per matched point that
    it adds to the energy, and the energy's `slope` in the weighted sum."""

    mean: Tensor
    log_ratio: Tensor
    slope: Tensor


class Scored(NamedTuple):
    indices: Tensor
    z: Tensor
    warp: Warp
    edge: Term
    shift: Term
    energy: Tensor


class Energy:
    """Scores the (B, S, m) candidate matches of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.warper = Warper(problem, _RANK)
        self.weight = Scales(*(own * scale for own, scale in zip(BALANCE, problem.scales, strict=True)))
        self.dim = problem.x.shape[-1]
        # y is taken to fill the ball that has its RMS radius.
        log_volume = self.dim / 2 * math.log(math.pi * (self.dim + 2) / self.dim) - math.lgamma(self.dim / 2 + 1)
        count = problem.assigner.columns[:, None].to(problem.y.dtype)
        self.log_density = count.log() - log_volume
        self.spacing = count ** (-1 / self.dim)

    def select(self, pairs: Tensor) -> "Energy":
        """For the `pairs` at these increasing positions."""
        return self if len(pairs) == len(self.problem.x) else Energy(self.problem.select(pairs))

    @cached_property
    def lengths(self) -> Tensor:
        return distances(self.problem.x, self.problem.x)

    @cached_property
    def edge_weights(self) -> Tensor:
        given = self.problem.edge_weights
        return default_edge_weights(self.lengths, self.problem.x_mask) if given is None else given

    @cached_property
    def shift_weights(self) -> Tensor:
        given = self.problem.shift_weights
        return default_shift_weights(self.lengths, self.problem.x_mask) if given is None else given

    def score(self, indices: Tensor) -> Scored:
        z, matched = take_rows(self.problem.y, indices), self.warper.matched(indices)
        warp = self.warper.fit(z, matched)
        f = edge_discrepancy(z / warp.pose.scale, self.lengths, self.edge_weights, matched)
        g = shift_roughness(warp.shifts, self.shift_weights, matched)
        edge = self._term(f, self.edge_weights, matched, self.weight.edge)
        shift = self._term(g, self.shift_weights, matched, self.weight.shift)
        energy = self._node_energy(indices, warp, self.weight.prior)
        return Scored(indices, z, warp, edge, shift, energy + matched.sum(-1) * (edge.log_ratio + shift.log_ratio))

    def estimate(self, indices: Tensor) -> Tensor:
        """(B, S) energies good enough for pruning: the prior stands in for F and G unless the caller weighted them."""
        if self.problem.weighted:
            return self.score(indices).energy
        warp = self.warper.fit(take_rows(self.problem.y, indices), self.warper.matched(indices))
        return self._node_energy(indices, warp, self.weight.geometry)

    def _node_energy(self, indices: Tensor, warp: Warp, prior_weight: Tensor | float) -> Tensor:
        problem, count, log_scale = self.problem, warp.matched.sum(-1), warp.pose.scale[..., 0, 0].log()
        pose = _POSE_PULL * ((log_scale.square() + warp.pose.origin.square().sum((2, 3))) / _POSE_WIDTH**2).log1p()
        energy = prior_weight * (warp.surprise() + count * self.log_density + pose)
        if problem.unary is not None:
            energy = energy + self.weight.unary * take_matched(problem.unary[:, None], indices).sum(-1)
        if problem.shape == "partial":
            most = torch.minimum(problem.assigner.rows, problem.assigner.columns)[:, None]
            energy = energy + problem.unmatched_cost * (most - count)
        return energy

    def _term(self, total: Tensor, weights: Tensor, matched: Tensor, weight: Tensor | float) -> Term:
        mass = ((matched @ weights) * matched).sum(-1)
        factor = weight * self.dim / 2 * (mass > 0).to(mass.dtype)
        mass = torch.where(mass > 0, mass, 1)
        mean = total.clamp_min(0) / mass + _EXACT
        log_ratio = factor * (mean / (_CHANCE_ERROR * self.spacing.square())).log()
        return Term(mean, log_ratio, factor * matched.sum(-1) / (mean * mass))

    def node_costs(self, scored: Scored) -> Tensor:
        """(B, S, m, n): the share of the local costs that comes from the unary and the prior."""
        problem, warp = self.problem, scored.warp
        shifts, variance = warp.held_out(), warp.held_out_variance()
        factor = torch.linalg.cholesky_ex(warp.covariance() * warp.stiffness).L

        def whiten(points: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(factor * warp.pose.scale, points.mT, upper=False).mT

        squared = squared_distances(whiten(warp.place(shifts)), whiten(problem.y[:, None]))
        level = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + self.log_density
        level = level[..., None, None] + self.dim / 2 * (2 * math.pi * variance).log()
        level = self.weight.prior * level + (scored.edge.log_ratio + scored.shift.log_ratio)[..., None, None]
        if problem.shape == "partial":
            level = level - problem.unmatched_cost
        cost = torch.addcmul(level, squared, self.weight.prior / (2 * variance))
        return cost if problem.unary is None else cost + self.weight.unary * problem.unary[:, None]

    def neighbour_shifts(self, warp: Warp) -> tuple[Tensor, Tensor]:
        """Each point's shift as G would have it, the mean of its matched neighbours', and their total weight."""
        degree = (warp.matched @ self.shift_weights)[..., None]
        total = times(warp.shifts.mT * warp.matched[:, :, None], self.shift_weights[:, None]).mT
        return total / degree.clamp_min(_TINY), degree

    def local_costs(self, scored: Scored) -> Tensor:
        """M, (B, S, m, n): to first order, the energy of giving point i the partner j while all others stay."""
        warp, y = scored.warp, self.problem.y[:, None]
        matched, scale = warp.matched[..., None], warp.pose.scale

        # F: sum_k S_ik (|y_j - z_k| - length_ik)^2, expanded into matrix products.
        reach = distances(scored.z / scale, y / scale)
        weights, stretched = self.edge_weights[:, None], (self.edge_weights * self.lengths)[:, None]
        f = weights @ (matched * reach.square()) - 2 * (stretched @ (matched * reach))
        f = f + (stretched * self.lengths[:, None] - weights * scored.edge.mean[..., None, None]) @ matched

        # G: sum_k S-bar_ik |u_ij - u_k|^2 is a squared distance from the neighbours' mean, plus their variance.
        mean, degree = self.neighbour_shifts(warp)
        second = self.shift_weights[:, None] @ warp.shifts.square().sum(-1, keepdim=True)
        level = second - degree * (mean.square().sum(-1, keepdim=True) + scored.shift.mean[..., None, None])
        g = degree * squared_distances(warp.place(mean) / scale, y / scale) + level

        slopes = 2 * scored.edge.slope[..., None, None], 2 * scored.shift.slope[..., None, None]
        return self.node_costs(scored) + slopes[0] * f + slopes[1] * g
