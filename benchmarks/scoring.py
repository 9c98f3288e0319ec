"""How right the matches are, and how true their confidence."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from torch_atgm.datasets import Pair
from torch_atgm.learning import match_scores


def percent(pairs: Sequence[Pair], found: Sequence[Any], f1: bool = False) -> float:
    scores = [match_scores(indices, pair.truth) for pair, indices in zip(pairs, found, strict=True)]
    return 100 * fmean(float(score.f1 if f1 else score.accuracy) for score in scores)


def calibration_gap(confidence: np.ndarray, right: np.ndarray) -> float:
    """The weighted mean distance between confidence and accuracy, over ten bins."""
    return float(np.abs(np.bincount((10 * confidence).astype(int).clip(0, 9), confidence - right)).sum() / len(right))
