"""From the caller's arguments to the steps' input, and the memory that they need."""

import math

import torch
from torch import Tensor

from torch_atgm.geometry.descriptors import centred_features
from torch_atgm.geometry.frames import Frame, normalise
from torch_atgm.geometry.weights import symmetric_weights
from torch_atgm.matching import TooLargeError
from torch_atgm.modes import readable
from torch_atgm.options import NEUTRAL_COST, UNARY_NATS, UPRIGHT, Options
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.steps.matcher import Outcome, matcher_for
from torch_atgm.steps.network import Network, shipped_network
from torch_atgm.steps.pairs import Pairs, Reach, ScoreMatrix
from torch_atgm.steps.scores import product_scores
from torch_atgm.tensors import outer_mask

# Upper estimates of the working memory, fitted to measured peaks.
# Floats, without and with gradients: for each entry of m x n with points alone, whose trials run two starts at
# once, and with a given unary.
_PLAIN, _UNARY = (32, 64), (12, 24)
# The same for each entry of the caller's weights, and for each point.
_WEIGHT, _POINT = (8, 12), (3000, 12000)


def take_steps(inputs: Inputs, options: Options, settings: Settings) -> Outcome:
    pairs = pairs_of(inputs, options, settings)
    network = network_for(pairs, settings)
    if _needs_start(pairs):
        from torch_atgm.pose.starts import from_best_start

        pairs = from_best_start(pairs, network)
    return Outcome(matcher_for(pairs, network), settings.temperature, options.lap)


def _needs_start(pairs: Pairs) -> bool:
    """Points alone do, unless they share a frame. A model of the caller's own is learned from x as it stands, and
    gets other starts only for a wide `max_rotation`."""
    if (
        pairs.scores is not None
        or pairs.features is not None
        or pairs.reach is not None
        or pairs.x.shape[2] not in (2, 3)
    ):
        return False
    is_own = pairs.learns or bool(pairs.terms) or pairs.edge_weights is not None or pairs.shift_weights is not None
    return not is_own or pairs.max_angle > math.radians(UPRIGHT)


def network_for(pairs: Pairs, settings: Settings) -> Network:
    return settings.network or shipped_network(pairs.x.device, pairs.x.dtype, pairs.weights_version)


def frames_of(inputs: Inputs) -> tuple[Frame, Frame]:
    dtype = inputs.result_dtype
    return normalise(inputs.x.to(dtype), inputs.x_mask), normalise(inputs.y.to(dtype), inputs.y_mask)


def pairs_of(inputs: Inputs, options: Options, settings: Settings) -> Pairs:
    dtype, x_mask, y_mask, network = inputs.step_dtype, inputs.x_mask, inputs.y_mask, settings.network
    forbidden = inputs.unary == torch.inf if inputs.unary is not None and inputs.forbidding else None
    known = None if inputs.known is None else inputs.known.masked_fill(~x_mask, -1)
    reach = None if options.max_shift is None else _reach(inputs, options.max_shift)
    restricted = any(limit is not None for limit in (forbidden, known, reach))
    unrestricted = not restricted and readable(x_mask) and bool(x_mask.all() & y_mask.all())

    features, scores, fit_scores = None, None, settings.fit_unary and not inputs.has_scores
    if options.feature_dim is not None:
        assert inputs.x_features is not None and inputs.y_features is not None
        features = inputs.x_features.where(x_mask[..., None], 0), inputs.y_features.where(y_mask[..., None], 0)
        fit_scores = False
    else:
        rate = 1.0 if fit_scores or inputs.has_scores else UNARY_NATS * settings.scales.unary
        scores = _scores(inputs, rate, unrestricted)

    x, y = frames_of(inputs)
    return Pairs(
        x.points.to(dtype),
        y.points.to(dtype),
        x_mask,
        y_mask,
        partial=options.partial,
        max_angle=math.radians(UPRIGHT if options.max_rotation is None else options.max_rotation),
        mirror=options.mirror,
        weights_version=settings.weights_version,
        any_angle=options.max_rotation is None,
        motion=options.motion,
        unit_ratio=(x.radius / y.radius).to(dtype),
        scores=scores,
        fit_scores=fit_scores,
        described=inputs.x_features is not None,
        forbidden=forbidden,
        known=known,
        reach=reach,
        barred=inputs.barred,
        edge_weights=_weights(inputs.edge_weights, x_mask, dtype),
        shift_weights=_weights(inputs.shift_weights, x_mask, dtype),
        x_edges=_edges(inputs.x_edges, x_mask),
        y_edges=_edges(inputs.y_edges, y_mask),
        features=features,
        half=inputs.half,
        terms=inputs.terms,
        scales=settings.scales,
        gate=network.gate().to(x.points.device, dtype) if inputs.has_scores and network is not None else 1.0,
        dustbin_cost=(options.unmatched_cost - NEUTRAL_COST) * options.partial,
        learns=network is not None,
        unrestricted=unrestricted,
    )


