"""Gaussian radial basis functions: their fit under a Gaussian process prior, and their evaluation."""

import torch
from torch import Tensor

from torch_atgm.geometry.cloud import blocks
from torch_atgm.geometry.distances import squared_distances

# Added to the kernel's diagonal, so that close landmarks leave it positive definite.
_JITTER = 1e-7


def _gaussians(points: Tensor, landmarks: Tensor, widths: Tensor) -> Tensor:
    """(w, n, k), for (w,) `widths`."""
    return (squared_distances(points, landmarks) / (-2 * widths[:, None, None] ** 2)).exp()


def rbf_shifts(points: Tensor, landmarks: Tensor, widths: Tensor, coefficients: Tensor) -> Tensor:
    """(n, d): a Gaussian of each of the (w,) `widths` at each of the (k, d) `landmarks`, times (w, k, d) numbers."""
    runs = blocks(max(1, len(points)), len(landmarks))
    return torch.cat([(_gaussians(points[run], landmarks, widths) @ coefficients).sum(0) for run in runs])


class RBFBasis:
    """A basis at (n, d) `points` in which the prior on the shifts is standard normal. All is float64 on the CPU.

    The kernel is a sum of Gaussians of these `widths` and `variances`, plus `affine` * <p, q> + `constant`.
    """

    def __init__(
        self,
        points: Tensor,
        landmarks: Tensor,
        widths: Tensor,
        variances: Tensor,
        affine: float = 0,
        constant: float = 0,
    ) -> None:
        def kernel(places: Tensor) -> Tensor:
            smooth = torch.tensordot(variances, _gaussians(places, landmarks, widths), 1)
            return smooth + affine * places @ landmarks.T + constant

        self._factor = torch.linalg.cholesky(kernel(landmarks) + _JITTER * torch.eye(len(landmarks)))
        self.values = torch.linalg.solve_triangular(self._factor, kernel(points).T, upper=False).T

    def fit(self, shifts: Tensor, precisions: Tensor) -> tuple[Tensor, float]:
        """The (k, d) code that fits the `shifts` of the first points, and the degrees of freedom that it uses."""
        values = self.values[: len(shifts)]
        weighted = values.T * precisions
        covariance = torch.linalg.inv(weighted @ values + torch.eye(values.shape[1]))
        return covariance @ (weighted @ shifts), float(values.shape[1] - covariance.trace())

    def weights(self, code: Tensor) -> Tensor:
        """(k, d): the same shifts as weights on the kernel at each landmark."""
        return torch.linalg.solve_triangular(self._factor.T, code, upper=True)
