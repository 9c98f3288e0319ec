"""Splitting a data set, and pairing the objects of a split."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, Literal, TypeVar, get_args

from numpy.random import Generator

from torch_atgm.datasets.pair import Keypoints, Pair

Split = Literal["train", "val", "test", "all"]
Item = TypeVar("Item")


def check_split(split: str) -> None:
    if split not in get_args(Split):
        raise ValueError(f"split must be one of {', '.join(get_args(Split))}; got {split!r}")


def take_split(items: Sequence[Item], split: Split, training: int | None = None) -> list[Item]:
    """The first `training` items (70% by default) train and the rest test.

    Validation is the last fifth of the training items, so no object is on both sides of a boundary.
    """
    check_split(split)
    if training is None:
        training = len(items) - max(2, round(0.3 * len(items)))
    training = max(0, min(training, len(items)))
    fitted = training - max(2, round(training / 5)) if training >= 4 else training
    parts = {"train": slice(fitted), "val": slice(fitted, training), "test": slice(training, None), "all": slice(None)}
    return list(items[parts[split]])


class LazyPairs(Sequence[Pair]):
    """`count` pairs, each made when it is asked for."""

    def __init__(self, count: int, make: Callable[[int], Pair]) -> None:
        self._count, self._make = count, make

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._count)[index]
        return [self._make(k) for k in chosen] if isinstance(chosen, range) else self._make(chosen)


class CategoryPairs(LazyPairs):
    """Every ordered pair of two named objects of one category."""

    def __init__(self, objects: Mapping[str, Sequence[tuple[str, Keypoints]]]) -> None:
        self._categories = [(category, members) for category, members in objects.items() if len(members) > 1]
        self._starts = [0, *accumulate(len(members) * (len(members) - 1) for _, members in self._categories)]
        super().__init__(self._starts[-1], self._pair)

    @property
    def objects(self) -> dict[str, Sequence[tuple[str, Keypoints]]]:
        return dict(self._categories)

    def _pair(self, index: int) -> Pair:
        group = bisect_right(self._starts, index) - 1
        category, members = self._categories[group]
        first, second = divmod(index - self._starts[group], len(members) - 1)
        (source_name, source), (target_name, target) = members[first], members[second + (second >= first)]
        return Pair(source, target, category, f"{source_name}:{target_name}")

    def draw(self, rng: Generator) -> Pair:
        """A random pair of a random category, so that large categories do not crowd out small ones."""
        group = rng.integers(len(self._categories))
        return self._pair(int(rng.integers(self._starts[group], self._starts[group + 1])))
