"""The entries of a (B, m, n) matrix that the steps work on: a block of it, or a few columns for each row.

Every term reads its data through `Entries`, so one formula serves the dense and the sparse case.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.tensors import take_rows

_ALL = slice(None)


class Entries(NamedTuple):
    """Each row has the (B, m, K) `chosen` columns. Without them, these `rows` and `columns` meet in a dense block."""

    chosen: Tensor | None = None
    rows: slice = _ALL
    columns: slice = _ALL

    def of_rows(self, values: Tensor) -> Tensor:
        """(..., B, m) -> (..., B, m, 1)."""
        return values[..., self.rows, None]

    def of_columns(self, values: Tensor) -> Tensor:
        """(..., B, n) -> (..., B, m, K), or a shape that broadcasts to it."""
        if self.chosen is None:
            return values[..., None, self.columns]
        places = self.chosen.flatten(1).expand(*values.shape[:-1], -1)
        return values.gather(-1, places).view(*values.shape[:-1], *self.chosen.shape[1:])

    def of_matrix(self, matrix: Tensor) -> Tensor:
        """(B, m, n) -> (B, m, K)."""
        return matrix[:, self.rows, self.columns] if self.chosen is None else matrix.gather(2, self.chosen)

    def column_at(self, places: Tensor) -> Tensor:
        """The columns behind (B, m, k) `places` along K."""
        return places if self.chosen is None else self.chosen.gather(2, places)

    def added_to(self, matrix: Tensor, values: Tensor) -> Tensor:
        """A (B, m, n) `matrix` plus these (B, m, K) `values`."""
        return matrix + values if self.chosen is None else matrix.scatter_add(2, self.chosen, values)

    def times(self, weights: Tensor, values: Tensor, start: Tensor) -> Tensor:
        """`start` + W `values`, for the matrix W of these (B, m, K) `weights`: (B, n, c) -> (B, m, c)."""
        if self.chosen is None:
            return torch.baddbmm(start.mT, values.mT, weights.mT).mT  # row vectors are several times faster
        return start + (weights[..., None] * take_rows(values, self.chosen)).sum(2)

    def transposed_times(self, weights: Tensor, values: Tensor, start: Tensor) -> Tensor:
        """`start` + W' `values`: (B, m, c) -> (B, n, c)."""
        if self.chosen is None:
            return torch.baddbmm(start.mT, values.mT, weights).mT
        parts = (weights[..., None] * values[:, :, None]).flatten(1, 2)
        return start.scatter_add(1, self.chosen.flatten(1)[..., None].expand_as(parts), parts)


class Candidates(NamedTuple):
    """Some `entries`, of which only the (B, m, K) `allowed` may be matched."""

    entries: Entries
    allowed: Tensor
