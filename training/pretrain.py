"""Trains the weights that the package ships, from generated pairs alone: ``python -m training.pretrain``.

It writes `weights.npz` into the current folder. To ship them, copy that over `torch_atgm/steps/weights.npz`.
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, IterableDataset
from tqdm import tqdm

from torch_atgm.atomic import replacing
from torch_atgm.geometry.frames import normalise
from torch_atgm.geometry.weights import symmetric_weights
from torch_atgm.learning.batches import padded
from torch_atgm.learning.lightning.optimizer import Muon
from torch_atgm.steps.matcher import matcher_for
from torch_atgm.steps.network import ChannelLinear, Network
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import Pairs, ScoreMatrix
from training.generated_grids import grid_example
from training.generated_points import Example, Setting, example
from training.generated_views import View, example_of, view_pairs

# The batches of successive steps. Plain ones have no features, and weighted ones have a caller's S or S-bar.
_KINDS = (
    *(("small", "views"), ("small", "plain"), ("small", "large"), ("weighted", "views")),
    *(("small", "grid"), ("weighted", "plain"), ("small", "huge"), ("large plain", "views")),
    *(("small", "views"), ("grid", "repeated")),
)
# For each kind of generated batch: the least and the largest size of its sets, and its points in all.
_SIZES = {
    "small": (5, 48, 1000),
    "large": (48, 320, 800),
    "huge": (320, 1400, 1400),
    "plain": (7, 64, 420),
    "large plain": (64, 400, 400),
    "weighted": (8, 40, 420),
    "grid": (64, 700, 900),
}
_WARM_UP = 100
# The weight of the earlier steps' losses, and of that on the inlier probabilities, beside the last step's.
_EARLIER, _INLIER = 0.5, 1.0
# A loss of more nats than this grows only logarithmically.
_KNEE = 8.0


def fresh_network() -> Network:
    """Every layer that adds to the state or decides something starts small."""
    network = Network()
    for name, layer in network.named_modules():
        if isinstance(layer, ChannelLinear):
            size = 0.1 if name.endswith(("heads", "inlier", "context", "given", "_out")) else 1.0
            torch.nn.init.normal_(layer.weight, std=size / math.sqrt(layer.weight.shape[1]))
            torch.nn.init.zeros_(layer.bias)
    return network


def _in_nats(rng: Generator, unary: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """About what a caller who knows the features would give."""
    true = unary[truth >= 0, truth[truth >= 0]]
    gap = max(0.0, unary.mean() - true.mean()) if len(true) > 1 else unary.std()
    return np.asarray(np.exp(rng.normal(0, 0.2)) * gap / unary.var() * (unary - unary.mean() + gap / 2))


def collated(rng: Generator, examples: list[Example], setting: Setting) -> tuple[Pairs, Tensor]:
    x, y = (padded([one[side].astype(np.float32) for one in examples]) for side in (0, 1))  # type: ignore[union-attr]
    x_mask, y_mask = (padded([np.ones(len(one[side]), bool) for one in examples]) for side in (0, 1))  # type: ignore[arg-type]
    truth, stated = padded([one.truth for one in examples], -1), setting.described and rng.random() < 0.12
    sets = normalise(x, x_mask).points, normalise(y, y_mask).points, x_mask, y_mask
    pairs = Pairs(*sets, setting.partial, setting.limit, setting.mirror, fit_scores=not stated)
    if setting.described:
        costs = [_in_nats(rng, one.unary, one.truth) if stated else one.unary for one in examples]  # type: ignore[arg-type]
        pairs = pairs._replace(scores=ScoreMatrix(-_stacked(costs, x.shape[1], y.shape[1])))
    if rng.random() < 0.06:
        pairs = pairs._replace(known=truth.masked_fill(torch.rand(truth.shape) > 4 / setting.size, -1))
    if setting.weighted:
        for name in (("edge_weights",), ("shift_weights",), ("edge_weights", "shift_weights"))[
            rng.choice([0, 0, 1, 2, 2])
        ]:
            weights = _stacked([getattr(one, name) for one in examples], x.shape[1], x.shape[1])
            pairs = pairs._replace(**{name: symmetric_weights(weights, x_mask)})  # type: ignore[arg-type]
    return pairs, truth


def _stacked(matrices: list[Any], m: int, n: int) -> Tensor:
    whole = torch.zeros(len(matrices), m, n)
    for block, matrix in zip(whole, matrices, strict=True):
        block[: len(matrix), : matrix.shape[1]] = torch.from_numpy(matrix)
    return whole


def draw(rng: Generator, kind: str, views: list[tuple[View, View]]) -> tuple[Pairs, Tensor]:
    described = rng.random() < 0.25 if kind == "weighted" else "plain" not in kind
    is_pictured = kind in ("views", "repeated", "grid")
    limit = math.pi if described and rng.random() < (0.6 if is_pictured else 0.25) else math.pi / 4
    if kind in ("views", "repeated"):
        setting = Setting(384, 2, True, limit, False, True)
        chosen = rng.integers(len(views), size=3 if kind == "views" else 1)
        return collated(rng, [example_of(rng, views[k], limit > 1, kind == "repeated") for k in chosen], setting)
    low, high, points = _SIZES[kind]
    size = round(low * (high / low) ** rng.random())
    if kind == "grid":
        setting = Setting(size, int(rng.choice([2, 3], p=[0.85, 0.15])), True, limit, False, True)
        return collated(rng, [grid_example(rng, setting) for _ in range(points // size)], setting)
    partial, mirror = (
        rng.random() < (0.65 if described else 0.4 if kind == "large plain" else 0.2),
        described and rng.random() < 0.3,
    )
    setting = Setting(
        size, int(rng.choice([2, 3], p=[0.78, 0.22])), partial, limit, mirror, described, kind == "weighted"
    )
    return collated(rng, [example(rng, setting) for _ in range(min(64, points // size))], setting)


class Batches(IterableDataset):
    """Each step's batches by kind. A worker draws them while the last ones train, and goes on from torch's seed."""

    def __init__(self, steps: int, seed: int, views: list[tuple[View, View]]) -> None:
        self.steps, self.seed, self.views, self.torch_state = steps, seed, views, torch.get_rng_state()

    def __iter__(self) -> Iterator[dict[str, tuple[Pairs, Tensor]]]:
        torch.set_rng_state(self.torch_state)
        rng = np.random.default_rng(self.seed)
        for step in range(self.steps):
            yield {kind: draw(rng, kind, self.views) for kind in _KINDS[step % len(_KINDS)]}


def _nll(match: SoftMatch, truth: Tensor, mask: Tensor) -> Tensor:
    """The mean negative log-likelihood of the truth, over the points whose partner is among their candidates."""
    entries, allowed = match.candidates
    columns = torch.arange(allowed.shape[2]) if entries.chosen is None else entries.chosen
    hits = allowed & (columns == truth[..., None])
    nats = -torch.where(truth >= 0, match.log_probs.where(hits, 0).sum(2), match.unmatched.clamp_min(1e-5).log())
    return (nats.clamp_max(_KNEE) + (nats - _KNEE).clamp_min(0).log1p())[mask].mean()


def losses(network: Network, pairs: Pairs, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The loss to descend, and its part from the last match. Every step has a loss, so all of them are tracked."""
    matcher = matcher_for(pairs, network)
    schedule = matcher.schedule._replace(tracked=matcher.schedule.steps)
    earlier = torch.zeros(())
    for match, last in matcher._replace(schedule=schedule).steps():
        likeliest = match.candidates.entries.column_at(match.log_probs.argmax(2, keepdim=True))[..., 0]
        right = (likeliest == truth)[pairs.x_mask].float()
        inlier = binary_cross_entropy_with_logits(last.prediction.inlier[pairs.x_mask], right)
        earlier = earlier + (_EARLIER * _nll(match, truth, pairs.x_mask) + _INLIER * inlier) / schedule.steps
    match = matcher.oracle.solve(*matcher.logits(last, dense=True), last.duals, schedule.last_rounds)
    final = _nll(match, truth, pairs.x_mask)
    return final + earlier, final.detach()


