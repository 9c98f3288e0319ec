"""Operators, waits for the host and memory, counted on the route that a GPU takes. None of it needs one."""

import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_atgm import modes

_READS = "tolist", "item", "cpu", "nonzero", "__bool__", "__int__", "__float__", "__index__"


@contextmanager
def device_route() -> Iterator[None]:
    """The CPU's tensors count as a device's, whose values cannot be read for nothing. Only loaded modules heed it."""
    users = [module for name, module in sys.modules.items() if name.startswith("torch_atgm.")]
    with ExitStack() as patches:
        for module in [module for module in users if vars(module).get("readable") is modes.readable]:
            patches.enter_context(mock.patch.object(module, "readable", lambda _: False))
        yield


class Operators(TorchDispatchMode):
    """The `names` of the operators that run, views aside, and the `peak` of the bytes that their results hold."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []
        self.peak, self._bytes = 0, 0
        self._alive: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def _count(self, size: int) -> None:
        self._bytes += size
        self.peak = max(self.peak, self._bytes)

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **keywords or {})
        if not function.is_view:
            self.names.append(function.name())
            for storage in (one.untyped_storage() for one in modes.pytree.tree_leaves(result) if torch.is_tensor(one)):
                if storage not in self._alive:
                    self._alive.add(storage)
                    self._count(storage.nbytes())
                    weakref.finalize(storage, self._count, -storage.nbytes())
        return result


class Waits(TorchFunctionMode):
    """Counts the reads of a value, and the indexing by a mask, for each of which the host waits for a device."""

    count = 0

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        places = modes.pytree.tree_leaves(arguments[1]) if name == "__getitem__" else []
        self.count += name in _READS or any(isinstance(one, Tensor) and one.dtype == torch.bool for one in places)
        return function(*arguments, **keywords or {})


def counted(work: Callable[[], Any]) -> tuple[Operators, int]:
    """With the number of waits. What loads on first use is not counted."""
    work()
    with device_route(), Waits() as waits, Operators() as operators:
        work()
    return operators, waits.count
