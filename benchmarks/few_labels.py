"""Learning from sets without labels, alone or beside ten with them: the layer, and the same recipe for its rivals."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from tqdm import tqdm

from benchmarks.harness import Run, spread
from benchmarks.labelled_sets import PADDING, Sets, draw_pairs, labelled_sets
from benchmarks.matchers import Attention, Encoder, OnFeatures, Sinkhorn, sinkhorn
from benchmarks.workloads import plain_loss
from torch_atgm import ATGMLayer
from torch_atgm.assignment.solve import solve_allowed
from torch_atgm.datasets.transforms import turned
from torch_atgm.geometry.frames import normalise
from torch_atgm.learning import match_scores, teacher_matches
from torch_atgm.learning.batches import padded
from torch_atgm.learning.cycles import LEFT_OUT, MARGIN, TURN, Leg, cycle_agreement
from torch_atgm.learning.teacher import DROPPED, LABELLED_ROUNDS, LABELLED_SHARE
from torch_atgm.steps.rounding import LEAST_PROBABILITY
from torch_atgm.tensors import outer_mask

_SETS = "Bird pictures, ResNet-18", "Bird pictures, DINOv2", "Vertebrae", "Worms"
_MATCHERS: dict[str, Callable[[int], nn.Module]] = {
    "The layer": OnFeatures,
    "Attention": Attention,
    "Sinkhorn": Sinkhorn,
}
_MOST_SETS, _ROUNDS, _STEPS, _RATE, _TEST_SEED = 600, 6, 100, 2e-3, 99
# Called as the layer is, it gives log-probabilities.
Model = Callable[..., Tensor]


class Student(nn.Module):
    def __init__(self, matcher: nn.Module, channels: int) -> None:
        super().__init__()
        self.encoder, self.matcher = Encoder(channels), matcher

    def forward(
        self, x: Tensor, y: Tensor, x_mask: Tensor, y_mask: Tensor, x_features: Tensor, y_features: Tensor
    ) -> Tensor:
        points = torch.stack([normalise(x, x_mask).points, normalise(y, y_mask).points])
        masks, features = torch.stack([x_mask, y_mask]), torch.stack([x_features, y_features])
        result = self.matcher(points, masks, self.encoder(points, masks, features))
        log_probs: Tensor = getattr(result, "log_probs", result)
        return log_probs


def _plain_sinkhorn(
    _x: Tensor, _y: Tensor, x_mask: Tensor, y_mask: Tensor, x_features: Tensor, y_features: Tensor
) -> Tensor:
    """The rivals' first teacher: four nats for each standard deviation of the squared distance."""
    costs = torch.cdist(x_features, y_features).square().masked_fill(~outer_mask(x_mask, y_mask), torch.nan)
    costs = costs - costs.nanmean((1, 2), keepdim=True)
    return sinkhorn((-4 * costs / costs.square().nanmean((1, 2), keepdim=True).sqrt()).nan_to_num(), x_mask, y_mask)


def _untrained(name: str, matcher: str) -> Model:
    layer = ATGMLayer(method="frank_wolfe", partial=True, mirror=name.startswith("Bird")).eval()
    return (
        (lambda *sides, **features: layer(*sides, **features).log_probs) if matcher == "The layer" else _plain_sinkhorn
    )


@torch.no_grad()
def _partners(model: Model, points: Tensor, masks: Tensor, features: Tensor) -> Tensor:
    log_probs = model(*points, *masks, x_features=features[0], y_features=features[1])
    return solve_allowed(LEAST_PROBABILITY - log_probs.exp(), outer_mask(*masks), True, "auto")


def _f1(model: Model, testing: Sets) -> float:
    size = testing.points.shape[1]
    batch = draw_pairs(testing, 200 if size > 100 else 400 if size > 20 else 1000, np.random.default_rng(_TEST_SEED))
    return 100 * float(match_scores(_partners(model, *batch[:3]), batch.truth).f1.mean())


def _turned(points: Tensor, rng: Generator) -> Tensor:
    """Each set of a (2, B, n, d) batch, by an angle of its own."""
    found = [turned(own, rng.uniform(-TURN, TURN), rng) for own in points.flatten(0, 1).numpy()]
    return torch.from_numpy(np.stack(found)).view(points.shape).float()


def _agreement(model: Model, held_out: Sets) -> float:
    rng, (count, size) = np.random.default_rng(0), held_out.labels.shape
    members = torch.from_numpy(np.stack([rng.permutation(count)[:3] for _ in range(16 if size > 100 else 64)], 1))
    legs = []
    for ends in members[[0, 1]], members[[1, 2]], members[[2, 0]]:
        order = torch.from_numpy(rng.random((*ends.shape, size)).argsort(2))
        points, features, labels = (values[ends[..., None], order] for values in held_out)
        masks = (labels != PADDING) & torch.from_numpy(rng.random(labels.shape) > LEFT_OUT)
        legs.append(Leg(_partners(model, _turned(points, rng), masks, features), *order.masked_fill(~masks, -1)))
    return float(cycle_agreement(legs).mean())


