"""Cutting a batch into chunks that are solved alike and fit the memory budget."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_atgm import tensors
from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.sinkhorn import Shape
from torch_atgm.assignment.solve import solve_masked
from torch_atgm.geometry.frames import Frame, canonical_order, normalise_about
from torch_atgm.geometry.weights import symmetric_weights
from torch_atgm.options import Options
from torch_atgm.pipeline.faults import check_values
from torch_atgm.pipeline.inputs import Inputs, PairError
from torch_atgm.search.effort import LARGE_ENTRIES, Effort
from torch_atgm.search.problem import Problem, Scales
from torch_atgm.steps.descriptors import centred_features
from torch_atgm.tensors import outer_mask, prefix_mask, take_block, take_matched, take_rows, to_device, to_host

# Bytes of working memory per chunk. A CPU gains nothing from more; a GPU wants few, full launches.
_CPU_BUDGET, _GPU_BUDGET = 512 << 20, 2 << 30


@dataclass(frozen=True)
class Chunk:
    """Some `members` of a batch as one `problem`, whose points are the caller's `rows` of x and `columns` of y.

    `pairs` are the members on the device. A `large` chunk is one pair, to be grown; a `tracked` one needs gradients.
    """

    problem: Problem
    members: list[int]
    pairs: Tensor
    rows: Tensor
    columns: Tensor
    x_frame: Frame
    y_frame: Frame
    effort: Effort
    large: bool
    tracked: bool

    @property
    def geometry(self) -> Tensor | float:
        return self.problem.scales.geometry(self.problem.edge_weights is not None)

    def densified(self) -> Self:
        return replace(self, problem=self.problem.densified(), large=False)

    def some(self, places: list[int]) -> Self:
        return self if len(places) == len(self.members) else self._cut(places, *self.problem.allowed.shape[1:])

    def single(self, place: int) -> Self:
        """One of its pairs, without padding."""
        assigner = self.problem.assigner
        return self._cut([place], *to_host(torch.stack([assigner.rows[place], assigner.columns[place]])))

    def _cut(self, places: list[int], m: int, n: int) -> Self:
        problem, chosen = self.problem, slice(places[0], places[0] + 1) if len(places) == 1 else places

        def cut(value: Tensor | None, *sizes: int) -> Any:
            return None if value is None else value[(chosen, *map(slice, sizes))]

        old = problem.assigner
        shapes = {"x": (m,), "y": (n,), "radius_ratio": (), "unary": (m, n), "known": (m,)}
        shapes |= {"edge_weights": (m, m), "shift_weights": (m, m)}
        problem = replace(
            problem,
            assigner=Assigner(cut(old.rows), cut(old.columns), old.backend, cut(old.forbidden, m, n)),
            features=problem.features and (cut(problem.features[0], m), cut(problem.features[1], n)),
            **{name: cut(getattr(problem, name), *shape) for name, shape in shapes.items()},
        )
        return replace(
            self,
            problem=problem,
            members=[self.members[place] for place in places],
            pairs=cut(self.pairs),
            rows=cut(self.rows, m),
            columns=cut(self.columns, n),
            x_frame=Frame(*map(cut, self.x_frame)),
            y_frame=Frame(*map(cut, self.y_frame)),
        )


def dense_bytes(m: int, n: int, dim: int, options: Options, effort: Effort) -> int:
    """An upper estimate of the memory that solving one pair densely takes, fitted to measured peaks."""
    if options.method == "paper":
        return 8 * (7 * m * m + 5 * m * n + n * n + 3000 * (m + n))
    starts = effort.poses * (1 + options.mirror * min(dim, 3))
    return 8 * (3 * m * m + 30 * m * n + 1000 * n + starts * m * (3 * min(m, 48) + 3 * n + 16 * dim))


def _sparse_bytes(m: int, n: int, dim: int) -> int:
    """The same for growth."""
    return 500 * dim * (m + n)


def working_dtype(inputs: Inputs, options: Options) -> torch.dtype:
    """The CPU's compiled loops and the paper's method take float64. Elsewhere it is slow or missing."""
    exact = not tensors.on_accelerator(inputs.x) or (options.method == "paper" and inputs.x.device.type != "mps")
    return torch.float64 if exact else inputs.result_dtype


def split_batch(
    inputs: Inputs, options: Options, scales: Scales, effort: Effort, fit_unary: bool = False
) -> list[Chunk]:
    """Chunks that cover every pair with a point on both sides. How a pair is solved depends on that pair alone."""
    checked, dim, limit = check_values(inputs), inputs.x.shape[2], options.memory_limit_gb * 2**30
    sizes = [(m, n) for m, n, _ in checked]
    growable = (
        options.method != "paper" and dim in (2, 3) and inputs.edge_weights is None and inputs.shift_weights is None
    )
    if (
        options.method == "multistart"
        and (options.motion != "smooth" or options.max_shift is not None)
        and not growable
    ):
        raise ValueError("motion and max_shift need points in 2D or 3D, and no edge_weights or shift_weights")
    efforts = {size: effort.fitted(*size, dim, options.max_rotation, options.partial) for size in set(sizes)}
    groups: dict[tuple[Shape, Effort, int | None], list[int]] = defaultdict(list)
    for pair in sorted(range(len(sizes)), key=sizes.__getitem__):
        m, n = sizes[pair]
        large = growable and m * n > LARGE_ENTRIES
        needed = _sparse_bytes(m, n, dim) if large else dense_bytes(m, n, dim, options, efforts[m, n])
        if m and n and needed > limit:
            raise PairError(
                f"x and y, {m} and {n} points, would need about {needed / 2**30:.3g} GB, above "
                f"memory_limit_gb={options.memory_limit_gb:g}; thin the points or raise the limit",
                pair if inputs.batched else None,
            )
        shape: Shape = "partial" if options.partial else "wide" if m < n else "square" if m == n else "tall"
        if m and n:
            groups[shape, efforts[m, n], pair if large else None].append(pair)

    budget = min(limit, _CPU_BUDGET if inputs.x.is_cpu else _GPU_BUDGET)
    chunks = []
    for (shape, effort, alone), pairs in groups.items():
        for members, m, n in _runs(pairs, sizes, partial(dense_bytes, dim=dim, options=options, effort=effort), budget):
            forbidding = any(checked[pair][2] for pair in members)
            chunk = _chunk(inputs, members, (m, n), shape, effort, forbidding, options, scales, fit_unary)
            chunks.append(chunk if alone is not None else chunk.densified())
            if forbidding and shape != "partial":
                problem = chunks[-1].problem.densified()
                check_feasible(problem.allowed, problem.x_mask, problem.y_mask, members if inputs.batched else None)
    return chunks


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
    forbidding: bool,
    options: Options,
    scales: Scales,
    fit_unary: bool,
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
        if forbidding:
            forbidden = unary.isinf()
            unary = unary.masked_fill(forbidden, 0)
    if inputs.known is not None:
        known = inputs.known[pairs].gather(1, rows).masked_fill(~x_real, -1)
        places = torch.arange(size[1], device=pairs.device).expand_as(columns)
        known = take_rows(
            torch.zeros_like(inputs.y_mask[pairs], dtype=torch.long).scatter_(1, columns, places)[..., None], known
        )[..., 0].masked_fill(known < 0, -1)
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
        float(options.max_rotation),
        float(options.unmatched_cost),
        scales,
        unary,
        symmetric(inputs.edge_weights),
        symmetric(inputs.shift_weights),
        known,
        options.mirror,
        fit_unary,
        features,
    )
    tracked = any(isinstance(value, Tensor) and value.requires_grad for value in (*vars(inputs).values(), *scales))
    return Chunk(problem, members, pairs, rows, columns, x, y, effort, True, tracked)


def check_feasible(allowed: Tensor, x_mask: Tensor, y_mask: Tensor, members: Sequence[int] | None) -> None:
    """`members` are the pairs' places in the caller's batch, if there is one."""
    most = solve_masked((~allowed).float(), x_mask, y_mask, "auto")
    if any(short := to_host(take_matched(~allowed, most).any(1))):
        message = (
            "the +inf entries of unary, or max_shift, leave no one-to-one match; forbid fewer, or use partial=True"
        )
        raise PairError(message, None if members is None else members[short.index(True)])
