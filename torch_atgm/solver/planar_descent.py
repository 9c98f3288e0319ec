"""`moves.descend` as one compiled loop, for 2D coordinates alone on the CPU, with all of x matched.

On small pairs the torch version spends most of its time dispatching operations. It stays the reference: the tests
hold this one to its answers.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_atgm.assignment.compiled import compiled, share_out
from torch_atgm.assignment.shortest_path import Floats, Integers, solve_wide, workspace
from torch_atgm.model.prior import Spectrum
from torch_atgm.model.problem import Problem

_TINY = 1e-9


def descend_planar(problem: Problem, spectrum: Spectrum, start: Tensor, schedule: Sequence[float]) -> Tensor:
    given = start.contiguous().numpy()
    if start.is_floating_point():
        placed, indices = given, np.full(given.shape[:3], -1, np.int64)
    else:
        placed, indices = np.zeros((*given.shape, 2)), given.copy()
    tensors = problem.x, problem.y.mT, spectrum.basis[:, 0], spectrum.values[:, 0, 0]
    share_out(
        _descend_every,
        *(tensor.contiguous().numpy() for tensor in (*tensors, problem.assigner.rows, problem.assigner.columns)),
        np.array(schedule, np.float64),
        math.radians(problem.max_rotation),
        placed,
        indices,
        work=len(schedule) * indices.size * start.shape[2] * problem.y.shape[1],
        threads=min(torch.get_num_threads(), len(start) * start.shape[1]),
    )
    return torch.from_numpy(indices)


@compiled
def _refit(x: Floats, y: Floats, partners: Integers, basis: Floats, gain: Floats, limit: float, out: Floats) -> None:
    """Where the similarity and the other points' smoothed shifts put each of (m, 2) `x`; `y` is (2, n)."""
    m = len(x)
    x_centre = z_centre = covariance = 0j
    for i in range(m):
        x_centre += complex(x[i, 0], x[i, 1])
        z_centre += complex(y[0, partners[i]], y[1, partners[i]])
    x_centre, z_centre, x_spread, z_spread = x_centre * (1 / m), z_centre * (1 / m), 0.0, 0.0
    for i in range(m):
        a, z = complex(x[i, 0], x[i, 1]) - x_centre, complex(y[0, partners[i]], y[1, partners[i]]) - z_centre
        covariance += z * a.conjugate()
        x_spread += a.real**2 + a.imag**2
        z_spread += z.real**2 + z.imag**2
    angle = min(max(math.atan2(covariance.imag, covariance.real + m * _TINY), -limit), limit)
    linear = math.sqrt(max(z_spread, m * _TINY) / max(x_spread, m * _TINY)) * complex(math.cos(angle), math.sin(angle))

    across, up = np.zeros(len(gain)), np.zeros(len(gain))
    for i in range(m):
        posed = z_centre + linear * (complex(x[i, 0], x[i, 1]) - x_centre)
        out[i, 0], out[i, 1] = posed.real, posed.imag
        u, v = y[0, partners[i]] - posed.real, y[1, partners[i]] - posed.imag
        for k in range(len(gain)):
            across[k] += basis[i, k] * u
            up[k] += basis[i, k] * v
    for i in range(m):
        u = v = own = 0.0
        for k in range(len(gain)):
            weight = basis[i, k] * gain[k]
            u, v, own = u + weight * across[k], v + weight * up[k], own + weight * basis[i, k]
        others = max(1 - own, _TINY)
        out[i, 0] += (u - own * (y[0, partners[i]] - out[i, 0])) / others
        out[i, 1] += (v - own * (y[1, partners[i]] - out[i, 1])) / others


@compiled
def _descend_every(
    x: Floats,
    y: Floats,
    basis: Floats,
    values: Floats,
    rows: Integers,
    columns: Integers,
    schedule: Floats,
    limit: float,
    placed: Floats,
    indices: Integers,
    first: int,
    stride: int,
) -> None:
    """Fills (B, S, m) `indices`. A candidate that has partners starts from them, and any other from `placed`."""
    starts, width = indices.shape[1], y.shape[2]
    cost, refitted, gain = np.empty((x.shape[1], width)), np.empty((x.shape[1], 2)), np.empty(values.shape[1])
    duals, (reals, ints) = np.empty(width), workspace(width)
    for candidate in range(first, len(x) * starts, stride):
        b, s = candidate // starts, candidate % starts
        m, n, partners, points = rows[b], columns[b], indices[b, s], placed[b, s]
        for step in range(len(schedule)):
            if partners[0] >= 0:
                for k in range(len(gain)):
                    gain[k] = 1 / (values[b, k] + schedule[step])
                _refit(x[b, :m], y[b], partners, basis[b], gain, limit, refitted)
                points = refitted
            for i in range(m):
                u, v = points[i, 0], points[i, 1]
                for j in range(n):
                    cost[i, j] = (u - y[b, 0, j]) ** 2 + (v - y[b, 1, j]) ** 2
            if step == 0 or m < n:  # only square problems can keep their duals
                duals[:] = 0.0
            solve_wide(cost, m, n, duals, partners, reals, ints)
