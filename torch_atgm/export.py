"""The steps as an ONNX file."""

import copy
import importlib.util
import io
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_atgm.atomic import replacing
from torch_atgm.layer import ATGMLayer, variant

_OPSET, _LARGEST = 18, torch.finfo(torch.float32).max
_INPUTS, _OUTPUTS = ["x", "y", "x_features", "y_features", "x_mask", "y_mask"], ["indices", "confidence"]


def _logaddexp(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([a, b]).logsumexp(0)


class _ScatterReduce(torch.autograd.Function):
    """The exporter's own rule branches on the rank, which leaves an If node with wrong shapes."""

    @staticmethod
    def forward(_context: Any, start: Tensor, axis: int, places: Tensor, values: Tensor, reduction: str) -> Tensor:
        return torch.scatter_reduce(start, axis, places, values, reduction)

    @staticmethod
    def symbolic(graph: Any, start: Any, axis: int, places: Any, values: Any, reduction: str) -> Any:
        return graph.op("ScatterElements", start, places, values, axis_i=axis, reduction_s=reduction.removeprefix("a"))


def _eye(size: int, **options: Any) -> Tensor:
    """TensorRT refuses an EyeLike of a size that is not a constant."""
    numbers = torch.arange(size)
    return (numbers[:, None] == numbers).to(options["dtype"])


def _nan_to_num(values: Tensor, posinf: float = _LARGEST, neginf: float = -_LARGEST) -> Tensor:
    return values.where(values < torch.inf, (values > 0) * posinf).where(values != -torch.inf, neginf)


def _layer_norm(values: Tensor, _shape: Any, weight: Tensor, bias: Tensor, eps: float) -> Tensor:
    centred = values - values.mean(-1, keepdim=True)
    return centred * (centred.square().mean(-1, keepdim=True) + eps).rsqrt() * weight + bias


def _argsort(keys: Tensor, dim: int, stable: bool) -> Tensor:
    """Of (B, k) whole numbers, by counting. An exported sort is not stable, and TensorRT refuses a long one."""
    rows = torch.arange(keys.shape[1]).expand_as(keys)
    keys = keys.long() * keys.shape[1] + rows
    return rows.scatter(1, (keys[:, None] < keys[..., None]).sum(2), rows)


# What the exporter or TensorRT has no sound rule for, spelled so that it has.
_RESPELLED: dict[Any, Callable[..., Any]] = {
    Tensor.mT.__get__: lambda matrices: matrices.transpose(-2, -1),  # type: ignore[attr-defined]
    Tensor.cumsum: lambda values, axis: torch.cumsum(values if values.is_floating_point() else values.long(), axis),
    Tensor.scatter_reduce: _ScatterReduce.apply,
    Tensor.argsort: _argsort,
    Tensor.isfinite: lambda values: values.abs() < torch.inf,
    Tensor.nan_to_num: _nan_to_num,
    torch.nn.functional.layer_norm: _layer_norm,
    torch.eye: _eye,
    torch.logaddexp: _logaddexp,
}


class _Respelled(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return _RESPELLED.get(function, function)(*arguments, **keywords or {})


class _HardMatch(nn.Module):
    def __init__(self, layer: ATGMLayer) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, *given: Tensor) -> tuple[Tensor, ...]:
        count, m = given[0].shape[:2]
        masks = given[4:] or [torch.ones_like(points[..., 0]) > 0 for points in given[:2]]
        x, y, x_features, y_features = map(_filled, given[:4])
        x_mask, y_mask = (_filled(mask.float()[..., None])[..., 0] > 0 for mask in masks)
        with _Respelled():
            result = self.layer(x, y, x_mask, y_mask, x_features=x_features, y_features=y_features)
            pose = [result.transform.matrix[:count]] if self.layer._options.motion != "smooth" else []
            return result.indices[:count, :m], result.confidence[:count, :m], *pose


def _lack(size: Any) -> Any:
    """1 for a `size` of 0, and otherwise 0. In a trace a size is a tensor."""
    return (1 - size).clamp_min(0)


def _filled(values: Tensor) -> Tensor:
    """(B, k, c) `values`, with one pair or one point of padding where there is none. No maximum of nothing exists."""
    count, size, width = values.shape
    values = torch.cat([values, values.new_zeros(count, _lack(size), width)], 1)
    return torch.cat([values, values.new_zeros(_lack(count), values.shape[1], width)])


def export_onnx(
    layer: ATGMLayer, path: str | PathLike[str], *, feature_dim: int | None = None, dim: int = 2, masks: bool = False
) -> None:
    """Write the `layer`'s steps as one ONNX file, for any B, m and n, 0 included. It needs the `onnx` extra.

    The file takes float32 `x` (B, m, dim), `y` (B, n, dim), `x_features` (B, m, c) and `y_features` (B, n, c), and with
    `masks` also the boolean `x_mask` (B, m) and `y_mask` (B, n). It gives `indices` and `confidence`, both (B, m), and
    under a `motion` the (B, dim + 1, dim + 1) `matrix`. `feature_dim` is c, and is needed where the layer has none.
    """
    width = _checked_width(layer, feature_dim, dim)
    if importlib.util.find_spec("onnx") is None:
        raise ImportError("export_onnx needs the package onnx; install torch-atgm's 'onnx' extra")
    import onnx

    layer = copy.deepcopy(layer).to("cpu", torch.float32).requires_grad_(False)
    layer = variant(layer, method="frank_wolfe")  # the search cannot be exported
    sizes = [(size, axes) for axes in (dim, width) for size in (30, 40)]
    example = [torch.rand(2, *size, generator=torch.Generator().manual_seed(0)) for size in sizes]
    example += [points[..., 0] >= 0 for points in example[:2]] if masks else []
    inputs, outputs = _INPUTS[: len(example)], _OUTPUTS + ["matrix"] * (layer._options.motion != "smooth")
    varying = {name: {0: "B", 1: "n" if name.startswith("y") else "m"} for name in inputs + _OUTPUTS}
    varying |= {name: {0: "B"} for name in outputs[2:]}
    content = io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracer warns of every check of a shape
        # The exporter that traces takes seconds. The newer one reasons about each size symbolically, for minutes.
        torch.onnx.export(
            _HardMatch(layer).eval(),
            tuple(example),
            content,  # type: ignore[arg-type]
            input_names=inputs,
            output_names=outputs,
            opset_version=_OPSET,
            dynamic_axes=varying,
            dynamo=False,
        )
    model = onnx.load_from_string(content.getvalue())
    del model.graph.value_info[:]  # some of these inferred shapes are wrong, and a runtime infers its own
    with replacing(Path(path)) as file:
        file.write(model.SerializeToString())


def _checked_width(layer: ATGMLayer, feature_dim: int | None, dim: int) -> int:
    if not isinstance(layer, ATGMLayer):
        raise TypeError(f"layer must be an ATGMLayer, such as a model's `.layer`; got a {type(layer).__name__}")
    layer._options.check_steps("An export")
    own = layer._options.feature_dim
    width = feature_dim if own is None else own
    if not isinstance(width, int) or width < 1 or feature_dim not in (None, width):
        expected = "the width of the descriptors" if own is None else f"None, or the layer's own {own}"
        raise ValueError(f"feature_dim must be {expected}; got {feature_dim!r}")
    if dim not in (2, 3):
        raise ValueError(f"dim must be 2 or 3; got {dim!r}")
    return width
