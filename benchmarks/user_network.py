"""A user's own encoder and plain loop, trained through Sinkhorn and through the layer."""

import math
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import hard_cases as hard
from benchmarks.peers import cheapest, unit
from torch_atgm import ATGMLayer, Matching
from torch_atgm.datasets import Pair
from torch_atgm.datasets.splits import CategoryPairs
from torch_atgm.datasets.transforms import shuffled
from torch_atgm.learning import NetworkWeights, match_scores
from torch_atgm.learning.batches import padded
from torch_atgm.learning.encoders.weights import Kind

Head = Literal["sinkhorn", "layer", "weights"]
_WIDTH, _FAR = 64, -1e4


class Setting(NamedTuple):
    """`birds` limits the training set to ten each of so many tenths. Without `filtered`, Sinkhorn has a dustbin."""

    head: Head
    kind: str = "Birds"
    loss: Literal["nll", "bce"] = "nll"
    birds: int | None = None
    filtered: bool = True
    steps: int = 500
    batch: int = 16


class Batch(NamedTuple):
    x: Tensor
    y: Tensor
    x_mask: Tensor
    y_mask: Tensor
    truth: Tensor


def collate(pairs: Sequence[Pair], rng: np.random.Generator) -> Batch:
    pairs = [shuffled(pair, rng) for pair in pairs]
    sides = [[unit(getattr(pair, side)).astype(np.float32) for pair in pairs] for side in "xy"]
    masks = [padded([np.ones(len(points), bool) for points in side]) for side in sides]
    return Batch(padded(sides[0]), padded(sides[1]), masks[0], masks[1], padded([pair.truth for pair in pairs], -1))


class Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.dustbin = nn.Linear(2, _WIDTH), nn.Parameter(torch.zeros(()))
        block = nn.TransformerEncoderLayer(_WIDTH, 4, 2 * _WIDTH, dropout=0.0, batch_first=True, norm_first=True)
        self.blocks = nn.TransformerEncoder(block, 3, enable_nested_tensor=False)

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The unary, and the features of x."""
        x, y = (
            self.blocks(self.embed(p), src_key_padding_mask=~mask)
            for p, mask in zip(batch[:2], batch[2:4], strict=True)
        )
        return -x @ y.mT / math.sqrt(_WIDTH), x


def sinkhorn(scores: Tensor, x_mask: Tensor, y_mask: Tensor, dustbin: Tensor | None = None) -> Tensor:
    """20 iterations in log space. With a `dustbin` score, a further row and column take the unmatched points."""
    rows, columns = (torch.zeros_like(mask, dtype=scores.dtype).masked_fill(~mask, _FAR) for mask in (x_mask, y_mask))
    if dustbin is not None:
        scores = nn.functional.pad(scores - dustbin, (0, 1, 0, 1))
        rows, columns = (
            torch.cat([own, other.sum(1, keepdim=True).log()], 1) for own, other in ((rows, y_mask), (columns, x_mask))
        )
    u, v = rows[:, :, None], columns[:, None]
    for _ in range(20):
        v = columns[:, None] - (scores + u).logsumexp(1, keepdim=True)
        u = rows[:, :, None] - (scores + v).logsumexp(2, keepdim=True)
    return (scores + u + v)[:, : x_mask.shape[1], : y_mask.shape[1]].clamp_max(-1e-6)


def plain_loss(kind: str, log_probs: Tensor, batch: Batch) -> Tensor:
    if kind == "bce":
        real = batch.x_mask[:, :, None] & batch.y_mask[:, None]
        target = (batch.truth[..., None] == torch.arange(log_probs.shape[2])).float()
        return (
            nn.functional.binary_cross_entropy(log_probs.exp()[real], target[real], reduction="sum")
            / batch.x_mask.sum()
        )
    alone = (1 - log_probs.exp().sum(2)).clamp_min(1e-6).log()
    own = log_probs.gather(2, batch.truth.clamp_min(0)[..., None])[..., 0]
    return -torch.where(batch.truth >= 0, own, alone)[batch.x_mask].mean()


def _sources(setting: Setting, data: Path, tuning: bool) -> tuple[CategoryPairs, CategoryPairs]:
    train, val, test = (hard.CREATURES[setting.kind](data, split) for split in ("train", "val", "test"))
    assert isinstance(train, CategoryPairs) and isinstance(val, CategoryPairs) and isinstance(test, CategoryPairs)
    objects = train.objects
    if not tuning:
        objects = {name: [*objects.get(name, ()), *val.objects.get(name, ())] for name in objects | val.objects}
    if setting.birds:
        objects = {name: members[:10] for name, members in islice(objects.items(), setting.birds // 10)}
    return CategoryPairs(objects), val if tuning else test


def train_and_test(
    setting: Setting, data: Path, seed: int, tuning: bool = False, count: int = 2000
) -> dict[str, float]:
    """Percent right of the trained features through one LAP, and through the layer. `tuning` tests on validation."""
    torch.manual_seed(seed)
    rng, (training, testing) = np.random.default_rng(seed), _sources(setting, data, tuning)
    encoder, layer = Encoder(), ATGMLayer(mirror=True, partial=not setting.filtered)
    kinds = get_args(Kind) if setting.head == "weights" else ()
    weights = nn.ModuleDict({f"{kind}_weights": NetworkWeights(kind, feature_dim=_WIDTH) for kind in kinds})
    optimizer = torch.optim.AdamW([*encoder.parameters(), *weights.parameters()])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.002, total_steps=setting.steps)

    def without_layer(batch: Batch) -> Tensor:
        return sinkhorn(-encoder(batch)[0], batch.x_mask, batch.y_mask, None if setting.filtered else encoder.dustbin)

    def with_layer(batch: Batch) -> Matching:
        unary, features = encoder(batch)
        learned = {name: module(batch.x, batch.x_mask, features) for name, module in weights.items()}
        result: Matching = layer(*batch[:4], unary=unary, **learned)
        return result

    stream = hard.creature_pairs(rng, training, setting.filtered)
    for _ in range(setting.steps):
        batch = collate(list(islice(stream, setting.batch)), rng)
        optimizer.zero_grad()
        log_probs = without_layer(batch) if setting.head == "sinkhorn" else with_layer(batch).log_probs
        plain_loss(setting.loss, log_probs, batch).backward()
        optimizer.step()
        schedule.step()

    rng = np.random.default_rng(0)
    batch = collate(list(islice(hard.creature_pairs(rng, testing, setting.filtered), count)), rng)
    with torch.no_grad():
        encoder.eval()
        found = {
            "layer": with_layer(batch).indices,
            "alone": rounded(without_layer(batch), batch, setting.filtered),
        }
    return {name: 100 * float(match_scores(indices, batch.truth).f1.mean()) for name, indices in found.items()}


def rounded(log_probs: Tensor, batch: Batch, filtered: bool) -> Tensor:
    """One LAP. With a dustbin it is on the probabilities, and keeps those above 0.3, near the best for F1."""
    indices = torch.full_like(batch.truth, -1)
    for k, (m, n) in enumerate(zip(batch.x_mask.sum(1), batch.y_mask.sum(1), strict=True)):
        cost = -log_probs[k, :m, :n] if filtered else (0.3 - log_probs[k, :m, :n].exp()).clamp_max(0)
        found = torch.from_numpy(cheapest(cost.numpy()))
        indices[k, :m] = found if filtered else found.masked_fill(cost[torch.arange(int(m)), found] == 0, -1)
    return indices


def shifting_parts(field: str, seed: int) -> float:
    """Percent right on a random shape of three parts, once a free matrix has learned S and S-bar by a plain loss."""
    rng, layer = np.random.default_rng(seed), ATGMLayer()
    shape, logs = hard.random_shape(rng), torch.zeros(12, 12, requires_grad=True)
    optimizer, truth = torch.optim.Adam([logs], 0.2), torch.arange(12)

    def solve(count: int) -> Matching:
        pairs = [hard.shifting_parts(rng, shape) for _ in range(count)]
        x, y = (torch.tensor(np.stack([getattr(pair, side) for pair in pairs])) for side in "xy")
        result: Matching = layer(x, y, edge_weights=logs.exp(), shift_weights=logs.exp())
        return result

    for _ in range(60):
        optimizer.zero_grad()
        (-solve(16)[field][:, truth, truth].mean()).backward()
        optimizer.step()
    with torch.no_grad():
        return 100 * float((solve(100).indices == truth).double().mean())
