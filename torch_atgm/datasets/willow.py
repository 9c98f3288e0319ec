"""Willow ObjectClass, by Cho, Alahari and Ponce."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from scipy.io import loadmat

from torch_atgm.datasets.download import download_folder
from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair, in_order
from torch_atgm.datasets.splits import CategoryPairs, Split, take_split

_MIRRORS = ("https://huggingface.co/heatingma/pygmtools/resolve/main/WILLOW-ObjectClass_dataset.zip",)
_LAYOUT = Layout(
    "Willow",
    "WILLOW-ObjectClass",
    "<Class>/<name>.mat beside <name>.png",
    f"{_MIRRORS[0]}, or call torch_atgm.datasets.download_willow(root)",
)
_LANDMARKS = 10
_COUNTS = {"Car": 40, "Duck": 50, "Face": 108, "Motorbike": 40, "Winebottle": 66}
_TRAINING_IMAGES = 20


def read_willow(
    root: Root, split: Split = "all", *, categories: Iterable[str] = ("Car", "Duck", "Face", "Motorbike", "Winebottle")
) -> Sequence[Pair]:
    """All ordered pairs within each class. A class's first 20 names train (the last 4 of them validate).

    That is the standard split, though Cars_013a, which trains, and Cars_025a, which tests, are the same file.
    """
    objects = {}
    for category in categories:
        paths = sorted((_LAYOUT.find(root) / category).glob("*.mat"))
        if not paths:
            raise _LAYOUT.missing(root)
        members = [(path.stem, _read_object(path)) for path in paths]
        # The official archive has one face with 8 points.
        complete = [member for member in members if len(member[1]) == _LANDMARKS]
        objects[category] = take_split(complete, split, _TRAINING_IMAGES)
    return CategoryPairs(objects)


def _read_object(path: Path) -> Keypoints:
    with reading(path):
        return in_order(loadmat(path)["pts_coord"].T, image=path.with_suffix(".png"))


def download_willow(root: Root, *, mirrors: Sequence[str] = _MIRRORS, sha256: str | None = None) -> Path:
    """Fetch the data set into `root` from the first mirror that works, unless it is there. Returns its folder.

    Its makers publish no checksum, so the contents are checked. Give the archive's `sha256` if you know it.
    """
    return download_folder(mirrors, Path(root).expanduser() / _LAYOUT.folder, _check_contents, sha256)


def _check_contents(folder: Path) -> None:
    """Every class has as many sets of ten landmarks as were published, each with a picture."""
    for category, count in _COUNTS.items():
        pairs = cast(CategoryPairs, read_willow(folder, categories=[category]))
        sets = [
            side
            for _, side in pairs.objects[category]
            if np.isfinite(side.points).all() and Path(str(side.image)).is_file()
        ]
        if len(sets) != count:
            raise ValueError(f"it holds {len(sets)} sets of the class {category}, where the data set has {count}")
