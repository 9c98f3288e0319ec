"""The linear problem of a Frank-Wolfe step with an entropy term: max <gains, P> + H(P) over the relaxed matches."""

import torch
from torch import Tensor

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.steps.pairs import Pairs, SoftMatch
from torch_atgm.tensors import anywhere

# The least exponent. It bounds the scalings, whose squares float32 must hold in the backward pass.
_FLOOR = -30.0
_TINY = 1e-9
# The gain of a known pair over having no partner.
_CERTAIN = 40.0


class Oracle:
    """Sinkhorn's rounds for one batch, whatever the shape of each of its pairs.

    The sums of the smaller side are 1, and those of the other at most 1. With `partial`, having no partner is one more
    choice for every point, with a gain of 0. Rows come last, so their sums are exact.
    """

    def __init__(self, pairs: Pairs, dtype: torch.dtype) -> None:
        self._pairs = pairs
        self._barrier = (1 - pairs.allowed.to(dtype)).mul_(100 * IMPOSSIBLE)
        self._open_rows, self._open_columns = (anywhere(pairs.allowed, axis)[:, None].to(dtype) for axis in (2, 1))
        m, n = (mask.sum(1)[:, None, None] for mask in (pairs.x_mask, pairs.y_mask))
        self._spare_rows, self._spare_columns = (m > n).to(dtype), (n > m).to(dtype)

    def __call__(self, gains: Tensor, columns: Tensor | None, rounds: int) -> SoftMatch:
        """From (B, m, n) `gains` in nats, and the last call's `columns` as a warm start."""
        pairs = self._pairs
        if pairs.certain is not None:
            gains = gains.masked_fill(pairs.certain, _CERTAIN)
        columns = torch.zeros_like(gains[:, :1]) if columns is None else columns
        logits = (gains + self._barrier).add_(columns)
        # Each row's largest is taken out, so the rounds only rescale two vectors.
        top = logits.detach().amax(2, keepdim=True)
        top = top.clamp_min(0) if pairs.partial else top
        logits = logits.sub_(top)
        kernel = logits.clamp_min(_FLOOR).exp_()
        row_slack = (-top.mT).clamp(_FLOOR, -_FLOOR).exp()
        column_slack = columns.clamp(_FLOOR, -_FLOOR).exp()
        if not pairs.partial:
            row_slack = row_slack * self._spare_rows + _TINY
            column_slack = column_slack * self._spare_columns + _TINY
        bounded = torch.add if pairs.partial else torch.maximum

        transposed = kernel.mT
        row_sums = bounded(kernel.sum(2)[:, None], row_slack)
        for _ in range(rounds):
            column_sums = bounded(torch.bmm(self._open_rows / row_sums, kernel), column_slack)
            matched = torch.bmm(self._open_columns / column_sums, transposed)
            row_sums = bounded(matched, row_slack)
        change = -column_sums.log() * self._open_columns
        log_probs = (logits + change).add_(-row_sums.log().mT)
        return SoftMatch(log_probs, columns + change, (1 - matched / row_sums)[:, 0])
