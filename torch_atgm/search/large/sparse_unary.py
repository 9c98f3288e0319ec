"""The unary of one large pair, read only where it is needed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torch_atgm.geometry.cloud import Floats, Integers, blocks
from torch_atgm.geometry.descriptors import descriptor_costs
from torch_atgm.search.constants import LOCAL
from torch_atgm.search.unary import MASK_NATS, MOST_NATS, FittedUnary, is_far_larger

# How many rows and how many costs in all are read to fit the weight of descriptors.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 64, 1 << 22
_RUN_ENTRIES = 1 << 20
# A slope from here on marks a hint, which is not refitted.
_HINT_SLOPE = 64.0


def spread_over(rows: Integers, count: int) -> Integers:
    """At most `count` of the `rows`, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(np.int64)]


def _least(costs: np.ndarray, count: int) -> Integers:
    """The places of each row's `count` lowest `costs`, which it overwrites. For so few, this beats a partition."""
    places = np.empty((len(costs), count), np.int64)
    for rank in range(count):
        places[:, rank] = costs.argmin(1)
        costs[np.arange(len(costs)), places[:, rank]] = np.inf
    return places


@dataclass(frozen=True)
class SparseUnary:
    """Either an (m, n) `matrix`, where +inf forbids, or the descriptors of both sides, all on the CPU.

    A cost u is worth ``weight * (u - level)`` nats. Unless `fitted`, that is the caller's rate.
    """

    matrix: Tensor | None
    features: tuple[Tensor, Tensor] | None
    fitted: bool
    scale: float
    weight: float = 0.0
    level: float = 0.0
    slope: float = 0.0

    def transposed(self) -> Self:
        return replace(
            self,
            matrix=None if self.matrix is None else self.matrix.T,
            features=self.features and (self.features[1], self.features[0]),
        )

    def _block(self, rows: Integers, columns: Integers) -> Tensor:
        if self.features is None:
            assert self.matrix is not None
            return self.matrix[rows][:, columns]
        return descriptor_costs(self.features[0][rows], self.features[1][columns])

    def _costs(self, rows: Integers, columns: Integers) -> Floats:
        if self.features is None:
            assert self.matrix is not None
            return self.matrix.numpy()[rows, columns].astype(np.float64)
        costs, (a, b) = np.empty(len(rows)), (side.numpy() for side in self.features)
        for block in blocks(len(rows), a.shape[1]):
            gaps = a[rows[block]] - b[columns[block]]
            costs[block] = np.einsum("ic,ic->i", gaps, gaps)
        return costs

    def _nats(self, costs: Floats) -> Floats:
        finite = np.isfinite(costs)
        return np.where(finite, np.minimum(self.weight * (np.where(finite, costs, 0) - self.level), MOST_NATS), np.inf)

    def at(self, rows: Integers, columns: Integers) -> Floats:
        """The nats of matching each of the `rows` to its own one of the `columns`."""
        return self._nats(self._costs(rows, columns))

    def robust(self, rows: Integers, columns: Integers) -> Floats:
        """`at`, for matches that geometry supports: some true ones look like chance. A mask still forbids."""
        nats = self.at(rows, columns)
        if not self.fitted:
            return nats
        return np.where(nats < MASK_NATS, -np.logaddexp(-nats, np.log(LOCAL.uninformative_share)), nats)

    def block(self, rows: Integers, columns: Integers) -> Floats:
        return self._nats(self._block(rows, columns).double().numpy())

    def lowest(self, rows: Integers, columns: Integers, count: int) -> tuple[Floats, Integers]:
        """The nats and the columns of each row's `count` best among `columns`."""
        count, size = min(count, len(columns)), max(1, _RUN_ENTRIES // len(columns))
        runs = (rows[first : first + size] for first in range(0, len(rows), size))
        if self.features is None:
            blocks_of_costs = (self._block(run, columns) for run in runs)
        else:  # a row's own norm does not change its order
            mine, theirs = self.features[0], self.features[1][columns]
            norms = theirs.square().sum(1)
            blocks_of_costs = (torch.addmm(norms, mine[run], theirs.T, alpha=-2) for run in runs)
        best = columns[np.concatenate([_least(costs.numpy(), count) for costs in blocks_of_costs])]
        return self.at(rows.repeat(count), best.ravel()).reshape(best.shape), best

    def weighed(self, rows: Integers, columns: Integers) -> Self:
        """With the weight that these `rows` and `columns` suggest by themselves."""
        if not self.fitted:
            return replace(self, weight=self.scale)
        if self.features is not None and is_far_larger(len(rows), len(columns)):
            return self.transposed().weighed(columns, rows).transposed()
        if self.features is not None:
            rows = spread_over(rows, max(16, min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // len(columns))))
        costs = self._block(rows, columns)[None]
        fitted = FittedUnary(costs.nan_to_num(posinf=0), costs.isfinite(), by_columns=self.features is None)
        weight, level = map(float, fitted.weighing())
        return replace(self, weight=self.scale * weight, level=level, slope=float(fitted.slope))

    def refitted(self, rows: Integers, columns: Integers) -> Self:
        """With the weight that tells these matches from the same points paired at random."""
        if not self.fitted or self.slope >= _HINT_SLOPE or len(rows) < 8:
            return self
        some = spread_over(np.arange(len(rows)), 2048)
        true = self._costs(rows[some], columns[some])
        chance = self._costs(rows[some], np.random.default_rng(0).permutation(columns[some]))
        if self.matrix is not None:
            true, chance = (costs[self._nats(costs) < MASK_NATS] for costs in (true, chance))
        if min(len(true), len(chance)) < 8:
            return self
        middle, unit = np.median(chance), np.quantile(chance, 0.5) - np.quantile(chance, 0.16)
        if unit == 0 or true.mean() > middle - unit / 8:
            weight = self.weight / max(1, 8 * self.slope)
            return replace(self, weight=weight, slope=1 / 8, level=min(middle, self.level))
        informative = expit(
            -self._nats(true) - np.log(LOCAL.uninformative_share)
        )  # the others tell nothing about the weight
        slope, level = _log_odds_line((true - middle) / unit, informative, (chance - middle) / unit)
        return replace(self, weight=self.scale * slope / unit, level=middle + unit * level, slope=min(slope, 32))


def _log_odds_line(true: Floats, shares: Floats, chance: Floats) -> tuple[float, float]:
    """By logistic regression: ``slope * (level - cost)`` is the log-odds that a cost is a true one."""
    signs = np.repeat([1.0, -1.0], [len(true), len(chance)])
    inputs = signs[:, None] * np.column_stack([-np.concatenate([true, chance]).clip(-20, 20), np.ones(len(signs))])
    weights = np.concatenate([shares / (shares.mean() + 1e-300), np.ones(len(chance))])
    line, ridge = np.zeros(2), 0.02  # it keeps the slope finite where no true cost is as high as a chance one
    for _ in range(15):
        wrong = expit(-inputs @ line)
        curvature = inputs.T * (weights * wrong * (1 - wrong)) @ inputs + ridge * np.eye(2)
        line += np.linalg.solve(curvature, weights * wrong @ inputs - ridge * line)
    return max(line[0], 1 / 8), line[1] / max(line[0], 1 / 8)
