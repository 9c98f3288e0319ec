"""Costs of single matches, and the rates at which they count."""

from torch import Tensor

# The rates that the caller's numbers are stated in: nats per unit of `unary` at `unary_scale=1`, the shares of F and
# G beside the prior's 1, and the `unmatched_cost` at which a match must be as likely as not.
UNARY_NATS, EDGE_SHARE, SHIFT_SHARE, NEUTRAL_PRICE = 4.0, 0.15, 0.25, 3.0


def descriptor_costs(x_features: Tensor, y_features: Tensor) -> Tensor:
    """(..., m, c) and (..., n, c) -> (..., m, n) squared distances, which for bits are Hamming's."""
    norms = x_features.square().sum(-1)[..., :, None] + y_features.square().sum(-1)[..., None, :]
    return norms - 2 * (x_features @ y_features.mT)
