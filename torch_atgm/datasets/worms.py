"""The neurons in the heads of C. elegans, from WormID by Sprague et al. and the laboratories that labelled them."""

import csv
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, check_split, take_split

_LAYOUT = Layout("WormID", "worm-id", "heads/<name>.csv and group_assigns.csv", "the WormND benchmark")


class Head(NamedTuple):
    """`names` has None for a neuron that has no name, or shares it."""

    name: str
    points: NDArray[np.float64]
    names: list[str | None]


def read_worm_heads(root: Root, split: Split = "all", *, aligned: bool = True) -> list[Head]:
    """Single heads, in the common frame or as imaged.

    Within each laboratory's set, by file name, every third worm from the first tests. The last fifth of the others
    validate.
    """
    check_split(split)
    folder = _LAYOUT.find(root)
    paths = sorted((folder / "heads").glob("*.csv"))
    if not paths or not (listing := folder / "group_assigns.csv").is_file():
        raise _LAYOUT.missing(root)
    groups = defaultdict(list)
    with reading(listing):
        source = {row["Filename"]: row["Dataset"] for row in _records(listing)}
        for path in paths:
            groups[source[path.stem]].append(path)
    chosen = []
    for members in groups.values():
        training = [path for k, path in enumerate(members) if k % 3]
        chosen += take_split([*training, *members[::3]], split, len(training))
    return [_read_head(path, aligned) for path in chosen]


def read_worms(root: Root, split: Split = "all", *, aligned: bool = True) -> Sequence[Pair]:
    """All ordered pairs of the heads of `read_worm_heads`. Unnamed neurons are outliers."""
    names = sorted({name for head in read_worm_heads(root) for name in head.names if name})
    number: dict[str | None, int] = {None: -1, **{name: k for k, name in enumerate(names)}}
    members = [
        (head.name, Keypoints(head.points, np.array([number[name] for name in head.names], dtype=np.int64)))
        for head in read_worm_heads(root, split, aligned=aligned)
    ]
    return CategoryPairs({"worm": members})


def _records(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _read_head(path: Path, aligned: bool) -> Head:
    columns = ("aligned_x", "aligned_y", "aligned_z") if aligned else ("real_X", "real_Y", "real_Z")
    with reading(path):
        rows = _records(path)
        counts = Counter(row["ID"] for row in rows)
        points = np.array([[float(row[column]) for column in columns] for row in rows])
        return Head(path.stem, points, [row["ID"] if row["ID"] and counts[row["ID"]] == 1 else None for row in rows])