def _scores(inputs: Inputs, rate: Tensor | float, unrestricted: bool) -> ScoreMatrix | None:
    """Minus the unary, or minus the descriptors' squared distances, times the `rate`."""
    if inputs.unary is not None:
        unary = inputs.unary.to(inputs.step_dtype)
        if not unrestricted:
            unary = unary.where(inputs.real_entries() & (unary < torch.inf), 0)
        return ScoreMatrix(unary * -rate)
    if inputs.x_features is None or inputs.y_features is None:
        return None
    sides = centred_features(inputs.x_features, inputs.x_mask, inputs.y_features, inputs.y_mask)
    x, y = (side.to(inputs.step_dtype) for side in sides)
    return product_scores(2 * rate * x, -rate * x.square().sum(2, True), y, -rate * y.square().sum(2, True))


def _reach(inputs: Inputs, distance: float) -> Reach:
    """In the caller's own coordinates, where a far origin loses no digits."""
    x, y = (side.detach().to(inputs.result_dtype).permute(2, 0, 1) for side in (inputs.x, inputs.y))
    return Reach(x, y, distance)


def _weights(weights: Tensor | None, mask: Tensor, dtype: torch.dtype) -> Tensor | None:
    if weights is None:
        return None
    # They are scaled in their own precision, since `dtype` may not hold their unit.
    scaled = symmetric_weights(weights.to(torch.promote_types(weights.dtype, dtype)), mask).to(dtype)
    # The overall size is ignored, so weights that are all 0 are as good as any others that are all alike.
    return scaled + (scaled.sum((1, 2), keepdim=True) == 0)


def _edges(edges: Tensor | None, mask: Tensor) -> Tensor | None:
    if edges is None:
        return None
    edges = edges.to(torch.promote_types(edges.dtype, torch.float32))
    return edges.where(outer_mask(mask, mask) & (edges < torch.inf), 0)


def step_bytes(inputs: Inputs, tracked: bool) -> int:
    """For the whole batch, without the edges of graphs."""
    m, n = inputs.x.shape[1], inputs.y.shape[1]
    width = 0 if inputs.x_features is None else inputs.x_features.shape[2]
    floats = (_POINT[int(tracked)] + 20 * (1 + 2 * tracked) * width) * (m + n)
    if inputs.x_edges is None and (inputs.x_features is None or inputs.terms):
        floats += (_PLAIN if inputs.unary is None or inputs.terms else _UNARY)[int(tracked)] * m * n
    floats += _WEIGHT[int(tracked)] * m * m * ((inputs.edge_weights is not None) + (inputs.shift_weights is not None))
    return inputs.step_dtype.itemsize * floats * inputs.x.shape[0]


def check_bytes(needed: int, count: int, m: int, n: int, has_edges: bool, limit_gb: float) -> None:
    """For `count` pairs together."""
    if needed > limit_gb * 2**30:
        cure = "raise the limit" if has_edges else "use the default method, thin the points or raise the limit"
        cure = "pass fewer pairs at a time, or raise the limit" if needed <= count * limit_gb * 2**30 else cure
        raise TooLargeError(
            f"x and y, {f'{count} pairs of ' * (count > 1)}{m} and {n} {'nodes' if has_edges else 'points'}, "
            f"would need about {needed / 2**30:.3g} GB, above memory_limit_gb={limit_gb:g}; {cure}"
        )
