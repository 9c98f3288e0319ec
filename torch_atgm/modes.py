"""What depends on the mode in which torch runs: eager, compiled, exported, transformed, or without gradients.

Every private interface of torch that the package uses is named in this file. They were tried on torch 2.6 and 2.14.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import saved_tensors_hooks
from torch.utils import _pytree
from torch.utils.checkpoint import checkpoint

Function = Callable[..., Tensor]
Result = TypeVar("Result")
pytree, assert_in_graph = _pytree, torch._assert_async
# Compared once, since each comparison parses both versions.
_HAS_EXPORT_FLAG = torch.__version__ >= "2.7"


def run_eagerly(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Call `function` behind a graph break: its shapes and loops depend on the data, so tracing would not end well.

    Decorating with `torch.compiler.disable` instead would load the compiler, for seconds, in every import.
    """
    if torch.compiler.is_compiling():
        function = torch.compiler.disable(function)
    return function(*arguments, **keywords)


def constant_result(function: Callable[..., Result]) -> Callable[..., Result]:
    """As `torch.compiler.assume_constant_result`, which would load the compiler in every import too."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_transformed() -> bool:
    """Whether this runs under `vmap` or another transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def in_custom_function() -> bool:
    """Whether this is the forward pass of an autograd function, such as a reentrant checkpoint's first."""
    if torch.compiler.is_compiling():
        return False
    return not (torch.is_grad_enabled() or torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    is_on = device.type in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Half precision cannot hold the geometry."""
    return nullcontext() if autocast_dtype(device) is None else torch.autocast(device.type, enabled=False)


def with_present_autocast(function: Callable[[Tensor], Tensor], device: torch.device) -> Callable[[Tensor], Tensor]:
    """The `function`, under the autocast that holds now, wherever it is called later."""
    if (dtype := autocast_dtype(device)) is None:
        return function

    def cast(values: Tensor) -> Tensor:
        with torch.autocast(device.type, dtype):
            return function(values)

    return cast


def is_exporting() -> bool:
    """The flag behind `torch.compiler.is_exporting`, which under torch 2.7 to 2.11 is true in any compiled code."""
    return torch.jit.is_tracing() or (_HAS_EXPORT_FLAG and torch.compiler._is_exporting_flag)


def is_faked() -> bool:
    """Whether new tensors are fake ones, which have a shape and no values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def readable(tensor: Tensor) -> bool:
    """Whether Python can look at its values for nothing."""
    return tensor.is_cpu and can_wait_for(tensor)


def are_plain(*tensors: Tensor) -> bool:
    """Whether a loop or a custom backward pass may take them, which would lose a tangent of forward-mode autograd."""
    return readable(tensors[0]) and are_eager(*tensors)


def are_eager(*tensors: Tensor) -> bool:
    """The same on any device."""
    return not _is_traced() and all(unpack_dual(tensor).tangent is None for tensor in tensors)


def recomputed(function: Function, *tensors: Tensor) -> Tensor:
    """On a device, where memory is scarcer than time, what `function` would keep for its gradient is computed twice."""
    if readable(tensors[0]) or not (torch.is_grad_enabled() and tensors[0].requires_grad and are_eager(*tensors)):
        return function(*tensors)
    return checkpoint(function, *tensors, use_reentrant=False, preserve_rng_state=False)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing()


def can_wait_for(tensor: Tensor) -> bool:
    """Whether Python can look at its values at all, perhaps by waiting for a device."""
    if _is_traced() or tensor.is_meta or is_faked():
        return False
    return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def to_host(values: Tensor) -> Any:
    """`values` as Python lists. It makes the host wait for the device."""
    return values.tolist()


def tied_zero(values: Sequence[Any], like: Tensor, dtype: torch.dtype) -> Tensor:
    """An exact 0 beside `like`. A backward pass through it gives a gradient to every tensor among the `values`."""
    tracked = [
        value for value in values if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()
    ]
    if not tracked or is_exporting():
        return like.new_zeros((), dtype=dtype)
    return torch.cat([value.flatten()[:0].to(like.device, dtype) for value in tracked]).sum()


def anywhere(flags: Tensor, dim: int) -> Tensor:
    """As `any`, which is many times slower on a CPU."""
    return flags.any(dim) if not readable(flags) or flags.shape[dim] == 0 else flags.to(torch.uint8).amax(dim) > 0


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
    if torch.compiler.is_compiling() or is_transformed():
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
