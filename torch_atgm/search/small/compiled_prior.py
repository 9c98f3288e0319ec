"""`prior.prior_features` for the default kernel, and `density.log_density`, for the CPU's compiled descent.

The tensor forms are the reference. Points are columns, (B, d, n).
"""

import math

import numpy as np

from torch_atgm.assignment.compiled import vectorised
from torch_atgm.assignment.shortest_path import Floats, Integers


@vectorised
def _squared_to(points: Floats, place: int, out: Floats) -> None:
    out[:] = 0.0
    for c in range(len(points)):
        for i in range(len(out)):
            out[i] += (points[c, i] - points[c, place]) ** 2


@vectorised
def smooth_features(
    xs: Floats, counts: Integers, bends: Floats, affine: float, common: float, rank: int, jitter: float
) -> Floats:
    """Phi^T, (B, k, m), by Cholesky's steps on one landmark after another."""
    features = np.zeros((len(xs), min(rank, xs.shape[2]), xs.shape[2]))
    for b, m in enumerate(counts):
        x, phi, squared, gaps = xs[b], features[b], np.empty(m), np.full(m, np.inf)
        for a in range(min(rank, m)):
            mark = a if xs.shape[2] <= rank else gaps.argmax()
            _squared_to(x, mark, squared)
            for i in range(m):
                gaps[i], phi[a, i] = min(gaps[i], squared[i]), common
                for c in range(len(x)):
                    phi[a, i] += affine * x[c, i] * x[c, mark]
                for width, variance in bends:
                    phi[a, i] += variance * math.exp(-0.5 * squared[i] / width**2)
            for before in range(a):
                entry = phi[before, mark]
                for i in range(m):
                    phi[a, i] -= entry * phi[before, i]
            pivot = math.sqrt(max(phi[a, mark], 0.0) + jitter)
            for i in range(m):
                phi[a, i] /= pivot
    return features


@vectorised
def log_densities(ys: Floats, counts: Integers, most: int) -> Floats:
    """(B, n), from at `most` so many points."""
    dim, found = ys.shape[1], np.zeros((len(ys), ys.shape[2]))
    for b, n in enumerate(counts):
        used, squared = min(n, most), np.empty(n)
        variance = 2 * used ** (-2 / dim)
        for k in range(used):
            _squared_to(ys[b], k * n // used, squared)
            for j in range(n):
                found[b, j] += math.exp(-0.5 * squared[j] / variance)
        for j in range(n):
            found[b, j] = math.log(max(found[b, j], 1.0) / (used * (2 * math.pi * variance) ** (dim / 2)))
    return found
