"""Keeping the solver out of ``torch.compile``."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


def run_eagerly(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Call `function` behind a graph break: its shapes and loops depend on the data, so tracing would not end well.

    Decorating with `torch.compiler.disable` instead would load the compiler, for seconds, in every import.
    """
    if torch.compiler.is_compiling():
        function = torch.compiler.disable(function)
    return function(*arguments, **keywords)
