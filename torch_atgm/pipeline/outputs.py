"""The differentiable outputs of one solved chunk, each computed on first use."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.assignment.sinkhorn import log_sinkhorn
from torch_atgm.geometry.weights import default_shift_weights
from torch_atgm.model.energy import Energy, Scored
from torch_atgm.pipeline.batching import Chunk
from torch_atgm.solver.moves import shake
from torch_atgm.tensors import take_matched, to_matrix

_SINKHORN_ITERATIONS = 30
# In RMS radii of y.
_HALVING_MISS = 0.2
# The search has used the low seeds, so the answer is known to survive those shakes.
_SHAKES, _FRESH_SEED = 10, 100
_TINY = 1e-12


class ChunkOutputs:
    """Everything is in the chunk's own order of points. The solver left no graph; this builds one at its answer."""

    def __init__(self, chunk: Chunk, indices: Tensor, relaxed: Tensor | None, temperature: Tensor | float) -> None:
        self.chunk, self.problem = chunk, chunk.problem
        self.indices, self._relaxed, self._temperature = indices, relaxed, temperature

    @cached_property
    def _energy(self) -> Energy:
        return Energy(self.problem)

    @cached_property
    def _scored(self) -> Scored:
        return self._energy.score(self.indices[:, None])

    @cached_property
    def _logits(self) -> Tensor:
        return self._energy.local_costs(self._scored)[:, 0] / -self._temperature

    @cached_property
    def log_probs(self) -> Tensor:
        return log_sinkhorn(self._logits, self.problem.allowed, self.problem.shape, _SINKHORN_ITERATIONS)

    def _matrix(self) -> Tensor:
        return to_matrix(self.indices, self.problem.y.shape[1], torch.float64)

    def relaxed(self) -> Tensor:
        return self._matrix() if self._relaxed is None else self._relaxed

    def assignment(self) -> Tensor:
        """The solver's answer, with the gradient of an assignment on the local costs."""
        if not torch.is_grad_enabled() or not self._logits.requires_grad:
            return self._matrix()
        local = self.reassigned(0)
        return self._matrix() + (local - local.detach())

    def reassigned(self, handicap: Tensor | float) -> Tensor:
        """The assignment on the local costs, over the temperature, plus `handicap`."""
        problem = self.problem
        cost = handicap - self._logits
        matrix: Tensor = LinearAssignment.apply(cost, problem.allowed, lambda c: problem.assign(c[:, None])[:, 0])
        return matrix

    def confidence(self) -> Tensor:
        """The partner's probability, lowered where it lies far from the other points' guess or is easily shaken off,
        and blended with the neighbours' values: wrong matches come in runs that each look plausible alone."""
        warp, matched = self._scored.warp, self.indices >= 0
        miss = ((warp.held_out() - warp.shifts) * warp.pose.scale)[:, 0].square().sum(-1)
        own = take_matched(self.log_probs, self.indices).exp() / (1 + miss / _HALVING_MISS**2) * matched
        if not self.chunk.effort.large:
            own = own * self._stability()
        nearness = default_shift_weights(self._energy.lengths, matched)
        around = ((nearness @ own[..., None])[..., 0] + _TINY * own) / (nearness.sum(2) + _TINY)
        return (own * around).clamp(_TINY**2, 1).sqrt() * matched

    @torch.no_grad()
    def _stability(self) -> Tensor:
        """Grows from 0.5 to 1 with the share of shakes after which a point returns to its partner."""
        answer = self.indices[:, None]
        # Its own energy and problem, since they cache tensors that would lack their gradient here.
        shaken = shake(Energy(replace(self.problem)), answer, _SHAKES, seed=_FRESH_SEED)
        return (1 + (shaken == answer).double().mean(1)) / 2

    def energy(self) -> Tensor:
        return self._scored.energy[:, 0]

    def transformed(self) -> Tensor:
        warp, frame = self._scored.warp, self.chunk.y_frame
        return (warp.place(warp.smoothed)[:, 0] * frame.radius + frame.centre) * self.problem.x_mask[..., None]
