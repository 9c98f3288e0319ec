"""A Gaussian-process prior on the shifts, and smoothing under it.

With the kernel K = Phi Phi^T, shifts r have the energy r^T (K + stiffness I)^-1 r: that is G, with an inverse kernel
in the Laplacian's place. Lengths are in RMS radii of x.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.tensors import outer_mask, take_rows, times

# (width, variance) of the local and the broad bend; then the variances of the affine part and of a common shift.
_BENDS = ((0.5, 0.2), (1.6, 4.0))
_AFFINE = 1.7
_COMMON = 10.0
_JITTER = 1e-7


def kernel_features(x: Tensor, mask: Tensor, rank: int) -> Tensor:
    """Phi, (B, m, at most `rank`): exact up to `rank` points, and beyond that Nystrom's on well-spread landmarks."""
    if x.shape[1] <= rank:
        landmarks, real = x, mask
    else:
        chosen = farthest_points(x.detach(), mask, rank)
        landmarks, real = take_rows(x, chosen), torch.arange(rank, device=x.device) < mask.sum(1, keepdim=True)
    identity = torch.eye(real.shape[1], dtype=x.dtype, device=x.device)
    factor = torch.linalg.cholesky_ex(_kernel(landmarks, landmarks) * outer_mask(real, real) + _JITTER * identity).L
    return torch.linalg.solve_triangular(factor, _kernel(landmarks, x) * outer_mask(real, mask), upper=False).mT


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    squared = squared_distances(a, b)
    total = _AFFINE * (a @ b.mT) + _COMMON
    for width, variance in _BENDS:
        total = total + variance * (squared * (-0.5 / width**2)).exp()
    return total


def farthest_points(x: Tensor, mask: Tensor, count: int) -> Tensor:
    """(B, count) rows, each as far as can be from those before it. They repeat once the real points run out."""
    gap = torch.full_like(x[..., 0], torch.inf).masked_fill(~mask, -1)
    chosen = []
    for _ in range(count):
        chosen.append(gap.argmax(1, keepdim=True))
        gap = torch.minimum(gap, (x - take_rows(x, chosen[-1])).square().sum(-1))
    return torch.cat(chosen, 1)


class Smoother(NamedTuple):
    """The posterior mean is ``basis @ diag(gain) @ basis^T`` times the weighted shifts.

    `basis` is (B, S or 1, m, k) and `gain` (B, S or 1, 1, k); `log_det` is that of I + Phi^T W Phi / stiffness.
    """

    basis: Tensor
    gain: Tensor
    log_det: Tensor

    def __call__(self, shifts: Tensor) -> Tensor:
        return times(times(shifts.mT, self.basis) * self.gain, self.basis.mT).mT

    def leverage(self) -> Tensor:
        """(B, S or 1, m, 1): the posterior variance at each point, in units of the noise."""
        return times(self.gain, self.basis.square().mT).mT


def _gram(features: Tensor, weights: Tensor) -> Tensor:
    return times(features.mT[:, None] * weights[:, :, None], features[:, None])


def smoother_at(features: Tensor, weights: Tensor, stiffness: Tensor) -> Smoother:
    """By Cholesky: the cheaper way for one stiffness, and differentiable. `stiffness` is (B or 1, S or 1, 1, 1)."""
    identity = torch.eye(features.shape[-1], dtype=features.dtype, device=features.device)
    factor = torch.linalg.cholesky_ex(_gram(features, weights) / stiffness + identity).L
    basis = torch.linalg.solve_triangular(factor, features.mT[:, None], upper=False).mT
    gain = (1 / stiffness).expand(*basis.shape[:2], 1, basis.shape[-1])
    return Smoother(basis, gain, 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1))


class Spectrum:
    """By eigenvectors: every stiffness at once, but without a gradient."""

    def __init__(self, features: Tensor, weights: Tensor) -> None:
        features = features.detach()
        values, vectors = torch.linalg.eigh(_gram(features, weights))
        self.values = values.clamp_min(0)[:, :, None]
        self.basis = times(vectors.mT, features.mT[:, None]).mT

    def at(self, stiffness: Tensor) -> Smoother:
        return Smoother(
            self.basis, (self.values + stiffness).reciprocal(), (self.values / stiffness).log1p().sum((2, 3))
        )
