"""The result of a match."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_atgm.eager import run_eagerly

MATRICES = ("assignment", "log_probs", "relaxed")
_FIELDS = ("indices", "confidence", "transformed", "energy", *MATRICES)


class Matching:
    """Which point is which. Shapes have a leading B when the input had one.

    Only `indices` is ready at once. Each other field is computed when first read, and tracks gradients if the call
    that made this result did.
    """

    def __init__(self, field: Callable[[str], Tensor], reassign: Callable[[Tensor], Tensor] | None = None) -> None:
        """Not for users: results come from `ATGMLayer`, `match` and `match_many`."""
        self._field, self._reassign = field, reassign
        self._values = {"indices": field("indices")}

    def _read(self, name: str) -> Tensor:
        if name not in self._values:
            self._values[name] = run_eagerly(self._field, name)
        return self._values[name]

    @property
    def indices(self) -> Tensor:
        """(m,) each point's partner in y, or -1."""
        return self._read("indices")

    @property
    def assignment(self) -> Tensor:
        """(m, n) `indices` as a 0/1 matrix; differentiable."""
        return self._read("assignment")

    @property
    def log_probs(self) -> Tensor:
        """(m, n) the soft match; differentiable and finite. What a row lacks to 1 is the chance of no partner."""
        return self._read("log_probs")

    @property
    def confidence(self) -> Tensor:
        """(m,) in [0, 1], and 0 without a partner."""
        return self._read("confidence")

    @property
    def transformed(self) -> Tensor:
        """(m, d) x carried into y's frame by the smooth map that fits the match; 0 in the padding."""
        return self._read("transformed")

    @property
    def energy(self) -> Tensor:
        """() lower is a better fit; differentiable."""
        return self._read("energy")

    @property
    def relaxed(self) -> Tensor:
        """(m, n) Frank-Wolfe's P before rounding, for the paper's method; otherwise the 0/1 match. No gradient."""
        return self._read("relaxed")

    def __reduce__(self) -> tuple[Any, ...]:
        return Matching, ({name: self._read(name).detach() for name in _FIELDS}.__getitem__,)

    def __repr__(self) -> str:
        return f"Matching(indices={self.indices!r})"


def unpadded(batch: Matching, pair: int, m: int, n: int) -> Matching:
    """One `pair` of a batch, cut to its own size."""

    def field(name: str) -> Tensor:
        with torch.inference_mode(False):  # also turns gradients on, so the field keeps whatever graph it has
            value = batch._read(name)[pair]
            return value[:m, :n] if name in MATRICES else value[:m] if value.ndim else value

    return Matching(field)
