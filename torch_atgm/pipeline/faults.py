"""The values that cannot be matched."""

import torch
from torch import Tensor

from torch_atgm.geometry.weights import non_edges
from torch_atgm.pipeline.inputs import WEIGHTS, Inputs, PairError
from torch_atgm.tensors import anywhere, outer_mask, take_matched, to_host

# Squares of larger numbers overflow float64.
_HUGE = 1e150


def check_values(inputs: Inputs) -> list[tuple[int, int, bool]]:
    """Refuse unusable values outside the padding. Returns each pair's sizes, and whether `unary` forbids any entry."""
    flags = faults(inputs)
    forbids = torch.zeros(len(inputs.x), dtype=torch.bool, device=inputs.x.device)
    if inputs.unary is not None:
        forbids = _anywhere((inputs.unary == torch.inf) & outer_mask(inputs.x_mask, inputs.y_mask))
    *found, rows, columns, forbidding = to_host(
        torch.stack([*flags.values(), inputs.x_mask.sum(1), inputs.y_mask.sum(1), forbids])
    )
    for message, pairs in zip(flags, found, strict=True):
        if any(pairs):
            raise PairError(message, pairs.index(1) if inputs.batched else None)
    return list(zip(rows, columns, map(bool, forbidding), strict=True))


def _anywhere(flags: Tensor) -> Tensor:
    return anywhere(flags.flatten(1), 1)


def faults(inputs: Inputs) -> dict[str, Tensor]:
    """What may be wrong, and in which of the (B,) pairs it is."""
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
    if inputs.unary is not None:
        real = outer_mask(inputs.x_mask, inputs.y_mask)
        message = "unary holds NaN or -inf; use finite costs, and +inf to forbid a match"
        faults[message] = ~(inputs.unary > -torch.inf) & real
    for name in WEIGHTS:
        if (weights := getattr(inputs, name)) is not None:
            message = f"{name} holds a negative, NaN or infinite weight; pass weights >= 0, for example a softplus"
            faults[message] = ~(weights.isfinite() & (weights >= 0)) & ~non_edges(inputs.x_mask)
    for name, edges, mask in ("x_edges", inputs.x_edges, inputs.x_mask), ("y_edges", inputs.y_edges, inputs.y_mask):
        if edges is not None:
            message = f"{name} holds NaN or -inf; use 0, or +inf among distances, for no edge"
            faults[message] = ~(edges > -torch.inf) & ~non_edges(mask)
    if inputs.known is not None:
        faults |= _known_faults(inputs, inputs.known)
    return {message: _anywhere(fault) for message, fault in faults.items()}


def _known_faults(inputs: Inputs, known: Tensor) -> dict[str, Tensor]:
    n, known = inputs.y.shape[1], known.masked_fill(~inputs.x_mask, -1)
    places, given = (known + 1).clamp(0, n + 1), known >= 0
    real = torch.nn.functional.pad(inputs.y_mask, (1, 1)).gather(1, places)
    uses = known.new_zeros(known.shape[0], n + 2).scatter_add(1, places, given.long())
    faults = {
        f"known names a point that y lacks; use -1 for no known partner, or the row of a real point, below {n}": (
            known != -1
        )
        & ~real,
        "known is contradictory: it gives two points of x the same partner; keep one of them": uses > 1,
    }
    if inputs.unary is not None and n:
        message = "known is contradictory: it names a pair that unary forbids with +inf; drop one or the other"
        faults[message] = take_matched(inputs.unary, known.clamp_max(n - 1)) == torch.inf
    return faults
