"""Regularised Frank-Wolfe: a fixed number of steps, all of them tensor code of fixed shape.

    P <- argmax over the relaxed matches of <-grad E(P), P'> + H(P')

This is Frank-Wolfe with an entropy term H and full steps (Le-Huu and Alahari, "Regularized Frank-Wolfe for Dense
CRFs", 2021). An objective gives -grad E as logits, and `oracle.py` solves for P.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_atgm.steps.entries import Candidates
from torch_atgm.steps.oracle import SoftMatch, sinkhorn
from torch_atgm.steps.pairs import Pairs


class Objective(Protocol):
    """E. Its state is what it has made of the last match."""

    def start(self) -> Any:
        """The state before there is any match."""

    def update(self, state: Any, match: SoftMatch, step: int) -> Any:
        """The state at this `match`. Steps count from 0."""

    def logits(self, state: Any, dense: bool = False, keep: Tensor | None = None) -> tuple[Candidates, Tensor]:
        """Some candidates for each point, or all if `dense`, and minus the gradient at each."""


class Schedule(NamedTuple):
    steps: int
    # Sinkhorn's rounds in each step, and for the match that is returned.
    rounds: int
    last_rounds: int
    # Gradients pass through so many of the last steps. Through more they are mostly noise.
    tracked: int
    # (B, 1) each pair's own number of steps, if they differ, and the least that any may have.
    own_steps: Tensor | None = None
    fewest: int | None = None


class Iterate(NamedTuple):
    """The objective's `state`, and the oracle's `duals` at the match that led to it."""

    state: Any
    duals: Tensor | None


def iterates(objective: Objective, pairs: Pairs, schedule: Schedule) -> Iterator[tuple[SoftMatch, Iterate]]:
    """Each step's match, and what follows from it."""
    fewest = schedule.fewest or schedule.steps
    first_tracked = fewest - schedule.tracked
    with torch.no_grad() if first_tracked > 0 else nullcontext():
        last = Iterate(objective.start(), None)
    for step in range(schedule.steps):
        with torch.no_grad() if step < first_tracked else nullcontext():
            candidates, logits = objective.logits(last.state)
            match = sinkhorn(pairs, candidates, logits, last.duals, schedule.rounds)
            new = Iterate(objective.update(last.state, match, step), match.duals)
        if schedule.own_steps is not None and step >= fewest:  # a pair that has taken its own steps stands still
            new = _where(step < schedule.own_steps, new, last)
        if schedule.own_steps is not None and step < schedule.steps - schedule.tracked and torch.is_grad_enabled():
            new = _where(step >= schedule.own_steps - schedule.tracked, new, None)
        last = new
        yield match, last


def descend(objective: Objective, pairs: Pairs, schedule: Schedule) -> Iterate:
    for _, iterate in iterates(objective, pairs, schedule):
        last = iterate
    return last


def _where(chosen: Tensor, new: Iterate, other: Iterate | None) -> Iterate:
    """`new` in the (B, 1) `chosen` pairs. Elsewhere the `other`, or without one the same values with no gradient."""

    def choose(own: Any, theirs: Any) -> Any:
        if other is None:
            return own.where(chosen, own.detach()) if own is not None and own.requires_grad else own
        return own if own is theirs else own.where(chosen, theirs)

    merged: Iterate = tree_map(choose, new, new if other is None else other)
    return merged
