"""Matching without building a layer."""

import copy
import difflib
import functools
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.assignment.solve import Backend, solve_masked
from torch_atgm.layer import ATGMLayer
from torch_atgm.matching import Matching, TooLargeError, unpadded
from torch_atgm.modes import run_eagerly, to_host
from torch_atgm.options import check_choice
from torch_atgm.pipeline.inputs import Inputs, PairError, as_mask, as_tensors, gather_inputs
from torch_atgm.progress import progress_bar
from torch_atgm.tensors import outer_mask

PER_PAIR = (
    "x_mask",
    "y_mask",
    "unary",
    "edge_weights",
    "shift_weights",
    "known",
    "x_features",
    "y_features",
    "x_edges",
    "y_edges",
    "scores",
)
# Padding other pairs to more entries than this would be dear.
_MOST_PADDED = 200 * 200
_OPTIONS = tuple(inspect.signature(ATGMLayer).parameters)


def _new_layer(**settings: Any) -> ATGMLayer:
    return ATGMLayer(**settings).eval()


def _without_dropout(layer: ATGMLayer) -> ATGMLayer:
    """It shares the `layer`'s parameters. The layer itself keeps its mode, since another thread may be training it."""
    if not layer.training:
        return layer
    twin = copy.copy(layer)
    twin.training = False
    return twin


# Building a module costs a twentieth of a small match.
_shared_layer = functools.lru_cache(maxsize=16, typed=True)(_new_layer)


def _split_options(layer: ATGMLayer | None, options: dict[str, Any]) -> tuple[ATGMLayer, dict[str, Any]]:
    for name in options:
        if name not in (known := (*_OPTIONS, *PER_PAIR, "terms")):
            close = difflib.get_close_matches(name, known, 1)
            raise TypeError(f"unknown option {name!r}; " + (f"did you mean {close[0]!r}?" if close else f"use {known}"))
    settings = {name: value for name, value in options.items() if name in _OPTIONS}
    if layer is not None:
        if not isinstance(layer, ATGMLayer):
            raise TypeError(f"layer must be an ATGMLayer, such as a model's `.layer`; got a {type(layer).__name__}")
        if settings:
            raise TypeError(f"layer stands in place of the options, so build it with {next(iter(settings))}")
        layer = _without_dropout(layer)
    elif settings.get("feature_dim") is not None:
        raise TypeError("feature_dim needs training: build an ATGMLayer with it, train that, and pass it as layer=")
    else:
        plain = all(isinstance(value, str | int | float | None) for value in settings.values())
        layer = (_shared_layer if plain and not torch.compiler.is_compiling() else _new_layer)(**settings)
    return layer, {name: value for name, value in options.items() if name not in _OPTIONS and value is not None}


def match(x: Any, y: Any, *, layer: ATGMLayer | None = None, **options: Any) -> Matching:
    """Match x (m, d) to y (n, d): tensors, arrays, nested lists, or what `read_points` returns.

    `options` are those of `ATGMLayer` and of its call, such as ``partial=True`` or ``unary=costs``. A built or
    trained `layer` may stand in place of its options, and acts as it does in evaluation mode.
    """
    layer, arguments = _split_options(layer, options)
    result: Matching = layer(x, y, **arguments)
    return result


def match_many(
    xs: Sequence[Any],
    ys: Sequence[Any],
    *,
    batch_size: int = 64,
    progress: bool = False,
    layer: ATGMLayer | None = None,
    **options: Any,
) -> list[Matching]:
    """Match pairs of any sizes, in batches of like size, and return the results in order.

    `options` are those of `match`; masks, costs, weights, known pairs and features have one entry for each pair.
    """
    layer, arguments = _split_options(layer, options | ({"progress": progress} if layer is None else {}))
    if "terms" in arguments:
        raise TypeError("match_many sorts and pads the pairs, so it takes no terms; use match or a layer")
    if not isinstance(batch_size, int) or batch_size < 1:
        raise ValueError(f"batch_size must be a whole number, 1 or more; got {batch_size!r}")
    for name, values in {"ys": ys, **arguments}.items():
        if len(values) != len(xs):
            raise ValueError(f"{name} must have one entry for each of the {len(xs)} pairs; got {len(values)}")

    pairs, kinds = [], dict[tuple[Any, ...], list[int]]()
    for k in range(len(xs)):
        try:
            pair = gather_inputs(xs[k], ys[k], **{name: values[k] for name, values in arguments.items()})
            if pair.batched:
                raise ValueError("x and y must be (m, d) and (n, d); for padded batches use ATGMLayer")
        except (TypeError, ValueError) as error:
            raise type(error)(f"pair {k}: {error}") from None
        given = pair.has_scores, *(getattr(pair, name) is None for name in PER_PAIR[:-1])
        width = None if pair.x_features is None else pair.x_features.shape[2]
        alone = k if pair.x.shape[1] * pair.y.shape[1] > _MOST_PADDED else None
        kinds.setdefault((pair.x.shape[2], pair.x.device, pair.result_dtype, given, width, alone), []).append(k)
        pairs.append(pair)

    results: dict[int, Matching] = {}
    with progress_bar(progress and len(pairs) > 1, len(pairs), unit="pair") as advance:
        for kind in kinds.values():
            kind.sort(key=lambda k: (pairs[k].x.shape[1], pairs[k].y.shape[1]))
            for first in range(0, len(kind), batch_size):
                members = kind[first : first + batch_size]
                results |= _matched(layer, pairs, members)
                advance(len(members))
    return [results[k] for k in range(len(pairs))]