def train(network: Network, steps: int, rate: float, seed: int, views: list[tuple[View, View]]) -> None:
    weights = dict(network.named_parameters())
    loader = DataLoader(Batches(steps, seed, views), batch_size=None, num_workers=1, prefetch_factor=8)
    hidden = {name for name, value in weights.items() if value.ndim == 2 and min(value.shape) >= 13}
    optimizers = [
        Muon([value for name, value in weights.items() if name in hidden], rate, 0.02),
        torch.optim.AdamW([value for name, value in weights.items() if name not in hidden], rate, weight_decay=0),
    ]
    recent = defaultdict(list)
    for step, batches in enumerate(bar := tqdm(loader, total=steps, mininterval=20)):
        total = [torch.zeros_like(value) for value in weights.values()]
        for kind, batch in batches.items():
            loss, last = losses(network, *batch)
            gradients = torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
            # Each kind of batch gets the same weight, and a wild one no more.
            size = torch.stack([gradient.norm() for gradient in gradients]).norm()
            if size.isfinite():
                torch._foreach_add_(total, gradients, alpha=1 / max(float(size), 0.3))
                recent[kind].append(float(last))
        for value, gradient in zip(weights.values(), total, strict=True):
            value.grad = gradient
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = rate * min((step + 1) / _WARM_UP, 1, 1.4 * (1 - step / steps))
            optimizer.step()
        bar.set_postfix({kind: fmean(values[-200:]) for kind, values in recent.items()}, refresh=False)


def main() -> None:
    parser = argparse.ArgumentParser("python -m training.pretrain", description=__doc__)
    parser.add_argument("--steps", type=int, default=5500)
    parser.add_argument("--rate", type=float, default=6e-3)
    parser.add_argument("--start", type=Path, help="weights to go on from, in place of fresh ones")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("weights.npz"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # the tensors are too small to share
    torch.set_flush_denormal(True)
    views = view_pairs(np.random.default_rng(arguments.seed), arguments.steps // 6 + 1)
    torch.manual_seed(arguments.seed)
    network = fresh_network()
    if arguments.start is not None:
        network.load_state_dict({name: torch.from_numpy(value) for name, value in np.load(arguments.start).items()})
    train(network, arguments.steps, arguments.rate, arguments.seed, views)
    with replacing(arguments.output) as file:
        np.savez_compressed(file, **{name: value.half().numpy() for name, value in network.state_dict().items()})


if __name__ == "__main__":
    main()
