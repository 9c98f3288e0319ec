"""Choosing each point's candidates: its best columns by score, and those nearest to a place.

The choice has no gradient. It is made a block of rows at a time, so that no m x n array exists.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_atgm.steps.entries import Candidates, Entries
from torch_atgm.steps.pairs import Pairs, ScoreMatrix
from torch_atgm.tensors import is_exporting, largest, readable

# How many candidates a point takes by score, and how many in all.
BY_SCORE, CANDIDATES = 8, 24
# Entries in a block. A CPU wants them in its cache, and a GPU wants few launches.
_CPU_BLOCK, _DEVICE_BLOCK = 1 << 20, 1 << 24
# From so many points for each neighbour sought, a k-d tree finds the same ones faster.
_TREE_FROM, _LEAST_FOR_TREE = 24, 400


def fits(size: int, count: int) -> bool:
    """Whether `count` candidates are all there are. An export must serve every size, so it cannot tell."""
    return not is_exporting() and size <= count


def _largest_unsorted(block: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For many entries of each row, NumPy's selection is several times faster than `topk`."""
    columns = torch.from_numpy(np.argpartition(block.numpy(), -count)[..., -count:].copy())
    return block.gather(2, columns), columns


def _largest_by_blocks(block_of: Callable[[slice], Tensor], own: Tensor, other: Tensor, count: int) -> Candidates:
    """The `count` largest in each row of the blocks. `own` and `other` are the masks of the rows and the columns."""
    if is_exporting():
        runs = [slice(None)]
    else:
        size = max(1, (_CPU_BLOCK if readable(own) else _DEVICE_BLOCK) // other.numel())
        runs = [slice(first, first + size) for first in range(0, own.shape[1], size)]
    with torch.no_grad():
        choose = _largest_unsorted if count > CANDIDATES and readable(own) else largest
        found = [choose(block_of(run), count) for run in runs]
    values, columns = found[0] if len(found) == 1 else (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return Candidates(Entries(columns), values > -torch.inf)


def best_by_score(pairs: Pairs, scores: ScoreMatrix, count: int, of_columns: bool = False) -> Candidates:
    """Each row's `count` best allowed columns, best first; or each column's best rows."""

    def block_of(run: slice) -> Tensor:
        entries = Entries(columns=run) if of_columns else Entries(rows=run)
        if of_columns and scores.right is not None:  # the same numbers, laid out for the search along each column
            block = ScoreMatrix(scores.right, scores.left).at(Entries(rows=run)).mT
        else:
            block = scores.at(entries)
        if not pairs.unrestricted:
            block = block.where(pairs.candidates(entries).allowed, -torch.inf)
        return block.mT if of_columns else block

    masks = (pairs.y_mask, pairs.x_mask) if of_columns else (pairs.x_mask, pairs.y_mask)
    return _largest_by_blocks(block_of, *masks, count)


def nearest(places: Tensor, points: Tensor, mask: Tensor, count: int, taken: Tensor | None = None) -> Candidates:
    """For each of the (d, B, m) `places`, the `count` nearest real (d, B, n) `points` that are not already `taken`."""
    places, points = places.detach(), points.detach()
    if readable(points) and points.shape[2] >= max(_LEAST_FOR_TREE, _TREE_FROM * count):
        return _nearest_by_tree(places, points, mask, count, taken)
    barrier = torch.zeros_like(points[0]).masked_fill(~mask, -torch.inf)[:, None]

    def block_of(run: slice) -> Tensor:
        if readable(points):  # |p|^2 is the same along a row, so one product gives the order
            own, others = places[:, :, run].permute(1, 2, 0), points.transpose(0, 1)
            block = torch.baddbmm(barrier - others.square().sum(1, keepdim=True), own, others, alpha=2)
        else:  # a product in TF32 would round away the difference between near points
            block = barrier
            for own, others in zip(places, points, strict=True):
                block = block - (own[:, run, None] - others[:, None]).square()
        return block if taken is None else block.scatter(2, taken[:, run], -torch.inf)

    return _largest_by_blocks(block_of, places[0], mask, count)


def _nearest_by_tree(places: Tensor, points: Tensor, mask: Tensor, count: int, taken: Tensor | None) -> Candidates:
    columns = np.zeros((*places.shape[1:], count), np.int64)
    found = np.zeros(columns.shape, bool)
    for pair, real in enumerate(map(np.flatnonzero, mask.numpy())):
        if len(real) == 0:
            continue
        tree, queries = KDTree(points[:, pair].T.numpy()[real]), places[:, pair].T.nan_to_num().numpy()
        near = tree.query(queries, count + (0 if taken is None else taken.shape[2]))[1].reshape(len(queries), -1)
        usable, near = near < len(real), real[near % len(real)]
        if taken is not None:
            for column in taken[pair].T.numpy():
                usable &= near != column[:, None]
            first = np.argsort(~usable, axis=1, kind="stable")[:, :count]
            near, usable = np.take_along_axis(near, first, 1), np.take_along_axis(usable, first, 1)
        columns[pair], found[pair] = near, usable
    return Candidates(Entries(torch.from_numpy(columns)), torch.from_numpy(found))


def shortlist(pairs: Pairs, best: Candidates | None, places: Tensor, y: Tensor) -> Candidates:
    """The `best` by score, filled up with the points of `y` that are nearest to each of the `places`."""
    taken = None if best is None else best.entries.chosen
    near = nearest(places, y, pairs.y_mask, CANDIDATES - (0 if best is None else BY_SCORE), taken)
    columns, found = near.entries.chosen, near.allowed
    if best is not None:
        assert taken is not None and columns is not None
        columns, found = torch.cat([taken, columns], 2), torch.cat([best.allowed, found], 2)
    entries = Entries(columns)
    return Candidates(entries, found if pairs.unrestricted else found & pairs.candidates(entries).allowed)
