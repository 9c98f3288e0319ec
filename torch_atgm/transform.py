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


class Transform:
    """Carries any points from x's frame into y's, in the caller's units. Get one from `Matching.transform`.

    It takes (..., d) points. That of a batch takes (B, ..., d), and ``transform[b]`` is one pair's. Gradients reach
    the points that it carries forward, and not the match behind it.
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
        """(d + 1, d + 1) in float64, acting on columns (p, 1): the whole of a `motion`, or the pose of a smooth map."""
        return torch.stack([pair.matrix() for pair in self._maps]) if self._batched else self._maps[0].matrix()

    def detach(self) -> "Transform":
        return self

    @staticmethod
    def joined(batches: Sequence["Transform"]) -> "Transform":
        return Transform([pair for batch in batches for pair in batch._maps], True)

    def __getitem__(self, pairs: Any) -> "Transform":
        if not self._batched:
            raise TypeError("this transform is of one pair, so it has no pairs to index")
        chosen = np.arange(len(self._maps))[pairs.cpu().numpy() if isinstance(pairs, Tensor) else pairs]
        return Transform([self._maps[k] for k in np.atleast_1d(chosen)], np.ndim(chosen) > 0)

    def _apply(self, direction: str, points: Any) -> Tensor:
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
        from torch_atgm.files.atomic import replacing  # the layer needs none of that package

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
