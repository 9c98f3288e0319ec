"""Pictures, as a viewer shows them."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from torch_atgm.files.point_file import PointFile


def open_upright(path: Path) -> Image.Image:
    """Turned as its EXIF data says, which is how it stood when its points were marked."""
    with Image.open(path) as image:
        return ImageOps.exif_transpose(image)


def as_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # converting would clip 16-bit and float images at 255
        values = np.asarray(image, dtype=np.float64)
        image = Image.fromarray((255 * (values - values.min()) / max(np.ptp(values), 1e-12)).astype(np.uint8))
    return image.convert("RGB")


def in_pixels(file: PointFile, picture: Path | None) -> PointFile:
    """As it lies on its `picture`, if there is one."""
    return file if picture is None or file.scale is None else file.on_picture(open_upright(picture).height)
