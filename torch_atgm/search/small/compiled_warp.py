"""`warp.Warp` for the compiled descent. Points are columns, (d, m), so inner loops run over points.

A fit works in place, on (5, d, m) `points`, the inliers' weights `w`, four (d, d) `square` matrices and seven `stats`.
"""

import math

import numpy as np

from torch_atgm.assignment.compiled import vectorised
from torch_atgm.assignment.shortest_path import Floats
from torch_atgm.search.constants import Constants

_TINY = 1e-9
# The rows of `points`, and the entries of `stats`.
X, Z, PLACED, SHIFTS, SMOOTHED = range(5)
COUNT, SCALE, OFFSET, LOG_DET, LOG_AMPLITUDE, STIFFNESS, BETTER = range(7)


@vectorised
def factorise(features: Floats, rank: int, w: Floats, stiffness: float, basis: Floats, spare: Floats) -> float:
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
def smooth(points: Floats, w: Floats, basis: Floats, rank: int, scale: float, offset: Floats) -> None:
    dim, size = points.shape[1:]
    for c in range(dim):
        for i in range(size):
            points[SHIFTS, c, i] = w[i] * (points[Z, c, i] - points[PLACED, c, i]) / scale
            points[SMOOTHED, c, i] = 0.0
        for i in range(min(size, len(offset))):
            points[SHIFTS, c, i] += w[i] * offset[i, c]
        for a in range(rank):
            weight = 0.0
            for i in range(size):
                weight += basis[a, i] * points[SHIFTS, c, i]
            for i in range(size):
                points[SMOOTHED, c, i] += weight * basis[a, i]


@vectorised
def fit_noise(points: Floats, w: Floats, basis: Floats, model: Constants, square: Floats, stats: Floats) -> None:
    """Leaves the inverse of the amplitude's Cholesky factor in ``square[0]``, and proposes a better stiffness."""
    dim, size = points.shape[1:]
    count, stiffness, log_amplitude = stats[COUNT], stats[STIFFNESS], 0.0
    for a in range(dim):
        for b in range(a + 1):
            entry = 0.0
            for i in range(size):
                entry += points[SHIFTS, a, i] * (points[SHIFTS, b, i] - points[SMOOTHED, b, i])
            entry = (entry / stiffness + (a == b) * model.prior_count * model.amplitude) / (count + model.prior_count)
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
                    * (points[SHIFTS, a, i] - points[SMOOTHED, a, i])
                    * (points[SHIFTS, b, i] - points[SMOOTHED, b, i])
                )
            for c in range(dim):
                precision += square[0, c, a] * square[0, c, b]
            misfit += entry * precision / stiffness
    for i in range(size):
        freedom += w[i] * basis[-1, i]
    balance = (
        stiffness
        * misfit
        * dim
        * (freedom + model.prior_count)
        / max(dim * (count + model.prior_count) - misfit, _TINY)
    )
    left, pull = dim * (count - freedom), 2 * model.stiffness_pull
    better = max(model.usual_stiffness, balance / (left + pull))
    if left > pull:
        better = min(better, balance / (left - pull))
    stats[LOG_AMPLITUDE] = log_amplitude
    stats[BETTER] = 10 ** (np.rint(4 * math.log10(min(max(better, 1e-4), 100.0))) / 4)


@vectorised
def hold_out(points: Floats, w: Floats, basis: Floats, scale: float) -> None:
    """Adds to each posed point the shift that the other points' partners give it."""
    for c in range(points.shape[1]):
        for i in range(len(w)):
            own = w[i] * basis[-1, i]
            points[PLACED, c, i] += scale * (points[SMOOTHED, c, i] - own * points[SHIFTS, c, i]) / max(1 - own, _TINY)
