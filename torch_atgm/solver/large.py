"""The search for pairs too large to try many starts."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_atgm.geometry.similarity import fit_similarity
from torch_atgm.model.energy import Energy
from torch_atgm.model.prior import farthest_points
from torch_atgm.model.problem import Problem
from torch_atgm.solver.effort import COARSE_ENTRIES, Effort
from torch_atgm.solver.moves import descend, falling, predict
from torch_atgm.solver.pool import Pool
from torch_atgm.solver.search import MARGIN, clear_share, explore, improve
from torch_atgm.solver.starts import anchored_starts, partners_at, unary_start
from torch_atgm.tensors import prefix_mask, take_rows, to_host, true_positions

_STIFFNESS = falling(300, 0.02, 11)
_PROBES, _REFITS = 64, 4
_NEAR = 0.05
# How much closer than x as it stands another start must fit: more than chance gives the best of a few.
_HEAD_START = 0.12
_FOUND_SHARE = 0.4


def search_large(energy: Energy, effort: Effort) -> Pool:
    """Follow the one start that fits best as it stands; where that leaves doubt, search a thinned copy as well."""
    problem = energy.problem
    starts = [problem.x[:, None]]
    if effort.anchors:
        starts.append(anchored_starts(problem, effort.anchors))
    if problem.unary is not None:
        starts.append(unary_start(energy, problem.unary, 1.0))
    pool = Pool.scored(energy, descend(energy, _closest_fit(problem, torch.cat(starts, 1)), _STIFFNESS, near=True))

    doubtful = true_positions(clear_share(energy, pool.indices, 2.0) < _FOUND_SHARE)
    if len(doubtful) == 0:
        return pool
    energy = energy.select(doubtful)
    second = Pool.scored(energy, descend(energy, _coarse_start(energy, effort), _STIFFNESS[3:]))
    return pool.updated(doubtful, pool.select(doubtful).joined(second).best(1))


def _thinned(counts: Tensor, kept: Tensor, size: int) -> Tensor:
    """(B, size) rows, of which the first `kept` are spread evenly over `counts`."""
    steps = torch.arange(size, device=counts.device)
    return torch.minimum((2 * steps + 1) * counts[:, None] // (2 * kept[:, None]), counts[:, None] - 1)


def _closest_fit(problem: Problem, starts: Tensor) -> Tensor:
    """The start under which the probes' nearest neighbours in y most stand out from their third nearest.

    A patch fixes a pose only roughly, so all starts but the first are refitted to those neighbours a few times.
    """
    rows = farthest_points(problem.x, problem.x_mask, _PROBES)
    real, probes = prefix_mask(problem.assigner.rows, _PROBES)[:, None], take_rows(problem.x, rows)
    placed = starts.take_along_dim(rows[:, None, :, None], 2)
    for refits in range(_REFITS + 1):
        gaps = problem.squared_distances_to_y(placed).masked_fill_(~problem.y_mask[:, None, None], 1e6)
        nearest, partners = gaps.topk(min(3, gaps.shape[3]), largest=False)
        clarity = (1 - (nearest[..., 0] / nearest[..., -1].clamp_min(1e-12)).clamp_min(0).sqrt()) * real
        if refits < _REFITS:
            weights = clarity**4 / (nearest[..., 0] + _NEAR**2) + 1e-9 * real
            pose = fit_similarity(probes, take_rows(problem.y, partners[..., 0]), weights, problem.max_rotation)
            placed = torch.cat([placed[:, :1], pose.placed[:, 1:]], 1)
    merit = clarity.sum(2) / real.sum(2)
    merit[:, 0] += _HEAD_START
    best = placed.take_along_dim(merit.argmax(1)[:, None, None, None], 1)
    return fit_similarity(problem.x, *partners_at(problem, rows[:, None], best, real), problem.max_rotation).placed


def _coarse_start(energy: Energy, effort: Effort) -> Tensor:
    problem = energy.problem
    m, n = problem.assigner.rows, problem.assigner.columns
    share = (COARSE_ENTRIES / (m * n).double()).sqrt().clamp_max(1)
    kept = (m * share).ceil().long(), (n * share).ceil().long()
    sizes = to_host(torch.stack(kept).amax(1))
    rows, columns = _thinned(m, kept[0], sizes[0]), _thinned(n, kept[1], sizes[1])
    coarse = problem.subset(rows, kept[0], columns, kept[1])
    # Thinning drops most true partners, so the unary misleads, and the forbidden entries may leave no match at all.
    coarse = replace(coarse, unary=None, assigner=replace(coarse.assigner, forbidden=None))
    judge = Energy(coarse)
    pool = explore(judge, effort)
    clear = clear_share(judge, pool.indices[:, :1], MARGIN)
    found = improve(judge, pool, clear, replace(effort, rounds=min(1, effort.rounds))).indices[:, :1]
    return predict(energy, *partners_at(problem, rows[:, None], take_rows(coarse.y, found), found >= 0), 1.0)
