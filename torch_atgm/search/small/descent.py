"""Alternating one assignment with one refit of the warp. Each point is placed by the *other* points' partners.

It is one compiled loop, since torch would spend its time dispatching operations. `energy.py` and `warp.py` state the
same model as tensor code, and the tests hold this to them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm.assignment.compiled import compiled, share_out
from torch_atgm.assignment.shortest_path import Floats, Integers, solve_any, workspace
from torch_atgm.geometry.compiled_pose import fit_pose
from torch_atgm.search.constants import Constants
from torch_atgm.search.small.compiled_energy import (
    Flags,
    clear_share,
    distance_costs,
    is_barred,
    point_costs,
    squared_distances,
    warp_energy,
    whiten,
    with_unary,
)
from torch_atgm.search.small.compiled_warp import (
    BETTER,
    COUNT,
    LOG_DET,
    OFFSET,
    PLACED,
    SCALE,
    STIFFNESS,
    X,
    Z,
    factorise,
    fit_noise,
    hold_out,
    smooth,
)
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.pool import Pool

# The energy of a warp that bends its way round `max_rotation` or `mirror`. It is finite, so that some answer is left.
BEYOND_LIMIT = 1e5


class Step(NamedTuple):
    """At a set `stiffness`, a point takes a partner by distance, within `reach` times n^(-1/d). At 0 the stiffness
    is fitted, and the model's own costs decide with this `caution`."""

    stiffness: float = 0.0
    reach: float = 0.0
    caution: float = 0.0


def descend(
    energy: Energy,
    start: Pool,
    steps: Sequence[Step],
    active: Tensor,
    *,
    placed: Tensor | None = None,
    offsets: Tensor | None = None,
    refits: int = 2,
) -> Pool:
    """Take the candidates of the (B,) `active` pairs through `steps`, refit their stiffness, and score them.

    The first step starts from the (B, S, m, d) positions `placed`, or from the candidates' shifts plus `offsets`.
    """
    problem, (batch, count, m) = energy.problem, start.indices.shape
    indices, inliers, stiffness, signs = (part.numpy().copy() for part in start[:4])
    energies, clear, pairs = np.full((batch, count), np.inf), np.zeros((batch, count)), np.flatnonzero(active.numpy())
    share_out(
        _descend_every,
        pairs,
        *energy.arrays,
        energy.model,
        float(energy.geometry),
        problem.shape == "partial",
        energy.dustbin_cost,
        np.array(steps, np.float64).reshape(-1, 3),
        refits,
        *(np.empty((batch, count, 0, 0)) if part is None else part.contiguous().numpy() for part in (placed, offsets)),
        signs,
        indices,
        inliers,
        stiffness,
        energies,
        clear,
        work=10 * (len(steps) + 1) * len(pairs) * count * m * (m + 100) * (problem.y.shape[1] + 30) // 4,
        threads=min(torch.get_num_threads(), len(pairs) * count),
    )
    found = Pool(*map(torch.from_numpy, (indices, inliers, stiffness, signs, energies, clear)))
    return found._replace(energy=found.energy + energy.other_energy(found))


@compiled
def _take_partners(partners: Integers, held: Flags, y: Floats, w: Floats, z: Floats) -> tuple[int, bool]:
    """Fills `w` and `z`. Returns the number of inliers, and whether they are those that `w` held before."""
    count, same = 0, True
    for i in range(len(partners)):
        same, w[i], count = same and w[i] == held[i], held[i], count + held[i]
        for c in range(len(y)):
            z[c, i] = y[c, max(partners[i], 0)]
    return count, same


@compiled
def _accept(found: Integers, cost: Floats, follows: Flags, optional: bool, partners: Integers, held: Flags) -> bool:
    """Makes what the solver has `found` the match, and says if that is as it was. An `optional` cost of 0 is none."""
    same = True
    for i in range(len(cost)):
        j = -1 if found[i] < 0 or (optional and cost[i, found[i]] == 0) else found[i]
        inlier = j >= 0 and (len(follows) == 0 or follows[i, j])
        same, partners[i], held[i] = same and partners[i] == j and held[i] == inlier, j, inlier
    return same


