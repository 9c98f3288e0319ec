"""Cutting a batch into chunks for the search or the paper's method: of like size, and within the memory budget."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_atgm import tensors
from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.soft import Shape
from torch_atgm.geometry.descriptors import centred_features
from torch_atgm.geometry.frames import Frame, normalise_about
from torch_atgm.geometry.order import canonical_order
from torch_atgm.geometry.weights import symmetric_weights
from torch_atgm.modes import to_host
from torch_atgm.options import UPRIGHT, Options
from torch_atgm.pipeline.inputs import Inputs, PairError
from torch_atgm.pipeline.settings import Settings
from torch_atgm.search.effort import Effort, dense_bytes, is_large
from torch_atgm.search.problem import Problem
from torch_atgm.tensors import outer_mask, prefix_mask, take_block, take_rows, to_device

# Bytes of working memory per chunk. A CPU gains nothing from more; a GPU wants few, full launches.
_CPU_BUDGET, _GPU_BUDGET = 512 << 20, 2 << 30


@dataclass(frozen=True)
class Chunk:
    """Some `members` of a batch as one `problem`, whose points are the caller's `rows` of x and `columns` of y.

    `pairs` are the members on the device. A large problem is one pair.
    """

    problem: Problem
    members: list[int]
    pairs: Tensor
    rows: Tensor
    columns: Tensor
    x_frame: Frame
    y_frame: Frame
    effort: Effort


def _bytes(m: int, n: int, dim: int, options: Options, effort: Effort, large: bool = False) -> int:
    """An upper estimate of the memory that solving one pair takes, fitted to measured peaks."""
    if options.method == "paper":
        return 8 * (9 * m * m + 9 * m * n + 7 * n * n + 3000 * (m + n))
    return 500 * dim * (m + n) if large else dense_bytes(m, n, dim, effort, options.mirror)


def _degrees(options: Options) -> float:
    return UPRIGHT if options.max_rotation is None else float(options.max_rotation)


def working_dtype(inputs: Inputs, options: Options) -> torch.dtype:
    """The CPU's compiled loops and the paper's method take float64. Elsewhere it is slow or missing."""
    exact = not tensors.on_accelerator(inputs.x) or (options.method == "paper" and inputs.x.device.type != "mps")
    return torch.float64 if exact else inputs.result_dtype


def split_batch(inputs: Inputs, options: Options, settings: Settings, members: list[int] | None = None) -> list[Chunk]:
    """Chunks that cover these `members`, or all pairs, but for empty ones. A pair's route is its own."""
    dim, limit = inputs.x.shape[2], options.memory_limit_gb * 2**30
    sizes = [(m, n) for m, n in to_host(torch.stack([inputs.x_mask.sum(1), inputs.y_mask.sum(1)], 1))]
    unweighted = inputs.edge_weights is None and inputs.shift_weights is None
    growable = options.method != "paper" and dim in (2, 3) and unweighted
    groups: dict[tuple[Shape, Effort, int | None], list[int]] = defaultdict(list)
    for pair in sorted(range(len(sizes)) if members is None else members, key=sizes.__getitem__):
        m, n = sizes[pair]
        if m == 0 or n == 0:
            continue
        large = growable and is_large(m, n)
        effort = Effort().fitted(m, n, dim, _degrees(options), options.partial)
        if (needed := _bytes(m, n, dim, options, effort, large)) > limit:
            raise PairError(
                f"x and y, {m} and {n} points, would need about {needed / 2**30:.3g} GB, above "
                f"memory_limit_gb={options.memory_limit_gb:g}; thin the points or raise the limit",
                pair if inputs.batched else None,
            )
        shape: Shape = "partial" if options.partial else "wide" if m < n else "square" if m == n else "tall"
        groups[shape, effort, pair if large else None].append(pair)

    budget = min(limit, _CPU_BUDGET if inputs.x.is_cpu else _GPU_BUDGET)
    return [
        _chunk(inputs, run, (m, n), shape, effort, alone is not None, options, settings)
        for (shape, effort, alone), pairs in groups.items()
        for run, m, n in _runs(pairs, sizes, partial(_bytes, dim=dim, options=options, effort=effort), budget)
    ]


