"""Regularised Frank-Wolfe: a fixed number of steps, all of them tensor code of fixed shape.

    P <- argmax over the relaxed matches of <-grad E(P), P'> + H(P'),    E = U + G + F + any further terms

This is Frank-Wolfe with an entropy term H and full steps (Le-Huu and Alahari, "Regularized Frank-Wolfe for Dense
CRFs", 2021). U is in `scores.py`, G and F are in `terms.py`, and `block.py` predicts what those two ask of each point.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_atgm.assignment.soft import SoftAssignment
from torch_atgm.assignment.solve import Backend
from torch_atgm.geometry.frames import mapped
from torch_atgm.modes import is_exporting, pytree, readable
from torch_atgm.steps import rounding
from torch_atgm.steps.block import Geometry
from torch_atgm.steps.network import BLOCKS, Network
from torch_atgm.steps.oracle import Oracle, SoftMatch, proper
from torch_atgm.steps.own_terms import OwnTerm, own_terms
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.rivals import has_fitted_origin
from torch_atgm.steps.scores import UnaryTerm, scores_for
from torch_atgm.steps.support import Candidates, Entries, Support, fits
from torch_atgm.steps.terms import LengthTerm, Prediction, ShiftTerm, StepView, Term
from torch_atgm.tensors import take_matched


class State(NamedTuple):
    """What the last match has led to, and the oracle's `duals` at that match."""

    scores: UnaryTerm
    prediction: Prediction
    terms: tuple[Term, ...]
    duals: Tensor | None = None


class Matcher(NamedTuple):
    """The parts are chosen once, by `matcher_for`, and the loop only calls them."""

    scores: UnaryTerm
    geometry: Geometry
    terms: tuple[Term, ...]
    support: Support
    oracle: Oracle
    schedule: "Schedule"

    def steps(self) -> Iterator[tuple[SoftMatch, State]]:
        """Each step's match, and what follows from it."""
        with self.schedule.tracking(0):
            state = State(self.scores, self.geometry.start(self.scores), self.terms)
        for step in range(self.schedule.steps):
            with self.schedule.tracking(step):
                match = self.oracle.solve(*self.logits(state), state.duals, self.schedule.rounds)
                prediction = self.geometry.update(state.prediction, match, state.scores, step)
                scores = state.scores.after(match, prediction.place, prediction.variance, step)
                terms = tuple([term.after(match, step) for term in state.terms])
            state = self.schedule.advanced(state, State(scores, prediction, terms, match.duals), step)
            yield match, state

    def logits(self, state: State, dense: bool = False, keep: Tensor | None = None) -> tuple[Candidates, Tensor]:
        """Minus the gradient, at the candidates or, if `dense`, everywhere. Pairs outside `keep` have no geometry."""
        scores, prediction = state.scores, state.prediction
        place, y = mapped(prediction.place, prediction.whitener), mapped(self.geometry.y, prediction.whitener)
        selection = self.support.select(scores.best, place, y, dense)
        view = StepView(prediction, selection, scores.gates(keep), place, y)
        logits = scores.logits(prediction.heads, selection.logit.entries, keep)
        for term in state.terms:
            logits = term.added_to(logits, view)
        return selection.logit, logits


def matcher_for(pairs: Pairs, network: Network) -> Matcher:
    scores = scores_for(pairs, network)
    geometry = Geometry(scores, network)
    # Without scores only G tells where to look, and at first it is wide. A caller's term may favour any column.
    is_wide = scores.unary is None or len(pairs.terms) > 0
    support, oracle = Support(pairs, is_wide), Oracle(pairs, slack=has_fitted_origin(pairs) and not is_wide)
    terms: tuple[Term, ...] = ShiftTerm(scores, geometry.log_volume), LengthTerm(scores, geometry.y)
    terms += own_terms(pairs, support.everything()) if pairs.terms else ()
    schedule = _WITHOUT_SCORES if scores.unary is None else _schedule_with_scores(pairs)
    return Matcher(scores, geometry, terms, support, oracle, schedule)


