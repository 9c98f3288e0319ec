"""The paper's algorithm as a method. The search's model explains its match."""

from typing import Any

import torch
from torch import Tensor

from torch_atgm.matching import Matching
from torch_atgm.modes import run_eagerly
from torch_atgm.options import Options
from torch_atgm.paper.algorithm import find_inliers, solve_paper
from torch_atgm.pipeline.faults import checked
from torch_atgm.pipeline.inputs import Inputs, gather_inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.search.batching import split_batch
from torch_atgm.search.fields import SearchFields
from torch_atgm.search.method import solving
from torch_atgm.search.parts import Part, Searched
from torch_atgm.search.problem import Problem
from torch_atgm.search.small.outputs import DenseOutputs


class PaperOutputs(DenseOutputs):
    def __init__(self, problem: Problem, rounds: int, temperature: Tensor | float) -> None:
        solution = solve_paper(problem, rounds)
        super().__init__(problem, solution.indices, temperature)
        self._relaxed = solution.relaxed

    def relaxed(self) -> Tensor:
        return self._relaxed


class PaperFields(SearchFields):
    def relaxed(self) -> Tensor:
        return self.found("relaxed")

    def have_map(self) -> Tensor:
        return self.inputs.x_mask.new_ones(len(self.inputs.x))


def run_paper(inputs: Inputs, options: Options, settings: Settings) -> Matching:
    with solving(inputs, options, settings) as (inputs, settings):
        parts = []
        for chunk in split_batch(inputs, options, settings):
            outputs = PaperOutputs(chunk.problem, options.outlier_rounds, settings.temperature)
            parts.append(Part(chunk, list(range(len(chunk.members))), outputs))
    return PaperFields(inputs, options, settings, Searched(parts)).matching()


def remove_outliers(
    x: Any, y: Any, *, x_mask: Any = None, y_mask: Any = None, unary: Any = None, rounds: int = 5
) -> Tensor:
    """The paper's outlier removal: a mask over y that keeps at least as many points as x has.

    Use it ahead of any matcher. x and y must share a unit and an orientation. The arguments are as for `ATGMLayer`.
    """
    if not isinstance(rounds, int) or rounds < 0:
        raise ValueError(f"rounds must be a whole number, 0 or more; got {rounds!r}")
    return run_eagerly(_remove_outliers, x, y, rounds, x_mask=x_mask, y_mask=y_mask, unary=unary)


def _remove_outliers(x: Any, y: Any, rounds: int, **optional: Any) -> Tensor:
    with torch.inference_mode(False), torch.no_grad():
        options = Options(method="paper")
        inputs = checked(gather_inputs(x, y, **optional), options, True)
        keep = inputs.y_mask.clone()
        for chunk in split_batch(inputs, options, Settings()):
            keep[chunk.pairs[:, None], chunk.columns] = find_inliers(chunk.problem, rounds)
        return keep if inputs.batched else keep[0]
