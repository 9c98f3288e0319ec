"""Pairing the points of a large pair that follow no warp."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from torch_atgm.assignment.sparse import cheapest_edges
from torch_atgm.geometry.cloud import Cloud, Floats, Integers
from torch_atgm.search.large.local_warp import LargePair
from torch_atgm.search.large.sparse_unary import spread_over
from torch_atgm.search.unary import MASK_NATS, MOST_NATS

# Up to this many entries, the leftovers are assigned exactly; descriptors are compared up to the second.
_EXACT_ENTRIES, _DESCRIPTOR_ENTRIES = 1 << 20, 1 << 30
_RIVALS = 4
# Rows that are read to see whether descriptors find any strays at all.
_SAMPLE = 128


class Strays(NamedTuple):
    """Matches that the unary makes by itself, the `confidence` in each, and their `evidence` together."""

    rows: Integers
    columns: Integers
    confidence: Floats
    evidence: float


def _free(pair: LargePair, partner: Integers) -> tuple[Integers, Integers]:
    taken = np.zeros(len(pair.y), bool)
    taken[partner[partner >= 0]] = True
    return np.flatnonzero(partner < 0), np.flatnonzero(~taken)


def find_strays(pair: LargePair, partner: Integers) -> Strays:
    """The points without a `partner` that moved on their own. Their share is fitted, and is often none."""
    rows, columns = _free(pair, partner)
    none = Strays(rows[:0], columns[:0], np.zeros(0), 0.0)
    if pair.unary is None or not 0 < len(rows) * len(columns) <= _DESCRIPTOR_ENTRIES:
        return none
    unary = pair.unary.weighed(rows, columns)
    if (
        unary.features is not None
        and _posterior(unary.lowest(spread_over(rows, _SAMPLE), columns, _RIVALS)[0], len(columns))[1] < 0.02
    ):
        return none
    nats, best = unary.lowest(rows, columns, _RIVALS)
    posterior, share, gain = _posterior(nats, len(columns))
    costs = nats + math.log(len(columns) * (1 - share) / share) - pair.price
    costs[pair.unary.at(rows.repeat(best.shape[1]), best.ravel()).reshape(best.shape) >= MASK_NATS] = 0
    chosen = cheapest_edges(rows.repeat(best.shape[1]), best.ravel(), costs.ravel())
    return Strays(rows[chosen // best.shape[1]], best.ravel()[chosen], posterior.ravel()[chosen], max(0.0, gain))


def _posterior(nats: Floats, choices: int) -> tuple[Floats, float, float]:
    """For rows' best `nats` among `choices`: their probabilities, the share with a partner, and the evidence."""
    ratios, share = np.exp(np.minimum(-nats, 50)) / choices, 0.5
    for _ in range(20):
        posterior = share * ratios / (1 - share + share * ratios.sum(1, keepdims=True))
        share = (posterior.sum() + 0.01) / (len(nats) + 1)
    return posterior, share, float(np.log(1 - share + share * ratios.sum(1)).sum())


def complete(pair: LargePair, partner: Integers, placed: Floats) -> Integers:
    """`partner`, with all of the smaller set matched: by the unary, and by nearness to where x is `placed`."""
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

    reach = 4 * pair.y.spacing
    gaps, near = Cloud(pair.y.points[columns]).nearest(placed[rows], _RIVALS, reach)
    chosen = cheapest_edges(rows.repeat(near.shape[1]), columns[near.ravel()], gaps.ravel() - reach)
    partner[rows[chosen // near.shape[1]]] = columns[near.ravel()[chosen]]
    rows, columns = _free(pair, partner)  # nothing speaks for any pairing of these
    partner[rows[: len(columns)]] = columns[: len(rows)]
    return partner


def nearest_samples(pair: LargePair, partner: Integers, placed: Floats) -> Integers:
    """`partner`, and for two samplings of a surface the free samples that lie within half a spacing, one to one."""
    gaps, columns = pair.y.nearest(placed, _RIVALS)
    rows, columns = np.arange(len(placed)).repeat(columns.shape[1]), columns.ravel().astype(np.int64)
    costs = (gaps.ravel() / pair.y.spacing) ** 2 - 0.25 + (0 if pair.unary is None else pair.unary.at(rows, columns))
    costs[(partner[rows] >= 0) | np.isin(columns, partner)] = 0
    chosen, partner = cheapest_edges(rows, columns, costs), partner.copy()
    partner[rows[chosen]] = columns[chosen]
    return partner


def _costs(pair: LargePair, rows: Integers, columns: Integers, placed: Floats) -> Floats:
    share = 1 - len(rows) / len(pair.x) + 1e-3
    costs = share * np.log1p(cdist(placed[rows], pair.y.points[columns], "sqeuclidean") / pair.y.spacing**2)
    return np.asarray(
        costs if pair.unary is None else costs + np.minimum(pair.unary.block(rows, columns), 10 * MOST_NATS)
    )


def _give_way(pair: LargePair, partner: Integers, placed: Floats) -> Integers:
    """Undo as few matches as it takes to keep the leftovers off forbidden entries."""
    costs, matched = _costs(pair, np.arange(len(pair.x)), np.arange(len(pair.y)), placed), np.flatnonzero(partner >= 0)
    costs[matched, partner[matched]] -= np.where(pair.known[matched] >= 0, 100 * MOST_NATS, MASK_NATS / 4)
    rows, columns = linear_sum_assignment(costs)
    partner = np.full(len(partner), -1)
    partner[rows] = columns
    return partner
