"""Where the steps look: the entries of P that may be matched, and each point's few candidates among them.

Every term reads its data through `Entries`, so one formula serves the dense and the sparse case.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.geometry.frames import squared_norm
from torch_atgm.kernels.choices import Chosen, best_scores, nearest, products_at
from torch_atgm.modes import is_exporting
from torch_atgm.steps.pairs import Pairs, ScoreMatrix

# How many candidates a point takes by score, and how many in all.
BY_SCORE, CANDIDATES = 8, 24
# The density is that of so many neighbours. They are sought among more, since detectors report one place many times.
_DENSITY_POINTS, _DENSITY_POOL = 6, 24
# Points are normalised, so a squared distance below this is rounding.
COINCIDENT = 1e-8


class Entries(NamedTuple):
    """Each row has the (B, m, K) `chosen` columns. Without them, these `rows`, or all, have every column."""

    chosen: Tensor | None = None
    rows: slice | None = None

    def of_rows(self, values: Tensor) -> Tensor:
        """(..., B, m) -> (..., B, m, 1)."""
        return values[..., None] if self.rows is None else values[..., self.rows, None]

    def of_columns(self, values: Tensor) -> Tensor:
        """(..., B, n) -> (..., B, m, K), or a shape that broadcasts to it."""
        if self.chosen is None:
            return values[..., None, :]
        places = self.chosen.flatten(1).expand(*values.shape[:-1], -1)
        return values.gather(-1, places).view(*values.shape[:-1], *self.chosen.shape[1:])

    def of_matrix(self, matrix: Tensor) -> Tensor:
        """(B, m, n) -> (B, m, K)."""
        if self.chosen is not None:
            return matrix.gather(2, self.chosen)
        return matrix if self.rows is None else matrix[:, self.rows]

    def of_scores(self, scores: ScoreMatrix) -> Tensor:
        if scores.right is None:
            return self.of_matrix(scores.left)
        if self.chosen is None:
            return self.of_matrix(scores.left) @ scores.right.mT
        return products_at(scores.left, scores.right, self.chosen)

    def column_at(self, places: Tensor) -> Tensor:
        """The columns behind (B, m, k) `places` along K."""
        return places if self.chosen is None else self.chosen.gather(2, places)

    def added_to(self, matrix: Tensor, values: Tensor) -> Tensor:
        """A (B, m, n) `matrix` plus these (B, m, K) `values`."""
        return matrix + values if self.chosen is None else matrix.scatter_add(2, self.chosen, values)

    def times(self, weights: Tensor, values: Tensor, start: Tensor) -> Tensor:
        """`start` + W `values`, for the matrix W of these (B, m, K) `weights`: (B, n, c) -> (B, m, c)."""
        if self.chosen is None:
            return torch.baddbmm(start.mT, values.mT, weights.mT).mT  # row vectors are several times faster
        theirs = values.gather(1, self.chosen.flatten(1)[..., None].expand(-1, -1, values.shape[2]))
        return start + (weights[..., None] * theirs.view(*weights.shape, values.shape[2])).sum(2)

    def transposed_times(self, weights: Tensor, values: Tensor, start: Tensor) -> Tensor:
        """`start` + W' `values`: (B, m, c) -> (B, n, c)."""
        if self.chosen is None:
            return torch.baddbmm(start.mT, values.mT, weights).mT
        parts = (weights[..., None] * values[:, :, None]).flatten(1, 2)
        return start.scatter_add(1, self.chosen.flatten(1)[..., None].expand_as(parts), parts)


class Candidates(NamedTuple):
    """Some `entries`, of which only the (B, m, K) `allowed` may be matched."""

    entries: Entries
    allowed: Tensor

    def added_to(self, logits: Tensor, wider: "Candidates", values: Tensor) -> Tensor:
        """`logits` at the `wider` candidates, which are these or all, plus `values` at these."""
        return logits + values if wider is self else self.entries.added_to(logits, values * self.allowed)


class StepEntries(NamedTuple):
    """One step's entries: those that get a `logit`, those at which G is evaluated, and each point's `nearest` few."""

    logit: Candidates
    shift: Candidates
    nearest: Candidates


