"""The default method: many starts, each annealed, and the discrete energy as the judge."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.poses import spread_poses, waves
from torch_atgm.solver.energy import Energy
from torch_atgm.solver.moves import descend, predict, refit, relax, soften
from torch_atgm.solver.problem import Problem
from torch_atgm.solver.starts import anchored_starts, unary_start
from torch_atgm.tensors import take_matched, take_rows, to_host

# Above this many entries in m x n, an assignment from a wrong pose is too slow to try many.
LARGE = 200 * 200
_COARSE_ENTRIES = 100 * 100


@dataclass(frozen=True)
class Effort:
    """How much of each move the search makes. The ablation switches them off one by one."""

    poses: int = 32
    anchors: int = 8
    survivors: int = 10
    finalists: int = 3
    soft_steps: int = 10
    shakes: int = 10
    rounds: int = 2
    relax_steps: int = 2

    def starts(self, dim: int, max_rotation: float) -> int:
        """The number of spread poses: more, where there are more turns to cover."""
        return self.poses * (1 if max_rotation <= 60 else 2 if dim <= 2 else 4)


def _falling(first: float, last: float, steps: int) -> list[float]:
    return np.geomspace(first, last, steps).tolist()


_EXPLORE = _falling(15, 0.2, 7)
_SETTLE = _falling(0.5, 0.05, 4)
_SHAKE = 0.25
_LARGE_SCHEDULE = _falling(300, 0.02, 12)
_CLEAR_SHARE = 0.4


class Pool(NamedTuple):
    """Candidates, (B, S, m), and their energies, (B, S)."""

    indices: Tensor
    energies: Tensor

    def best(self, count: int) -> Self:
        """The `count` lowest, in order. Repeats, which share an energy, go last."""
        energies, order = self.energies.sort(dim=1, stable=True)
        repeated = energies.diff(dim=1, prepend=energies[:, :1] - 1) < 1e-7
        order = order.gather(1, repeated.argsort(dim=1, stable=True)[:, :count])
        return type(self)(take_rows(self.indices, order), self.energies.gather(1, order))


def _pooled(energy: Energy, candidates: list[Tensor], pool: Pool | None = None) -> Pool:
    indices = torch.cat(candidates, 1)
    scored = Pool(indices, energy.score(indices).energy)
    return scored if pool is None else Pool(*(torch.cat(parts, 1) for parts in zip(pool, scored, strict=True)))


@torch.no_grad()
def solve_multistart(problem: Problem, effort: Effort, large: bool) -> Tensor:
    """(B, m) partners."""
    energy = Energy(problem)
    pool = _search_large(energy, effort) if large else _search(energy, effort)
    return _polish(energy, pool, effort).best(1).indices[:, 0]


def _search(energy: Energy, effort: Effort) -> Pool:
    problem = energy.problem
    starts = [spread_poses(problem.x, effort.starts(energy.dim, problem.max_rotation), problem.shape, problem.max_rotation)]
    if effort.anchors:
        starts.append(anchored_starts(problem, effort.anchors))
    if problem.unary is not None:
        starts.append(unary_start(energy, problem.unary, _EXPLORE[0]))
    pool = _pooled(energy, [descend(energy, torch.cat(starts, 1), _EXPLORE[:3])]).best(effort.survivors)
    settled = descend(energy, refit(energy, pool.indices, _EXPLORE[3]), _EXPLORE[3:])
    pool = _pooled(energy, [settled], pool).best(effort.finalists)

    cooling = list(zip(_falling(10, 0.03, effort.soft_steps), _falling(0.1, 0.003, effort.soft_steps), strict=True))
    for seed in range(effort.rounds):
        candidates = [soften(energy, pool.indices, cooling)] if cooling else []
        if effort.shakes:
            placed = refit(energy, pool.indices[:, :1], _SETTLE[0])
            size = (placed.var(2, keepdim=True).sum(3, keepdim=True) * 0 + 1)
            size = energy.warper.fit(take_rows(problem.y, pool.indices[:, :1]), energy.warper.matched(pool.indices[:, :1]), 1.0).pose.scale
            candidates.append(descend(energy, placed + _SHAKE * size * waves(problem.x, effort.shakes, seed), _SETTLE))
        if candidates:
            pool = _pooled(energy, candidates, pool).best(effort.finalists)
    return pool


def _polish(energy: Energy, pool: Pool, effort: Effort) -> Pool:
    """Steps at each candidate's own noise level: two on the prior's local costs, then Frank-Wolfe with F and G."""
    scored = energy.score(pool.indices)
    found = [pool]
    for _ in range(2):
        scored = energy.score(energy.problem.assign(energy.node_costs(scored)))
        found.append(Pool(scored.indices, scored.energy))
    pool = Pool(*(torch.cat(parts, 1) for parts in zip(*found, strict=True)))
    return _pooled(energy, [relax(energy, scored, effort.relax_steps)], pool) if effort.relax_steps else pool


def _search_large(energy: Energy, effort: Effort) -> Pool:
    """Follow the one pose that fits best as it stands; where that leaves doubt, search a thinned copy as well."""
    problem = energy.problem
    placed = problem.x[:, None]
    if effort.anchors:
        placed = _closest_fit(problem, torch.cat([placed, anchored_starts(problem, effort.anchors)], 1))
    pool = _pooled(energy, [descend(energy, placed, _LARGE_SCHEDULE)])
    doubtful = [k for k, share in enumerate(to_host(_clear_share(energy, pool.indices))) if share < _CLEAR_SHARE]
    if not doubtful:
        return pool
    pairs = pool.indices.new_tensor(doubtful)
    rest = Energy(problem.select(pairs))
    second = descend(rest, _coarse_start(rest, effort), _LARGE_SCHEDULE[3:])
    return _pooled(energy, [pool.indices.index_copy(0, pairs, second)], pool).best(1)


def _closest_fit(problem: Problem, placed: Tensor) -> Tensor:
    """The start whose points lie nearest to points of y, relative to the runners-up; the first, unless clearly beaten."""
    sample = _thinned(problem.assigner.rows, problem.assigner.rows.clamp_max(128), min(128, placed.shape[2]))
    points = take_rows(placed.transpose(1, 2).flatten(2), sample).unflatten(2, placed.shape[1::2]).transpose(1, 2)
    gaps = squared_distances(points, problem.y).masked_fill_(~problem.y_mask[:, None, None], 1e6)
    nearest = gaps.topk(min(3, gaps.shape[3]), largest=False).values.clamp_min(1e-12)
    real = (torch.arange(sample.shape[1], device=sample.device) < problem.assigner.rows[:, None])[:, None]
    ratio = ((nearest[..., 0] / nearest[..., -1]).sqrt() * real).sum(2) / real.sum(2)
    ratio[:, 0] -= 0.08
    return take_rows(placed.flatten(2), ratio.argmin(1, keepdim=True)).unflatten(2, placed.shape[2:])


def _clear_share(energy: Energy, indices: Tensor) -> Tensor:
    """(B,) the share of possible matches whose partner is twice as near as any other point. Chance gives a fifth."""
    problem = energy.problem
    gaps = squared_distances(refit(energy, indices, _LARGE_SCHEDULE[-1]), problem.y)
    own = take_matched(gaps, indices)
    gaps.masked_fill_(~problem.y_mask[:, None, None], torch.inf).scatter_(3, indices.clamp_min(0)[..., None], torch.inf)
    clear = (4 * own < gaps.amin(3)) & (indices >= 0)
    return clear.sum((1, 2)) / torch.minimum(problem.assigner.rows, problem.assigner.columns)


def _thinned(counts: Tensor, kept: Tensor, size: int) -> Tensor:
    """(B, size) rows, of which the first `kept` are spread evenly over `counts`."""
    steps = torch.arange(size, device=counts.device)
    return torch.minimum((2 * steps + 1) * counts[:, None] // (2 * kept[:, None]), counts[:, None] - 1)


def _coarse_start(energy: Energy, effort: Effort) -> Tensor:
    problem = energy.problem
    m, n = problem.assigner.rows, problem.assigner.columns
    share = (_COARSE_ENTRIES / (m * n).double()).sqrt()
    kept = (m * share).ceil().long(), (n * share).ceil().long()
    sizes = to_host(torch.stack(kept).amax(1))
    rows, columns = _thinned(m, kept[0], sizes[0]), _thinned(n, kept[1], sizes[1])
    coarse = problem.subset(rows, kept[0], columns, kept[1])
    # The thinned sets need not admit a match that avoids the forbidden entries.
    coarse = replace(coarse, assigner=replace(coarse.assigner, forbidden=None))
    found = _search(Energy(coarse), effort).indices[:, 0]
    matched = (found >= 0).to(problem.x.dtype)
    partners = take_rows(coarse.y, found) * matched[..., None]
    z = torch.zeros_like(problem.x).scatter_add_(1, rows[..., None].expand_as(partners), partners)
    weights = torch.zeros_like(problem.x[..., 0]).scatter_add_(1, rows, matched)
    return predict(energy, z[:, None], weights[:, None], 1.0)
