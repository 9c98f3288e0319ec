"""The layer's arguments: brought to one form, and refused when their shapes or types do not fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_atgm.modes import autocast_dtype, can_wait_for, is_exporting, with_present_autocast
from torch_atgm.options import warn
from torch_atgm.steps.pairs import EnergyFunction

if TYPE_CHECKING:
    from torch_atgm.pipeline.copies import Copies

WEIGHTS = ("edge_weights", "shift_weights")
EDGES = ("x_edges", "y_edges")
_FEATURES = ("x_features", "y_features")
_SIFT = 128


@dataclass(frozen=True)
class Inputs:
    """Batched tensors of consistent shapes on one device. Shared weights keep a batch size of 1.

    Graphs without coordinates have points of no dimension.
    """

    x: Tensor
    y: Tensor
    x_mask: Tensor
    y_mask: Tensor
    batched: bool
    unary: Tensor | None = None
    edge_weights: Tensor | None = None
    shift_weights: Tensor | None = None
    known: Tensor | None = None
    x_features: Tensor | None = None
    y_features: Tensor | None = None
    x_edges: Tensor | None = None
    y_edges: Tensor | None = None
    # Whether the `unary` is minus the caller's `scores`.
    has_scores: bool = False
    terms: tuple[EnergyFunction, ...] = ()
    # The precision of the caller's autocast, if any.
    half: torch.dtype | None = None

    # The rest is filled in when the values are checked.
    # Pairs that are not (B,) `sound` held unusable values, which could not be reported.
    sound: Tensor | None = None
    # Whether the unary may hold +inf, and as in `Pairs`, the entries that the caller spelled so.
    forbidding: bool = True
    barred: Tensor | None = None
    # Repeated keypoints, which are masked.
    copies: "Copies | None" = None

    @property
    def needs_steps(self) -> str | None:
        """The argument that only the steps can take, if there is one."""
        if self.x_edges is not None:
            return "x_edges and y_edges"
        return "scores" if self.has_scores else "terms" if self.terms else None

    @property
    def is_empty(self) -> bool:
        return not is_exporting() and 0 in (*self.x.shape[:2], self.y.shape[1])

    @property
    def result_dtype(self) -> torch.dtype:
        return torch.float64 if torch.float64 in (self.x.dtype, self.y.dtype) else torch.float32

    @property
    def step_dtype(self) -> torch.dtype:
        """The steps keep the precision of the costs, where there are any."""
        costs = self.x_features if self.unary is None else self.unary
        if costs is None and self.x_edges is not None and not self.x_edges.requires_grad:
            return torch.float32  # only the ranks of edges count
        return self.result_dtype if costs is None else torch.promote_types(costs.dtype, torch.float32)

    def real_entries(self) -> Tensor:
        """(B, m, n): where neither point is padding."""
        return self.x_mask[:, :, None] & self.y_mask[:, None]

    def tensors(self) -> dict[str, Tensor]:
        values = {name: getattr(self, name) for name in _FIELDS}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


# Older versions of `torch.compile` cannot list them.
_FIELDS = tuple(Inputs.__dataclass_fields__)


class PairError(ValueError):
    """Something is wrong with one pair of a batch."""

    def __init__(self, reason: str, pair: int | None = None) -> None:
        super().__init__(reason if pair is None else f"pair {pair}: {reason}")
        self.reason, self.pair = reason, pair


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """As `as_features`, but bytes are numbers."""
    value = as_features(name, value, device)
    return _as_floats(value) if value.dtype == torch.uint8 and name not in _FEATURES else value


def _as_floats(whole: Tensor) -> Tensor:
    return whole.float() if whole.device.type == "mps" else whole.double()


def as_features(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Tensors as they are, arrays and nested lists as copies on `device`. Integers above uint8 become float64."""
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
        kept = np.float32 if kept == np.float64 and device is not None and device.type == "mps" else kept  # it has none
        value = torch.from_numpy(np.array(array, dtype=kept, order="C")).to(device)
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers; split complex ones with torch.view_as_real")
    if name == "known":
        if value.is_floating_point() or value.dtype == torch.bool:
            raise TypeError(f"known must hold whole numbers, a row of y or -1 for each point of x; got {value.dtype}")
        return value.long()
    return value if value.is_floating_point() or value.dtype in (torch.bool, torch.uint8) else _as_floats(value)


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


