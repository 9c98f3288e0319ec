"""The search for pairs too large to try many starts."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.solver.effort import Effort
from torch_atgm.solver.energy import Energy
from torch_atgm.solver.moves import descend, falling, predict
from torch_atgm.solver.pool import Pool
from torch_atgm.solver.problem import Problem
from torch_atgm.solver.search import clear_share, explore, improve
from torch_atgm.solver.starts import anchored_starts, unary_start
from torch_atgm.tensors import prefix_mask, take_rows, to_host, true_positions

_STIFFNESS = falling(300, 0.02, 11)
_COARSE_ENTRIES = 100 * 100
_PROBES = 128
# How much closer than x as it stands another start must fit: more than chance gives the best of a few.
_HEAD_START = 0.08
_FOUND_SHARE = 0.4


def search_large(energy: Energy, effort: Effort) -> Pool:
    """Follow the one start that fits best as it stands; where that leaves doubt, search a thinned copy as well."""
    problem = energy.problem
    starts = [problem.x[:, None]]
    if effort.anchors:
        starts.append(anchored_starts(problem, effort.anchors))
    if problem.unary is not None:
        starts.append(unary_start(energy, problem.unary, 1.0))
    pool = Pool.scored(energy, descend(energy, _closest_fit(problem, torch.cat(starts, 1)), _STIFFNESS))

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
    """The start under which a point's nearest neighbour in y most stands out from its third nearest."""
    counts = problem.assigner.rows
    rows = _thinned(counts, counts.clamp_max(_PROBES), _PROBES)
    probes = starts.take_along_dim(rows[:, None, :, None], 2)
    gaps = squared_distances(probes, problem.y).masked_fill_(~problem.y_mask[:, None, None], 1e6)
    nearest = gaps.topk(min(3, gaps.shape[3]), largest=False).values.clamp_min(1e-12)
    real = prefix_mask(counts, _PROBES)[:, None]
    ratio = ((nearest[..., 0] / nearest[..., -1]).sqrt() * real).sum(2) / real.sum(2)
    ratio[:, 0] -= _HEAD_START
    return starts.take_along_dim(ratio.argmin(1)[:, None, None, None], 1)


def _coarse_start(energy: Energy, effort: Effort) -> Tensor:
    problem = energy.problem
    m, n = problem.assigner.rows, problem.assigner.columns
    share = (_COARSE_ENTRIES / (m * n).double()).sqrt()
    kept = (m * share).ceil().long(), (n * share).ceil().long()
    sizes = to_host(torch.stack(kept).amax(1))
    rows, columns = _thinned(m, kept[0], sizes[0]), _thinned(n, kept[1], sizes[1])
    coarse = problem.subset(rows, kept[0], columns, kept[1])
    # Thinning drops most true partners, so the unary misleads, and the forbidden entries may leave no match at all.
    coarse = replace(coarse, unary=None, assigner=replace(coarse.assigner, forbidden=None))
    judge = Energy(coarse)
    found = improve(judge, explore(judge, effort), replace(effort, rounds=min(1, effort.rounds))).indices[:, 0]

    matched = (found >= 0).to(problem.x.dtype)
    partners = take_rows(coarse.y, found) * matched[..., None]
    z = torch.zeros_like(problem.x).scatter_add_(1, rows[..., None].expand_as(partners), partners)
    weights = torch.zeros_like(problem.x[..., 0]).scatter_add_(1, rows, matched)
    return predict(energy, z[:, None], weights[:, None], 1.0)
