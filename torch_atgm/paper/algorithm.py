"""Algorithm 1 of "Adaptively Transforming Graph Matching", with the weights of its authors' experiments.

The paper's l1 term is left out: rows of P sum to 1, so it is a constant.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.assignment.assigner import Assigner
from torch_atgm.geometry.distances import distances
from torch_atgm.geometry.frames import normalise
from torch_atgm.geometry.objectives import edge_discrepancy, shift_roughness
from torch_atgm.paper.frank_wolfe import Objective, frank_wolfe, with_gradient
from torch_atgm.paper.outliers import ratio_test
from torch_atgm.paper.shape_context import shape_context_cost
from torch_atgm.paper.weights import inverse_lengths, short_delaunay_edges
from torch_atgm.search.problem import Problem
from torch_atgm.tensors import real_first, to_matrix

_F_STEPS, _G_STEPS, _REMOVAL_STEPS = 200, 100, 100
# A stage stops once a step gains less than this share per point of x, counting at least 100. Large sets average out
# what is left, and were measured to round to the same accuracy.
_TOLERANCE = 1e-6
_TINY = 1e-30
# Weights, each against a unary whose largest entry is 1.
_F_WEIGHT, _G_WEIGHT = 100.0, 1.0
_REMOVAL_F_WEIGHT, _REMOVAL_G_WEIGHT = 30.0, 1.0


class PaperSolution(NamedTuple):
    """(B, m) partners, the (B, m, n) relaxed P that they round, and P as it stood after F."""

    indices: Tensor
    relaxed: Tensor
    after_f: Tensor


def solve_paper(problem: Problem, outlier_rounds: int) -> PaperSolution:
    if problem.shape == "tall":
        return _solve_tall(problem, outlier_rounds)
    problem = _on_one_scale(problem)
    if outlier_rounds == 0 or problem.shape == "square":
        return _solve(problem)
    kept, columns = _keeping(problem, _inliers(problem, outlier_rounds))
    solution, back = _solve(_resized(kept, 1.0)), columns.argsort(1)[:, None].expand(-1, problem.x.shape[1], -1)
    indices = columns.gather(1, solution.indices.clamp_min(0)).masked_fill(solution.indices < 0, -1)
    return PaperSolution(indices, solution.relaxed.gather(2, back), solution.after_f.gather(2, back))


@torch.no_grad()
def find_inliers(problem: Problem, rounds: int) -> Tensor:
    """(B, n): the points of y that survive the paper's outlier removal."""
    return _inliers(_on_one_scale(problem), rounds) if problem.shape == "wide" else problem.y_mask


def _on_one_scale(problem: Problem) -> Problem:
    x, y = problem.x, problem.y * problem.radius_ratio
    extent = torch.maximum(*((points.amax(1) - points.amin(1)).amax(1) for points in (x, y)))[:, None, None]
    extent = extent.clamp_min(_TINY)
    return replace(problem, x=x / extent, y=y / extent)


def _unit(values: Tensor, mask: Tensor | None = None) -> Tensor:
    values = values if mask is None else values * mask
    return values / values.amax((1, 2), keepdim=True).clamp_min(_TINY)


def _unary(problem: Problem) -> Tensor:
    if problem.unary is None:
        cost = shape_context_cost(problem.x.detach(), problem.y.detach(), problem.x_mask, problem.y_mask)
    else:
        cost = problem.unary - problem.unary.masked_fill(~problem.allowed, torch.inf).amin((1, 2), keepdim=True)
    return _unit(cost, problem.allowed) * problem.scales.unary


def _f(z: Tensor, lengths: Tensor, weights: Tensor, real: Tensor) -> Tensor:
    return edge_discrepancy(z, lengths, weights, real)


def _g(z: Tensor, reference: Tensor, weights: Tensor, real: Tensor) -> Tensor:
    return shift_roughness(z - reference[:, None], weights, real)


def _minimise(
    problem: Problem, objective: Objective, data: list[Tensor], unary: Tensor, steps: int, start: Tensor | None = None
) -> Tensor:
    if start is None:
        start = to_matrix(problem.assigner.full(unary[:, None])[:, 0], unary.shape[2], unary.dtype)
    data = [*data, problem.x_mask[:, None].to(unary.dtype)]
    tolerance = _TOLERANCE * problem.assigner.rows.clamp_min(100).double()
    p = frank_wolfe(
        objective, data, unary[:, None], problem.y, start[:, None], problem.assigner, steps=steps, tolerance=tolerance
    )[:, 0]
    # A stage changes few of the matches that it starts from, so the gradient of its start passes through it.
    p = p + (start - start.detach()) if start.requires_grad else p
    return with_gradient(p, objective, data, unary, problem.y, problem.assigner, problem.allowed)


