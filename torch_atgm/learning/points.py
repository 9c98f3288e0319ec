"""The view of a point set that the learned modules share."""

import torch
from torch import Tensor

from torch_atgm.geometry.frames import normalise
from torch_atgm.pipeline.inputs import as_mask


def normalised(points: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """(n, d) or (B, n, d) `points` as a batch in the layer's own frame and precision, and the batch's mask."""
    mask = as_mask("mask", mask, tuple(points.shape[:-1]), points.device)
    points, mask = (points, mask) if points.ndim == 3 else (points[None], mask[None])
    return normalise(points.float() if points.device.type == "mps" else points.double(), mask).points, mask


def with_box(centred: Tensor) -> Tensor:
    """(B, n, d) -> (B, n, 2 d): the points, and their places in their bounding box."""
    # The padding sits at the centre, so it does not stretch the box.
    low, high = centred.amin(1, keepdim=True), centred.amax(1, keepdim=True)
    return torch.cat([centred, 2 * ((2 * centred - low - high) / (high - low).clamp_min(1e-3))], -1)
