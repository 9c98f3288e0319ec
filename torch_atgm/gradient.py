"""An objective's gradient from autograd, in whatever mode the caller runs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torch_atgm.tensors import is_exporting


def _traced(objective: Callable[..., Tensor], shapes: list[list[int]], dtype: torch.dtype) -> Callable[..., Tensor]:
    from torch.fx.experimental.proxy_tensor import make_fx

    traced: Callable[..., Tensor] = make_fx(torch.func.grad(objective))(*(torch.ones(s, dtype=dtype) for s in shapes))
    return traced


def gradient(objective: Callable[..., Tensor], point: Tensor, *data: Tensor) -> Tensor:
    """Of the number ``objective(point, *data)`` by `point`. It can be differentiated in turn."""
    if is_exporting() and not torch.compiler.is_dynamo_compiling():
        # Export would record autograd's saved tensors as constants, so it gets the operators that autograd runs.
        shapes = [list(map(int, tensor.shape)) for tensor in (point, *data)]
        with ThreadPoolExecutor(1) as untraced:
            traced = untraced.submit(_traced, objective, shapes, point.dtype).result()
        return traced(point, *data)
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        found: Tensor = torch.func.grad(objective)(point, *data)
        return found
    # `torch.func` refuses to run inside a checkpoint. Hooks of its own keep this graph from one.
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (point, *data))
    with torch.inference_mode(False), torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda kept: kept):
        data = tuple(tensor.clone() if tensor.is_inference() else tensor for tensor in data)
        point = point.clone().requires_grad_()
        return torch.autograd.grad(objective(point, *data), point, create_graph=tracked)[0]
