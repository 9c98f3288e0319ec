"""What a method is given."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

from torch import Tensor

from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.sinkhorn import Shape
from torch_atgm.geometry.distances import SquaredDistancesTo
from torch_atgm.tensors import outer_mask, prefix_mask, take_block, take_rows


class Scales(NamedTuple):
    """The caller's factors on the terms of the energy; 1 is each method's own balance."""

    unary: Tensor | float = 1.0
    edge: Tensor | float = 1.0
    shift: Tensor | float = 1.0
    prior: Tensor | float = 1.0

    @property
    def geometry(self) -> Tensor | float:
        return self.edge + self.shift + self.prior


@dataclass(frozen=True)
class Problem:
    """A batch of non-empty pairs of one `shape`, real points first.

    `x` (B, m, d) and `y` (B, n, d) are each centred with an RMS radius of 1; `radius_ratio` (B, 1, 1) is how much
    larger y was than x. `unary` is finite, since its infinities are the assigner's `forbidden`.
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

    @cached_property
    def squared_distances_to_y(self) -> SquaredDistancesTo:
        return SquaredDistancesTo(self.y)

    @property
    def matches_all_of_x(self) -> bool:
        return self.shape in ("wide", "square")

    @property
    def weighted(self) -> bool:
        """Whether the caller gave weights. The default ones know no more than the prior, which is cheaper to ask."""
        return self.edge_weights is not None or self.shift_weights is not None

    def assign(self, cost: Tensor, duals: Tensor | None = None) -> Tensor:
        """The best match for (B, S, m, n) costs; when partial, they are relative to leaving a point out."""
        return self.assigner.partial(cost) if self.shape == "partial" else self.assigner.full(cost, duals)

    def select(self, pairs: Tensor) -> Self:
        tensors = ("x", "y", "radius_ratio", "unary", "edge_weights", "shift_weights")
        chosen = {name: getattr(self, name)[pairs] for name in tensors if getattr(self, name) is not None}
        return replace(self, assigner=self.assigner.select(pairs), **chosen)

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
