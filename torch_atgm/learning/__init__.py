"""Modules, losses and metrics for learning to match. None needs Lightning; `torch_atgm.learning.lightning` does."""

import importlib
import sys

from torch_atgm.learning.atlas.module import Atlas
from torch_atgm.learning.encoders.features import FeatureMetric, GeometryEncoder
from torch_atgm.learning.encoders.images import ImageEncoder
from torch_atgm.learning.encoders.refiner import MatchRefiner
from torch_atgm.learning.encoders.weights import NetworkWeights, TemplateWeights
from torch_atgm.learning.losses import cross_entropy_loss, hamming_loss, matching_loss
from torch_atgm.learning.metrics import match_scores
from torch_atgm.learning.model import MatchingModel
from torch_atgm.learning.storage import load_model, save_model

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
    "matching_loss",
    "save_model",
]

# Configs and pickled models of versions 0.1 and 0.2 name their classes by these paths.
_MOVED = {name: f"encoders.{name}" for name in ("backbones", "dinov2", "features", "images", "refiner", "weights")}
_MOVED |= {"relative_encoder": "encoders.relative", "shape_mixture": "naming.shapes"}
_MOVED |= {"naming_judge": "naming.judge", "naming_search": "naming.search"}
for _old, _new in _MOVED.items():
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = importlib.import_module(f"{__name__}.{_new}")
