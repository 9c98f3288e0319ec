"""Where the default search begins. Each function returns positions for x in y's frame, (B, S, m, d)."""

import torch
from torch import Tensor

from torch_atgm.geometry.anchors import anchored_patches
from torch_atgm.geometry.similarity import fit_similarity
from torch_atgm.model.energy import Energy
from torch_atgm.model.problem import Problem
from torch_atgm.solver.moves import refit
from torch_atgm.tensors import take_rows, to_matrix


def anchored_starts(problem: Problem, count: int) -> Tensor:
    """Poses that lay a small patch of one set exactly on the other: these find parts, and any turn."""
    sides = {"tall": [False], "partial": [True, False]}.get(problem.shape, [True])
    x, y, masks = problem.x, problem.y, (problem.x_mask, problem.y_mask)
    patches = []
    for from_x in sides:
        if from_x:
            rows, columns, real = anchored_patches(x, y, *masks, problem.max_rotation, count // len(sides))
        else:
            columns, rows, real = anchored_patches(y, x, *masks[::-1], problem.max_rotation, count // len(sides))
        patches.append((rows, columns, real))
    rows, columns, real = (torch.cat(parts, 1) for parts in zip(*patches, strict=True))
    return fit_similarity(x, *partners_at(problem, rows, take_rows(y, columns), real), problem.max_rotation).placed


def partners_at(problem: Problem, rows: Tensor, points: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """(B, S, k, d) `points` for the `real` ones of (B, S, k) `rows`, as partners and weights for all of x."""
    chosen = to_matrix(rows, problem.x.shape[1], points.dtype) * real[..., None]
    weights = chosen.sum(2)
    return chosen.mT @ points / weights.clamp_min(1)[..., None], weights


def unary_start(energy: Energy, unary: Tensor, stiffness: float) -> Tensor:
    """The warp behind the match that the unary alone prefers."""
    problem = energy.problem
    cost = unary[:, None]
    if problem.shape == "partial":
        return refit(energy, problem.assign(cost - cost.amax((2, 3), keepdim=True) - 1), stiffness)
    return refit(energy, problem.assign(cost), stiffness)
