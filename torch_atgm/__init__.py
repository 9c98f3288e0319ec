"""Differentiable graph matching: given two point sets, which point is which?"""

import importlib
from typing import TYPE_CHECKING, Any

from torch_atgm.layer import ATGMLayer
from torch_atgm.matching import Matching
from torch_atgm.stored.modules import register_moved_modules
from torch_atgm.transform import Transform

if TYPE_CHECKING:
    from torch_atgm.export import export_onnx
    from torch_atgm.files import read_points
    from torch_atgm.functional import linear_assignment, match, match_many
    from torch_atgm.graph_matching import match_graphs
    from torch_atgm.keypoint_matcher import KeypointMatcher
    from torch_atgm.many_sets import match_sets
    from torch_atgm.paper.method import remove_outliers

__all__ = [
    "ATGMLayer",
    "KeypointMatcher",
    "Matching",
    "Transform",
    "export_onnx",
    "linear_assignment",
    "match",
    "match_graphs",
    "match_many",
    "match_sets",
    "read_points",
    "remove_outliers",
]
# What stands around the layer loads on first use.
_HOMES = {
    **dict.fromkeys(("linear_assignment", "match", "match_many"), "functional"),
    "KeypointMatcher": "keypoint_matcher",
    "export_onnx": "export",
    "match_graphs": "graph_matching",
    "match_sets": "many_sets",
    "read_points": "files",
    "remove_outliers": "paper.method",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register_moved_modules()
