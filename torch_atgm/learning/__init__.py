"""Modules, losses and metrics for learning to match. None needs Lightning; `torch_atgm.learning.lightning` does."""

from torch_atgm.learning.atlas import Atlas
from torch_atgm.learning.features import FeatureMetric, GeometryEncoder
from torch_atgm.learning.images import ImageEncoder
from torch_atgm.learning.losses import cross_entropy_loss, hamming_loss
from torch_atgm.learning.metrics import match_scores
from torch_atgm.learning.model import MatchingModel
from torch_atgm.learning.refiner import MatchRefiner
from torch_atgm.learning.storage import load_model, save_model
from torch_atgm.learning.weights import NetworkWeights, TemplateWeights

__all__ = [
    "Atlas",
    "FeatureMetric",
    "GeometryEncoder",
    "ImageEncoder",
    "MatchRefiner",
    "MatchingModel",
    "NetworkWeights",
    "TemplateWeights",
    "cross_entropy_loss",
    "hamming_loss",
    "load_model",
    "match_scores",
    "save_model",
]
