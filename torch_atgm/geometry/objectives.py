"""F and G, as plain functions of the moved points. Their gradients come from autograd alone.

Moved points are (B, S, m, d), for S candidates per pair; weights are symmetric, (B, m, m); results are (B, S).
`matched`, (B, S or 1, m), restricts a sum to the edges between points at which it is 1.
"""

from torch import Tensor

from torch_atgm.geometry.distances import distances
from torch_atgm.tensors import times

# F is summed in bands of rows over the upper triangle: half the work, and it stays in the cache.
_BAND = 128


def edge_discrepancy(z: Tensor, lengths: Tensor, weights: Tensor, matched: Tensor) -> Tensor:
    """F = sum_ik S_ik (|z_i - z_k| - length_ik)^2."""
    total = z.new_zeros(z.shape[:2])
    for first in range(0, z.shape[2], _BAND):
        rows, columns = slice(first, first + _BAND), slice(first, None)
        errors = distances(z[:, :, rows], z[:, :, columns]) - lengths[:, None, rows, columns]
        sums = matched[:, :, None, rows] @ (errors.square() * weights[:, None, rows, columns])
        sums = sums[:, :, 0] * matched[:, :, columns]
        total = total + sums.sum(-1) + sums[..., _BAND:].sum(-1)
    return total


def shift_roughness(shifts: Tensor, weights: Tensor, matched: Tensor) -> Tensor:
    """G = sum_ik S-bar_ik |u_i - u_k|^2, for shifts u = z - reference."""
    shifts = shifts.mT * matched[:, :, None]
    pulled = (matched @ weights)[:, :, None] * shifts - times(shifts, weights[:, None])
    return 2 * (shifts * pulled).sum((2, 3))
