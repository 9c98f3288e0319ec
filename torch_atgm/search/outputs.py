"""What a solved `Problem` gives, in its own order of points and its normalised frames."""

from abc import ABC, abstractmethod

from torch import Tensor

from torch_atgm.search.problem import Problem


class Outputs(ABC):
    """The solver left no graph. Each field builds its own from the (B, m) `indices`, when it is first read."""

    def __init__(self, problem: Problem, indices: Tensor, temperature: Tensor | float) -> None:
        self.problem, self.indices, self.temperature = problem, indices, temperature

    @abstractmethod
    def log_probs(self) -> Tensor: ...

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
        """x, carried into y's frame."""

    @abstractmethod
    def map_parts(self, pair: int) -> dict[str, Tensor]:
        """The arguments of one pair's `PairMap`, but for the frames."""
