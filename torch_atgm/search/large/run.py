"""The search for one large pair: seeds, growth, refinement, and the leftovers last. No array is m x n."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_atgm.geometry.cloud import Floats, Integers
from torch_atgm.search.large.growth import Growth
from torch_atgm.search.large.leftovers import complete, find_strays, nearest_samples
from torch_atgm.search.large.local_warp import Anchors, LargePair, LocalWarp
from torch_atgm.search.large.refinement import Refined, refine
from torch_atgm.search.large.seeds import descriptor_anchors, grow_patterns
from torch_atgm.search.large.surfaces import Alignment

Report = Callable[[int], object]


class SparseAnswer(NamedTuple):
    """(m,) partners and confidences. x is placed by the anchors of `refined`, or else by `alignment`."""

    pair: LargePair
    indices: Integers
    confidence: Floats
    evidence: float
    refined: Refined | None
    alignment: Alignment | None


def weighed(pair: LargePair) -> LargePair:
    if pair.unary is None:
        return pair
    return replace(pair, unary=pair.unary.weighed(np.arange(len(pair.x)), np.arange(len(pair.y))))


def grow(pair: LargePair, report: Report) -> Refined | None:
    """The match that seeds lead to, if there is evidence for one."""
    if pair.unary is not None and len((anchors := descriptor_anchors(pair)).rows):
        report(len(anchors.rows))
        if (refined := refine(pair, anchors, report)) is not None and refined.evidence > 0:
            return refined
    growth = Growth(pair, report)
    if len(rows := np.flatnonzero(pair.known >= 0)) > 1:
        growth.spread(rows, pair.known[rows])
    grow_patterns(pair, growth)
    refined = refine(pair, growth.anchors(), report)
    return refined if refined is not None and refined.evidence > 0 else None


def from_alignment(pair: LargePair, alignment: Alignment, report: Report) -> Refined | None:
    """The match that the nearest points under a pose lead to."""
    gaps, columns = (part[:, 0] for part in pair.y.nearest(pair.x.points @ alignment.linear + alignment.offset, 1))
    order = np.argsort(gaps, kind="stable")
    rows = np.sort(order[np.unique(columns[order], return_index=True)[1]])
    return refine(pair, Anchors(rows, columns[rows].astype(np.int64), np.zeros_like(rows), np.ones(len(rows))), report)


def finish(pair: LargePair, refined: Refined | None, alignment: Alignment | None) -> SparseAnswer:
    m = len(pair.x)
    indices, confidence = np.full(m, -1), np.zeros(m)
    if refined is not None:
        pair, placed, evidence = refined.pair, refined.placement.placed[:m], refined.evidence
        indices[refined.anchors.rows], confidence[refined.anchors.rows] = refined.anchors.columns, refined.confidence
        confidence *= 1 / (1 + np.exp(min(-evidence, 50)))
    else:
        assert alignment is not None
        placed, evidence = pair.x.points @ alignment.linear + alignment.offset, max(alignment.evidence, -np.log(m) - 1)
    known = pair.known >= 0
    indices[known], confidence[known] = pair.known[known], 1

    strays = find_strays(pair, indices)
    confidence[strays.rows] = strays.confidence
    hinted = indices.copy()
    hinted[strays.rows] = strays.columns
    if refined is None and alignment is not None and alignment.evidence > 0:
        hinted = nearest_samples(pair, hinted, placed)
    if not pair.partial:
        if refined is not None and (hinted >= 0).sum() < min(m, len(pair.y)):  # the last round may have dropped anchors
            placed = LocalWarp(pair, refined.anchors, refined.neighbours).place().placed[:m]
        indices = complete(pair, indices if pair.unary is not None and m * len(pair.y) < 1 << 22 else hinted, placed)
        confidence *= (indices == hinted) & (indices >= 0)
    else:
        indices = hinted
    return SparseAnswer(pair, indices, confidence, float(evidence + strays.evidence), refined, alignment)
