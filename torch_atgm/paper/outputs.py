"""The paper's match, with the search's model to explain it."""

from torch import Tensor

from torch_atgm.options import Options
from torch_atgm.paper.algorithm import solve_paper
from torch_atgm.search.problem import Problem
from torch_atgm.search.small.outputs import DenseOutputs


class PaperOutputs(DenseOutputs):
    def __init__(self, problem: Problem, indices: Tensor, temperature: Tensor | float, relaxed: Tensor) -> None:
        super().__init__(problem, indices, temperature)
        self._relaxed = relaxed

    def relaxed(self) -> Tensor:
        return self._relaxed


def paper_outputs(problem: Problem, options: Options, temperature: Tensor | float) -> PaperOutputs:
    solution = solve_paper(problem, options.outlier_rounds)
    return PaperOutputs(problem, solution.indices, temperature, solution.relaxed)
