"""The path that a GPU takes: whether it agrees with the CPU, and how much it launches and waits.

With ``--device cpu`` that path is played on the CPU, with SciPy in the kernel's place.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from tqdm import tqdm

from benchmarks.harness import Run, percent
from benchmarks.speed import house_pairs, training_batch
from benchmarks.suites import accuracy_suites, hard_suites
from torch_atgm import ATGMLayer, match_many

_SUITES = ("House 20-vs-30", "Cars", "Willow", "Willow+5", "Birds, `mirror=True`", "Described, strays, unary x 1")
_SUITES_3D = ("15 of 60, 3D, local, `max_rotation=180`",)
_PAIRS = 300


@contextmanager
def _device_path(run: Run) -> Iterator[None]:
    with ExitStack() as stack:
        if run.device.type == "cpu":
            for name in ("tensors.on_accelerator", "assignment.device.has_kernel"):
                stack.enter_context(patch(f"torch_atgm.{name}", lambda _: True))
        yield


class _Launches(TorchDispatchMode):
    """Counts the operations that compute, as against those that only view or allocate."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **keywords or {})
        given = {value.untyped_storage().data_ptr() for value in arguments if isinstance(value, torch.Tensor)}
        first = result[0] if isinstance(result, tuple | list) and result else result
        viewed = isinstance(first, torch.Tensor) and first.untyped_storage().data_ptr() in given
        self.count += "empty" not in str(function) and (function._schema.is_mutable or not viewed)
        return result


class _Waits(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.count += getattr(function, "__name__", "") in ("tolist", "item", "cpu", "__bool__", "__float__", "__int__")
        return function(*arguments, **keywords or {})


def _counts(run: Run, work: Callable[[], Any]) -> list[int]:
    with _device_path(run), _Launches() as launches, _Waits() as waits:
        work()
    return [launches.count, waits.count]


def run_devices(run: Run) -> None:
    suites, rows = {suite.title: suite for suite in (*accuracy_suites(run.data), *hard_suites(run.data))}, []
    for name in tqdm((*_SUITES, *_SUITES_3D)[: 1 if run.quick else None], "devices"):
        pairs = run.pairs(suites[name])
        pairs = pairs[:: max(1, len(pairs) // _PAIRS) * (4 if name == "Cars" else 1)]
        arguments = suites[name].arguments(pairs)
        expected = [out.indices for out in match_many([p.x for p in pairs], [p.y for p in pairs], **arguments)]
        xs, ys = ([torch.tensor(getattr(pair, side)).float().to(run.device) for pair in pairs] for side in "xy")
        if "unary" in arguments:
            arguments["unary"] = [torch.tensor(unary).float().to(run.device) for unary in arguments["unary"]]
        with _device_path(run):
            found = [out.indices.cpu() for out in match_many(xs, ys, **arguments)]
        same = 100 * float((torch.cat(found) == torch.cat(expected)).double().mean())
        rows.append([name, len(pairs), percent(pairs, expected), percent(pairs, found), same])
    run.publish("float32", ["Suite", "Pairs", "CPU, float64", "Device path, float32", "% the same"], rows)

    x, y = (
        torch.tensor(np.stack([getattr(pair, side) for pair in house_pairs(run)])).float().to(run.device)
        for side in "xy"
    )
    batch = training_batch(run)
    works: dict[str, Callable[[], Any]] = {
        "64 House pairs, `indices`": partial(ATGMLayer(), x, y),
        "A training step, 32 pairs of 20 points": lambda: (
            ATGMLayer()(*batch[:2], unary=batch[2]).log_probs.diagonal(0, 1, 2).mean().backward()
        ),
    }
    run.publish(
        "launches", ["Work", "Operations", "Host waits"], [[name, *_counts(run, work)] for name, work in works.items()]
    )
