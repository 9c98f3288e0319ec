"""A model's encoder, which gives each point its features."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_atgm.learning.batches import Side
from torch_atgm.learning.encoders.features import GeometryEncoder
from torch_atgm.learning.encoders.images import ImageEncoder
from torch_atgm.learning.encoders.relative import RelativeEncoder


class Encoder(nn.Module):
    """The data's own features, then those of `geometry` and of an `image`. The `config` is `MatchingModel`'s."""

    def __init__(self, config: dict[str, Any], backbone: str | nn.Module | None) -> None:
        super().__init__()
        self._dim, self._own, geometry = config["dim"], config["feature_dim"], config["geometry"]
        if geometry not in (True, False, "relative"):
            raise ValueError(f"geometry must be True, False or 'relative'; got {geometry!r}")
        kind = RelativeEncoder if geometry == "relative" else GeometryEncoder
        self.geometry = kind(dim=self._dim) if geometry else None
        settings = {"weights": config["backbone_weights"], "fine_tune": config["fine_tune"]}
        self.image = None if backbone is None else ImageEncoder(backbone, **settings)
        self.channels = self._own + sum(part.out_channels for part in (self.geometry, self.image) if part is not None)

    def raw(self, side: Side, dtype: torch.dtype) -> Tensor | None:
        """The data's own and the backbone's, which mean something before any training."""
        if side.points.shape[-1] != self._dim:
            raise ValueError(f"the model has dim={self._dim}, but the points have {side.points.shape[-1]}")
        if side.raw is not None:
            return side.raw.to(dtype)
        parts = []
        if self._own:
            if side.features is None or side.features.shape[-1] != self._own:
                raise ValueError(f"the model needs node features of feature_dim={self._own} channels")
            parts.append(side.features)
        if self.image is not None:
            parts.append(self.image(side.images, side.pixels, side.keys))
        return torch.cat([part.to(dtype) for part in parts], -1) if parts else None

    def forward(self, side: Side, dtype: torch.dtype) -> Tensor | None:
        raw = self.raw(side, dtype)
        if self.geometry is None:
            return raw
        placed: Tensor = self.geometry(side.points, side.mask)
        return placed if raw is None else torch.cat([raw[..., : self._own], placed, raw[..., self._own :]], -1)
