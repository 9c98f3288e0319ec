"""The fields of a whole batch, from those of its chunks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.matching import MATRICES, Matching
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.outputs import ChunkOutputs
from torch_atgm.tensors import take_block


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
                if name in MATRICES:
                    place = (pairs[:, None, None], rows[:, :, None], columns[:, None, :])
                whole.index_put_(place, read(part).to(dtype))
            return whole if self._batched else whole[0]


def _caller_indices(part: ChunkOutputs) -> Tensor:
    return part.chunk.columns.gather(1, part.indices.clamp_min(0)).masked_fill(part.indices < 0, -1)
