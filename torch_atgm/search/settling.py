"""Which pairs the steps have settled, so that the default method need not search them."""

import torch
from torch import Tensor

from torch_atgm.kernels.choices import nearest
from torch_atgm.pipeline.evidence import step_evidence
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.search.constants import VERIFICATION
from torch_atgm.search.effort import LARGE_ENTRIES
from torch_atgm.steps.matcher import Outcome
from torch_atgm.tensors import take_rows

# The steps have settled a pair if they are this sure of the average point, and match this share of the smaller set,
# mostly as the features would by themselves. On geometry alone, the search is the stronger.
_SURE, _MATCHED = 0.85, 0.3
# Or if they are fairly sure, and expect so many matches right. The search would grow from those, and end the same.
_FAIRLY_SURE, _PLENTY = 0.8, 60
# Descriptors of pictures have so many channels or more, and are more alike between neighbours than by chance, by so
# many standard errors.
_CHANNELS, _ALIKE = 32, 4.0
_MOST = 0.7


def follows_unary(steps: Outcome) -> Tensor:
    """(B,): whether most partners are their row's best by the unary alone."""
    return 2 * steps.is_best().sum(1) > (steps.indices() >= 0).sum(1)


@torch.no_grad()
def are_settled(inputs: Inputs, steps: Outcome) -> Tensor:
    """(B,)."""
    m, n, expected = inputs.x_mask.sum(1), inputs.y_mask.sum(1), steps.confidence().sum(1)
    mean = expected / (steps.indices() >= 0).sum(1).clamp_min(1)
    sure = (mean >= _SURE) & (expected >= _MATCHED * m.minimum(n))
    settled = follows_unary(steps) & (sure | ((mean >= _FAIRLY_SURE) & (expected >= _PLENTY)))

    pairs, features = steps.pairs, (inputs.x_features, inputs.y_features)
    if features[0] is None or features[1] is None or features[0].shape[2] < _CHANNELS:
        return settled
    if not pairs.partial or pairs.x.shape[2] != 2 or pairs.x.shape[1] * pairs.y.shape[1] <= LARGE_ENTRIES:
        return settled
    # Where the features alone chose most partners and the steps still doubt them, the doubt is between keypoints that
    # nearly coincide, as ORB's do. The search fits the noise finely enough to settle that.
    is_crowded = steps.is_best().sum(1) > _MOST * (steps.indices() >= 0).sum(1)
    is_clear = (step_evidence(steps) > VERIFICATION.decisive) & ~is_crowded
    is_pictured = _describe_a_picture(pairs.x, features[0], pairs.x_mask)
    is_pictured = is_pictured & _describe_a_picture(pairs.y, features[1], pairs.y_mask)
    return settled | (is_clear & is_pictured & (m * n > LARGE_ENTRIES))


def _describe_a_picture(points: Tensor, features: Tensor, mask: Tensor) -> Tensor:
    """(B,). The scores alone cannot tell useless features from good ones of unrelated sets. But the patches of
    neighbouring keypoints overlap, so their descriptors are alike, and noise is not."""
    points = points.permute(2, 0, 1)
    near, count = nearest(points, points, mask, 3), mask.sum(1).clamp_min(1)
    others = near.found & (near.places != torch.arange(mask.shape[1], device=mask.device)[:, None])
    features = features.float().where(mask[..., None], 0)
    features = (features - features.sum(1, keepdim=True) / count[:, None, None]) * mask[..., None]
    features = torch.nn.functional.normalize(features, dim=2)
    likeness = ((take_rows(features, near.places) * features[:, :, None]).sum(3) * others).sum(2)
    return likeness.sum(1) > _ALIKE * likeness.square().sum(1).sqrt()
