"""The doubt that a repeated texture leaves."""

import torch
from torch import Tensor

from torch_atgm.pipeline.evidence import calibrated, solved, step_evidence, sure_evidence
from torch_atgm.search.constants import VERIFICATION
from torch_atgm.steps.matcher import Outcome
from torch_atgm.steps.pairs import Pairs
from torch_atgm.tensors import take_rows

# By how much the overlaps at two periods may differ, and its least period, in half spacings.
_OVERLAP_RATIO, _LEAST_PERIOD = 4.0, 6.0
# Its rival must be expected to match this share as many points.
_LEAST_RIVAL = 0.1
# Barring places takes an m x n array.
_MOST_BARRED = 1 << 26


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
    again = solved(calibrated(steps)._replace(forbidden=barred, unrestricted=False), steps)
    # A rival that only takes the next points along is noise in a crowd, and no period.
    both, rival = is_matched & (again.indices() >= 0), sure_evidence(again)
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
