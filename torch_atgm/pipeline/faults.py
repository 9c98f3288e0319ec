"""The values that cannot be matched."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_atgm.assignment.solve import is_feasible
from torch_atgm.geometry.frames import may_coincide
from torch_atgm.geometry.weights import non_edges
from torch_atgm.modes import anywhere, is_exporting, readable, to_host
from torch_atgm.options import LEARNABLE, Options, Scales
from torch_atgm.pipeline.copies import without_copies
from torch_atgm.pipeline.inputs import WEIGHTS, Inputs, PairError
from torch_atgm.pipeline.masks import LEAST_MASK, with_masks_as_inf
from torch_atgm.pipeline.settings import Settings
from torch_atgm.tensors import outer_mask, take_matched, with_known

# Squares of larger numbers overflow float64.
_HUGE = 1e150
LEAST_TEMPERATURE = 1e-6
# Rounding to steps of this share of the spacing is a noise that begins to swap neighbours.
_COARSE = 0.2
# So many features are not all 0 by chance.
_DESCRIPTOR = 16


def checked_settings(settings: Settings, like: Tensor, dtype: torch.dtype, read: bool) -> Settings:
    """On the inputs' device. An optimiser's step past zero counts as zero."""
    values = [*settings.scales, settings.temperature]
    learned: dict[str, Tensor] = {}
    for place, (name, value) in enumerate(zip(LEARNABLE, values, strict=True)):
        if isinstance(value, Tensor):
            least = LEAST_TEMPERATURE if name == "temperature" else 0
            values[place] = learned[name] = value.to(dtype).to(like.device).reshape(()).clamp_min(least)
    if read and settings.network is not None:
        learned["a weight of the layer's network"] = settings.network.flat().detach().sum().to(dtype).to(like.device)
    if read and learned and not all(finite := to_host(torch.stack(list(learned.values())).isfinite())):
        raise ValueError(f"{list(learned)[finite.index(False)]} is not finite; lower the learning rate")
    return settings._replace(scales=Scales(*values[:-1]), temperature=values[-1])


def checked(inputs: Inputs, options: Options, read: bool) -> Inputs:
    barred = None if read or options.partial or inputs.unary is None else inputs.unary == torch.inf
    inputs = _without_zero_padding(_cloned(inputs, options, read))
    inputs, copies = without_copies(inputs) if options.partial and _may_repeat(inputs) else (inputs, None)
    return replace(inputs, copies=copies, barred=barred)


def _may_repeat(inputs: Inputs) -> bool:
    """Only descriptors can be near copies, so a quick look at one coordinate spares most other batches the sorting."""
    if not inputs.x.shape[2] or inputs.x_features is not None:
        return bool(inputs.x.shape[2])
    return may_coincide(inputs.x[..., 0], inputs.x_mask) or may_coincide(inputs.y[..., 0], inputs.y_mask)


def _without_zero_padding(inputs: Inputs) -> Inputs:
    """Rows that hold only zeros, in their coordinates and their features, are padding that came without a mask.

    A few features may all be 0 by chance. One such row among those is then a point at the origin.
    """
    if inputs.is_empty or not inputs.x.shape[2] or inputs.x_edges is not None:
        return inputs
    masks: dict[str, Any] = {}
    for side in "xy":
        points, features, mask = (getattr(inputs, side + name) for name in ("", "_features", "_mask"))
        is_blank = mask & ~anywhere(points != 0, 2)
        if features is None or (readable(mask) and not is_blank.any()):
            continue
        is_blank = is_blank & ~anywhere(features != 0, 2)
        count = is_blank.sum(1, keepdim=True)
        is_padded = (count > int(features.shape[2] < _DESCRIPTOR)) & (count < mask.sum(1, keepdim=True))
        masks[f"{side}_mask"] = mask & ~(is_blank & is_padded)
    return replace(inputs, **masks)


def _cloned(inputs: Inputs, options: Options, read: bool) -> Inputs:
    """Copies of the `inputs`, safe from later changes by the caller, with every mask in the unary spelled +inf.

    If values may be `read`, unusable ones are refused. Otherwise their pair becomes an empty one.
    """
    _check_limits(inputs, options)
    flags, unary = faults(inputs), inputs.unary
    copies: dict[str, Any] = {name: value.clone() for name, value in inputs.tensors().items() if name != "unary"}
    if unary is not None and not inputs.is_empty:
        is_plain = readable(unary) and not (unary >= LEAST_MASK).any()
        copies["unary"] = unary if is_plain else with_masks_as_inf(unary, inputs.x_mask, inputs.y_mask, options.partial)
    if not read:
        sound = ~torch.stack(list(flags.values())).any(0)
        copies |= {name: copies[name] & sound[:, None] for name in ("x_mask", "y_mask")}
        return replace(inputs, **copies, sound=sound)

    forbids = torch.zeros(len(inputs.x), dtype=torch.bool, device=inputs.x.device)
    if "unary" in copies:
        forbids = _anywhere((copies["unary"] == torch.inf) & inputs.real_entries())
    *found, forbidding = to_host(torch.stack([*flags.values(), forbids]))
    for message, pairs in zip(flags, found, strict=True):
        if any(pairs):
            raise PairError(message, pairs.index(True) if inputs.batched else None)
    if any(forbidding) and not options.partial:
        copies["unary"] = _feasible_unary(inputs, copies["unary"])
    if "unary" in copies:  # it may still be the caller's own
        copies["unary"] = copies["unary"].clone()
    return replace(inputs, **copies, forbidding=any(forbidding))


def _check_limits(inputs: Inputs, options: Options) -> None:
    dim = inputs.x.shape[2]
    if options.max_shift is not None and dim == 0:
        raise ValueError("max_shift limits how far a point moves, so it needs x and y")
    is_limited = options.motion != "smooth" or options.max_shift is not None
    is_weighted = inputs.edge_weights is not None or inputs.shift_weights is not None
    is_searched = options.method == "multistart" and options.feature_dim is None and inputs.needs_steps is None
    if options.motion != "smooth" and inputs.x_edges is not None:
        raise ValueError("x_edges and y_edges would need motion='smooth'")
    if (options.motion != "smooth" or (is_searched and is_limited)) and (is_weighted or dim not in (2, 3)):
        raise ValueError("motion and max_shift need points in 2D or 3D, and no edge_weights or shift_weights")


def _feasible_unary(inputs: Inputs, masked: Tensor) -> Tensor:
    """Where its masks leave no full match, a pair keeps them as the huge costs that they were."""

    def feasible(unary: Tensor) -> Tensor:
        allowed = inputs.real_entries() & (unary < torch.inf)
        if inputs.known is not None:
            allowed = with_known(inputs.known.masked_fill(~inputs.x_mask, -1), allowed)
        return is_feasible(allowed, inputs.x_mask, inputs.y_mask)

    if all(to_host(kept := feasible(masked))):
        return masked
    given = inputs.unary
    assert given is not None
    if not all(possible := to_host(feasible(given))):
        spelling = "-inf entries of scores" if inputs.has_scores else "+inf entries of unary"
        message = f"the {spelling} leave no one-to-one match; forbid fewer, or use partial=True"
        raise PairError(message, possible.index(False) if inputs.batched else None)
    # The square root of the largest float leaves room for sums and products.
    bounded = given.where(given == torch.inf, given.clamp_max(max(torch.finfo(given.dtype).max ** 0.5, 1e4)))
    return masked.where(kept[:, None, None], bounded)


def _anywhere(flags: Tensor) -> Tensor:
    return anywhere(flags.flatten(1), 1)


def _is_coarse(points: Tensor, mask: Tensor) -> Tensor:
    """(B, d): the axes along which the points vary, in steps of rounding that near their spacing."""
    low, high = points.where(mask[..., None], torch.inf).amin(1), points.where(mask[..., None], -torch.inf).amax(1)
    extents, count = high - low, mask.sum(1, keepdim=True).to(points.dtype)
    spacing = extents.amax(1, keepdim=True) * count.pow(-1 / points.shape[2])
    return (extents > 0) & (torch.finfo(points.dtype).eps * high.maximum(-low) > _COARSE * spacing)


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
        if points.dtype == torch.float32 and (is_exporting() or points.numel()):
            message = (
                f"{side} lies so far from the origin that float32 rounds it by much of the distance between its "
                "points; keep it in float64 from the start, or subtract a nearby origin before converting it"
            )
            faults[message] = _is_coarse(points.detach(), mask)
        if features is not None:  # the sum is several times faster than a test of each value
            sizes = features.detach().to(torch.promote_types(features.dtype, torch.float32)).abs().sum(2)
            faults[f"{side}_features holds NaN or infinity; {cure}"] = ~sizes.isfinite() & mask
    if inputs.unary is not None:
        real = inputs.real_entries()
        message = "unary holds NaN or -inf; use finite costs, and +inf to forbid a match"
        if inputs.has_scores:
            message = "scores holds NaN or +inf; use finite scores, and -inf to forbid a match"
        faults[message] = ~(inputs.unary > -torch.inf) & real
    for name in WEIGHTS:
        if (weights := getattr(inputs, name)) is not None:
            message = f"{name} holds a negative, NaN or infinite weight; pass weights >= 0, for example a softplus"
            faults[message] = ~(weights.isfinite() & (weights >= 0)) & ~non_edges(inputs.x_mask)
    for name, edges, mask in ("x_edges", inputs.x_edges, inputs.x_mask), ("y_edges", inputs.y_edges, inputs.y_mask):
        if edges is not None:
            message = f"{name} holds NaN or -inf; use 0, or +inf among distances, for no edge"
            faults[message] = ~(edges > -torch.inf) & outer_mask(mask, mask)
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
