"""The linear problem of a Frank-Wolfe step, with an entropy term H:

    P = argmax over the relaxed matches of <logits, P> + H(P)

Its solution is a scaling of exp(logits), which Sinkhorn's algorithm finds (Cuturi, "Sinkhorn Distances", 2013).
The sums of the smaller side are 1, and those of the other side at most 1.
With `partial`, having no partner is one more choice for every point, with a logit of 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.steps.candidates import CANDIDATES
from torch_atgm.steps.entries import Candidates
from torch_atgm.steps.pairs import Pairs

# The least exponent. It bounds the scalings, whose squares float32 must hold in the backward pass.
_FLOOR = -30.0
# The sum that stands for an empty row or column.
_TINY = 1e-9
# The logit of a known pair.
_CERTAIN = 40.0


class SoftMatch(NamedTuple):
    """P, as (B, m, K) `log_probs` at the `candidates`."""

    candidates: Candidates
    log_probs: Tensor
    # (B, n) the log of each column's scaling, which is its dual variable.
    duals: Tensor
    # (B, m) what each row lacks to 1.
    unmatched: Tensor


def sinkhorn(pairs: Pairs, candidates: Candidates, logits: Tensor, duals: Tensor | None, rounds: int) -> SoftMatch:
    """`duals` of the step before are a warm start. Rows are scaled last, so their sums are exact."""
    entries, allowed = candidates
    if pairs.known is not None:
        logits = logits.masked_fill(pairs.is_known(entries), _CERTAIN)
    if duals is None:
        duals = logits.new_zeros(pairs.y_mask.shape)
    else:
        logits = logits + entries.of_columns(duals)

    # Each row's largest logit is taken out, so that the rounds only rescale two vectors.
    logits = logits.where(allowed, 100 * IMPOSSIBLE)
    top = logits.detach().amax(2, keepdim=True)
    top = top.clamp_min(0) if pairs.partial else top
    logits = logits - top
    kernel = logits.clamp_min(_FLOOR).where(allowed, -torch.inf).exp()

    row_slack, column_slack = (value.clamp(_FLOOR, -_FLOOR).exp() for value in (-top, duals[..., None]))
    if pairs.partial:
        row_scale = (kernel.sum(2, keepdim=True) + row_slack).reciprocal()
        for _ in range(rounds):
            column_scale = entries.transposed_times(kernel, row_scale, column_slack).reciprocal()
            row_scale = entries.times(kernel, column_scale, row_slack).reciprocal()
        unmatched = row_slack * row_scale
    else:
        row_slack, column_slack = _spare(pairs, candidates, row_slack, column_slack)
        no_rows, no_columns = torch.zeros_like(row_slack), torch.zeros_like(column_slack)
        row_scale = kernel.sum(2, keepdim=True).maximum(row_slack).reciprocal()
        for _ in range(rounds):
            column_sums = entries.transposed_times(kernel, row_scale, no_columns)
            column_scale = column_sums.maximum(column_slack).reciprocal()
            row_sums = entries.times(kernel, column_scale, no_rows)
            row_scale = row_sums.maximum(row_slack).reciprocal()
        # A column without a candidate has nothing to scale.
        column_scale = column_scale.where(column_sums > 0, 1)
        unmatched = 1 - row_sums * row_scale

    change = column_scale[..., 0].log()
    return SoftMatch(
        candidates, logits + entries.of_columns(change) + row_scale.log(), duals + change, unmatched[..., 0]
    )


def _spare(pairs: Pairs, candidates: Candidates, row_slack: Tensor, column_slack: Tensor) -> tuple[Tensor, Tensor]:
    """Without `partial`, only the larger side keeps its slack: its scalings may not pass 1."""
    m, n = (mask.sum(1)[:, None, None] for mask in (pairs.x_mask, pairs.y_mask))
    spare_columns = n > m
    if candidates.entries.chosen is not None:  # the row that a column needs may not have it as a candidate
        spare_columns = spare_columns | ((n == m) & (n > CANDIDATES))
    return row_slack.where(m > n, 0).clamp_min(_TINY), column_slack.where(spare_columns, 0).clamp_min(_TINY)
