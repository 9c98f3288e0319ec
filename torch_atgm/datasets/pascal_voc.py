"""PASCAL VOC 2011 with the Berkeley keypoint annotations."""

import pickle
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, check_split, take_split

_LAYOUT = Layout(
    "PASCAL VOC keypoints",
    "PascalVOC",
    "annotations/<class>/*.xml, TrainVal/VOCdevkit/VOC2011/{JPEGImages,Annotations} and voc2011_pairs.npz",
    "the VOC 2011 challenge and Berkeley's Poselets project, which pygmtools downloads in this layout. The split file "
    "is in ThinkMatch's repository, under data/PascalVOC",
)
_CLASSES = (
    "aeroplane bicycle bird boat bottle bus car cat chair cow "
    "diningtable dog horse motorbike person pottedplant sheep sofa train tvmonitor"
)


def read_pascal_voc(root: Root, split: Split = "all", *, categories: Iterable[str] | None = None) -> Sequence[Pair]:
    """All ordered pairs within each class, without truncated, occluded or difficult objects, or people after 2008.

    Validation takes whole photographs, in every class alike, so it shares none with training.
    """
    check_split(split)
    folder, classes = _LAYOUT.find(root), _CLASSES.split()
    if not (folder / "voc2011_pairs.npz").exists() or not (folder / "annotations").is_dir():
        raise _LAYOUT.missing(root)
    train, test = (_read_split(folder / "voc2011_pairs.npz", part) for part in ("train", "test"))
    photographs = sorted({_photograph(name) for names in train for name in names if name}, key=_scattered)
    validating, objects = set(take_split(photographs, "val", len(photographs))), {}
    for category in classes if categories is None else categories:
        if category not in classes:
            raise ValueError(f"PASCAL VOC has no class {category!r}; choose from {_CLASSES}")
        training, testing = (list(part[classes.index(category)]) for part in (train, test))
        paths = [folder / "annotations" / category / Path(name).name for name in (*training, *testing)]
        tested = {Path(name).name for name in testing}
        # Names get their numbers from the whole class, so that all splits agree on them.
        annotations = [_read_annotation(path) for path in paths]
        landmarks = sorted({name for points, _ in annotations for name in points})
        objects[category] = [
            (path.stem, Keypoints(
                np.array(list(points.values()), dtype=np.float64).reshape(-1, 2),
                np.array([landmarks.index(name) for name in points], dtype=np.int64),
                _voc(folder) / "JPEGImages" / f"{_photograph(path)}.jpg",
                box,
            ))
            for path, (points, box) in zip(paths, annotations, strict=True)
            if split in ("all", "test" if path.name in tested else
                         "val" if _photograph(path) in validating else "train")
            and points and _is_usable(folder, path, category)
        ]  # fmt: skip
    return CategoryPairs(objects)


def _photograph(annotation: str | Path) -> str:
    return Path(annotation).stem.rpartition("_")[0]


def _scattered(name: str) -> int:
    """An order in which no year or class comes last."""
    return zlib.crc32(name.encode())


def _voc(folder: Path) -> Path:
    return folder / "TrainVal" / "VOCdevkit" / "VOC2011"


def _read_annotation(path: Path) -> tuple[dict[str, tuple[float, float]], tuple[float, float, float, float]]:
    with reading(path):
        tree = ElementTree.parse(path)
        bounds = next(tree.iter("visible_bounds")).attrib
        left, top, width, height = (float(bounds[key]) for key in ("xmin", "ymin", "width", "height"))
        marks = [point.attrib for point in tree.iterfind("keypoints/keypoint")]
        return {mark["name"]: (float(mark["x"]), float(mark["y"])) for mark in marks}, (
            left,
            top,
            left + width,
            top + height,
        )


def _is_usable(folder: Path, path: Path, category: str) -> bool:
    image, _, number = path.stem.rpartition("_")
    if category == "person" and int(image[:4]) > 2008:
        return False
    description = _voc(folder) / "Annotations" / f"{image}.xml"
    with reading(description):
        described = ElementTree.parse(description).findall("object")[int(number) - 1]
    return all((described.findtext(flag) or "0").strip() == "0" for flag in ("truncated", "occluded", "difficult"))


class _PickledArray:
    """Stands in for NumPy's classes while unpickling, and keeps only an array's state."""

    def __init__(self, *_: Any) -> None:
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _ListsOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype"):
            return _PickledArray
        raise pickle.UnpicklingError(f"refusing to load {module}.{name}: only lists of file names belong here")


def _read_split(path: Path, part: str) -> Sequence[Sequence[str]]:
    """The file names of each class. The array is pickled, so it is read without running any code that it names."""
    with reading(path), zipfile.ZipFile(path) as archive, archive.open(f"{part}.npy") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
        if dtype.hasobject:
            items = _ListsOnly(file, encoding="latin1").load().state[-1]
        else:
            items = np.frombuffer(file.read(), dtype).astype(str).tolist()
        return items if len(shape) == 1 else [items[k * shape[1] : (k + 1) * shape[1]] for k in range(shape[0])]
