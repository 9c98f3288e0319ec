"""Animal-Pose, by Cao, Tang, Fang, Shen, Lu and Tai."""

import json
from collections.abc import Iterable, Sequence

import numpy as np

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, check_split

_LAYOUT = Layout(
    "Animal-Pose",
    "animal-pose",
    "keypoints.json, with the pictures in images/",
    'the authors of "Cross-Domain Adaptation for Animal Pose Estimation"',
)
_LAST_DIGITS = {"train": range(6), "val": range(6, 7), "test": range(7, 10), "all": range(10)}


def read_animal_pose(root: Root, split: Split = "all", *, categories: Iterable[str] | None = None) -> Sequence[Pair]:
    """All ordered pairs within each class. An image whose id ends in 0 to 5 trains, in 6 validates, in 7 to 9 tests."""
    check_split(split)
    folder = _LAYOUT.find(root)
    if not (path := folder / "keypoints.json").is_file():
        raise _LAYOUT.missing(root)
    with reading(path):
        content = json.loads(path.read_bytes())
        titles = {category["id"]: category["name"] for category in content["categories"]}
        objects: dict[str, list[tuple[str, Keypoints]]] = {name: [] for name in categories or titles.values()}
        if unknown := set(objects) - set(titles.values()):
            raise ValueError(f"has no class {unknown.pop()!r}; choose from {', '.join(titles.values())}")
        for number, item in enumerate(content["annotations"]):
            marks, title = np.array(item["keypoints"], dtype=np.float64), titles[item["category_id"]]
            labels = np.flatnonzero(marks[:, 2] > 0)
            if item["image_id"] % 10 in _LAST_DIGITS[split] and title in objects and len(labels):
                image = folder / "images" / content["images"][str(item["image_id"])]
                objects[title].append((str(number), Keypoints(marks[labels, :2], labels, image, tuple(item["bbox"]))))
    return CategoryPairs(objects)
