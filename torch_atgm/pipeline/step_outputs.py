"""The default method's outputs where the steps have had their say."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_atgm.options import Options, Settings
from torch_atgm.pipeline.batching import Chunk
from torch_atgm.pipeline.dense_outputs import DenseOutputs
from torch_atgm.pipeline.outputs import Outputs
from torch_atgm.pipeline.searching import searched
from torch_atgm.search.constants import POSTERIOR
from torch_atgm.steps.descriptors import NEUTRAL_COST
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.rounding import hard_match
from torch_atgm.steps.solve import Soft, soft_match
from torch_atgm.tensors import take_matched, to_indices, to_matrix


class _Explained(Outputs):
    """A match whose map, energy and evidence come from other outputs."""

    explanation: Outputs

    def energy(self) -> Tensor:
        return self.explanation.energy()

    def evidence(self) -> Tensor:
        return self.explanation.evidence()

    def geometric_evidence(self) -> Tensor:
        return self.explanation.geometric_evidence()

    def placed(self) -> Tensor:
        return self.explanation.placed()

    def map_parts(self, pair: int) -> dict[str, Tensor]:
        return self.explanation.map_parts(pair)


class StepOutputs(_Explained):
    """Runs the steps. The search's model explains their answer only when a field needs that.

    The features have `led`, (B,), where most matches are their row's cheapest.
    """

    def __init__(self, chunk: Chunk, options: Options, settings: Settings, dtype: torch.dtype) -> None:
        problem, self._options = chunk.problem.densified(dtype), options
        x, y, unary, edge_weights, shift_weights = (
            None if part is None else part.to(dtype)
            for part in (problem.x, problem.y, problem.unary, problem.edge_weights, problem.shift_weights)
        )
        assert x is not None and y is not None
        pairs = Pairs(
            x,
            y,
            problem.x_mask,
            problem.y_mask,
            problem.allowed,
            options.partial,
            math.radians(options.max_rotation),
            options.mirror,
            unary,
            certain=None if problem.known is None else to_matrix(problem.known, y.shape[1], torch.bool),
            edge_weights=edge_weights,
            shift_weights=shift_weights,
            scales=settings.scales,
            dustbin_cost=(options.unmatched_cost - NEUTRAL_COST) * options.partial,
        )
        self.soft = soft_match(pairs, settings.network, settings.temperature)
        self.log_probs = self.soft.offered()
        matrix = hard_match(self.soft.found.detach(), pairs, options.lap)
        super().__init__(chunk, to_indices(matrix), settings.temperature)
        assert unary is not None
        least = unary.detach().masked_fill(~pairs.allowed, torch.inf).min(2)
        self.led = 2 * (least.indices == self.indices).sum(1) > (self.indices >= 0).sum(1)

    def explain_by(self, outputs: Outputs) -> None:
        self.explanation = outputs

    @cached_property
    def explanation(self) -> Outputs:  # type: ignore[override]
        if self.chunk.large:
            return searched(self.chunk, self._options, self.temperature, self.indices)[0]
        return DenseOutputs(self.chunk, self.indices, self.temperature)

    def confidence(self) -> Tensor:
        return take_matched(self.soft.found, self.indices).clamp_max(0).exp() * (self.indices >= 0)


class Overruled(_Explained):
    """The search's answer for the `places` of the steps' chunk, of which some `stand`.

    The steps keep a small share of the soft match, and their matches among the
    points that the search leaves out.
    """

    def __init__(self, found: Outputs, steps: StepOutputs, places: list[int], stand: list[int]) -> None:
        self.explanation, self.stands, self._steps, self._places = found, stand, steps, places
        m, self._n = found.indices.shape[1], found.chunk.columns.shape[1]
        theirs = steps.indices[places, :m]
        taken = found.indices.new_zeros(len(places), self._n + 1).scatter(1, found.indices + 1, 1)
        self._kept = (found.indices < 0) & (theirs >= 0) & (taken.gather(1, theirs + 1) == 0)
        super().__init__(found.chunk, torch.where(self._kept, theirs, found.indices), found.temperature)

    @cached_property
    def log_probs(self) -> Tensor:  # type: ignore[override]
        own = self.explanation.log_probs
        theirs, alone, allowed = (part[self._places, : own.shape[1], : self._n] for part in self._steps.soft)  # type: ignore[index]
        found = torch.logaddexp(own.to(theirs.dtype) + math.log1p(-POSTERIOR.doubt), theirs + math.log(POSTERIOR.doubt))
        return Soft(found, alone, allowed).offered()

    def confidence(self) -> Tensor:
        own = self.explanation.confidence()
        return torch.where(self._kept, self._steps.confidence()[self._places, : own.shape[1]].to(own.dtype), own)
