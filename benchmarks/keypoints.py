"""Inference on many keypoints."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks.harness import Run, megabytes, race, timed
from benchmarks.workloads import KeypointPair, keypoint_pair, lightglue
from torch_atgm import ATGMLayer
from torch_atgm.learning import match_scores

_SIZES, _BLOCK = (1024, 8192, 50_000), 128
# LightGlue's attention is quadratic, and takes minutes beyond this.
_MOST_FOR_LIGHTGLUE = 8192


def _nearest_descriptor(pair: KeypointPair) -> Tensor:
    # One buffer serves all blocks. Fresh ones fragment the heap, and would inflate this rival's time and memory.
    scores = pair.y_features.new_empty(_BLOCK, len(pair.y_features))
    blocks = pair.x_features.split(_BLOCK)
    return torch.cat([torch.mm(rows, pair.y_features.T, out=scores[: len(rows)]).max(1).indices for rows in blocks])


def _layer(method: Any, pair: KeypointPair) -> Tensor:
    layer = ATGMLayer(method=method, partial=True)
    indices: Tensor = layer(pair.x, pair.y, x_features=pair.x_features, y_features=pair.y_features).indices
    return indices


_MATCHERS: dict[str, Callable[[KeypointPair], Tensor]] = {
    "Nearest descriptor": _nearest_descriptor,
    "The steps": partial(_layer, "frank_wolfe"),
    "The default method": partial(_layer, "multistart"),
}


def _on_device(run: Run, size: int) -> KeypointPair:
    return KeypointPair(*(part.to(run.device) for part in keypoint_pair(size, run.seed)))


@torch.no_grad()
def _accuracy_and_peak(run: Run, name: str, size: int) -> tuple[float, float]:
    """F1, and by how many megabytes the process grows."""
    _MATCHERS[name](_on_device(run, 100))
    pair = _on_device(run, size)
    Path("/proc/self/clear_refs").write_text("5")
    resting, indices = megabytes("VmRSS"), _MATCHERS[name](pair)
    return 100 * float(match_scores(indices, pair.truth).f1), megabytes("VmHWM") - resting


@torch.no_grad()
def run_keypoints(run: Run) -> None:
    rows: list[list[object]] = []
    for size in tqdm((200,) if run.quick else _SIZES, "keypoints"):
        pair = _on_device(run, size)
        works: dict[str, Any] = {name: partial(matcher, pair) for name, matcher in _MATCHERS.items()}
        times = race(run, works, 5 if size <= _MOST_FOR_LIGHTGLUE else 1)
        floor = times["Nearest descriptor"]
        for name in _MATCHERS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                f1, peak = fresh.submit(_accuracy_and_peak, run, name, size).result()
            rows.append([size, name, f1, f"{times[name]:.3f}", times[name] / floor, round(peak)])
        if size <= _MOST_FOR_LIGHTGLUE:
            seconds = timed(partial(lightglue(run.device), *(part[None] for part in pair[:4])), run.device)
            rows.append([size, "LightGlue", None, f"{seconds:.3f}", seconds / floor, None])
    run.publish("keypoints", ["Keypoints", "Matcher", "F1", "Seconds", "Time over nearest's", "Peak MB"], rows)
