"""An objective's gradient from autograd, in whatever mode the caller runs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torch_atgm.tensors import is_exporting

Function = Callable[..., Tensor]


def value_and_gradient(objective: Function, point: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
    """``objective(point, *data)``, detached, and the gradient of its sum by `point`, which has a gradient in turn."""
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (point, *data))
    # Hooks of its own keep this graph from a surrounding checkpoint, which would rerun its function to unpack it.
    with torch.inference_mode(False), torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda kept: kept):
        # Autograd cannot record tensors made in inference mode, but it can record copies made outside it.
        data = tuple(tensor.clone() if tensor.is_inference() else tensor for tensor in data)
        point = point.clone().requires_grad_()
        value = objective(point, *data)
        (found,) = torch.autograd.grad(value, point, torch.ones_like(value), create_graph=tracked)
    return value.detach(), found


def gradient(summands: Function, point: Tensor, *data: Tensor) -> Tensor:
    """The same gradient, also under `torch.compile`, `torch.export` and `torch.vmap`.

    `summands` gives the objective's terms before they are summed. Its gradient then names no size, so that one traced
    copy of it serves an export of varying shapes.
    """
    if is_exporting() and not torch.compiler.is_dynamo_compiling():
        # Export would record autograd's saved tensors as constants, so it gets the operators that autograd runs.
        with ThreadPoolExecutor(1) as untraced:
            ranks = [tensor.ndim for tensor in (point, *data)]
            traced = untraced.submit(_traced, summands, ranks, point.dtype).result()
        return traced(point, *data)
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return _functional_gradient(summands, point, *data)
    return value_and_gradient(summands, point, *data)[1]  # `torch.func` refuses to run inside a checkpoint


def _functional_gradient(summands: Function, point: Tensor, *data: Tensor) -> Tensor:
    values, pull_back = torch.func.vjp(lambda moved: summands(moved, *data), point)[:2]
    found: Tensor = pull_back(torch.ones_like(values))[0]
    return found


def _traced(summands: Function, ranks: list[int], dtype: torch.dtype) -> Function:
    from torch.fx.experimental.proxy_tensor import make_fx

    examples = (torch.ones([2] * rank, dtype=dtype) for rank in ranks)
    traced: Function = make_fx(lambda *tensors: _functional_gradient(summands, *tensors))(*examples)
    return traced
