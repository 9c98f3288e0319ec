"""The linear problem of a Frank-Wolfe step, with an entropy term H:

    P = argmax over the relaxed matches of <logits, P> + H(P)

Its solution is a scaling of exp(logits), which Sinkhorn's algorithm finds (Cuturi, "Sinkhorn Distances", 2013).
The sums of the smaller side are 1, and those of the other side at most 1.
With `partial`, having no partner is one more choice for every point, with a logit of 0.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from torch_atgm.assignment.soft import IMPOSSIBLE, SoftAssignment
from torch_atgm.modes import are_plain, without_autocast
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.support import CANDIDATES, Candidates, Entries, are_known

# The least exponent, which bounds the scalings: their squares must fit into float32 in the backward pass.
_FLOOR = -30.0
# The sum that stands for an empty row or column, and the value that stands for 0 in a logarithm.
_TINY, _NEARLY_ZERO = 1e-9, 1e-30
# The logit of a known pair.
_CERTAIN = 40.0
# The least probability that float32 can tell from rounding in a sum of 1. No match is surer than 1 minus this.
_LEAST = 1e-6
# The share of its dustbin that a column keeps when its matches already fill it.
_KEPT_DUSTBIN = 1e-4


class SoftMatch(NamedTuple):
    """P, as (B, m, K) `log_probs` at the `candidates`."""

    candidates: Candidates
    log_probs: Tensor
    # (B, n) the log of each column's scaling, which is its dual variable.
    duals: Tensor
    # (B, m) what each row lacks to 1.
    unmatched: Tensor

    def probabilities(self, log_probs: Tensor | None = None) -> Tensor:
        """P, with 0 where no match is allowed; or the same of other `log_probs` at these candidates."""
        return (self.log_probs if log_probs is None else log_probs).clamp_max(0).exp() * self.candidates.allowed

    def sums(self) -> tuple[Tensor, Tensor]:
        """(B, m) of the rows, and (B, n) of the columns."""
        p, zero = self.probabilities(), torch.zeros_like(self.duals[..., None])
        return p.sum(2), self.candidates.entries.transposed_times(p, torch.ones_like(p[..., :1]), zero)[..., 0]


class Margin(NamedTuple):
    """What one side's sums must be. With a `dustbin`, having no partner is one more choice. Otherwise they are 1, or
    at most 1 in the (B, 1, 1) pairs that have points to `spare`."""

    dustbin: bool
    spare: Tensor | bool = False

    def side(self, slack: Tensor, tiny: float) -> "_Side":
        """For this mass of having no partner."""
        zero = torch.zeros_like(slack)
        return _Side(True, slack, zero) if self.dustbin else _Side(False, zero, (slack * self.spare).clamp_min(tiny))


class _Side(NamedTuple):
    """The `offset` is added to each sum. Without a `dustbin`, a sum counts as at `least` so much."""

    dustbin: bool
    offset: Tensor
    least: Tensor

    def scale(self, sums: Tensor) -> Tensor:
        return (sums if self.dustbin else sums.maximum(self.least)).reciprocal()


def _rounds(entries: Entries, kernel: Tensor, start: Tensor, rows: _Side, columns: _Side, count: int) -> list[Tensor]:
    """The sums of the rows, from `start` on, and of the columns in turn."""
    sums = [start]
    for _ in range(count):
        sums.append(entries.transposed_times(kernel, rows.scale(sums[-1]), columns.offset))
        sums.append(entries.times(kernel, columns.scale(sums[-1]), rows.offset))
    return sums


class _DenseRounds(torch.autograd.Function):
    """The last two of those sums, for a dense kernel.

    Each sum adds an outer product to the kernel's gradient. Autograd would write an m x n array for each of them.
    Here they are one matrix product, and autograd sees only the vectors.
    """

    @staticmethod
    def forward(ctx: Any, count: int, kernel: Tensor, start: Tensor, *sides: Any) -> tuple[Tensor, ...]:
        rows, columns = _Side(*sides[:3]), _Side(*sides[3:])
        ctx.count, ctx.dustbins = count, (rows.dustbin, columns.dustbin)
        ctx.save_for_backward(kernel, start, rows.offset, rows.least, columns.offset, columns.least)
        return tuple(_rounds(Entries(), kernel, start, rows, columns, count)[-2:])

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        (kernel, *vectors), twice = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad(), without_autocast(kernel.device):
            # New nodes, so that no vector's gradient includes a path through another.
            vectors = [own.view_as(own) if own.requires_grad else own.detach().requires_grad_() for own in vectors]
            rows, columns = _Side(ctx.dustbins[0], *vectors[1:3]), _Side(ctx.dustbins[1], *vectors[3:])
            sums = _rounds(Entries(), kernel, vectors[0], rows, columns, ctx.count)
            found = torch.autograd.grad(sums[-2:], vectors + sums[1:], given, create_graph=twice, allow_unused=True)
        by_sums = found[len(vectors) :]
        left = torch.cat([rows.scale(torch.cat(sums[:-1:2], 2)), *by_sums[1::2]], 2)
        right = torch.cat([*by_sums[::2], columns.scale(torch.cat(sums[1::2], 2))], 2)
        with without_autocast(kernel.device):
            return None, left @ right.mT, found[0], None, *found[1:3], None, *found[3:5]


def sinkhorn(
    candidates: Candidates,
    logits: Tensor,
    duals: Tensor,
    margins: tuple[Margin, Margin],
    rounds: int,
    floor: float = _FLOOR,
    tiny: float = _TINY,
) -> SoftMatch:
    """The (B, n) `duals` are a warm start. Rows are scaled last, so their sums are exact."""
    entries, allowed = candidates
    logits = logits + entries.of_columns(duals)
    # Each row's largest logit is taken out, so that the rounds only rescale two vectors.
    top = logits.detach().where(allowed, -torch.inf).amax(2, keepdim=True)
    top = top.clamp_min(0) if margins[0].dustbin else top.nan_to_num(neginf=0)
    logits = (logits - top).where(allowed, 100 * IMPOSSIBLE)
    kernel = logits.clamp_min(floor).where(allowed, -torch.inf).exp()

    rows = margins[0].side((-top).clamp(floor, -floor).exp(), tiny)
    columns = margins[1].side(duals[..., None].clamp(floor, -floor).exp(), tiny)
    start = kernel.sum(2, keepdim=True) + rows.offset
    if entries.chosen is None and kernel.requires_grad and are_plain(kernel, start, columns.offset):
        column_sums, row_sums = _DenseRounds.apply(rounds, kernel, start, *rows, *columns)
    else:
        column_sums, row_sums = _rounds(entries, kernel, start, rows, columns, rounds)[-2:]
    column_scale, row_scale = columns.scale(column_sums), rows.scale(row_sums)

    # A column without a candidate has nothing to scale.
    change = column_scale.where(column_sums > 0, 1)[..., 0].log()
    unmatched = rows.offset * row_scale if rows.dustbin else 1 - row_sums * row_scale
    log_probs = logits + entries.of_columns(change) + row_scale.log()
    return SoftMatch(candidates, log_probs, duals + change, unmatched[..., 0])


class Oracle:
    """Sinkhorn's algorithm for one batch.

    A few candidates for each row may hold no full match, and the scalings would then run away. So with `slack`, which
    needs scores whose origin is fitted, both sides of a full match may fall short of 1 while it is solved. They may in
    a dense solve too, which then agrees with the one at the candidates. `finished` shares out what is left.
    """

    def __init__(self, pairs: Pairs, slack: bool) -> None:
        self._pairs, self.has_slack = pairs, slack and not pairs.partial
        m, n = (mask.sum(1)[:, None, None] for mask in (pairs.x_mask, pairs.y_mask))
        self._has_exact_rows, self._is_short = m <= n, n > CANDIDATES
        loose = self._is_short if self.has_slack else torch.zeros_like(self._is_short)
        rows, columns = Margin(pairs.partial, (m > n) | loose), Margin(pairs.partial, (n > m) | loose)
        self._dense = rows, columns
        # The row that a column needs may not have it as a candidate.
        self._sparse = rows, Margin(pairs.partial, (n > m) | loose | (self._is_short & (n == m)))

    def solve(self, candidates: Candidates, logits: Tensor, duals: Tensor | None, rounds: int) -> SoftMatch:
        pairs, entries = self._pairs, candidates.entries
        if pairs.known is not None:
            logits = logits.masked_fill(are_known(pairs.known, pairs.y_mask, entries), _CERTAIN)
        duals = logits.new_zeros(pairs.y_mask.shape) if duals is None else duals
        return sinkhorn(candidates, logits, duals, self._dense if entries.chosen is None else self._sparse, rounds)

    def remainder(self, match: SoftMatch) -> tuple[Tensor, Tensor]:
        """(B, m) and (B, n) factors, whose outer product makes a soft match with slack a full one.

        What the rows lack goes to the columns in proportion to what they lack (Altschuler et al., "Near-linear time
        approximation algorithms for optimal transport via Sinkhorn iteration", 2017).
        """
        masks = self._pairs.x_mask, self._pairs.y_mask
        rows, columns = ((1 - own).clamp_min(_TINY) * mask for own, mask in zip(match.sums(), masks, strict=True))
        total = columns.sum(1, keepdim=True).where(self._has_exact_rows[:, 0], rows.sum(1, keepdim=True))
        return rows * self._is_short[:, 0], columns / total.clamp_min(_TINY)

    def finished(self, match: SoftMatch) -> Tensor:
        """The log-probabilities of a dense `match`. Without `partial`, each row of the smaller set sums to 1."""
        log_probs = match.log_probs
        if self._pairs.partial:
            return log_probs
        if self.has_slack:
            rows, columns = (side.clamp_min(_NEARLY_ZERO).log() for side in self.remainder(match))
            log_probs = torch.logaddexp(log_probs, rows[:, :, None] + columns[:, None])
        # The kernel has a floor, which among very sharp scores holds mass that the logits lack.
        allowed = match.candidates.allowed
        sums = log_probs.where(allowed, IMPOSSIBLE).logsumexp(2, keepdim=True)
        return (log_probs - sums.where(self._has_exact_rows, 0)).where(allowed, IMPOSSIBLE)


def proper(log_probs: Tensor, allowed: Tensor, partial: bool, log_dustbin: Tensor | None = None) -> SoftAssignment:
    """From (B, m, n) `log_probs` whose rows sum to at most 1. Every value is finite, and so is a loss on 1 - p.

    A few rounds of Sinkhorn's algorithm can leave a column's sum above 1. With `partial` it is scaled down, and the
    rows' dustbins take the difference. The columns' own (B, n) `log_dustbin` keeps a gradient alive there.
    """
    log_probs = hardtanh(log_probs, IMPOSSIBLE, -_LEAST).where(allowed, IMPOSSIBLE)
    p = log_probs.exp()
    sums = p.sum(1)
    if not partial:
        return SoftAssignment(log_probs, (1 - p.sum(2)).clamp_min(_LEAST).log(), (1 - sums).clamp_min(_LEAST).log())
    margin = _LEAST if log_dustbin is None else _LEAST + _KEPT_DUSTBIN * log_dustbin.clamp_max(0).exp()
    totals = sums.clamp_min(1) + margin
    rows = (p / totals[:, None]).sum(2)
    y_unmatched = (((1 - sums).clamp_min(0) + margin) / totals).log()
    log_probs = torch.sub(log_probs, totals.log()[:, None]).where(allowed, IMPOSSIBLE)
    return SoftAssignment(log_probs, (1 - rows).clamp_min(_LEAST).log(), y_unmatched)
