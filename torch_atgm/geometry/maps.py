"""The maps that a few numbers describe. Points are rows."""

from typing import NamedTuple, Self

import numpy as np
import torch

from torch_atgm.geometry.cloud import Floats
from torch_atgm.geometry.rbf import rbf_shifts


class Motion(NamedTuple):
    """p goes to ``(p @ linear + offset) / (1 + p @ tilt)``."""

    linear: Floats
    offset: Floats
    tilt: Floats | None = None

    def __call__(self, points: Floats) -> Floats:
        moved = points @ self.linear + self.offset
        # What lies beyond the horizon goes far away.
        return moved if self.tilt is None else moved / np.maximum(1 + points @ self.tilt, 1e-6)[:, None]

    def moved_by(self, shift: Floats) -> Self:
        return self._replace(offset=self.offset + shift)


class Bend(NamedTuple):
    """A `motion`, plus a Gaussian bump of each of the (w,) `widths` at each of the (k, d) `landmarks`, times its
    (w, k, d) `coefficients`."""

    motion: Motion
    landmarks: Floats
    widths: Floats
    coefficients: Floats

    def __call__(self, points: Floats) -> Floats:
        parts = map(torch.from_numpy, (points, self.landmarks, self.widths, self.coefficients))
        return np.asarray(self.motion(points) + rbf_shifts(*parts).numpy())
