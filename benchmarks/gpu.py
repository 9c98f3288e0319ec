"""A first look at a card, without any data: does each route agree with the CPU, and how fast is the layer?"""

import copy
import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from benchmarks.harness import Run, race
from benchmarks.matchers import sinkhorn
from benchmarks.routes import STEPS, Arguments, moved_to, routes
from benchmarks.workloads import keypoint_batch, lightglue, training_batch, training_step
from torch_atgm import ATGMLayer

_BATCHES, _TRAINING = ((32, 20), (16, 256), (8, 1024), (1, 8192)), ((32, 20), (8, 128), (2, 1024), (8, 2048))
# No new timing starts after so many seconds.
_BUDGET = 360
# A route agrees if this share of the CPU's sure partners stay.
_AGREES = 0.98


def _agreement(options: Arguments, arguments: Arguments, device: torch.device) -> list[object]:
    layer = ATGMLayer(**options).eval()
    expected, found = layer(**arguments), copy.deepcopy(layer).to(device)(**moved_to(arguments, device)).cpu()
    kept = float((found.indices == expected.indices)[expected.confidence > 0.5].float().mean())
    gap = float((found.log_probs.exp() - expected.log_probs.exp()).detach().abs().max())
    return [100 * kept, f"{gap:.1e}", "yes" if kept >= _AGREES else "NO"]


@torch.no_grad()
def _captured(run: Run) -> list[object]:
    """The soft match in a CUDA graph, replayed on new values."""
    if run.device.type != "cuda":
        return [None, None, "needs CUDA"]
    layer, given = ATGMLayer(**STEPS, partial=True).eval(), keypoint_batch(32, 20, run.seed, run.device)
    with torch.cuda.stream(warm_up := torch.cuda.Stream()):
        warm_up.wait_stream(torch.cuda.default_stream())
        _ = layer(**given).log_probs
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        log_probs = layer(**given).log_probs
    for value in given.values():
        value.copy_(value.roll(1, 0))
    graph.replay()
    gap = float((log_probs.exp() - layer(**given).log_probs.exp()).abs().max())
    times = race(run, {"graph": graph.replay, "eager": lambda: layer(**given).log_probs})
    return [None, f"{gap:.1e}", f"yes, {times['eager'] / times['graph']:.1f} times as fast" if gap < 1e-2 else "NO"]


def _reported(check: Callable[[], list[object]]) -> list[object]:
    """One route's failure must not hide the others' results."""
    try:
        return check()
    except (RuntimeError, ValueError, TypeError) as error:
        return [None, None, f"NO: {str(error).splitlines()[0]}"]


@torch.no_grad()
def _inference(run: Run, count: int, size: int) -> list[object]:
    given, layer = keypoint_batch(count, size, run.seed, run.device), ATGMLayer(**STEPS, partial=True).eval()
    mask = torch.ones(count, size, dtype=torch.bool, device=run.device)
    works: dict[str, Callable[[], Any]] = {
        "steps": lambda: layer(**given).indices,
        "sinkhorn": lambda: sinkhorn(12 * given["x_features"] @ given["y_features"].mT, mask, mask).argmax(2),
    }
    if importlib.util.find_spec("kornia") is not None:
        works["lightglue"] = partial(lightglue(run.device), *given.values())
    times = race(run, works, 5)
    return [
        f"Inference, {count} x {size}",
        *(1000 * times[name] if name in times else None for name in ("steps", "sinkhorn", "lightglue")),
    ]


def _training(run: Run, count: int, size: int) -> list[object]:
    given = training_batch(run, count, size, 0.7)
    times = race(run, {method: partial(training_step, *given, method) for method in ("scores", "sinkhorn")}, 5)
    return [f"A training step, {count} x {size}", 1000 * times["scores"], 1000 * times["sinkhorn"], None]


def run_gpu(run: Run) -> None:
    start, is_card = time.monotonic(), run.device.type == "cuda"
    print(
        f"On {torch.cuda.get_device_name(run.device) if is_card else run.device.type}, with torch {torch.__version__}"
    )
    checks = [
        [name, *_reported(partial(_agreement, *route, run.device))]
        for name, route in routes(run.seed, 100 if run.quick else 1500).items()
    ]
    checks.append(["A CUDA graph", *_reported(partial(_captured, run))])
    run.show("gpu-agreement", ["Route", "% of sure partners kept", "Largest gap in P", "Agrees"], checks)

    # A CPU would take minutes for each of the larger batches.
    count = 1 if run.quick else None if is_card else 2
    timings = [partial(_inference, run, *sizes) for sizes in _BATCHES[:count]]
    timings += [partial(_training, run, *sizes) for sizes in _TRAINING[:count]]
    rows = [timing() for timing in timings if time.monotonic() - start < _BUDGET]
    run.show("gpu-speed", ["Case", "The steps, ms", "Sinkhorn, ms", "LightGlue with random weights, ms"], rows)
    if failed := [str(name) for name, *_, verdict in checks if str(verdict).startswith("NO")]:
        raise ValueError(f"these routes do not agree with the CPU: {', '.join(failed)}")
