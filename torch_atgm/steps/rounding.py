"""From the soft match to each point's partner: the last oracle of Frank-Wolfe, without the entropy."""

import torch
from torch import Tensor

from torch_atgm.assignment import device
from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.assignment.solve import Backend, solve_allowed, solve_listed
from torch_atgm.modes import is_exporting
from torch_atgm.steps.oracle import Oracle, SoftMatch
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.support import Candidates, Entries, candidates_at
from torch_atgm.tensors import real_first, take_matched

# With `partial`, a match must be this likely. A less likely one lowers F1 on average.
LEAST_PROBABILITY = 0.3
# The log-odds by which a caller who asks for a full match believes in each of its pairs.
FULL_MATCH_NATS = 5.0


def costs_of(pairs: Pairs, log_probs: Tensor) -> Tensor:
    """The costs whose assignment has the most partners right.

    Points that must all be matched get the likeliest match, which without geometry is the unary's own.
    """
    return LEAST_PROBABILITY - log_probs.exp() if pairs.partial or pairs.x_edges is not None else -log_probs


def dense_partners(pairs: Pairs, costs: Tensor, allowed: Tensor, backend: Backend) -> Tensor:
    """(B, m) partners or -1, for (B, m, n) `costs`."""
    if pairs.reach is not None and not pairs.partial:  # as many as can be, since some may have no partner in reach
        return solve_allowed(costs.clamp_max(-IMPOSSIBLE / 100) + IMPOSSIBLE, allowed, True, backend)
    if pairs.barred is not None:  # a mask that is only a huge cost gives way where nothing else is left
        dearest = costs.where(allowed, 0).amax((1, 2), keepdim=True) + 1
        costs = costs.where(allowed, dearest * costs.shape[1])
        allowed = candidates_at(pairs._replace(forbidden=pairs.barred), Entries()).allowed
    return solve_allowed(costs, allowed, pairs.partial, backend)


def partners(pairs: Pairs, match: SoftMatch, backend: Backend) -> Tensor:
    """(B, m) partners or -1."""
    (entries, allowed), log_probs = match.candidates, match.log_probs.detach()
    if is_exporting():
        return _mutual_best(pairs, match.candidates, log_probs)
    if entries.chosen is None:
        return dense_partners(pairs, costs_of(pairs, log_probs), allowed, backend)

    m, n = pairs.x.shape[1], pairs.y.shape[1]
    if not pairs.partial:  # a row's other columns are at best as likely as its worst candidate
        worst = log_probs.where(allowed, 0).amin(2, keepdim=True)
        found = solve_listed((worst - 1 - log_probs).where(allowed, 0), entries.chosen, n, backend)
        return found if pairs.reach is not None else _completed(pairs, found)
    costs = costs_of(pairs, log_probs).where(allowed, 0)
    if backend == "auto" and not torch.compiler.is_compiling() and device.suits_kernel(costs.device, m, n):
        costs = entries.added_to(costs.new_zeros(len(costs), m, n), costs)
        return solve_allowed(costs, costs < 0, True, backend)
    return solve_listed(costs, entries.chosen, n, backend)


def sparse_confidence(oracle: Oracle, match: SoftMatch, indices: Tensor) -> Tensor:
    """(B, m): the probability of each partner, for a `match` at the candidates."""
    own = (match.probabilities() * (indices[..., None] == match.candidates.entries.chosen)).sum(2)
    if not oracle.has_slack:
        return own
    rows, columns = oracle.remainder(match)
    return own + rows * columns.gather(1, indices.clamp_min(0)) * (indices >= 0)


def unforced_share(entries: Entries, logits: Tensor, indices: Tensor) -> Tensor:
    """(B, m): the probability that a pair of a full match is real. The last few points must take each other, and are
    sure of that however badly they suit. Only their `logits` show it."""
    if entries.chosen is None:
        return (take_matched(logits, indices) + FULL_MATCH_NATS).sigmoid()
    return ((logits * (indices[..., None] == entries.chosen)).sum(2) + FULL_MATCH_NATS).sigmoid()


def best_probabilities(match: SoftMatch, y_mask: Tensor) -> tuple[Tensor, Tensor]:
    """(B, m) and (B, n): the largest probability in each row and in each column."""
    entries = match.candidates.entries
    p, chosen = match.probabilities() / entries.of_columns(match.sums()[1].clamp_min(1)), entries.chosen
    if chosen is None:
        return p.amax(2), p.amax(1)
    return p.amax(2), p.new_zeros(y_mask.shape).scatter_reduce(1, chosen.flatten(1), p.flatten(1), "amax")


def assignment_gradient(pairs: Pairs, log_probs: Tensor, backend: Backend) -> Tensor:
    """(B, m, n) zeros that have the gradient of the assignment's autograd function."""
    allowed = candidates_at(pairs, Entries()).allowed
    solved: Tensor = LinearAssignment.apply(
        costs_of(pairs, log_probs), allowed, lambda costs: dense_partners(pairs, costs, allowed, backend)
    )
    return solved - solved.detach()


def _completed(pairs: Pairs, found: Tensor) -> Tensor:
    """The points that no candidate is left for are paired in order. Nothing favours any pairing of them."""
    taken = found.new_zeros(len(found), pairs.y.shape[1] + 1).scatter(1, found + 1, 1)[:, 1:]
    free_rows, free_columns = pairs.x_mask & (found < 0), pairs.y_mask & (taken == 0)
    ranks = free_rows.cumsum(1) - 1
    others = real_first(free_columns).gather(1, ranks.clamp(0, pairs.y.shape[1] - 1))
    return others.where(free_rows & (ranks < free_columns.sum(1, keepdim=True)), found)


def _mutual_best(pairs: Pairs, candidates: Candidates, log_probs: Tensor) -> Tensor:
    """An exact assignment cannot be exported. Here each column goes to the likeliest row that has it as its best."""
    best, places = log_probs.where(candidates.allowed, IMPOSSIBLE).max(2, keepdim=True)
    best, columns = best[..., 0].exp(), candidates.entries.column_at(places)[..., 0]

    def wins(values: Tensor) -> Tensor:
        return values >= values.new_zeros(pairs.y_mask.shape).scatter_reduce(1, columns, values, "amax").gather(
            1, columns
        )

    # Among rows that tie, the last one wins.
    numbers = torch.arange(1, best.shape[1] + 1, device=best.device).to(best.dtype)
    return columns.where(wins(numbers * wins(best)) & (best > (LEAST_PROBABILITY if pairs.partial else 0)), -1)
