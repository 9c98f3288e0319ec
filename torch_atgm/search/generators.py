"""The hypothesis generators: each proposes where x lies in y's frame. `selection.py` tries them in this order.

| Generator | Method |
| --- | --- |
| `identity` | No motion at all |
| `from_partners` | A robust fit to another method's matches: RANSAC for a motion, else moving least squares |
| `descriptor_seeds` | The same fit to the descriptor matches that keep their neighbours |
| `translation_vote` | A Hough vote for one shift |
| `ransac` | RANSAC on a few points or on one patch, for a motion of few parameters |
| `region_growing` | Local patterns that recur in both sets, grown neighbour by neighbour |
| `affine_normalised_growing` | The same, after whitening both sets |
| `icp` | Trimmed point-to-plane ICP from several rotations |
| `nonrigid_registration` | Annealed soft matches and a Gaussian RBF warp, for two samplings of one surface |
| the dense search | Multi-start local search under a Gaussian process prior, in `small/` |
| `lattice_shifts` | The best hypothesis, moved by a period of the lattice |
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.cloud import Cloud, Floats, Integers, some_rows
from torch_atgm.geometry.maps import Motion
from torch_atgm.geometry.moving_fit import MovingMap
from torch_atgm.search import motions
from torch_atgm.search.bending import bent
from torch_atgm.search.effort import LARGE_ENTRIES
from torch_atgm.search.icp import alignments, are_apart, point_to_plane_icp
from torch_atgm.search.large.growth import Growth
from torch_atgm.search.large.local_warp import Anchors
from torch_atgm.search.large.refinement import Refined, refine
from torch_atgm.search.large.seeds import descriptor_anchors, grow_patterns, pattern_seeds
from torch_atgm.search.lattice import Carry, landings, slips
from torch_atgm.search.pair import HostPair
from torch_atgm.search.small.outputs import DenseOutputs
from torch_atgm.search.verification import HostMap, Hypothesis

Report = Callable[[int], object]


def _carrier(fit: HostMap) -> Carry:
    if not isinstance(fit, Refined):
        return fit.__call__
    rows, columns, groups, weights = fit.anchors
    parts = map(torch.from_numpy, (fit.pair.x.points[rows], fit.pair.y.points[columns], weights, groups))
    moving = MovingMap(*parts, fit.neighbours)  # type: ignore[call-arg, arg-type]
    return lambda points: moving(torch.from_numpy(points)).numpy()


def _whitened(cloud: Cloud) -> tuple[Cloud, Floats]:
    """With equal spread in every direction, and the log of the map that does so."""
    variances, axes = np.linalg.eigh(np.cov(cloud.points.T, bias=True))
    logs = -np.log(cloud.dim * np.maximum(variances, 1e-4)) / 2
    return Cloud(cloud.points @ (axes * np.exp(logs) @ axes.T)), axes * logs @ axes.T


class Generators:
    """Each public method yields the hypotheses of one kind for the `pair`. `report` counts the points matched."""

    def __init__(self, pair: HostPair, report: Report) -> None:
        self._pair, self._report, self._smooth = pair, report, pair.motion == "smooth"
        self._kind = "similarity" if self._smooth else pair.motion

    def _of_motion(self, motion: Motion, kind: str) -> Hypothesis:
        pair = self._pair
        needed = motions.points_needed(kind, pair.x.dim)
        choices = min(len(pair.y), 1 + (2 * pair.reach / pair.y.spacing) ** pair.x.dim)
        return Hypothesis(motion, motion(pair.x.points), needed * math.log(len(pair.x) * choices), needed)

    def _of_anchors(self, anchors: Anchors) -> Iterator[Hypothesis]:
        pair = self._pair
        if not self._smooth:
            if len(anchors.rows):
                yield from self._settled(motions.ransac(pair, pair.motion, anchors.rows, anchors.columns))
        elif (refined := refine(pair, anchors, self._report)) is not None:
            rows, _, groups, _ = refined.anchors
            whole = rows[groups == np.bincount(groups).argmax()]
            yield Hypothesis(refined, refined.placement.placed[: len(pair.x)], refined.searched, whole=whole)

    def _settled(self, motion: Motion) -> Iterator[Hypothesis]:
        """As it is and, on a surface, with its samples free to slide."""
        yield self._of_motion(motion, self._kind)
        if self._pair.thin and self._kind in ("rigid", "similarity"):
            yield self._within_limits(point_to_plane_icp(self._pair, [motion], self._kind == "similarity")[0])

    def _within_limits(self, motion: Motion) -> Hypothesis:
        x = self._pair.x.points[some_rows(len(self._pair.x), 100)]
        return self._of_motion(motions.fit_motion(self._pair, self._kind, x, motion(x)), self._kind)

    def _from_matches(self, rows: Integers, columns: Integers) -> Iterator[Hypothesis]:
        return self._of_anchors(Anchors(rows, columns, np.zeros_like(rows), np.ones(len(rows))))

    def _from_placement(self, placed: Floats) -> Iterator[Hypothesis]:
        return self._from_matches(*landings(self._pair, placed))

    def from_partners(self, partners: Tensor) -> Iterator[Hypothesis]:
        """(m,) `partners` or -1, of which some may be wrong."""
        columns = partners.cpu().numpy()
        return self._from_matches(np.flatnonzero(columns >= 0), columns[columns >= 0])

    def identity(self) -> Iterator[Hypothesis]:
        yield Hypothesis(self._pair.home, self._pair.home(self._pair.x.points), 0.0)

    def translation_vote(self) -> Iterator[Hypothesis]:
        pair = self._pair
        if pair.reach < math.inf or np.linalg.norm(pair.home.offset) < 1:
            shift = motions.common_shift(pair)
            yield self._of_motion(shift, "shift")
            if pair.reach < math.inf or not self._smooth:
                yield from self._settled(motions.icp(pair, self._kind, shift, pair.y.spacing / 4))

    def descriptor_seeds(self) -> Iterator[Hypothesis]:
        pair = self._pair
        if pair.unary is not None and len((anchors := descriptor_anchors(pair)).rows):
            self._report(len(anchors.rows))
            yield from self._of_anchors(anchors)
            if self._smooth and pair.thin:  # scans come in one unit, and their descriptors are too alike to grow from
                yield from self._settled(motions.ransac(pair, "rigid", anchors.rows, anchors.columns))
        if not self._smooth and len(rows := np.flatnonzero(pair.known >= 0)):
            yield from self._from_matches(rows, pair.known[rows])

    def ransac(self) -> Iterator[Hypothesis]:
        """A motion of few parameters needs no growth: a few points, or one patch, say all of it."""
        pair = self._pair
        if self._smooth:
            return
        if max(len(pair.x), len(pair.y)) ** 2 <= LARGE_ENTRIES:
            yield from (self._of_motion(found, pair.motion) for found in motions.from_few_points(pair, pair.motion))
        if pair.motion in ("rigid", "similarity") and not (
            pair.thin and 2 * pair.fewer < max(len(pair.x), len(pair.y))
        ):
            for seed in pattern_seeds(pair):
                start = motions.fit_motion(pair, pair.motion, pair.x.points[seed.rows], pair.y.points[seed.columns])
                yield self._of_motion(motions.icp(pair, pair.motion, start, pair.y.spacing / 8), pair.motion)

    def region_growing(self) -> Iterator[Hypothesis]:
        pair, growth = self._pair, Growth(self._pair, self._report)
        if len(rows := np.flatnonzero(pair.known >= 0)) > 1:
            growth.spread(rows, pair.known[rows])
        # Features would have shown where to look, and a surface that shares its samples shows that at once.
        grow_patterns(pair, growth, patient=pair.unary is None and not pair.thin)
        return self._of_anchors(growth.anchors())

    def affine_normalised_growing(self) -> Iterator[Hypothesis]:
        """Patterns bear no uneven scale. But where the sets mostly overlap, their spreads show it."""
        pair = self._pair
        (x, x_logs), (y, y_logs) = _whitened(pair.x), _whitened(pair.y)
        if (
            pair.motion not in ("rigid", "similarity")
            and pair.reach == math.inf
            and np.ptp(np.linalg.eigvalsh(x_logs - y_logs)) > 0.1
        ):
            even = replace(pair, x=x, y=y, reach=math.inf, limit=min(math.pi, 1.5 * pair.limit))
            grow_patterns(even, growth := Growth(even, self._report), patient=False)
            yield from self._of_anchors(growth.anchors())

    @cached_property
    def _optima(self) -> list[Motion]:
        return alignments(self._pair)

    @cached_property
    def _allowed_optima(self) -> list[Hypothesis]:
        return [self._within_limits(motion) for motion in self._optima]

    def icp(self) -> Iterator[Hypothesis]:
        pair = self._pair
        if pair.reach < math.inf and not pair.thin:  # no motion at all is then the start
            return
        yield from self._allowed_optima
        if pair.motion != "rigid":
            yield self._within_limits(point_to_plane_icp(pair, self._optima[:1], scales=True)[0])
        if not pair.thin:
            yield from self._from_placement(self._allowed_optima[0].placed)
        elif pair.motion in ("affine", "projective"):
            start = cast(Motion, self._allowed_optima[0].fit)
            yield self._of_motion(motions.icp(pair, pair.motion, start, pair.y.spacing), pair.motion)

    def nonrigid_registration(self, pose: Motion) -> Iterator[Hypothesis]:
        """From the best `pose` so far, and from the sets merely centred."""
        pair, dim = self._pair, self._pair.x.dim
        centred = Motion(np.eye(dim), np.zeros(dim))
        starts = [(pose, False), (centred, False), *[(centred, True)] * (dim == 3)]
        for start, jointed in starts if self._smooth and pair.thin else ():
            bend, freedom = bent(pair, start, jointed)
            yield self._of_motion(start, self._kind)._replace(fit=bend, placed=bend(pair.x.points), fitted=freedom)

    def lattice_shifts(self, hypothesis: Hypothesis) -> Iterator[Hypothesis]:
        # The dense search's warp reaches only x's own points, so its matches are fitted anew.
        maps = self._from_placement(hypothesis.placed) if isinstance(hypothesis.fit, DenseOutputs) else [hypothesis]
        for placed in (placed for one in maps for placed in slips(self._pair, _carrier(cast(HostMap, one.fit)))):
            yield from self._from_placement(placed)

    def null_samples(self, winner: Hypothesis) -> list[Floats]:
        """Other optima of the same sets at any turn, and the best of them bent if the `winner` is."""
        x = self._pair.x.points
        wide = self._optima if self._pair.limit == math.pi else alignments(replace(self._pair, limit=math.pi))
        others = [motion for motion in wide if are_apart(winner.placed, motion(x))]
        bends = [] if isinstance(winner.fit, Motion) else [bent(self._pair, motion)[0] for motion in others[:2]]
        return [motion(x) for motion in others] + [bend(x) for bend in bends]