def _edges(problem: Problem) -> tuple[Tensor, Tensor]:
    lengths = distances(problem.x, problem.x)
    given = problem.edge_weights
    return lengths, _unit(inverse_lengths(lengths, problem.x_mask) if given is None else given)


def _solve(problem: Problem) -> PaperSolution:
    lengths, weights = _edges(problem)
    f_data = [lengths, _F_WEIGHT * problem.scales.edge * weights]

    def distance_cost(p: Tensor) -> Tensor:
        return _unit(distances(p @ problem.y, problem.y), problem.allowed)

    after_f = _minimise(problem, _f, f_data, _unary(problem), _F_STEPS)
    if problem.shape == "wide":
        after_f = _minimise(problem, _f, f_data, distance_cost(after_f), _F_STEPS)

    if problem.shift_weights is None:
        shift_weights = _unit(inverse_lengths(lengths, problem.x_mask))
        shift_weights = shift_weights * short_delaunay_edges(problem.x, problem.assigner.rows)
    else:
        shift_weights = _unit(problem.shift_weights)
    g_data = [after_f @ problem.y, _G_WEIGHT * problem.scales.shift * shift_weights]
    relaxed = _minimise(problem, _g, g_data, distance_cost(after_f), _G_STEPS, after_f)
    return PaperSolution(problem.assigner.full(-relaxed[:, None])[:, 0], relaxed, after_f)


def _keeping(problem: Problem, keep: Tensor) -> tuple[Problem, Tensor]:
    rows = torch.arange(problem.x.shape[1], device=keep.device).expand(len(keep), -1)
    columns = real_first(keep)
    return problem.subset(rows, problem.assigner.rows, columns, keep.sum(1)), columns


def _resized(problem: Problem, share: float) -> Problem:
    """With y scaled `share` of the way to x's spread: F compares lengths, and photographs differ in zoom."""
    x, y = normalise(problem.x, problem.x_mask), normalise(problem.y, problem.y_mask)
    return replace(problem, y=y.points * x.radius**share * y.radius ** (1 - share))


@torch.no_grad()
def _inliers(problem: Problem, rounds: int) -> Tensor:
    lengths, weights = _edges(problem)
    stages = (_g, [problem.x, _REMOVAL_G_WEIGHT * weights]), (_f, [lengths, _REMOVAL_F_WEIGHT * weights])
    keep = problem.y_mask
    for objective, data in stages * rounds:
        kept, _ = _keeping(problem, keep)
        # Outliers still inflate y's spread, so it is only trusted half-way.
        moved = _minimise(_resized(kept, 0.5), objective, data, _unary(kept), _REMOVAL_STEPS) @ kept.y
        keep = ratio_test(moved, problem)
    return keep


def _solve_tall(problem: Problem, outlier_rounds: int) -> PaperSolution:
    """The paper needs m <= n, so y chooses among x. Weights given on x then rematch the chosen points."""
    assigner, (batch, m, _), n = problem.assigner, problem.x.shape, problem.y.shape[1]
    forbidden = None if assigner.forbidden is None else assigner.forbidden.mT
    swapped = replace(
        problem,
        x=problem.y,
        y=problem.x,
        radius_ratio=1 / problem.radius_ratio,
        assigner=Assigner(assigner.columns, assigner.rows, assigner.backend, forbidden),
        shape="wide",
        unary=None if problem.unary is None else problem.unary.mT,
        edge_weights=None,
        shift_weights=None,
    )
    chosen, *plans = solve_paper(swapped, outlier_rounds)
    relaxed, after_f = (plan.mT for plan in plans)
    match = to_matrix(chosen, m, relaxed.dtype).mT
    if problem.edge_weights is not None or problem.shift_weights is not None:
        columns = torch.arange(n, device=chosen.device).expand(batch, -1)
        square = replace(problem.subset(chosen, assigner.columns, columns, assigner.columns), shape="square")
        indices, relaxed, after_f = solve_paper(square, 0)
        match, relaxed, after_f = match @ to_matrix(indices, n, match.dtype), match @ relaxed, match @ after_f
    return PaperSolution(match.argmax(2).masked_fill(match.sum(2) == 0, -1), relaxed, after_f)
