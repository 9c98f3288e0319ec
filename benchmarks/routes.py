"""One batch for each route through the layer, on which a device is compared with the CPU."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.workloads import CHANNELS, keypoint_batch

Arguments = dict[str, Any]
STEPS: Arguments = {"method": "frank_wolfe"}


class Route(NamedTuple):
    options: Arguments
    arguments: Arguments


def moved_to(arguments: Arguments, device: torch.device | str) -> Arguments:
    return {name: value.to(device) if isinstance(value, Tensor) else value for name, value in arguments.items()}


def routes(seed: int = 0, many: int = 1500) -> dict[str, Route]:
    """On the CPU. The large batches have so `many` points a side."""
    torch.manual_seed(seed)
    small, large, partial = keypoint_batch(2, 40, seed), keypoint_batch(2, many, seed), STEPS | {"partial": True}
    x, y, scores = small["x"], small["y"], 12 * small["x_features"] @ small["y_features"].mT - 3
    masks = {"x_mask": torch.arange(40) < torch.tensor([[40], [30]]), "y_mask": torch.rand(2, 40) < 0.9}
    edges, alone = (torch.rand(2, 40, 40) < 0.1).float(), {"x": x, "y": x.flip(1) + 0.003 * torch.randn_like(x)}
    graphs = {"x_edges": edges, "y_edges": edges.flip(1, 2)}
    counts = {name: (200 * small[name]).repeat(1, 1, 2).clamp(0, 127).byte() for name in ("x_features", "y_features")}
    repeated = {name: torch.cat([value, value[:, :9]], 1) for name, value in small.items()}
    cloud, features = torch.rand(2, 200, 3), torch.randn(2, 200, CHANNELS)
    turned = {"x": cloud, "y": cloud.roll(1, 2) + 0.003 * torch.randn_like(cloud), "x_features": features}
    turned["y_features"] = features + 1.5 * torch.randn_like(features)
    known = torch.arange(40).where(torch.arange(40) < 3, -1).expand(2, -1)
    return {
        "Descriptors": Route(partial, small | masks),
        "Descriptors, a full match": Route(STEPS, small | masks),
        "Many descriptors": Route(partial, large),
        "Many descriptors, a full match": Route(STEPS, large),
        "SIFT's counts": Route(partial, small | counts),
        "Repeated keypoints": Route(partial, repeated),
        "`known` and `max_shift`": Route(partial | {"max_shift": 0.3}, small | {"known": known}),
        "`scores`": Route({"partial": True, "learn_weights": True}, {"x": x, "y": y, "scores": scores}),
        "Masks in a unary": Route(STEPS, {"x": x, "y": y, "unary": (-scores).masked_fill(edges > 0, 1e9)}),
        "`feature_dim`": Route({"feature_dim": CHANNELS, "partial": True}, small | masks),
        "`terms`": Route({}, {"x": x, "y": y, "scores": scores, "terms": [lambda p: -p.square().sum((1, 2))]}),
        "A rigid pose": Route(partial | {"motion": "rigid"}, turned),
        "An affine pose": Route(partial | {"motion": "affine"}, small),
        "Points alone": Route(STEPS, alone),
        "Graphs": Route({}, graphs),
        "The default method, descriptors": Route({"partial": True}, small),
        "The search": Route({}, alone),
        "The paper's method": Route({"method": "paper"}, alone),
    }
