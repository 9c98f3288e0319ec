"""From a source of pairs to batches: the protocol, the augmentation and the padding."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.transforms import cluttered, intersected, shuffled, thinned, turned
from torch_atgm.learning.batches import Side, collate_side, padded

_MOST_DRAWS, _SQUARE = 1000, 256


@dataclass(frozen=True)
class Protocol:
    """What is done to the pairs of every split. `KeypointData` documents the fields."""

    intersection: bool
    source_inliers: int | None
    outliers: tuple[int, int] | None
    clutter: tuple[int, int]
    thinkmatch: bool = False
    least_common: int = 0

    def accepts(self, pair: Pair) -> bool:
        common = int((pair.truth >= 0).sum())
        return common >= self.least_common and not (
            self.thinkmatch and (common == 0 or min(len(pair.x), len(pair.y)) <= 2)
        )

    def coordinates(self, side: Keypoints) -> np.ndarray:
        if not self.thinkmatch or side.box is None:
            return side.points
        return np.asarray((side.points - side.box[:2]) * _SQUARE / np.subtract(side.box[2:], side.box[:2]).clip(1))

    @property
    def is_random(self) -> bool:
        return self.source_inliers is not None or self.outliers is not None or any(self.clutter)

    def __call__(self, pair: Pair, rng: Generator) -> Pair:
        kept = self.outliers or (None, None)
        source = thinned(pair.source, rng, inliers=self.source_inliers, outliers=kept[0])
        target = thinned(pair.target, rng, outliers=kept[1])
        if self.intersection:  # against the whole other side, so that thinning x leaves y its extra points
            target = intersected(replace(pair, target=target)).target
            source = intersected(replace(pair, source=source)).source
        return replace(
            pair, source=cluttered(source, rng, self.clutter[0]), target=cluttered(target, rng, self.clutter[1])
        )


@dataclass(frozen=True)
class Augmentation:
    """What is done to the coordinates of training pairs. `KeypointData` documents the fields."""

    rotation: float
    stretch: float
    jitter: float
    mirror: bool
    left_right: Sequence[tuple[int, int]]

    def relabelled(self, side: Keypoints) -> Keypoints:
        """With the labels of its mirror image."""
        labels = side.labels.copy()
        for left, right in self.left_right:
            labels[side.labels == left], labels[side.labels == right] = right, left
        return replace(side, labels=labels)

    def __call__(self, points: np.ndarray, mirrored: bool, rng: Generator) -> np.ndarray:
        if len(points) == 0:
            return points
        centred = points - points.mean(0)
        radius = np.sqrt((centred**2).sum(1).mean())
        factors = np.exp(self.stretch * rng.standard_normal(points.shape[1]))
        factors[0] *= -1 if mirrored else 1
        centred = centred * factors + self.jitter * radius * rng.standard_normal(points.shape)
        degrees = rng.uniform(-1, 1) * self.rotation
        if points.shape[1] != 2:
            return turned(centred, degrees, rng) if degrees else centred
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        return np.asarray(centred @ [[cos, sin], [-sin, cos]])


class Sample(NamedTuple):
    """A pair with the coordinates that the model is to see; the pair's own stay in step with its images."""

    number: int
    pair: Pair
    x: np.ndarray
    y: np.ndarray
    mirrored: bool


class Batch(NamedTuple):
    source: Side
    target: Side
    truth: Tensor
    numbers: list[int]
    categories: list[str]
    names: list[str]

    def to(self, device: Any, **options: Any) -> "Batch":
        source, target = self.source.to(device, **options), self.target.to(device, **options)
        return self._replace(source=source, target=target, truth=self.truth.to(device, **options))


@dataclass(frozen=True)
class Samples(Dataset[Sample]):
    """`count` samples, fixed by the `seed`. They begin with the one of the number `first`."""

    make: Callable[[int, Generator], Pair]
    count: int
    seed: tuple[int, ...]
    protocol: Protocol
    augmentation: Augmentation | None
    shuffle: bool
    first: int = 0

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Sample:
        augment, number = self.augmentation, (self.first + number) % self.count
        rng = np.random.default_rng([*self.seed, number, 0])
        # The number -1 asks for a random pair.
        draws = (self.protocol(self.make(-1 if turn else number, rng), rng) for turn in range(_MOST_DRAWS))
        if (pair := next(filter(self.protocol.accepts, draws), None)) is None:
            raise ValueError(f"none of {_MOST_DRAWS} pairs has enough landmarks in common; lower data.least_common")
        pair = shuffled(pair, rng) if self.shuffle else pair
        x, y = map(self.protocol.coordinates, (pair.source, pair.target))
        if augment is None:
            return Sample(number, pair, x, y, False)
        if mirrored := augment.mirror and rng.random() < 0.5:
            pair = replace(pair, source=augment.relabelled(pair.source), target=augment.relabelled(pair.target))
        return Sample(number, pair, augment(x, mirrored, rng), augment(y, mirrored, rng), mirrored)


def collate(samples: Sequence[Sample], image_size: int | None) -> Batch:
    numbers, pairs, xs, ys, mirrored = zip(*samples, strict=True)
    return Batch(
        collate_side([pair.source for pair in pairs], image_size, mirrored)._replace(points=padded(xs)),
        collate_side([pair.target for pair in pairs], image_size, mirrored)._replace(points=padded(ys)),
        padded([pair.truth for pair in pairs], -1),
        list(numbers),
        [pair.category for pair in pairs],
        [pair.name for pair in pairs],
    )
