"""Muon, and two optimisers as one, which is all that Lightning's automatic optimisation takes."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

_MOMENTUM = 0.95
# Five rounds of this odd polynomial, by Jordan et al., take all but the least singular values near to 1.
_ROUNDS, _LINEAR, _CUBIC, _QUINTIC = 5, 3.4445, -4.775, 2.0315
# The usual root mean square of AdamW's step. Matching it lets the two share a learning rate.
_ADAMW_STEP = 0.2


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp_min(1e-7)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = _LINEAR * matrix + (_CUBIC * gram + _QUINTIC * gram @ gram) @ matrix
    return matrix


class Muon(Optimizer):
    """In float32. PyTorch's own always multiplies in bfloat16, which is many times slower on a CPU that lacks it."""

    def __init__(self, matrices: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
                    if not (state := self.state[matrix]):
                        state["momentum_buffer"] = torch.zeros_like(matrix)
                    momentum = state["momentum_buffer"]
                    # A matrix that took no part has a gradient of zeros under DDP, and must rest as with None.
                    used = matrix.grad.any().to(matrix.dtype)
                    ahead = matrix.grad.lerp(momentum.lerp_(matrix.grad, (1 - _MOMENTUM) * used), _MOMENTUM)
                    change = _ADAMW_STEP * max(matrix.shape) ** 0.5 * _orthogonalised(ahead.float())
                    matrix -= used * group["lr"] * (change + group["weight_decay"] * matrix)
        return loss


class JointOptimizer(Optimizer):
    """Holds the groups and the state of its `parts`, so that schedules and checkpoints see them all.

    A group that is added later goes to the first part.
    """

    def __init__(self, *parts: Optimizer) -> None:
        self._parts, self._owners = parts, [k for k, part in enumerate(parts) for _ in part.param_groups]
        super().__init__([group for part in parts for group in part.param_groups], {})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_parts": self._parts, "_owners": self._owners}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        if len(self.param_groups) > len(self._owners):
            self._owners.append(0)
            param_group |= self._parts[0].defaults | param_group

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for k, part in enumerate(self._parts):  # loading a checkpoint replaces both
            part.param_groups = [
                group for group, owner in zip(self.param_groups, self._owners, strict=True) if owner == k
            ]
            part.state = self.state
            part.step()
        return loss
