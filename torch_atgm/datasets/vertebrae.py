"""A detector's 3D keypoints in CT scans of the spine, made and labelled by Bürgin, Prevost and Stollenga."""

from collections.abc import Sequence

import numpy as np

from torch_atgm.datasets.locate import Layout, Root, reading
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.splits import CategoryPairs, Split, check_split, take_split

_LAYOUT = Layout("Vertebrae", "vertebrae", "train.npz and test.npz", "ImFusionGmbH/VID-vertebra-identification-dataset")


def read_vertebrae(root: Root, split: Split = "all", *, least: int = 8, most: int = 32) -> Sequence[Pair]:
    """All ordered pairs of the scans that have `least` to `most` detections. The last fifth of train.npz validates.

    Each file has a row for each detection: `points` in mm, its `scan`, six `features`, and `labels`, or -1 for a false
    one. The features are the kind of point as one-hot, and the cervical, thoracic and lumbar scores.
    """
    check_split(split)
    parts = []
    for name in "train", "test":
        if not (path := _LAYOUT.find(root) / f"{name}.npz").is_file():
            raise _LAYOUT.missing(root)
        with reading(path), np.load(path) as file:
            scans, points, labels = file["scan"], file["points"].astype(np.float64), file["labels"].astype(np.int64)
            whole = Keypoints(points, labels, features=file["features"].astype(np.float32))
            found = [(f"{name}-{scan}", whole.take(scans == scan)) for scan in np.unique(scans)]
        parts.append([(title, scan) for title, scan in found if least <= len(scan) <= most])
    return CategoryPairs({"spine": take_split([*parts[0], *parts[1]], split, len(parts[0]))})
