"""Orthogonal Procrustes in NumPy, for single fits on the host. `similarity.py` has the batched, differentiable one."""

import numpy as np

from torch_atgm.geometry.cloud import Floats


def procrustes(covariance: Floats, reflect: bool = True) -> tuple[Floats, Floats]:
    """The orthogonal R that maximises <R, `covariance`>, and the singular values. Only if `reflect` may R mirror."""
    left, values, right = np.linalg.svd(covariance)
    if not reflect and np.linalg.det(left @ right) < 0:
        left[:, -1] *= -1
    return left @ right, values
