"""What a solved `Problem` gives, in its own order of points and its normalised frames."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torch_atgm.modes import to_host
from torch_atgm.search.constants import DOUBT
from torch_atgm.search.problem import Problem


class Fit(NamedTuple):
    """How well one pair's answer fits: its geometric `evidence`, of at `most` so many matches.

    `forced` is how many of them follow no warp, or None where the search did not assume a full match.
    """

    evidence: float
    most: int
    settled: bool = False
    forced: int | None = None

    @property
    def is_doubtful(self) -> bool:
        return not self.settled and self.evidence < min(DOUBT.per_point * self.most, DOUBT.enough)

    @property
    def may_lack_partners(self) -> bool:
        if self.forced is None or self.settled:
            return False
        return self.forced > 0 or (self.is_doubtful and self.most > DOUBT.few)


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

    def is_settled(self) -> bool:
        """Whether no pair is in doubt, where that is known without the cost of `fits`."""
        return False

    def fits(self) -> list[Fit]:
        most = self.problem.assigner.rows.minimum(self.problem.assigner.columns)
        return list(map(Fit, to_host(self.geometric_evidence()), to_host(most)))

    @abstractmethod
    def placed(self) -> Tensor:
        """x, carried into y's frame."""

    @abstractmethod
    def map_parts(self, pair: int) -> dict[str, Tensor]:
        """The arguments of one pair's `PairMap`, but for the frames."""
