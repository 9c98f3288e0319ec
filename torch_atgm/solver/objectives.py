"""F and G, as plain functions of the moved points. Their gradients come from autograd alone.

Moved points are (B, S, m, d), for S candidates per pair; weights are symmetric, (B, m, m); results are (B, S).
`matched`, (B, S or 1, m), restricts a sum to the edges between points at which it is 1.
"""

from torch import Tensor

from torch_atgm.geometry.distances import distances
from torch_atgm.tensors import times


def edge_discrepancy(z: Tensor, lengths: Tensor, weights: Tensor, matched: Tensor) -> Tensor:
    """F = sum_ik S_ik (|z_i - z_k| - length_ik)^2."""
    errors = (distances(z, z) - lengths[:, None]).square() * weights[:, None]
    return ((matched[:, :, None] @ errors)[:, :, 0] * matched).sum(-1)


def shift_roughness(shifts: Tensor, weights: Tensor, matched: Tensor) -> Tensor:
    """G = sum_ik S-bar_ik |u_i - u_k|^2, for shifts u = z - reference."""
    shifts = shifts.mT * matched[:, :, None]
    pulled = (matched @ weights)[:, :, None] * shifts - times(shifts, weights[:, None])
    return 2 * (shifts * pulled).sum((2, 3))
