"""An order of the points that does not depend on the caller's."""

import numpy as np
import torch
from torch import Tensor

from torch_atgm import tensors


def canonical_order(points: Tensor, mask: Tensor) -> Tensor:
    """(B, n) rows that put the real points first, sorted by their coordinates, whatever order they came in."""
    keys = torch.where(mask[..., None], points.detach(), torch.inf)
    if not tensors.on_accelerator(keys):
        return torch.from_numpy(np.lexsort(keys.numpy().transpose(2, 0, 1)[::-1]))
    *earlier, last = keys.unbind(-1)
    order = last.argsort(dim=1, stable=True)
    for key in reversed(earlier):
        order = order.gather(1, key.gather(1, order).argsort(dim=1, stable=True))
    return order
