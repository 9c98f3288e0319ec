"""The paper's ratio test."""

import torch
from torch import Tensor

from torch_atgm.geometry.distances import distances
from torch_atgm.search.problem import Problem
from torch_atgm.tensors import to_matrix

_RATIO = 3.0


def ratio_test(moved: Tensor, problem: Problem) -> Tensor:
    """(B, n): the points of y to keep, given x as `moved` into y's frame.

    Each moved point keeps its nearest point, and its second nearest unless that is over three times as far. The
    nearest of the rest top these up to m. All of y is tested, so a point dropped earlier can return.
    """
    gaps = distances(moved, problem.y)
    barred = gaps.masked_fill(~problem.allowed, torch.inf)
    values, nearest = barred.topk(2, largest=False)
    passes = values.isfinite() & (values <= _RATIO * values[..., :1])
    keep = torch.zeros_like(problem.y[..., 0]).scatter_add_(1, nearest.flatten(1), passes.flatten(1).double()) > 0
    if problem.assigner.forbidden is not None:  # what is kept must still admit a match
        used = to_matrix(problem.assigner.full(gaps[:, None])[:, 0], keep.shape[1], torch.bool).any(1)
        keep |= used & problem.assigner.forbidden.flatten(1).any(1, keepdim=True)
    rank = barred.amin(1).masked_fill(keep, -1).argsort(dim=1, stable=True).argsort(1)
    return keep | (rank < problem.assigner.rows[:, None])
