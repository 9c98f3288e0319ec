"""Features on a regular grid, as patch tokens and voxels have them, for the shipped weights.

Both sets are the same grid. Only the features tell how the scene has moved behind it.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from training.generated_points import Example, Setting, deformed, turn

_CHANNELS, _WAVES = 40, 80
# In cells: the scales of the scene's detail, and how near two cells must be in the scene to count as one.
_DETAIL, _SAME = (0.7, 2.0, 6.0), 0.9
# The share of unrelated pairs, and the largest weight of a token's own place: as a rule, and in `misleading` settings.
_UNRELATED, _OWN_PLACE = (0.1, 0.35), (0.6, 1.6)


def _smooth_field(rng: Generator, dim: int, scale: float) -> Callable[[np.ndarray], np.ndarray]:
    """Random Fourier features: channels of unit variance that change over this `scale`."""
    frequencies, phases = rng.normal(0, 1 / scale, (dim, _WAVES)), rng.uniform(0, 2 * np.pi, _WAVES)
    amplitudes = rng.normal(0, (2 / _WAVES) ** 0.5, (_WAVES, _CHANNELS))
    return lambda points: np.sin(points @ frequencies + phases) @ amplitudes


def _grid(rng: Generator, setting: Setting) -> np.ndarray:
    """About `size` centred cells, one unit apart."""
    shares = np.exp(rng.normal(0, rng.choice([0, 0.3, 1], p=[0.5, 0.4, 0.1]), setting.dim))
    sides = (shares * (setting.size / shares.prod()) ** (1 / setting.dim)).round().clip(1, setting.size).astype(int)
    cells = np.indices(tuple(sides)).reshape(setting.dim, -1).T
    return np.asarray(cells - cells.mean(0))


def grid_example(rng: Generator, setting: Setting) -> Example:
    grid, dim = _grid(rng, setting), setting.dim
    radius = np.sqrt((grid**2).sum(1).mean())
    angle = rng.uniform(0, setting.limit) if rng.random() < 0.4 else rng.normal(0, 0.1)
    seen = deformed(rng, grid / radius, rng.uniform(0, 0.8)) @ turn(rng, dim, angle)
    seen = radius * (seen * np.exp(rng.normal(0, 0.15)) + rng.normal(0, rng.uniform(0, 0.4), dim))
    seen += 100 * radius * (rng.random() < _UNRELATED[setting.misleading])

    details = [(rng.uniform(0.2, 1), _smooth_field(rng, dim, scale)) for scale in _DETAIL]
    # A vision transformer's token also holds its own place in the grid.
    own_place = rng.uniform(0, _OWN_PLACE[setting.misleading]) * _smooth_field(rng, dim, radius)(grid)
    noise, sides = rng.uniform(0.2, 1.3), []
    for places in grid, seen:
        errors = _smooth_field(rng, dim, rng.uniform(0.5, 3))(grid) + rng.normal(0, 0.5, own_place.shape)
        features = sum(weight * field(places) for weight, field in details) + own_place + noise * errors
        sides.append(features / np.linalg.norm(features, axis=1, keepdims=True))

    distances, rows = cdist(grid, seen), np.arange(len(grid))
    nearest = distances.argmin(1)
    is_partner = (distances.argmin(0)[nearest] == rows) & (distances[rows, nearest] < _SAME)
    return Example(grid, grid, -sides[0] @ sides[1].T, np.where(is_partner, nearest, -1))
