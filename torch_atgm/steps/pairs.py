"""The steps' input: a padded batch of pairs in which every value is finite."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.options import Motion, Scales

# From the (B, m, n) soft match to a (B,) energy in nats.
EnergyFunction = Callable[[Tensor], Tensor]


class ScoreMatrix(NamedTuple):
    """(B, m, n) scores, higher is better: the matrix `left` or, with `right`, the product of (B, m, c) and (B, n, c)
    factors, which is never built whole."""

    left: Tensor
    right: Tensor | None = None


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
    # Of the shipped weights. The evidence is theirs, even beside a network of the caller's own.
    weights_version: int
    # Whether a turn beyond `max_angle` is allowed too, where it fits clearly better.
    any_angle: bool = False
    # All that may carry x to y, and the (B, 1, 1) scale between the two frames that keeps the caller's unit.
    motion: Motion = "smooth"
    unit_ratio: Tensor | None = None
    # Minus the unary. It is in nats, unless `fit_scores`: then its unit and offset mean nothing.
    scores: ScoreMatrix | None = None
    fit_scores: bool = True
    # Whether they come from descriptors, and so need no m x n array.
    described: bool = False
    # What restricts the match: (B, m, n) forbidden entries, (B, m) certain partners or -1, and `max_shift`.
    forbidden: Tensor | None = None
    known: Tensor | None = None
    reach: Reach | None = None
    # Where it is not known whether the forbidden entries leave a full match: those that the caller spelled +inf.
    barred: Tensor | None = None
    # The caller's S and S-bar, (B, m, m).
    edge_weights: Tensor | None = None
    shift_weights: Tensor | None = None
    # Adjacency matrices, with self-loops on the diagonal.
    x_edges: Tensor | None = None
    y_edges: Tensor | None = None
    # The input of the feature term, (B, m, c) and (B, n, c).
    features: tuple[Tensor, Tensor] | None = None
    # The precision of its attention, under the caller's autocast.
    half: torch.dtype | None = None
    # The caller's own terms.
    terms: tuple[EnergyFunction, ...] = ()
    scales: Scales = Scales()
    # The weight of all that the steps add to scores in nats.
    gate: Tensor | float = 1.0
    # What leaving a point out costs beyond the default, in nats.
    dustbin_cost: float = 0.0
    # Whether the network is the caller's to train.
    learns: bool = False
    # Whether every entry is known to be allowed, which saves a pass over each block.
    unrestricted: bool = False
