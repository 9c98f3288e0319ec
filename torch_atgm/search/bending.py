"""Bending one sampling of a curve or a surface onto another: soft matches, from coarse to fine, and a smooth fit."""

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from torch_atgm.geometry.cloud import Cloud, Floats, some_rows
from torch_atgm.geometry.distances import farthest_points
from torch_atgm.geometry.maps import Bend, Motion
from torch_atgm.geometry.rbf import RBFBasis
from torch_atgm.search.pair import HostPair

_SAMPLES, _FINE_SAMPLES, _LANDMARKS = 700, 2500, 150
# The prior on the shifts: the widths and the variances of a local bend and a broad one.
_WIDTHS, _VARIANCES = np.array([0.25, 1.0]), np.array([0.003, 0.04])
# Neighbouring samples err alike, so a set counts as this many at most.
_INDEPENDENT = 300
_WIDEST_BLUR, _STEPS, _FINE_STEPS = 0.3, 30, 12
# Along the surface: the samples, the steps, and the weight of nearness in space, which chooses among symmetries.
_WALKS, _WALK_STEPS, _NEARNESS = 400, 20, 0.01


def _soft_partners(placed: Floats, y: Floats, blur: float, partial: bool) -> tuple[Floats, Floats]:
    """Each point's mean partner, and how much of one it has. Sinkhorn's rounds spread x over all of y."""
    kernel = np.exp(np.maximum(cdist(placed, y, "sqeuclidean").astype(np.float32) / np.float32(-2 * blur**2), -30))
    plan = _balanced(kernel, 0.3, 3) if partial else _balanced(kernel)
    return plan @ y.astype(np.float32) / plan.sum(1, keepdims=True), plan.sum(1)


def _geodesics(points: Floats, count: int) -> Floats:
    """Between the first `count` of the `points`, along the surface, in units of their mean."""
    gaps, hood = Cloud(points).nearest(points, 3 * points.shape[1])
    starts = np.arange(0, hood.size + 1, hood.shape[1], dtype=np.int32)
    graph = csr_array((gaps.ravel() + 1e-12, hood.ravel(), starts), (len(points), len(points)))
    lengths = dijkstra(graph, directed=False, indices=np.arange(min(count, len(points))))[:, :count]
    # Pieces that nothing joins are as far apart as they lie.
    lengths = np.where(np.isfinite(lengths), lengths, 1.5 * cdist(points[:count], points[:count]))
    return np.asarray(lengths / (lengths.mean() + 1e-30), np.float32)


def _along_surface(x: Floats, y: Floats, placed: Floats) -> Floats:
    """Partners for the first points of `x` that keep distances along the surface, as a limb does when it moves.

    These are regularised Frank-Wolfe steps on F with geodesic lengths, from the match of nearby places.
    """
    mine, theirs = _geodesics(x, _WALKS), _geodesics(y, _WALKS)
    y = y[: len(theirs)]
    costs = cdist(placed[: len(mine)], y, "sqeuclidean").astype(np.float32)
    plan = _balanced(np.exp(-2 * costs))
    for blur in np.geomspace(0.3, 0.06, _WALK_STEPS).astype(np.float32):
        rows, columns = plan.sum(1), plan.sum(0)
        gradient = ((mine**2 @ rows)[:, None] + theirs**2 @ columns - 2 * mine @ plan @ theirs) / plan.sum()
        gradient = (gradient + _NEARNESS * costs) / blur**2
        plan = _balanced(np.exp(np.maximum(gradient.min(1, keepdims=True) - gradient, -30)))
    return np.asarray(plan @ y / plan.sum(1, keepdims=True))


def _balanced(kernel: Floats, slack: float = 1e-3, rounds: int = 10) -> Floats:
    """By Sinkhorn's rounds. A row or a column of much less than `slack` stays nearly empty."""
    columns = np.ones(kernel.shape[1], kernel.dtype)
    for _ in range(rounds):
        columns = len(kernel) / len(columns) / ((1 / (kernel @ columns + slack)) @ kernel + slack)
    kernel = kernel * columns
    return np.asarray(kernel / (kernel.sum(1, keepdims=True) + slack))


def _near_partners(pair: HostPair, placed: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The same from each point's foot on the surface, and from the points of `y` that it is the nearest to."""
    (offsets, axes), cloud = pair.surface.offsets(placed), Cloud(placed)
    gaps, rows = cloud.closest(y)
    widths = (pair.surface.reach * (0.5 if pair.partial else 2)) ** 2
    own, back = 1 / (1 + (offsets**2).sum(1) / widths) ** 2, 0.2 * (not pair.partial) / (1 + gaps**2 / widths)
    pulls = own[:, None] * offsets[:, :1] * axes[..., 0]
    np.add.at(pulls, rows, back[:, None] * (y - placed[rows]))
    weights = own + np.bincount(rows, back, len(placed))
    return placed + pulls / weights[:, None], weights


def bent(pair: HostPair, start: Motion, jointed: bool = False) -> tuple[Bend, float]:
    """The bend from this `start`, and how many points' worth of freedom it has used. `jointed` suits a whole body."""
    rng = np.random.default_rng(0)
    x, y = (rng.permutation(side.points[some_rows(len(side), _FINE_SAMPLES)]) for side in (pair.x, pair.y))
    everyone = torch.ones(1, len(x), dtype=torch.bool)
    marks = x[farthest_points(torch.from_numpy(x)[None], everyone, min(_LANDMARKS, len(x) // 3))[0].numpy()]
    basis = RBFBasis(torch.from_numpy(x), torch.from_numpy(marks), torch.tensor(_WIDTHS), torch.tensor(_VARIANCES))
    posed, code = start(x), torch.zeros(marks.shape, dtype=torch.float64)

    # A blend of partners lies inside a curved surface, so the last steps take the nearest.
    reach = min(pair.surface.reach, _WIDEST_BLUR)
    blurs = [*np.geomspace(_WIDEST_BLUR, 0.7 * reach, _STEPS), *np.geomspace(0.7 * reach, 0.2 * reach, _FINE_STEPS)]
    first = 3 * _STEPS // 5 if jointed else 0  # a wide blur would undo what the walk has found
    for step, blur in list(enumerate(blurs))[first:]:
        walking = jointed and step == first
        some = slice(_WALKS if walking else _SAMPLES if step < _STEPS else None)
        placed = posed[some] + (basis.values[some] @ code).numpy()
        if walking:
            targets, weights = _along_surface(x, y, posed), np.full(len(placed), 4.0)
        elif step < _STEPS:
            targets, weights = _soft_partners(placed, y[some], blur, pair.partial)
        else:
            targets, weights = _near_partners(pair, placed, y)
        precisions = weights * min(1, _INDEPENDENT / len(placed)) / blur**2
        code, freedom = basis.fit(torch.from_numpy(targets - posed[some]), torch.from_numpy(precisions).double())
    return Bend(start, marks, _WIDTHS, _VARIANCES[:, None, None] * basis.weights(code).numpy()), freedom
