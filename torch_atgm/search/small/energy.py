"""The energy of a match, in nats, and the local costs that the search and the gradients go by.

    E = unary + geometry * (G + chance + pose + share) + F - dustbin cost * (points matched)

A matched point is an inlier, which follows the warp, or an outlier, which may be anywhere. G is the negative
log-likelihood of the inliers' partners under the prior, and `chance` their log-likelihood under y's density, so the
two are a likelihood ratio.
 `share` is the cost of calling so many points outliers. F counts where the caller gives its weights.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.similarity import Similarity, fit_similarity
from torch_atgm.options import NEUTRAL_COST, UNARY_NATS
from torch_atgm.search.constants import MODEL, PRIOR, UNARY
from torch_atgm.search.problem import Problem
from torch_atgm.search.small.compiled_prior import log_densities, smooth_features
from torch_atgm.search.small.density import DENSITY_POINTS, log_density
from torch_atgm.search.small.edge_term import LengthEnergy
from torch_atgm.search.small.pool import Pool
from torch_atgm.search.small.prior import JITTERS, prior_features
from torch_atgm.search.small.shape_descriptor import shape_descriptor_costs
from torch_atgm.search.small.warp import Warp
from torch_atgm.search.unary import MOST_NATS, FittedUnary
from torch_atgm.tensors import take_matched, take_rows, to_matrix


class PointCosts(NamedTuple):
    """Geometry's cost of i going to j while all others stay: as an inlier (`near`) and as an outlier (`far`)."""

    near: Tensor
    far: Tensor