def renumbered(partners: Tensor, columns: Tensor, n: int) -> Tensor:
    """(B, m) `partners` among the caller's n points, or -1, as places among the (B, k) `columns`."""
    places = torch.arange(columns.shape[1], device=columns.device).expand_as(columns)
    place_of = columns.new_zeros(len(columns), n).scatter(1, columns, places)
    return place_of.gather(1, partners.clamp_min(0)).masked_fill(partners < 0, -1)


def _runs(
    pairs: list[int], sizes: list[tuple[int, int]], bytes_for: Callable[[int, int], int], budget: float
) -> list[tuple[list[int], int, int]]:
    """Consecutive `pairs` that fit the budget once padded, with their padded size."""
    runs: list[tuple[list[int], int, int]] = []
    for pair in pairs:
        if runs:
            members, m, n = runs[-1]
            m, n = max(m, sizes[pair][0]), max(n, sizes[pair][1])
            if (len(members) + 1) * bytes_for(m, n) <= budget:
                members.append(pair)
                runs[-1] = members, m, n
                continue
        runs.append(([pair], sizes[pair][0], sizes[pair][1]))
    return runs


def _side(points: Tensor, mask: Tensor, size: int, dtype: torch.dtype) -> tuple[Frame, Tensor, Tensor, Tensor]:
    points = points.to(dtype)
    order, count = canonical_order(points, mask)[:, :size], mask.sum(1)
    real, points = prefix_mask(count, size), points.take_along_dim(order[..., None], 1)
    return normalise_about(points[:, :1].detach(), points, real[..., None], count.view(-1, 1, 1)), order, count, real


def _chunk(
    inputs: Inputs,
    members: list[int],
    size: tuple[int, int],
    shape: Shape,
    effort: Effort,
    large: bool,
    options: Options,
    settings: Settings,
) -> Chunk:
    dtype, pairs = working_dtype(inputs, options), to_device(np.array(members), inputs.x)
    sides = [inputs.x, inputs.x_mask, inputs.y, inputs.y_mask]
    if members != list(range(len(inputs.x))):
        sides = [side[pairs] for side in sides]
    x, rows, row_counts, x_real = _side(sides[0], sides[1], size[0], dtype)
    y, columns, column_counts, y_real = _side(sides[2], sides[3], size[1], dtype)

    unary = forbidden = known = features = None
    if inputs.unary is not None:
        unary = take_block(inputs.unary[pairs], rows, columns).to(dtype).masked_fill(~outer_mask(x_real, y_real), 0)
        if (infinite := unary.isinf()).any():
            forbidden, unary = infinite, unary.masked_fill(infinite, 0)
    if inputs.known is not None:
        known = renumbered(inputs.known[pairs].gather(1, rows).masked_fill(~x_real, -1), columns, inputs.y.shape[1])
    if inputs.x_features is not None and inputs.y_features is not None:
        features = centred_features(
            take_rows(inputs.x_features[pairs], rows), x_real, take_rows(inputs.y_features[pairs], columns), y_real
        )

    def symmetric(weights: Tensor | None) -> Tensor | None:
        if weights is None:
            return None
        return symmetric_weights(take_block(weights.expand(len(inputs.x), -1, -1)[pairs], rows, rows).to(dtype), x_real)

    problem = Problem(
        x.points,
        y.points,
        y.radius / x.radius,
        Assigner(row_counts, column_counts, options.lap, forbidden),
        shape,
        _degrees(options),
        float(options.unmatched_cost),
        settings.scales,
        unary,
        symmetric(inputs.edge_weights),
        symmetric(inputs.shift_weights),
        known,
        options.mirror,
        settings.fit_unary,
        features,
        large,
        offset=(x.centre - y.centre).detach() / y.radius.detach(),
        reach=None if options.max_shift is None else options.max_shift / y.radius.detach(),
    )
    return Chunk(problem if large else problem.densified(), members, pairs, rows, columns, x, y, effort)
