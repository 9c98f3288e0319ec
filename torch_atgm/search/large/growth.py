"""Spreading a match outwards from a seed, one ring of neighbours at a time."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torch_atgm.geometry.cloud import Floats, Integers
from torch_atgm.geometry.moving_fit import moving_fit, overall_linear
from torch_atgm.search.effort import GROWTH
from torch_atgm.search.large.local_warp import Anchors
from torch_atgm.search.pair import HostPair

_CANDIDATES = 3


class Growth:
    """The objects grown so far in one pair. Each point carries the local map and the noise on to its neighbours."""

    def __init__(self, pair: HostPair, report: Callable[[int], object]) -> None:
        (m, dim), self._pair, self._report = pair.x.points.shape, pair, report
        self.partner, self.taken = np.full(m, -1), np.zeros(len(pair.y), bool)
        self._group, self._groups = np.full(m, -1), 0
        self._linear, self._noise = np.zeros((m, dim, dim), np.float32), np.zeros(m)
        self._targets = np.zeros((m, dim))
        # The log-likelihood ratio of each point that the growing object has tried, found or not.
        self._merit = np.full(m, np.nan, np.float32)

    def anchors(self) -> Anchors:
        rows = np.flatnonzero(self.partner >= 0)
        return Anchors(rows, self.partner[rows], self._group[rows], np.ones(len(rows)))

    def spread(self, rows: Integers, columns: Integers) -> bool:
        """Grow an object from these matches. It is kept only if what it finds is no accident."""
        pair, dim = self._pair, self._pair.x.dim
        free = (self.partner[rows] < 0) & ~self.taken[columns]
        if free.sum() < max(2, 0.8 * len(rows)):
            return False
        rows, columns = rows[free], columns[free]
        x, z = pair.x.points[rows], pair.y.points[columns]
        linear = overall_linear(x, z)
        misfit = (((x - x.mean(0)) @ linear - (z - z.mean(0))) ** 2).sum() / dim
        widest = GROWTH.most_noise**2 * pair.y.density[columns] ** (-2 / dim)
        noise = np.minimum((misfit + widest / 4) / max(1, len(rows) - dim), widest)
        self._accept(rows, columns, linear, noise)
        self._merit[rows] = 1

        seed, wave, tried = rows, rows, [rows]
        while len(wave):
            frontier = np.unique(pair.x.graph[wave])
            tried.append(frontier := frontier[self.partner[frontier] < 0])
            wave = self._advance(frontier) if len(frontier) else frontier
            self._report(len(wave))
        visited = np.unique(np.concatenate(tried))
        members = visited[self._group[visited] == self._groups]
        gain = self._merit[np.setdiff1d(members, seed)].sum() + (self._merit[visited] < 0).sum() * GROWTH.miss_merit
        self._merit[visited] = np.nan
        # Under much noise each point says little, but chance does not spread far.
        sure = gain + len(seed) > math.log(len(pair.x) * len(pair.y)) or len(members) > len(seed) + GROWTH.sure_size
        if sure and len(members) >= 3 * dim:
            self._groups += 1
            return True
        self._report(-len(members) + len(seed))
        self.taken[self.partner[members]] = False
        self.partner[members] = self._group[members] = -1
        return False

    def _accept(self, rows: Integers, columns: Integers, linear: Floats, noise: Floats) -> None:
        self.partner[rows], self.taken[columns], self._group[rows] = columns, True, self._groups
        self._targets[rows], self._linear[rows], self._noise[rows] = self._pair.y.points[columns], linear, noise

    def _advance(self, rows: Integers) -> Integers:
        """Look for partners of these `rows`, and return those that found one."""
        pair, dim, hood = self._pair, self._pair.x.dim, self._pair.x.graph[rows]
        weights = (self._group[hood] == self._groups).astype(np.float64)
        # Where the neighbours did no better than chance, the object has ended.
        alive = (np.nansum(self._merit[hood], axis=1) > 0) & weights.any(1)
        rows, hood, weights = rows[alive], hood[alive], weights[alive]
        if len(rows) == 0:
            return rows
        share = weights / weights.sum(1, keepdims=True)
        prior, noise = np.einsum("ik,ikab->iab", share, self._linear[hood]), (share * self._noise[hood]).sum(1)
        ridge = noise / (GROWTH.drift**2 * (prior**2).sum((1, 2)) / dim + 1e-30)
        arrays = pair.x.points[rows], hood, weights, pair.x.points, self._targets, prior, ridge
        placed, leverage, linear = (part.numpy() for part in moving_fit(*map(torch.from_numpy, arrays)))

        gaps, columns = pair.y.nearest(placed, _CANDIDATES)
        variance, density = (noise * (1 + leverage))[:, None], pair.y.density[columns]
        logs = -(gaps**2) / (2 * variance) - dim / 2 * np.log(2 * math.pi * variance) - np.log(density)
        if pair.unary is not None:
            logs -= pair.unary.at(rows.repeat(columns.shape[1]), columns.ravel()).reshape(logs.shape)
        ratios = np.exp(np.minimum(logs, 30)) * ~self.taken[columns]
        miss = math.exp(GROWTH.miss_merit)
        self._merit[rows] = np.log((1 - miss) * ratios.sum(1) + miss)
        every, best = np.arange(len(rows)), ratios.argmax(1)
        ratio, column, gap = ratios[every, best], columns[every, best], gaps[every, best]
        # Copies of one point are no rivals to each other.
        rivals = (ratios * (gaps != gap[:, None])).sum(1)
        found = np.flatnonzero(ratio > GROWTH.clarity * (rivals + miss))
        found = found[np.argsort(-ratio[found], kind="stable")]
        found = found[np.unique(column[found], return_index=True)[1]]

        noise = noise + GROWTH.noise_step * (gap**2 / (dim * (1 + leverage)) - noise)
        spacing = density[every, best] ** (-1 / dim)
        noise = noise.clip((GROWTH.least_noise * spacing) ** 2, (GROWTH.most_noise * spacing) ** 2)
        self._accept(rows[found], column[found], linear[found], noise[found])
        return rows[found]
