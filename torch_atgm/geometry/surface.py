"""A point set as samples of a curve in 2D, or of a surface in 3D."""

import math

import numpy as np

from torch_atgm.geometry.cloud import Cloud, Floats, some_rows

_MOST_SAMPLES = 20_000
# A set is thin if its neighbourhoods' least variance is typically below this share of the next.
_FLAT = 0.2


def _neighbourhoods(cloud: Cloud, points: Floats) -> tuple[Floats, Floats]:
    """The variances, ascending, and the axes of the neighbourhood of each of the `points`."""
    hoods = cloud.points[cloud.nearest(points, 4 * cloud.dim)[1]]
    hoods = hoods - hoods.mean(1, keepdims=True)
    return np.linalg.eigh(hoods.transpose(0, 2, 1) @ hoods / hoods.shape[1])


def is_thin(cloud: Cloud) -> bool:
    variances = _neighbourhoods(cloud, cloud.points[some_rows(len(cloud), 200)])[0]
    return len(cloud) > 8 * cloud.dim and bool(np.median(variances[:, 0] / (variances[:, 1] + 1e-30)) < _FLAT)


class Surface:
    """Each sample has (d, d) `axes`, the normal first, and stands for the plane within `reach` of it."""

    def __init__(self, points: Floats) -> None:
        self.cloud = Cloud(points[some_rows(len(points), _MOST_SAMPLES)])
        variances, self.axes = _neighbourhoods(self.cloud, self.cloud.points)
        self.reach = math.sqrt(np.median(variances.sum(1)) + 1e-18)

    def offsets(self, points: Floats) -> tuple[Floats, Floats]:
        """From (..., d) `points` to their nearest samples, along those samples' axes; and the axes."""
        nearest = self.cloud.nearest(points.reshape(-1, points.shape[-1]), 1)[1].reshape(points.shape[:-1])
        axes = self.axes[nearest]
        return np.einsum("...a,...ab->...b", self.cloud.points[nearest] - points, axes), axes

    def heights(self, points: Floats) -> Floats:
        """How far the `points` are from the surface, in units of `reach`."""
        offsets = self.offsets(points)[0] / self.reach
        return np.asarray(np.hypot(offsets[:, 0], np.maximum(np.linalg.norm(offsets[:, 1:], axis=1) - 1, 0)))
