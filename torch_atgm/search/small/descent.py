"""Alternating one assignment with one refit of the warp. Each point is placed by the *other* points' partners.

It is one compiled loop, since torch would spend its time dispatching operations. `energy.py` and `warp.py` state the
same model as tensor code, and the tests hold this to them. Points are columns, (d, m), so inner loops run over points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_atgm.assignment.compiled import compiled, share_out, vectorised
from torch_atgm.assignment.shortest_path import Floats, Integers, solve_any, workspace
from torch_atgm.geometry.compiled_pose import fit_pose
from torch_atgm.search.constants import Constants
from torch_atgm.search.limits import LOOSE, MIRROR_SLACK, SLACK, TOLERANCE
from torch_atgm.search.small.candidates import Candidates
from torch_atgm.search.small.energy import Energy

Flags = NDArray[np.bool_]
_TINY = 1e-9
# A partner is clear if it is this many times nearer to its point's held-out place than any other.
_CLEAR_MARGIN = 2.5
# The energy of a warp that bends its way round `max_rotation` or `mirror`. It is finite, so that some answer is left.
BEYOND_LIMIT = 1e5
# Rows of the (5, d, m) points, and entries of the statistics, that a fit leaves behind.
_X, _Z, _PLACED, _SHIFTS, _SMOOTHED = range(5)
_COUNT, _SCALE, _OFFSET, _LOG_DET, _LOG_AMPLITUDE, _STIFFNESS, _BETTER = range(7)


class Step(NamedTuple):
    """At a set `stiffness`, a point takes a partner by distance, within `reach` times n^(-1/d). At 0 the stiffness
    is fitted, and the model's own costs decide with this `caution`."""

    stiffness: float = 0.0
    reach: float = 0.0
    caution: float = 0.0


def descend(
    energy: Energy,
    start: Candidates,
    steps: Sequence[Step],
    active: Tensor,
    *,
    placed: Tensor | None = None,
    kicks: Tensor | None = None,
    refits: int = 2,
) -> Candidates:
    """Take the candidates of the (B,) `active` pairs through `steps`, refit their stiffness, and score them.

    The first step starts from the (B, S, m, d) positions `placed`, or from the candidates' shifts plus `kicks`.
    """
    problem, (batch, count, m) = energy.problem, start.indices.shape
    indices, inliers, stiffness, signs = (part.numpy().copy() for part in start[:4])
    energies, clear, pairs = np.full((batch, count), np.inf), np.zeros((batch, count)), np.flatnonzero(active.numpy())
    share_out(
        _descend_every,
        pairs,
        *energy.arrays,
        np.empty((0, 0, 0)) if energy.unary is None else energy.unary.detach().contiguous().numpy(),
        energy.model,
        float(energy.geometry),
        problem.shape == "partial",
        energy.price,
        np.array(steps, np.float64).reshape(-1, 3),
        refits,
        *(np.empty((0, 0, 0, 0)) if part is None else part.contiguous().numpy() for part in (placed, kicks)),
        signs,
        indices,
        inliers,
        stiffness,
        energies,
        clear,
        work=10 * (len(steps) + 1) * len(pairs) * count * m * (m + 100) * (problem.y.shape[1] + 30) // 4,
        threads=min(torch.get_num_threads(), len(pairs) * count),
    )
    found = Candidates(*map(torch.from_numpy, (indices, inliers, stiffness, signs, energies, clear)))
    return found._replace(energy=found.energy + energy.other_energy(found))


@vectorised
def _factorise(features: Floats, rank: int, w: Floats, stiffness: float, basis: Floats, spare: Floats) -> float:
    """Fills `basis` with L^-1 Phi^T, for L L^T = Phi^T W Phi + stiffness I, and its last row with the leverage."""
    size, log_det, product = len(w), 0.0, 1.0
    basis[-1] = 0.0
    for a in range(rank):
        pivot = stiffness
        for i in range(size):
            spare[i] = features[a, i] * w[i]
            basis[a, i] = features[a, i]
            pivot += spare[i] * features[a, i]
        for b in range(a):
            entry = 0.0
            for i in range(size):
                entry += basis[b, i] * spare[i]
            pivot -= entry * entry
            spare[size + b] = entry
        for b in range(a):
            entry = spare[size + b]
            for i in range(size):
                basis[a, i] -= entry * basis[b, i]
        pivot = max(pivot, stiffness)
        product *= pivot / stiffness
        if product > 1e200:
            log_det, product = log_det + math.log(product), 1.0
        factor = 1 / math.sqrt(pivot)
        for i in range(size):
            basis[a, i] *= factor
            basis[-1, i] += basis[a, i] ** 2
    return log_det + math.log(product)


