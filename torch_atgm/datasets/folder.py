"""Users' own data as a folder of labelled point files."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from torch_atgm.datasets.locate import Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, take_split
from torch_atgm.files.point_file import PointFile
from torch_atgm.files.points import SUFFIXES, picture_beside, read_point_sets

_FEATURES = ".features.npy"


def read_folder(
    root: Root, split: Split = "all", *, categories: Iterable[str] | None = None, skip_empty: bool = False
) -> Sequence[Pair]:
    """All ordered pairs of the point sets in `root`, or in each of its subfolders. The first 70% by name train.

    Points correspond by their `label` column, else their `id`, else their row; an empty label or -1 is an outlier.
    NAME.png or NAME.jpg is the image of NAME.csv, and NAME.features.npy its (n, c) node features.
    """
    root = Path(root).expanduser()
    subfolders = sorted(path for path in root.glob("[!.]*") if path.is_dir())
    objects = {}
    for folder in [root, *subfolders] if categories is None else [root / name for name in categories]:
        files = {
            (path, f"{path.stem}/{one.name}" if one.name else path.stem): one
            for path in point_files(folder)
            for one in read_point_sets(path, skip_empty=skip_empty)
        }
        if files:
            labels, chosen = number_landmarks(files), take_split(list(files), split)
            objects[folder.name] = [(key[1], keypoints_of(key[0], files[key], labels[key])) for key in chosen]
    if not objects:
        raise FileNotFoundError(
            f"No point files under {root}. Expected <name>.csv or <category>/<name>.csv, with columns label, x and y."
        )
    return CategoryPairs(objects)


def point_files(folder: Path) -> list[Path]:
    paths = (path for path in sorted(folder.glob("[!.~]*")) if path.suffix.lower() in SUFFIXES and path.is_file())
    return [path for path in paths if not path.name.endswith(_FEATURES)]


def landmark_names(file: PointFile, tag: str | None = None) -> list[str]:
    """By this `tag`, or by the label, else the id, else the row. An outlier's name is empty."""
    names = file.tags.get(tag or "label") or (None if tag else file.tags.get("id")) or map(str, file.ranks.tolist())
    return ["" if name == "-1" else name for name in names]


def number_landmarks(files: dict[tuple[Path, str], PointFile]) -> dict[tuple[Path, str], list[int]]:
    """Each point's label: the rank of its name among all names, shorter ones first, so that 2 comes before 10."""
    names = {key: landmark_names(file) for key, file in files.items()}
    for (path, _), found in names.items():
        if repeated := next((name for name, count in Counter(found).items() if name and count > 1), None):
            raise ValueError(f"{path}: the label {repeated!r} marks two points; give each landmark its own")
    known = sorted({name for found in names.values() for name in found if name}, key=lambda name: (len(name), name))
    numbers = {name: number for number, name in enumerate(known)}
    return {key: [numbers.get(name, -1) for name in found] for key, found in names.items()}


def keypoints_of(path: Path, file: PointFile, labels: list[int]) -> Keypoints:
    """With the image and the features that lie beside `path`."""
    image = picture_beside(path)
    features, features_path = None, path.with_suffix(_FEATURES)
    if features_path.exists():
        with reading(features_path):
            features = np.load(features_path, allow_pickle=False).astype(np.float32)
            if features.ndim != 2 or len(features) != len(labels):
                raise ValueError(f"needs one row for each of {len(labels)} points; its shape is {features.shape}")
    return Keypoints(file.points, np.array(labels, dtype=np.int64), image, features=features)
