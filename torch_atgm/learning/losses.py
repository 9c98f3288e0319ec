"""Losses against (..., m) true partners: -1 for a point that has none, and any lower number for one to ignore.

PyTorch marks those with -100, and glue-factory with -2. Each loss is a mean over the real points whose truth is known.
"""

import torch
from torch import Tensor

from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.assignment.solve import solve_allowed
from torch_atgm.matching import Matching
from torch_atgm.modes import run_eagerly
from torch_atgm.tensors import take_matched, to_matrix

# The least chance of "no partner" that float32 can tell from rounding in a row's sum.
_LEAST_CHANCE = 1e-5
_KNEE = 3.0
IGNORED = -100


def is_ignored(truth: Tensor) -> Tensor:
    return truth < -1


def _real_rows(matrix: Tensor, truth: Tensor, x_mask: Tensor | None) -> tuple[Tensor, Tensor]:
    real = torch.ones_like(truth, dtype=torch.bool) if x_mask is None else x_mask
    if truth.shape != matrix.shape[:-1] or real.shape != truth.shape or truth.is_floating_point():
        raise ValueError(
            f"truth, of integers, and x_mask must have shape {tuple(matrix.shape[:-1])}; got {tuple(truth.shape)}"
        )
    real = real & ~is_ignored(truth)
    return truth.long().masked_fill(~real, -1), real


def matching_loss(
    matching: Matching,
    truth: Tensor,
    x_mask: Tensor | None = None,
    y_mask: Tensor | None = None,
    *,
    y_truth: Tensor | None = None,
) -> Tensor:
    """The negative log-likelihood of each point's partner, or of its having none, over the points of both sets.

    `y_truth` is the same as `truth` for y. Without it, a point of y that `truth` does not name has no partner, unless
    its pair has an ignored point in x: that may be its partner, so it is ignored too.
    """
    log_probs = matching.log_probs
    known, x_counts = _real_rows(log_probs, truth, x_mask)
    if y_truth is None:
        rows = torch.arange(known.shape[-1], device=known.device).expand_as(known)
        partners = known.new_full((*known.shape[:-1], log_probs.shape[-1] + 1), -1).scatter(-1, known + 1, rows)[
            ..., 1:
        ]
        is_open = (is_ignored(truth) if x_mask is None else is_ignored(truth) & x_mask).any(-1, keepdim=True)
        y_truth = partners.masked_fill((partners < 0) & is_open, IGNORED)
    y_known, y_counts = _real_rows(log_probs.mT, y_truth, y_mask)
    if log_probs.numel() == 0:
        return log_probs.sum()
    x_nats = take_matched(log_probs, known).where(known >= 0, matching.x_unmatched)
    y_nats = take_matched(log_probs.mT, y_known).where(y_known >= 0, matching.y_unmatched)
    return -((x_nats * x_counts).sum() + (y_nats * y_counts).sum()) / (x_counts.sum() + y_counts.sum()).clamp_min(1)


def cross_entropy_loss(log_probs: Tensor, truth: Tensor, x_mask: Tensor | None = None) -> Tensor:
    """The negative log-probability of each point's true partner, or of its having none.

    Beyond 3 nats it grows only logarithmically. Where the solver found a wrong match altogether, the true partners
    cost hundreds, and those few pairs would otherwise make up the whole gradient.
    """
    return _mean_nll(log_probs, truth, x_mask, _KNEE)


def plain_cross_entropy(log_probs: Tensor, truth: Tensor, x_mask: Tensor | None = None) -> Tensor:
    """Without the knee, for Sinkhorn alone. There it would let a network give up on all its mirrored pairs."""
    return _mean_nll(log_probs, truth, x_mask, -IMPOSSIBLE)


def log_alone(log_probs: Tensor) -> Tensor:
    """(..., m, n) -> (..., m): the log of each row's chance of no partner."""
    return (1 - log_probs.exp().sum(-1)).clamp_min(_LEAST_CHANCE).log()


def _mean_nll(log_probs: Tensor, truth: Tensor, x_mask: Tensor | None, knee: float) -> Tensor:
    truth, real = _real_rows(log_probs, truth, x_mask)
    if log_probs.numel() == 0:
        return log_probs.sum()
    log_probs = log_probs.to(torch.promote_types(log_probs.dtype, torch.float32))
    log_probs = log_probs.masked_fill(log_probs.isneginf() | ~real[..., None], IMPOSSIBLE)
    loss = -torch.where(truth >= 0, take_matched(log_probs, truth), log_alone(log_probs))
    loss = loss.clamp_max(knee) + (loss - knee).clamp_min(0).log1p()
    return (loss * real).sum() / real.sum().clamp_min(1)


def _reassigned(log_probs: Tensor, handicap: Tensor) -> Tensor:
    """The likeliest assignment, in which a point may also keep to its chance of no partner."""
    shape, allowed = log_probs.shape, log_probs.reshape(-1, *log_probs.shape[-2:]) > IMPOSSIBLE
    alone = (1 - log_probs.exp().sum(-1, keepdim=True)).detach()
    cost = handicap - log_probs + torch.where(alone > 10 * _LEAST_CHANCE, alone, 0).log().clamp_min(2 * IMPOSSIBLE)
    matrix: Tensor = LinearAssignment.apply(
        cost.reshape(allowed.shape), allowed, lambda costs: solve_allowed(costs, allowed, True, "auto")
    )
    return matrix.view(shape)


def hamming_loss(matching: Matching, truth: Tensor, x_mask: Tensor | None = None, *, margin: float = 1.0) -> Tensor:
    """The wrong entries of the 0/1 assignment, after `margin` is taken from the log-probability of every true match.

    The handicap keeps the gradient alive until the true match wins by that many nats. At 0 this is the plain
    Hamming distance of ``matching.assignment``.
    """
    assignment = matching.assignment
    truth, real = _real_rows(assignment, truth, x_mask)
    target = to_matrix(truth, assignment.shape[-1], assignment.dtype)
    if margin and assignment.numel():
        assignment = run_eagerly(_reassigned, matching.log_probs, margin * target)
    wrong = assignment * (1 - target) + target * (1 - assignment)
    return (wrong.sum(-1) * real).sum() / real.sum().clamp_min(1)
