"""Differentiable graph matching: given two point sets, which point is which?"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_atgm.files import read_points
    from torch_atgm.functional import linear_assignment, match, match_many, remove_outliers
    from torch_atgm.graphs import match_graphs
    from torch_atgm.layer import ATGMLayer
    from torch_atgm.many_sets import match_sets
    from torch_atgm.matching import Matching
    from torch_atgm.transform import Transform

__all__ = [
    "ATGMLayer",
    "Matching",
    "Transform",
    "linear_assignment",
    "match",
    "match_graphs",
    "match_many",
    "match_sets",
    "read_points",
    "remove_outliers",
]
_HOMES = {
    "ATGMLayer": "layer",
    "Matching": "matching",
    "Transform": "transform",
    "match_graphs": "graphs",
    "match_sets": "many_sets",
    "read_points": "files",
}


# The exports load on first use, so that `atgm --help` need not wait for torch.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _HOMES.get(name, "functional")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if "torch" in sys.modules:  # tells `torch.load` that a result is safe to open
    __getattr__("Matching")
