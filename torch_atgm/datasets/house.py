"""The CMU House sequence, with the landmarks of Caetano et al."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair, in_order
from torch_atgm.datasets.splits import Split, take_split

_LAYOUT = Layout(
    "CMU House",
    "house",
    "label/house1 ... house111, and optionally images/house.seq0.png ...",
    "data/cmum/house in https://github.com/zhfe99/fgm",
)


def read_house(root: Root, split: Split = "all", *, gaps: Iterable[int] = range(10, 100, 10)) -> list[Pair]:
    """All pairs of frames that lie one of `gaps` apart within the split. The first 70% of the frames train."""
    folder = _LAYOUT.find(root)
    frames: dict[int, Keypoints] = {}
    for path in [*folder.glob("house*"), *folder.glob("label/house*")]:
        if found := re.fullmatch(r"house(\d+)(\.txt)?", path.name):
            number = int(found[1])
            images = (place / f"house.seq{number - 1}.png" for place in (folder / "images", folder))
            with reading(path):
                frames[number] = in_order(np.loadtxt(path, ndmin=2), image=next(filter(Path.exists, images), None))
    if not frames:
        raise _LAYOUT.missing(root)
    numbers = take_split(sorted(frames), split)
    return [
        Pair(frames[first], frames[first + gap], "house", f"house{first}:house{first + gap}")
        for gap in gaps
        for first in numbers
        if first + gap in numbers
    ]
