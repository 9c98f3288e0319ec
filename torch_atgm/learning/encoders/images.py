"""Node features from an image backbone."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_atgm.learning.encoders import dinov2

_RESNET = ("layer2", "layer3", "layer4")
# The feature maps sampled from each torchvision network, at strides of about 8, 16 and 32.
_TAPS = {
    "resnet18": _RESNET,
    "resnet34": _RESNET,
    "resnet50": _RESNET,
    "vgg16": ("features.20", "features.25"),
    "vgg16_bn": ("features.29", "features.36"),
    "mobilenet_v3_small": ("features.3", "features.8", "features.11"),
    "efficientnet_b0": ("features.3", "features.5", "features.7"),
    "convnext_tiny": ("features.3", "features.5", "features.7"),
}
_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_CACHE_BYTES = 2 << 30
_Statistics = tuple[Sequence[float], Sequence[float]]


def _torchvision(name: str, weights: str | Path | None) -> tuple[nn.Module, _Statistics]:
    from torchvision.models import get_model, get_model_weights
    from torchvision.models.feature_extraction import create_feature_extractor

    published = weights in get_model_weights(name).__members__
    try:
        network = get_model(name, weights=weights if published else None)
    except OSError as error:
        raise OSError(f"could not download the weights of {name} ({error}); pass a local file instead") from error
    if weights is not None and not published:
        network.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))
    preset = get_model_weights(name)[str(weights)].transforms() if published else None
    return create_feature_extractor(network, list(_TAPS[name])), (preset.mean, preset.std) if preset else _IMAGENET


class _Named(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, name: str, weights: str | Path | None) -> None:
        super().__init__()
        if name not in (names := (dinov2.NAME, *_TAPS)):
            raise ValueError(f"backbone must be a module or one of {', '.join(names)}; got {name!r}")
        self.body, statistics = _torchvision(name, weights) if name in _TAPS else (dinov2.Dinov2(weights), _IMAGENET)
        # Each set of weights has its own statistics. They are buffers, so that a saved model keeps them.
        for buffer, values in zip(("mean", "std"), statistics, strict=True):
            self.register_buffer(buffer, torch.tensor(values)[:, None, None])
        self.register_load_state_dict_pre_hook(_usual_statistics)

    def forward(self, images: Tensor) -> Any:
        return self.body((images - self.mean) / self.std)


def _usual_statistics(_: nn.Module, state: dict[str, Tensor], prefix: str, *__: object) -> None:
    """A state saved without them was trained with ImageNet's usual ones."""
    for name, values in zip(("mean", "std"), _IMAGENET, strict=True):
        state.setdefault(prefix + name, torch.tensor(values)[:, None, None])


class ImageEncoder(nn.Module):
    """Samples a backbone's feature maps at the keypoints. `out_channels` is the width of the result.

    Args:
        backbone: "dinov2_small", a torchvision name such as "resnet18", or a module from (B, 3, H, W) RGB in [0, 1]
            to one feature map or several.
        weights: for a named backbone: "DEFAULT" or another of torchvision's names for its weights, the path of a
            file of them, or None for random weights.
        fine_tune: whether the backbone learns. Its batch statistics stay fixed either way, as batches are small.
    """

    def __init__(
        self, backbone: str | nn.Module = "resnet18", *, weights: str | Path | None = "DEFAULT", fine_tune: bool = False
    ) -> None:
        super().__init__()
        self.backbone = _Named(backbone, weights) if isinstance(backbone, str) else backbone
        self.backbone.requires_grad_(fine_tune).eval()
        self.fine_tune = fine_tune
        self._cache: dict[Hashable, list[Tensor]] = {}
        self.register_load_state_dict_post_hook(_forget)
        with torch.no_grad():
            like = next(self.backbone.parameters(), torch.zeros(()))
            self.out_channels = sum(level.shape[1] for level in self._maps(like.new_zeros(1, 3, 224, 224)))

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.backbone.eval()
        return self

    def forward(self, images: Tensor, points: Tensor, keys: Sequence[Hashable] | None = None) -> Tensor:
        """(B, 3, H, W) images and (B, n, 2) pixel positions as (x, y) -> (B, n, out_channels).

        Images are uint8, or floats in [0, 1]. A frozen encoder keeps the maps of images that `keys` name, up to 2 GB.
        """
        if images.ndim != 4 or images.shape[1] != 3 or points.shape[::2] != (len(images), 2):
            raise ValueError(f"images must be (B, 3, H, W) and points (B, n, 2); got {images.shape} and {points.shape}")
        maps = self._maps(images) if keys is None or self.fine_tune else self._cached_maps(images, keys)
        size = torch.tensor(images.shape[:1:-1], device=points.device)
        grid = (2 * (points.float().nan_to_num(0, 0, 0) + 0.5) / size - 1)[:, None]
        samples = [
            nn.functional.grid_sample(level.float(), grid, padding_mode="border", align_corners=False)[:, :, 0].mT
            for level in maps
        ]
        return torch.cat([nn.functional.layer_norm(sample, sample.shape[-1:]) for sample in samples], -1)

    def _maps(self, images: Tensor) -> list[Tensor]:
        like = next(self.backbone.parameters(), torch.zeros(()))
        maps = self.backbone((images if images.is_floating_point() else images / 255).to(like.dtype))
        return [maps] if isinstance(maps, Tensor) else list(maps.values() if isinstance(maps, Mapping) else maps)

    def _cached_maps(self, images: Tensor, keys: Sequence[Hashable]) -> list[Tensor]:
        known = {key: self._cache[key] for key in keys if key in self._cache}
        new = {key: row for row, key in enumerate(keys) if key not in known}
        if new:
            with torch.no_grad():
                maps = self._maps(images[list(new.values())])
            size = sum(level[0].nbytes for level in maps)
            for row, key in enumerate(new):
                known[key] = [level[row].to("cpu", copy=True) for level in maps]
                if (len(self._cache) + 1) * size <= _CACHE_BYTES:
                    self._cache[key] = known[key]
        return [torch.stack(level).to(images.device) for level in zip(*(known[key] for key in keys), strict=True)]


def _forget(encoder: ImageEncoder, _: object) -> None:
    encoder._cache.clear()
