"""Keeping a result lazy under `DistributedDataParallel` and `DataParallel`.

Both walk through whatever a module returns, by the same methods that `tree_map` or a loop would use, and so would
compute every field. Neither offers a hook, so a result tells them from other callers by the module that calls.
"""

import sys
from typing import Any

_WRAPPERS = ("torch.nn.parallel.distributed", "torch.nn.parallel.scatter_gather")
_GO_BETWEENS = ("torch.utils._pytree", "torch_atgm.matching")


def asked_by_wrapper() -> bool:
    frame: Any = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__") in _GO_BETWEENS:
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__") in _WRAPPERS


class Replicas(list[Any]):
    """The one key that a result shows to `DataParallel`, which looks it up in each replica's. Each adds itself."""
