"""The layer's arguments: brought to one form, and refused when they cannot be matched."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.weights import non_edges
from torch_atgm.tensors import outer_mask, take_matched, to_host

_WEIGHTS = ("edge_weights", "shift_weights")
_FEATURES = ("x_features", "y_features")
# Squares of larger numbers overflow float64.
_HUGE = 1e150


@dataclass(frozen=True)
class Inputs:
    """Batched tensors of consistent shapes on one device. Shared weights keep a batch size of 1."""

    x: Tensor
    y: Tensor
    x_mask: Tensor
    y_mask: Tensor
    unary: Tensor | None
    edge_weights: Tensor | None
    shift_weights: Tensor | None
    known: Tensor | None
    x_features: Tensor | None
    y_features: Tensor | None
    batched: bool

    @property
    def result_dtype(self) -> torch.dtype:
        return torch.float64 if torch.float64 in (self.x.dtype, self.y.dtype) else torch.float32


class PairError(ValueError):
    """Something is wrong with one pair of a batch."""

    def __init__(self, reason: str, pair: int | None = None) -> None:
        super().__init__(reason if pair is None else f"pair {pair}: {reason}")
        self.reason, self.pair = reason, pair


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Tensors as they are, arrays and nested lists as copies on `device`. Integers become float64, which holds them."""
    if not isinstance(value, Tensor):
        if isinstance(value, list | tuple) and value and hasattr(value[0], "pt"):  # OpenCV's keypoints
            value = [keypoint.pt for keypoint in value]
        try:
            if isinstance(value, np.ma.MaskedArray) and value.dtype.kind != "b":
                value = np.ma.filled(value.astype(np.float64), np.nan)
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged; pad it and pass a mask, or use match_many") from error
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers; got {array.dtype} in a {type(value).__name__}")
        kept = {"b1": np.bool_, "u1": np.uint8, "f2": np.float32, "f4": np.float32}.get(array.dtype.str[1:], np.float64)
        kept = np.int64 if name == "known" and (array.dtype.kind in "iu" or array.size == 0) else kept
        value = torch.from_numpy(np.array(array, dtype=kept, order="C")).to(device)
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers; split complex ones with torch.view_as_real")
    if name == "known":
        if value.is_floating_point() or value.dtype == torch.bool:
            raise TypeError(f"known must hold whole numbers, a row of y or -1 for each point of x; got {value.dtype}")
        return value.long()
    if name in _FEATURES and value.dtype == torch.uint8:
        places = torch.arange(8, dtype=torch.uint8, device=value.device)
        return (value[..., None] >> places & 1).flatten(-2).float()
    if value.is_floating_point() or value.dtype == torch.bool:
        return value
    return value.float() if value.device.type == "mps" else value.double()


def as_mask(name: str, value: Tensor | None, shape: tuple[int, ...], device: torch.device) -> Tensor:
    if value is None:
        return torch.ones(shape, dtype=torch.bool, device=device)
    if value.dtype != torch.bool:
        raise TypeError(f"{name} must be boolean, True for a real point; convert it with .bool()")
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, one entry for each point; got {tuple(value.shape)}")
    return value


def as_tensors(arguments: dict[str, Any]) -> dict[str, Tensor]:
    """The `arguments` that are not None, as tensors on the device of the first tensor among them."""
    first, device = next(((k, v.device) for k, v in arguments.items() if isinstance(v, Tensor)), ("", None))
    tensors = {name: as_tensor(name, value, device) for name, value in arguments.items() if value is not None}
    for name, tensor in tensors.items():
        if device is not None and tensor.device != device:
            raise ValueError(f"{name} is on {tensor.device} but {first} is on {device}; move them with .to()")
    return tensors


def gather_inputs(x: Any, y: Any, **optional: Any) -> Inputs:
    """Check everything that shapes and types can tell, without reading a value."""
    if x is None or y is None:
        raise TypeError("x and y must both be given")
    given = as_tensors({"x": x, "y": y, **optional})
    x, y = _point_sets(given["x"], given["y"], "unary" in given or "x_features" in given)
    lead, m, n = tuple(x.shape[:-2]), x.shape[-2], y.shape[-2]
    x_mask = as_mask("x_mask", given.get("x_mask"), (*lead, m), x.device)
    y_mask = as_mask("y_mask", given.get("y_mask"), (*lead, n), x.device)
    allowed = {"unary": [(*lead, m, n)], "known": [(*lead, m)], **dict.fromkeys(_WEIGHTS, ((*lead, m, m), (m, m)))}
    for name, shapes in allowed.items():
        if name in given and given[name].shape not in shapes:
            expected = " or ".join(map(str, dict.fromkeys(shapes)))
            raise ValueError(f"{name} must have shape {expected} to fit x and y; got {tuple(given[name].shape)}")
    matrices = (given.get(name) for name in ("unary", *_WEIGHTS))
    unary, edge, shift = (matrix if matrix is None or matrix.ndim == 3 else matrix[None] for matrix in matrices)
    rest = [given.get("known"), *_descriptors(given, x, y)]
    if not lead:
        x, y, x_mask, y_mask = x[None], y[None], x_mask[None], y_mask[None]
        rest = [None if value is None else value[None] for value in rest]
    return Inputs(x, y, x_mask, y_mask, unary, edge, shift, rest[0], rest[1], rest[2], bool(lead))


