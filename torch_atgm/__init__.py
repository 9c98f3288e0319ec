"""Differentiable graph matching: given two point sets, which point is which?"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_atgm.functional import linear_assignment, match, match_many, remove_outliers
    from torch_atgm.layer import ATGMLayer
    from torch_atgm.matching import Matching

__all__ = ["ATGMLayer", "Matching", "linear_assignment", "match", "match_many", "remove_outliers"]


# The exports load on first use, so that `atgm --help` need not wait for torch.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = {"ATGMLayer": "layer", "Matching": "matching"}.get(name, "functional")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
