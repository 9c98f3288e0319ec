"""The rivals that a lattice gives any match: the same map, after a step or a turn that x's own points allow."""

from collections.abc import Callable

import numpy as np

from torch_atgm.geometry.cloud import Floats, Integers, some_rows
from torch_atgm.search.pair import LANDED, HostPair

Carry = Callable[[Floats], Floats]

_PROBES, _MOST_SLIPS = 5000, 30


def _edges(pair: HostPair) -> tuple[Floats, Floats]:
    """A point of x with a full ring of neighbours, and the edges to them."""
    x, rows = pair.x, some_rows(len(pair.x), 200)
    gaps, hood = x.nearest(x.points[rows], 4 * x.dim + 1)
    centre = np.argmin(gaps.sum(1) / (np.median(gaps[:, 1]) + 1e-30) + np.linalg.norm(x.points[rows], axis=1))
    return x.points[rows[centre]], x.points[hood[centre, 1:]] - x.points[rows[centre]]


def landings(pair: HostPair, placed: Floats) -> tuple[Integers, Integers]:
    """The rows that have landed on a point of y, one on each, and those points."""
    gaps, columns = pair.y.nearest(placed, 2)
    rows = np.flatnonzero(gaps[:, 0] < LANDED * gaps[:, -1])
    rows = np.sort(rows[np.unique(columns[rows, 0], return_index=True)[1]])
    return rows, columns[rows, 0].astype(np.int64)


def _turns(pair: HostPair, edges: Floats) -> list[Floats]:
    """No turn and, in 2D, those that take the shortest edge to another as long."""
    if pair.x.dim > 2:
        return [np.eye(3)]
    ratios = (edges @ [1, 1j]) / (edges[0] @ [1, 1j] + 1e-30)
    ratios = ratios[(np.abs(np.abs(ratios) - 1) < LANDED / 2) & (np.abs(np.angle(ratios)) < pair.limit + LANDED)]
    return [np.array([[turn.real, turn.imag], [-turn.imag, turn.real]]) for turn in ratios] or [np.eye(2)]


def slips(pair: HostPair, carry: Carry) -> list[Floats]:
    """Placements of x: for each turn the slip that lands the most points, and the runner-up of the first."""
    (centre, edges), sample, found = _edges(pair), some_rows(len(pair.x), _PROBES), list[Floats]()
    for turn in _turns(pair, edges):
        x = (pair.x.points - centre) @ turn + centre
        for _ in range(_MOST_SLIPS):
            shifts = [np.zeros_like(centre), *edges]
            counts = [len(landings(pair, carry(x[sample] + shift))[0]) for shift in shifts]
            if (best := int(np.argmax(counts))) == 0:
                break
            x = x + shifts[best]
        found += [carry(x), *[carry(x + edges[np.argmax(counts[1:])])] * (not found)]
    return found
