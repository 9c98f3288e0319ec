"""Student's distribution, by which a point may miss its place."""

import math

from torch import Tensor


def student_level(freedom: float, dim: int) -> float:
    """The log density at the centre, for a variance of 1."""
    return math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2) - dim / 2 * math.log(freedom * math.pi)


def student_nll(squared: Tensor, freedom: float, dim: int) -> Tensor:
    """How far the log density lies below that, at these `squared` deviations."""
    return (freedom + dim) / 2 * (squared / freedom).log1p()
