"""Users' own data as COCO keypoint JSON."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from torch_atgm.datasets.folder import Survey
from torch_atgm.datasets.locate import Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, take_split
from torch_atgm.files.decoding import read_text


def read_coco(
    root: Root, split: Split = "all", *, categories: Iterable[str] | None = None, images: Root | None = None
) -> Sequence[Pair]:
    """All ordered pairs within each category of the annotation file `root`. The first 70% of the images train.

    Image names are relative to the folder `images`, by default the file's own. Crowds and objects without a
    labelled keypoint are left out.
    """
    path = Path(root).expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is not a file. Expected COCO keypoint JSON with images, annotations and categories, "
            "as described at https://cocodataset.org/#format-data."
        )
    folder = path.parent if images is None else Path(images).expanduser()
    with reading(path):
        content = json.loads(read_text(path))
        titles = {category["id"]: category["name"] for category in content["categories"]}
        files = {image["id"]: folder / image["file_name"] for image in content["images"]}
        marked = [
            item for item in content["annotations"] if not item.get("iscrowd") and any(item.get("keypoints", [])[2::3])
        ]
        chosen = set(take_split(sorted({item["image_id"] for item in marked}), split))
        objects: dict[str, list[tuple[str, Keypoints]]] = {name: [] for name in categories or titles.values()}
        if unknown := set(objects) - set(titles.values()):
            raise ValueError(f"has no category {unknown.pop()!r}; choose from {', '.join(titles.values())}")
        for item in marked:
            if item["image_id"] in chosen and titles[item["category_id"]] in objects:
                triples = np.array(item["keypoints"], dtype=np.float64)
                if len(triples) % 3 or not np.isfinite(triples).all():
                    raise ValueError(f"the keypoints of annotation {item['id']} are not triples of x, y, visibility")
                labels = np.flatnonzero(triples[2::3] > 0)
                left, top, width, height = item.get("bbox") or (0, 0, 0, 0)
                box = (left, top, left + width, top + height) if width and height else None
                keypoints = Keypoints(triples.reshape(-1, 3)[labels, :2], labels, files[item["image_id"]], box)
                objects[titles[item["category_id"]]].append((str(item["id"]), keypoints))
    return CategoryPairs(objects)


def survey_coco(root: Root, *, categories: Iterable[str] | None = None, images: Root | None = None) -> Survey:
    """As `survey_folder`. The names are those that the file's categories list, if they agree."""
    objects = read_coco(root, categories=categories, images=images).objects  # type: ignore[attr-defined]
    sets: list[Keypoints] = [keypoints for members in objects.values() for _, keypoints in members]
    if not sets:
        raise ValueError(f"{root} has no category with two objects that have keypoints")
    listed = json.loads(read_text(Path(root).expanduser()))["categories"]
    names = [list(map(str, category.get("keypoints") or ())) for category in listed if category["name"] in objects]
    landmarks = max(*map(len, names), *(int(one.labels.max()) + 1 for one in sets))
    is_shared = len(names[0]) == landmarks and all(some == names[0] for some in names)
    return Survey(
        2, landmarks, names[0] if is_shared else None, all(Path(str(one.image)).is_file() for one in sets), True
    )
