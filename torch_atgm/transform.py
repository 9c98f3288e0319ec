"""The fitted map from x's frame into y's."""

from collections.abc import Callable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_atgm.files.atomic import replacing
from torch_atgm.geometry.moving_fit import MovingMap
from torch_atgm.geometry.rbf import rbf_shifts

_KEY, _FORMAT_VERSION = "torch_atgm_transform", 2
# Format 1 lacks these parts. A transform without them is saved as that, so that earlier releases open it too.
_NEW_PARTS = {"tilt", "max_shift"}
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

    def _moving(self, sources: str, targets: str) -> MovingMap:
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


class Transform:
    """Carries any points from x's frame into y's, in the caller's units. Get one from `Matching.transform`.

    It takes (..., d) points. That of a batch takes (B, ..., d), and ``transform[b]`` is one pair's. Gradients reach
    the points that it carries forward, and not the match behind it.
    """

    def __init__(self, maps: Sequence[PairMap], batched: bool) -> None:
        self._maps, self._batched = list(maps), batched
        # "LPS", "RAS" or None for each end, where the command line read them from files.
        self.frames: tuple[str | None, str | None] = None, None

    def __call__(self, points: Any) -> Tensor:
        return self._apply(PairMap.forward, points)

    def inverse(self, points: Any) -> Tensor:
        """From y's frame back into x's."""
        return self._apply(PairMap.inverse, points)

    @property
    def matrix(self) -> Tensor:
        """(d + 1, d + 1) in float64, acting on columns (p, 1): the whole of a `motion`, or the pose of a smooth map."""
        return torch.stack([pair.matrix() for pair in self._maps]) if self._batched else self._maps[0].matrix()

    def __getitem__(self, pairs: Any) -> "Transform":
        if not self._batched:
            raise TypeError("this transform is of one pair, so it has no pairs to index")
        chosen = np.arange(len(self._maps))[pairs.cpu().numpy() if isinstance(pairs, Tensor) else pairs]
        return Transform([self._maps[k] for k in np.atleast_1d(chosen)], np.ndim(chosen) > 0)

    def _apply(self, carry: Callable[[PairMap, Tensor], Tensor], points: Any) -> Tensor:
        given = points if isinstance(points, Tensor) else torch.from_numpy(np.array(points, np.float64))
        if not self._maps:
            return given
        dim = len(self._maps[0].parts["origin"])
        lead = (len(self._maps),) if self._batched else ()
        if given.ndim <= len(lead) or given.shape[-1] != dim or given.shape[: len(lead)] != lead:
            raise ValueError(
                f"points must have shape ({''.join(f'{n}, ' for n in lead)}..., {dim}); got {tuple(given.shape)}"
            )
        sets = given.cpu().double().reshape(len(self._maps), given.numel() // dim // len(self._maps), dim)
        # A point that is not finite, as padding may be, comes back as NaN.
        real = sets.isfinite().all(2, keepdim=True)
        moved = torch.stack(
            [carry(pair, rows) for pair, rows in zip(self._maps, sets.masked_fill(~real, 0), strict=True)]
        )
        dtype = torch.promote_types(given.dtype, torch.float32) if given.is_floating_point() else torch.float64
        return moved.masked_fill(~real, torch.nan).view(given.shape).to(dtype).to(given.device)

    def _content(self) -> dict[str, Any]:
        return {
            _KEY: _FORMAT_VERSION if any(_NEW_PARTS & set(pair.parts) for pair in self._maps) else 1,
            "batched": self._batched,
            "frames": self.frames,
            "maps": [pair.parts for pair in self._maps],
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Self:
        transform = cls([PairMap(**parts) for parts in content["maps"]], content["batched"])
        transform.frames = content["frames"]
        return transform

    def __getstate__(self) -> dict[str, Any]:
        return self._content()

    def __setstate__(self, content: dict[str, Any]) -> None:
        vars(self).update(vars(self._from_content(content)))

    def save(self, path: str | PathLike[str]) -> None:
        with replacing(Path(path)) as file:
            torch.save(self._content(), file)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Open a file from `save`. No code in it is run."""
        with Path(path).open("rb") as file:
            try:
                content = torch.load(file, map_location="cpu", weights_only=True)
            except Exception as error:  # a damaged archive or pickle can raise nearly anything
                raise ValueError(f"{path} is damaged, or is not a saved transform") from error
        if not isinstance(content, dict) or _KEY not in content:
            raise ValueError(f"{path} is not a saved transform; write one with Transform.save or --save-transform")
        if content[_KEY] not in range(1, _FORMAT_VERSION + 1):
            raise ValueError(
                f"{path} has format version {content[_KEY]}, and this release reads 1 to {_FORMAT_VERSION}; "
                "upgrade torch-atgm"
            )
        return cls._from_content(content)

    def __repr__(self) -> str:
        return f"Transform(pairs={len(self._maps)})" if self._batched else f"Transform(matrix={self.matrix.tolist()})"
