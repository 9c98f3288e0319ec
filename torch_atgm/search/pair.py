"""One pair as hypothesis generation and verification see it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torch_atgm.geometry.cloud import Cloud, Floats, Integers, some_rows
from torch_atgm.geometry.frames import EVEN
from torch_atgm.geometry.maps import Motion
from torch_atgm.geometry.poses import mirror_signs
from torch_atgm.geometry.surface import Surface, is_thin
from torch_atgm.options import NEUTRAL_COST, UNARY_NATS, Options
from torch_atgm.search.large.sparse_unary import SparseUnary
from torch_atgm.search.problem import Problem

# Within this share of an edge's length, a step along it has landed on a point.
LANDED = 0.3


@dataclass(frozen=True)
class HostPair:
    """On the CPU, in 2D or 3D, each set normalised. `known` (m,) holds certain partners or -1.

    `home` is no motion at all, and no point moves farther than `reach` from there. `limit` is the largest turn in
    radians. `dustbin_cost` is what leaving a point out costs beyond the usual, and `geometry` is the caller's factor
    on the geometric terms.
    """

    x: Cloud
    y: Cloud
    home: Motion
    unary: SparseUnary | None
    known: Integers
    motion: str
    reach: float
    limit: float
    mirror: bool
    partial: bool
    dustbin_cost: float
    geometry: float

    @property
    def fewer(self) -> int:
        return min(len(self.x), len(self.y))

    @property
    def shares_unit(self) -> bool:
        """Whether `home` is the caller's own frame. Otherwise it only aligns the sets' centres and radii."""
        return self.reach < math.inf or self.motion == "rigid"

    @property
    def flips(self) -> Floats:
        return mirror_signs(self.x.dim, self.mirror, self.limit)

    @cached_property
    def _spoken_for(self) -> np.ndarray:
        return np.bincount(self.known[self.known >= 0], minlength=len(self.y)) > 0

    def allows(self, rows: Integers, columns: Integers) -> np.ndarray:
        """Whether the known pairs and `reach` let these be partners. `rows` and `columns` broadcast."""
        free = ~self._spoken_for[columns]
        if self.reach < np.inf:
            homes = self.x.points[rows] @ self.home.linear + self.home.offset
            free = free & (np.linalg.norm(homes - self.y.points[columns], axis=-1) <= self.reach)
        return np.where(self.known[rows] < 0, free, columns == self.known[rows])

    @cached_property
    def thin(self) -> bool:
        """Whether the larger set samples a curve or a surface. Near one, any point has a close neighbour."""
        return is_thin(max(self.y, self.x, key=len))

    @cached_property
    def periodic(self) -> bool:
        """Whether a step to a neighbour of y, taken again, tends to land on a point. A wrong pose then fits as well."""
        points = self.y.points[some_rows(len(self.y), 500)]
        gaps, hood = self.y.nearest(points, 3)
        misses = self.y.nearest((2 * points[:, None] - self.y.points[hood[:, 1:]]).reshape(-1, self.y.dim), 1)[0]
        return len(self.y) > 4 * self.y.dim and bool((misses[:, 0] < LANDED * gaps[:, 1:].ravel()).mean() > 0.4)

    @cached_property
    def convex(self) -> bool:
        """Whether there is a point of y about halfway between nearly any two."""
        ends = self.y.points[np.random.default_rng(0).integers(len(self.y), size=(2, 500))]
        gaps, nearest = self.y.closest(ends.mean(0))
        reach = self.y.nearest(self.y.points[nearest], 2 * self.y.dim + 1)[0][:, -1]
        return bool((gaps < 0.9 * reach).mean() > 0.98)

    @cached_property
    def even(self) -> bool:
        """Whether y's points keep their distance. A smooth map then finds a partner for any point."""
        gaps = self.y.nearest(self.y.points[some_rows(len(self.y), 500)], 2)[0][:, -1]
        return self.periodic or bool(gaps.std() < EVEN * gaps.mean())

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.y.points)


@torch.no_grad()
def host_pair(problem: Problem, options: Options) -> HostPair:
    """Of a `problem` that is one pair without padding."""
    x, y = (Cloud(side[0].detach().cpu().double().numpy()) for side in (problem.x, problem.y))
    scale, unary = float(problem.scales.unary) * (1 if problem.fit_unary else UNARY_NATS), None
    if problem.features is not None:
        x_features, y_features = (side[0].detach().cpu().float() for side in problem.features)
        unary = SparseUnary(None, (x_features, y_features), problem.fit_unary, scale)
    elif problem.unary is not None:
        matrix = problem.unary[0].detach().masked_fill(~problem.allowed[0], torch.inf)
        unary = SparseUnary(matrix.cpu(), None, problem.fit_unary, scale)

    # The caller's units and origins count only where an option gives them a meaning.
    home = Motion(np.eye(x.dim), np.zeros(x.dim))
    if problem.reach is not None or options.motion == "rigid":
        assert problem.offset is not None
        home = Motion(np.eye(x.dim) / float(problem.radius_ratio), problem.offset[0, 0].detach().cpu().double().numpy())
    known = np.full(len(x), -1) if problem.known is None else problem.known[0].cpu().numpy()
    return HostPair(
        x,
        y,
        home,
        unary=None if unary is None else unary.weighed(np.arange(len(x)), np.arange(len(y))),
        known=known,
        motion=options.motion,
        reach=math.inf if problem.reach is None else float(problem.reach),
        limit=math.pi if (known >= 0).sum() > 1 else math.radians(problem.max_rotation),
        mirror=problem.mirror,
        partial=options.partial,
        dustbin_cost=(problem.unmatched_cost - NEUTRAL_COST) * options.partial,
        geometry=float(problem.geometry),
    )
