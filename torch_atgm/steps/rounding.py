"""The last oracle of Frank-Wolfe, without the entropy: one exact assignment."""

import torch
from torch import Tensor

from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.assignment.solve import Backend, solve_masked
from torch_atgm.steps.pairs import Pairs
from torch_atgm.tensors import anywhere

# With `partial`, a match must be this likely. A less likely one lowers F1 on average.
LEAST_PROBABILITY = 0.3


def hard_match(log_probs: Tensor, pairs: Pairs, backend: Backend) -> Tensor:
    """(B, m, n) 0/1 matrices: the match with most partners right.

    Points that must all be matched get the likeliest match, which without geometry is the unary's own.
    """
    allowed, partial = pairs.allowed, pairs.partial
    if log_probs.numel() == 0:
        return log_probs.clone()
    cost = LEAST_PROBABILITY - log_probs.exp() if partial or pairs.x_edges is not None else -log_probs
    matrix: Tensor = LinearAssignment.apply(
        cost, allowed, lambda costs: (_gainful if partial else _cheapest)(costs, allowed, backend)
    )
    return matrix


def _gainful(cost: Tensor, allowed: Tensor, backend: Backend) -> Tensor:
    rows, columns = (torch.full((len(cost),), size, device=cost.device) for size in cost.shape[1:])
    return Assigner(rows, columns, backend, ~allowed).partial(cost[:, None])[:, 0]


def _cheapest(cost: Tensor, allowed: Tensor, backend: Backend) -> Tensor:
    return solve_masked(cost.masked_fill(~allowed, torch.inf), anywhere(allowed, 2), anywhere(allowed, 1), backend)
