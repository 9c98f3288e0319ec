"""Photographs of facades from far-apart places, by Strecha et al., beside AdaLAM and the ratio test."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from benchmarks.harness import Run, timed
from benchmarks.scoring import calibration_gap
from torch_atgm import match

_KEYPOINTS, _PIXELS, _POSE_DEGREES = 1024, 2.0, 10.0


class Photograph(NamedTuple):
    """A world point X appears at K (R X + t). `frames` are AdaLAM's, with each keypoint's scale and angle."""

    points: np.ndarray
    descriptors: np.ndarray
    frames: torch.Tensor
    shape: tuple[int, int]
    camera: dict[str, np.ndarray]


Found = tuple[np.ndarray, np.ndarray | None]


def _sift(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    detector = cv2.SIFT.create(_KEYPOINTS, contrastThreshold=0.02)
    keypoints, descriptors = detector.detectAndCompute(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY), None)
    rows = np.array([(*point.pt, point.size, -point.angle) for point in keypoints], np.float32)
    return rows[:_KEYPOINTS], descriptors[:_KEYPOINTS]


def aliked(data: Path, name: str) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    from kornia.feature import ALIKED

    network = ALIKED(name, max_num_keypoints=_KEYPOINTS, detection_threshold=0.0).eval()
    network.load_state_dict(torch.load(data / "aliked" / f"{name}.pth", map_location="cpu"), strict=False)

    @torch.no_grad()
    def detect(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = network(torch.from_numpy(image[..., ::-1].copy()).permute(2, 0, 1)[None] / 255)[0]
        points = found.keypoints.numpy()
        return np.hstack([points, np.ones_like(points) * [1, 0]], dtype=np.float32), found.descriptors.numpy()

    return detect


def facade_pairs(data: Path, kind: str, scenes: int | None = None) -> Iterator[tuple[Photograph, Photograph]]:
    """The pairs whose cameras are turned by 15 to 50 degrees."""
    from kornia.feature import laf_from_center_scale_ori

    detect = _sift if kind == "SIFT" else aliked(data, "aliked-t16")
    files = sorted((data / "strecha").glob("*/cameras.json"))
    if not files:
        raise FileNotFoundError(f"no photographs under {data / 'strecha'}")
    for file in files[:scenes]:
        photographs = []
        for name, camera in json.loads(file.read_text()).items():
            image: Any = cv2.imread(str(file.parent / name))
            rows, descriptors = detect(image)
            given = torch.from_numpy(rows)[None]
            frames = laf_from_center_scale_ori(given[..., :2], given[..., 2:3, None], given[..., 3:])
            camera = {part: np.array(values) for part, values in camera.items()}
            photographs.append(Photograph(rows[:, :2], descriptors, frames, image.shape[:2], camera))
        yield from ((a, b) for a, b in combinations(photographs, 2) if 15 <= _degrees(_motion(a, b)[0]) <= 50)


def _motion(a: Photograph, b: Photograph) -> tuple[np.ndarray, np.ndarray]:
    turn = b.camera["R"] @ a.camera["R"].T
    return turn, b.camera["t"] - turn @ a.camera["t"]


def _degrees(turn: np.ndarray) -> float:
    return float(np.degrees(Rotation.from_matrix(turn).magnitude()))


def _rays(photograph: Photograph, rows: np.ndarray) -> np.ndarray:
    pixels = np.column_stack([photograph.points[rows], np.ones(len(rows))])
    return np.asarray(pixels @ np.linalg.inv(photograph.camera["K"]).T)


def judged(a: Photograph, b: Photograph, indices: np.ndarray) -> tuple[np.ndarray, float]:
    """Which matches lie on their epipolar line, and the merit of the pose that MAGSAC finds from them all."""
    rows, (turn, shift), focal = np.flatnonzero(indices >= 0), _motion(a, b), b.camera["K"][0, 0]
    mine, theirs = _rays(a, rows), _rays(b, indices[rows])
    lines = np.cross(shift, mine @ turn.T)
    right = focal * np.abs((lines * theirs).sum(1)) < _PIXELS * np.linalg.norm(lines[:, :2], axis=1)
    if len(rows) < 5:
        return right, 0.0
    ends = mine[:, :2].copy(), theirs[:, :2].copy()
    essential, inliers = cv2.findEssentialMat(*ends, np.eye(3), cv2.USAC_MAGSAC, 0.99999, 1 / focal)
    if essential is None:
        return right, 0.0
    _, found_turn, found_shift, _ = cv2.recoverPose(essential[:3], *ends, np.eye(3), mask=inliers)
    heading = np.degrees(np.arccos(min(1, abs(found_shift[:, 0] @ shift) / np.linalg.norm(shift))))
    return right, max(0, 1 - max(_degrees(found_turn @ turn.T), heading) / _POSE_DEGREES)


def our_match(a: Photograph, b: Photograph, **options: Any) -> Found:
    out = match(a.points, b.points, x_features=a.descriptors, y_features=b.descriptors, partial=True, **options)
    return out.indices.numpy(), out.confidence.numpy()


def _adalam(a: Photograph, b: Photograph) -> Found:
    from kornia.feature import match_adalam

    descriptors = torch.from_numpy(a.descriptors), torch.from_numpy(b.descriptors)
    found = match_adalam(*descriptors, a.frames, b.frames, hw1=a.shape, hw2=b.shape)[1].numpy()
    indices = np.full(len(a.points), -1)
    indices[found[:, 0]] = found[:, 1]
    return indices, None


def _mutual_ratio(a: Photograph, b: Photograph) -> Found:
    gaps = cdist(a.descriptors, b.descriptors)
    nearest, (first, second) = gaps.argmin(1), np.partition(gaps, 1)[:, :2].T
    return np.where((first < 0.8 * second) & (gaps.argmin(0)[nearest] == np.arange(len(gaps))), nearest, -1), None


MATCHERS: dict[str, Callable[[Photograph, Photograph], Found]] = {
    "AdaLAM": _adalam,
    '`method="frank_wolfe"`': partial(our_match, method="frank_wolfe"),
    "The default method": our_match,
    "Mutual ratio test": _mutual_ratio,
}


def facade_rows(run: Run, kind: str, pairs: list[tuple[Photograph, Photograph]]) -> list[list[object]]:
    records: dict[str, list[tuple[Any, ...]]] = {name: [] for name in MATCHERS}
    for matcher in MATCHERS.values():
        matcher(*pairs[0])
    for pair in tqdm(pairs, kind):
        for name, matcher in MATCHERS.items():
            found: list[Found] = []
            seconds = timed(lambda: found.append(matcher(*pair)), run.device)  # noqa: B023
            indices, confidence = found[0]
            records[name].append(
                (*judged(pair[0], pair[1], indices), seconds, None if confidence is None else confidence[indices >= 0])
            )
    rows: list[list[object]] = []
    for name, record in records.items():
        verdicts, poses, times, confidences = zip(*record, strict=True)
        right = np.concatenate(verdicts)
        if not rows:
            rival_right, rival_time = right.sum(), sum(times)
        gap = None if confidences[0] is None else f"{calibration_gap(np.concatenate(confidences), right):.3f}"
        counts = int(right.sum()), round(100 * right.sum() / rival_right)
        pose, time = 100 * float(np.mean(poses)), f"{sum(times) / rival_time:.2f}"
        rows.append([kind, name, *counts, 100 * float(right.mean()), pose, time, gap])
    return rows


def run_facades(run: Run) -> None:
    rows = []
    for kind in ("SIFT",) if run.quick else ("SIFT", "ALIKED"):
        pairs = list(facade_pairs(run.data, kind, 1 if run.quick else None))
        rows += facade_rows(run, kind, pairs[: 1 if run.quick else None])
    header = ["Keypoints", "Matcher", "Correct", "% of AdaLAM's", "Precision", "Pose", "Time over AdaLAM's"]
    run.publish("facades", [*header, "Calibration gap"], rows)
