"""One pair's fitted map, and its inverse."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_atgm.geometry.moving_fit import MovingMap
from torch_atgm.geometry.rbf import rbf_shifts

_NEWTON_STEPS, _TOLERANCE, _PROBE = 30, 1e-8, 1e-5


def capped(points: Tensor, moved: Tensor, most: Tensor | float) -> Tensor:
    """`moved`, with each shift from the `points` cut to a length of at `most` this."""
    lengths = (moved - points).square().sum(-1, keepdim=True).clamp_min(torch.finfo(moved.dtype).tiny).sqrt()
    return points + (moved - points) * ((1 - 1e-12) * most / lengths).clamp_max(1)


class PairMap:
    """One pair's map, as plain float64 tensors on the CPU.

    A point p is normalised, q = (p - x_centre) / x_radius, then carried, then put into y's frame. With `sources`, a
    `MovingMap` carries it. Otherwise it goes to q @ linear + offset, plus a Gaussian bump of each of the `widths`
    at each of the `landmarks`, times its `coefficients`. `similarity` and `origin` are the pose, between those frames.
    With a `tilt`, the result is divided by 1 + q @ tilt. No point moves farther than `max_shift`.
    """

    def __init__(self, **parts: Tensor) -> None:
        self.parts = {
            name: part.detach().to("cpu", copy=True).to(torch.float64 if part.is_floating_point() else torch.long)
            for name, part in parts.items()
        }

    @classmethod
    def identity(cls, dim: int) -> Self:
        zero, one, eye = torch.zeros(dim), torch.ones(()), torch.eye(dim)
        frames = {"x_centre": zero, "x_radius": one, "y_centre": zero, "y_radius": one}
        return cls(**frames, similarity=eye, origin=zero, linear=eye, offset=zero)

    @classmethod
    def of_matrix(cls, matrix: Tensor) -> Self:
        """From an affine (d + 1, d + 1) `matrix` that acts on columns."""
        linear, offset = matrix[:-1, :-1].T, matrix[:-1, -1]
        pose = {"similarity": linear, "origin": offset, "linear": linear, "offset": offset}
        return cls(**cls.identity(len(linear)).parts | pose)

    def _moving(self, sources: str, targets: str) -> Callable[[Tensor], Tensor]:
        parts = self.parts
        return MovingMap(parts[sources], parts[targets], parts["weights"], parts["groups"], int(parts["count"]))

    @cached_property
    def carry(self) -> Callable[[Tensor], Tensor]:
        return self._moving("sources", "targets") if "sources" in self.parts else self._bend

    def _bend(self, points: Tensor) -> Tensor:
        parts = self.parts
        moved = points @ parts["linear"] + parts["offset"]
        if "tilt" in parts:
            return moved / (1 + points @ parts["tilt"])[:, None]
        if "landmarks" not in parts:
            return moved
        return moved + rbf_shifts(points, parts["landmarks"], parts["widths"], parts["coefficients"])

    def forward(self, points: Tensor) -> Tensor:
        parts = self.parts
        moved = self.carry((points - parts["x_centre"]) / parts["x_radius"]) * parts["y_radius"] + parts["y_centre"]
        return capped(points, moved, parts["max_shift"]) if "max_shift" in parts else moved

    @torch.no_grad()
    def inverse(self, points: Tensor) -> Tensor:
        """By Newton's method. Where the map folds, this gives the best point that it found."""
        parts, dim = self.parts, points.shape[1]
        if "tilt" in parts:
            back = torch.nn.functional.pad(points, (0, 1), value=1) @ torch.linalg.inv(self.matrix()).T
            return back[:, :-1] / back[:, -1:]
        wanted = (points - parts["y_centre"]) / parts["y_radius"]
        if "sources" in parts:
            found = self._moving("targets", "sources")(wanted)
        else:
            found = (wanted - parts["origin"]) @ torch.linalg.pinv(parts["similarity"])
        errors, rate, identity = (
            self.carry(found) - wanted,
            torch.ones(len(found), 1, dtype=found.dtype),
            torch.eye(dim, dtype=found.dtype),
        )
        for _ in range(_NEWTON_STEPS):
            if len(rows := ((errors.norm(dim=1) > _TOLERANCE) & (rate[:, 0] > 1e-3)).nonzero()[:, 0]) == 0:
                break
            nudged = self.carry((found[rows, None] + _PROBE * identity).flatten(0, 1)).view(-1, dim, dim)
            slopes = (nudged - (errors + wanted)[rows, None]) / _PROBE
            step = torch.linalg.solve(slopes @ slopes.mT + 1e-9 * identity, slopes @ errors[rows, :, None])[..., 0]
            trial = found[rows] - rate[rows] * step
            missed = self.carry(trial) - wanted[rows]
            better = missed.norm(dim=1) < errors[rows].norm(dim=1)
            found[rows[better]], errors[rows[better]] = trial[better], missed[better]
            rate[rows] = torch.where(better[:, None], 1, rate[rows] / 4)
        return found * parts["x_radius"] + parts["x_centre"]

    def matrix(self) -> Tensor:
        parts = self.parts
        linear = parts["similarity"] * parts["y_radius"] / parts["x_radius"]
        matrix = torch.eye(len(linear) + 1, dtype=torch.float64)
        matrix[:-1, :-1] = linear.mT
        matrix[:-1, -1] = parts["origin"] * parts["y_radius"] + parts["y_centre"] - parts["x_centre"] @ linear
        if "tilt" in parts:
            row = torch.cat([parts["tilt"], -parts["tilt"] @ parts["x_centre"][:, None]]) / parts["x_radius"]
            matrix += torch.nn.functional.pad(parts["y_centre"], (0, 1), value=1)[:, None] * row
        return matrix