class Schedule(NamedTuple):
    steps: int
    # Sinkhorn's rounds in each step, and for the match that is returned.
    rounds: int
    last_rounds: int
    # Gradients pass through so many of the last steps. Through more they are mostly noise.
    tracked: int
    # (B, 1) each pair's own number of steps, if they differ.
    own_steps: Tensor | None = None

    def tracking(self, step: int) -> Any:
        fewest = self.steps if self.own_steps is None else _FEWEST_STEPS
        return torch.no_grad() if step < fewest - self.tracked else nullcontext()

    def advanced(self, old: State, new: State, step: int) -> State:
        """A pair that has taken its own steps stands still, and one that has more to take than are tracked has no
        gradient yet. The scores are final by then."""
        if (own_steps := self.own_steps) is None:
            return new
        parts = new[1:]
        if step >= _FEWEST_STEPS:
            parts = pytree.tree_map(lambda own, other: _where(step < own_steps, own, other), parts, old[1:])
        if step < self.steps - self.tracked and torch.is_grad_enabled():
            parts = pytree.tree_map(lambda own: _where(step >= own_steps - self.tracked, own, None), parts)
        return State(new.scores, *parts)


def _where(chosen: Tensor, own: Any, other: Any) -> Any:
    """`own` in the (B, 1) `chosen` pairs. Elsewhere the `other`, or without one the same values with no gradient."""
    if not isinstance(own, Tensor) or (other is None and not own.requires_grad):
        return own
    return own.where(chosen, own.detach() if other is None else other)


# With scores, a pair takes one more step above each of these sizes, since inliers have farther to spread.
_FEWEST_STEPS, _SIZES = 2, (48, 192)
_TRACKED, _PLAIN_ROUNDS = 2, 2
_WITHOUT_SCORES = Schedule(steps=2 * BLOCKS, rounds=4, last_rounds=12, tracked=_TRACKED)


def _schedule_with_scores(pairs: Pairs) -> Schedule:
    """It follows from each pair's own size, so that padding changes nothing."""
    m, n = pairs.x.shape[1], pairs.y.shape[1]
    steps = _FEWEST_STEPS + sum(not (fits(m, size) and fits(n, size)) for size in _SIZES)
    # Scores in nats may be far sharper than standardised ones, and then take more rounds to balance.
    rounds, last_rounds = (1, 8) if pairs.fit_scores else (2, 20)
    # Each step has layers of its own, which learn only if gradients pass through all of these few.
    schedule = Schedule(steps, rounds, last_rounds, tracked=BLOCKS if pairs.learns else _TRACKED)
    if steps == _FEWEST_STEPS:
        return schedule
    sizes = torch.maximum(pairs.x_mask.sum(1), pairs.y_mask.sum(1))[:, None]
    own_steps = _FEWEST_STEPS + (sizes > _SIZES[0]).long() + (sizes > _SIZES[1]).long()
    return schedule if readable(own_steps) and (own_steps == steps).all() else schedule._replace(own_steps=own_steps)


class Dropout(NamedTuple):
    """Of geometry, from the soft match alone. Only the (B,) pairs in `keep` have any. A layer without parameters draws
    no random numbers, and in training takes the `mean` of the two soft matches instead."""

    keep: Tensor | None = None
    mean: bool = False


