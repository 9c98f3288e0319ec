"""The outputs of a problem under the dense model: one warp for each pair, and m x n costs around it."""

import math
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.poses import mirror_signs
from torch_atgm.geometry.rbf import RBFBasis
from torch_atgm.modes import to_host
from torch_atgm.search.constants import MODEL, POSTERIOR, PRIOR
from torch_atgm.search.limits import best_pose
from torch_atgm.search.outputs import Fit, Outputs
from torch_atgm.search.problem import Problem
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.pool import Pool
from torch_atgm.search.small.posterior import Posterior, evidence, explain, posterior, warp_evidence
from torch_atgm.search.small.prior import landmarks
from torch_atgm.search.small.run import DenseAnswer
from torch_atgm.search.small.warp import Warp
from torch_atgm.tensors import take_matched, take_rows, to_device

# The transform may bend more finely than the search needed to.
_MAP_RANK = 160


class DenseOutputs(Outputs):
    """`found` is the dense search's answer, if the `indices` came from there. Otherwise the warp is first fitted to
    those that are (B, m) `trusted`, or to all."""

    def __init__(
        self,
        problem: Problem,
        indices: Tensor,
        temperature: Tensor | float,
        found: DenseAnswer | None = None,
        trusted: Tensor | None = None,
    ) -> None:
        super().__init__(problem, indices, temperature)
        self._found, self._pool = found, None if found is None else found.pool
        self._trusted = indices >= 0 if trusted is None else trusted
        self.unexplained = [] if found is None else found.unexplained
        self._verified_evidence: float | None = None
        self._support: Tensor | float = 1.0

    def single(self, place: int) -> "DenseOutputs":
        """One of the searched pairs, without padding."""
        assert self._found is not None
        problem, one = self.problem.single(place), slice(place, place + 1)
        m, pool = problem.x.shape[1], Pool(*(part[one] for part in self._found.pool))
        pool = pool._replace(indices=pool.indices[..., :m], inliers=pool.inliers[..., :m])
        old = self._found
        looseness, slope, odds = (
            None if part is None else part[one] for part in (old.looseness, old.slope, old.evidence)
        )
        unexplained = [0] * (place in self.unexplained)
        found = DenseAnswer(self.indices[one, :m], pool, looseness, slope, unexplained, old.settled[one], odds)
        return DenseOutputs(problem, found.indices, self.temperature, found)

    def verified(self, evidence: float, posterior_support: Tensor) -> Self:
        """With the `evidence` from verification, and each point's `posterior_support` among all hypotheses."""
        other = copy(self)
        other._verified_evidence, other._support = evidence, posterior_support
        return other

    @torch.no_grad()
    def held_out(self) -> tuple[np.ndarray, np.ndarray, float]:
        """For the first pair: where the other points put each one, which rows are inliers, and the `evidence`."""
        placed, inliers = self._untracked.fit(self._answer).held_out[0, 0], self._answer.inliers[0, 0]
        return placed.cpu().double().numpy(), np.flatnonzero(inliers.cpu()), float(self.evidence())

    def _new_energy(self) -> Energy:
        found = self._found
        return Energy(self.problem) if found is None else Energy(self.problem, found.looseness, found.slope)

    @cached_property
    def _energy(self) -> Energy:
        return self._new_energy()

    @cached_property
    def _untracked(self) -> Energy:
        """Its twin for what needs no gradient, since an energy keeps what it has computed."""
        return self._new_energy()

    @cached_property
    def _answer(self) -> Pool:
        energy = self._untracked
        if self._pool is not None:
            return explain(energy, self.indices, self._pool.first(1))
        start = Pool.of(self.indices[:, None], self._signs(), MODEL.usual_stiffness)
        start = start._replace(inliers=self._trusted[:, None], energy=torch.zeros_like(start.energy))
        return explain(energy, self.indices, start)

    @torch.no_grad()
    def _signs(self) -> Tensor:
        """(B, 1, d): the allowed flip of x's axes that suits the `indices` best."""
        problem, limit = self.problem, math.radians(self.problem.max_rotation)
        flips = to_device(mirror_signs(problem.x.shape[2], problem.mirror, limit), problem.x)
        if len(flips) == 1:
            return flips[None]
        given = problem.x, take_rows(problem.y, self.indices), self._trusted.to(flips)
        errors = [best_pose(*given, flips.new_full((len(problem.x),), limit), flip[None]).error for flip in flips]
        return flips[torch.stack(errors).argmin(0)][:, None]

    @cached_property
    def _warp(self) -> Warp:
        return self._energy.fit(self._answer)

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior(self._energy, self._answer if self._pool is None else self._pool, self.temperature)

    def log_probs(self) -> Tensor:
        return self._posterior.mixed(0.0 if self.problem.unary is None else POSTERIOR.doubt)

    def confidence(self) -> Tensor:
        found = take_matched(self._posterior.mixed(), self.indices).exp() * (self.indices >= 0) * self._support
        return found if self.problem.shape == "partial" or self.problem.weighted else found * self._are_real()

    @torch.no_grad()
    def _are_real(self) -> Tensor:
        """(B, m): the probability that a pair of a full match is not forced.

        An outlier moved on its own, or else has no partner. The more there are, the less it means that one is left.
        """
        unary, outliers = self._untracked.unary, (self.indices >= 0) & ~self._answer.inliers[:, 0]
        if self.problem.known is not None:
            outliers = outliers & (self.problem.known < 0)
        nats = outliers.sum(1, keepdim=True).to(self.problem.x.dtype).log1p()
        nats = nats if unary is None else nats + take_matched(unary, self.indices)
        return (-nats).sigmoid().where(outliers, 1)

    def is_settled(self) -> bool:
        return self._found is not None and all(self._found.settled)

    def fits(self) -> list[Fit]:
        problem, found = self.problem, self._found
        assert found is not None
        odds = warp_evidence(self._untracked, found.pool.first(1)) if found.evidence is None else found.evidence
        odds = odds if self._verified_evidence is None else odds.clamp_max(self._verified_evidence)
        most = problem.assigner.rows.minimum(problem.assigner.columns)
        counts = to_host(torch.stack([most, most - found.pool.inliers[:, 0].sum(1)], 1))
        # The caller's weights describe points that follow no warp, and `max_shift` may leave points out as it is.
        is_full = problem.shape != "partial" and not (problem.weighted or problem.large) and problem.reach is None
        return [
            Fit(evidence, size, settled, forced if is_full else None)
            for evidence, settled, (size, forced) in zip(to_host(odds), found.settled, counts, strict=True)
        ]

    def energy(self) -> Tensor:
        energy, answer = self._energy, self._answer
        warped = energy.descent_energy(answer, self._warp) + energy.other_energy(answer)
        return torch.where(answer.inliers.any(2), warped, energy.node_energy(answer.indices))[:, 0]

    def evidence(self) -> Tensor:
        if self._verified_evidence is not None:
            return self.problem.x.new_full((1,), self._verified_evidence)
        return evidence(self._untracked, self._answer)

    def geometric_evidence(self) -> Tensor:
        odds = warp_evidence(self._untracked, self._answer)
        return odds if self._verified_evidence is None else odds.clamp_max(self._verified_evidence)

    def placed(self) -> Tensor:
        return self._warp.place(self._warp.smoothed)[:, 0]

    def map_parts(self, pair: int) -> dict[str, Tensor]:
        """Gaussian bumps, fitted to `placed` as the prior would continue it."""
        pose, real = self._warp.pose, self.problem.x_mask[pair].cpu()
        x, placed, posed = (
            part[pair].detach().cpu().double()[real] for part in (self.problem.x, self.placed(), pose.placed[:, 0])
        )
        similarity = (self._answer.signs[pair, 0, :, None] * (pose.scale * pose.rotation.mT)[pair, 0]).cpu().double()
        origin = pose.origin[pair, 0, 0].cpu().double()
        marks = x[landmarks(x[None], real[real][None], _MAP_RANK)[0][0]]
        widths, variances = torch.tensor(PRIOR.bends, dtype=torch.float64).T
        basis = RBFBasis(x, marks, widths, variances, PRIOR.affine, PRIOR.common)
        # The caller's own S-bar allows shifts that no smooth map can follow exactly.
        precision = 1e7 if self.problem.shift_weights is None else 1e3
        weights = basis.weights(basis.fit(placed - posed, x.new_full((len(x),), precision))[0])
        return {
            "similarity": similarity,
            "origin": origin,
            "linear": similarity + PRIOR.affine * marks.T @ weights,
            "offset": origin + PRIOR.common * weights.sum(0),
            "landmarks": marks,
            "widths": widths,
            "coefficients": variances[:, None, None] * weights,
        }
