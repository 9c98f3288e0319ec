"""Pairing the points of a large pair that follow no warp."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from torch_atgm.assignment.sparse import cheapest_edges
from torch_atgm.geometry.cloud import Cloud, Floats, Integers
from torch_atgm.search.large.sparse_unary import spread_over
from torch_atgm.search.pair import HostPair
from torch_atgm.search.unary import MASK_NATS, MOST_NATS, is_far_larger

# Up to this many entries, the leftovers are assigned exactly; descriptors are compared up to the second.
_EXACT_ENTRIES, _DESCRIPTOR_ENTRIES = 1 << 20, 1 << 30
_RIVALS = 4
# Rows that are read to see whether descriptors find any outliers at all, and the share of them that it takes.
_SAMPLE, _LEAST_SHARE = 128, 0.02


class OutlierMatches(NamedTuple):
    """Matches that the unary makes by itself, the `confidence` in each, and their `evidence` together."""

    rows: Integers
    columns: Integers
    confidence: Floats
    evidence: float


def _free(pair: HostPair, partner: Integers) -> tuple[Integers, Integers]:
    taken = np.zeros(len(pair.y), bool)
    taken[partner[partner >= 0]] = True
    return np.flatnonzero(partner < 0), np.flatnonzero(~taken)


def match_outliers(pair: HostPair, partner: Integers) -> OutlierMatches:
    """The points without a `partner` that moved on their own. Their share is fitted, and is often none."""
    rows, columns = _free(pair, partner)
    none = OutlierMatches(rows[:0], columns[:0], np.zeros(0), 0.0)
    if pair.unary is None or not 0 < len(rows) * len(columns) <= _DESCRIPTOR_ENTRIES:
        return none
    # Each point of the smaller side chooses among those of the other.
    way = -1 if is_far_larger(len(rows), len(columns)) else 1
    unary, (own, others) = pair.unary.weighed(rows, columns), (rows, columns)[::way]
    unary = unary if way == 1 else unary.transposed()
    if unary.features is not None:
        sample = unary.lowest(spread_over(own, _SAMPLE), others, _RIVALS)[0]
        if _posterior(sample, len(others))[1] < _LEAST_SHARE:
            return none
    nats, best = unary.lowest(own, others, _RIVALS)
    posterior, share, gain = _posterior(nats, len(others))
    rows, columns = (own.repeat(best.shape[1]), best.ravel())[::way]
    costs = nats.ravel() + math.log(len(others) * (1 - share) / share) - pair.dustbin_cost
    costs[(pair.unary.at(rows, columns) >= MASK_NATS) | ~pair.allows(rows, columns)] = 0
    chosen = cheapest_edges(rows, columns, costs)
    return OutlierMatches(rows[chosen], columns[chosen], posterior.ravel()[chosen], max(0.0, gain))


def _posterior(nats: Floats, choices: int) -> tuple[Floats, float, float]:
    """For rows' best `nats` among `choices`: their probabilities, the share with a partner, and the evidence."""
    ratios, share = np.exp(np.minimum(-nats, 50)) / choices, 0.5
    for _ in range(20):
        posterior = share * ratios / (1 - share + share * ratios.sum(1, keepdims=True))
        share = (posterior.sum() + 0.01) / (len(nats) + 1)
    return posterior, share, float(np.log(1 - share + share * ratios.sum(1)).sum())


def complete(pair: HostPair, partner: Integers, placed: Floats) -> Integers:
    """`partner`, with all of the smaller set matched: by the unary, and by nearness to where x is `placed`.

    Under `max_shift`, a point with no free partner in reach stays out.
    """
    if pair.reach < math.inf:
        return _nearest(pair, partner, pair.home(pair.x.points), placed, pair.reach)
    partner = partner.copy()
    rows, columns = _free(pair, partner)
    size, masks = len(rows) * len(columns), pair.unary is not None and pair.unary.matrix is not None
    if size == 0:
        return partner
    if size <= _EXACT_ENTRIES or masks:
        costs = _costs(pair, rows, columns, placed)
        first, second = linear_sum_assignment(costs)
        if masks and costs[first, second].max() > MASK_NATS:
            return _give_way(pair, partner, placed)
        partner[rows[first]] = columns[second]
        return partner

    partner = _nearest(pair, partner, placed, placed, 4 * pair.y.spacing)
    rows, columns = _free(pair, partner)  # any pairing of these is as likely
    partner[rows[: len(columns)]] = columns[: len(rows)]
    return partner


def _nearest(pair: HostPair, partner: Integers, around: Floats, placed: Floats, reach: float) -> Integers:
    """`partner`, and the cheapest one-to-one match of the rest to the free points within `reach` of `around`."""
    (rows, columns), partner = _free(pair, partner), partner.copy()
    if len(rows) and len(columns):
        gaps, near = Cloud(pair.y.points[columns]).nearest(around[rows], 2 * _RIVALS, np.nextafter(reach, np.inf))
        entries, ranks = np.nonzero(gaps < np.inf)
        rows, columns = rows[entries], columns[near[entries, ranks]]
        costs = (
            ((placed[rows] - pair.y.points[columns]) ** 2).sum(1) / (reach**2 + 1e-300) - 1 - 4 * (around is not placed)
        )
        barred = ~pair.allows(rows, columns) | (pair.unary is not None and pair.unary.at(rows, columns) >= MASK_NATS)
        chosen = cheapest_edges(rows, columns, np.where(barred, 0, costs))
        partner[rows[chosen]] = columns[chosen]
    return partner


def nearest_samples(pair: HostPair, placed: Floats) -> Integers:
    """For two samplings of one surface."""
    return _nearest(pair, pair.known, placed, placed, pair.surface.reach * (1 if pair.partial else 2))


def _costs(pair: HostPair, rows: Integers, columns: Integers, placed: Floats) -> Floats:
    share = 1 - len(rows) / len(pair.x) + 1e-3
    costs = share * np.log1p(cdist(placed[rows], pair.y.points[columns], "sqeuclidean") / pair.y.spacing**2)
    return np.asarray(
        costs if pair.unary is None else costs + np.minimum(pair.unary.block(rows, columns), 10 * MOST_NATS)
    )


def _give_way(pair: HostPair, partner: Integers, placed: Floats) -> Integers:
    """Undo as few matches as it takes to keep the leftovers off forbidden entries."""
    costs, matched = _costs(pair, np.arange(len(pair.x)), np.arange(len(pair.y)), placed), np.flatnonzero(partner >= 0)
    costs[matched, partner[matched]] -= np.where(pair.known[matched] >= 0, 100 * MOST_NATS, MASK_NATS / 4)
    rows, columns = linear_sum_assignment(costs)
    partner = np.full(len(partner), -1)
    partner[rows] = columns
    return partner
