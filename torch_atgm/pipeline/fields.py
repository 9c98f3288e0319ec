"""The fields of a whole batch, from those of its chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.matching import FIELDS, MATRICES, Matching, Source, TooLargeError
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.outputs import Outputs
from torch_atgm.tensors import without_autocast
from torch_atgm.transform import PairMap, Transform

# Bytes per entry of a dense field, with what it takes to compute it.
_MATRIX_BYTES = {"assignment": 24, "relaxed": 24, "log_probs": 80}


def in_custom_function() -> bool:
    """Whether this is the forward pass of an autograd function, such as a reentrant checkpoint's first."""
    return not (torch.is_grad_enabled() or torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def guarded(source: Source) -> Source:
    """For a result made where no graph is recorded, though its caller will expect one."""

    def read(name: str) -> Any:
        if name in ("assignment", "log_probs", "energy") and torch.is_grad_enabled():
            raise RuntimeError(
                f"{name} would have no gradient: a reentrant checkpoint tracks only the tensors that its function "
                f"returns. Return out.{name} from that function, or pass use_reentrant=False"
            )
        return source(name)

    return read


@contextmanager
def as_when_called(grad: bool, device: torch.device) -> Iterator[None]:
    """A field is computed when first read, whatever the mode is by then."""
    with torch.inference_mode(False), torch.set_grad_enabled(grad), without_autocast(device):
        yield


class BatchFields:
    """Puts the outputs of a batch's chunks back into the caller's order and padding."""

    def __init__(self, inputs: Inputs, parts: Sequence[Outputs], ties: Sequence[Tensor], limit_gb: float) -> None:
        self._parts, self._batched, self._limit_gb = parts, inputs.batched, limit_gb
        self._dtype, self._device = inputs.result_dtype, inputs.x.device
        (self._size, self._m, self._dim), self._n = inputs.x.shape, inputs.y.shape[1]
        self._grad = torch.is_grad_enabled()
        # An exact zero that depends on every input, so that a loss can be differentiated when all pairs are empty.
        self._zero = sum(tensor.flatten()[:0].sum() for tensor in ties if tensor.requires_grad and self._grad)

    def _gigabytes(self, name: str) -> float:
        per_entry = _MATRIX_BYTES["log_probs" if name == "assignment" and isinstance(self._zero, Tensor) else name]
        return per_entry * self._size * self._m * self._n / 2**30

    def matching(self, cut_off: bool) -> Matching:
        names = [name for name in FIELDS if name not in MATRICES or self._gigabytes(name) <= self._limit_gb]
        return Matching(guarded(self.field) if cut_off else self.field, names)

    def field(self, name: str) -> Any:
        m, n = self._m, self._n
        if name == "transform":
            return self._transform()
        if name in MATRICES and (needed := self._gigabytes(name)) > self._limit_gb:
            raise TooLargeError(
                f"{name}, of {m} x {n} points, would need about {needed:.3g} GB, above memory_limit_gb="
                f"{self._limit_gb:g}; use indices and confidence, which need no such array, or raise the limit"
            )
        layouts: dict[str, tuple[Callable[[Outputs], Tensor], tuple[int, ...], float]] = {
            "indices": (_caller_indices, (m,), -1),
            "log_probs": (lambda part: part.log_probs, (m, n), IMPOSSIBLE),
        }
        shape = (m, n) if name in MATRICES else {"confidence": (m,), "transformed": (m, self._dim)}.get(name, ())
        return self._assemble(name, *layouts.get(name, (lambda part: getattr(part, name)(), shape, 0)))

    def _transform(self) -> Transform:
        maps = [PairMap.identity(self._dim)] * self._size
        with as_when_called(self._grad, self._device):
            for part in self._parts:
                for place, (pair, found) in enumerate(zip(part.chunk.members, part.maps(), strict=True)):
                    maps[pair] = found if part.stands is None or place in part.stands else maps[pair]
        return Transform(maps, self._batched)

    def _assemble(self, name: str, read: Callable[[Outputs], Tensor], shape: tuple[int, ...], fill: float) -> Tensor:
        dtype = torch.long if name == "indices" else self._dtype
        with as_when_called(self._grad, self._device):
            whole = torch.full((self._size, *shape), fill, dtype=dtype, device=self._device)
            if name not in ("indices", "relaxed", "evidence") and isinstance(self._zero, Tensor):
                whole = whole + self._zero.to(whole)
            for part in self._parts:
                tensors = [part.chunk.pairs, part.chunk.rows, part.chunk.columns, read(part).to(dtype)]
                pairs, rows, columns, values = tensors if part.stands is None else (t[part.stands] for t in tensors)
                place: tuple[Tensor, ...] = (pairs[:, None], rows) if shape else (pairs,)
                if name in MATRICES:
                    place = (pairs[:, None, None], rows[:, :, None], columns[:, None, :])
                whole.index_put_(place, values)
            return whole if self._batched else whole[0]


def _caller_indices(part: Outputs) -> Tensor:
    return part.chunk.columns.gather(1, part.indices.clamp_min(0)).masked_fill(part.indices < 0, -1)
