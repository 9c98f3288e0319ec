"""What a call costs on a GPU's route: its operators, its waits for the host, and its memory. It runs on a CPU."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch._subclasses import FakeTensorMode

from benchmarks.counting import counted
from benchmarks.harness import Run
from benchmarks.matchers import sinkhorn
from benchmarks.workloads import CHANNELS, as_images, feature_step, keypoint_batch, lightglue
from torch_atgm import ATGMLayer, KeypointMatcher

_KEYPOINTS, _TRAINING_PAIRS = 2048, 32


@torch.no_grad()
def _count_rows(size: int) -> list[list[object]]:
    small, matcher = keypoint_batch(32, 20), KeypointMatcher().eval()
    (x, y, f, g), (a, b) = small.values(), torch.rand(2, 20, 20)
    scores, mask = f @ g.mT, x[..., 0] > -1
    layer, learned = ATGMLayer(partial=True).eval(), ATGMLayer(feature_dim=CHANNELS, partial=True).eval()
    works: dict[str, Callable[[], Any]] = {
        "Sinkhorn, 32 x 20": partial(sinkhorn, scores, mask, mask),
        "`log_probs` of `scores`, 32 x 20": lambda: layer(x, y, scores=scores).log_probs,
        "`log_probs` of `feature_dim`, 32 x 20": lambda: learned(**small).log_probs,
        "`log_probs` of two graphs of 20 nodes": lambda: layer(x_edges=a * (a > 0.7), y_edges=b * (b > 0.7)).log_probs,
    }
    for count in 1, 4:
        given = keypoint_batch(count, size)
        works[f"`KeypointMatcher`, {count} x {size}"] = partial(matcher, as_images(given))
        if importlib.util.find_spec("kornia") is not None:
            works[f"LightGlue, {count} x {size}"] = partial(lightglue(torch.device("cpu")), *given.values())
    counts = {name: counted(work) for name, work in works.items()}
    return [[name, len(operators.names), waits] for name, (operators, waits) in counts.items()]


def _gigabytes(work: Callable[[], Any]) -> str:
    return f"{counted(work)[0].peak / 2**30:.2f}"


def _memory_rows(size: int) -> list[list[object]]:
    rows: list[list[object]] = []
    for width in 64, 256:
        layer = ATGMLayer(feature_dim=width, partial=True)
        with FakeTensorMode(allow_non_fake_inputs=True):  # they have shapes, and nothing is computed
            widths = {"x": 2, "y": 2, "x_features": width, "y_features": width}
            given = {name: torch.empty(_TRAINING_PAIRS, size, own) for name, own in widths.items()}
            peak = _gigabytes(partial(feature_step, layer, given))
        rows.append([f"A training step, `feature_dim={width}`, {_TRAINING_PAIRS} x {size}", peak])
    given = keypoint_batch(2, size)
    for dtype in torch.float32, torch.uint8:
        counts = {name: (200 * given[name]).repeat(1, 1, 2).clamp(0, 127).to(dtype) for name in list(given)[2:]}
        peak = _gigabytes(partial(KeypointMatcher().eval(), as_images(given | counts)))
        rows.append([f"`KeypointMatcher`, SIFT as {str(dtype).removeprefix('torch.')}, 2 x {size}", peak])
    return rows


def run_device_route(run: Run) -> None:
    torch.manual_seed(run.seed)
    size = 200 if run.quick else _KEYPOINTS
    run.publish("operators", ["A forward pass", "Operators", "Waits for the host"], _count_rows(size))
    run.publish("device-memory", ["Call", "Peak GB of tensors"], _memory_rows(size))
