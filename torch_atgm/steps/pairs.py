"""The steps' input: a padded batch of pairs in which every value is finite."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_atgm.options import Scales
from torch_atgm.steps.entries import Candidates, Entries
from torch_atgm.tensors import is_exporting, take_rows

# Up to so many entries, a product of factors is faster to build once than to evaluate at each step's candidates.
_SMALL_PRODUCT = 1 << 20


class ScoreMatrix(NamedTuple):
    """(B, m, n) scores, higher is better: the matrix `left` or, with `right`, the product of (B, m, c) and (B, n, c)
    factors, which is never built whole."""

    left: Tensor
    right: Tensor | None = None

    def at(self, entries: Entries) -> Tensor:
        if self.right is None:
            return entries.of_matrix(self.left)
        if entries.chosen is None:
            return self.left[:, entries.rows] @ self.right[:, entries.columns].mT
        return (self.left[:, :, None] @ take_rows(self.right, entries.chosen).mT)[:, :, 0]

    def at_rows(self, rows: Tensor) -> Tensor:
        """(B, n, k): each column's scores at its (B, n, k) `rows`."""
        transposed = ScoreMatrix(self.left.mT) if self.right is None else ScoreMatrix(self.right, self.left)
        return transposed.at(Entries(rows))


def product_scores(x: Tensor, x_offsets: Tensor, y: Tensor, y_offsets: Tensor) -> ScoreMatrix:
    """s_ij = <x_i, y_j> + the (B, m, 1) offset of i + the (B, n, 1) offset of j."""
    left = torch.cat([x, x_offsets, torch.ones_like(x_offsets)], 2)
    right = torch.cat([y, torch.ones_like(y_offsets), y_offsets], 2)
    if not is_exporting() and x.shape[0] * x.shape[1] * y.shape[1] <= _SMALL_PRODUCT:
        return ScoreMatrix(left @ right.mT)
    return ScoreMatrix(left, right)


class Reach(NamedTuple):
    """`max_shift`: no partner is farther than this `distance`. `x` and `y` are (d, B, m) and (d, B, n), as given."""

    x: Tensor
    y: Tensor
    distance: float


class Pairs(NamedTuple):
    """Masks may have gaps. Graphs without coordinates have points of no dimension."""

    # (B, m, d) and (B, n, d), each centred at an RMS radius of 1.
    x: Tensor
    y: Tensor
    x_mask: Tensor
    y_mask: Tensor
    partial: bool
    # The largest rotation, in radians.
    max_angle: float
    mirror: bool
    # Minus the unary. It is in nats, unless `fit_scores`: then its unit and offset mean nothing.
    scores: ScoreMatrix | None = None
    fit_scores: bool = True
    # What restricts the match: (B, m, n) forbidden entries, (B, m) certain partners or -1, and `max_shift`.
    forbidden: Tensor | None = None
    known: Tensor | None = None
    reach: Reach | None = None
    # The caller's S and S-bar, (B, m, m).
    edge_weights: Tensor | None = None
    shift_weights: Tensor | None = None
    # Adjacency matrices, with self-loops on the diagonal.
    x_edges: Tensor | None = None
    y_edges: Tensor | None = None
    # The input of the feature term, (B, m, c) and (B, n, c).
    features: tuple[Tensor, Tensor] | None = None
    scales: Scales = Scales()
    # The weight of all that the steps add to scores in nats.
    gate: Tensor | float = 1.0
    # What leaving a point out costs beyond the default, in nats.
    dustbin_cost: Tensor | float = 0.0
    # Whether the network is the caller's to train.
    learns: bool = False
    # Whether every entry is known to be allowed, which saves a pass over each block.
    unrestricted: bool = False

    def repeated(self, times: int) -> "Pairs":
        """The whole batch so many `times` over."""
        count = self.x.shape[0]

        def again(value: Any) -> Any:
            is_batch = isinstance(value, Tensor) and value.ndim > 1
            return torch.cat([value.expand(count, *value.shape[1:])] * times) if is_batch else value

        reach = self.reach and Reach(
            self.reach.x.repeat(1, times, 1), self.reach.y.repeat(1, times, 1), self.reach.distance
        )
        copies: Pairs = tree_map(again, self._replace(reach=None))
        return copies._replace(reach=reach)

    def candidates(self, entries: Entries) -> Candidates:
        allowed = entries.of_rows(self.x_mask) & entries.of_columns(self.y_mask)
        if self.forbidden is not None:
            allowed = allowed & ~entries.of_matrix(self.forbidden)
        if self.reach is not None:
            shifts = entries.of_rows(self.reach.x) - entries.of_columns(self.reach.y)
            allowed = allowed & (shifts.square().sum(0) <= self.reach.distance**2)
        if self.known is not None:
            uses = self.known.new_zeros(self.y_mask.shape).scatter_add(1, self.known.clamp_min(0), self.has_known())
            free = entries.of_rows(self.known < 0) & entries.of_columns(uses == 0)
            allowed = (allowed & free) | self.is_known(entries)
        return Candidates(entries, allowed)

    def has_known(self) -> Tensor:
        """(B, m): 1 for a point with a known partner, else 0."""
        return torch.zeros_like(self.x_mask, dtype=torch.long) if self.known is None else (self.known >= 0).long()

    def is_known(self, entries: Entries) -> Tensor:
        assert self.known is not None
        numbers = torch.arange(self.y_mask.shape[1], device=self.known.device).expand_as(self.y_mask)
        return entries.of_rows(self.known) == entries.of_columns(numbers)
