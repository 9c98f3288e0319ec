"""Assignment on a CUDA card, through ``torch-linear-assignment``."""

import functools
import importlib.util
import sys
import warnings

import torch
from torch import Tensor

from torch_atgm.tensors import prefix_mask


@functools.cache
def has_kernel(device: torch.device) -> bool:
    """Whether the Triton kernel can serve `device`. Warns, once, when a CUDA card has to do without."""
    if device.type != "cuda":
        return False
    if importlib.util.find_spec("torch_linear_assignment") is None:
        reason = "torch-linear-assignment is not installed (install torch-atgm's 'gpu' extra)"
    elif sys.platform != "linux" or torch.cuda.get_device_capability(device) < (8, 0):
        reason = "its GPU solver needs Linux and compute capability 8.0 or more"
    else:
        return True
    warnings.warn(f"torch-atgm copies each step's costs to the CPU, because {reason}.", RuntimeWarning, stacklevel=2)
    return False


@torch.library.custom_op("torch_atgm::kernel_assignment", mutates_args=())
def _kernel(cost: Tensor) -> Tensor:
    from torch_linear_assignment import batch_linear_assignment

    return batch_linear_assignment(cost)


@_kernel.register_fake
def _kernel_shape(cost: Tensor) -> Tensor:
    return cost.new_empty(cost.shape[:2], dtype=torch.long)


def solve_on_device(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Solve (B, S, m, n) costs with a kernel that knows no masks.

    Allowed costs are mapped to [0, 1] and forbidden ones above any full match, then all are shifted below the
    padding's zero. An optimum thus uses as many real entries as it can, and the shift favours no such choice.
    """
    m, n = cost.shape[-2:]
    real = (prefix_mask(rows, m)[:, :, None] & prefix_mask(columns, n)[:, None, :])[:, None]
    allowed = real & cost.isfinite()
    low = cost.masked_fill(~allowed, torch.inf).amin((-2, -1), keepdim=True)
    high = cost.masked_fill(~allowed, -torch.inf).amax((-2, -1), keepdim=True)
    scaled = (cost - low) / (high - low).clamp_min(torch.finfo(cost.dtype).tiny)
    # Dropping a real entry for padding must never pay, not even to dodge a forbidden one.
    penalty = min(m, n) + 1.0
    encoded = torch.where(real, torch.where(allowed, scaled, penalty) - penalty - 1, 0.0)
    indices = _kernel(encoded.flatten(0, 1)).unflatten(0, cost.shape[:2])
    kept = allowed.gather(-1, indices.clamp_min(0)[..., None])[..., 0]
    return indices.masked_fill(~kept, -1)
