"""The stages of the dense search: many starts, each descended, and ranked by the energy.

Every stage runs on the whole batch and counts only for the (B,) `active` pairs, so a pair's answer is its own.
A stage takes the pool of the best candidates so far, or nothing, and returns candidates.
"""

import functools
import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.poses import mirror_signs, spread_poses
from torch_atgm.search.constants import SHAPE_DESCRIPTOR
from torch_atgm.search.effort import Effort
from torch_atgm.search.limits import clearly_beyond_limits
from torch_atgm.search.patterns import Seed, find_patches, scans
from torch_atgm.search.small.descent import BEYOND_LIMIT, Step, descend
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.pool import Pool
from torch_atgm.search.unary import FittedUnary
from torch_atgm.tensors import take_rows

_POOL, _PERTURBED = 12, 3
_SETTLE = [Step()] * 3
_TRIM = [Step(caution=0.7)] * 2
_GROW = [Step(caution=1.0)] * 5
_PLACES, _REFITS = 4096, 2


def pooled(first: Pool, *others: Pool) -> Pool:
    return first.joined(*others).best(_POOL)


def unsettled(energy: Energy, effort: Effort, pool: Pool) -> Tensor:
    """(B,): whether the best candidate has outliers, or too many points with a rival nearby."""
    most = energy.most[:, 0]
    unclear = ((most - effort.pinning_points) / 2).clamp(0, effort.few_unclear)
    enough = (1 - unclear / most).clamp_max(effort.settled) - 1e-6
    return (pool.inliers[:, 0].sum(1) < most) | (pool.clear[:, 0] < enough)


def flips(energy: Energy) -> Tensor:
    return torch.from_numpy(mirror_signs(energy.dim, energy.problem.mirror, math.radians(energy.problem.max_rotation)))


def _annealing(first: float, last: float, count: int, reach: float) -> list[Step]:
    stiffnesses = (first * (last / first) ** (step / (count - 1)) for step in range(count))
    return [Step(value, reach * max(value, 0.2) ** (1 / 3)) for value in stiffnesses]


def _only(found: Pool, scored: Tensor) -> Pool:
    return found._replace(energy=found.energy.masked_fill(~scored, torch.inf))


def _preferred(energy: Energy) -> Pool:
    signs = flips(energy)
    return Pool.of(energy.preferred.expand(-1, len(signs), -1), signs, 1.0)


def from_unary(energy: Energy, effort: Effort, active: Tensor) -> tuple[Pool, Tensor]:
    """The warp behind the unary's own match, and which pairs that fails to confirm."""
    start = _preferred(energy)
    pool = pooled(descend(energy, start, [Step(), *_SETTLE], active))
    kept = ((pool.indices[:, 0] == start.indices[:, 0]) & pool.inliers[:, 0]).sum(1)
    return pool, unsettled(energy, effort, pool) | (kept <= (energy.most[:, 0] / 2).clamp_min(effort.pinning_points))


def from_hints(energy: Energy, effort: Effort, active: Tensor) -> list[Pool]:
    """The warps behind the unary's match without its misfits, and behind known pairs."""
    problem, signs, found = energy.problem, flips(energy), []
    if problem.unary is not None:
        found.append(descend(energy, _preferred(energy), [_TRIM[0], *_TRIM, *_SETTLE], active))
    if problem.known is not None:
        start = Pool.of(problem.known[:, None].expand(-1, len(signs), -1), signs, 0.03)
        for steps in _GROW, _annealing(2, 0.1, 4, effort.reach):
            found.append(descend(energy, start, steps + _SETTLE, active))
    return found


