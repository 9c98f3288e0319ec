"""The layer, called as LightGlue is."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_atgm.layer import ATGMLayer
from torch_atgm.matching import likeliest
from torch_atgm.modes import to_host
from torch_atgm.options import check_number
from torch_atgm.steps.rounding import LEAST_PROBABILITY
from torch_atgm.tensors import real_first


class KeypointMatcher(nn.Module):
    """Matches the keypoints of two images by their descriptors, of any kind, with no training.

    Args:
        layer: by default one that is partial, takes the steps, and allows any rotation.
        threshold: the least confidence of a match. The default keeps all that a partial layer makes, which suits the
            estimation of a pose. A higher one gives fewer matches, of which more are right.
    """

    def __init__(self, layer: ATGMLayer | None = None, threshold: float = LEAST_PROBABILITY) -> None:
        super().__init__()
        check_number("threshold", threshold, 0, 1, "a probability, from 0 to 1")
        if not isinstance(layer, ATGMLayer | None):
            raise TypeError(f"layer must be an ATGMLayer or None; got a {type(layer).__name__}")
        self.layer = ATGMLayer(method="frank_wolfe", partial=True, max_rotation=180) if layer is None else layer
        self.threshold = threshold

    def forward(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """`data["image0"]` has (B, m, 2) "keypoints", (B, m, c) "descriptors", and perhaps a (B, m) "mask" of the real
        ones; likewise "image1". The flat keys "keypoints0", "descriptors0" and "mask0" serve too.

        The result has `matches0`, (B, m) partners or -1, and the (B, m) `matching_scores0`: the confidence in the
        partner, or without one in the likeliest. Image 1 has the same. `matches` is a list of (k, 2) rows for each
        pair, and `scores` a list of their (k,) confidences. Where the layer has parameters or the input a gradient,
        there is also the (B, m + 1, n + 1) `log_assignment`, with the dustbins last.
        """
        (x, f, x_mask), (y, g, y_mask) = _view(data, 0), _view(data, 1)
        result = self.layer(x, y, x_mask, y_mask, x_features=f, y_features=g)
        partners, scores, n = result.indices, result.confidence, y.shape[1]
        rows = torch.arange(x.shape[1], device=partners.device).expand_as(partners)
        kept = partners.masked_fill(scores < self.threshold, -1)
        (x_best, y_best), order = likeliest(result), real_first(kept >= 0)
        # Indexing by a mask would wait for the device once for each pair.
        listed, counts = torch.stack([order, kept.gather(1, order)], 2), to_host((kept >= 0).sum(1))

        def of_columns(values: Tensor, places: Tensor, others: Tensor) -> Tensor:
            return pad(others, (1, 0)).scatter(1, places + 1, values)[:, 1:]

        found = {
            "matches0": kept,
            "matches1": of_columns(rows, kept, rows.new_full((len(rows), n), -1)),
            "matching_scores0": scores.where(partners >= 0, x_best),
            "matching_scores1": of_columns(scores, partners, y_best),
            "matches": [own[:count] for own, count in zip(listed, counts, strict=True)],
            "scores": [own[:count] for own, count in zip(scores.gather(1, order), counts, strict=True)],
        }
        if scores.requires_grad or list(self.layer.parameters()):
            upper = torch.cat([result.log_probs, result.x_unmatched[..., None]], 2)
            found["log_assignment"] = torch.cat([upper, pad(result.y_unmatched, (0, 1))[:, None]], 1)
        return found


def _view(data: Mapping[str, Any], number: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """Beside flat keys, "image0" may be the picture itself."""
    view = data.get(f"image{number}")
    if not (isinstance(view, Mapping) and "keypoints" in view):
        view = {name: data.get(f"{name}{number}") for name in ("keypoints", "descriptors", "mask")}
    points, descriptors = view.get("keypoints"), view.get("descriptors")
    if points is None or descriptors is None:
        raise ValueError(
            f'data needs "keypoints" and "descriptors" under "image{number}", or "keypoints{number}" and '
            f'"descriptors{number}"; it has {", ".join(map(str, data))}'
        )
    if points.ndim < 3 or descriptors.ndim != 3 or points.shape[:2] != descriptors.shape[:2]:
        raise ValueError(
            f"image {number} needs (B, m, 2) keypoints and (B, m, c) descriptors; got {tuple(points.shape)} and "
            f"{tuple(descriptors.shape)}. Add a batch axis, or transpose (B, c, m) descriptors"
        )
    return points, descriptors, view.get("mask")
