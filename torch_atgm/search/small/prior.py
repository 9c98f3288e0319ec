"""G as a Gaussian prior on the shifts u, whose energy is u^T (K + stiffness I)^-1 u.

By default K is a smooth kernel. Given weights S-bar, it is the inverse of their Laplacian, so that the energy is
G = sum_ik S-bar_ik |u_i - u_k|^2. Either way K has an affine part, which fits the pose under the same weights.
"""

import torch
from torch import Tensor

from torch_atgm.geometry.distances import farthest_points, squared_distances
from torch_atgm.geometry.factors import cholesky
from torch_atgm.search.constants import PRIOR
from torch_atgm.tensors import outer_mask, prefix_mask, take_rows

# Enough for repeated points, at each precision.
JITTERS = {torch.float64: 1e-7, torch.float32: 2e-4}


def smooth_kernel(a: Tensor, b: Tensor) -> Tensor:
    """(..., m, d) and (..., n, d) -> (..., m, n): a local bend, a broad bend, an affine map and a common shift."""
    squared, total = squared_distances(a, b), PRIOR.affine * (a @ b.mT) + PRIOR.common
    for width, variance in PRIOR.bends:
        total = torch.add(total, (squared * (-0.5 / width**2)).exp(), alpha=variance)
    return total


def _laplacian_columns(x: Tensor, mask: Tensor, weights: Tensor, chosen: Tensor) -> Tensor:
    degrees = weights.sum(2)
    mean = (degrees.sum(1) / mask.sum(1))[:, None, None]
    laplacian = (degrees.diag_embed() - weights) / torch.where(mean > 0, mean, 1)
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    factor = cholesky(laplacian + PRIOR.given_tie * identity)
    half = torch.linalg.solve_triangular(factor, identity[chosen].mT, upper=False)
    inverse = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return PRIOR.given_variance * inverse + PRIOR.given_affine * (x @ take_rows(x, chosen).mT)


def landmarks(x: Tensor, mask: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """(B, k) well-spread rows of x, at most `rank`, and which of them are real."""
    if x.shape[1] <= rank:
        return torch.arange(x.shape[1], device=x.device).expand(len(x), -1), mask
    return farthest_points(x.detach(), mask, rank), prefix_mask(mask.sum(1), rank)


def prior_features(x: Tensor, mask: Tensor, shift_weights: Tensor | None) -> Tensor:
    """Phi, (B, m, k), with K = Phi Phi^T: exact for few points, and otherwise Nystrom's approximation."""
    chosen, real = landmarks(x, mask, PRIOR.rank)
    if shift_weights is None:
        columns = smooth_kernel(x, take_rows(x, chosen))
    else:
        columns = _laplacian_columns(x, mask, shift_weights, chosen)
    columns = columns * outer_mask(mask, real)
    block = take_rows(columns, chosen) * real[..., None]
    jitter = JITTERS[x.dtype] * torch.eye(block.shape[1], dtype=x.dtype, device=x.device)
    return torch.linalg.solve_triangular(cholesky(block + jitter), columns.mT, upper=False).mT
