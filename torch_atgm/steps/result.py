"""The fields that the steps give by themselves, each computed when it is first read. All have a leading B."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.assignment.sinkhorn import IMPOSSIBLE, SoftAssignment, proper
from torch_atgm.assignment.solve import Backend
from torch_atgm.eager import run_eagerly
from torch_atgm.steps.entries import Entries
from torch_atgm.steps.oracle import SoftMatch, sinkhorn
from torch_atgm.steps.points import PointObjective
from torch_atgm.steps.rounding import DENSE_ENTRIES, costs_of, dense_partners, partners
from torch_atgm.steps.solve import Solution
from torch_atgm.steps.symmetry import shared_among_equivalent, with_ties_broken
from torch_atgm.tensors import is_exporting, take_matched, to_matrix

_PLAIN_ROUNDS = 2


class StepResult:
    """Pairs outside (B,) `keep` have their geometry dropped from the soft match, though not from the hard one.

    With `mean_of_dropout`, every soft match of a standardised unary is half without geometry.
    """

    def __init__(self, solution: Solution, backend: Backend, keep: Tensor | None, mean_of_dropout: bool) -> None:
        self.pairs, self._solution, self._backend, self._keep = solution.pairs, solution, backend, keep
        self._averages = mean_of_dropout and self.pairs.scores is not None and self.pairs.fit_scores
        self._cache: dict[str, Any] = {}

    def _has_only_edges(self) -> bool:
        return self.pairs.x_edges is not None and not self.pairs.x.shape[2] and not is_exporting()

    def soft(self) -> SoftAssignment:
        """`log_probs`, `x_unmatched` and `y_unmatched`."""
        if "soft" not in self._cache:
            match = self._solution.match(dense=True, keep=self._keep)
            log_probs, objective = match.log_probs, self._solution.objective
            if self._averages and isinstance(objective, PointObjective):
                plain = sinkhorn(self.pairs, match.candidates, objective.logits_without_geometry(), None, _PLAIN_ROUNDS)
                log_probs = torch.logaddexp(log_probs, plain.log_probs) - math.log(2)
            self._cache["soft"] = proper(log_probs, match.candidates.allowed, self.pairs.partial, match.duals)
        soft: SoftAssignment = self._cache["soft"]
        return soft

    def _rounded(self) -> SoftMatch:
        """The match behind `indices`. One that must be complete needs all entries, where they are at hand or few."""
        pairs = self.pairs
        if pairs.partial or is_exporting():
            return self._solution.match()
        few = pairs.x.shape[1] * pairs.y.shape[1] <= DENSE_ENTRIES
        return self._solution.match(dense=few or (pairs.scores is not None and pairs.scores.right is None))

    def indices(self) -> Tensor:
        if "indices" not in self._cache:
            match = self._rounded()
            found = partners(self.pairs, match.candidates, match.log_probs, self._backend)
            if self._has_only_edges():
                found = run_eagerly(with_ties_broken, self.pairs, found, match.log_probs)
            self._cache["indices"] = found
        indices: Tensor = self._cache["indices"]
        return indices

    def confidence(self) -> Tensor:
        match, indices = self._rounded(), self.indices()
        entries, allowed = match.candidates
        p = match.log_probs.clamp(IMPOSSIBLE, 0.0).exp() * allowed
        if self._has_only_edges():
            p = run_eagerly(shared_among_equivalent, self.pairs, p)
        if entries.chosen is None:
            return take_matched(p, indices)
        return (p * (entries.chosen == indices[..., None])).sum(2)

    def assignment(self) -> Tensor:
        """`indices` as a matrix, with the gradient of the assignment's autograd function."""
        pairs, backend = self.pairs, self._backend
        matrix = to_matrix(self.indices(), pairs.y.shape[1], pairs.x.dtype)
        if not (torch.is_grad_enabled() and (log_probs := self.soft().log_probs).requires_grad):
            return matrix
        allowed = pairs.candidates(Entries()).allowed
        solved: Tensor = LinearAssignment.apply(
            costs_of(pairs, log_probs), allowed, lambda costs: dense_partners(pairs, costs, allowed, backend)
        )
        return matrix + (solved - solved.detach())

    def relaxed(self) -> Tensor:
        match = self._solution.match(dense=True)
        return match.log_probs.detach().exp() * match.candidates.allowed

    def edge_weights(self) -> Tensor:
        lengths = self._solution.prediction().lengths
        assert lengths is not None
        return self._as_matrix(lengths.weights)

    def shift_weights(self) -> Tensor:
        weights = self._solution.prediction().shift_weights
        assert weights is not None
        return self._as_matrix(weights)

    def _as_matrix(self, weights: Tensor) -> Tensor:
        """(K, B, m) weights of the last step's edges -> (B, m, m)."""
        rows, mask = self._solution.prediction().rows, self.pairs.x_mask
        assert rows is not None
        rows, weights = rows[:, -len(mask) :], weights[:, -len(mask) :]  # of graphs, those of the last start
        empty = weights.new_zeros(*mask.shape, mask.shape[1])
        return Entries(rows.permute(1, 2, 0)).added_to(empty, (weights * mask).permute(1, 2, 0))

    def follows_unary(self) -> Tensor:
        """(B,): whether most partners are their row's best by the unary alone."""
        unary = self._solution.objective.unary(self._solution.last.state)  # type: ignore[attr-defined]
        indices = self.indices()
        return 2 * (unary.best.entries.chosen[..., 0] == indices).sum(1) > (indices >= 0).sum(1)