class Outcome:
    """Where the steps end. Each last solve is made once, when it is first asked for."""

    def __init__(self, matcher: Matcher, temperature: Tensor | float, backend: Backend) -> None:
        self.matcher, self.pairs, self.oracle = matcher, matcher.scores.pairs, matcher.oracle
        self.temperature, self.backend = temperature, backend
        # What is kept must have its gradient, even if its first reader needs none.
        self._grad = torch.is_grad_enabled()
        for _, state in matcher.steps():
            self.state = state
        self._cache: dict[str, Any] = {}
        # Those of the last solve, by whether it was dense.
        self._logits: dict[bool, Tensor] = {}

    @property
    def _may_be_forced(self) -> bool:
        """Whether this is a full match whose logits tell a real pair from a forced one, as the shipped weights' do."""
        pairs = self.pairs
        return not pairs.partial and pairs.fit_scores and pairs.scores is not None and not pairs.learns

    def _solved(self, dense: bool, keep: Tensor | None = None) -> SoftMatch:
        (candidates, logits), duals = self.matcher.logits(self.state, dense, keep), self.state.duals
        assert duals is not None
        if keep is None and self._may_be_forced:
            self._logits[candidates.entries.chosen is None] = logits
        duals = duals if keep is None else duals * keep[:, None]
        if isinstance(self.temperature, Tensor) or self.temperature != 1:
            logits, duals = logits / self.temperature, duals / self.temperature
        return self.oracle.solve(candidates, logits, duals, self.matcher.schedule.last_rounds)

    def match(self, dense: bool) -> SoftMatch:
        """At all entries if `dense`, and otherwise at the candidates."""
        name = "dense" if dense or self.matcher.support.is_dense else "sparse"
        if name not in self._cache:
            with torch.set_grad_enabled(self._grad):
                self._cache[name] = self._solved(name == "dense")
        match: SoftMatch = self._cache[name]
        return match

    def log_probs(self) -> Tensor:
        """(B, m, n), without dropout."""
        if "finished" not in self._cache:
            with torch.set_grad_enabled(self._grad):
                self._cache["finished"] = self.oracle.finished(self.match(dense=True))
        log_probs: Tensor = self._cache["finished"]
        return log_probs

    def soft(self, dropout: Dropout) -> SoftAssignment:
        match = self.match(dense=True) if dropout.keep is None else self._solved(True, dropout.keep)
        log_probs, scores = self.log_probs() if dropout.keep is None else self.oracle.finished(match), self.state.scores
        if dropout.mean and (logits := scores.logits_without_geometry()) is not None:
            for term in self.state.terms:
                logits = logits + term.logits() if isinstance(term, OwnTerm) else logits
            plain = self.oracle.solve(match.candidates, logits, None, _PLAIN_ROUNDS)
            log_probs = torch.logaddexp(log_probs, self.oracle.finished(plain)) - math.log(2)
        return proper(log_probs, match.candidates.allowed, self.pairs.partial, match.duals)

    def rounded(self) -> SoftMatch:
        """The match behind `indices`. It depends on the kind of input alone, so that padding changes nothing."""
        is_sparse = self.pairs.partial or is_exporting() or (self.pairs.described and self.oracle.has_slack)
        return self.match(dense=not is_sparse)

    def indices(self) -> Tensor:
        if "indices" not in self._cache:
            self._cache["indices"] = self._partners()
        indices: Tensor = self._cache["indices"]
        return indices

    def _partners(self) -> Tensor:
        return rounding.partners(self.pairs, self.rounded(), self.backend)

    def confidence(self) -> Tensor:
        match = self.rounded()
        if match.candidates.entries.chosen is None:
            found = take_matched(match.probabilities(self.log_probs()), self.indices())
        else:
            found = rounding.sparse_confidence(self.oracle, match, self.indices())
        if self.pairs.partial:  # a few rounds of Sinkhorn's algorithm can leave two rows sure of one column
            return found / match.sums()[1].gather(1, self.indices().clamp_min(0)).clamp_min(1)
        if not self._may_be_forced:
            return found
        entries = match.candidates.entries
        real = rounding.unforced_share(entries, self._logits[entries.chosen is None], self.indices())
        return found * (real if self.pairs.known is None else real.where(self.pairs.known < 0, 1))

    def are_strangers(self, partners: Tensor) -> Tensor:
        """(B, m): whether the scores rule these `partners` out."""
        unary = self.state.scores.unary
        if unary is None or unary.floor is None:
            return torch.zeros_like(partners, dtype=torch.bool)
        return (unary.at(Entries(partners.clamp_min(0)[..., None])) < unary.floor)[..., 0] & (partners >= 0)

    def is_best(self, partners: Tensor | None = None) -> Tensor:
        """(B, m): whether a point's partner, here or among other `partners`, is its best by score."""
        best = self.state.scores.best
        assert best is not None and best.entries.chosen is not None
        return best.entries.chosen[..., 0] == (self.indices() if partners is None else partners)
