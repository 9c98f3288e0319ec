"""Regularised Frank-Wolfe: a fixed number of steps, all of them tensor code of fixed shape.

    P <- argmax over the relaxed matches of <-grad E(P), P'> + H(P')

E is a sum of terms. Each step asks every term for its gains, which are minus its gradient at P in nats, and moves to
the oracle's answer. Autograd passes through all of it.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_atgm.steps.oracle import Oracle
from torch_atgm.steps.pairs import SoftMatch


class Term(Protocol):
    """One part of the objective. Its gains are (B, m, n), and its state is whatever it carries to the next step."""

    def opening(self) -> tuple[Tensor, Any]:
        """The gains before there is any match, and the first state."""

    def linearised(self, match: SoftMatch, state: Any, step: int) -> tuple[Tensor, Any]:
        """The gains at this match, and the next state. Steps count from 0."""


class Annealed(NamedTuple):
    """A term whose gains start at this `share` of their own, and reach them in so many `steps`."""

    term: Term
    share: float
    steps: int

    def opening(self) -> tuple[Tensor, Any]:
        gains, state = self.term.opening()
        return gains * self.share, state

    def linearised(self, match: SoftMatch, state: Any, step: int) -> tuple[Tensor, Any]:
        gains, state = self.term.linearised(match, state, step)
        return gains * self.share ** max(0, 1 - step / self.steps), state


class Schedule(NamedTuple):
    """How many `steps` follow the opening, and Sinkhorn's `rounds` in each and in the last.

    With (B, 1, 1) `own_steps`, of which none is below `fewest`, a pair keeps the gains of that step. Gradients pass
    through the last `tracked` steps, or through all.
    """

    steps: int
    rounds: int
    last_rounds: int
    own_steps: Tensor | None = None
    fewest: int = 1
    tracked: int | None = None


class Iterate(NamedTuple):
    """A match, and the gains and the terms' states that led to it."""

    match: SoftMatch
    gains: Tensor
    states: tuple[Any, ...]


def iterates(
    terms: Sequence[Term], oracle: Oracle, schedule: Schedule, temperature: Tensor | float = 1.0
) -> Iterator[Iterate]:
    """The opening, and then each step. The `temperature` divides the gains of the last."""
    gains, states = _summed([term.opening() for term in terms])
    match = oracle(gains, None, schedule.rounds)
    columns, rounds = match.columns, schedule.rounds
    yield Iterate(match, gains, states)
    untracked = 0 if schedule.tracked is None else schedule.steps - schedule.tracked
    for step in range(schedule.steps):
        with torch.no_grad() if step < untracked else nullcontext():
            found, states = _summed([term.linearised(match, states[k], step) for k, term in enumerate(terms)])
            if schedule.own_steps is None or step < schedule.fewest:
                gains, columns = found, match.columns
            else:
                moving = step < schedule.own_steps
                gains, columns = torch.where(moving, found, gains), torch.where(moving, match.columns, columns)
            if step == schedule.steps - 1:
                if isinstance(temperature, Tensor) or temperature != 1:
                    gains, columns = gains / temperature, columns / temperature
                rounds = schedule.last_rounds
            match = oracle(gains, columns, rounds)
        yield Iterate(match, gains, states)


def descend(terms: Sequence[Term], oracle: Oracle, schedule: Schedule, temperature: Tensor | float = 1.0) -> Iterate:
    for iterate in iterates(terms, oracle, schedule, temperature):
        last = iterate
    return last


def _summed(found: list[tuple[Tensor, Any]]) -> tuple[Tensor, tuple[Any, ...]]:
    gains = found[0][0]
    for more, _ in found[1:]:
        gains = gains + more
    return gains, tuple(state for _, state in found)
