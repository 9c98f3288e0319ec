"""The one pair type that every reader and generator yields."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Keypoints:
    """The points of one object.

    Attributes:
        points: (n, d) coordinates; (x, y) in pixels when there is an image.
        labels: (n,) landmark numbers. Two points correspond when they share one; -1 marks an outlier.
            By default a point's label is its row.
        image: a picture file, a PIL image, or an (H, W, 3) or (3, H, W) array or tensor, of uint8 or of floats up to 1.
        box: left, top, right, bottom of the object in the image, where the data set gives it.
        features: (n, c) node features.
    """

    points: NDArray[np.float64]
    labels: NDArray[np.int64] = None  # type: ignore[assignment]
    image: Any = None
    box: tuple[float, float, float, float] | None = None
    features: NDArray[np.float32] | None = None

    def __post_init__(self) -> None:
        if not isinstance(points := self.points, np.ndarray):
            points = points.detach().cpu().double().numpy() if hasattr(points, "detach") else np.array(points, float)
            object.__setattr__(self, "points", points)
        if self.labels is None:
            object.__setattr__(self, "labels", np.arange(len(self.points), dtype=np.int64))

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: np.ndarray) -> Self:
        """The points at `rows`, given as indices or as a mask."""
        features = None if self.features is None else self.features[rows]
        return replace(self, points=self.points[rows], labels=self.labels[rows], features=features)


@dataclass(frozen=True, eq=False)
class Pair:
    """Two objects to be matched, `source` into `target`."""

    source: Keypoints
    target: Keypoints
    category: str = ""
    name: str = ""

    @property
    def x(self) -> NDArray[np.float64]:
        return self.source.points

    @property
    def y(self) -> NDArray[np.float64]:
        return self.target.points

    @property
    def truth(self) -> NDArray[np.int64]:
        """(m,) the true partner in y of each point of x, or -1."""
        row_of = {label: row for row, label in enumerate(self.target.labels.tolist()) if label >= 0}
        return np.array([row_of.get(label, -1) for label in self.source.labels.tolist()], dtype=np.int64)


def in_order(points: np.ndarray, inliers: int | None = None, image: Path | np.ndarray | None = None) -> Keypoints:
    """Keypoints whose row number is their label; rows from `inliers` on are outliers."""
    labels = np.arange(len(points), dtype=np.int64)
    if inliers is not None:
        labels[inliers:] = -1
    return Keypoints(np.ascontiguousarray(points, dtype=np.float64), labels, image)
