"""The term of two graphs' own edges: the log-likelihood ratio of their levels, against unrelated graphs.

    gain_ij = sum over k != i of log sum over l of P_kl T[level of A_ik, level of B_jl]

T is the table of `levels.py`. What row k of P lacks to 1 counts as chance. The sum is taken from each graph in turn;
both overcount, so the smaller stands.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_atgm.steps.levels import Levels, first_table, fitted_table, level_count, levels_of
from torch_atgm.steps.pairs import Pairs, SoftMatch
from torch_atgm.tensors import readable

STEPS = 30
# The table is fitted to the match at these steps.
_REFITS = (15, 20, 25)
# How much of each step's gains is new. Undamped, neighbours swap places for ever.
_DAMPING = 0.8
# A level with fewer edges than this share of its entries is multiplied as a list.
_SPARSE = 0.1

Product = Callable[[Tensor], Tensor]


class Memory(NamedTuple):
    """Carried between steps."""

    gains: Tensor
    table: Tensor


def _product_with(level: Tensor) -> Product:
    """(B, m, c) -> (B, m, m) `level` times that."""
    if not readable(level) or level.count_nonzero() > _SPARSE * level.numel() or level.shape[1] < 1 / _SPARSE**2:
        return level.matmul
    batch, m = level.shape[:2]
    pair, row, column = level.nonzero().T
    starts = torch.searchsorted(pair * m + row, torch.arange(batch * m))
    ends, weights = pair * m + column, level[pair, row, column]

    def product(values: Tensor) -> Tensor:
        flat = values.flatten(0, 1).contiguous()
        return embedding_bag(ends, flat, starts, mode="sum", per_sample_weights=weights).view(values.shape)

    return product


def likeliest(match: SoftMatch, pairs: Pairs) -> Tensor:
    """(B, m): each row's likeliest column, where that column's likeliest row is the same; else -1."""
    log_probs = match.log_probs.detach().masked_fill(~pairs.allowed, -torch.inf)
    columns, rows = log_probs.argmax(2), log_probs.argmax(1)
    mutual = rows.gather(1, columns) == torch.arange(columns.shape[1], device=columns.device)
    return columns.masked_fill(~(mutual & pairs.allowed.any(2)), -1)


class Graphs:
    """The levels of a batch's two graphs, along their edges and, if any is directed, against them."""

    def __init__(self, pairs: Pairs) -> None:
        assert pairs.x_edges is not None and pairs.y_edges is not None
        count = level_count(pairs.x_edges, pairs.x_mask)
        self.pairs = pairs
        self.x, self.y = levels_of(pairs.x_edges, pairs.x_mask, count), levels_of(pairs.y_edges, pairs.y_mask, count)
        x_directed, y_directed = ((side != side.mT).flatten(1).any(1) for side in (pairs.x_edges, pairs.y_edges))
        directed = x_directed | y_directed
        self._views = [self._view(self.x, self.y, False)]
        if not readable(directed) or directed.any():
            self._views.append(self._view(self.x, self.y, True))
        # An undirected edge is seen twice, and counts once.
        self._directions = 1 + directed.to(pairs.x_edges.dtype)

    @staticmethod
    def _view(x: Levels, y: Levels, backwards: bool) -> list[list[Product]]:
        return [
            [_product_with(level.mT if backwards else level) for level in side.members.unbind(1)] for side in (x, y)
        ]

    def gains(self, match: SoftMatch, table: Tensor) -> Tensor:
        p = match.log_probs.clamp_min(-30).exp() * self.pairs.allowed
        transposed = p.mT.contiguous()
        found = [
            torch.minimum(_messages(transposed, x, y, table), _messages(p, y, x, table.mT).mT) for x, y in self._views
        ]
        return found[0] if len(found) == 1 else (found[0] + found[1]) * (self._directions / 2)[:, None, None]

    def merit(self, partners: Tensor) -> Tensor:
        """(B,) nats."""
        return fitted_table(self.x, self.y, partners)[1] * self._directions / 2


def _messages(transposed: Tensor, own: list[Product], other: list[Product], table: Tensor) -> Tensor:
    """(B, m, n) gains as the first graph sees them, from the (B, n, m) transpose of P."""
    # A node that sits on j itself would swap with i, at no loss.
    beside_none = torch.cat([table[..., 1:], table.amax(2, keepdim=True)], 2) - table[..., :1]
    landings = torch.stack([*(product(transposed) for product in other), transposed], 1)
    base = 1 + (table[..., :1] - 1) * transposed.sum(1, keepdim=True)
    ratios = (beside_none @ landings.flatten(2)).unflatten(2, transposed.shape[1:]) + base[:, :, None]
    none, *levels = ratios.clamp_min(1e-6).log().unbind(1)
    gains = (none.sum(2, keepdim=True) - none).mT
    for product, level in zip(own, levels, strict=True):
        gains = product((level - none).mT) + gains
    return gains


class EdgeTerm:
    def __init__(self, graphs: Graphs) -> None:
        self._graphs = graphs

    def opening(self) -> tuple[Tensor, Memory]:
        graphs = self._graphs
        gains = torch.zeros_like(graphs.pairs.allowed, dtype=graphs.x.members.dtype)
        return gains, Memory(gains, first_table(graphs.x, graphs.y))

    def linearised(self, match: SoftMatch, last: Memory, step: int) -> tuple[Tensor, Memory]:
        graphs, table = self._graphs, last.table
        if step in _REFITS:
            table = fitted_table(graphs.x, graphs.y, likeliest(match, graphs.pairs))[0]
        gains = last.gains.lerp(graphs.gains(match, table) * graphs.pairs.scales.edge, _DAMPING)
        return gains, Memory(gains, table)
