"""`moving_fit.moving_fit` as a compiled loop, for when no gradient is wanted. The tests hold it to the tensor form."""

import numpy as np
from numpy.typing import NDArray

from torch_atgm.assignment.compiled import vectorised
from torch_atgm.assignment.shortest_path import Floats

_TINY = 1e-12


@vectorised
def fit_every(
    queries: Floats,
    hood: NDArray[np.int32],
    weights: Floats,
    sources: Floats,
    targets: Floats,
    prior: Floats,
    ridge: Floats,
) -> tuple[Floats, Floats, Floats]:
    (count, dim), size = queries.shape, hood.shape[1]
    placed, leverage, linear = np.empty((count, dim)), np.empty(count), np.empty((count, dim, dim))
    # The normal equations, with the targets and the query as their right-hand sides.
    points, centres, system = np.empty((2 * dim, size)), np.empty(2 * dim), np.empty((dim, 2 * dim + 1))
    for i in range(count):
        total, stiff = 0.0, max(ridge[i], _TINY**2)
        for k in range(size):
            total += weights[i, k]
            for a in range(dim):
                points[a, k], points[dim + a, k] = sources[hood[i, k], a], targets[hood[i, k], a]
        total = max(total, _TINY)
        for a in range(2 * dim):
            centre = 0.0
            for k in range(size):
                centre += weights[i, k] * points[a, k]
            centres[a] = centre = centre / total
            for k in range(size):
                points[a, k] -= centre
        for a in range(dim):
            for b in range(2 * dim):
                entry = stiff * (a == b if b < dim else prior[i % len(prior), a, b - dim])
                for k in range(size):
                    entry += weights[i, k] * points[a, k] * points[b, k]
                system[a, b] = entry
            system[a, 2 * dim] = queries[i, a] - centres[a]
        for a in range(dim):
            pivot = max(system[a, a], stiff)
            for b in range(2 * dim + 1):
                system[a, b] /= pivot
            for other in range(dim):
                factor = system[other, a] * (other != a)
                for b in range(2 * dim + 1):
                    system[other, b] -= factor * system[a, b]
        spread = 1e6 * (total <= _TINY)
        for b in range(dim):
            placed[i, b] = centres[dim + b]
            spread += stiff * system[b, 2 * dim] ** 2
            for a in range(dim):
                linear[i, a, b] = system[a, dim + b]
                placed[i, b] += (queries[i, a] - centres[a]) * system[a, dim + b]
        for k in range(size):
            influence = 1 / total
            for a in range(dim):
                influence += system[a, 2 * dim] * points[a, k]
            spread += (weights[i, k] * influence) ** 2
        leverage[i] = spread
    return placed, leverage, linear
