"""The search for pairs small enough to try many starts."""

import torch
from torch import Tensor

from torch_atgm.geometry.poses import spread_poses
from torch_atgm.model.energy import Energy
from torch_atgm.solver.effort import Effort
from torch_atgm.solver.moves import descend, falling, refit, shake, soften
from torch_atgm.solver.pool import Pool
from torch_atgm.solver.starts import anchored_starts, unary_start
from torch_atgm.tensors import take_matched, true_positions

_STIFFNESS = falling(15, 0.2, 6)
_PRUNE_AFTER = 3
# By its `clear_share` at this margin, a match is settled, or needs only polishing, or is searched further.
MARGIN, SETTLED_SHARE, _NEARLY_SETTLED_SHARE = 2.5, 0.9, 0.8
# A pair below this share gets so many further rounds even when they bring nothing.
_POOR_SHARE, _PATIENCE = 0.6, 1


def explore(energy: Energy, effort: Effort) -> Pool:
    """Anneal every start a little, and the best of them fully."""
    problem = energy.problem
    starts = [spread_poses(problem.x, max(1, effort.poses), problem.shape, problem.max_rotation)]
    first, rest, exact = _STIFFNESS[:_PRUNE_AFTER], _STIFFNESS[_PRUNE_AFTER:], []
    if effort.anchors:
        starts.append(anchored_starts(problem, effort.anchors))
        if problem.shape == "partial":
            exact.append(descend(energy, starts[-1], first, near=True))
    if problem.unary is not None:
        starts.append(unary_start(energy, problem.unary, first[0]))
    early = torch.cat([descend(energy, torch.cat(starts, 1), first), *exact], 1)
    survivors = Pool(early, energy.estimate(early)).best(effort.survivors).indices
    annealed = descend(energy, survivors, rest)
    return Pool.scored(energy, survivors[:, : effort.finalists], annealed).best(effort.finalists)


def improve(energy: Energy, whole: Pool, share: Tensor, effort: Effort) -> Pool:
    """Melt and shake the winners, whose `clear_share` is `share`, for as long as that lowers a doubtful energy."""
    pool, pairs = whole, torch.arange(len(whole.indices), device=whole.indices.device)
    hopeful = share < _NEARLY_SETTLED_SHARE
    for turn in range(effort.rounds if effort.soft_steps or effort.shakes else 0):
        going = true_positions(hopeful)
        if len(going) == 0:
            break
        pairs, pool, energy = pairs[going], pool.select(going), energy.select(going)
        candidates = [soften(energy, pool.indices, effort.soft_steps)] if effort.soft_steps else []
        if effort.shakes:
            candidates.append(shake(energy, pool.indices[:, :1], effort.shakes, seed=turn))
        before, pool = pool.energies[:, 0], pool.joined(Pool.scored(energy, *candidates)).best(pool.indices.shape[1])
        whole = whole.updated(pairs, pool)
        share = clear_share(energy, pool.indices[:, :1], MARGIN)
        hopeful = (pool.energies[:, 0] < before - 1e-6) | ((share < _POOR_SHARE) & (turn < _PATIENCE))
        hopeful &= share < _NEARLY_SETTLED_SHARE
    return whole


def clear_share(energy: Energy, indices: Tensor, margin: float) -> Tensor:
    """(B,) for (B, 1, m) `indices`: the share of possible matches whose partner is `margin` times nearer to where
    the other points put it than any other point of y. By chance it is at most 1 / margin^2."""
    problem = energy.problem
    gaps = problem.squared_distances_to_y(refit(energy, indices, None))
    own = take_matched(gaps, indices)
    gaps.masked_fill_(~problem.y_mask[:, None, None], torch.inf).scatter_(3, indices.clamp_min(0)[..., None], torch.inf)
    clear = (margin**2 * own < gaps.amin(3)) & (indices >= 0)
    return clear.sum((1, 2)) / torch.minimum(problem.assigner.rows, problem.assigner.columns)
