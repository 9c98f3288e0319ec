"""From the soft match to each point's partner: the last oracle of Frank-Wolfe, without the entropy."""

import torch
from torch import Tensor

from torch_atgm.assignment import device
from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.assignment.solve import Backend, solve_allowed, solve_listed
from torch_atgm.steps.entries import Candidates
from torch_atgm.steps.pairs import Pairs
from torch_atgm.tensors import is_exporting, real_first

# With `partial`, a match must be this likely. A less likely one lowers F1 on average.
LEAST_PROBABILITY = 0.3
# Up to so many entries a pair, a dense assignment is quick.
DENSE_ENTRIES = 1 << 20


def costs_of(pairs: Pairs, log_probs: Tensor) -> Tensor:
    """The costs whose assignment has the most partners right.

    Points that must all be matched get the likeliest match, which without geometry is the unary's own.
    """
    return LEAST_PROBABILITY - log_probs.exp() if pairs.partial or pairs.x_edges is not None else -log_probs


def dense_partners(pairs: Pairs, costs: Tensor, allowed: Tensor, backend: Backend) -> Tensor:
    """(B, m) partners or -1, for (B, m, n) `costs`."""
    if pairs.reach is not None and not pairs.partial:  # as many as can be, since some may have no partner in reach
        return solve_allowed(costs.clamp_max(-IMPOSSIBLE / 100) + IMPOSSIBLE, allowed, True, backend)
    return solve_allowed(costs, allowed, pairs.partial, backend)


def partners(pairs: Pairs, candidates: Candidates, log_probs: Tensor, backend: Backend) -> Tensor:
    """(B, m) partners or -1, for (B, m, K) `log_probs` at the `candidates`."""
    (entries, allowed), log_probs = candidates, log_probs.detach()
    if is_exporting():
        return _mutual_best(pairs, candidates, log_probs)
    if entries.chosen is None:
        return dense_partners(pairs, costs_of(pairs, log_probs), allowed, backend)

    m, n = pairs.x.shape[1], pairs.y.shape[1]
    if not pairs.partial:  # a row's other columns are at best as likely as its worst candidate
        worst = log_probs.where(allowed, 0).amin(2, keepdim=True)
        found = solve_listed((worst - 1 - log_probs).where(allowed, 0), entries.chosen, n, backend)
        return found if pairs.reach is not None else _completed(pairs, found)
    costs = costs_of(pairs, log_probs).where(allowed, 0)
    if (
        backend == "auto"
        and m * n <= DENSE_ENTRIES
        and not torch.compiler.is_compiling()
        and device.has_kernel(costs.device)
    ):
        costs = entries.added_to(costs.new_zeros(len(costs), m, n), costs)
        return solve_allowed(costs, costs < 0, True, backend)
    return solve_listed(costs, entries.chosen, n, backend)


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
    return columns.where(wins(numbers * wins(best)) & (best > LEAST_PROBABILITY * pairs.partial), -1)
