"""`similarity.fit_similarity` for compiled loops. Points are columns, (d, m)."""

import math

from torch_atgm.assignment.compiled import vectorised
from torch_atgm.assignment.shortest_path import Floats

_TINY = 1e-9
_SWEEPS = 200


@vectorised
def best_rotation(square: Floats, limit: float) -> None:
    """Fills ``square[1]`` with the rotation R that maximises <R, square[0]>, by turns in one plane at a time."""
    dim = square.shape[1]
    for a in range(dim):
        square[0, a, a] += _TINY
        for b in range(dim):
            square[1, a, b] = a == b
    for _ in range(1 if dim == 2 else _SWEEPS):
        largest = 0.0
        for a in range(dim):
            for b in range(a):
                angle = math.atan2(square[0, a, b] - square[0, b, a], square[0, a, a] + square[0, b, b])
                angle = min(max(angle, -limit), limit) if dim == 2 else angle
                cos, sin, largest = math.cos(angle), math.sin(angle), max(largest, abs(angle))
                for c in range(dim):
                    low, high = square[0, b, c], square[0, a, c]
                    square[0, b, c], square[0, a, c] = cos * low + sin * high, cos * high - sin * low
                    low, high = square[1, c, b], square[1, c, a]
                    square[1, c, b], square[1, c, a] = cos * low + sin * high, cos * high - sin * low
        if largest < 1e-9:
            break
    if dim == 3 and square[1, 0, 0] + square[1, 1, 1] + square[1, 2, 2] < 1 + 2 * math.cos(limit) - 1e-6:
        u, v, w = (
            square[1, 2, 1] - square[1, 1, 2],
            square[1, 0, 2] - square[1, 2, 0],
            square[1, 1, 0] - square[1, 0, 1],
        )
        length = math.sqrt(u * u + v * v + w * w + _TINY**2)
        u, v, w = u / length, v / length, w / length
        skew = ((0.0, -w, v), (w, 0.0, -u), (-v, u, 0.0))
        for a in range(3):
            for b in range(3):
                twice = skew[a][0] * skew[0][b] + skew[a][1] * skew[1][b] + skew[a][2] * skew[2][b]
                square[1, a, b] = (a == b) + math.sin(limit) * skew[a][b] + (1 - math.cos(limit)) * twice


@vectorised
def fit_pose(x: Floats, z: Floats, w: Floats, limit: float, square: Floats, placed: Floats) -> tuple[float, float]:
    """Fills `placed`, and returns the scale and the squared distance that the origin moves. `square` is (2, d, d)."""
    dim, size = x.shape
    count = x_spread = z_spread = offset = 0.0
    for i in range(size):
        count += w[i]
    count = max(count, _TINY)
    for a in range(dim):  # the centres wait in the first two columns of `placed`
        x_sum = z_sum = 0.0
        for i in range(size):
            x_sum, z_sum = x_sum + w[i] * x[a, i], z_sum + w[i] * z[a, i]
            x_spread, z_spread = x_spread + w[i] * x[a, i] ** 2, z_spread + w[i] * z[a, i] ** 2
        placed[a, 0], placed[a, 1] = x_sum / count, z_sum / count
        x_spread, z_spread = x_spread - x_sum**2 / count, z_spread - z_sum**2 / count
    for a in range(dim):
        for b in range(dim):
            entry = 0.0
            for i in range(size):
                entry += w[i] * z[a, i] * x[b, i]
            square[0, a, b] = entry / count - placed[a, 1] * placed[b, 0]
    scale = math.sqrt(max(z_spread / count, _TINY) / max(x_spread / count, _TINY))
    best_rotation(square, limit)
    for a in range(dim):
        origin = placed[a, 1]
        for b in range(dim):
            origin -= scale * square[1, a, b] * placed[b, 0]
        square[0, 0, a], offset = origin, offset + origin**2
    for a in range(dim):
        placed[a] = square[0, 0, a]
        for b in range(dim):
            entry = scale * square[1, a, b]
            for i in range(size):
                placed[a, i] += entry * x[b, i]
    return scale, offset
