"""The term of two graphs' own edges: the log-likelihood ratio of their levels, against unrelated graphs.

    logit_ij = sum over k != i of log sum over l of P_kl T[level of A_ik, level of B_jl]  +  log T'[A_ii, B_jj]

T is the table of `levels.py`, and T' the same for self-loops. What row k of P lacks to 1 counts as chance. The sum is
taken from each graph in turn; both overcount, so the smaller stands.

This term and those before it each begin at a share of their weight and reach all of it in time, as in graduated
assignment (Gold and Rangarajan, 1996).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_atgm.geometry.weights import on_edges
from torch_atgm.graphs.levels import Levels, first_table, fitted_table, level_count, levels_of, loop_logits
from torch_atgm.modes import can_wait_for, readable
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.terms import StepView, Term

# Levels with fewer edges than this share of their entries are multiplied as a list, from so many nodes on.
_SPARSE, _SPARSE_FROM = 0.1, 100
# No probability counts as less than the exponential of the first, and no likelihood ratio as less than the second.
_FLOOR, _LEAST_RATIO = -30.0, 1e-6
# Both terms count in full from this step on, and the table is fitted to the match at these.
_ANNEALED, REFITS = 20, (15, 20, 25)
# How much of each step's edge logits is new. Undamped, neighbours swap places for ever.
_DAMPING = 0.8

Product = Callable[[Tensor], Tensor]


class Products(NamedTuple):
    """With a graph's k levels: `each` of them times (B, m, c) values, and the sum of each times its `own` values."""

    each: Product
    own: Product


def _product_with(matrix: Tensor) -> Product:
    """(B, r, c) -> (B, m, c), for a (B, m, r) `matrix`."""
    if (
        not readable(matrix)
        or min(matrix.shape[1:]) < _SPARSE_FROM
        or matrix.count_nonzero() > _SPARSE * matrix.numel()
    ):
        return matrix.matmul
    batch, m, inner = matrix.shape
    pair, row, column = matrix.nonzero().T
    starts = torch.searchsorted(pair * m + row, torch.arange(batch * m))
    ends, weights = pair * inner + column, matrix[pair, row, column]

    def product(values: Tensor) -> Tensor:
        flat = values.flatten(0, 1).contiguous()
        return embedding_bag(ends, flat, starts, mode="sum", per_sample_weights=weights).view(batch, m, -1)

    return product


def _products(levels: Levels, backwards: bool) -> Products:
    members = levels.members.mT if backwards else levels.members
    return Products(_product_with(members.flatten(1, 2)), _product_with(members.transpose(1, 2).flatten(2)))


class EdgeLevels:
    """The levels of a batch's two graphs, along their edges and, if any is directed, against them."""

    def __init__(self, pairs: Pairs) -> None:
        assert pairs.x_edges is not None and pairs.y_edges is not None
        dtype, masks = pairs.x.dtype, (pairs.x_mask, pairs.y_mask)
        self.weight = pairs.scales.edge * pairs.gate
        self.loops = loop_logits(pairs.x_edges, pairs.y_edges, *masks, dtype) * self.weight
        x_edges, y_edges = on_edges(pairs.x_edges, pairs.x_mask), on_edges(pairs.y_edges, pairs.y_mask)
        count = level_count(x_edges, pairs.x_mask)
        self._x, self._y = (
            levels_of(x_edges, pairs.x_mask, count, dtype),
            levels_of(y_edges, pairs.y_mask, count, dtype),
        )
        directed = (x_edges != x_edges.mT).flatten(1).any(1) | (y_edges != y_edges.mT).flatten(1).any(1)
        ways = (False,) if can_wait_for(directed) and not directed.any() else (False, True)
        self._views = [(_products(self._x, way), _products(self._y, way)) for way in ways]
        # An undirected edge is seen from both of its ends, and counts once.
        self._share = (1 + directed.to(dtype)) / 2

    def first_table(self) -> Tensor:
        return first_table(self._x, self._y)

    def fitted_table(self, partners: Tensor) -> Tensor:
        return fitted_table(self._x, self._y, partners)[0]

    def log_likelihood_ratio(self, partners: Tensor) -> Tensor:
        """(B,) nats of the edges under (B, m) `partners` or -1."""
        return fitted_table(self._x, self._y, partners)[1] * self._share

    def logits(self, match: SoftMatch, table: Tensor) -> Tensor:
        p = match.log_probs.clamp_min(_FLOOR).exp() * match.candidates.allowed
        transposed = p.mT.contiguous()
        found = [
            torch.minimum(_messages(transposed, x, y, table), _messages(p, y, x, table.mT).mT) for x, y in self._views
        ]
        return found[0] if len(found) == 1 else (found[0] + found[1]) * self._share[:, None, None]


class EdgeTerm(NamedTuple):
    """The (2, B, 1, 1) `shares` are those at which the nodes' logits and the edges' begin. `progress` runs to 1."""

    levels: EdgeLevels
    shares: Tensor
    logits: Tensor
    table: Tensor
    progress: float = 0.0

    def after(self, match: SoftMatch, step: int) -> Term:
        levels = self.levels
        table = levels.fitted_table(mutual_best(match)) if step in REFITS else self.table
        logits = self.logits.lerp(levels.logits(match, table) * levels.weight + levels.loops, _DAMPING)
        return EdgeTerm(levels, self.shares, logits, table, min(1, step / _ANNEALED))

    def added_to(self, logits: Tensor, view: StepView) -> Tensor:
        node_share, edge_share = self.shares ** (1 - self.progress)
        return torch.addcmul(logits * node_share, self.logits, edge_share)


def mutual_best(match: SoftMatch) -> Tensor:
    """(B, m): each row's likeliest column, where that column's likeliest row is the same; else -1."""
    allowed = match.candidates.allowed
    log_probs = match.log_probs.detach().where(allowed, -torch.inf)
    columns, rows = log_probs.argmax(2), log_probs.argmax(1)
    mutual = rows.gather(1, columns) == torch.arange(columns.shape[1], device=columns.device)
    return columns.where(mutual & allowed.any(2), -1)


def _messages(transposed: Tensor, own: Products, other: Products, table: Tensor) -> Tensor:
    """(B, m, n) logits as the first graph sees them, from the (B, n, m) transpose of P."""
    n, m = transposed.shape[1:]
    # The last entry is for a node that sits on j itself. It would swap with i, at no loss.
    beside_none = torch.cat([table[..., 1:], table.amax(2, keepdim=True)], 2) - table[..., :1]
    landings = torch.cat([other.each(transposed), transposed], 1).unflatten(1, (-1, n))
    base = 1 + (table[..., :1] - 1) * transposed.sum(1, keepdim=True)
    ratios = (beside_none @ landings.flatten(2)).unflatten(2, (n, m)) + base[:, :, None]
    logs = ratios.clamp_min(_LEAST_RATIO).log()
    # Every other node counts as no edge, and a neighbour then adds what its level changes.
    none = logs[:, 0]
    return (none.sum(2, keepdim=True) - none).mT + own.own((logs[:, 1:] - none[:, None]).mT.flatten(1, 2))