def _taught(teacher: Model, sets: Sets, rng: Generator) -> tuple[Tensor, Tensor]:
    """(2, K) pairs of sets, and their (K, n) partners."""
    real, size = sets.labels != PADDING, sets.labels.shape[1]
    sides = ([own[mask] for own, mask in zip(part, real, strict=True)] for part in sets[:2])
    found = teacher_matches(
        *sides,
        teacher=teacher,
        count=200 if size > 100 else 900 if size > 20 else 1600,
        seed=rng.integers(2**31, size=1).tolist(),
    )
    truth = padded([torch.full((size,), -1), *(pair.partners for pair in found)], -1)[1:]
    return torch.tensor([pair[:2] for pair in found]).T, truth


def _labelled(labels: Tensor) -> tuple[Tensor, Tensor]:
    ends = (~torch.eye(len(labels), dtype=torch.bool)).nonzero().T
    same = (labels[ends[0], :, None] == labels[ends[1], None]) & (labels[ends[0], :, None] >= 0)
    return ends, same.int().argmax(2).where(same.any(2), -1)


def _loss(student: Student, sets: Sets, sources: list[tuple[Tensor, Tensor]], rng: Generator) -> Tensor:
    """On a batch from the first of the `sources`, with a share of it from the second."""
    count = 2 if sets.labels.shape[1] > 100 else 16
    origins = (rng.random(count) < LABELLED_SHARE) * (len(sources) - 1)
    drawn = [(sources[origin], rng.integers(len(sources[origin][1]))) for origin in origins]
    ends, truth = torch.stack([own[0][:, k] for own, k in drawn], 1), torch.stack([own[1][k] for own, k in drawn])
    masks = sets.labels[ends] != PADDING
    masks[..., 1:] &= torch.from_numpy(rng.random(masks[..., 1:].shape) > DROPPED)
    truth = truth.where(masks[1].gather(1, truth.clamp_min(0)), -1)
    return plain_loss(student(*sets.points[ends], *masks, *sets.features[ends]), truth, masks[0])


def learn(run: Run, name: str, matcher: str, labelled: int, seed: int) -> dict[str, float]:
    """F1 on unseen objects: untrained, after the last round, and of the model that agreed best around cycles."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    (every, testing), rng = labelled_sets(run, name), np.random.default_rng(seed)
    order = rng.permutation(len(every.labels))[:_MOST_SETS]
    sets, held_out = (
        Sets(*(part[rows] for part in every)) for rows in np.split(order, [len(order) - len(order) // 10])
    )
    student, first = (
        Student(_MATCHERS[matcher](sets.points.shape[2]), sets.features.shape[2]),
        _untrained(name, matcher),
    )
    given, early = [_labelled(sets.labels[:labelled])] * bool(labelled), LABELLED_ROUNDS * bool(labelled)
    steps, optimizer = 2 if run.quick else _STEPS, torch.optim.AdamW(student.parameters(), _RATE, fused=True)
    total = steps * _ROUNDS
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / total)) / 2)

    def both(*sides: Tensor, **features: Tensor) -> Tensor:
        return torch.logaddexp(first(*sides, **features), student(*sides, **features)) - math.log(2)

    best: tuple[float, Any] = _agreement(first, held_out) + MARGIN, first
    for turn in range(_ROUNDS):
        teacher: Model = student if turn > early else both if labelled else first
        sources = given if turn < early else [_taught(teacher, sets, rng), *given]
        student.train()
        for _ in range(steps):
            optimizer.zero_grad()
            _loss(student, sets, sources, rng).backward()
            nn.utils.clip_grad_norm_(student.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        if (agreement := _agreement(student.eval(), held_out)) >= best[0]:
            best = agreement, copy.deepcopy(student)
    return {"untrained": _f1(first, testing), "last": _f1(student, testing), "best": _f1(best[1], testing)}


def run_unlabelled(run: Run) -> None:
    rows, seeds = [], range(run.seed, run.seed + run.repeats)
    for labelled, name in tqdm(
        [(count, name) for count in (0, 10) for name in (["Vertebrae"] if run.quick else _SETS)]
    ):
        results = [
            [
                run.figure(
                    f"unlabelled {name} {matcher} {labelled} {k}", partial(learn, run, name, matcher, labelled, k)
                )
                for k in seeds
            ]
            for matcher in _MATCHERS
        ]
        best = [spread([one["best"] for one in own]) for own in results]
        rows.append(
            [
                labelled,
                name,
                results[0][0]["untrained"],
                best[0],
                spread([one["last"] for one in results[0]]),
                *best[1:],
            ]
        )
    header = ["Labelled sets", "Sets", "Untrained layer", "The layer", "Its last round", "Attention", "Sinkhorn"]
    run.publish("unlabelled", header, rows)
