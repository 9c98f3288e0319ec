"""Training with PyTorch Lightning. Needs the `train` extra."""

from torch_atgm.learning.lightning.data import KeypointData
from torch_atgm.learning.lightning.task import MatchingTask

__all__ = ["KeypointData", "MatchingTask"]
