"""Naming the points of a set in any pose, by a fitted mean shape and the covariance of its shifts."""

from torch_atgm.learning.atlas.module import Atlas

__all__ = ["Atlas"]
