"""The steps as a method. This is plain tensor code, which reads nothing from a device."""

import torch
from torch import Tensor

from torch_atgm.assignment.soft import SoftAssignment
from torch_atgm.matching import WEIGHT_FIELDS, Matching
from torch_atgm.modes import is_exporting, readable, without_autocast
from torch_atgm.options import Options
from torch_atgm.pipeline.evidence import step_evidence
from torch_atgm.pipeline.faults import checked, checked_settings
from torch_atgm.pipeline.fields import Fields
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.pipeline.stepping import check_bytes, step_bytes, take_steps
from torch_atgm.steps.matcher import Outcome
from torch_atgm.steps.rounding import assignment_gradient, best_probabilities


def is_tracked(inputs: Inputs, settings: Settings) -> bool:
    given = *inputs.tensors().values(), settings.temperature, *settings.scales
    learns = settings.network is not None or any(isinstance(value, Tensor) and value.requires_grad for value in given)
    return learns and torch.is_grad_enabled()


class StepFields(Fields):
    def __init__(self, inputs: Inputs, options: Options, settings: Settings, steps: Outcome) -> None:
        super().__init__(inputs, options, settings)
        self.steps = steps

    @classmethod
    def run(cls, inputs: Inputs, options: Options, settings: Settings) -> Matching:
        with without_autocast(inputs.x.device):
            settings = checked_settings(settings, inputs.x, inputs.step_dtype, readable(inputs.x))
            if not is_exporting():  # a check would fix the sizes
                needed = cls.bytes_for(inputs, is_tracked(inputs, settings))
                (count, m), n = inputs.x.shape[:2], inputs.y.shape[1]
                check_bytes(needed, count, m, n, inputs.x_edges is not None, options.memory_limit_gb)
            inputs = checked(inputs, options, readable(inputs.x))
            if inputs.is_empty:
                return Fields(inputs, options, settings).matching()
            return cls(inputs, options, settings, cls.solve(inputs, options, settings)).matching()

    @staticmethod
    def bytes_for(inputs: Inputs, tracked: bool) -> int:
        return step_bytes(inputs, tracked)

    @staticmethod
    def solve(inputs: Inputs, options: Options, settings: Settings) -> Outcome:
        return take_steps(inputs, options, settings)

    def is_on_host(self, name: str) -> bool:
        return name in ("transformed", "transform", "energy", "evidence")

    def extra_names(self) -> list[str]:
        return list(WEIGHT_FIELDS) if self.inputs.x.shape[2] else []

    def partners(self) -> Tensor:
        return self.steps.indices()

    def partner_probability(self) -> Tensor:
        return self.steps.confidence()

    def soft_match(self) -> SoftAssignment:
        if "steps" not in self._cache:
            self._cache["steps"] = self.steps.soft(self.settings.dropout)
        soft: SoftAssignment = self._cache["steps"]
        return soft

    def likeliest(self) -> tuple[Tensor, Tensor]:
        (rows, columns), copies = best_probabilities(self.steps.rounded(), self.inputs.y_mask), self.inputs.copies
        return (rows, columns) if copies is None else (copies.of_rows(rows), columns.gather(1, copies.y.first))

    def _shared(self, matrix: Tensor) -> Tensor:
        return matrix if self.inputs.copies is None else self.inputs.copies.shared(matrix)

    def relaxed(self) -> Tensor:
        return self._shared(self.steps.log_probs().detach().exp() * self.steps.match(dense=True).candidates.allowed)

    def assignment(self) -> Tensor:
        if not (torch.is_grad_enabled() and (log_probs := self.soft_match().log_probs).requires_grad):
            return self.hard_matrix()
        return self.hard_matrix() + self._shared(assignment_gradient(self.steps.pairs, log_probs, self.options.lap))

    def weights(self, name: str) -> Tensor:
        mask, prediction = self.inputs.x_mask, self.steps.state.prediction
        assert prediction.rows is not None and prediction.lengths is not None and prediction.shift_weights is not None
        weights = prediction.lengths.weights if name == "edge_weights" else prediction.shift_weights
        # The last step's (K, B, m) edges. Of graphs, they are those of the last start.
        rows, weights = (part[:, -len(mask) :].permute(1, 2, 0) for part in (prediction.rows, weights))
        found = weights.new_zeros(*mask.shape, mask.shape[1]).scatter_add(2, rows, weights * mask[..., None])
        return found if self.inputs.copies is None else self.inputs.copies.of_rows(found)

    def transformed(self) -> Tensor:
        return self.with_gradient_of_match(super().transformed())

    def with_gradient_of_match(self, moved: Tensor) -> Tensor:
        """A smooth map is fitted to the hard match, which has no gradient. So the scores get that of PY, as if each row
        of P were their softmax. In it, a point without a partner stays where the map has `moved` it."""
        inputs, unary = self.inputs, self.steps.state.scores.unary
        if unary is None or not (
            torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in unary.scores)
        ):
            return moved
        match, y = self.steps.rounded(), inputs.y.detach().to(moved).where(inputs.y_mask[..., None], 0)
        entries, p = match.candidates.entries, match.probabilities().detach().to(moved)
        scores = unary.at(entries)[-len(moved) :].to(moved)  # of graphs, those of the last start
        change = p * (scores - scores.detach())
        change = change - p * change.sum(2, keepdim=True)
        zeros = entries.times(change, y, torch.zeros_like(moved)) - change.sum(2, keepdim=True) * moved.detach()
        return moved + (zeros if inputs.copies is None else inputs.copies.of_rows(zeros))

    def evidence(self) -> Tensor:
        return self.maps().field("evidence") if self.steps.state.scores.unary is None else step_evidence(self.steps)