def from_poses(energy: Energy, effort: Effort, active: Tensor, early_exit: bool) -> Pool:
    """Anneal every start a little, and the best of them fully. An `early_exit` takes only the first few."""
    problem, signs, steps = energy.problem, flips(energy), _annealing(15, 0.2, 6, effort.reach)
    poses = spread_poses(problem.x[:, None] * signs[:, None], max(1, effort.poses), problem.shape, problem.max_rotation)
    poses = poses[:, :, : effort.first_poses] if early_exit else poses
    placed = poses.flatten(1, 2)
    start = Pool.of(torch.full(placed.shape[:3], -1), signs.repeat_interleave(poses.shape[2], 0), 1.0)
    early = descend(energy, start, steps[:3], active, placed=placed, refits=0)
    if early_exit:
        return descend(energy, early.best(1), steps[3:] + _SETTLE[:2], active, refits=1)
    return descend(energy, early.best(effort.survivors), steps[3:] + _SETTLE, active)


def find_seeds(energy: Energy, effort: Effort, active: Tensor) -> dict[int, list[Seed]]:
    """For each pair that is large enough, the patches that recur in both sets, best first."""
    problem, found = energy.problem, {}
    for pair in active.nonzero()[:, 0].tolist() if effort.seeds and energy.dim in (2, 3) else ():
        m, n, limit = int(energy.rows[pair]), int(energy.columns[pair]), float(energy.limit[pair])
        if max(m, n) > effort.seeded_above:
            x, y = problem.x[pair, :m].detach().numpy(), problem.y[pair, :n].detach().numpy()
            seeds = (find_patches(x, y, scan, limit, problem.mirror, 0, _PLACES) for scan in scans(m, n, energy.dim))
            found[pair] = sorted((seed for some in seeds for seed in some), key=lambda seed: -seed.score)
    return found


def from_seeds(energy: Energy, effort: Effort, active: Tensor, seeds: dict[int, list[Seed]]) -> Pool:
    """Growing from patches finds parts, small overlaps and any turn."""
    batch, m, dim = energy.problem.x.shape
    indices, signs = np.full((batch, effort.seeds, m), -1), np.ones((batch, effort.seeds, dim))
    for pair, found in seeds.items():
        for place, seed in enumerate(found[: effort.seeds]):
            indices[pair, place, seed.rows], signs[pair, place] = seed.columns, seed.signs
    start = Pool.of(torch.from_numpy(indices), torch.from_numpy(signs), 0.03)
    return _only(descend(energy, start, _GROW + _SETTLE, active), start.inliers.any(2))


@functools.lru_cache(maxsize=64)
def _noise(m: int, count: int, dim: int, turn: int) -> np.ndarray:
    """(count, m, dim) normal numbers, in which a row's do not depend on how many rows there are."""
    return np.random.default_rng(turn).standard_normal((m, count, dim)).transpose(1, 0, 2).copy()


def perturbed(energy: Energy, effort: Effort, active: Tensor, pool: Pool) -> Pool:
    """Iterated local search: perturb the best candidates and descend again, to leave a local minimum."""
    batch, m, dim = energy.problem.x.shape
    # The prior averages the offsets, so more points need harder ones.
    sizes = torch.from_numpy(np.geomspace(effort.least_perturbation, effort.largest_perturbation, effort.perturbations))
    force = sizes[:, None, None] * (energy.rows[..., None, None] / 8).sqrt()
    order = (torch.arange(effort.perturbations) % min(_PERTURBED, pool.energy.shape[1])).expand(batch, -1)
    steps = _annealing(0.5, 0.05, 4, effort.reach * (1 if energy.partial else 4)) + _SETTLE[:2]
    patience = (energy.most[:, 0] / 25).round()
    for turn in range(effort.rounds if effort.perturbations else 0):
        active = active & (patience >= 0) & unsettled(energy, effort, pool)
        if not active.any():
            break
        before, start = pool.energy[:, 0], pool.take(order * pool.energy.gather(1, order).isfinite())
        offsets = force * torch.from_numpy(_noise(m, effort.perturbations, dim, turn))
        perturbed_pool = descend(energy, start, steps, active, offsets=offsets)
        pool = pooled(pool, perturbed_pool, descend(energy, start.first(2), _TRIM + _SETTLE, active))
        patience = patience - (pool.energy[:, 0] > before - 0.1).double()
    return pool


