"""Finding a patch of one set again in the other, whatever the pose, in 2D and 3D.

An edge of the patch (in 3D a triangle) is laid on each short edge of the other set, and the patch's other points are
looked for in turn, nearest first. A wrong guess is dropped after two or three of them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torch_atgm.assignment.compiled import compiled, share_out, vectorised
from torch_atgm.assignment.shortest_path import minimum
from torch_atgm.geometry.cloud import Cloud, Floats, Integers
from torch_atgm.geometry.poses import mirror_signs

Singles = NDArray[np.float32]

# A point's likelihood ratio is _MISS + _HIT / (u + _SHARP) for u, the number of points that chance would put as near
# as its partner, below 1. That averages 1 by chance, and favours no level of noise.
_MISS, _HIT, _SHARP = 0.3, 0.13, 0.004
# Under noise of a fifth of a spacing, it is _ROUGH_MISS + _ROUGH_HIT exp(-u / _ROUGH) instead.
_ROUGH_MISS, _ROUGH_HIT, _ROUGH = 0.25, 2.8, 0.36
# A guess is dropped below the first ratio. Beyond the second all are alike, so that the pose decides, as on a lattice.
_HOPELESS, _SURE = 0.12, 1e10
# How far the third corner of a triangle may be off, in lengths of the first edge.
_CORNER_SLACK = 0.25
_FAR = 1e9
# In radians: how far noise and bends may turn one patch against the whole.
_TURN_SLACK = 0.15
# The patches laid in one call, between which Ctrl-C is heard, and in all.
_CALL_TRIALS, _MOST_TRIALS = 3e7, 3e8


class Scan(NamedTuple):
    """`probes` patches of `patch` points, whose edge goes to neighbour number `baseline`, against the `edges` to
    these neighbours of each point of the other set, among its `hood` nearest. A `rough` scan expects much noise."""

    probes: int
    patch: int
    baseline: int
    edges: tuple[int, int]
    hood: int
    rough: bool = False


class Seed(NamedTuple):
    """A few `rows` of x with their `columns` of y, the `signs` of x's axes, and the log-odds against an accident."""

    score: float
    rows: Integers
    columns: Integers
    signs: Floats


def scans(m: int, n: int, dim: int) -> list[Scan]:
    """For sets of like density and then, if their sizes allow it, for one scattered thinly over the other."""
    like = Scan(32, 20, 7, (3, 18), 48) if dim == 2 else Scan(32, 16, 4, (2, 9), 48)
    ratio = min(max(m, n) / min(m, n), 24)
    if ratio < 2:
        return [like]
    return [like, Scan(8, 12, 2, (2, round(3 * ratio)), 16 * math.ceil(ratio))]


