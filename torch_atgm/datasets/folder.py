"""Users' own data as a folder of labelled point files."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from torch_atgm.datasets.locate import Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, take_split
from torch_atgm.files.pictures import in_pixels
from torch_atgm.files.point_file import PointFile
from torch_atgm.files.points import SUFFIXES, picture_beside, read_point_sets, unpacked_name

_FEATURES = ".features.npy"
# Shuffled rows give a correlation near 0. Animals in different poses give about 0.5, and fewer rows give any.
_LEAST_CORRELATION, _FEWEST_ROWS = 0.15, 6
_COMPARED_SETS, _COMPARED_ROWS = 50, 100
# Each set, by its file and its own name.
_Files = dict[tuple[Path, str], PointFile]


class Survey(NamedTuple):
    """The most `landmarks` of any category, and their `names` if all have the same. Whether every set is `pictured`,
    whether any is `labelled`, and whether the folder is `mixed` of files with labels and without."""

    dim: int
    landmarks: int
    names: list[str] | None
    pictured: bool
    labelled: bool
    mixed: bool = False


def read_folder(
    root: Root,
    split: Split = "all",
    *,
    categories: Iterable[str] | None = None,
    skip_empty: bool = False,
    unlabelled: bool = False,
    in_order: bool = False,
) -> Sequence[Pair]:
    """All ordered pairs of the point sets in `root`, or in each of its subfolders. The first 70% by name train.

    Points correspond by their `label` column, else their `id`, else their row; an empty label or -1 is an outlier.
    NAME.png or NAME.jpg is the image of NAME.csv, and NAME.features.npy its (n, c) node features.
    A folder that mixes files with and without labels is refused, unless `unlabelled` is set. Then only a `label` column
    counts, and every point of a file without one has the label -1.
    Rows that seem to be in no order are refused as labels, unless the caller knows that they are `in_order`.
    """
    objects, found = {}, _categories(root, categories, skip_empty)
    if not unlabelled and (
        mixed := mixed_files((path, one) for files in found.values() for (path, _), one in files.items())
    ):
        raise ValueError(
            f"{mixed[0]} has labels and {mixed[1]} has none, so its rows would be taken for labels; "
            "train with --config unlabelled, or move the files without labels away"
        )
    for category, files in found.items():
        if not (unlabelled or in_order):
            cure = "train with --config unlabelled, or set the option in_order if they are in one order after all"
            check_row_order([(path, one) for (path, _), one in files.items()], cure)
        labels = number_landmarks(
            {key: one for key, one in files.items() if not unlabelled or _names_by(one) == "label"}
        )
        labels, chosen = (
            {key: [-1] * len(one.points) for key, one in files.items()} | labels,
            take_split(list(files), split),
        )
        objects[category] = [(key[1], keypoints_of(key[0], files[key], labels[key])) for key in chosen]
    return CategoryPairs(objects)


def survey_folder(root: Root, *, categories: Iterable[str] | None = None, skip_empty: bool = False, **_: Any) -> Survey:
    found = _categories(root, categories, skip_empty).values()
    sets, names = [(path, one) for files in found for (path, _), one in files.items()], list(map(_all_names, found))
    dim = sets[0][1].points.shape[1]
    if odd := next((path for path, one in sets if one.points.shape[1] != dim), None):
        raise ValueError(f"{odd} has another number of coordinates than {sets[0][0]}")
    pictured = dim == 2 and all(picture_beside(path, one) for path, one in sets)
    shared = names[0] if all(some == names[0] for some in names) else None
    labelled = any(_names_by(one) != "row" or one.scale for _, one in sets)
    return Survey(dim, max(map(len, names)), shared, pictured, labelled, mixed_files(sets) is not None)


def _names_by(file: PointFile) -> str:
    """What names its points. A column that is empty throughout does not."""
    return next((tag for tag in ("label", "id") if set(file.tags.get(tag, ())) - {"", "-1"}), "row")


def check_row_order(sets: Sequence[tuple[Path, PointFile]], cure: str) -> None:
    """Refuses sets whose only names count their rows, where a program counted them or the shapes disagree.

    If row k is one landmark in every set, the distances between rows correlate from set to set, in any pose.
    """
    if not all(_only_counts_rows(one) for _, one in sets):
        return
    if counted := next((path for path, one in sets if one.counted), None):
        raise ValueError(
            f"{counted} has no labels: its first column only counts the rows. Add a column 'label', {cure}"
        )
    correlations = []
    for (_, a), (_, b) in pairwise(sets[:_COMPARED_SETS]):
        if (count := min(len(a.points), len(b.points), _COMPARED_ROWS)) >= _FEWEST_ROWS:
            lengths = [pdist(one.points[:count]) for one in (a, b)]
            correlations += [np.corrcoef(lengths)[0, 1]] if all(map(np.ptp, lengths)) else []
    if correlations and np.mean(correlations) < _LEAST_CORRELATION:
        raise ValueError(
            f"{sets[0][0]} and its like have no labels, and rows in no order. Add a column 'label', {cure}"
        )


def _only_counts_rows(file: PointFile) -> bool:
    if (tag := _names_by(file)) != "id" or file.counted:
        return tag != "label"
    return any(file.tags["id"] == list(map(str, (file.ranks + first).tolist())) for first in (0, 1))


def mixed_files(sets: Iterable[tuple[Path, PointFile]]) -> tuple[Path, Path] | None:
    """One file with labels and one without, if there are both. Beside labels, an `id` is only a detector's count."""
    kinds = {
        _names_by(one): path
        for path, one in sets
        if len(one.points) and ("label" not in one.tags or _names_by(one) == "label")
    }
    ranked = [kinds[kind] for kind in ("label", "id", "row") if kind in kinds]
    return (ranked[0], ranked[-1]) if len(ranked) > 1 else None


