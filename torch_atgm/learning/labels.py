"""The true partners that follow from a true pose."""

import torch
from torch import Tensor

from torch_atgm.kernels.choices import nearest
from torch_atgm.learning.losses import IGNORED
from torch_atgm.pipeline.inputs import as_tensor, gather_inputs
from torch_atgm.tensors import take_rows


def _closest(points: Tensor, others: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    near = nearest(points.permute(2, 0, 1), others.permute(2, 0, 1), mask, 1)
    rows = near.places[..., 0]
    return rows, (take_rows(others, rows) - points).norm(dim=2).where(near.found[..., 0], torch.inf)


@torch.no_grad()
def pose_labels(
    x: Tensor, y: Tensor, matrix: Tensor, radius: float, x_mask: Tensor | None = None, y_mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`truth` and `y_truth` for `matching_loss`, from the `matrix` that takes x to y.

    That is (B, d + 1, d + 1) or (B, d, d + 1), and acts on columns.
    Points that are each other's nearest, within the `radius` in y's unit, are partners. A point with none within the
    `radius` has no partner. All others are ignored.
    """
    inputs = gather_inputs(x, y, x_mask=x_mask, y_mask=y_mask)
    (batch, _, dim), matrix = inputs.x.shape, as_tensor("matrix", matrix, inputs.x.device)
    lead = (batch,) if inputs.batched else ()
    if matrix.shape not in ((*lead, dim, dim + 1), (*lead, dim + 1, dim + 1)):
        raise ValueError(f"matrix must be {(*lead, dim + 1, dim + 1)}, or lack its last row; got {tuple(matrix.shape)}")
    if not radius > 0:
        raise ValueError(f"radius must be a distance above 0; got {radius!r}")
    masks = inputs.x_mask, inputs.y_mask
    labels = [torch.full_like(mask, -1, dtype=torch.long).where(mask, IGNORED) for mask in masks]
    if not inputs.is_empty:
        x, y = (
            side.to(inputs.result_dtype).where(mask[..., None], 0)
            for side, mask in zip((inputs.x, inputs.y), masks, strict=True)
        )
        moved = torch.nn.functional.pad(x, (0, 1), value=1) @ matrix.to(x).mT
        moved = moved if moved.shape[2] == dim else moved[..., :dim] / moved[..., dim:]
        found = _closest(moved, y, inputs.y_mask), _closest(y, moved, inputs.x_mask)
        for side, ((rows, gaps), (back, _)) in enumerate((found, found[::-1])):
            is_mutual = back.gather(1, rows) == torch.arange(rows.shape[1], device=rows.device)
            labels[side] = rows.where(is_mutual, IGNORED).where(masks[side] & (gaps <= radius), labels[side])
    return (labels[0], labels[1]) if inputs.batched else (labels[0][0], labels[1][0])
