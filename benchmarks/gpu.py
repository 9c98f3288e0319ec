"""On a card, without any data: does each route agree with the CPU, and how fast is the layer?"""

import copy
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from benchmarks.harness import Run, race
from benchmarks.matchers import sinkhorn
from benchmarks.routes import Arguments, moved_to, routes
from benchmarks.workloads import (
    CHANNELS,
    as_images,
    feature_step,
    keypoint_batch,
    lightglue,
    training_batch,
    training_step,
)
from torch_atgm import ATGMLayer, KeypointMatcher

_BATCHES = (32, 20), (16, 256), (1, 1024), (1, 2048), (16, 2048), (1, 8192)
_TRAINING = (32, 20), (8, 128), (8, 1024), (32, 2048)
# A route agrees if this share of the CPU's sure partners stay.
_AGREES = 0.98


def _agreement(options: Arguments, arguments: Arguments, device: torch.device) -> list[object]:
    layer = ATGMLayer(**options).eval()
    expected, found = layer(**arguments), copy.deepcopy(layer).to(device)(**moved_to(arguments, device)).cpu()
    kept = float((found.indices == expected.indices)[expected.confidence > 0.5].float().mean())
    gap = float((found.log_probs.exp() - expected.log_probs.exp()).detach().abs().max())
    return [100 * kept, f"{gap:.1e}", "yes" if kept >= _AGREES else "NO"]


def _reported(check: Callable[[], list[object]]) -> list[object]:
    """One route's failure must not hide the others' results."""
    try:
        return check()
    except (RuntimeError, ValueError, TypeError) as error:
        return [None, None, f"NO: {str(error).splitlines()[0]}"]


def _replayed(work: Callable[[], Any]) -> Callable[[], None]:
    work()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        work()
    return graph.replay


@torch.no_grad()
def _inference(run: Run, count: int, size: int) -> list[object]:
    given, matcher = keypoint_batch(count, size, run.seed, run.device), KeypointMatcher().eval()
    mask = torch.ones(count, size, dtype=torch.bool, device=run.device)
    works: dict[str, Callable[[], Any]] = {
        "matcher": partial(matcher, as_images(given)),
        "soft": lambda: matcher.layer(**given).log_probs,
        "sinkhorn": lambda: sinkhorn(12 * given["x_features"] @ given["y_features"].mT, mask, mask).argmax(2),
    }
    if run.device.type == "cuda":
        works["graph"] = _replayed(works["soft"])
    if importlib.util.find_spec("kornia") is not None:
        works["lightglue"] = partial(lightglue(run.device), *given.values())
    times = race(run, works, 5)
    names = "matcher", "soft", "graph", "sinkhorn", "lightglue"
    return [f"{count} x {size}", *(1000 * times[name] if name in times else None for name in names)]


def _peak(run: Run, work: Callable[[], Any]) -> float | None:
    if run.device.type != "cuda":
        return None
    torch.cuda.reset_peak_memory_stats(run.device)
    resting = torch.cuda.memory_allocated(run.device)
    work()
    return (torch.cuda.max_memory_allocated(run.device) - resting) / 2**30


def _training(run: Run, count: int, size: int) -> list[object]:
    given, layer = training_batch(run, count, size, 0.7), ATGMLayer(feature_dim=CHANNELS, partial=True).to(run.device)
    works: dict[str, Callable[[], Any]] = {
        "sinkhorn": partial(training_step, *given, "sinkhorn"),
        "scores": partial(training_step, *given, "scores"),
        "feature_dim": partial(feature_step, layer, keypoint_batch(count, size, run.seed, run.device)),
    }
    times = race(run, works, 5)
    return [f"{count} x {size}", *(1000 * own for own in times.values()), *(_peak(run, own) for own in works.values())]


def run_gpu(run: Run) -> None:
    is_card = run.device.type == "cuda"
    name = f"{torch.cuda.get_device_name(run.device) if is_card else run.device.type}, torch {torch.__version__}"
    checks = [
        [title, *_reported(partial(_agreement, *route, run.device))]
        for title, route in routes(run.seed, 100 if run.quick else 1500).items()
    ]
    run.show("gpu-agreement", [name, "% of sure partners kept", "Largest gap in P", "Agrees"], checks)

    # A CPU would take minutes for each of the larger batches.
    count = None if is_card and not run.quick else 1
    titles = "`KeypointMatcher`", "`log_probs`", "The same in a CUDA graph", "Sinkhorn", "LightGlue"
    run.show("gpu-inference", [name, *titles], [_inference(run, *sizes) for sizes in _BATCHES[:count]])
    steps = [f"{title}, {unit}" for unit in ("ms", "GB") for title in ("Sinkhorn", "`scores`", "`feature_dim`")]
    run.show("gpu-training", [name, *steps], [_training(run, *sizes) for sizes in _TRAINING[:count]])
    if failed := [str(title) for title, *_, verdict in checks if str(verdict).startswith("NO")]:
        raise ValueError(f"these routes do not agree with the CPU: {', '.join(failed)}")
