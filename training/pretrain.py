"""Trains the weights that the package ships, from generated pairs alone: ``python -m training.pretrain``."""

import argparse
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, IterableDataset
from tqdm import tqdm

from torch_atgm.files.atomic import replacing
from torch_atgm.geometry.frames import normalise
from torch_atgm.learning.batches import padded
from torch_atgm.learning.lightning.optimizer import Muon
from torch_atgm.learning.losses import log_alone
from torch_atgm.steps.descriptors import with_known
from torch_atgm.steps.loop import iterates
from torch_atgm.steps.network import FILE, LAYERS, Weights
from torch_atgm.steps.oracle import Oracle
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.points import PointTerm
from torch_atgm.steps.solve import schedule_for
from torch_atgm.tensors import outer_mask, take_matched
from training.generated_points import Example, Setting, example
from training.generated_views import View, example_of, view_pairs

# The batches of successive steps. Plain ones have no features.
_KINDS = ("small", "views"), ("small", "plain"), ("small", "large"), ("plain", "views")
_RATE, _WARM_UP = 6e-3, 100
# The weight of the earlier steps' losses, and of that on trust, beside the last step's.
_EARLIER, _TRUST = 0.5, 1.0


def fresh_weights() -> dict[str, Tensor]:
    """Every layer that adds to the state or decides something starts small."""
    weights = {}
    for name, (outputs, inputs) in LAYERS.items():
        size = 0.1 if name.endswith(("verdict", "trust", "_pair", "t_out", "r_out", "e_out")) else 1.0
        weights[name] = size * torch.randn(outputs, inputs) / math.sqrt(inputs)
        weights[f"{name}_bias"] = torch.zeros(outputs)
    return {name: value.requires_grad_() for name, value in weights.items()}


def _in_nats(rng: Generator, unary: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """About what a caller who knows the features would give."""
    true = unary[truth >= 0, truth[truth >= 0]]
    gap = max(0.0, unary.mean() - true.mean()) if len(true) > 1 else unary.std()
    return np.asarray(np.exp(rng.normal(0, 0.2)) * gap / unary.var() * (unary - unary.mean() + gap / 2))


def collated(rng: Generator, examples: list[Example], setting: Setting) -> tuple[Pairs, Tensor]:
    x, y = (padded([one[side].astype(np.float32) for one in examples]) for side in (0, 1))  # type: ignore[union-attr]
    x_mask, y_mask = (padded([np.ones(len(one[side]), bool) for one in examples]) for side in (0, 1))  # type: ignore[arg-type]
    truth, allowed = padded([one.truth for one in examples], -1), outer_mask(x_mask, y_mask)
    unary, certain, stated = None, None, setting.described and rng.random() < 0.12
    if setting.described:
        unary = torch.zeros(allowed.shape)
        for block, (_, _, costs, partners) in zip(unary, examples, strict=True):
            assert costs is not None
            costs = _in_nats(rng, costs, partners) if stated else costs
            block[: len(costs), : costs.shape[1]] = torch.from_numpy(costs)
    if rng.random() < 0.06:
        known = truth.masked_fill(torch.rand(truth.shape) > 4 / setting.size, -1)
        certain, allowed = with_known(known, allowed)
    sets = normalise(x, x_mask).points, normalise(y, y_mask).points, x_mask, y_mask
    return Pairs(*sets, allowed, setting.partial, setting.limit, setting.mirror, unary, not stated, certain), truth


def draw(rng: Generator, kind: str, views: list[tuple[View, View]]) -> tuple[Pairs, Tensor]:
    limit = math.pi if kind != "plain" and rng.random() < (0.6 if kind == "views" else 0.25) else math.pi / 4
    if kind == "views":
        setting = Setting(384, 2, True, limit, False, True)
        chosen = rng.integers(len(views), size=3)
        return collated(rng, [example_of(rng, views[k], limit > 1) for k in chosen], setting)
    low, high, points = {"small": (5, 48, 1000), "large": (48, 320, 800), "plain": (7, 64, 420)}[kind]
    size, described = round(low * (high / low) ** rng.random()), kind != "plain"
    partial, mirror = rng.random() < (0.65 if described else 0.2), described and rng.random() < 0.3
    setting = Setting(size, int(rng.choice([2, 3], p=[0.78, 0.22])), partial, limit, mirror, described)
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


def losses(weights: Weights, pairs: Pairs, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The loss to descend, and the last step's mean surprise."""
    terms, oracle, schedule = [PointTerm(pairs, weights)], Oracle(pairs, torch.float32), schedule_for(pairs)

    def surprise(log_probs: Tensor) -> Tensor:
        nats = -torch.where(truth >= 0, take_matched(log_probs, truth), log_alone(log_probs))
        return (nats.clamp_max(8) + (nats - 8).clamp_min(0).log1p())[pairs.x_mask].mean()

    history, side_loss = list(iterates(terms, oracle, schedule)), torch.zeros(())
    for before, after in pairwise(history):
        right = (before.match.log_probs.argmax(2) == truth).float()
        trust = binary_cross_entropy_with_logits(after.states[0].trust[pairs.x_mask], right[pairs.x_mask])
        side_loss = side_loss + (_EARLIER * surprise(before.match.log_probs) + _TRUST * trust) / schedule.steps
    last = surprise(history[-1].match.log_probs)
    return last + side_loss, last.detach()


def train(steps: int, seed: int, views: list[tuple[View, View]]) -> dict[str, Tensor]:
    torch.manual_seed(seed)
    weights = fresh_weights()
    loader = DataLoader(Batches(steps, seed, views), batch_size=None, num_workers=1, prefetch_factor=8)
    hidden = {name for name, value in weights.items() if value.ndim == 2 and min(value.shape) >= 13}
    optimizers = [
        Muon([value for name, value in weights.items() if name in hidden], _RATE, 0.02),
        torch.optim.AdamW([value for name, value in weights.items() if name not in hidden], _RATE, weight_decay=0),
    ]
    recent = defaultdict(list)
    for step, batches in enumerate(bar := tqdm(loader, total=steps, mininterval=20)):
        total = [torch.zeros_like(value) for value in weights.values()]
        for kind, batch in batches.items():
            loss, last = losses(weights, *batch)
            gradients = torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
            # Each kind of batch gets the same say, and a wild one no more.
            size = torch.stack([gradient.norm() for gradient in gradients]).norm()
            if size.isfinite():
                torch._foreach_add_(total, gradients, alpha=1 / max(float(size), 0.3))
                recent[kind].append(float(last))
        for value, gradient in zip(weights.values(), total, strict=True):
            value.grad = gradient
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = _RATE * min((step + 1) / _WARM_UP, 1, 1.4 * (1 - step / steps))
            optimizer.step()
        bar.set_postfix({kind: fmean(values[-200:]) for kind, values in recent.items()}, refresh=False)
    return weights


def main() -> None:
    parser = argparse.ArgumentParser("python -m training.pretrain", description=__doc__)
    parser.add_argument("--steps", type=int, default=5500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=FILE)
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # the tensors are too small to share
    views = view_pairs(np.random.default_rng(arguments.seed), arguments.steps // 6 + 1)
    weights = train(arguments.steps, arguments.seed, views)
    with replacing(arguments.output) as file:
        np.savez_compressed(file, **{name: value.detach().half().numpy() for name, value in weights.items()})  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
