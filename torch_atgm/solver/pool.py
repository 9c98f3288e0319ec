"""The candidates that a search holds."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_atgm.model.energy import Energy
from torch_atgm.tensors import take_rows


class Pool(NamedTuple):
    """Candidates, (B, S, m), and their energies, (B, S)."""

    indices: Tensor
    energies: Tensor

    @classmethod
    def scored(cls, energy: Energy, *candidates: Tensor) -> Self:
        indices = torch.cat(candidates, 1)
        return cls(indices, energy.score(indices).energy)

    def joined(self, other: "Pool") -> Self:
        return type(self)(torch.cat([self.indices, other.indices], 1), torch.cat([self.energies, other.energies], 1))

    def best(self, count: int) -> Self:
        """The `count` lowest, in order. Repeats, which share an energy, go last."""
        energies, order = self.energies.sort(dim=1, stable=True)
        repeated = energies.diff(dim=1, prepend=energies[:, :1] - 1) < 1e-7
        order = order.gather(1, repeated.argsort(dim=1, stable=True)[:, :count])
        return type(self)(take_rows(self.indices, order), self.energies.gather(1, order))

    def select(self, pairs: Tensor) -> Self:
        return type(self)(self.indices[pairs], self.energies[pairs])

    def updated(self, pairs: Tensor, other: "Pool") -> Self:
        return type(self)(
            self.indices.index_copy(0, pairs, other.indices), self.energies.index_copy(0, pairs, other.energies)
        )
