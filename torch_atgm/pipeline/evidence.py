"""The log-odds that two sets with features are related, from the confidence that the steps have in their matches.

    evidence = nats for each sure match * (sure matches - those that chance gives)

It needs no map, so it holds for a scene with depth. Chance gives unrelated sets many doubtful matches and hardly a
sure one, so a match counts as its confidence to a high power.
"""

import torch
from torch import Tensor

from torch_atgm.geometry.frames import EVEN, squared_norm
from torch_atgm.kernels.choices import nearest
from torch_atgm.options import Scales
from torch_atgm.steps.matcher import Outcome, matcher_for
from torch_atgm.steps.network import shipped_network
from torch_atgm.steps.pairs import Pairs, Reach
from torch_atgm.steps.support import Entries, transposed

_POWER, _NATS = 8, 3.0
# Chance gives at most so many sure matches for each nat of the smaller set's size.
_BY_CHANCE = 0.5
_TALL = 3


def solved(pairs: Pairs, steps: Outcome) -> Outcome:
    network = shipped_network(pairs.x.device, pairs.x.dtype, pairs.weights_version)
    return Outcome(matcher_for(pairs, network), 1.0, steps.backend)


@torch.no_grad()
def step_evidence(steps: Outcome) -> Tensor:
    """(B,), of pairs with scores. Under any but the usual settings, the steps run again under those."""
    pairs, usual = steps.pairs, calibrated(steps)
    found = sure_evidence(steps if _is_calibrated(steps) else solved(usual, steps))
    # Among far more rows than columns, chance gives each column a row that is sure of it.
    is_tall = pairs.x_mask.sum(1) > _TALL * pairs.y_mask.sum(1)
    return found.where(~is_tall, sure_evidence(solved(_exchanged(usual), steps))) if is_tall.any() else found


def _is_calibrated(steps: Outcome) -> bool:
    """Whether its confidences mean what the formula takes them to."""
    pairs = steps.pairs
    settings = *pairs.scales, pairs.dustbin_cost + 1, steps.temperature
    is_default = all(not isinstance(value, Tensor) and value == 1 for value in settings)
    is_default = is_default and not pairs.learns
    return pairs.partial and pairs.fit_scores and is_default and pairs.x_edges is None and not pairs.terms


def calibrated(steps: Outcome) -> Pairs:
    """The same pairs as the shipped weights know them. A full match is sure of partners that do not exist, and
    scores in nats are as sure as their author."""
    pairs, unary = steps.pairs, steps.state.scores.unary
    assert unary is not None
    scores = unary.scores if pairs.scores is None else pairs.scores
    given = {"scores": scores, "features": None, "fit_scores": True, "partial": True, "learns": False}
    return pairs._replace(**given, x_edges=None, y_edges=None, terms=(), scales=Scales(), gate=1.0, dustbin_cost=0.0)  # type: ignore[arg-type]


def _exchanged(pairs: Pairs) -> Pairs:
    """With x and y exchanged, and without the weights and the known partners of x's points."""
    assert pairs.scores is not None
    return pairs._replace(
        x=pairs.y,
        y=pairs.x,
        x_mask=pairs.y_mask,
        y_mask=pairs.x_mask,
        scores=transposed(pairs.scores),
        forbidden=None if pairs.forbidden is None else pairs.forbidden.mT,
        reach=pairs.reach and Reach(pairs.reach.y, pairs.reach.x, pairs.reach.distance),
        known=None,
        edge_weights=None,
        shift_weights=None,
    )


def sure_evidence(steps: Outcome) -> Tensor:
    """Two lattices fit each other whatever they show. There a sure match counts only if the features chose it too."""
    pairs, confidence, is_best = steps.pairs, steps.confidence(), steps.is_best()
    m, n = (mask.sum(1).to(confidence.dtype) for mask in (pairs.x_mask, pairs.y_mask))
    sure = confidence.pow(_POWER)
    sure = sure if pairs.known is None else sure * (pairs.known < 0)  # the caller's word is no evidence
    chosen = (sure * is_best).sum(1) - sure.sum(1) / n.clamp_min(1)
    return _NATS * (chosen.where(_lies_evenly(pairs.y, pairs.y_mask), sure.sum(1)) - _BY_CHANCE * m.minimum(n).log1p())


def _lies_evenly(points: Tensor, mask: Tensor) -> Tensor:
    """(B,): whether all points are about as far from their nearest neighbour."""
    points, count = points.permute(2, 0, 1), mask.sum(1).clamp_min(1)
    near = Entries(nearest(points, points, mask, 2)[0])
    gaps = squared_norm(near.of_columns(points) - near.of_rows(points)).amax(2).sqrt() * mask
    return gaps.square().sum(1) * count < (1 + EVEN**2) * gaps.sum(1).square()