class Energy:
    """Scores the candidates of one dense problem. It never changes, so it can cache what it computes.

    In the pairs whose (B,) `looseness` is above 0, shape descriptors stand in for a unary. A fitted unary
    counts at this (B, 1, 1) `slope`, or else at the one that it shows by itself.
    """

    def __init__(self, problem: Problem, looseness: Tensor | None = None, slope: Tensor | None = None) -> None:
        self.problem, self.dim, self.partial = problem, problem.x.shape[-1], problem.shape == "partial"
        self.model = MODEL if problem.shift_weights is None else MODEL._replace(prior_count=PRIOR.given_prior_count)
        if self.partial and problem.unary is not None:
            share = UNARY.partial_share
            self.model = self.model._replace(
                prior_inliers=share, prior_outliers=share, partial_bonus=UNARY.partial_bonus
            )
        self.geometry = problem.geometry
        self.edges = None if problem.edge_weights is None else LengthEnergy(problem, problem.edge_weights)
        self.dustbin_cost = problem.unmatched_cost - NEUTRAL_COST
        self.rows, self.columns = (
            n.to(problem.x.dtype)[:, None] for n in (problem.assigner.rows, problem.assigner.columns)
        )
        self.most = torch.minimum(self.rows, self.columns)
        self.limit = torch.full_like(self.most, math.radians(problem.max_rotation))
        if problem.known is not None:
            self.limit = self.limit.masked_fill((problem.known >= 0).sum(1, keepdim=True) > 1, math.pi)
        self.looseness, self.slope = looseness, slope

    @cached_property
    def features(self) -> Tensor:
        return prior_features(self.problem.x, self.problem.x_mask, self.problem.shift_weights)

    @cached_property
    def chance(self) -> Tensor:
        return log_density(self.problem.y, self.problem.assigner.columns)

    @cached_property
    def unary(self) -> Tensor | None:
        """(B, m, n) nats, and +inf where a match is forbidden."""
        problem = self.problem
        if problem.unary is not None and problem.fit_unary:
            nats = FittedUnary(problem.unary, problem.allowed).nats(self.slope)
        elif problem.unary is not None:
            nats = UNARY_NATS * problem.scales.unary * problem.unary.clamp(-(MOST_NATS**3), MOST_NATS**3)
        elif self.looseness is not None:
            nats = self.geometry * shape_descriptor_costs(problem, self.limit[..., None], self.looseness[:, None, None])
        elif problem.assigner.forbidden is not None:
            nats = torch.zeros_like(problem.allowed, dtype=problem.x.dtype)
        else:
            return None
        if problem.known is not None:  # it holds at any cost
            nats = nats.masked_fill(problem.known[..., None] >= 0, 0)
        return nats.masked_fill(~problem.allowed, torch.inf)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """What the compiled descent reads. Points are columns, and what a pair lacks is empty."""
        problem, batch = self.problem, len(self.most)
        x, y = (np.ascontiguousarray(side.detach().numpy().transpose(0, 2, 1)) for side in (problem.x, problem.y))
        rows, columns = problem.assigner.rows.numpy(), problem.assigner.columns.numpy()
        if problem.shift_weights is None:
            kernel = np.array(PRIOR.bends), PRIOR.affine, PRIOR.common
            features = smooth_features(x, rows, *kernel, PRIOR.rank, JITTERS[torch.float64])
        else:
            features = self.features.detach().mT.contiguous().numpy()
        known = np.empty((batch, 0), np.int64) if problem.known is None else problem.known.contiguous().numpy()
        unary = np.empty((batch, 0, 0)) if self.unary is None else self.unary.detach().contiguous().numpy()
        chance, least = log_densities(y, columns, DENSITY_POINTS), unary.min(2, initial=1e300)
        return x, y, features, chance, known, rows, columns, self.limit.numpy().ravel(), unary, least

    def fit(self, candidates: Pool, offsets: Tensor | None = None) -> Warp:
        z, inliers = take_rows(self.problem.y, candidates.indices), candidates.inliers.to(self.most.dtype)
        pose = fit_similarity(self.problem.x[:, None] * candidates.signs[:, :, None], z, inliers, self.limit)
        return Warp(self.model, self.features, pose, z, inliers, candidates.stiffness, offsets)

    @cached_property
    def entry_cost(self) -> Tensor | float:
        """(B, 1): with `partial`, what any match costs against none, since it is one of n."""
        return self.geometry * self.columns.log() - self.dustbin_cost if self.partial else 0.0

    def point_costs(self, warp: Warp, caution: float = 0.0) -> PointCosts:
        """Both (B, S, m, n) or broadcast to it, and against an outlier's usual cost.

        At a `caution` of 1 an inlier must be likelier than all of y's points together, as when it has to find its own.
        """
        model, scale = self.model, warp.pose.scale
        whitener, variance = warp.whitener / scale, warp.held_out_variance
        squared = squared_distances(warp.held_out @ whitener, self.problem.y[:, None] @ whitener)
        share = (warp.count + model.prior_inliers) / (self.most + model.prior_inliers + model.prior_outliers)
        log_noise = warp.log_noise + 2 * scale[..., 0, 0].log()
        level = self.dim / 2 * (log_noise + math.log(2 * math.pi)) - share.logit()
        level = level + ((caution - 1) * model.partial_bonus if self.partial else caution * self.columns.log())
        level = level[..., None, None] + self.dim / 2 * variance.log()
        if self.problem.known is not None:
            level = level - model.known_outlier * (self.problem.known >= 0)[:, None, :, None]
        near = torch.addcmul(level + self.chance[:, None, None], squared, 0.5 / variance)
        if self.partial:
            return PointCosts(near, near.new_zeros(()))
        return PointCosts(near, (model.tail * share * log_noise.exp())[..., None, None] * squared)

    def with_unary(self, geometric: Tensor, certain: float) -> Tensor:
        """The whole of the (B, S, m, n) local costs, from geometry's own. A known pair costs `certain`."""
        cost = geometric
        if isinstance(self.entry_cost, Tensor):
            cost = cost + self.entry_cost[..., None, None]
        if self.unary is not None:
            cost = cost + self.unary[:, None]
        if self.problem.known is not None:
            cost = cost.masked_fill(to_matrix(self.problem.known, cost.shape[3], torch.bool)[:, None], certain)
        return cost

    def node_energy(self, indices: Tensor) -> Tensor:
        """(B, S): the energy of a match that follows no warp."""
        energy = (indices >= 0).sum(-1).to(self.most.dtype) * self.entry_cost
        return energy if self.unary is None else energy + take_matched(self.unary[:, None], indices).sum(-1)

    def pose_energy(self, pose: Similarity) -> Tensor:
        model, turn = self.model, self.dim - pose.rotation.diagonal(dim1=-2, dim2=-1).sum(-1)
        energy = model.turn_pull * turn * (1 - self.limit / math.pi).square()
        energy = energy + model.centre_pull * (pose.origin.square().sum((2, 3)) / model.centre_width**2).log1p()
        return energy + model.scale_pull * (pose.scale[..., 0, 0].log() / model.scale_width).square().log1p()

    def warp_energy(self, candidates: Pool, warp: Warp) -> Tensor:
        """(B, S): G, chance, the pose and the share."""
        model, count = self.model, warp.count
        chance = (take_rows(self.chance[..., None], candidates.indices) * warp.inliers).sum((2, 3))
        energy = warp.nll() + chance + self.pose_energy(warp.pose) - self.partial * model.partial_bonus * count
        energy = energy + math.lgamma(model.prior_inliers) + math.lgamma(model.prior_outliers)
        energy = energy - math.lgamma(model.prior_inliers + model.prior_outliers)
        energy = energy - (count + model.prior_inliers).lgamma() - (self.most - count + model.prior_outliers).lgamma()
        energy = energy + (self.most + model.prior_inliers + model.prior_outliers).lgamma()
        if self.problem.known is not None:
            energy = energy + model.known_outlier * ((self.problem.known[:, None] >= 0) & ~candidates.inliers).sum(-1)
        return energy

    def descent_energy(self, candidates: Pool, warp: Warp) -> Tensor:
        """(B, S): the terms that the descent lowers."""
        return self.geometry * self.warp_energy(candidates, warp) + self.node_energy(candidates.indices)

    def other_energy(self, candidates: Pool) -> Tensor | float:
        """(B, S): the terms that only rank its results, the mirror's and F."""
        energy: Tensor | float = 0.0
        if self.problem.mirror:
            flipped = (candidates.signs < 0).to(self.most.dtype)
            energy = self.geometry * (
                PRIOR.mirror_cost * flipped.sum(2) + PRIOR.other_axis_cost * flipped[..., 1:].sum(2)
            )
        return energy if self.edges is None else energy + self.edges.energy(candidates.indices)

    def warp_odds(self, candidates: Pool) -> Tensor:
        """(B, S): what geometry alone gains over chance in scored `candidates`, without the credit of `partial`."""
        credit = self.geometry * self.partial * self.model.partial_bonus * candidates.inliers.sum(2)
        odds = self.node_energy(candidates.indices) - candidates.energy - credit
        return odds.masked_fill(candidates.energy.isinf(), -torch.inf)

    @cached_property
    def preferred(self) -> Tensor:
        """(B, 1, m): the unary's own match, of as many points as can be."""
        problem, unary = self.problem, self.unary
        assert unary is not None
        if self.partial:
            return problem.assigner.partial((unary - unary.amin(2, keepdim=True).nan_to_num(posinf=0))[:, None] - 50)
        return problem.assign(unary[:, None])

    def unary_alone(self, signs: Tensor) -> Pool:
        """The one candidate in which geometry says nothing."""
        zero = self.most.new_zeros(len(self.most), 1, *self.problem.allowed.shape[1:])
        indices = self.problem.assign(self.with_unary(zero, -1)) if self.partial else self.preferred
        blank = Pool.of(indices, signs, self.model.usual_stiffness)
        return blank._replace(inliers=torch.zeros_like(blank.inliers), energy=self.node_energy(indices))
