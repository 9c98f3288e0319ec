"""The last oracle of Frank-Wolfe, without the entropy: one exact assignment."""

import torch
from torch import Tensor

from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.assignment.solve import Backend, solve_masked
from torch_atgm.tensors import anywhere

# With `partial`, a match must be this likely. A less likely one lowers F1 on average.
LEAST_PROBABILITY = 0.25


def hard_match(log_probs: Tensor, allowed: Tensor, partial: bool, backend: Backend) -> Tensor:
    """(B, m, n) 0/1 matrices: the likeliest full match or, with `partial`, the one with most partners right."""
    if log_probs.numel() == 0:
        return log_probs.clone()
    cost = LEAST_PROBABILITY - log_probs.exp() if partial else -log_probs
    matrix: Tensor = LinearAssignment.apply(
        cost, allowed, lambda costs: (_gainful if partial else _cheapest)(costs, allowed, backend)
    )
    return matrix


def _gainful(cost: Tensor, allowed: Tensor, backend: Backend) -> Tensor:
    rows, columns = (torch.full((len(cost),), size, device=cost.device) for size in cost.shape[1:])
    return Assigner(rows, columns, backend, ~allowed).partial(cost[:, None])[:, 0]


def _cheapest(cost: Tensor, allowed: Tensor, backend: Backend) -> Tensor:
    return solve_masked(cost.masked_fill(~allowed, torch.inf), anywhere(allowed, 2), anywhere(allowed, 1), backend)
