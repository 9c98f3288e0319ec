"""Generated batches, and the work that is timed on them. None needs data or a rival's package."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from benchmarks.harness import Run
from benchmarks.matchers import sinkhorn
from torch_atgm import ATGMLayer
from torch_atgm.tensors import take_matched

CHANNELS = 64


class KeypointPair(NamedTuple):
    x: Tensor
    y: Tensor
    x_features: Tensor
    y_features: Tensor
    truth: Tensor


def keypoint_pair(size: int, seed: int) -> KeypointPair:
    """Uniform points under a smooth warp. Half have partners, whose descriptors carry as much noise as signal."""
    generator, half = torch.Generator().manual_seed(seed), size // 2
    uniform, normal = (partial(draw, generator=generator) for draw in (torch.rand, torch.randn))
    x, signal = uniform(size, 2), normal(2, size, CHANNELS)
    y = x + 0.05 * (3 * x.flip(1)).sin() + 0.05 / size**0.5 * normal(size, 2)
    y[half:], signal[1, :half] = uniform(size - half, 2), signal[0, :half]
    features = normalize(signal + normal(signal.shape), dim=2)
    return KeypointPair(x, y, features[0], features[1], torch.arange(size).where(torch.arange(size) < half, -1))


def keypoint_batch(count: int, size: int, seed: int = 0, device: torch.device | str = "cpu") -> dict[str, Tensor]:
    """The layer's arguments for so many of those pairs."""
    parts = zip(*(keypoint_pair(size, seed + k)[:4] for k in range(count)), strict=True)
    return {name: torch.stack(part).to(device) for name, part in zip(KeypointPair._fields[:4], parts, strict=True)}


def lightglue(device: torch.device) -> Callable[..., Any]:
    """With random weights, so only its cost means anything. All nine layers run."""
    from kornia.feature import LightGlue

    model = LightGlue(None, input_dim=CHANNELS, depth_confidence=-1, width_confidence=-1).eval().to(device)

    def matched(x: Tensor, y: Tensor, x_features: Tensor, y_features: Tensor) -> Any:
        views = [
            {"keypoints": points + 0.5, "descriptors": features, "image_size": torch.full_like(points[:, 0], 2)}
            for points, features in ((x, x_features), (y, y_features))
        ]
        return model({"image0": views[0], "image1": views[1]})

    return matched


class Batch(NamedTuple):
    x: Tensor
    y: Tensor
    x_mask: Tensor
    y_mask: Tensor
    truth: Tensor


def training_batch(run: Run, count: int, size: int, noise: float) -> tuple[Batch, Tensor]:
    """Bent pairs in which half of the points have partners, and a unary from 64 channels."""
    torch.manual_seed(run.seed)
    x, features, half = 2 * torch.rand(count, size, 2) - 1, torch.randn(2, count, size, 64), size // 2
    y = x + 0.1 * (2 * x.flip(2) + 7 * torch.rand(count, 1, 2)).sin() + 0.05 / size**0.5 * torch.randn_like(x)
    y[:, half:], features[1, :, :half] = 2 * torch.rand(count, size - half, 2) - 1, features[0, :, :half]
    a, b = (features + noise * torch.randn_like(features)) / (1 + noise**2) ** 0.5
    mask, truth = torch.ones(count, size, dtype=torch.bool), torch.arange(size).where(torch.arange(size) < half, -1)
    parts = (part.to(run.device) for part in (x, y, mask, mask, truth.expand(count, -1)))
    return Batch(*parts), (-a @ b.mT / 8).to(run.device).requires_grad_()


def plain_loss(log_probs: Tensor, truth: Tensor, x_mask: Tensor) -> Tensor:
    """The negative log-likelihood of each point's partner, or of its having none."""
    unmatched = (1 - log_probs.exp().sum(2)).clamp_min(1e-6).log()
    return -take_matched(log_probs, truth).where(truth >= 0, unmatched).where(x_mask, 0).sum() / x_mask.sum()


def training_step(batch: Batch, unary: Tensor, method: str) -> None:
    if method == "sinkhorn":
        log_probs = sinkhorn(-unary, batch.x_mask, batch.y_mask)
    elif method == "scores":
        log_probs = ATGMLayer(partial=True)(*batch[:4], scores=-unary).log_probs
    else:
        log_probs = ATGMLayer(method=method, partial=True)(*batch[:4], unary=unary).log_probs  # type: ignore[arg-type]
    plain_loss(log_probs, batch.truth, batch.x_mask).backward()


def feature_step(layer: ATGMLayer, given: dict[str, Tensor]) -> None:
    """A training step on a `keypoint_batch`, whose features get a gradient too."""
    count, size = given["x"].shape[:2]
    rows = torch.arange(size, device=given["x"].device).expand(count, -1)
    tracked = {name: given[name].detach().requires_grad_() for name in ("x_features", "y_features")}
    log_probs = layer(**given | tracked).log_probs
    plain_loss(log_probs, rows.where(rows < size // 2, -1), rows >= 0).backward()


def as_images(given: dict[str, Tensor]) -> dict[str, Tensor]:
    """A `keypoint_batch`, as `KeypointMatcher` takes it."""
    return dict(zip(("keypoints0", "keypoints1", "descriptors0", "descriptors1"), given.values(), strict=True))
