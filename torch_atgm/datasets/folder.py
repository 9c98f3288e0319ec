"""Users' own data as a folder of labelled point files."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from torch_atgm.datasets.locate import Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, take_split
from torch_atgm.files.point_file import PointFile
from torch_atgm.files.points import PICTURE_SUFFIXES, SUFFIXES, read_points

_FEATURES = ".features.npy"


def read_folder(root: Root, split: Split = "all", *, categories: Iterable[str] | None = None) -> Sequence[Pair]:
    """All ordered pairs of the point files in `root`, or in each of its subfolders. The first 70% by name train.

    Points correspond by their `label` column, else their `id`, else their row; an empty label or -1 is an outlier.
    NAME.png or NAME.jpg is the image of NAME.csv, and NAME.features.npy its (n, c) node features.
    """
    root = Path(root).expanduser()
    subfolders = sorted(path for path in root.glob("[!.]*") if path.is_dir())
    objects = {}
    for folder in [root, *subfolders] if categories is None else [root / name for name in categories]:
        paths = [path for path in sorted(folder.glob("[!.]*")) if path.suffix.lower() in SUFFIXES]
        files = {path: read_points(path) for path in paths if not path.name.endswith(_FEATURES)}
        if files:
            labels, chosen = number_landmarks(files), take_split(list(files), split)
            objects[folder.name] = [(path.stem, keypoints_of(path, files[path], labels[path])) for path in chosen]
    if not objects:
        raise FileNotFoundError(
            f"No point files under {root}. Expected <name>.csv or <category>/<name>.csv, with columns label, x and y."
        )
    return CategoryPairs(objects)


def number_landmarks(files: dict[Path, PointFile]) -> dict[Path, list[int]]:
    """Each point's label: the rank of its name among all names, shorter ones first, so that 2 comes before 10."""
    names = {path: _landmark_names(path, file) for path, file in files.items()}
    known = sorted({name for found in names.values() for name in found if name}, key=lambda name: (len(name), name))
    numbers = {name: number for number, name in enumerate(known)}
    return {path: [numbers.get(name, -1) for name in found] for path, found in names.items()}


def _landmark_names(path: Path, file: PointFile) -> list[str]:
    names = file.tags.get("label") or file.tags.get("id") or [str(row) for row in range(len(file.points))]
    names = ["" if name == "-1" else name for name in names]
    if repeated := next((name for name in names if name and names.count(name) > 1), None):
        raise ValueError(f"{path}: the label {repeated!r} marks two points; give each landmark its own")
    return names


def keypoints_of(path: Path, file: PointFile, labels: list[int]) -> Keypoints:
    """With the image and the features that lie beside `path`."""
    image = next(filter(Path.exists, (path.with_suffix(suffix) for suffix in PICTURE_SUFFIXES)), None)
    features, features_path = None, path.with_suffix(_FEATURES)
    if features_path.exists():
        with reading(features_path):
            features = np.load(features_path, allow_pickle=False).astype(np.float32)
            if features.ndim != 2 or len(features) != len(labels):
                raise ValueError(f"needs one row for each of {len(labels)} points; its shape is {features.shape}")
    return Keypoints(file.points, np.array(labels, dtype=np.int64), image, features=features)
