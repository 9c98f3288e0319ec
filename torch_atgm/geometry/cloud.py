"""A large point set behind a k-d tree."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger]

# Neighbours per call into the tree or torch. It bounds the memory, and the wait for a Ctrl-C.
_BLOCK_ENTRIES = 1 << 19
# With fewer, a second thread only waits for a core on which torch's idle workers spin.
_THREADED_ENTRIES = 1 << 18


def blocks(count: int, width: int) -> Iterator[slice]:
    """Runs of `count` rows, each of `width` entries, that are small enough for one call."""
    size = max(1, _BLOCK_ENTRIES // max(1, width))
    return (slice(first, first + size) for first in range(0, count, size))


def some_rows(size: int, count: int) -> Integers:
    """At most `count` of `size` rows, ascending. They are drawn, since a stride would follow a lattice."""
    return np.arange(size) if size <= count else np.sort(np.random.default_rng(0).choice(size, count, replace=False))


def ball_volume(dim: int) -> float:
    return float(math.pi ** (dim / 2) / math.gamma(dim / 2 + 1))


class Cloud:
    """(n, d) `points`, with n at least 1."""

    def __init__(self, points: Floats) -> None:
        self.points, self.dim = points, points.shape[1]

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def nearest(self, queries: Floats, count: int, within: float = np.inf) -> tuple[Floats, NDArray[np.int32]]:
        """The distances and rows of up to `count` points, ascending. One not `within` reach is at infinity."""
        count = min(count, len(self))
        gaps, rows = np.empty((len(queries), count)), np.empty((len(queries), count), np.int32)
        workers = torch.get_num_threads() if gaps.size > _THREADED_ENTRIES else 1
        for block in blocks(len(queries), count):
            found = self._tree.query(queries[block], count, distance_upper_bound=within, workers=workers)
            gaps[block], rows[block] = found[0].reshape(-1, count), found[1].reshape(-1, count) % len(self)
        return gaps, rows

    def closest(self, queries: Floats) -> tuple[Floats, Integers]:
        """The distance and the row of the one nearest point."""
        gaps, rows = self.nearest(queries, 1)
        return gaps[:, 0], rows[:, 0]

    @cached_property
    def _surroundings(self) -> tuple[NDArray[np.int32], Floats]:
        count = min(8 * self.dim + 1, len(self))
        graph, radius = np.empty((len(self), count), np.int32), np.empty(len(self))
        for block in blocks(len(self), count):
            gaps, graph[block] = self.nearest(self.points[block], count)
            radius[block] = gaps[:, -1]
        # Many copies of one point have no radius of their own.
        radius = np.where(radius > 0, radius, np.median(radius[radius > 0]) if radius.any() else 1)
        return graph, max(1, count - 1.5) / (ball_volume(self.dim) * radius**self.dim)

    @property
    def graph(self) -> NDArray[np.int32]:
        """(n, k) each point's nearest points, itself among them."""
        return self._surroundings[0]

    @property
    def density(self) -> Floats:
        """(n,) points per unit of volume around each point."""
        return self._surroundings[1]

    @cached_property
    def spacing(self) -> float:
        return float(np.median(self.density) ** (-1 / self.dim))
