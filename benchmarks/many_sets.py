"""`match_sets` beside our own matches of each pair."""

import time
from collections.abc import Iterator
from itertools import combinations
from statistics import fmean
from typing import Any

import numpy as np

from benchmarks.harness import Run, race
from benchmarks.peers import one_assignment
from benchmarks.scoring import percent
from benchmarks.suites import WILLOW_CLASSES
from benchmarks.workloads import keypoint_pair
from torch_atgm import match_many, match_sets
from torch_atgm.datasets import Keypoints, Pair, read_cub, read_willow
from torch_atgm.datasets.splits import Split
from torch_atgm.datasets.transforms import cluttered

_SETS, _MANY = 20, 5000


def groups(run: Run, name: str, split: Split = "test") -> Iterator[list[Keypoints]]:
    """Shuffled sets of one class."""
    rng = np.random.default_rng(run.seed)
    source: Any = (
        read_cub(run.data, split) if name == "Birds" else read_willow(run.data, split, categories=WILLOW_CLASSES)
    )
    for members in list(source.objects.values())[: 1 if run.quick else 10]:
        sets = [members[k][1] for k in rng.permutation(len(members))[:_SETS]]
        sets = sets if name == "Birds" else [cluttered(one, rng, 3) for one in sets]
        yield [one.take(rng.permutation(len(one))) for one in sets]


def scores(run: Run, sets: list[Keypoints], **options: Any) -> tuple[float, float, float]:
    pairs, labels = [Pair(*two) for two in combinations(sets, 2)], match_sets([one.points for one in sets], **options)
    renamed = [Keypoints(one.points, own.numpy()) for one, own in zip(sets, labels, strict=True)]
    found = [Pair(*two).truth for two in combinations(renamed, 2)], run.indices(pairs, **options), one_assignment(pairs)
    together, apart, plain = (percent(pairs, indices) for indices in found)
    return together, apart, plain


def run_many_sets(run: Run) -> None:
    rows: list[list[object]] = []
    for name, options in ("Birds", {"mirror": True}), ("Willow with 3 outliers", {}):
        for more in {}, {"partial": True}:
            found = [scores(run, sets, **options, **more) for sets in groups(run, name)]
            title = name + "".join(f", `{option}=True`" for option in options | more)
            rows.append([title, len(found), *map(fmean, zip(*found, strict=True))])
    run.publish("many-sets", ["Sets", "Groups", "`match_sets`", "Each pair by itself", "One LAP"], rows)

    rng, rows = np.random.default_rng(run.seed), []
    shape = rng.standard_normal((15, 2))
    for count in (25,) if run.quick else (25, 100, 400):
        start = time.perf_counter()
        match_sets([rng.permutation(shape + 0.05 * rng.standard_normal(shape.shape)) for _ in range(count)])
        rows.append([count, 1000 * (time.perf_counter() - start) / count])
    run.show("many-sets-time", ["Sets of 15 points", "Milliseconds for each"], rows)

    pair = keypoint_pair(200 if run.quick else _MANY, run.seed)
    sets, features = [pair.x, pair.y, pair.x.flip(0)], [pair.x_features, pair.y_features, pair.x_features.flip(0)]
    (xs, ys), (fs, gs) = (zip(*combinations(parts, 2), strict=True) for parts in (sets, features))

    def apart() -> list[Any]:
        return [(one.indices, one.confidence) for one in match_many(xs, ys, x_features=fs, y_features=gs, partial=True)]

    times = race(run, {"sets": lambda: match_sets(sets, features=features, partial=True), "pairs": apart}, 3)
    row = [len(pair.x), f"{times['sets']:.2f}", f"{times['sets'] / times['pairs']:.2f}"]
    run.publish("many-sets-large", ["Points in each of three sets", "Seconds", "Over the time of its pairs"], [row])
