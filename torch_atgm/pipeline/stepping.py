"""`method="frank_wolfe"`: a whole padded batch through the steps. The soft match reads nothing from the device."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_atgm.geometry.distances import within_reach
from torch_atgm.geometry.frames import normalise
from torch_atgm.geometry.weights import non_edges, symmetric_weights
from torch_atgm.matching import FIELDS, Matching
from torch_atgm.options import Options, Settings
from torch_atgm.pipeline.batching import check_feasible
from torch_atgm.pipeline.faults import check_values, faults
from torch_atgm.pipeline.fields import guarded
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.step_fields import NEED_POINTS, StepFields
from torch_atgm.steps.descriptors import NEUTRAL_COST, centred_features, descriptor_costs, with_known
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.solve import soft_match, step_bytes
from torch_atgm.tensors import is_exporting, outer_mask, readable

# Where nothing can be read, in an exported program or under `vmap`, there is no hard match.
_SOFT_FIELDS = ("log_probs", "relaxed")


def match_by_steps(inputs: Inputs, options: Options, settings: Settings, cut_off: bool) -> Matching:
    given = *inputs.tensors().values(), settings.network, settings.temperature, *settings.scales
    tracked = torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in given)
    check_memory(inputs.x.shape[1], inputs.y.shape[1], inputs.x_edges is not None, options.memory_limit_gb, tracked)
    checked = readable(inputs.x)
    if checked:
        forbidding = any(pair[2] for pair in check_values(inputs))
        sound = torch.ones(inputs.x.shape[0], dtype=torch.bool)
    else:
        sound = ~torch.stack(list(faults(inputs).values())).any(0)
    inputs = _copied(inputs, sound)
    pairs = _pairs(inputs, options, settings)
    if checked and (forbidding or options.max_shift is not None) and not options.partial:
        check_feasible(pairs.allowed, pairs.x_mask, pairs.y_mask, range(len(sound)) if inputs.batched else None)
    soft = soft_match(pairs, settings.network, settings.temperature)
    fields = StepFields(inputs, options, settings, pairs, soft, sound)
    traced = is_exporting() or (not torch.compiler.is_compiling() and inputs.x.is_meta)
    offered = _SOFT_FIELDS if traced or torch._C._are_functorch_transforms_active() else FIELDS
    names = tuple(name for name in offered if inputs.x.shape[2] or name not in NEED_POINTS)
    return Matching(guarded(fields) if cut_off else fields, names, "log_probs")


def check_memory(m: int, n: int, has_edges: bool, limit_gb: float, tracked: bool = False) -> None:
    if (needed := step_bytes(m, n, has_edges, tracked) / 2**30) > limit_gb:
        cure = "raise the limit" if has_edges else "use the default method, thin the points or raise the limit"
        raise ValueError(
            f"x and y, {m} and {n} {'nodes' if has_edges else 'points'}, would need about {needed:.3g} GB, above "
            f"memory_limit_gb={limit_gb:g}; {cure}"
        )


def _copied(inputs: Inputs, sound: Tensor) -> Inputs:
    """Safe from later changes by the caller. A pair that is not `sound` becomes an empty one."""
    copies: dict[str, Any] = {name: value.clone() for name, value in inputs.tensors().items()}
    return replace(inputs, **copies | {name: copies[name] & sound[:, None] for name in ("x_mask", "y_mask")})


def _pairs(inputs: Inputs, options: Options, settings: Settings) -> Pairs:
    dtype, x_mask, y_mask = inputs.step_dtype, inputs.x_mask, inputs.y_mask
    allowed, unary, certain = outer_mask(x_mask, y_mask), None, None
    if inputs.unary is not None:
        allowed = allowed & (inputs.unary < torch.inf)
        unary = inputs.unary.to(dtype).masked_fill(~allowed, 0)
    elif inputs.x_features is not None and inputs.y_features is not None:
        sides = centred_features(inputs.x_features, x_mask, inputs.y_features, y_mask)
        unary = descriptor_costs(*sides).to(dtype)
    if options.max_shift is not None:
        if not inputs.x.shape[2]:
            raise ValueError("max_shift limits how far a point moves, so it needs x and y")
        allowed = allowed & within_reach(inputs.x, inputs.y, options.max_shift)
    if inputs.known is not None:
        certain, allowed = with_known(inputs.known.masked_fill(~x_mask, -1), allowed)
    x, y = (
        normalise(side.to(inputs.result_dtype), mask).points.to(dtype)
        for side, mask in ((inputs.x, x_mask), (inputs.y, y_mask))
    )
    edge_weights, shift_weights = (
        None if weights is None else symmetric_weights(weights.to(dtype), x_mask)
        for weights in (inputs.edge_weights, inputs.shift_weights)
    )
    x_edges, y_edges = (
        None if edges is None else torch.where(non_edges(mask) | (edges == torch.inf), 0, edges.to(dtype))
        for edges, mask in ((inputs.x_edges, x_mask), (inputs.y_edges, y_mask))
    )
    return Pairs(
        x,
        y,
        x_mask,
        y_mask,
        allowed,
        options.partial,
        math.radians(options.max_rotation),
        options.mirror,
        unary,
        settings.fit_unary,
        certain,
        edge_weights,
        shift_weights,
        x_edges,
        y_edges,
        scales=settings.scales,
        dustbin_cost=(options.unmatched_cost - NEUTRAL_COST) * options.partial,
    )