@vectorised
def _smooth(points: Floats, w: Floats, basis: Floats, rank: int, scale: float, kick: Floats) -> None:
    dim, size = points.shape[1:]
    for c in range(dim):
        for i in range(size):
            points[_SHIFTS, c, i] = w[i] * (points[_Z, c, i] - points[_PLACED, c, i]) / scale
            points[_SMOOTHED, c, i] = 0.0
        for i in range(min(size, len(kick))):
            points[_SHIFTS, c, i] += w[i] * kick[i, c]
        for a in range(rank):
            weight = 0.0
            for i in range(size):
                weight += basis[a, i] * points[_SHIFTS, c, i]
            for i in range(size):
                points[_SMOOTHED, c, i] += weight * basis[a, i]


@vectorised
def _fit_noise(points: Floats, w: Floats, basis: Floats, model: Constants, square: Floats, stats: Floats) -> None:
    """Leaves the inverse of the amplitude's Cholesky factor in ``square[0]``, and proposes a better stiffness."""
    dim, size = points.shape[1:]
    count, stiffness, log_amplitude = stats[_COUNT], stats[_STIFFNESS], 0.0
    for a in range(dim):
        for b in range(a + 1):
            entry = 0.0
            for i in range(size):
                entry += points[_SHIFTS, a, i] * (points[_SHIFTS, b, i] - points[_SMOOTHED, b, i])
            entry = (entry / stiffness + (a == b) * model.belief * model.amplitude) / (count + model.belief)
            for c in range(b):
                entry -= square[1, a, c] * square[1, b, c]
            square[1, a, b] = math.sqrt(max(entry, _TINY**2)) if a == b else entry / square[1, b, b]
        log_amplitude += 2 / dim * math.log(square[1, a, a])
        for b in range(dim):
            entry = 1.0 * (a == b)
            for c in range(a):
                entry -= square[1, a, c] * square[0, c, b]
            square[0, a, b] = entry / square[1, a, a]
    misfit = freedom = 0.0
    for a in range(dim):
        for b in range(dim):
            entry = precision = 0.0
            for i in range(size):
                entry += (
                    w[i]
                    * (points[_SHIFTS, a, i] - points[_SMOOTHED, a, i])
                    * (points[_SHIFTS, b, i] - points[_SMOOTHED, b, i])
                )
            for c in range(dim):
                precision += square[0, c, a] * square[0, c, b]
            misfit += entry * precision / stiffness
    for i in range(size):
        freedom += w[i] * basis[-1, i]
    balance = stiffness * misfit * dim * (freedom + model.belief) / max(dim * (count + model.belief) - misfit, _TINY)
    left, pull = dim * (count - freedom), 2 * model.stiffness_pull
    better = max(model.usual_stiffness, balance / (left + pull))
    if left > pull:
        better = min(better, balance / (left - pull))
    stats[_LOG_AMPLITUDE] = log_amplitude
    stats[_BETTER] = 10 ** (np.rint(4 * math.log10(min(max(better, 1e-4), 100.0))) / 4)


@vectorised
def _squared_distances(a: Floats, i: int, y: Floats, n: int, out: Floats) -> None:
    for j in range(n):
        out[i, j] = (a[0, i] - y[0, j]) ** 2
    for c in range(1, len(a)):
        value = a[c, i]
        for j in range(n):
            out[i, j] += (value - y[c, j]) ** 2


