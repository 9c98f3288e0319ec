"""What the steps are given, and what they hold between one and the next."""

from typing import NamedTuple

from torch import Tensor

from torch_atgm.search.problem import Scales


class Pairs(NamedTuple):
    """A padded batch in which every value is finite. Masks may have gaps.

    `x` (B, m, d) and `y` (B, n, d) are each centred at an RMS radius of 1, with d = 0 for graphs without coordinates.
    Only the (B, m, n) `allowed` entries may be matched, and the `certain` ones must be. Unless `fit_unary`, the
    `unary` is in nats. `dustbin_cost` is what leaving a point out costs beyond the usual, and `limit` the largest turn
    in radians.
    """

    x: Tensor
    y: Tensor
    x_mask: Tensor
    y_mask: Tensor
    allowed: Tensor
    partial: bool
    limit: float
    mirror: bool
    unary: Tensor | None = None
    fit_unary: bool = True
    certain: Tensor | None = None
    edge_weights: Tensor | None = None
    shift_weights: Tensor | None = None
    x_edges: Tensor | None = None
    y_edges: Tensor | None = None
    scales: Scales = Scales()
    dustbin_cost: float = 0.0


class SoftMatch(NamedTuple):
    """P as (B, m, n) `log_probs`. `columns`, (B, 1, n), is the log of the factor that holds each column's sum, and
    `alone`, (B, m), what each row lacks to 1."""

    log_probs: Tensor
    columns: Tensor
    alone: Tensor