class Support:
    """The candidates of one batch. If it `is_wide`, every step gives every entry a logit."""

    def __init__(self, pairs: Pairs, is_wide: bool) -> None:
        self._pairs, self._is_wide, self._is_small = pairs, is_wide, fits(pairs.y.shape[1], CANDIDATES)
        self.is_dense = is_wide or self._is_small
        self._all = candidates_at(pairs, Entries()) if self.is_dense else None

    def everything(self) -> Candidates:
        return self._all or candidates_at(self._pairs, Entries())

    def select(self, best: Candidates | None, places: Tensor, y: Tensor, dense: bool) -> StepEntries:
        """The shortlist is the `best` by score, filled up with the points of `y` nearest to each of the `places`."""
        if self._is_small or len(y) == 0:
            return StepEntries(self.everything(), self.everything(), self.everything())
        pairs, best_columns = self._pairs, None if best is None else best.entries.chosen
        taken = None if best is None or best_columns is None else Chosen(best_columns, best.allowed)
        columns, found = nearest(places, y, pairs.y_mask, CANDIDATES - (0 if taken is None else BY_SCORE), taken)
        if taken is not None:
            columns, found = torch.cat([taken.places, columns], 2), torch.cat([taken.found, found], 2)
        entries = Entries(columns)
        short = Candidates(entries, found if pairs.unrestricted else found & candidates_at(pairs, entries).allowed)
        logit = self.everything() if dense or self._is_wide else short
        return StepEntries(logit, logit if self._is_wide else short, short)


def fits(size: int, count: int) -> bool:
    """Whether `count` candidates are all there are. An export must serve every size, so it cannot tell."""
    return not is_exporting() and size <= count


def candidates_at(pairs: Pairs, entries: Entries) -> Candidates:
    """Under the masks, the forbidden entries, `max_shift` and the known pairs."""
    allowed = entries.of_rows(pairs.x_mask) & entries.of_columns(pairs.y_mask)
    if pairs.forbidden is not None:
        allowed = allowed & ~entries.of_matrix(pairs.forbidden)
    if pairs.reach is not None:
        shifts = entries.of_rows(pairs.reach.x) - entries.of_columns(pairs.reach.y)
        allowed = allowed & (shifts.square().sum(0) <= pairs.reach.distance**2)
    if (known := pairs.known) is not None:
        uses = known.new_zeros(pairs.y_mask.shape).scatter_add(1, known.clamp_min(0), (known >= 0).long())
        free = entries.of_rows(known < 0) & entries.of_columns(uses == 0)
        allowed = (allowed & free) | are_known(known, pairs.y_mask, entries)
    return Candidates(entries, allowed)


def are_known(known: Tensor, y_mask: Tensor, entries: Entries) -> Tensor:
    numbers = torch.arange(y_mask.shape[1], device=known.device).expand_as(y_mask)
    return entries.of_rows(known) == entries.of_columns(numbers)


def transposed(scores: ScoreMatrix) -> ScoreMatrix:
    return ScoreMatrix(scores.left.mT) if scores.right is None else ScoreMatrix(scores.right, scores.left)


def best_by_score(
    pairs: Pairs, scores: ScoreMatrix, column_count: int, row_count: int = BY_SCORE
) -> tuple[Candidates, Candidates]:
    """Each row's best allowed columns, best first, and so many of each column's best rows."""
    is_restricted = any(limit is not None for limit in (pairs.forbidden, pairs.known, pairs.reach))

    def block_of(run: slice) -> Tensor:
        block = Entries(rows=run).of_scores(scores)
        return block.where(candidates_at(pairs, Entries(rows=run)).allowed, -torch.inf) if is_restricted else block

    rows, columns = best_scores(block_of, pairs.x_mask, pairs.y_mask, (row_count, column_count))
    return Candidates(Entries(rows.places), rows.found), Candidates(Entries(columns.places), columns.found)


class Neighbours(NamedTuple):
    """For each point some `entries` of its own set, and their (B, m, K) `nearness`: 1 over the squared distance."""

    entries: Entries
    nearness: Tensor


def neighbours(points: Tensor, mask: Tensor, count: int | None) -> Neighbours:
    """The `count` nearest, or all. A point's own copies have a nearness of 0."""
    if count is None or fits(points.shape[2], count):
        entries, real = Entries(), mask[:, None]
    else:
        columns, real = nearest(points, points, mask, count)
        entries = Entries(columns)
    squared = squared_norm(entries.of_columns(points) - entries.of_rows(points))
    return Neighbours(entries, squared.clamp_min(COINCIDENT).reciprocal() * (real & (squared > COINCIDENT)))


def log_inverse_density(y: Tensor, mask: Tensor) -> Tensor:
    """(B, n): the log of the volume that each point has to itself, up to a constant."""
    nearness = pad(neighbours(y, mask, _DENSITY_POOL).nearness, (0, _DENSITY_POINTS)).topk(_DENSITY_POINTS).values
    real = nearness > 0
    squared = (nearness.clamp_min(COINCIDENT).reciprocal() * real).sum(2) / real.sum(2).clamp_min(1)
    return y.shape[0] / 2 * squared.clamp_min(COINCIDENT).log()