def _descriptors(given: dict[str, Tensor], x: Tensor, y: Tensor) -> list[Tensor | None]:
    present = [name for name in _FEATURES if name in given]
    if not present or 0 in (x.shape[-2], y.shape[-2]):  # OpenCV has None for the descriptors of no keypoints
        return [None, None]
    if len(present) == 1:
        raise ValueError(f"x_features and y_features go together; got only {present[0]}")
    if "unary" in given:
        raise ValueError("give either unary or x_features and y_features, which stand in its place")
    for name, points in zip(_FEATURES, (x, y), strict=True):
        if given[name].shape[:-1] != points.shape[:-1] or given[name].shape[-1] == 0:
            expected = ", ".join(map(str, points.shape[:-1]))
            raise ValueError(
                f"{name} must have shape ({expected}, c), a row for each point; got {tuple(given[name].shape)}"
            )
    if (widths := [given[name].shape[-1] for name in _FEATURES])[0] != widths[1]:
        raise ValueError(
            f"x_features and y_features must be of one kind and width; got {widths[0]} and {widths[1]} values "
            "(uint8 counts as 8 packed bits)"
        )
    return [given[name] for name in _FEATURES]


def _point_sets(x: Tensor, y: Tensor, has_unary: bool) -> tuple[Tensor, Tensor]:
    # An empty list has no second axis to tell its dimension.
    if x.shape == (0,):
        x = x.reshape(0, y.shape[1] if y.ndim == 2 else 2)
    if y.shape == (0,):
        y = y.reshape(0, x.shape[-1] if x.ndim == 2 else 2)
    shapes = f"got x {tuple(x.shape)} and y {tuple(y.shape)}"
    if x.ndim not in (2, 3) or y.ndim != x.ndim or 0 in (x.shape[-1], y.shape[-1]):
        raise ValueError(f"x and y must be (m, d) and (n, d), or (B, m, d) and (B, n, d); {shapes}")
    if x.shape[:-2] != y.shape[:-2]:
        raise ValueError(f"x and y must have the same batch size; {shapes}")
    unusable = x.shape[-1] != y.shape[-1] or (x.shape[-1] > 3 and not has_unary)
    for name, points in (("x", x), ("y", y)):
        if unusable and points.shape[-2] in (2, 3) and points.shape[-1] > 3:
            raise ValueError(f"{name} looks like (d, n), but each point must be a row: transpose it; {shapes}")
    if x.shape[-1] != y.shape[-1]:
        raise ValueError(f"x and y must have the same number of coordinates; {shapes}")
    if unusable:
        raise ValueError(f"x and y have more than 3 coordinates, which needs `unary` costs; {shapes}")
    return x, y


def check_values(inputs: Inputs) -> list[tuple[int, int, bool]]:
    """Refuse unusable values outside the padding. Returns each pair's sizes, and whether `unary` forbids any entry."""
    faults = {}
    for side, points, features, mask in (
        ("x", inputs.x, inputs.x_features, inputs.x_mask),
        ("y", inputs.y, inputs.y_features, inputs.y_mask),
    ):
        cure = f"remove that point, or mark it False in {side}_mask"
        usable = points.abs() < _HUGE if points.dtype == torch.float64 else points.isfinite()
        faults[f"{side} holds NaN, infinity or a value beyond 1e150; {cure}"] = ~usable & mask[..., None]
        if features is not None:
            faults[f"{side}_features holds NaN or infinity; {cure}"] = ~features.isfinite() & mask[..., None]
    forbids = torch.zeros(len(inputs.x), dtype=torch.bool, device=inputs.x.device)
    if inputs.unary is not None:
        real = outer_mask(inputs.x_mask, inputs.y_mask)
        message = "unary holds NaN or -inf; use finite costs, and +inf to forbid a match"
        faults[message] = (inputs.unary.isnan() | inputs.unary.isneginf()) & real
        forbids = (inputs.unary.isposinf() & real).flatten(1).any(1)
    for name in _WEIGHTS:
        if (weights := getattr(inputs, name)) is not None:
            message = f"{name} holds a negative, NaN or infinite weight; pass weights >= 0, for example a softplus"
            faults[message] = ~(weights.isfinite() & (weights >= 0)) & ~non_edges(inputs.x_mask)
    if inputs.known is not None:
        faults |= _known_faults(inputs, inputs.known)
    flags = [fault.flatten(1).any(1) for fault in faults.values()]
    *found, rows, columns, forbidding = to_host(
        torch.stack([*flags, inputs.x_mask.sum(1), inputs.y_mask.sum(1), forbids])
    )
    for message, pairs in zip(faults, found, strict=True):
        if any(pairs):
            raise PairError(message, pairs.index(1) if inputs.batched else None)
    return list(zip(rows, columns, map(bool, forbidding), strict=True))


def _known_faults(inputs: Inputs, known: Tensor) -> dict[str, Tensor]:
    n, known = inputs.y.shape[1], known.masked_fill(~inputs.x_mask, -1)
    places, given = (known + 1).clamp(0, n + 1), known >= 0
    real = torch.nn.functional.pad(inputs.y_mask, (1, 1)).gather(1, places)
    uses = torch.zeros(len(known), n + 2, dtype=torch.long, device=known.device).scatter_add_(1, places, given.long())
    faults = {
        f"known names a point that y lacks; use -1 for no known partner, or the row of a real point, below {n}": (
            known != -1
        )
        & ~real,
        "known is contradictory: it gives two points of x the same partner; keep one of them": uses > 1,
    }
    if inputs.unary is not None and n:
        message = "known is contradictory: it names a pair that unary forbids with +inf; drop one or the other"
        faults[message] = take_matched(inputs.unary, known.clamp_max(n - 1)).isposinf()
    return faults
