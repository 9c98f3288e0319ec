"""The result of a match."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.eager import run_eagerly
from torch_atgm.inputs import Inputs
from torch_atgm.outputs import ChunkOutputs
from torch_atgm.tensors import take_block

_MATRICES = ("assignment", "log_probs", "relaxed")
_FIELDS = ("indices", "confidence", "transformed", "energy", *_MATRICES)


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
            return value[:m, :n] if name in _MATRICES else value[:m] if value.ndim else value

    return Matching(field)


class BatchFields:
    """Puts the outputs of a batch's chunks back into the caller's order and padding."""

    def __init__(self, inputs: Inputs, parts: Sequence[ChunkOutputs], ties: Sequence[Tensor]) -> None:
        self._parts, self._batched = parts, inputs.batched
        self._dtype, self._device = inputs.result_dtype, inputs.x.device
        (self._size, self._m, self._dim), self._n = inputs.x.shape, inputs.y.shape[1]
        self._grad = torch.is_grad_enabled()
        # An exact zero that depends on every input, so that a loss can be differentiated when all pairs are empty.
        self._zero = sum(tensor.flatten()[:0].sum() for tensor in ties if tensor.requires_grad and self._grad)

    def matching(self) -> Matching:
        return Matching(self.field, self.reassigned)

    def field(self, name: str) -> Tensor:
        m, n = self._m, self._n
        layouts: dict[str, tuple[Callable[[ChunkOutputs], Tensor], tuple[int, ...], float]] = {
            "indices": (_caller_indices, (m,), -1),
            "assignment": (ChunkOutputs.assignment, (m, n), 0),
            "log_probs": (lambda part: part.log_probs, (m, n), IMPOSSIBLE),
            "confidence": (ChunkOutputs.confidence, (m,), 0),
            "transformed": (ChunkOutputs.transformed, (m, self._dim), 0),
            "energy": (ChunkOutputs.energy, (), 0),
            "relaxed": (ChunkOutputs.relaxed, (m, n), 0),
        }
        return self._assemble(name, *layouts[name])

    def reassigned(self, handicap: Tensor) -> Tensor:
        handicap = handicap if self._batched else handicap[None]

        def solve(part: ChunkOutputs) -> Tensor:
            return part.reassigned(take_block(handicap[part.chunk.pairs], part.chunk.rows, part.chunk.columns))

        return self._assemble("assignment", solve, (self._m, self._n), 0)

    def _assemble(
        self, name: str, read: Callable[[ChunkOutputs], Tensor], shape: tuple[int, ...], fill: float
    ) -> Tensor:
        dtype = torch.long if name == "indices" else self._dtype
        with torch.inference_mode(False), torch.set_grad_enabled(self._grad):
            whole = torch.full((self._size, *shape), fill, dtype=dtype, device=self._device)
            if name not in ("indices", "relaxed") and isinstance(self._zero, Tensor):
                whole = whole + self._zero.to(whole)
            for part in self._parts:
                pairs, rows, columns = part.chunk.pairs, part.chunk.rows, part.chunk.columns
                place: tuple[Tensor, ...] = (pairs[:, None], rows) if shape else (pairs,)
                if name in _MATRICES:
                    place = (pairs[:, None, None], rows[:, :, None], columns[:, None, :])
                whole.index_put_(place, read(part).to(dtype))
            return whole if self._batched else whole[0]


def _caller_indices(part: ChunkOutputs) -> Tensor:
    return part.chunk.columns.gather(1, part.indices.clamp_min(0)).masked_fill(part.indices < 0, -1)
