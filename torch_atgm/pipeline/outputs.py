"""The differentiable outputs of one solved chunk, each computed on first use."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_atgm.pipeline.batching import Chunk
from torch_atgm.tensors import to_matrix
from torch_atgm.transform import PairMap


class Outputs(ABC):
    """What every solved chunk gives, in its own order of points. The solver left no graph; this builds one."""

    def __init__(self, chunk: Chunk, indices: Tensor, temperature: Tensor | float) -> None:
        self.chunk, self.problem, self.indices, self.temperature = chunk, chunk.problem, indices, temperature

    log_probs: Tensor
    # The places in the chunk that it speaks for, if not all.
    stands: list[int] | None = None

    @abstractmethod
    def confidence(self) -> Tensor: ...

    @abstractmethod
    def energy(self) -> Tensor: ...

    @abstractmethod
    def evidence(self) -> Tensor: ...

    @abstractmethod
    def geometric_evidence(self) -> Tensor:
        """The `evidence` without what the features show by themselves."""

    @abstractmethod
    def placed(self) -> Tensor:
        """x, carried into y's normalised frame."""

    @abstractmethod
    def map_parts(self, pair: int) -> dict[str, Tensor]: ...

    def relaxed(self) -> Tensor:
        return self._matrix()

    def _matrix(self) -> Tensor:
        return to_matrix(self.indices, self.problem.y.shape[1], self.problem.y.dtype)

    def assignment(self) -> Tensor:
        """The solver's answer, with the gradient of the soft match."""
        learned = isinstance(self.temperature, Tensor) and self.temperature.requires_grad
        if not (torch.is_grad_enabled() and (self.chunk.tracked or learned)):
            return self._matrix()
        soft = self.log_probs.exp()
        return self._matrix() + (soft - soft.detach())

    def transformed(self) -> Tensor:
        frame = self.chunk.y_frame
        return (self.placed() * frame.radius + frame.centre) * self.problem.x_mask[..., None]

    def maps(self) -> list[PairMap]:
        x, y = self.chunk.x_frame, self.chunk.y_frame
        frames = {
            "x_centre": x.centre[:, 0],
            "x_radius": x.radius[:, 0, 0],
            "y_centre": y.centre[:, 0],
            "y_radius": y.radius[:, 0, 0],
        }
        return [
            PairMap(**{name: part[k] for name, part in frames.items()}, **self.map_parts(k))
            for k in range(len(self.indices))
        ]
