"""The pairs of a folder in which few sets have labels, or none: a teacher's for training, and cycles for validation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs
from torch_atgm.datasets.transforms import turned
from torch_atgm.learning.batches import Side, collate_side
from torch_atgm.learning.cycles import LEFT_OUT, TURN
from torch_atgm.learning.lightning.samples import Batch, Sample, collate
from torch_atgm.learning.model import MatchingModel
from torch_atgm.learning.teacher import DROPPED, LABELLED_ROUNDS, LABELLED_SHARE, teacher_matches

Objects = Mapping[str, Sequence[tuple[str, Keypoints]]]
# A cycle takes three sets, and so does a teacher.
_LEAST, _HELD_OUT = 3, 0.1
_SETS_AT_ONCE = 16


def _has_labels(side: Keypoints) -> bool:
    return bool((side.labels >= 0).any())


def held_apart(objects: Objects) -> tuple[Objects, Objects]:
    """For training, and a tenth for validation. Labelled sets are scarce, so those are held out last."""
    training, held_out = {}, {}
    for category, members in objects.items():
        if len(members) < 2 * _LEAST:
            raise ValueError(f"{category} has {len(members)} point sets, and a category needs {2 * _LEAST}")
        ordered = sorted(members, key=lambda member: not _has_labels(member[1]))
        count = max(_LEAST, round(_HELD_OUT * len(members)))
        training[category], held_out[category] = ordered[:-count], ordered[-count:]
    if not training:
        raise ValueError(f"the folder has no category of {2 * _LEAST} point sets")
    return training, held_out


def _thinned(side: Keypoints, share: float, rng: Generator) -> Keypoints:
    """In a new order, and without about this `share` of its points."""
    return side.take(rng.permutation(len(side))[: max(1, rng.binomial(len(side), 1 - share))])


def _turned(points: np.ndarray, rng: Generator) -> np.ndarray:
    return turned(points, rng.uniform(-TURN, TURN), rng)


class TaughtPairs:
    """One epoch's training pairs. The first teacher is the untrained layer, and each later one the `model` so far."""

    def __init__(self, objects: Objects, model: MatchingModel, epoch: int, count: int, rank: int) -> None:
        labelled = {name: [one for one in members if _has_labels(one[1])] for name, members in objects.items()}
        self._labelled, self._taught = CategoryPairs(labelled), list[Pair]()
        first_taught = LABELLED_ROUNDS * (len(self._labelled) > 0)
        if epoch < first_taught:
            return
        teachers = [model] if epoch > first_taught else [None, model] if first_taught else [None]
        was_training = model.training
        for category, members in objects.items():
            sets = [side for _, side in members]
            for first, second, partners in _matches(
                model.eval(), teachers, sets, count // len(objects) + 1, (epoch, rank)
            ):
                source = replace(sets[first], labels=partners.cpu().numpy())
                self._taught.append(Pair(source, replace(sets[second], labels=np.arange(len(sets[second]))), category))
        model.train(was_training)

    def __call__(self, _number: int, rng: Generator) -> Pair:
        if not self._taught or (len(self._labelled) and rng.random() < LABELLED_SHARE):
            pair = self._labelled.draw(rng)
        else:
            pair = self._taught[rng.integers(len(self._taught))]
        return Pair(_thinned(pair.source, DROPPED, rng), _thinned(pair.target, DROPPED, rng), pair.category)


@torch.no_grad()
def _matches(
    model: MatchingModel,
    teachers: Sequence[MatchingModel | None],
    sets: list[Keypoints],
    count: int,
    seed: Sequence[int],
) -> list[Any]:
    """By the mean soft match of the `teachers`, of which None is the untrained layer."""
    points, features = [], []
    for first in range(0, len(sets), _SETS_AT_ONCE):  # a backbone then meets each picture once
        side = collate_side(sets[first : first + _SETS_AT_ONCE], model.image_size).to(model.log_scales.device)
        if (raw := model._raw_features(side)) is None:
            raise ValueError(
                "training without labels needs features or pictures: put NAME.features.npy or NAME.png beside each file"
            )
        points += [own[mask] for own, mask in zip(side.points, side.mask, strict=True)]
        features += [own[mask] for own, mask in zip(raw, side.mask, strict=True)]

    def teacher(x: Tensor, y: Tensor, x_mask: Tensor, y_mask: Tensor, x_features: Tensor, y_features: Tensor) -> Tensor:
        source, target = (
            Side(own, mask, torch.full_like(mask, -1, dtype=torch.long), raw=values)
            for own, mask, values in ((x, x_mask, x_features), (y, y_mask, y_features))
        )
        found = [
            model._untrained(source, target)
            if one is None
            else one._solve(source, target, one._layer_inputs(source, target))
            for one in teachers
        ]
        return torch.stack([result.log_probs for result in found]).logsumexp(0) - math.log(len(found))

    return teacher_matches(points, features, teacher=teacher, count=count, seed=seed)


class CycleBatch(NamedTuple):
    """The three `legs` of some cycles. A point's label is its row in its whole set."""

    legs: list[Batch]

    def to(self, device: Any, **options: Any) -> "CycleBatch":
        return CycleBatch([leg.to(device, **options) for leg in self.legs])


@dataclass(frozen=True)
class Cycles(Dataset[list[Sample]]):
    """`count` cycles of three sets, fixed by the `seed`."""

    objects: Objects
    count: int
    seed: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> list[Sample]:
        rng = np.random.default_rng([self.seed, number])
        category, members = list(self.objects.items())[number % len(self.objects)]
        sets = [members[k][1] for k in rng.permutation(len(members))[:3]]
        sets = [replace(side, labels=np.arange(len(side))) for side in sets]
        pairs = [
            Pair(_thinned(a, LEFT_OUT, rng), _thinned(b, LEFT_OUT, rng), category)
            for a, b in pairwise([*sets, sets[0]])
        ]
        return [Sample(number, pair, _turned(pair.x, rng), _turned(pair.y, rng), False) for pair in pairs]


def collate_cycles(cycles: Sequence[list[Sample]], image_size: int | None) -> CycleBatch:
    return CycleBatch([collate(leg, image_size) for leg in zip(*cycles, strict=True)])