def _matched(layer: ATGMLayer, pairs: list[Inputs], members: list[int]) -> dict[int, Matching]:
    """In one batch, or in smaller ones where that would pass the memory limit."""
    try:
        batch = layer(**_padded([pairs[k] for k in members]))
    except PairError as error:
        raise PairError(error.reason, members[error.pair or 0]) from None
    except TooLargeError:
        if not (half := len(members) // 2):
            raise
        return _matched(layer, pairs, members[:half]) | _matched(layer, pairs, members[half:])
    return {k: unpadded(batch, row, pairs[k].x.shape[1], pairs[k].y.shape[1]) for row, k in enumerate(members)}


def _padded(pairs: list[Inputs]) -> dict[str, Tensor]:
    batch = {}
    for name in ("x", "y", *PER_PAIR[:-1]):
        tensors = [getattr(pair, name) for pair in pairs]
        if tensors[0] is not None and (name not in "xy" or tensors[0].shape[2]):
            shape = [max(sizes) for sizes in zip(*(tensor.shape for tensor in tensors), strict=True)]
            margins = (
                [end for axis in range(t.ndim - 1, 0, -1) for end in (0, shape[axis] - t.shape[axis])] for t in tensors
            )
            batch[name] = torch.cat(
                [pad(t, margin) if any(margin) else t for t, margin in zip(tensors, margins, strict=True)]
            )
    if pairs[0].has_scores:
        batch["scores"] = -batch.pop("unary")
    return batch


def linear_assignment(cost: Any, *, x_mask: Any = None, y_mask: Any = None, lap: Backend = "auto") -> Tensor:
    """The cheapest one-to-one match for (B, m, n) or (m, n) costs, as 0/1 matrices; differentiable.

    +inf forbids an entry. `x_mask` and `y_mask` are True for the real rows and columns.
    """
    check_choice("lap", lap, Backend)
    return run_eagerly(_linear_assignment, as_tensors({"cost": cost, "x_mask": x_mask, "y_mask": y_mask}), lap)


def _linear_assignment(given: dict[str, Tensor], lap: Backend) -> Tensor:
    cost = given["cost"]
    if cost.ndim not in (2, 3):
        raise ValueError(f"cost must be (m, n) or (B, m, n); got {tuple(cost.shape)}")
    shape, (m, n) = cost.shape, cost.shape[-2:]
    x_mask = as_mask("x_mask", given.get("x_mask"), (*shape[:-2], m), cost.device)
    y_mask = as_mask("y_mask", given.get("y_mask"), (*shape[:-2], n), cost.device)
    if cost.numel() == 0:
        return cost.clone()
    x_mask, y_mask = x_mask.view(-1, m), y_mask.view(-1, n)
    real = outer_mask(x_mask, y_mask)
    values = cost.reshape(real.shape).masked_fill(~real, 0)
    values = values.double() if cost.is_cpu or cost.dtype == torch.float64 else values.float()

    def refuse(faulty: Tensor, message: str) -> None:
        if any(pairs := to_host(faulty)):
            raise PairError(message, pairs.index(True) if len(shape) == 3 else None)

    invalid = (values.isnan() | values.isneginf()).flatten(1).any(1)
    refuse(invalid, "cost holds NaN or -inf; use finite costs, and +inf to forbid a match")
    matrix: Tensor = LinearAssignment.apply(
        values, real & values.isfinite(), lambda costs: solve_masked(costs, x_mask, y_mask, lap)
    )
    short = matrix.detach().sum((1, 2)) < torch.minimum(x_mask.sum(1), y_mask.sum(1))
    refuse(short, "the +inf entries of cost leave no one-to-one match; forbid fewer")
    return matrix.view(shape).to(cost.dtype if cost.is_floating_point() else torch.float32)
