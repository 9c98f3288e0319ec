"""The modules that pickles and saved configs name, and that have moved since."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    **{
        f"learning.{name}": f"learning.encoders.{name}"
        for name in ("backbones", "dinov2", "features", "images", "weights")
    },
    "learning.relative_encoder": "learning.encoders.relative",
    **dict.fromkeys(("learning.shape_mixture", "learning.naming.shapes"), "learning.retired.shapes"),
    **dict.fromkeys(("learning.naming_search", "learning.naming.search"), "learning.retired.namings"),
    **dict.fromkeys(("learning.refiner", "learning.encoders.refiner", "compat.refiner"), "learning.retired.refiner"),
    **dict.fromkeys(("learning.naming_judge", "learning.naming.judge", "compat.judge"), "learning.retired.judge"),
    "learning.naming.namer": "learning.naming",
    "compat.old_weights": "stored.weights",
    "solver.effort": "stored.modules",
}


class _PickledEffort:
    """Layers of versions 0.1 and 0.2 hold one, and drop it as they open."""


Effort = _PickledEffort


class _Moved(ModuleType):
    """It imports today's module only when a name is looked up."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that walk through `sys.modules` must not import anything
            raise AttributeError(name)
        return getattr(importlib.import_module(f"torch_atgm.{_MOVED[self.__name__.partition('.')[2]]}"), name)


def register_moved_modules() -> None:
    sys.modules.update({f"torch_atgm.{old}": _Moved(f"torch_atgm.{old}") for old in _MOVED})
