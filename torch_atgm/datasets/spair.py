"""SPair-71k, by Min, Lee, Ponce and Cho."""

import json
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import LazyPairs, Split, check_split

_LAYOUT = Layout(
    "SPair-71k",
    "SPair-71k",
    "PairAnnotation/{trn,val,test}/*.json, ImageAnnotation/<class>/*.json, JPEGImages/<class>/*.jpg and Layout/",
    "https://cvlab.postech.ac.kr/research/SPair-71k/",
)
_FOLDERS = {"train": ["trn"], "val": ["val"], "test": ["test"], "all": ["trn", "val", "test"]}


def read_spair(
    root: Root,
    split: Split = "all",
    *,
    categories: Iterable[str] | None = None,
    size: Literal["large", "small"] = "large",
) -> Sequence[Pair]:
    """The official pairs of a split, each side with all its visible keypoints.

    Without a Layout folder, "large" is every pair that has an annotation file.
    """
    check_split(split)
    folder, wanted = _LAYOUT.find(root), None if categories is None else set(categories)
    names = []
    for part in _FOLDERS[split]:
        listing = folder / "Layout" / size / f"{part}.txt"
        if listing.exists():
            names += listing.read_text(encoding="utf-8-sig").split()
        elif size == "large":
            names += sorted(path.stem for path in (folder / "PairAnnotation" / part).glob("*.json"))
    # Names are <number>-<source>-<target>:<class>, with _ for the colon where a file system forbids it.
    entries = [(name, name[max(name.rfind(":"), name.rfind("_")) + 1 :]) for name in names]
    entries = [(name, category) for name, category in entries if wanted is None or category in wanted]
    if not entries:
        raise _LAYOUT.missing(root)
    return LazyPairs(len(entries), partial(_read_pair, folder, entries))


def _read_pair(folder: Path, entries: list[tuple[str, str]], index: int) -> Pair:
    name, category = entries[index]
    _, source, target = name[: -len(category) - 1].split("-")
    return Pair(_read_object(folder, category, source), _read_object(folder, category, target), category, name)


def _read_object(folder: Path, category: str, image: str) -> Keypoints:
    path = folder / "ImageAnnotation" / category / f"{image}.json"
    with reading(path):
        content = json.loads(path.read_bytes())
        visible = {int(label): point for label, point in content["kps"].items() if point is not None}
        return Keypoints(
            np.array(list(visible.values()), dtype=np.float64).reshape(-1, 2),
            np.array(list(visible), dtype=np.int64),
            folder / "JPEGImages" / category / f"{image}.jpg",
            tuple(content["bndbox"]),
        )
