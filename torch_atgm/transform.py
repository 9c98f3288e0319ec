"""The fitted map from x's frame into y's."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch_atgm.geometry.pair_map import PairMap

# Format 1 is the same, without the parts `tilt` and `max_shift`.
_KEY, _FORMAT_VERSION = "torch_atgm_transform", 2


def _as_points(points: Any) -> Tensor:
    return points if isinstance(points, Tensor) else torch.from_numpy(np.array(points, np.float64))


def _check_shape(points: Tensor, lead: tuple[int, ...], dim: int) -> None:
    if points.ndim <= len(lead) or points.shape[-1] != dim or points.shape[: len(lead)] != lead:
        raise ValueError(
            f"points must have shape ({''.join(f'{n}, ' for n in lead)}..., {dim}); got {tuple(points.shape)}"
        )


class Transform:
    """Carries any points from x's frame into y's, in the caller's units. Get one from `Matching.transform`.

    It takes (..., d) points. That of a batch takes (B, ..., d), and ``transform[b]`` is one pair's. Gradients reach
    the points that it carries forward. They reach the match behind it only from the steps under a `motion`.
    """

    def __init__(self, maps: Sequence["PairMap"], batched: bool) -> None:
        self._maps, self._batched = list(maps), batched
        # "LPS", "RAS" or None for each end, where the command line read them from files.
        self.frames: tuple[str | None, str | None] = None, None

    def __call__(self, points: Any) -> Tensor:
        return self._apply("forward", points)

    def inverse(self, points: Any) -> Tensor:
        """From y's frame back into x's."""
        return self._apply("inverse", points)

    @property
    def matrix(self) -> Tensor:
        """(d + 1, d + 1), acting on columns (p, 1): the whole of a `motion`, or the pose of a smooth map."""
        return torch.stack([pair.matrix() for pair in self._maps]) if self._batched else self._maps[0].matrix()

    def detach(self) -> "Transform":
        return self

    def to(self, *arguments: Any, **options: Any) -> "Transform":
        """It stays on the CPU, and takes points from any device."""
        return self

    def joined(self, others: Sequence["Transform"]) -> "Transform":
        """With the pairs of the `others` after its own."""
        return Transform([pair for batch in (self, *others) for pair in batch._maps], True)

    def __getitem__(self, pairs: Any) -> "Transform":
        if not self._batched:
            raise TypeError("this transform is of one pair, so it has no pairs to index")
        chosen = np.arange(len(self._maps))[pairs.cpu().numpy() if isinstance(pairs, Tensor) else pairs]
        return Transform([self._maps[k] for k in np.atleast_1d(chosen)], np.ndim(chosen) > 0)

    def _apply(self, direction: str, points: Any) -> Tensor:
        given = _as_points(points)
        if not self._maps:
            return given
        _check_shape(given, (len(self._maps),) if self._batched else (), dim := len(self._maps[0].parts["origin"]))
        sets = given.cpu().double().reshape(len(self._maps), given.numel() // dim // len(self._maps), dim)
        # A point that is not finite, as padding may be, comes back as NaN.
        real = sets.isfinite().all(2, keepdim=True)
        moved = torch.stack(
            [getattr(pair, direction)(rows) for pair, rows in zip(self._maps, sets.masked_fill(~real, 0), strict=True)]
        )
        dtype = torch.promote_types(given.dtype, torch.float32) if given.is_floating_point() else torch.float64
        return moved.masked_fill(~real, torch.nan).view(given.shape).to(dtype).to(given.device)

    def _content(self) -> dict[str, Any]:
        return {
            _KEY: _FORMAT_VERSION,
            "batched": self._batched,
            "frames": self.frames,
            "maps": [pair.parts for pair in self._maps],
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Self:
        from torch_atgm.geometry.pair_map import PairMap  # the layer needs none of its k-d trees

        transform = cls([PairMap(**parts) for parts in content["maps"]], content["batched"])
        transform.frames = content["frames"]
        return transform

    def __getstate__(self) -> dict[str, Any]:
        return self._content()

    def __setstate__(self, content: dict[str, Any]) -> None:
        vars(self).update(vars(self._from_content(content)))

    def save(self, path: str | PathLike[str]) -> None:
        from torch_atgm.atomic import replacing  # a call of the layer does not load it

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


class DeviceTransform(Transform):
    """An affine `matrix` that stays on its device and in its graph. It is saved as a plain `Transform`."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix, self._batched, self.frames = matrix, matrix.ndim == 3, (None, None)

    @property
    def matrix(self) -> Tensor:
        return self._matrix

    @property
    def _maps(self) -> list["PairMap"]:  # type: ignore[override]
        from torch_atgm.geometry.pair_map import PairMap

        return [PairMap.of_matrix(matrix) for matrix in self._matrix.reshape(-1, *self._matrix.shape[-2:])]

    def __call__(self, points: Any) -> Tensor:
        given, lead, dim = _as_points(points), tuple(self._matrix.shape[:-2]), self._matrix.shape[-1] - 1
        _check_shape(given, lead, dim)
        dtype = torch.promote_types(given.dtype, torch.float32) if given.is_floating_point() else torch.float64
        matrix = self._matrix.to(given.device, torch.promote_types(dtype, self._matrix.dtype))
        matrix = matrix.view(*lead, *[1] * (given.ndim - len(lead) - 1), dim + 1, dim + 1)[..., :dim, :]
        # A point that is not finite, as padding may be, comes back as NaN, and spoils no gradient.
        real = given.isfinite().all(-1, keepdim=True)
        moved = (matrix[..., :dim] * given.where(real, 0)[..., None, :]).sum(-1) + matrix[..., dim]
        return moved.where(real, torch.nan).to(dtype)

    def detach(self) -> Transform:
        return DeviceTransform(self._matrix.detach())

    def to(self, *arguments: Any, **options: Any) -> Transform:
        return DeviceTransform(self._matrix.to(*arguments, **options))

    def joined(self, others: Sequence[Transform]) -> Transform:
        return DeviceTransform(torch.cat([batch.matrix.to(self._matrix.device) for batch in (self, *others)]))

    def __getitem__(self, pairs: Any) -> Transform:
        return DeviceTransform(self._matrix[pairs]) if self._batched else super().__getitem__(pairs)

    def __reduce_ex__(self, _protocol: Any) -> tuple[Any, ...]:
        return Transform, ([], False), self._content()
