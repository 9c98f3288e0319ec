"""From the best candidates and their energies to probabilities."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE, log_sinkhorn
from torch_atgm.search.constants import MODEL, POSTERIOR, UNARY
from torch_atgm.search.small.candidates import Candidates
from torch_atgm.search.small.density import log_density
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.unary import FittedUnary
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
    cost = (_quorum(energy, pool) if energy.partial else 0) - votes[..., 1:]
    if problem.unary is not None or problem.assigner.forbidden is not None:  # a blend must not fall on a mask
        cost = cost + (votes[..., 1:] == 0) * votes.shape[1]
    return problem.assign(cost[:, None])[:, 0]


def _quorum(energy: Energy, pool: Candidates) -> Tensor | float:
    """The share of the vote that a partial match needs, a number or (B, 1, 1)."""
    if energy.problem.unary is not None:
        return POSTERIOR.sure_quorum
    odds = evidence(energy, pool.first(1))
    looseness = torch.zeros_like(odds) if energy.looseness is None else energy.looseness
    quorum = POSTERIOR.quorum - POSTERIOR.loose_quorum * looseness
    return quorum.masked_fill(odds > POSTERIOR.sure_evidence, POSTERIOR.sure_quorum)[:, None, None]


def topped_up(energy: Energy, indices: Tensor) -> Tensor:
    """A partial (B, m) match, with the leftovers paired by their unary at the price that its count speaks for.

    The energy charges a match as one of n. But the more points have partners, the likelier the rest do, and the fewer
    there are to choose from.
    """
    assert energy.unary is not None
    for _ in range(2):
        taken = to_matrix(indices, energy.unary.shape[2], torch.bool)
        count, belief = taken.sum((1, 2))[:, None], UNARY.partial_share
        choices = (energy.rows - count + belief) * (energy.columns - count + belief) / (count + belief)
        price = energy.geometry * choices.minimum(energy.columns).log() - energy.price
        cost = (energy.unary + price[..., None]).masked_fill(taken.any(2, keepdim=True) | taken.any(1, keepdim=True), 1)
        indices = indices.maximum(energy.problem.assign(cost[:, None])[:, 0])
    return indices


@torch.no_grad()
def explain(energy: Energy, indices: Tensor, like: Candidates) -> Candidates:
    """(B, m) `indices` as one candidate, with its inliers and stiffness fitted from those of `like`."""
    energy = energy.twin()
    answer = like._replace(indices=indices[:, None], inliers=like.inliers & (like.indices == indices[:, None]))
    for _ in range(2):
        warp = energy.fit(answer)
        near, far = energy.point_costs(warp)
        inliers = take_matched(near < far, answer.indices) & like.inliers.any(2, keepdim=True)
        answer = answer._replace(inliers=inliers, stiffness=warp.better_stiffness())
    return answer


class Posterior:
    """Soft matches around each of the best candidates, and on the unary alone, and two ways to mix them."""

    def __init__(self, energy: Energy, pool: Candidates, temperature: Tensor | float) -> None:
        self._energy, problem, pool = energy, energy.problem, pool.first(POSTERIOR.rivals)
        warp, counts = energy.fit(pool), pool.energy.isfinite() & pool.inliers.any(2)
        near, far = energy.point_costs(warp)
        if energy.partial and problem.unary is None:  # with nothing to speak for it, a stray is as rare as a priori
            far = far + math.log(MODEL.prior_inliers / MODEL.prior_strays)
        # The floor under geometry bounds its say, and so its gradient.
        geometric = -energy.geometry * torch.logaddexp(-near, -far)
        if energy.edges is not None:
            geometric = geometric + energy.edges.local_costs(pool.indices)
        warped = energy.geometry * energy.warp_energy(pool, warp) + energy.other_energy(pool)
        costs = energy.with_unary(pad(geometric, (0, 0, 0, 0, 0, 1)), CERTAIN)

        # A candidate that does not count may touch a forbidden entry.
        alone = problem.assign(costs[:, -1:].detach()) if energy.partial or problem.unary is None else energy.preferred
        indices = torch.cat([pool.indices.masked_fill(~counts[..., None], -1), alone], 1)
        merit = (pad(warped, (0, 1)) + energy.node_energy(indices)) / (-POSTERIOR.temperature * temperature)
        self._weights = merit.masked_fill(~pad(counts, (0, 1), value=True), -torch.inf).softmax(1)
        if energy.fitted is not None:
            merit = (warped / -POSTERIOR.temperature).masked_fill(~counts, IMPOSSIBLE)
            advice = -(merit.log_softmax(1)[..., None, None] - geometric).logsumexp(1, keepdim=True)
            advice = advice * (POSTERIOR.say * counts.any(1).to(advice.dtype))[:, None, None, None]
            trusted = energy.unary_at(energy.fitted.trusted_slope(POSTERIOR.trusted_nats))
            costs = torch.cat([costs, energy.with_unary(advice, CERTAIN, trusted)], 1)
            # Geometry's own odds are net of the many matches that it chose among.
            chosen = warp.count * (energy.columns.log() + energy.model.partial_bonus)
            chosen = chosen if energy.partial else _log_falling(energy.columns, energy.most)
            odds = (POSTERIOR.temperature * merit - chosen).amax(1, keepdim=True)
            self._decisive = ((odds - POSTERIOR.decisive) / POSTERIOR.temperature).sigmoid()
        allowed = problem.allowed[:, None]
        self._soft = log_sinkhorn(
            costs.masked_fill(~allowed, 0) / -temperature, allowed, problem.shape, SINKHORN_ITERATIONS
        )

    def _mixed(self, last: Tensor | float) -> Tensor:
        """With this weight set aside for the last soft match."""
        count = self._soft.shape[1]
        weights = (1 - last) * pad(self._weights, (0, count - self._weights.shape[1]))
        weights = weights + last * pad(weights.new_ones(1), (count - 1, 0)) + 1e-30
        mixed = (self._soft + weights.log()[..., None, None]).logsumexp(1)
        # Below 1 even in float32, so that a loss on 1 - p stays finite.
        return mixed.clamp(IMPOSSIBLE, -1e-6).masked_fill(~self._energy.problem.allowed, IMPOSSIBLE)

    def calibrated(self) -> Tensor:
        """(B, m, n) log-probabilities, with each soft match weighted by its energy."""
        return self._mixed(0.0)

    def for_training(self) -> Tensor:
        """The same, but for a share that keeps the features answering for every point.

        Under the energy's weights they would learn only what geometry leaves open. So, unless geometry is decisive,
        a fitted unary gets Sinkhorn on trust, with no more than geometry's advice.
        """
        if self._energy.fitted is not None:
            return self._mixed(1 - (1 - POSTERIOR.doubt) * self._decisive)
        return self._mixed(0.0 if self._energy.problem.unary is None else POSTERIOR.doubt)


def _log_falling(total: Tensor, taken: Tensor) -> Tensor:
    """The log of the ways to choose `taken` of `total` in order."""
    return (total + 1).lgamma() - (total - taken + 1).lgamma()


@torch.no_grad()
def evidence(energy: Energy, answer: Candidates) -> Tensor:
    """(B,): the log-odds of this one match against unrelated sets, less the log of how many like it there are."""
    energy = energy.twin()
    problem, warp, n = energy.problem, energy.fit(answer), energy.columns
    count = warp.count

    choices = _log_falling(energy.rows, count) - (count + 1).lgamma() + (energy.most + 1).log() + _log_falling(n, count)
    chance = log_density(problem.y, problem.assigner.columns, discount=0.8)
    chance = (take_rows(chance[..., None], answer.indices) * warp.inliers).sum((2, 3))
    # The pose's prior is as sharp as choosing among matches needs; no pose is truly that unlikely.
    pose = energy.pose_energy(warp.pose).clamp_max(_ANY_POSE) + math.log(2) * problem.mirror
    odds = -warp.surprise() - chance - pose - choices
    if problem.unary is None:
        return odds[:, 0]
    # Whatever weight the caller gave the unary, its evidence is what it shows by itself.
    fitted = energy.fitted or FittedUnary(problem.unary, problem.allowed)
    nats = fitted.nats(fitted.slope)
    gains = (-nats).minimum(2 * n.log()[..., None]).masked_fill(~problem.allowed, -torch.inf)
    odds = odds + (take_matched(gains[:, None], answer.indices) * answer.inliers).sum(2)
    # Any other point may have a partner that only its features find.
    free = ~(to_matrix(answer.indices, gains.shape[2], torch.bool) & answer.inliers[..., None]).any(2)
    alone = (gains.masked_fill(~free, -torch.inf).logsumexp(2) - (n - count).clamp_min(1).log()).exp()
    others = problem.x_mask & ~answer.inliers[:, 0]
    odds = odds[:, 0] + (((1 + alone) / 2).log() * others).sum(1)
    without = ((1 + (gains.logsumexp(2) - n.log()).exp()) / 2).log().mul(problem.x_mask).sum(1)
    return torch.maximum(odds, without - 3)
