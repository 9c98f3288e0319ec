"""Modules, losses and metrics for learning to match. None needs Lightning; `torch_atgm.learning.lightning` does."""

from torch_atgm.learning.atlas.module import Atlas
from torch_atgm.learning.encoders.features import FeatureMetric, GeometryEncoder
from torch_atgm.learning.encoders.images import ImageEncoder
from torch_atgm.learning.encoders.weights import NetworkWeights, TemplateWeights
from torch_atgm.learning.labels import pose_labels
from torch_atgm.learning.losses import cross_entropy_loss, hamming_loss, matching_loss
from torch_atgm.learning.metrics import match_scores
from torch_atgm.learning.model import MatchingModel
from torch_atgm.learning.storage import load_model, save_model
from torch_atgm.learning.teacher import teacher_matches

__all__ = [
    "Atlas",
    "FeatureMetric",
    "GeometryEncoder",
    "ImageEncoder",
    "MatchingModel",
    "NetworkWeights",
    "TemplateWeights",
    "cross_entropy_loss",
    "hamming_loss",
    "load_model",
    "match_scores",
    "matching_loss",
    "pose_labels",
    "save_model",
    "teacher_matches",
]
