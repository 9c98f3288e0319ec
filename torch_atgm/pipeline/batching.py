"""Cutting a batch into chunks that are solved alike and fit the memory budget."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.sinkhorn import Shape
from torch_atgm.geometry.frames import Frame, canonical_order, normalise
from torch_atgm.geometry.weights import on_edges
from torch_atgm.model.problem import Problem, Scales
from torch_atgm.options import Options
from torch_atgm.pipeline.inputs import Inputs, PairError, check_values
from torch_atgm.solver.effort import COARSE_ENTRIES, Effort
from torch_atgm.tensors import outer_mask, prefix_mask, take_block, take_rows, to_host

# Bytes of working memory per chunk. A CPU gains nothing from more; a GPU wants few, full launches.
_CPU_BUDGET, _GPU_BUDGET = 256 << 20, 2 << 30


@dataclass(frozen=True)
class Chunk:
    """Some `pairs` of a batch as one `problem`, whose points are the caller's `rows` of x and `columns` of y."""

    problem: Problem
    pairs: Tensor
    rows: Tensor
    columns: Tensor
    y_frame: Frame
    effort: Effort


def working_bytes(m: int, n: int, dim: int, options: Options, effort: Effort) -> int:
    """An upper estimate of the memory that solving one pair takes, fitted to measured peaks."""
    single = 7 * m * m + 5 * m * n + n * n + 3000 * (m + n)
    if options.method == "paper":
        return 8 * single
    thinning = min(1, (COARSE_ENTRIES / (m * n)) ** 0.5)
    m, n = math.ceil(m * thinning), math.ceil(n * thinning)
    starts = effort.poses + effort.anchors
    return 8 * (single + starts * m * (3 * m + n + 16 * dim + (200 if options.partial or m > n else 0)))


def split_batch(inputs: Inputs, options: Options, scales: Scales, effort: Effort) -> list[Chunk]:
    """Chunks that cover every pair with a point on both sides. How a pair is solved depends on that pair alone."""
    sizes = to_host(torch.stack([inputs.x_mask.sum(1), inputs.y_mask.sum(1)], 1))
    dim, limit = inputs.x.shape[2], options.memory_limit_gb * 2**30
    efforts = [effort.fitted(m, n, dim, options.max_rotation, options.partial) for m, n in sizes]
    for pair, (m, n) in enumerate(sizes):
        if m and n and (needed := working_bytes(m, n, dim, options, efforts[pair])) > limit:
            raise PairError(
                f"x and y, {m} and {n} points, would need about {needed / 2**30:.3g} GB, above "
                f"memory_limit_gb={options.memory_limit_gb:g}; thin the points or raise the limit",
                pair if inputs.batched else None,
            )
    forbids = check_values(inputs)

    groups: dict[tuple[Shape, Effort], list[int]] = defaultdict(list)
    for pair in sorted(range(len(sizes)), key=sizes.__getitem__):
        m, n = sizes[pair]
        shape: Shape = "partial" if options.partial else "wide" if m < n else "square" if m == n else "tall"
        if m and n:
            groups[shape, efforts[pair]].append(pair)

    budget = min(limit, _CPU_BUDGET if inputs.x.is_cpu else _GPU_BUDGET)
    chunks = []
    for (shape, effort), pairs in groups.items():
        for members, m, n in _runs(
            pairs, sizes, partial(working_bytes, dim=dim, options=options, effort=effort), budget
        ):
            chosen = torch.tensor(members, device=inputs.x.device)
            forbidding = any(forbids[pair] for pair in members)
            chunks.append(_chunk(inputs, chosen, (m, n), shape, effort, forbidding, options, scales))
            if forbidding and shape != "partial":
                _check_feasible(chunks[-1].problem, members, inputs.batched)
    return chunks


def _runs(
    pairs: list[int], sizes: list[list[int]], bytes_for: Callable[[int, int], int], budget: float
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


def _side(points: Tensor, mask: Tensor, size: int) -> tuple[Frame, Tensor, Tensor, Tensor]:
    order, count = canonical_order(points, mask)[:, :size], mask.sum(1)
    real = prefix_mask(count, size)
    return normalise(take_rows(points.double(), order), real), order, count, real


def _chunk(
    inputs: Inputs,
    pairs: Tensor,
    size: tuple[int, int],
    shape: Shape,
    effort: Effort,
    forbidding: bool,
    options: Options,
    scales: Scales,
) -> Chunk:
    x, rows, row_counts, x_real = _side(inputs.x[pairs], inputs.x_mask[pairs], size[0])
    y, columns, column_counts, y_real = _side(inputs.y[pairs], inputs.y_mask[pairs], size[1])

    unary = forbidden = None
    if inputs.unary is not None:
        unary = take_block(inputs.unary[pairs], rows, columns).double().masked_fill(~outer_mask(x_real, y_real), 0)
        if forbidding:
            forbidden = unary.isinf()
            unary = unary.masked_fill(forbidden, 0)

    def symmetric(weights: Tensor | None) -> Tensor | None:
        if weights is None:
            return None
        weights = on_edges(take_block(weights.expand(len(inputs.x), -1, -1)[pairs], rows, rows).double(), x_real)
        weights = weights + weights.mT
        largest = weights.amax((1, 2), keepdim=True).detach()
        return weights / torch.where(largest > 0, largest, 1)

    problem = Problem(
        x.points,
        y.points,
        y.radius / x.radius,
        Assigner(row_counts, column_counts, options.lap, forbidden),
        shape,
        float(options.max_rotation),
        float(options.unmatched_cost),
        scales,
        unary,
        symmetric(inputs.edge_weights),
        symmetric(inputs.shift_weights),
    )
    return Chunk(problem, pairs, rows, columns, y, effort)


def _check_feasible(problem: Problem, members: list[int], batched: bool) -> None:
    assigner = problem.assigner
    most = assigner.partial(-problem.allowed[:, None].double())
    short = to_host((most >= 0).sum((1, 2)) < torch.minimum(assigner.rows, assigner.columns))
    if any(short):
        message = "the +inf entries of unary leave no one-to-one match; forbid fewer, or use partial=True"
        raise PairError(message, members[short.index(True)] if batched else None)
