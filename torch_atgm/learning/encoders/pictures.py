"""An object's picture as the square that an image encoder sees."""

import functools
import hashlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_atgm.datasets.pair import Keypoints
from torch_atgm.files.pictures import as_rgb, open_upright

Box = tuple[float, float, float, float]
_CHANNELS = (1, 3, 4)


class Picture(NamedTuple):
    """A (3, size, size) uint8 `image`, the keypoints' (n, 2) `pixels` in it, and a `key` that names it."""

    image: Tensor
    pixels: Tensor
    key: str


def picture_of(side: Keypoints, size: int, mirrored: bool = False) -> Picture:
    """The object's box, or else the whole image, stretched to a square."""
    if side.image is None:
        raise ValueError("the model has an image backbone, but these keypoints come without an image")
    if isinstance(side.image, str | PathLike):
        status = Path(side.image).stat()
        name = f"{side.image} {status.st_mtime_ns} {status.st_size}"  # a rewritten file is another picture
        image, box = _from_file(Path(side.image), name, side.box, size)
    else:
        image, box = _square(_as_image(side.image), side.box, size)
        name = hashlib.sha256(image.numpy().tobytes()).hexdigest()
    corner, extent = np.array(box[:2]), np.subtract(box[2:], box[:2])
    pixels = torch.from_numpy((side.points - corner + 0.5) * size / extent - 0.5).float()
    if mirrored:
        image, pixels[:, 0] = image.flip(2), size - 1 - pixels[:, 0]
    return Picture(image, pixels, f"{name} {box} {size} {mirrored}")


def _as_image(given: Any) -> Image.Image:
    if isinstance(given, Image.Image):
        return given
    if isinstance(given, Tensor):
        given = (given.detach().float() if given.is_floating_point() else given).cpu().numpy()
    pixels = np.asarray(given)
    if pixels.ndim == 3 and pixels.shape[2] not in _CHANNELS and pixels.shape[0] in _CHANNELS:
        pixels = pixels.transpose(1, 2, 0)
    if pixels.ndim not in (2, 3) or pixels.shape[2:] not in ((), (1,), (3,), (4,)) or pixels.dtype.kind not in "biuf":
        raise ValueError(
            f"image must be a path, a PIL image, or numbers of shape (H, W, 3) or (3, H, W); got {pixels.shape}"
        )
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    is_share = pixels.dtype.kind in "bf" and pixels.min() >= 0 and pixels.max() <= 1
    if pixels.ndim == 2 and not is_share:  # one channel of any range is stretched to its own
        return Image.fromarray(pixels if pixels.dtype == np.uint8 else pixels.astype(np.float32))
    if not 0 <= pixels.min() <= pixels.max() <= 255:
        raise ValueError("image must hold values from 0 to 1 or to 255; pass it before any normalisation")
    return Image.fromarray(np.rint(pixels * (255.0 if is_share else 1.0)).astype(np.uint8))


@functools.lru_cache(maxsize=2048)
def _from_file(path: Path, _version: str, box: Box | None, size: int) -> tuple[Tensor, Box]:
    return _square(open_upright(path), box, size)


def _square(image: Image.Image, box: Box | None, size: int) -> tuple[Tensor, Box]:
    left, top, right, bottom = (round(edge) for edge in box or (0, 0, *image.size))
    whole = left, top, max(right, left + 1), max(bottom, top + 1)
    square = as_rgb(image).crop(whole).resize((size, size), Image.Resampling.BILINEAR)
    return torch.from_numpy(np.array(square)).permute(2, 0, 1).contiguous(), whole
