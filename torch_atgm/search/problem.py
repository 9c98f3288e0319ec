"""The input of the search and of the paper's method."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torch_atgm import tensors
from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.soft import Shape
from torch_atgm.geometry.descriptors import descriptor_costs
from torch_atgm.modes import to_host
from torch_atgm.options import EDGE_SHARE, SHIFT_SHARE, Scales
from torch_atgm.tensors import copied_to_host, outer_mask, prefix_mask, take_block, take_rows, with_known


@dataclass(frozen=True)
class Problem:
    """A batch of non-empty pairs of one `shape`, real points first.

    `x` (B, m, d) and `y` (B, n, d) are each centred with an RMS radius of 1; `radius_ratio` (B, 1, 1) is how much
    larger y was than x. `unary` is finite, since its infinities are the assigner's `forbidden`; with `fit_unary`
    its unit and offset mean nothing. `known` (B, m) holds certain partners or -1.
    The `features` of x and y may stand in place of the unary, so that a `large` pair needs no m x n array.
    x's centre lies at (B, 1, d) `offset` in y's frame, and no point moves farther than (B, 1, 1) `reach` there.
    """

    x: Tensor
    y: Tensor
    radius_ratio: Tensor
    assigner: Assigner
    shape: Shape
    max_rotation: float
    unmatched_cost: float
    scales: Scales
    unary: Tensor | None = None
    edge_weights: Tensor | None = None
    shift_weights: Tensor | None = None
    known: Tensor | None = None
    mirror: bool = False
    fit_unary: bool = False
    features: tuple[Tensor, Tensor] | None = None
    large: bool = False
    offset: Tensor | None = None
    reach: Tensor | None = None

    @cached_property
    def x_mask(self) -> Tensor:
        return prefix_mask(self.assigner.rows, self.x.shape[1])

    @cached_property
    def y_mask(self) -> Tensor:
        return prefix_mask(self.assigner.columns, self.y.shape[1])

    @cached_property
    def allowed(self) -> Tensor:
        real = outer_mask(self.x_mask, self.y_mask)
        return real if self.assigner.forbidden is None else real & ~self.assigner.forbidden

    @property
    def weighted(self) -> bool:
        return self.edge_weights is not None or self.shift_weights is not None

    @property
    def geometry(self) -> Tensor | float:
        """The caller's scales as one factor on the warp. G is the prior; without weights of its own, so is F."""
        scales, edge = self.scales, EDGE_SHARE * (self.edge_weights is None)
        return (scales.prior + SHIFT_SHARE * scales.shift + edge * scales.edge) / (1 + SHIFT_SHARE + edge)

    def single(self, place: int) -> Self:
        """One of its pairs, without padding."""
        old = self.assigner
        m, n = to_host(torch.stack([old.rows[place], old.columns[place]]))

        def cut(value: Tensor | None, *sizes: int) -> Any:
            return None if value is None else value[(slice(place, place + 1), *map(slice, sizes))]

        shapes = {"x": (m,), "y": (n,), "unary": (m, n), "known": (m,), "edge_weights": (m, m), "shift_weights": (m, m)}
        shapes |= dict.fromkeys(("radius_ratio", "offset", "reach"), ())
        return replace(
            self,
            assigner=Assigner(cut(old.rows), cut(old.columns), old.backend, cut(old.forbidden, m, n)),
            features=self.features and (cut(self.features[0], m), cut(self.features[1], n)),
            **{name: cut(getattr(self, name), *shape) for name, shape in shapes.items()},
        )

    def assign(self, cost: Tensor, duals: Tensor | None = None) -> Tensor:
        """The best match for (B, S, m, n) costs; when partial, they are relative to leaving a point out."""
        return self.assigner.partial(cost) if self.shape == "partial" else self.assigner.full(cost, duals)

    def densified(self) -> Self:
        """With the `features` and the `known` pairs written into the unary and the forbidden entries."""
        unary, forbidden = self.unary, self.assigner.forbidden
        if self.features is not None:
            unary = descriptor_costs(*(side.to(self.x.dtype) for side in self.features))
        if self.known is not None:
            forbidden = outer_mask(self.x_mask, self.y_mask) & ~with_known(self.known, self.allowed)
        if unary is self.unary and forbidden is self.assigner.forbidden:
            return self
        return replace(self, unary=unary, features=None, assigner=replace(self.assigner, forbidden=forbidden))

    def on_host(self) -> Self:
        """A dense problem on the CPU in float64, with caches of its own."""
        if not tensors.on_accelerator(self.x):
            return replace(self)
        owners: list[Any] = [self, self.assigner]
        parts = [{field.name: getattr(owner, field.name) for field in fields(owner)} for owner in owners]
        parts.append(self.scales._asdict())
        places = [(part, name) for part in parts for name, value in part.items() if isinstance(value, Tensor)]
        for (part, name), copy in zip(places, copied_to_host([part[name] for part, name in places]), strict=True):
            part[name] = copy
        return replace(type(self)(**parts[0]), assigner=Assigner(**parts[1]), scales=Scales(**parts[2]))

    def subset(self, rows: Tensor, row_counts: Tensor, columns: Tensor, column_counts: Tensor) -> Self:
        """Only the first `row_counts` of (B, k) `rows` of x, and likewise of y. The frames stay as they are."""
        x_real, y_real = prefix_mask(row_counts, rows.shape[1]), prefix_mask(column_counts, columns.shape[1])

        def block(matrix: Tensor | None, second: Tensor, real: Tensor) -> Tensor | None:
            return None if matrix is None else take_block(matrix, rows, second) * outer_mask(x_real, real)

        forbidden = block(self.assigner.forbidden, columns, y_real)
        return replace(
            self,
            x=take_rows(self.x, rows) * x_real[..., None],
            y=take_rows(self.y, columns) * y_real[..., None],
            assigner=Assigner(row_counts, column_counts, self.assigner.backend, forbidden),
            unary=block(self.unary, columns, y_real),
            edge_weights=block(self.edge_weights, rows, x_real),
            shift_weights=block(self.shift_weights, rows, x_real),
        )
