"""The model of a large pair. It is the dense one with a local prior: a point's nearest matched neighbours place it.

A match then costs, against leaving the point out,

    -log [ p / (1 - p) * T(y_j; held-out place, noise) / free density at y_j ] + unary

where T is Student's distribution, and the noise and the share p of matched points are those of the neighbourhood.
"""

from typing import NamedTuple

import numpy as np
import torch

from torch_atgm.geometry.cloud import Floats, Integers, blocks
from torch_atgm.geometry.moving_fit import MovingMap
from torch_atgm.geometry.student import student_level
from torch_atgm.search.constants import LOCAL
from torch_atgm.search.pair import HostPair


class Anchors(NamedTuple):
    """The matches that follow the warp: ascending `rows` of x, their `columns` of y, the object that each belongs
    to, and its weight in its neighbours' fits."""

    rows: Integers
    columns: Integers
    groups: Integers
    weights: Floats

    def take(self, chosen: np.ndarray) -> "Anchors":
        return Anchors(*(part[chosen] for part in self))


class Placement(NamedTuple):
    """Where the anchors of `groups` put `rows` of x, with what variance, and with what chance of a partner.

    The first m entries are all of x in order. A point between two objects comes again, as the other would place it.
    """

    rows: Integers
    groups: Integers
    placed: Floats
    variance: Floats
    share: Floats


class LocalWarp:
    """Places points of x by their `count` nearest `anchors`, never by their own partner."""

    def __init__(self, pair: HostPair, anchors: Anchors, count: int) -> None:
        self.pair, self.anchors, self.count = pair, anchors, count
        self._targets = pair.y.points[anchors.columns]
        arrays = pair.x.points[anchors.rows], self._targets, anchors.weights, anchors.groups
        sources, targets, weights, groups = map(torch.from_numpy, arrays)
        self._map = MovingMap(sources, targets, weights, groups, count)
        self._own = np.full(len(pair.x), -1)
        self._own[anchors.rows] = np.arange(len(anchors.rows))

    def _fit(self, rows: Integers, avoid: Integers | None = None) -> list[np.ndarray]:
        queries, avoided = (
            torch.from_numpy(self.pair.x.points[rows]),
            None if avoid is None else torch.from_numpy(avoid),
        )
        return [part.numpy() for part in self._map.held_out(queries, self._own[rows], avoided)]

    def misses(self, chosen: Integers) -> Floats:
        """The squared distance of the `chosen` anchors' partners from where the other anchors put them."""
        return np.asarray(((self._fit(self.anchors.rows[chosen])[1] - self._targets[chosen]) ** 2).sum(1))

    def place(self) -> Placement:
        pair, anchors, dim = self.pair, self.anchors, self.pair.x.dim
        rows = np.arange(len(pair.x))
        fit = self._fit(rows)
        if anchors.groups.any() and len(between := np.flatnonzero((anchors.groups[fit[3]] != fit[0][:, None]).any(1))):
            other = self._fit(between, fit[0][between])
            rows, fit = np.concatenate([rows, between]), [np.concatenate(two) for two in zip(fit, other, strict=True)]
        groups, placed, leverage, hood, weights = fit

        errors = ((placed[anchors.rows] - self._targets) ** 2).sum(1) / (1 + leverage[anchors.rows])
        least = (LOCAL.least_noise * pair.y.spacing) ** 2
        noise = np.full(len(rows), usual := max(np.median(errors) / (dim - 2 / 3), least))
        for _ in range(2):  # reweighted, as Student's distribution asks
            damped = errors * (LOCAL.tail_freedom + dim) / (LOCAL.tail_freedom + errors / noise[anchors.rows]) / dim
            for block in blocks(len(rows), self.count):
                total = np.einsum("ik,ik->i", weights[block], damped[hood[block]]) + LOCAL.noise_prior_count * usual
                noise[block] = np.maximum(total / (weights[block].sum(1) + LOCAL.noise_prior_count), least)

        matched = self._own >= 0
        around = matched[pair.x.graph].sum(1) - matched
        share = (around + min(matched.mean(), 0.5)) / pair.x.graph.shape[1]
        return Placement(rows, groups, placed, noise * (1 + leverage), share[rows])


def log_student(squared: Floats, variance: Floats, dim: int) -> Floats:
    freedom, level = LOCAL.tail_freedom, student_level(LOCAL.tail_freedom, dim) - dim / 2 * np.log(variance)
    return np.asarray(level - (freedom + dim) / 2 * np.log1p(squared / (freedom * variance)))