def with_shape_descriptors(energy: Energy, effort: Effort, active: Tensor, pool: Pool) -> tuple[Energy, Pool]:
    """Where no warp stands far out from chance, shape descriptors join the energy and give further starts."""
    problem, best = energy.problem, pool.first(1)
    odds = energy.warp_odds(best)[:, 0] / energy.geometry
    # In whole nats, so that it is flat under small changes.
    looseness = (
        (SHAPE_DESCRIPTOR.odds - odds / energy.most[:, 0]).nan_to_num(0).ceil().clamp(0, SHAPE_DESCRIPTOR.loosest)
    )
    active = active & (looseness > 0)
    while active.any():
        loose, scored = Energy(problem, looseness * active), pool.energy.isfinite()
        gains = loose.node_energy(pool.indices) - energy.node_energy(pool.indices)
        old = pool._replace(energy=pool.energy + gains.masked_fill(~scored, 0))
        starts = [Step()], _annealing(2, 0.2, 3, effort.reach)
        fresh = (descend(loose, _preferred(loose), steps + _SETTLE, active) for steps in starts)
        found = pooled(old, _only(descend(loose, old, _SETTLE, active), scored), *fresh)
        # The descriptors are blind to mirror images and turns, so they can find a copy that the caller ruled out.
        winner = found.indices[:, 0]
        matches = problem.x, take_rows(problem.y, winner), (winner >= 0).double()
        barred = active & clearly_beyond_limits(*matches, energy.limit[:, 0], flips(energy))
        if not barred.any():
            return loose, found
        active = active & ~barred
    return energy, pool


def with_refitted_unary(energy: Energy, unary: FittedUnary, pool: Pool) -> tuple[Energy, Pool]:
    """Once geometry has found most partners, their costs show what the unary is worth, and it settles the rest."""
    for _ in range(_REFITS):
        slope = unary.refitted_slope(pool.indices[:, 0].masked_fill(~pool.inliers[:, 0], -1))
        if not (active := (slope != cast(Tensor, energy.slope))[:, 0, 0]).any():
            break
        refitted, scored = Energy(energy.problem, slope=slope), pool.energy.isfinite()
        change = refitted.node_energy(pool.indices) - energy.node_energy(pool.indices)
        old = pool._replace(energy=pool.energy + change.masked_fill(~scored, 0))
        energy, pool = refitted, pooled(old, _only(descend(refitted, old, _SETTLE, active), scored))
    return energy, pool


def with_edges(energy: Energy, effort: Effort, active: Tensor, pool: Pool) -> Pool:
    """The descent does not see F, so F takes steps of its own: Frank-Wolfe's, at full length."""
    assert energy.edges is not None
    found = pool
    for _ in range(effort.edge_steps):
        indices = energy.problem.assign(energy.with_unary(energy.edges.local_costs(found.indices), -1))
        found = _only(descend(energy, Pool.of(indices, found.signs, 1.0), [], active), found.energy.isfinite())
        pool = pooled(pool, found)
    return pool


def are_barred(pool: Pool) -> Tensor:
    """(B,): whether every warp bends its way round `max_rotation` or `mirror`."""
    return pool.energy[:, 0] > BEYOND_LIMIT / 2


def within_limits(energy: Energy, pool: Pool, barred: Tensor) -> Pool:
    """The `barred` pairs get no warp, and the match of their sets as they stand."""
    problem = energy.problem
    indices = problem.assign(energy.with_unary(squared_distances(problem.x, problem.y)[:, None], -1))
    plain = Pool.of(indices, flips(energy)[:1], energy.model.usual_stiffness)
    plain = plain._replace(inliers=torch.zeros_like(plain.inliers), energy=energy.node_energy(indices))
    return pooled(pool, _only(plain, barred[:, None]))
