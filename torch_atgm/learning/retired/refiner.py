"""Correcting a soft match by what each point sees of the others' partners."""

from typing import cast

import torch
from torch import Tensor, nn

from torch_atgm.learning.points import normalised
from torch_atgm.options import UNARY_NATS
from torch_atgm.steps.cold_start import log_sinkhorn
from torch_atgm.tensors import outer_mask

_SINKHORN_ITERATIONS = 5


class MatchRefiner(nn.Module):
    """One round: Sinkhorn gives Z = PY, and attention predicts a correction to Z and how sure that is.

    It returns a better unary, and features of x that know the match, for `NetworkWeights`. Untrained, it leaves the
    unary as it is, up to a faint pull towards Z.

    Args:
        feature_dim: channels of the node features.
        dim: coordinates per point.
        width: channels inside and of the result, a multiple of 4.
        depth: attention layers.
    """

    def __init__(self, feature_dim: int, *, dim: int = 2, width: int = 64, depth: int = 2) -> None:
        super().__init__()
        self.out_channels = width
        self.embed = nn.Sequential(nn.Linear(2 * feature_dim + 3 * dim + 3, width), nn.GELU(), nn.Linear(width, width))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0.0, batch_first=True, norm_first=True)
            for _ in range(depth)
        )
        # The correction to Z, its log precision, the unary's own factor, and a query against y's features.
        self._sizes = [dim, 1, 1, feature_dim]
        self.head = nn.Sequential(nn.LayerNorm(width), last := nn.Linear(width, sum(self._sizes)))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        x_features: Tensor,
        y_features: Tensor,
        unary: Tensor,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """(B, m, d), (B, n, d), their features and the finite (B, m, n) `unary` -> a new unary, and (B, m, width)."""
        (x, x_mask), (y, y_mask) = normalised(x, x_mask), normalised(y, y_mask)
        like, allowed = cast(Tensor, self.embed[0].weight), outer_mask(x_mask, y_mask)
        if allowed.numel() == 0:
            return unary, like.new_zeros(*x_mask.shape, self.out_channels)
        x, y, unary = x.to(like), y.to(like), unary.to(like).masked_fill(~allowed, 0)
        x_features, y_features = (
            nn.functional.layer_norm(features.to(like).masked_fill(~mask[..., None], 0), features.shape[-1:])
            for features, mask in ((x_features, x_mask), (y_features, y_mask))
        )
        log_p = log_sinkhorn(-UNARY_NATS * unary.float(), allowed, "wide", _SINKHORN_ITERATIONS).to(like)
        p = log_p.exp()
        z = p @ y
        doubt = [
            p @ y.square().sum(-1, keepdim=True) - z.square().sum(-1, keepdim=True),
            -(p * log_p).sum(-1, keepdim=True),
            (p * unary).sum(-1, keepdim=True),
        ]
        hidden = self.embed(torch.cat([x_features, p @ y_features, x, z, z - x, *doubt], -1))
        ignored = ~x_mask & x_mask.any(1, keepdim=True)  # attention over nothing would be NaN
        for block in self.blocks:
            hidden = block(hidden, src_key_padding_mask=ignored)
        correction, log_precision, keep, query = self.head(hidden).split(self._sizes, -1)
        miss = ((z + correction)[:, :, None] - y[:, None]).square().sum(-1)
        geometric = (miss * (log_precision.clamp(-6, 6) - 1).exp()).log1p()
        return 2 * keep.sigmoid() * unary + geometric - query @ y_features.mT / query.shape[-1] ** 0.5, hidden * x_mask[
            ..., None
        ]
