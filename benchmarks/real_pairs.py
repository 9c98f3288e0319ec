"""Photographs and range scans, with their true maps."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from skimage import data as pictures

Carry = Callable[[np.ndarray], np.ndarray]


class Photographs(NamedTuple):
    """Two images, OpenCV's keypoints and descriptors of each, and the true map between them."""

    name: str
    images: tuple[np.ndarray, np.ndarray]
    keypoints: tuple[Any, Any]
    descriptors: tuple[np.ndarray, np.ndarray]
    carry: Carry

    @property
    def points(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array([keypoint.pt for keypoint in side]) for side in self.keypoints)

    def tally(self, indices: np.ndarray) -> tuple[int, int]:
        """How many matches lie within 3 pixels of the truth, and how many there are where the truth is known."""
        (x, y), rows = self.points, np.flatnonzero(indices >= 0)
        gaps = np.linalg.norm(self.carry(x[rows]) - y[indices[rows]], axis=1)
        return int((gaps < 3).sum()), int(np.isfinite(gaps).sum())


def detect(name: str, first: np.ndarray, second: np.ndarray, carry: Carry, kind: str = "SIFT") -> Photographs:
    detector = getattr(cv2, f"{kind}_create")(2000)
    keypoints, descriptors = zip(*(detector.detectAndCompute(image, None) for image in (first, second)), strict=True)
    return Photographs(name, (first, second), keypoints, descriptors, carry)


def _projective(matrix: np.ndarray) -> Carry:
    return lambda points: (moved := np.column_stack([points, np.ones(len(points))]) @ matrix.T)[:, :2] / moved[:, 2:]


def oxford(data: Path) -> Iterator[Photographs]:
    """Image 1 against 2, 3 and 4 of each scene, by Mikolajczyk et al."""
    folders = sorted(path for path in (data / "oxford").glob("*") if path.is_dir())
    if not folders:
        raise FileNotFoundError(f"no photographs under {data / 'oxford'}")
    for folder in folders:
        images: list[Any] = [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in sorted(folder.glob("img*"))]
        for k in (2, 3, 4):
            yield detect(
                f"{folder.name} 1-{k}", images[0], images[k - 1], _projective(np.loadtxt(folder / f"H1to{k}p"))
            )


def _grey(image: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)


def everyday(kind: str) -> Iterator[Photographs]:
    """A stereo pair, a bent photograph and two crops that share half, from scikit-image's pictures."""
    left, right, disparity = pictures.stereo_motorcycle()

    def shifted(points: np.ndarray) -> np.ndarray:
        columns, rows = points.round().astype(int).T
        return np.column_stack([points[:, 0] - disparity[rows, columns], points[:, 1]])

    yield detect("Stereo pair", _grey(left), _grey(right), shifted, kind)

    def bent(points: np.ndarray) -> np.ndarray:
        return np.asarray(points + 18 * np.sin(points[..., ::-1] / 60))

    flat = _grey(pictures.astronaut())
    grid = np.stack(np.meshgrid(*map(np.arange, flat.shape[::-1])), -1)
    yield detect("Bent", cv2.remap(flat, bent(grid).astype(np.float32), None, cv2.INTER_LINEAR), flat, bent, kind)

    whole = _grey(pictures.coffee())
    yield detect("Half-overlapping crops", whole[:, :400], whole[:, 200:], lambda p: p - np.array([200, 0]), kind)


class Scans(NamedTuple):
    """In metres: `truth` is x in y's frame, and `overlap` marks the points of x that the whole second scan covers."""

    name: str
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    overlap: np.ndarray

    def percent(self, moved: np.ndarray) -> float:
        return float(100 * (np.linalg.norm(moved - self.truth, axis=1) < 0.002)[self.overlap].mean())


def _vertices(path: Path) -> np.ndarray:
    lines = path.read_text().splitlines()
    count = next(int(line.split()[2]) for line in lines if line.startswith("element vertex"))
    return np.loadtxt(lines[lines.index("end_header") + 1 :][:count])


def bunny(rng: Generator, data: Path) -> Iterator[Scans]:
    """3000 random points of each of two scans from the Stanford 3D Scanning Repository."""
    lines = (
        line.split() for line in (data / "bunny" / "bun.conf").read_text().splitlines() if line.startswith("bmesh")
    )
    poses = {words[1]: np.array(words[2:], np.float64) for words in lines}
    for names in ("000", "045"), ("000", "315"), ("045", "090"):
        scans, (a, b) = (
            [_vertices(data / "bunny" / f"bun{name}.ply") for name in names],
            [poses[f"bun{name}.ply"] for name in names],
        )
        x, y = (scan[rng.choice(len(scan), 3000, replace=False)] for scan in scans)
        truth = Rotation.from_quat(b[3:]).apply(Rotation.from_quat(a[3:]).inv().apply(x) + a[:3] - b[:3])
        yield Scans("-".join(names), x, y, truth, KDTree(scans[1]).query(truth)[0] < 0.001)
