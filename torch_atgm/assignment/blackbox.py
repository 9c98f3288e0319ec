"""Differentiating through an exact solver.

The method is from "Differentiation of Blackbox Combinatorial Solvers" (Vlastelica et al., ICLR 2020).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_atgm.tensors import to_matrix

Solver = Callable[[Tensor], Tensor]


class LinearAssignment(torch.autograd.Function):
    """(B, m, n) costs -> the 0/1 matrices of `solver`.

    The backward pass solves once more, with the incoming gradient added to the costs, and returns the difference of
    the two solutions. That step is scaled to the costs' spread, so neither the costs' unit nor the loss's matters.
    """

    @staticmethod
    def forward(ctx: Any, cost: Tensor, allowed: Tensor, solver: Solver) -> Tensor:
        indices = solver(cost)
        ctx.save_for_backward(cost, allowed, indices)
        ctx.solver = solver
        return to_matrix(indices, cost.shape[-1], cost.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        cost, allowed, indices = ctx.saved_tensors
        gradient = gradient.masked_fill(~allowed, 0)
        # An overflow must come out again, so that a GradScaler sees it and skips the step.
        overflow = ~gradient.isfinite().all(2, keepdim=True).all(1, keepdim=True)
        gradient = gradient.masked_fill(overflow, 0)
        largest = gradient.abs().amax((1, 2), keepdim=True)
        step = _spread(cost, allowed) / torch.where(largest > 0, largest, 1)
        perturbed = ctx.solver(cost + step * gradient)
        n = cost.shape[-1]
        change = (to_matrix(perturbed, n, cost.dtype) - to_matrix(indices, n, cost.dtype)) / step
        return change.masked_fill(overflow, torch.nan), None, None


def _spread(cost: Tensor, allowed: Tensor) -> Tensor:
    """The mean excess of a cost over its row's least, or 1 where all are equal."""
    least = cost.masked_fill(~allowed, torch.inf).amin(2, keepdim=True)
    excess = (cost - least).masked_fill(~allowed, 0).sum((1, 2), keepdim=True)
    return torch.where(excess > 0, excess / allowed.sum((1, 2), keepdim=True), 1)
