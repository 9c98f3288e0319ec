"""From the best candidates and their energies to probabilities."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE, log_sinkhorn
from torch_atgm.model.candidates import Candidates
from torch_atgm.model.constants import POSTERIOR
from torch_atgm.model.energy import Energy, log_density
from torch_atgm.model.unary import weigh
from torch_atgm.model.warp import Warp
from torch_atgm.tensors import take_matched, take_rows, to_matrix

SINKHORN_ITERATIONS = 12
CERTAIN = -40.0
_ANY_POSE = 6.0


def vote(energy: Energy, pool: Candidates) -> Tensor:
    """(B, m): the match with the most partners right, on average over the `pool`."""
    weights = (pool.energy / -POSTERIOR.temperature).softmax(1)
    # The best candidate settles ties, and what is too unlikely to count.
    weights = weights + 1e-3 * (torch.arange(weights.shape[1], device=weights.device) == 0)
    problem, n = energy.problem, energy.problem.y.shape[1]
    votes = weights.new_zeros(*problem.x_mask.shape, n + 1)
    votes.scatter_add_(2, pool.indices.mT + 1, weights[:, None].expand(-1, votes.shape[1], -1))
    cost = (0.3 if energy.partial else 0) - votes[..., 1:]
    if energy.unary is not None:  # a blend of candidates must not fall on a mask that none of them touches
        cost = cost + (votes[..., 1:] == 0) * votes.shape[1]
    return problem.assign(cost[:, None])[:, 0]


@torch.no_grad()
def explain(energy: Energy, indices: Tensor, like: Candidates) -> Candidates:
    """(B, m) `indices` as one candidate, with its inliers and stiffness fitted from those of `like`."""
    answer = like._replace(indices=indices[:, None], inliers=like.inliers & (like.indices == indices[:, None]))
    for _ in range(2):
        warp = energy.fit(answer)
        near, far = energy.point_costs(warp)
        inliers = take_matched(near < far, answer.indices) & like.inliers.any(2, keepdim=True)
        answer = answer._replace(inliers=inliers, stiffness=warp.better_stiffness())
    return answer


class Posterior:
    """A mixture of soft matches: one around each of the best candidates, and one on the unary alone."""

    def __init__(self, energy: Energy, pool: Candidates, temperature: Tensor | float) -> None:
        self._energy, self._temperature = energy, temperature
        self._pool = pool = pool.first(POSTERIOR.rivals)
        self._counts = pool.energy.isfinite() & pool.inliers.any(2)

    @cached_property
    def _warp(self) -> Warp:
        return self._energy.fit(self._pool)

    @cached_property
    def _costs(self) -> Tensor:
        """(B, S + 1, m, n) local costs. The floor under geometry bounds its say, and so its gradient."""
        energy = self._energy
        near, far = energy.point_costs(self._warp)
        geometric = -torch.logaddexp(-near, -far)
        cost = energy.with_unary(torch.nn.functional.pad(geometric, (0, 0, 0, 0, 0, 1)), CERTAIN)
        if energy.edges is not None:
            cost = cost + torch.nn.functional.pad(energy.edges.local_costs(self._pool.indices), (0, 0, 0, 0, 0, 1))
        return cost.masked_fill(~energy.problem.allowed[:, None], 0) / self._temperature

    @cached_property
    def log_probs(self) -> Tensor:
        energy, problem, pool = self._energy, self._energy.problem, self._pool
        allowed = problem.allowed[:, None]
        soft = log_sinkhorn(-self._costs, allowed, problem.shape, SINKHORN_ITERATIONS)
        with torch.no_grad():
            alone = energy.unary_alone(pool.signs[:, :1]).indices
        energies = energy.descent_energy(pool, self._warp) + energy.other_energy(pool)
        energies = torch.cat([energies.masked_fill(~self._counts, 0), energy.node_energy(alone)], 1)
        counts = torch.nn.functional.pad(self._counts, (0, 1), value=True)
        weights = (
            (energies / (-POSTERIOR.temperature * self._temperature)).masked_fill(~counts, IMPOSSIBLE * 1e6).softmax(1)
        )
        last = torch.arange(weights.shape[1], device=weights.device) == weights.shape[1] - 1
        doubt = POSTERIOR.doubt if problem.unary is not None else 1e-6
        weights = ((1 - doubt) * weights + doubt * last).clamp_min(1e-30)
        mixed = (soft + weights.log()[..., None, None]).logsumexp(1)
        return mixed.clamp(IMPOSSIBLE, -1e-6).masked_fill(~problem.allowed, IMPOSSIBLE)


@torch.no_grad()
def evidence(energy: Energy, answer: Candidates, warp: Warp) -> Tensor:
    """(B,): the log-odds of this one match against unrelated sets, less the log of how many like it there are."""
    problem, count, n = energy.problem, warp.count, energy.columns

    def log_falling(total: Tensor, taken: Tensor) -> Tensor:
        return (total + 1).lgamma() - (total - taken + 1).lgamma()

    choices = log_falling(energy.rows, count) - (count + 1).lgamma() + (energy.most + 1).log() + log_falling(n, count)
    chance = log_density(problem.y, problem.assigner.columns, discount=0.8)
    chance = (take_rows(chance[..., None], answer.indices) * warp.inliers).sum((2, 3))
    # The pose's prior is as sharp as choosing among matches needs; no pose is truly that unlikely.
    pose = energy.pose_energy(warp.pose).clamp_max(_ANY_POSE) + math.log(2) * problem.mirror
    odds = -warp.surprise() - chance - pose - choices
    if problem.unary is None:
        return odds[:, 0]
    # Whatever weight the caller gave the unary, its evidence is the fitted one.
    nats = weigh(problem.unary, problem.allowed, energy.slope).nats(problem.unary)
    gains = (-nats).minimum(2 * n.log()[..., None]).masked_fill(~problem.allowed, -torch.inf)
    odds = odds + (take_matched(gains[:, None], answer.indices) * answer.inliers).sum(2)
    # Any other point may have a partner that only its features find.
    free = ~(to_matrix(answer.indices, gains.shape[2], torch.bool) & answer.inliers[..., None]).any(2)
    alone = (gains.masked_fill(~free, -torch.inf).logsumexp(2) - (n - count).clamp_min(1).log()).exp()
    others = problem.x_mask & ~answer.inliers[:, 0]
    odds = odds[:, 0] + (((1 + alone) / 2).log() * others).sum(1)
    without = ((1 + (gains.logsumexp(2) - n.log()).exp()) / 2).log().mul(problem.x_mask).sum(1)
    return torch.maximum(odds, without - 3)