def _categories(root: Root, categories: Iterable[str] | None, skip_empty: bool) -> dict[str, _Files]:
    root = Path(root).expanduser()
    subfolders = sorted(path for path in root.glob("[!.]*") if path.is_dir())
    found = {}
    for folder in [root, *subfolders] if categories is None else [root / name for name in categories]:
        if files := {
            (path, f"{path.stem}/{one.name}" if one.name else path.stem): one
            for path in point_files(folder)
            for one in read_point_sets(path, skip_empty=skip_empty)
        }:
            # In labelme's files, a box or an outline beside single points is no object of its own.
            marked = {key: one for key, one in files.items() if one.kind != "shapes" or one.tags}
            found[folder.name] = marked or files
    if not found:
        raise FileNotFoundError(
            f"No point files under {root}. Expected <name>.csv or <category>/<name>.csv, with columns label, x and y."
        )
    return found


def point_files(folder: Path) -> list[Path]:
    paths = (
        path
        for path in sorted(folder.glob("[!.~]*"))
        if unpacked_name(path).suffix.lower() in SUFFIXES and path.is_file()
    )
    return [path for path in paths if not path.name.endswith(_FEATURES)]


def landmark_names(file: PointFile, tag: str | None = None) -> list[str]:
    """By this `tag`, or by the label, else the id, else the row. An outlier's name is empty."""
    names = file.tags.get(tag or "label") or (None if tag else file.tags.get("id")) or map(str, file.ranks.tolist())
    return ["" if name == "-1" else name for name in names]


def _all_names(files: _Files) -> list[str]:
    """Shorter ones first, so that 2 comes before 10."""
    names = {name for file in files.values() for name in landmark_names(file) if name}
    return sorted(names, key=lambda name: (len(name), name))


def number_landmarks(files: _Files) -> dict[tuple[Path, str], list[int]]:
    """Each point's label: the rank of its name among all names."""
    names = {key: landmark_names(file) for key, file in files.items()}
    for (path, _), found in names.items():
        if repeated := next((name for name, count in Counter(found).items() if name and count > 1), None):
            raise ValueError(f"{path}: the label {repeated!r} marks two points; give each landmark its own")
    numbers = {name: number for number, name in enumerate(_all_names(files))}
    return {key: [numbers.get(name, -1) for name in found] for key, found in names.items()}


def features_beside(path: Path) -> Path | None:
    return found if (found := path.with_suffix(_FEATURES)).exists() else None


def keypoints_of(path: Path, file: PointFile, labels: list[int]) -> Keypoints:
    """With the image and the features that lie beside `path`."""
    image = picture_beside(path, file)
    features = None
    if features_path := features_beside(path):
        with reading(features_path):
            features = np.load(features_path, allow_pickle=False).astype(np.float32)
            if features.ndim != 2 or len(features) != len(labels):
                raise ValueError(f"needs one row for each of {len(labels)} points; its shape is {features.shape}")
    return Keypoints(in_pixels(file, image).points, np.array(labels, dtype=np.int64), image, features=features)