def gather_inputs(x: Any, y: Any, feature_dim: int | None = None, terms: Any = None, **optional: Any) -> Inputs:
    """Check everything that shapes and types can tell, without reading a value."""
    given = as_tensors({"x": x, "y": y, **optional})
    edges = _edges(given)
    if "scores" in given and ("unary" in given or "x_features" in given or "y_features" in given):
        raise ValueError("give scores, or unary, or x_features and y_features: each stands in the others' place")
    given |= {name: given[name][:, 0] for name, points in (("x", x), ("y", y)) if _is_opencv_column(points, given)}
    given |= {name: given[name][..., 2] for name in "xy" if name in given and _is_affine_frames(name, given)}
    if x is None and y is None and edges:
        x, y = _nodes(given, *edges)
    elif x is None or y is None:
        raise TypeError("x and y must both be given, or both be None beside x_edges and y_edges")
    else:
        x, y = _point_sets(
            given["x"],
            given["y"],
            bool(edges or _terms(terms, given["x"].device) or {"unary", "scores", "x_features"} & set(given)),
        )
    if x.shape[-1] > 3 and "x_features" in given and not torch.compiler.is_compiling():
        warn(
            f"x and y have {x.shape[-1]} columns, and all are taken as coordinates; if they are keypoints with a scale "
            "and an orientation, as COLMAP stores them, pass x[..., :2] and y[..., :2]"
        )
    lead, m, n = tuple(x.shape[:-2]), x.shape[-2], y.shape[-2]
    x_mask = as_mask("x_mask", given.get("x_mask"), (*lead, m), x.device)
    y_mask = as_mask("y_mask", given.get("y_mask"), (*lead, n), x.device)
    allowed = {"unary": [(*lead, m, n)], "scores": [(*lead, m, n)], "known": [(*lead, m)]}
    allowed |= {name: [(*lead, m, m), (m, m)] for name in WEIGHTS}
    allowed |= {"x_edges": [(*lead, m, m)], "y_edges": [(*lead, n, n)]}
    for name, shapes in allowed.items():
        if name in given and not any(given[name].ndim == len(shape) and given[name].shape == shape for shape in shapes):
            expected = " or ".join(map(str, dict.fromkeys(shapes)))
            raise ValueError(f"{name} must have shape {expected} to fit x and y; got {tuple(given[name].shape)}")
    if feature_dim is not None:
        _check_learned_features(given, feature_dim, x)
    for name in "unary", "scores":
        if name in given and given[name].dtype == torch.bool:
            given[name] = given[name].float()
    if "scores" in given:
        given["unary"] = -given["scores"]
    given |= dict(zip(_FEATURES, _descriptors(given, x, y), strict=True))  # type: ignore[arg-type]
    given |= {"x": x, "y": y, "x_mask": x_mask, "y_mask": y_mask}
    tensors: dict[str, Any] = {
        name: value if lead and (name not in WEIGHTS or value.ndim == 3) else value[None]
        for name, value in given.items()
        if value is not None and name != "scores"
    }
    tensors |= {"terms": _terms(terms, x.device), "half": autocast_dtype(x.device)}
    return Inputs(**tensors, batched=bool(lead), has_scores="scores" in given)


def _terms(terms: Any, device: torch.device) -> tuple[EnergyFunction, ...]:
    """One callable, or any number of them. They keep the caller's autocast, which the steps turn off."""
    if terms is None:
        return ()
    listed = tuple(terms) if isinstance(terms, list | tuple | torch.nn.ModuleList) else (terms,)
    for place, term in enumerate(listed):
        if not callable(term):
            raise TypeError(f"terms[{place}] must be a function of the soft match; got a {type(term).__name__}")
    return tuple([with_present_autocast(term, device) for term in listed])


def _check_learned_features(given: dict[str, Tensor], width: int, x: Tensor) -> None:
    if x.shape[-1] not in (0, 2, 3):
        raise ValueError("feature_dim needs points in 2D or 3D, or graphs without coordinates")
    for name in _FEATURES:
        if name in given and not given[name].is_floating_point():
            is_packed = given[name].dtype == torch.uint8 and given[name].shape[-1:] == (width / 8,)
            given[name] = _bits(given[name]) if is_packed else given[name].float()
        if name not in given or given[name].shape[-1:] != (width,):
            got = f"{tuple(given[name].shape)} of {given[name].dtype}" if name in given else "none"
            raise ValueError(f"feature_dim={width} needs {name} of {width} floats for each point; got {got}")


def _bits(packed: Tensor) -> Tensor:
    return (packed[..., None] >> torch.arange(8, dtype=torch.uint8, device=packed.device) & 1).flatten(-2).float()


def _is_affine_frames(name: str, given: dict[str, Tensor]) -> bool:
    """kornia's (B, N, 2, 3) or (N, 2, 3) local affine frames. Their last column is the centre.

    Without B they look like N sets of two 3D points. They are frames if another argument is of one pair, or if x and
    y have different N.
    """
    points = given[name]
    if points.ndim != 3 or is_exporting() or points.shape[1:] != (2, 3):
        return points.ndim == 4 and points.shape[2:] == (2, 3)
    unbatched = {"x_mask": 1, "y_mask": 1, "known": 1, "x": 2, "y": 2}
    unbatched |= dict.fromkeys(("unary", "scores", *_FEATURES, *EDGES), 2)
    if any(other in given and given[other].ndim == axes for other, axes in unbatched.items()):
        return True
    return all(side in given and given[side].shape[1:] == (2, 3) for side in "xy") and len(given["x"]) != len(
        given["y"]
    )