@compiled
def _descend_every(
    pairs: Integers,
    xs: Floats,
    ys: Floats,
    features: Floats,
    chance: Floats,
    known: Integers,
    rows: Integers,
    columns: Integers,
    limits: Floats,
    unary: Floats,
    least: Floats,
    model: Constants,
    geometry: float,
    partial: bool,
    dustbin_cost: float,
    steps: Floats,
    refits: int,
    placed: Floats,
    offsets: Floats,
    signs: Floats,
    indices: Integers,
    inliers: Flags,
    stiffness: Floats,
    energies: Floats,
    clear: Floats,
    first: int,
    stride: int,
) -> None:
    """Takes the (B, S) candidates of `pairs` through `steps` in place, and fills `energies` and `clear`."""
    count, dim = energies.shape[1], xs.shape[1]
    for place in range(len(pairs)):
        # Threads take turns with whole pairs, or share the candidates of a few.
        b, low, high = pairs[place], 0, count * (place % stride == first)
        if len(pairs) < 4 * stride:
            low, high = count * first // stride, count * (first + 1) // stride
        if low >= high:
            continue
        m, n, rank, y, limit = rows[b], columns[b], min(rows[b], features.shape[1]), ys[b], limits[b]
        entry_cost, size = partial * (math.log(n) * geometry - dustbin_cost), (m + 7) // 8 * 8  # whole vectors
        points, square, stats, w = np.zeros((5, dim, size)), np.zeros((4, dim, dim)), np.zeros(7), np.zeros(size)
        phi, spare = np.zeros((rank, size)), np.empty(size + rank)
        for a in range(rank):
            for i in range(m):
                phi[a, i] = features[b, a, i]
        white_x, white_y, moved = np.empty((dim, size)), np.empty(y.shape), points[PLACED]
        cost, follows, found = np.empty((m, n)), np.empty((m, n), np.bool_), np.empty(m, np.int64)
        duals, (reals, ints) = np.empty(n), workspace(max(m, n))
        # Pool that hold every point share a factorisation at each set stiffness; the last slot is for the rest.
        bases, log_dets = np.empty((len(steps) + 2, rank + 1, size)), np.empty(len(steps) + 2)
        log_dets[:] = -1.0

        for s in range(low, high):
            partners, held = indices[b, s, :m], inliers[b, s, :m]
            for c in range(dim):
                for i in range(m):
                    points[X, c, i] = xs[b, c, i] * signs[b, s, c]
            duals[:] = 0.0
            t, fresh, basis = 0, False, bases[-1]
            while True:
                annealing = t < len(steps) and steps[t, 0] > 0
                if annealing:
                    stiffness[b, s] = steps[t, 0]

                # Place each point: where the caller says, or by the warp of the others.
                if t == 0 and placed.size:
                    for c in range(dim):
                        for i in range(m):
                            moved[c, i] = placed[b, s, i, c]
                else:
                    inlier_count, same = _take_partners(partners, held, y, w, points[Z])
                    same = same and fresh and stats[STIFFNESS] == stiffness[b, s]
                    shared = inlier_count == m and (annealing or (t == len(steps) > 0 and steps[t - 1, 0] > 0))
                    slot, fresh = t if shared else len(steps) + 1, not shared
                    basis = bases[slot]
                    if log_dets[slot] < 0 or not (shared or same):
                        log_dets[slot] = factorise(phi, rank, w, stiffness[b, s], basis, spare)
                    stats[COUNT], stats[STIFFNESS], stats[LOG_DET] = inlier_count, stiffness[b, s], log_dets[slot]
                    stats[SCALE], stats[OFFSET] = fit_pose(points[X], points[Z], w, limit, square[2:], moved)
                    smooth(points, w, basis, rank, stats[SCALE], offsets[b, s, : m * (t == 0)])
                    if not annealing:
                        fit_noise(points, w, basis, model, square, stats)
                    if len(steps) <= t < len(steps) + refits and stats[BETTER] != stiffness[b, s]:
                        stiffness[b, s], t = stats[BETTER], t + 1
                        continue
                    hold_out(points, w, basis, stats[SCALE])
                    if t >= len(steps):
                        break

                # Give each point a partner near that place.
                if annealing:
                    slope, reach = geometry / (2 * model.amplitude * steps[t, 0]), steps[t, 1] ** 2 * n ** (-2 / dim)
                    squared_distances(moved, y, cost)
                    distance_costs(cost, reach, slope, unary[b], least[b])
                else:
                    factor = 1 / (stats[SCALE] * math.sqrt(stiffness[b, s]))
                    whiten(square[0], factor, moved, white_x)
                    whiten(square[0], factor, y, white_y)
                    squared_distances(white_x, white_y, cost)
                    point_costs(
                        cost, follows, dim, w, basis[-1], stats, chance[b], known[b], model, partial, steps[t, 2]
                    )
                    with_unary(cost, geometry, entry_cost, unary[b], known[b], partial)
                solve_any(cost, m, n, duals, found, reals, ints)
                settled = _accept(found, cost, follows[: m * (not annealing)], annealing or partial, partners, held)
                settled = (
                    settled and not annealing and stats[BETTER] == stiffness[b, s] and (t > 0 or offsets.size == 0)
                )
                if not annealing:
                    stiffness[b, s] = stats[BETTER]
                t += 1
                while settled and t < len(steps) and steps[t, 0] == 0 and steps[t, 2] == steps[t - 1, 2]:
                    t += 1  # the same step again would change nothing

            turn = nats = 0.0
            for c in range(dim):
                turn += 1 - square[3, c, c]
            geometric = warp_energy(stats, dim, min(m, n), turn, limit, model)
            for i in range(m):
                if held[i]:
                    geometric += chance[b, partners[i]] - partial * model.partial_bonus
                elif known.size and known[b, i] >= 0:
                    geometric += model.known_outlier
                if partners[i] >= 0:
                    nats += entry_cost + (unary[b, i, partners[i]] if unary.size else 0.0)
            energies[b, s] = geometry * geometric + nats
            if refits:
                squared_distances(moved, y, cost)
                clear[b, s] = clear_share(cost, partners, held)
                at_limit = turn > 2 * (1 - math.cos(limit)) - 1e-5
                if stats[COUNT] > dim + 1 and (dim == 3 or (dim == 2 and at_limit)):
                    energies[b, s] += BEYOND_LIMIT * is_barred(points, w, stats[COUNT], limit, square[2:])