@vectorised
def _whiten(matrix: Floats, factor: float, points: Floats, out: Floats) -> None:
    for a in range(len(points)):
        out[a] = 0.0
        for b in range(a + 1):
            entry = factor * matrix[a, b]
            for i in range(points.shape[1]):
                out[a, i] += entry * points[b, i]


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
    model: Constants,
    geometry: float,
    partial: bool,
    price: float,
    steps: Floats,
    refits: int,
    placed: Floats,
    kicks: Floats,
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
    for place, b in enumerate(pairs):
        # Threads take turns with whole pairs, or share the candidates of a few.
        low, high = 0, count * (place % stride == first)
        if len(pairs) < 4 * stride:
            low, high = count * first // stride, count * (first + 1) // stride
        if low >= high:
            continue
        m, n, rank = rows[b], columns[b], min(rows[b], features.shape[1])
        size = (m + 7) // 8 * 8
        phi, w, spare = np.zeros((rank, size)), np.zeros(size), np.empty(size + rank)
        for a in range(rank):
            for i in range(m):
                phi[a, i] = features[b, a, i]
        points, square, stats = np.zeros((5, dim, size)), np.zeros((4, dim, dim)), np.zeros(7)
        y, white_x, white_y = ys[b, :, :n].copy(), np.empty((dim, size)), np.empty((dim, n))
        cost, follows, duals, (reals, ints) = (
            np.empty((m, n)),
            np.empty((m, n), np.bool_),
            np.empty(n),
            workspace(max(m, n)),
        )
        # Candidates that hold every point share a factorisation at each set stiffness; the last slot is for the rest.
        bases, log_dets = np.empty((len(steps) + 2, rank + 1, size)), np.full(len(steps) + 2, -1.0)
        moved = points[_PLACED]
        least, no_kick, before = np.zeros(m), np.empty((0, dim)), np.empty(m, np.int64)
        if len(unary):
            for i in range(m):
                least[i] = 1e300
                for j in range(n):
                    least[i] = min(least[i], unary[b, i, j])
        log_columns, bonus = partial * (math.log(n) * geometry - price), partial * model.partial_bonus

        for s in range(low, high):
            partners, held = indices[b, s], inliers[b, s]
            for c in range(dim):
                for i in range(m):
                    points[_X, c, i] = xs[b, c, i] * signs[b, s, c]
            duals[:] = 0.0
            t, fresh = 0, False
            while True:
                annealing = t < len(steps) and steps[t, 0] > 0
                if annealing:
                    stiffness[b, s] = steps[t, 0]
                matched = known_strays = 0
                if t == 0 and len(placed):
                    for c in range(dim):
                        for i in range(m):
                            points[_PLACED, c, i] = placed[b, s, i, c]
                    basis = bases[-1]
                else:
                    inlier_count, same = 0, fresh and stats[_STIFFNESS] == stiffness[b, s]
                    for i in range(m):
                        weight = 1.0 * held[i]
                        same = same and weight == w[i]
                        w[i], inlier_count, matched = weight, inlier_count + held[i], matched + (partners[i] >= 0)
                        known_strays += len(known) > 0 and known[b, i] >= 0 and not held[i]
                        for c in range(dim):
                            points[_Z, c, i] = y[c, max(partners[i], 0)]
                    shared = inlier_count == m and (annealing or (t == len(steps) > 0 and steps[t - 1, 0] > 0))
                    slot = t if shared else len(steps) + 1
                    basis = bases[slot]
                    if log_dets[slot] < 0 or not (shared or same):
                        log_dets[slot] = _factorise(phi, rank, w, stiffness[b, s], basis, spare)
                    fresh = not shared
                    stats[_COUNT], stats[_STIFFNESS], stats[_LOG_DET] = inlier_count, stiffness[b, s], log_dets[slot]
                    stats[_SCALE], stats[_OFFSET] = fit_pose(
                        points[_X], points[_Z], w, limits[b], square[2:], points[_PLACED]
                    )
                    _smooth(points, w, basis, rank, stats[_SCALE], kicks[b, s] if t == 0 and len(kicks) else no_kick)
                    if not annealing:
                        _fit_noise(points, w, basis, model, square, stats)
                    if len(steps) <= t < len(steps) + refits and stats[_BETTER] != stiffness[b, s]:
                        stiffness[b, s], t = stats[_BETTER], t + 1
                        continue
                    for c in range(dim):
                        for i in range(m):
                            own = w[i] * basis[-1, i]
                            guess = (points[_SMOOTHED, c, i] - own * points[_SHIFTS, c, i]) / max(1 - own, _TINY)
                            points[_PLACED, c, i] += stats[_SCALE] * guess
                    if t >= len(steps):
                        break

                if annealing:
                    slope, reach = geometry / (2 * model.amplitude * steps[t, 0]), steps[t, 1] ** 2 * n ** (-2 / dim)
                    for i in range(m):
                        _squared_distances(moved, i, y, n, cost)
                        if len(unary):
                            for j in range(n):
                                cost[i, j] = min(0.0, slope * (cost[i, j] - reach) + (unary[b, i, j] - least[i]))
                        else:
                            for j in range(n):
                                cost[i, j] = min(0.0, cost[i, j] - reach)
                else:
                    scale, noise = stats[_SCALE], stiffness[b, s] * math.exp(stats[_LOG_AMPLITUDE])
                    _whiten(square[0], 1 / (scale * math.sqrt(stiffness[b, s])), points[_PLACED], white_x)
                    _whiten(square[0], 1 / (scale * math.sqrt(stiffness[b, s])), y, white_y)
                    share = (stats[_COUNT] + model.prior_inliers) / (
                        min(m, n) + model.prior_inliers + model.prior_strays
                    )
                    level = dim / 2 * math.log(2 * math.pi * noise) + dim * math.log(scale) - math.log(share)
                    level += steps[t, 2] * (bonus if partial else math.log(n)) - bonus
                    tail = 0.0 if partial else model.tail * share * noise * scale**2
                    for i in range(m):
                        _squared_distances(white_x, i, white_y, n, cost)
                        variance = 1 + basis[-1, i] / max(1 - w[i] * basis[-1, i], _TINY)
                        certain = len(known) > 0 and known[b, i] >= 0
                        own, slope = level + dim / 2 * math.log(variance), 0.5 / variance
                        stray = model.known_stray * certain - math.log(1 - share)
                        for j in range(n):
                            near, far = own + chance[b, j] + slope * cost[i, j], stray + tail * cost[i, j]
                            follows[i, j] = near < far
                            cost[i, j] = geometry * (min(near, far) - stray) + log_columns
                        if len(unary):
                            for j in range(n):
                                cost[i, j] += unary[b, i, j]
                        if partial:
                            for j in range(n):
                                cost[i, j] = min(cost[i, j], 0.0)
                        if certain:
                            cost[i, known[b, i]] = -1.0

                for i in range(m):
                    before[i] = partners[i] if held[i] else -2 - partners[i]
                solve_any(cost, m, n, duals, partners, reals, ints)
                settled = not annealing and stats[_BETTER] == stiffness[b, s] and not (t == 0 and len(kicks))
                for i in range(m):
                    if (annealing or partial) and partners[i] >= 0 and cost[i, partners[i]] == 0:
                        partners[i] = -1
                    held[i] = partners[i] >= 0 and (annealing or follows[i, partners[i]])
                    settled = settled and before[i] == (partners[i] if held[i] else -2 - partners[i])
                if not annealing:
                    stiffness[b, s] = stats[_BETTER]
                t += 1
                while settled and t < len(steps) and steps[t, 0] == 0 and steps[t, 2] == steps[t - 1, 2]:
                    t += 1  # the same step again would change nothing

            k, scale = stats[_COUNT], stats[_SCALE]
            fit = (k + model.belief) * (stats[_LOG_AMPLITUDE] - math.log(model.amplitude))
            value = (
                dim
                / 2
                * (fit + k * math.log(2 * math.pi * math.e * model.amplitude * stiffness[b, s]) + stats[_LOG_DET])
            )
            value += model.stiffness_pull * abs(math.log(stiffness[b, s] / model.usual_stiffness))
            value += k * dim * math.log(scale) + model.known_stray * known_strays
            value += model.centre_pull * math.log1p(stats[_OFFSET] / model.centre_width**2)
            value += _log_beta(model.prior_inliers, model.prior_strays)
            value -= _log_beta(k + model.prior_inliers, min(m, n) - k + model.prior_strays)
            nats = turn = 0.0
            for c in range(dim):
                turn += 1 - square[3, c, c]
            value += model.turn_pull * turn * (1 - limits[b] / math.pi) ** 2 - bonus * k
            value += model.scale_pull * math.log1p(math.log(scale) ** 2 / model.scale_width**2)
            for i in range(m):
                if held[i]:
                    value += chance[b, partners[i]]
                if held[i] and refits:
                    _squared_distances(moved, i, y, n, cost)
                    near, rivals = _CLEAR_MARGIN**2 * cost[i, partners[i]], 0
                    for j in range(n):
                        rivals += cost[i, j] <= near
                    for other in range(m):
                        gap = 0.0
                        for c in range(dim):
                            gap += (moved[c, other] - y[c, partners[i]]) ** 2
                        rivals += gap <= near and not held[other]
                    clear[b, s] += rivals == 1
                if partners[i] >= 0 and len(unary):
                    nats += unary[b, i, partners[i]]
            clear[b, s] /= min(m, n)
            energies[b, s] = geometry * value + nats + matched * log_columns
            at_limit = turn > 2 * (1 - math.cos(limits[b])) - 1e-5
            if refits and k > dim + 1 and (dim == 3 or (dim == 2 and at_limit)):
                energies[b, s] += BEYOND_LIMIT * _is_barred(points, w, k, limits[b], square[2:])


@compiled
def _is_barred(points: Floats, w: Floats, count: float, limit: float, square: Floats) -> bool:
    """As `limits.beyond_limits`. A flat shape's mirror image is only a bend away. It spoils the `points`."""
    errors, spread = np.zeros(3), 0.0
    for trial in range(3):  # within the limit, at any turn, and flipped
        for i in range(len(w) * (trial == 2)):
            points[_X, 0, i] = -points[_X, 0, i]
        scale = fit_pose(points[_X], points[_Z], w, math.pi if trial else limit, square, points[_PLACED])[0]
        spread = scale**2 * count
        for c in range(points.shape[1]):
            for i in range(len(w)):
                errors[trial] += w[i] * (points[_PLACED, c, i] - points[_Z, c, i]) ** 2
    turned = errors[1] if errors[1] < LOOSE * spread else np.inf
    flipped = errors[2] if errors[2] < LOOSE * spread and len(square[0]) > 2 else np.inf
    return bool(errors[0] > min(SLACK * turned, MIRROR_SLACK * flipped) + TOLERANCE**2 * spread)


@compiled
def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
