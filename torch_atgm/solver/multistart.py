"""The default method: many starts, each annealed, and the discrete energy as the judge."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_atgm.model.energy import Energy
from torch_atgm.model.problem import Problem
from torch_atgm.solver.effort import Effort
from torch_atgm.solver.large import search_large
from torch_atgm.solver.pool import Pool
from torch_atgm.solver.relaxation import graduate, relax
from torch_atgm.solver.search import MARGIN, SETTLED_SHARE, clear_share, explore, improve
from torch_atgm.tensors import true_positions

_LOCAL_STEPS = 2


def solve_multistart(problem: Problem, effort: Effort) -> Tensor:
    """(B, m) partners."""
    # Inference mode makes small operations a quarter faster. Its tensors must not reach the caller's graph, so the
    # problem, which caches masks, and the result are copied.
    with torch.inference_mode():
        energy = Energy(replace(problem))
        pool = search_large(energy, effort) if effort.large else explore(energy, effort)
        winner = pool.indices[:, :1]
        share = clear_share(energy, winner, MARGIN)
        doubtful = true_positions(share < SETTLED_SHARE)
        if len(doubtful):
            energy, pool = energy.select(doubtful), pool.select(doubtful)
            pool = pool if effort.large else improve(energy, pool, share[doubtful], effort)
            winner = winner.index_copy(0, doubtful, _polish(energy, pool, effort))
    return winner[:, 0].clone()


def _polish(energy: Energy, pool: Pool, effort: Effort) -> Tensor:
    """Steps at each finalist's own noise level, then Frank-Wolfe on F and G. Returns the winner, (B, 1, m)."""
    problem = energy.problem
    scored = energy.score(pool.indices)
    if effort.graduated_steps and problem.weighted:
        graduated = graduate(energy, pool.indices[:, :1], effort.graduated_steps)
        scored = energy.score(torch.cat([pool.indices, graduated], 1))
        pool = Pool(scored.indices, scored.energy)
    for _ in range(_LOCAL_STEPS):
        scored = energy.score(problem.assign(energy.node_costs(scored)))
        pool = pool.joined(Pool(scored.indices, scored.energy))
    if effort.relax_steps and (problem.weighted or not effort.large):
        pool = pool.joined(Pool.scored(energy, relax(energy, scored, effort.relax_steps)))
    return pool.best(1).indices