def find_patches(x: Floats, y: Floats, scan: Scan, limit: float, mirror: bool, turn: int, most: int) -> list[Seed]:
    """The best places for patches of the smaller set among at most `most` points of the larger, best first.

    `limit` is the largest turn in radians. Each `turn` tries other patches and other places.
    """
    swap = len(x) > len(y)
    (small, small_rows), (large, large_rows) = (_distinct(points) for points in ((y, x) if swap else (x, y)))
    if min(len(small), len(large)) < small.dim + 3:
        return []
    rng = np.random.default_rng(turn)
    patches = small.nearest(small.points[_probes(small, scan.probes, rng)], scan.patch)[1]
    baseline = min(scan.baseline, (patches.shape[1] + 1) // 2)
    signs = mirror_signs(small.dim, mirror, limit)
    trials = len(signs) * len(patches) * scan.edges[1] ** (small.dim - 1)  # at each place
    most = min(most, math.ceil(_MOST_TRIALS / (trials * scan.hood / 48)))
    places = np.arange(len(large)) if len(large) <= most else np.sort(rng.choice(len(large), most, replace=False))
    hoods = large.nearest(large.points[places], scan.hood)[1]
    edges = min(scan.edges[0], baseline), min(scan.edges[1] + 1, hoods.shape[1])

    source = _in_3d(signs[:, None, None] * small.points[patches]).reshape(-1, patches.shape[1], 3)
    threads = torch.get_num_threads()
    scores, maps = np.zeros((threads, len(source))), np.zeros((threads, len(source), 3, 3))
    centres = np.zeros((threads, len(source)), np.int64)
    slack = 1 + 2 * math.cos(min(math.pi, limit + _TURN_SLACK)) - 1e-6
    arguments = (
        source,
        baseline,
        _in_3d(large.points),
        hoods,
        *edges,
        small.dim,
        scan.rough,
        slack,
        scores,
        maps,
        centres,
    )
    size = min(len(hoods), math.ceil(_CALL_TRIALS / (trials * scan.hood / 48)))
    for start in range(0, len(hoods), size):
        share_out(_scan, *arguments, start, start + size, work=200 * trials * size, threads=threads)

    searched = math.log(len(source) * len(hoods) * (edges[1] - edges[0]))
    winners, probes = scores.argmax(0), np.arange(len(source))
    scores, maps, hoods = scores[winners, probes], maps[winners, probes], hoods[centres[winners, probes]]
    seeds = []
    for probe in np.argsort(-scores, kind="stable")[: int((scores > 1).sum())][:16]:
        moved = ((source[probe] - source[probe, 0]) @ maps[probe])[:, : small.dim]
        mine, theirs = _landings(moved, large.points[hoods[probe]] - large.points[hoods[probe, 0]])
        ends = small_rows[patches[probe % len(patches), mine]], large_rows[hoods[probe, theirs]]
        rows, columns = ends[:: -1 if swap else 1]
        seeds.append(Seed(math.log(scores[probe]) - searched, rows, columns, signs[probe // len(patches)]))
    return seeds


def _distinct(points: Floats) -> tuple[Cloud, Integers]:
    """Without repeated points, which are adjacent, as the sets are sorted."""
    rows = np.flatnonzero(np.concatenate([[True], np.diff(points, axis=0).any(1)]))
    return Cloud(points[rows]), rows


def _probes(cloud: Cloud, count: int, rng: np.random.Generator) -> Integers:
    """Half at random, and half where points are sparse, since noise confuses those least."""
    drawn = rng.choice(len(cloud), min(len(cloud), 16 * count), replace=False)
    rest = drawn[count // 2 :]
    return np.concatenate([drawn[: count // 2], rest[np.argsort(-cloud.nearest(cloud.points[rest], 8)[0][:, -1])]])[
        :count
    ]


def _in_3d(points: Floats) -> Floats:
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]))], -1)


def _landings(moved: Floats, hood: Floats) -> tuple[Integers, Integers]:
    """The points of a patch that landed near a point of the hood, and those points."""
    dim, gaps = hood.shape[1], np.linalg.norm(moved[:, None] - hood, axis=2)
    nearest = gaps.argmin(1)
    chance = (gaps.min(1) / np.linalg.norm(hood[-1])) ** dim * len(hood)
    close = np.flatnonzero((gaps.argmin(0)[nearest] == np.arange(len(moved))) & (chance < 0.5))
    return close, nearest[close]


@vectorised
def _frame(edge: Floats, corner: Floats, flat: bool, frame: Floats) -> float:
    """Fills the rows of `frame` with the edge's direction, the corner's beside it and their normal."""
    length = math.sqrt(edge[0] ** 2 + edge[1] ** 2 + edge[2] ** 2) + 1e-30
    a, b, c = edge[0] / length, edge[1] / length, edge[2] / length
    u, v, w = -b, a, 0.0
    if not flat:
        along = a * corner[0] + b * corner[1] + c * corner[2]
        u, v, w = corner[0] - along * a, corner[1] - along * b, corner[2] - along * c
        across = math.sqrt(u * u + v * v + w * w) + 1e-30
        u, v, w = u / across, v / across, w / across
    frame[0, 0], frame[0, 1], frame[0, 2], frame[1, 0], frame[1, 1], frame[1, 2] = a, b, c, u, v, w
    frame[2, 0], frame[2, 1], frame[2, 2] = b * w - c * v, c * u - a * w, a * v - b * u
    return length


@vectorised
def _express(offsets: Floats, frame: Floats, length: float, out: Singles) -> None:
    """(k, 3) `offsets` as (3, k) coordinates in a frame, in units of its edge."""
    for axis in range(3):
        a, b, c = frame[axis, 0] / length, frame[axis, 1] / length, frame[axis, 2] / length
        for k in range(len(offsets)):
            out[axis, k] = a * offsets[k, 0] + b * offsets[k, 1] + c * offsets[k, 2]


@compiled
def _prepare(source: Floats, baseline: int, flat: bool) -> tuple[Singles, Floats, Floats, Integers]:
    """Each patch in its own frame, that frame, its edge's length, and the point that is its third corner."""
    count, size = source.shape[:2]
    patches, frames = np.empty((count, 3, size), np.float32), np.empty((count, 3, 3))
    lengths, corners, offsets = np.empty(count), np.zeros(count, np.int64), np.empty((size, 3))
    for probe in range(count):
        widest = -1.0
        for k in range(size):
            for axis in range(3):
                offsets[k, axis] = source[probe, k, axis] - source[probe, 0, axis]
        for corner in range(1, 1 if flat else min(size, baseline + 2)):
            _frame(offsets[baseline], offsets[corner], flat, frames[probe])
            width = 0.0
            for axis in range(3):
                width += offsets[corner, axis] * frames[probe, 1, axis]
            if corner != baseline and width > widest:
                widest, corners[probe] = width, corner
        lengths[probe] = _frame(offsets[baseline], offsets[corners[probe]], flat, frames[probe])
        _express(offsets, frames[probe], lengths[probe], patches[probe])
    return patches, frames, lengths, corners


@vectorised
def _scan(
    source: Floats,
    baseline: int,
    points: Floats,
    hoods: NDArray[np.int32],
    first_edge: int,
    end_edge: int,
    dim: int,
    rough: bool,
    least_trace: float,
    scores: Floats,
    maps: Floats,
    centres: Integers,
    start: int,
    end: int,
    first: int,
    stride: int,
) -> None:
    """Keeps each probe's best likelihood ratio, with its linear map and its hood, in row `first` of the results."""
    flat, size = dim == 2, hoods.shape[1]
    patches, frames, lengths, corners = _prepare(source, baseline, flat)
    offsets, frame, hood = np.empty((size, 3)), np.empty((3, 3)), np.empty((3, size), np.float32)
    for centre in range(start + first, min(end, len(hoods)), stride):
        for k in range(size):
            for axis in range(3):
                offsets[k, axis] = points[hoods[centre, k], axis] - points[hoods[centre, 0], axis]
        for edge in range(first_edge, end_edge):
            for corner in range(0 if flat else 1, 1 if flat else end_edge):
                length = _frame(offsets[edge], offsets[corner], flat, frame)
                _express(offsets, frame, length, hood)
                along, across = hood[0, corner], hood[1, corner]
                # Chance puts `crowd` times r^d points within r edges. The inner hood may be the denser.
                outer = hood[0, size - 1] ** 2 + hood[1, size - 1] ** 2 + hood[2, size - 1] ** 2
                crowd = max(size / (outer if flat else outer * math.sqrt(outer)), edge)
                hood[0, 0] = hood[0, edge] = hood[0, corner] = _FAR
                for probe in range(len(patches)):
                    own = corners[probe]
                    if (along - patches[probe, 0, own]) ** 2 + (
                        across - patches[probe, 1, own]
                    ) ** 2 > _CORNER_SLACK**2:
                        continue
                    trace = 0.0
                    for a in range(3):
                        for b in range(3):
                            trace += frames[probe, a, b] * frame[a, b]
                    if trace < least_trace or corner == edge:
                        continue
                    ratio = best = 1.0
                    for k in range(1, patches.shape[2]):
                        if k in (baseline, own):
                            continue
                        u, v, w, gap = (
                            patches[probe, 0, k],
                            patches[probe, 1, k],
                            patches[probe, 2, k],
                            np.float32(_FAR),
                        )
                        for j in range(size):
                            gap = minimum(gap, (hood[0, j] - u) ** 2 + (hood[1, j] - v) ** 2 + (hood[2, j] - w) ** 2)
                        chance = float(crowd * (gap if flat else gap * math.sqrt(gap)))
                        if rough:
                            ratio *= _ROUGH_MISS + _ROUGH_HIT * math.exp(-chance / _ROUGH)
                        else:
                            ratio *= _MISS + (_HIT / (chance + _SHARP) if chance < 1 else 0.0)
                        best = min(max(best, ratio), _SURE)
                        if ratio < _HOPELESS or best == _SURE:
                            break
                    if best <= scores[first, probe]:
                        continue
                    # The pose that frames both sets alike is the likelier.
                    linear = np.zeros((3, 3))
                    moved = math.log(length / lengths[probe]) ** 2
                    for b in range(3):
                        origin = points[hoods[centre, 0], b]
                        for a in range(3):
                            for c in range(3):
                                linear[a, b] += frames[probe, c, a] * frame[c, b] * length / lengths[probe]
                            origin -= source[probe, 0, a] * linear[a, b]
                        moved += origin**2
                    best /= 1 + moved
                    if best > scores[first, probe]:
                        scores[first, probe], centres[first, probe] = best, centre
                        for a in range(3):
                            for b in range(3):
                                maps[first, probe, a, b] = linear[a, b]