def _is_opencv_column(points: Any, given: dict[str, Tensor]) -> bool:
    """OpenCV gives N points as an (N, 1, 2) array. A batch of single points comes as a tensor, or with a mask."""
    batched = any(
        value.ndim == (2 if name in ("x_mask", "y_mask", "known") else 3)
        for name, value in given.items()
        if name not in "xy"
    )
    return isinstance(points, np.ndarray) and points.ndim == 3 and points.shape[1] == 1 and not batched


def _edges(given: dict[str, Tensor]) -> list[Tensor]:
    present = [name for name in EDGES if name in given]
    if len(present) == 1:
        raise ValueError(f"x_edges and y_edges go together; got only {present[0]}")
    for name in present:
        shape = tuple(given[name].shape)
        if given[name].layout != torch.strided:
            raise TypeError(f"{name} is sparse; pass {name}.to_dense(), or give one pair to match_graphs")
        if len(shape) == 4 or (len(shape) == 3 and shape[0] == shape[1] != shape[2]):
            raise ValueError(
                f"{name} has a vector for each edge, but must have one weight; got {shape}. "
                "Reduce its last axis, for example by a linear layer and a softplus, with 0 for no edge"
            )
        if len(shape) not in (2, 3) or shape[-1] != shape[-2]:
            raise ValueError(
                f"{name} must be square, (m, m) or (B, m, m), with 0 for no edge; got {shape}. "
                "Make a list of edges into a matrix first"
            )
    return [given[name] for name in present]


def _nodes(given: dict[str, Tensor], x_edges: Tensor, y_edges: Tensor) -> tuple[Tensor, Tensor]:
    """Points of no dimension, one for each node."""
    if x_edges.shape[:-2] != y_edges.shape[:-2]:
        shapes = f"{tuple(x_edges.shape)} and {tuple(y_edges.shape)}"
        raise ValueError(f"x_edges and y_edges must have the same batch size; got {shapes}")
    for name in WEIGHTS:
        if name in given:
            raise ValueError(f"{name} weighs the distances between points, so it needs x and y")
    dtype = torch.float64 if torch.float64 in (x_edges.dtype, y_edges.dtype) else torch.float32
    x, y = (edges.new_zeros(*edges.shape[:-1], 0, dtype=dtype) for edges in (x_edges, y_edges))
    return x, y


def _has_rows(features: Tensor | None, points: Tensor) -> bool:
    return features is not None and features.shape[:-1] == points.shape[:-1] and features.shape[-1] > 0


def _descriptors(given: dict[str, Tensor], x: Tensor, y: Tensor) -> list[Tensor | None]:
    present = [name for name in _FEATURES if name in given]
    if not present:
        return [None, None]
    if not is_exporting() and 0 in (x.shape[-2], y.shape[-2]):
        # OpenCV has None for the descriptors of no keypoints. Those that are there must still get a gradient.
        fitting = [name for name, points in zip(_FEATURES, (x, y), strict=True) if _has_rows(given.get(name), points)]
        return [given[name] if len(fitting) == 2 else None for name in _FEATURES]
    if len(present) == 1:
        raise ValueError(f"x_features and y_features go together; got only {present[0]}")
    if "unary" in given:
        raise ValueError("give either unary or x_features and y_features, which stand in its place")
    for name, points in zip(_FEATURES, (x, y), strict=True):
        if not _has_rows(given[name], points):
            expected = ", ".join(map(str, points.shape[:-1]))
            raise ValueError(
                f"{name} must have shape ({expected}, c), a row for each point; got {tuple(given[name].shape)}"
            )
    sides = _unpacked([given[name] for name in _FEATURES])
    if (widths := [side.shape[-1] for side in sides])[0] != widths[1]:
        raise ValueError(
            f"x_features and y_features must be of one kind and width; got {widths[0]} and {widths[1]} values "
            "(uint8 counts as 8 packed bits)"
        )
    return list(sides)


def _unpacked(sides: list[Tensor]) -> list[Tensor]:
    """uint8 is packed bits, but for SIFT's 128 counts. Few of those reach 128, where half of all bytes of bits do."""
    if all(side.dtype != torch.uint8 for side in sides):
        return sides
    if any(side.shape[-1] != _SIFT for side in sides):
        return [side if side.dtype != torch.uint8 else _bits(side) for side in sides]
    if any(side.dtype != torch.uint8 for side in sides):  # beside 128 floats they can only be counts
        return [side.float() if side.dtype == torch.uint8 else side for side in sides]
    first, second = (4 * (side > 127).sum() <= (side > 0).sum() for side in sides)
    if can_wait_for(first):  # one wait costs less than eight times the channels
        return list(map(Tensor.float if first & second else _bits, sides))
    # Where that cannot be read, the counts are padded to the width of the bits, which changes no distance.
    counts = (torch.nn.functional.pad(side.float(), (0, 7 * _SIFT)) for side in sides)
    return [own.where(first & second, _bits(side)) for own, side in zip(counts, sides, strict=True)]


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
