"""The matches that a search holds."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Pool(NamedTuple):
    """S matches for each of B pairs.

    (B, S, m) `indices` are the partners or -1, and `inliers` marks those that follow the warp, which has a (B, S)
    `stiffness` and starts from x times its (B, S, d) `signs`. A candidate that was not scored has an infinite
    `energy`. `clear` is the share of the points whose partner has no rival nearby.
    """

    indices: Tensor
    inliers: Tensor
    stiffness: Tensor
    signs: Tensor
    energy: Tensor
    clear: Tensor

    @classmethod
    def of(cls, indices: Tensor, signs: Tensor, stiffness: float) -> Self:
        """Unscored, with every matched point an inlier."""
        values = (signs.new_full(indices.shape[:2], value) for value in (stiffness, torch.inf, 0))
        return cls(indices, indices >= 0, next(values), signs.expand(*indices.shape[:2], -1), *values)

    def take(self, order: Tensor) -> Self:
        """The candidates at (B, k) positions."""
        pairs = torch.arange(len(order), device=order.device)[:, None]
        return type(self)(*(part[pairs, order] for part in self))

    def first(self, count: int) -> Self:
        return type(self)(*(part[:, :count] for part in self))

    def joined(self, *others: "Pool") -> Self:
        return self if not others else type(self)(*(torch.cat(parts, 1) for parts in zip(self, *others, strict=True)))

    def best(self, count: int) -> Self:
        """The `count` lowest, in order. A repeat of a better one's inliers and their partners counts as unscored."""
        if self.energy.shape[1] == 1:
            return self
        if count == 1:
            return self.take(self.energy.argmin(1, keepdim=True))
        energies, order = self.energy.sort(dim=1, stable=True)
        # A sum that differs between different matches, and that whole numbers keep exact.
        rows = torch.arange(1, self.indices.shape[2] + 1, device=order.device)
        keys = (
            (((self.indices + 1) * self.inliers * (rows * 40503 % 65521 + 1)) ** 2 % 2147483647).sum(2).gather(1, order)
        )
        energies = energies.masked_fill((keys[:, :, None] == keys[:, None]).tril(-1).any(2), torch.inf)
        energies, again = energies.sort(dim=1, stable=True)
        return self.take(order.gather(1, again[:, :count]))._replace(energy=energies[:, :count])
