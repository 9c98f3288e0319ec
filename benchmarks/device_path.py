"""Playing a GPU's path on the CPU, with SciPy in the kernel's place, and counting what it launches and waits for."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_atgm.model.problem import Problem
from torch_atgm.search.effort import Effort
from torch_atgm.search.small import run as search

_READS = ("tolist", "item", "cpu", "__bool__", "__float__", "__int__")


@dataclass
class Tally:
    """`handed_over` pairs are searched `on_host`, and nothing of that is counted."""

    operations: int = 0
    waits: int = 0
    handed_over: int = 0
    on_host: bool = False


@contextmanager
def device_path(device: torch.device) -> Iterator[Tally]:
    """On the CPU, give it float32 inputs."""
    tally, original = Tally(), search._search_on_host

    def host_search(problem: Problem, effort: Effort) -> search.DenseAnswer:
        tally.on_host, tally.handed_over = True, tally.handed_over + len(problem.x)
        found = original(problem, effort)
        tally.on_host = False
        return found

    with ExitStack() as stack:
        stack.enter_context(patch.object(search, "_search_on_host", host_search))
        if device.type == "cpu":
            for name in ("tensors.on_accelerator", "assignment.device.has_kernel"):
                stack.enter_context(patch(f"torch_atgm.{name}", lambda _: not tally.on_host))
        yield tally


@contextmanager
def counted(device: torch.device) -> Iterator[Tally]:
    with device_path(device) as tally, _Operations(tally), _Waits(tally):
        yield tally


class _Operations(TorchDispatchMode):
    """Counts the operations that compute, as against those that only view or allocate."""

    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self._tally = tally

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        with self:  # inference mode passes on whole operations that consist of several
            if (result := function.decompose(*arguments, **keywords or {})) is not NotImplemented:
                return result
        result = function(*arguments, **keywords or {})
        given = {value.untyped_storage().data_ptr() for value in arguments if isinstance(value, torch.Tensor)}
        first = result[0] if isinstance(result, tuple | list) and result else result
        viewed = isinstance(first, torch.Tensor) and first.untyped_storage().data_ptr() in given
        if "empty" not in str(function) and (function._schema.is_mutable or not viewed):
            self._tally.operations += not self._tally.on_host
        return result


class _Waits(TorchFunctionMode):
    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self._tally = tally

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self._tally.waits += getattr(function, "__name__", "") in _READS and not self._tally.on_host
        return function(*arguments, **keywords or {})
