"""`energy.Energy` for the compiled descent: the costs of one step, and the score of where it ends.

`unary` and `known` are empty where the pair has none.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torch_atgm.assignment.compiled import compiled, vectorised
from torch_atgm.assignment.shortest_path import Floats, Integers
from torch_atgm.geometry.compiled_pose import fit_pose
from torch_atgm.search.constants import Constants
from torch_atgm.search.limits import LOOSE, MIRROR_SLACK, SLACK, TOLERANCE
from torch_atgm.search.small.compiled_warp import COUNT, LOG_AMPLITUDE, LOG_DET, OFFSET, PLACED, SCALE, STIFFNESS, X, Z

Flags = NDArray[np.bool_]
_TINY = 1e-9
# A partner is clear if it is this many times nearer to its point's held-out place than any other.
_CLEAR_MARGIN = 2.5


@vectorised
def squared_distances(a: Floats, b: Floats, out: Floats) -> None:
    """Fills the (m, n) `out`, from the first m columns of `a` and n of `b`."""
    m, n = out.shape
    for i in range(m):
        for j in range(n):
            out[i, j] = (a[0, i] - b[0, j]) ** 2
        for c in range(1, len(a)):
            value = a[c, i]
            for j in range(n):
                out[i, j] += (value - b[c, j]) ** 2


@vectorised
def whiten(matrix: Floats, factor: float, points: Floats, out: Floats) -> None:
    for a in range(len(points)):
        out[a] = 0.0
        for b in range(a + 1):
            entry = factor * matrix[a, b]
            for i in range(points.shape[1]):
                out[a, i] += entry * points[b, i]


@compiled
def distance_costs(cost: Floats, reach: float, slope: float, unary: Floats, least: Floats) -> None:
    """Turns squared distances into the costs of `Step.reach`. `least` is each row's lowest `unary`."""
    m, n = cost.shape
    for i in range(m):
        if len(unary):
            for j in range(n):
                cost[i, j] = min(0.0, slope * (cost[i, j] - reach) + (unary[i, j] - least[i]))
        else:
            for j in range(n):
                cost[i, j] = min(0.0, cost[i, j] - reach)


@compiled
def point_costs(
    cost: Floats,
    follows: Flags,
    dim: int,
    w: Floats,
    leverage: Floats,
    stats: Floats,
    chance: Floats,
    known: Integers,
    model: Constants,
    partial: bool,
    caution: float,
) -> None:
    """Turns whitened squared distances into geometry's costs, and says which of the matches `follows` the warp."""
    (m, n), scale, noise = cost.shape, stats[SCALE], stats[STIFFNESS] * math.exp(stats[LOG_AMPLITUDE])
    share = (stats[COUNT] + model.prior_inliers) / (min(m, n) + model.prior_inliers + model.prior_outliers)
    level = dim / 2 * math.log(2 * math.pi * noise) + dim * math.log(scale) - math.log(share)
    level += (caution - 1) * model.partial_bonus if partial else caution * math.log(n)
    tail = 0.0 if partial else model.tail * share * noise * scale**2
    for i in range(m):
        variance = 1 + leverage[i] / max(1 - w[i] * leverage[i], _TINY)
        own, slope = level + dim / 2 * math.log(variance), 0.5 / variance
        outlier = model.known_outlier * (len(known) > 0 and known[i] >= 0) - math.log(1 - share)
        for j in range(n):
            near, far = own + chance[j] + slope * cost[i, j], outlier + tail * cost[i, j]
            follows[i, j] = near < far
            cost[i, j] = min(near, far) - outlier


@compiled
def with_unary(
    cost: Floats, geometry: float, dustbin_cost: float, unary: Floats, known: Integers, partial: bool
) -> None:
    """Turns geometry's costs into the whole."""
    (m, n), most = cost.shape, 0.0 if partial else np.inf
    for i in range(m):
        if len(unary):
            for j in range(n):
                cost[i, j] = min(geometry * cost[i, j] + dustbin_cost + unary[i, j], most)
        else:
            for j in range(n):
                cost[i, j] = min(geometry * cost[i, j] + dustbin_cost, most)
        if len(known) and known[i] >= 0:
            cost[i, known[i]] = -1.0


@compiled
def warp_energy(stats: Floats, dim: int, most: int, turn: float, limit: float, model: Constants) -> float:
    """G, the pose and the share of `most` points. The `turn` is d less the trace of the rotation."""
    count, scale, stiffness = stats[COUNT], stats[SCALE], stats[STIFFNESS]
    amplitude = (count + model.prior_count) * (stats[LOG_AMPLITUDE] - math.log(model.amplitude))
    noise = count * math.log(2 * math.pi * math.e * model.amplitude * stiffness)
    nll = dim / 2 * (amplitude + noise + stats[LOG_DET]) + count * dim * math.log(scale)
    nll += model.stiffness_pull * abs(math.log(stiffness / model.usual_stiffness))

    pose = model.turn_pull * turn * (1 - limit / math.pi) ** 2
    pose += model.centre_pull * math.log1p(stats[OFFSET] / model.centre_width**2)
    pose += model.scale_pull * math.log1p(math.log(scale) ** 2 / model.scale_width**2)

    inliers, outliers = model.prior_inliers, model.prior_outliers
    share = math.lgamma(inliers) + math.lgamma(outliers) - math.lgamma(inliers + outliers)
    share -= (
        math.lgamma(count + inliers) + math.lgamma(most - count + outliers) - math.lgamma(most + inliers + outliers)
    )
    return float(nll + pose + share)


@compiled
def clear_share(squared: Floats, partners: Integers, held: Flags) -> float:
    """The share of points that have no rival partner, nor an outlier as their own rival, by these distances."""
    (m, n), count = squared.shape, 0
    for i in range(m):
        if held[i]:
            near, rivals = _CLEAR_MARGIN**2 * squared[i, partners[i]], 0
            for j in range(n):
                rivals += squared[i, j] <= near
            for other in range(m):
                rivals += squared[other, partners[i]] <= near and not held[other]
            count += rivals == 1
    return float(count / min(m, n))


@compiled
def is_barred(points: Floats, w: Floats, count: float, limit: float, square: Floats) -> bool:
    """As `limits.beyond_limits`. A flat shape's mirror image is only a bend away. It spoils the `points`."""
    errors, spread = np.empty(3), 0.0
    for trial in range(3):  # within the limit, at any turn, and flipped
        for i in range(len(w) * (trial == 2)):
            points[X, 0, i] = -points[X, 0, i]
        scale = fit_pose(points[X], points[Z], w, math.pi if trial else limit, square, points[PLACED])[0]
        errors[trial], spread = 0.0, scale**2 * count
        for c in range(points.shape[1]):
            for i in range(len(w)):
                errors[trial] += w[i] * (points[PLACED, c, i] - points[Z, c, i]) ** 2
    turned = errors[1] if errors[1] < LOOSE * spread else np.inf
    flipped = errors[2] if errors[2] < LOOSE * spread and len(square[0]) > 2 else np.inf
    return bool(errors[0] > min(SLACK * turned, MIRROR_SLACK * flipped) + TOLERANCE**2 * spread)
