"""Matches to train on, for sets without labels.

A teacher matches all pairs within small groups of sets. Its errors differ from pair to pair, so each match is averaged
with those that go by way of a third set, and then rounded.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_atgm.layer import ATGMLayer
from torch_atgm.learning.batches import padded
from torch_atgm.pipeline.inputs import as_features, as_tensor

# The share of its points that a set lacks in training. The student must then find what the teacher saw with less.
DROPPED = 0.15
# The labelled sets train alone for so many rounds, and then make up this share of the pairs.
LABELLED_ROUNDS, LABELLED_SHARE = 1, 0.1
_GROUP = 10
# The share of the direct match in the average, and the least average that makes a match.
_DIRECT, _QUORUM = 0.25, 0.15
# Smaller probabilities are dropped, which keeps the products sparse.
_NEGLIGIBLE = 3e-3
# A point that hardly ever has a partner counts as having one this often.
_LEAST_PRESENCE = 0.05
_BATCH_ENTRIES = 1 << 20


class TaughtPair(NamedTuple):
    """The numbers of two sets, and for each point of the `first` its partner in the `second`, or -1."""

    first: int
    second: int
    partners: Tensor


@torch.no_grad()
def teacher_matches(
    point_sets: Sequence[Any],
    features: Sequence[Any],
    *,
    teacher: Callable[..., Any] | None = None,
    count: int = 2000,
    seed: int | Sequence[int] = 0,
    **options: Any,
) -> list[TaughtPair]:
    """About `count` pairs of these sets, each with a match that agrees with those of other pairs.

    Args:
        point_sets: at least three (n, d) sets of one kind.
        features: an (n, c) array for each.
        teacher: it is called as the layer is, with `x`, `y`, both masks and both features, and returns a `Matching` or
            (B, m, n) log-probabilities. Put it in evaluation mode first. By default it is the untrained steps.
        seed: for the choice of the sets.
        options: those of the default teacher, such as `mirror`.
    """
    if len(point_sets) < 3 or len(features) != len(point_sets):
        raise ValueError(f"there must be 3 sets or more, each with features; got {len(point_sets)} and {len(features)}")
    if teacher is not None and options:
        raise TypeError(f"{next(iter(options))} is an option of the default teacher; build your own with it")
    points = [as_tensor(f"set {k}", own) for k, own in enumerate(point_sets)]
    described = [as_features(f"the features of set {k}", own) for k, own in enumerate(features)]
    # Bytes may be packed bits, which the layer unpacks.
    described = [own if own.dtype == torch.uint8 else own.float() for own in described]
    for k, (own, values) in enumerate(zip(points, described, strict=True)):
        if own.ndim != 2 or values.ndim != 2 or len(own) != len(values):
            raise ValueError(
                f"set {k} must be (n, d) with (n, c) features; got {tuple(own.shape)} and {tuple(values.shape)}"
            )
    defaults: dict[str, Any] = {"method": "frank_wolfe", "partial": True}
    teacher = teacher or ATGMLayer(**defaults | options).eval()

    rng, size, found = np.random.default_rng(seed), min(_GROUP, len(points)), list[TaughtPair]()
    while len(found) < count:
        members = rng.permutation(len(points))[:size].tolist()
        sets = [points[k] for k in members]
        owners = np.repeat(np.arange(size), [len(own) for own in sets])
        direct = _direct_matches(teacher, sets, [described[k] for k in members])
        partners = _rounded(_averaged(direct, size), owners, size)
        for a, b in combinations(range(size), 2):
            found.append(
                TaughtPair(members[a], members[b], torch.from_numpy(partners[owners == a, b]).to(sets[a].device))
            )
        if size == len(points):  # another group would be the same
            break
    return found


def _direct_matches(teacher: Callable[..., Any], sets: list[Tensor], features: list[Tensor]) -> sparse.csr_array:
    """The teacher's probabilities, as one symmetric matrix over the points of all sets."""
    points, described = padded(sets), padded(features)
    masks = padded([own.new_ones(len(own), dtype=torch.bool) for own in sets])
    starts, entries = np.cumsum([0, *map(len, sets)]), []
    ends = torch.combinations(torch.arange(len(sets), device=points.device))
    for batch in ends.split(max(1, _BATCH_ENTRIES // max(1, points.shape[1]) ** 2)):
        a, b = batch.T
        result = teacher(points[a], points[b], masks[a], masks[b], x_features=described[a], y_features=described[b])
        p = getattr(result, "log_probs", result).exp() * masks[a][:, :, None] * masks[b][:, None]
        p, (first, second) = p.float().cpu().numpy(), batch.T.cpu().numpy()
        pairs, rows, columns = np.nonzero(p > _NEGLIGIBLE)
        entries.append((p[pairs, rows, columns], starts[first[pairs]] + rows, starts[second[pairs]] + columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    upper = sparse.csr_array((values, (rows, columns)), (starts[-1], starts[-1]))
    return upper + upper.T


def _averaged(direct: sparse.csr_array, size: int) -> sparse.coo_array:
    """A third set often lacks the point, so the matches by way of one are divided by how often it is there."""
    through, presence = (direct @ direct).tocoo(), direct.sum(1) / (size - 1)
    through.data /= (size - 2) * np.sqrt(presence[through.row] * presence[through.col]).clip(_LEAST_PRESENCE)
    return (_DIRECT * direct + (1 - _DIRECT) * through).tocoo()


def _rounded(averaged: sparse.coo_array, owners: np.ndarray, size: int) -> np.ndarray:
    """(points, sets): each point's partner in each later set, or -1. `owners` are the sets of the points."""
    from torch_atgm.assignment.sparse import cheapest_edges  # Numba is slow to import

    later = owners[averaged.row] < owners[averaged.col]
    rows, columns = averaged.row[later].astype(np.int64), averaged.col[later].astype(np.int64)
    # Each pair of sets is an assignment of its own.
    chosen = cheapest_edges(
        rows * size + owners[columns], columns * size + owners[rows], _QUORUM - averaged.data[later]
    )
    rows, columns, partners = rows[chosen], columns[chosen], np.full((len(owners), size), -1)
    partners[rows, owners[columns]] = columns - np.searchsorted(owners, owners[columns])
    return partners
