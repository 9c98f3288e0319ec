"""From the best candidates and their energies to probabilities."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.search.constants import MODEL, POSTERIOR
from torch_atgm.search.small.density import log_density
from torch_atgm.search.small.descent import BEYOND_LIMIT
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.pool import Pool
from torch_atgm.search.unary import FittedUnary, is_far_larger
from torch_atgm.steps.cold_start import log_sinkhorn
from torch_atgm.tensors import take_matched, take_rows, to_matrix

SINKHORN_ITERATIONS = 12
CERTAIN = -40.0
# In nats: the most that a pose costs a priori, and the cost of a match that follows no warp at all.
_ANY_POSE, _WITHOUT_WARP = 6.0, 3.0


@torch.no_grad()
def explain(energy: Energy, indices: Tensor, like: Pool) -> Pool:
    """(B, m) `indices` as one candidate, with its inliers and stiffness fitted from those of `like`."""
    answer = like._replace(indices=indices[:, None], inliers=like.inliers & (like.indices == indices[:, None]))
    for _ in range(2):
        warp = energy.fit(answer)
        near, far = energy.point_costs(warp)
        inliers = take_matched(near < far, answer.indices) & like.inliers.any(2, keepdim=True)
        answer = answer._replace(inliers=inliers, stiffness=warp.better_stiffness())
    return answer


class Posterior(NamedTuple):
    """(B, S + 1, m, n) `soft` matches, around each of the best candidates and last on the unary alone, with the
    (B, S + 1) `weights` that their energies give them."""

    soft: Tensor
    weights: Tensor

    def mixed(self, doubt: float = 0.0) -> Tensor:
        """(B, m, n) log-probabilities, with the share `doubt` set aside for the unary alone."""
        weights = (1 - doubt) * self.weights + pad(self.weights.new_full((1,), doubt), (self.weights.shape[1] - 1, 0))
        mixed = (self.soft + (weights + 1e-30).log()[..., None, None]).logsumexp(1)
        # Below 1 even in float32, so that a loss on 1 - p stays finite.
        return mixed.clamp(IMPOSSIBLE, -1e-6)


def posterior(energy: Energy, pool: Pool, temperature: Tensor | float) -> Posterior:
    problem, warp = energy.problem, energy.fit(pool)
    near, far = energy.point_costs(warp)
    if energy.partial and problem.unary is None:  # without features, an outlier is as rare as a priori
        far = far + math.log(MODEL.prior_inliers / MODEL.prior_outliers)
    # The floor under geometry bounds its weight, and so its gradient.
    geometric = -energy.geometry * torch.logaddexp(-near, -far)
    if energy.edges is not None:
        geometric = geometric + energy.edges.local_costs(pool.indices)
    costs, allowed = energy.with_unary(pad(geometric, (0, 0, 0, 0, 0, 1)), CERTAIN), problem.allowed[:, None]
    soft = log_sinkhorn(costs.masked_fill(~allowed, 0) / -temperature, allowed, problem.shape, SINKHORN_ITERATIONS)

    # A candidate that does not count may touch a forbidden entry.
    counts = (pool.energy < pool.energy[:, :1] + BEYOND_LIMIT / 2) & pool.inliers.any(2)
    alone = problem.assign(costs[:, -1:].detach()) if energy.partial or problem.unary is None else energy.preferred
    indices = torch.cat([pool.indices.masked_fill(~counts[..., None], -1), alone], 1)
    warped = energy.geometry * energy.warp_energy(pool, warp) + energy.other_energy(pool)
    merit = (pad(warped, (0, 1)) + energy.node_energy(indices)) / (-POSTERIOR.temperature * temperature)
    return Posterior(soft, merit.masked_fill(~pad(counts, (0, 1), value=True), -torch.inf).softmax(1))


def _log_falling(total: Tensor, taken: Tensor) -> Tensor:
    """The log of the ways to choose `taken` of `total` in order."""
    return (total + 1).lgamma() - (total - taken + 1).lgamma()


@torch.no_grad()
def warp_evidence(energy: Energy, answer: Pool) -> Tensor:
    """(B,): geometry's log-odds of this one match against scattered points, less the log of how many there are."""
    problem, warp, n = energy.problem, energy.fit(answer), energy.columns
    count = warp.count
    choices = _log_falling(energy.rows, count) - (count + 1).lgamma() + (energy.most + 1).log() + _log_falling(n, count)
    chance = log_density(problem.y, problem.assigner.columns, discount=0.8)
    chance = (take_rows(chance[..., None], answer.indices) * warp.inliers).sum((2, 3))
    # The pose's prior is as sharp as choosing among matches needs; no pose is truly that unlikely.
    pose = energy.pose_energy(warp.pose).clamp_max(_ANY_POSE) + math.log(2) * problem.mirror
    return (-warp.nll() - chance - pose - choices)[:, 0]


@torch.no_grad()
def evidence(energy: Energy, answer: Pool) -> Tensor:
    """(B,): the same with the unary, at the weight that it shows by itself."""
    problem, n, odds = energy.problem, energy.columns, warp_evidence(energy, answer)[:, None]
    if problem.unary is None:
        return odds[:, 0]
    m, inliers = energy.rows, to_matrix(answer.indices, problem.y.shape[1], torch.bool)[:, 0] & answer.inliers.mT
    most = 2 * torch.maximum(m, n).log()[..., None]
    log_ratios = (-FittedUnary(problem.unary, problem.allowed).nats()).minimum(most)
    log_ratios = log_ratios.masked_fill(~problem.allowed, -torch.inf)

    def unary_alone(free_rows: Tensor, free_columns: Tensor) -> Tensor:
        """Half of the free points may have a partner that only their features find."""
        by_rows = _mixture_nats(log_ratios, free_rows, free_columns)
        return torch.where(is_far_larger(m, n)[:, 0], _mixture_nats(log_ratios.mT, free_columns, free_rows), by_rows)

    odds = odds[:, 0] + log_ratios.where(inliers, 0).sum((1, 2))
    odds = odds + unary_alone(problem.x_mask & ~inliers.any(2), problem.y_mask & ~inliers.any(1))
    return torch.maximum(odds, unary_alone(problem.x_mask, problem.y_mask) - _WITHOUT_WARP)


def _mixture_nats(log_ratios: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """(B,): the log-likelihood ratio of the `rows`, if each is as likely as not the partner of one of the `columns`."""
    choices = columns.sum(1, keepdim=True).clamp_min(1)
    ratios = log_ratios.masked_fill(~columns[:, None], -torch.inf).logsumexp(2).exp() / choices
    return (((1 + ratios) / 2).log() * rows).sum(1)
