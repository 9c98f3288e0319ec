"""How right a match is."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_atgm.learning.losses import is_ignored


class Scores(NamedTuple):
    """One value in [0, 1] for each pair. Accuracy is correct matches over true ones, and so equals recall."""

    accuracy: Tensor
    precision: Tensor
    recall: Tensor
    f1: Tensor


def match_scores(indices: Any, truth: Any) -> Scores:
    """Compare (..., m) partners with the true ones; -1 is none, and a point whose truth is lower is left out.

    With nothing to find, finding nothing scores 1.
    """
    indices = torch.as_tensor(indices)
    truth = torch.as_tensor(truth, device=indices.device)
    if indices.shape != truth.shape:
        raise ValueError(f"indices and truth must have one shape; got {tuple(indices.shape)} and {tuple(truth.shape)}")
    indices = indices.masked_fill(is_ignored(truth), -1)
    correct, found, wanted = ((indices == truth) & (truth >= 0)).sum(-1), (indices >= 0).sum(-1), (truth >= 0).sum(-1)

    def share(part: Tensor, whole: Tensor) -> Tensor:
        return torch.where(found + wanted > 0, part / whole.clamp_min(1), 1.0)

    recall = share(correct, wanted)
    return Scores(recall, share(correct, found), recall, share(2 * correct, found + wanted))
