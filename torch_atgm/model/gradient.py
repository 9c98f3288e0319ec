"""An objective's gradient from autograd, in whatever mode the caller runs."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks


def gradient(objective: Callable[..., Tensor], point: Tensor, *data: Tensor) -> Tensor:
    """Of the number ``objective(point, *data)`` by `point`. It can be differentiated in turn."""
    # An exported program cannot be saved with the wrappers of `torch.func`, but takes the operators of autograd.
    if (
        torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    ) or torch._C._are_functorch_transforms_active():
        found: Tensor = torch.func.grad(objective)(point, *data)
        return found
    # `torch.func` refuses to run inside a checkpoint. Hooks of its own keep this graph from one.
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (point, *data))
    with torch.inference_mode(False), torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda kept: kept):
        data = tuple(tensor.clone() if tensor.is_inference() else tensor for tensor in data)
        point = point.clone().requires_grad_()
        return torch.autograd.grad(objective(point, *data), point, create_graph=tracked)[0]
