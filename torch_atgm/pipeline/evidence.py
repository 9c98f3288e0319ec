"""The log-odds that two sets with features are related, from the confidence that the steps have in their matches.

    evidence = nats for each sure match * (sure matches - those that chance gives)

It needs no map, so it holds for a scene with depth. Chance gives unrelated sets many doubtful matches and hardly a
sure one, so a match counts as its confidence to a high power.
"""

import torch
from torch import Tensor

from torch_atgm.geometry.cloud import EVEN
from torch_atgm.geometry.frames import squared_norm
from torch_atgm.kernels.choices import nearest
from torch_atgm.options import Scales
from torch_atgm.search.constants import VERIFICATION
from torch_atgm.steps.matcher import Outcome, matcher_for
from torch_atgm.steps.network import shipped_network
from torch_atgm.steps.pairs import Pairs, Reach
from torch_atgm.steps.support import Entries, transposed
from torch_atgm.tensors import take_rows

_POWER, _NATS = 8, 3.0
# Chance gives at most so many sure matches for each nat of the smaller set's size.
_BY_CHANCE = 0.5
_TALL = 3
# Of a repeated texture: by how much the overlaps at two periods may differ, and its least period, in half spacings.
_OVERLAP_RATIO, _LEAST_PERIOD = 4.0, 6.0
# Its rival must be expected to match this share as many points.
_LEAST_RIVAL = 0.1
# Barring places takes an m x n array.
_MOST_BARRED = 1 << 26


def _solved(pairs: Pairs, steps: Outcome) -> Outcome:
    return Outcome(matcher_for(pairs, shipped_network(pairs.x.device, pairs.x.dtype)), 1.0, steps.backend)


@torch.no_grad()
def step_evidence(steps: Outcome) -> Tensor:
    """(B,), of pairs with scores. Under any but the usual settings, the steps run again under those."""
    pairs, usual = steps.pairs, _calibrated(steps)
    found = _evidence(steps if _is_calibrated(steps) else _solved(usual, steps))
    # Among far more rows than columns, chance gives each column a row that is sure of it.
    is_tall = pairs.x_mask.sum(1) > _TALL * pairs.y_mask.sum(1)
    return found.where(~is_tall, _evidence(_solved(_exchanged(usual), steps))) if is_tall.any() else found


@torch.no_grad()
def support_against_repeats(steps: Outcome, partners: Tensor) -> Tensor:
    """(B, 1): the share of the probability that these (B, m) `partners` keep, if a texture repeats.

    Then the features cannot tell a partner from its repeats, and the match fits as well one period further on. So where
    the features did not choose most partners, the steps run again with the places of those barred.
    """
    pairs, is_matched = steps.pairs, partners >= 0
    in_doubt = 2 * steps.is_best(partners).sum(1) < is_matched.sum(1)
    if not in_doubt.any() or partners.shape[1] * pairs.y.shape[1] > _MOST_BARRED:
        return pairs.x.new_ones(len(partners), 1)
    barred = (torch.cdist(take_rows(pairs.y, partners), pairs.y) < same_place(pairs)[..., None]) & is_matched[..., None]
    barred = barred if pairs.forbidden is None else barred | pairs.forbidden
    again = _solved(_calibrated(steps)._replace(forbidden=barred, unrestricted=False), steps)
    # A rival that only takes the next points along is noise in a crowd, and no period.
    both, rival = is_matched & (again.indices() >= 0), _evidence(again)
    moves = (take_rows(pairs.y, again.indices()) - take_rows(pairs.y, partners)).norm(dim=2)
    is_apart = 2 * (both & (moves > _LEAST_PERIOD * same_place(pairs))).sum(1) > both.sum(1)
    is_large = again.confidence().sum(1) > _LEAST_RIVAL * is_matched.sum(1)
    if not (in_doubt := in_doubt & is_apart & is_large & (rival > VERIFICATION.decisive)).any():
        return pairs.x.new_ones(len(partners), 1)
    # The overlap differs from period to period, so a rival with far less evidence may still be the true one.
    odds = (_OVERLAP_RATIO * rival / step_evidence(steps).maximum(rival)).clamp_max(1).square()
    return (1 + odds * in_doubt).reciprocal()[:, None]


def same_place(pairs: Pairs) -> Tensor:
    """(B, 1) RMS radii within which points of y are one place: about half the spacing of evenly spread ones."""
    return pairs.y_mask.sum(1, keepdim=True).clamp_min(1).to(pairs.y.dtype).pow(-1 / pairs.y.shape[2])


def _is_calibrated(steps: Outcome) -> bool:
    """Whether its confidences mean what the formula takes them to."""
    pairs = steps.pairs
    settings = *pairs.scales, pairs.dustbin_cost + 1, steps.temperature
    is_default = all(not isinstance(value, Tensor) and value == 1 for value in settings)
    return pairs.partial and pairs.fit_scores and is_default and pairs.x_edges is None and not pairs.terms


def _calibrated(steps: Outcome) -> Pairs:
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


def _evidence(steps: Outcome) -> Tensor:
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
