"""Naming the points of a set by a network, learned shapes and a judge."""

from torch_atgm.learning.naming.namer import LandmarkNamer

__all__ = ["LandmarkNamer"]
