"""Factorisations of small matrices. Apple's MPS lacks them in torch 2.6, so there the CPU takes them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def _factored(function: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor) -> list[Tensor]:
    return [part.to(matrices.device) for part in function(matrices.cpu() if matrices.is_mps else matrices)]


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor. It does not wait for a device to say whether the `matrices` were positive definite."""
    return _factored(torch.linalg.cholesky_ex, matrices)[0]


def svd(matrices: Tensor) -> list[Tensor]:
    return _factored(torch.linalg.svd, matrices)


def determinant(matrices: Tensor) -> Tensor:
    return _factored(lambda own: [torch.linalg.det(own)], matrices)[0]
