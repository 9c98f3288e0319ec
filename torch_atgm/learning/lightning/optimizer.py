"""Two optimisers as one, which is all that Lightning's automatic optimisation takes."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer


class JointOptimizer(Optimizer):
    """Holds the groups and the state of its `parts`, so that schedules and checkpoints see them all."""

    def __init__(self, *parts: Optimizer) -> None:
        super().__init__([group for part in parts for group in part.param_groups], {})
        self._parts = parts

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = iter(self.param_groups)
        for part in self._parts:  # loading a checkpoint replaces both
            part.param_groups, part.state = [next(groups) for _ in part.param_groups], self.state
            part.step()
        return loss
