"""Where the match of a large pair begins: known pairs, distinctive descriptors and local patterns."""

import numpy as np
from scipy.special import bdtrc

from torch_atgm.geometry.cloud import Cloud, Integers
from torch_atgm.search.large.growth import Growth
from torch_atgm.search.large.local_warp import Anchors, LocalWarp
from torch_atgm.search.large.sparse_unary import spread_over
from torch_atgm.search.pair import HostPair
from torch_atgm.search.patterns import Scan, Seed, find_patches, scans

# Costs read in looking for distinctive descriptors.
_DESCRIPTOR_ENTRIES = 1 << 27
_NEIGHBOURS, _ACCIDENT = 10, 2e-3
# Passes that may find nothing before the first object, and places that one pass looks at.
_PATIENCE, _PLACES = 4, 1 << 15
# A seed this many nats short of standing out is still tried.
_BENEFIT = 4.0
_ROUGH_SCANS = {2: Scan(32, 56, 22, (14, 32), 112, rough=True), 3: Scan(32, 32, 10, (6, 16), 80, rough=True)}


def _seeds(pair: HostPair, rows: Integers, columns: Integers, scan: Scan, turn: int) -> list[Seed]:
    """Among these `rows` and `columns`."""
    # A small set has few places to be, so all are looked at.
    most = _PLACES * max(1, min(64, max(len(rows), len(columns)) // min(len(rows), len(columns))))
    most = _PLACES // 8 if scan.rough else most
    found = find_patches(pair.x.points[rows], pair.y.points[columns], scan, pair.limit, pair.mirror, turn, most)
    found = [seed._replace(rows=rows[seed.rows], columns=columns[seed.columns]) for seed in found]
    return [seed for seed in found if len(seed.rows) and pair.allows(seed.rows, seed.columns).mean() > 0.5]


def pattern_seeds(pair: HostPair) -> list[Seed]:
    """The few best of one pass."""
    rows, columns = np.arange(len(pair.x)), np.arange(len(pair.y))
    found = [
        seed for scan in scans(len(rows), len(columns), pair.x.dim) for seed in _seeds(pair, rows, columns, scan, 0)
    ]
    return sorted((seed for seed in found if seed.score > -_BENEFIT), key=lambda seed: -seed.score)[:3]


def grow_patterns(pair: HostPair, growth: Growth, patient: bool) -> None:
    """Seed and grow among the points that are still free, for as long as that finds objects."""
    turn = failures = 0
    while failures < (_PATIENCE if patient and not growth.taken.any() else 1):
        rows, columns = np.flatnonzero(growth.partner < 0), np.flatnonzero(~growth.taken)
        if min(len(rows), len(columns)) < 3 * pair.x.dim:
            return
        choices = scans(len(rows), len(columns), pair.x.dim)
        choices += [_ROUGH_SCANS[pair.x.dim]] if min(len(rows), len(columns)) > 200 else []
        doubt, failures = 0 if growth.taken.any() else _BENEFIT, failures + 1
        for seed in _seeds(pair, rows, columns, choices[(failures - 1) % len(choices)], turn):
            if seed.score > -doubt and growth.spread(seed.rows, seed.columns):
                failures = 0
                if pair.periodic:  # any piece of a lattice fits anywhere, so a second object would show nothing
                    return
        turn += 1


def descriptor_anchors(pair: HostPair) -> Anchors:
    """The best descriptor matches that have the same neighbours in both sets, and agree with them."""
    assert pair.unary is not None
    m, n, dim = len(pair.x), len(pair.y), pair.x.dim
    rows = spread_over(np.arange(m), max(256, _DESCRIPTOR_ENTRIES // n))
    nats, columns = pair.unary.lowest(rows, np.arange(n), 2)
    with np.errstate(invalid="ignore"):
        lead = np.nan_to_num(nats[:, -1] - nats[:, 0], posinf=1e300)
    order = np.argsort(-lead, kind="stable")[: int((lead > 0).sum())]
    rows, columns = rows[order], columns[order, 0]
    for side in range(2):  # a detector reports one place several times, and it must count only once
        places = pair.y.points[columns] if side else pair.x.points[rows]
        first = np.sort(np.unique(places, axis=0, return_index=True)[1])
        rows, columns = rows[first], columns[first]

    kept, count = np.zeros(len(rows), bool), len(rows)
    while count > 3 * dim:  # the fewer of the best, the larger the share of right ones
        kept[:count] |= _keeps_neighbours(pair, rows[:count], columns[:count])
        count //= 3
    order = np.flatnonzero(kept)[np.argsort(rows[kept])]
    anchors = Anchors(rows[order], columns[order], np.zeros(len(order), np.int64), np.ones(len(order)))
    for _ in range(3):
        if len(anchors.rows) < 3 * dim:
            return anchors.take(np.zeros(0, np.int64))
        misses = LocalWarp(pair, anchors, 8 * dim).misses(np.arange(len(anchors.rows)))
        weights = 1 / (1 + misses / (np.median(misses) + 1e-18))
        anchors = anchors._replace(weights=weights**2)
    return anchors.take(weights > 0.1)._replace(weights=np.ones(int((weights > 0.1).sum())))


def _keeps_neighbours(pair: HostPair, rows: Integers, columns: Integers) -> np.ndarray:
    count = min(_NEIGHBOURS, len(rows) // 3)
    clouds = Cloud(pair.x.points[rows]), Cloud(pair.y.points[columns])
    mine, theirs = (cloud.nearest(cloud.points, count + 1)[1][:, 1:] for cloud in clouds)
    shared = (mine[:, :, None] == theirs[:, None]).sum((1, 2))
    chances = bdtrc(np.arange(count + 1) - 1, count, count / (len(rows) - 1))
    return np.asarray((chances[shared] < _ACCIDENT) & (shared >= 3))
