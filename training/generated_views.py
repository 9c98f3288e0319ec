"""Keypoints of the generated scenes, from SIFT, ORB and ALIKED, with their true partners."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial.distance import cdist

from torch_atgm.learning.losses import IGNORED
from training.generated_points import Example, turn
from training.generated_scenes import Camera, Photograph, photographs

KEYPOINTS, VIEWS = 1024, 8
_SHARES = {"ALIKED": 0.45, "SIFT": 0.43, "ORB": 0.12}
# In pixels, no true match misses by more.
_WORST_MISS = 10.0
_UNRELATED = 0.05


class Tolerance(NamedTuple):
    """Keypoints within `same` are partners, and those within `doubtful` may be.

    The unit is the median miss of the pair's true matches, in pixels, to this `power`. So labels can follow how exactly
    keypoints lie: better in sharp views than in blurred ones, and SIFT's better than ALIKED's.
    """

    same: float
    doubtful: float
    power: float


class View(NamedTuple):
    """Keypoints, the strongest first, with their descriptors and where they lie in the world."""

    points: np.ndarray
    descriptors: np.ndarray
    sources: np.ndarray
    camera: Camera


# The views of one scene, by detector.
Views = dict[str, list[View]]


def _view(photograph: Photograph, points: np.ndarray, descriptors: np.ndarray) -> View:
    return View(points, descriptors, photograph.lifted(points), photograph.camera)


def _detected(photograph: Photograph, detector: cv2.Feature2D) -> View:
    keypoints, descriptors = detector.detectAndCompute(photograph.image, None)
    order = np.argsort([-one.response for one in keypoints], kind="stable")[:KEYPOINTS]
    descriptors = descriptors[order] if keypoints else np.zeros((0, detector.descriptorSize()))
    return _view(photograph, np.reshape([keypoints[k].pt for k in order], (-1, 2)), descriptors.astype(np.uint8))


def _photographed(seed: tuple[int, ...]) -> tuple[list[Photograph], Views]:
    taken = photographs(np.random.default_rng(seed), VIEWS)
    detectors = {"SIFT": cv2.SIFT.create(KEYPOINTS, contrastThreshold=0.01), "ORB": cv2.ORB.create(KEYPOINTS)}
    return taken, {name: [_detected(one, detector) for one in taken] for name, detector in detectors.items()}


def aliked(weights: Path | None, device: torch.device) -> torch.nn.Module:
    """Without a file of `weights`, kornia downloads them."""
    from kornia.feature import ALIKED

    options: dict[str, Any] = {"max_num_keypoints": KEYPOINTS, "detection_threshold": 0.0}
    if weights is None:
        return ALIKED.from_pretrained("aliked-n16", **options).to(device)
    network = ALIKED("aliked-n16", **options)
    network.load_state_dict(torch.load(weights, map_location="cpu"))
    return network.eval().to(device)


@torch.no_grad()
def described_scenes(seed: int, count: int, network: torch.nn.Module | None = None) -> Iterator[Views]:
    """Without the `network` of ALIKED, there are only the other two detectors."""
    for number in range(count):
        taken, views = _photographed((seed, number))
        if network is not None:
            images = torch.from_numpy(np.stack([one.image for one in taken])).to(next(network.parameters()).device)
            views["ALIKED"] = [
                _view(one, found.keypoints.cpu().numpy(), found.descriptors.half().cpu().numpy())
                for one, found in zip(taken, network(images.permute(0, 3, 1, 2) / 255), strict=True)
            ]
        yield views


def misses(a: View, b: View) -> np.ndarray:
    """(m, n) pixels from each keypoint to each other one's image, as the mean over both directions."""
    return np.asarray((cdist(b.camera.pixels(a.sources), b.points) + cdist(a.points, a.camera.pixels(b.sources))) / 2)


def _strongest(rng: Generator, view: View, count: int) -> View:
    count = round(count * rng.choice([1, rng.uniform(0.5, 1)], p=[0.7, 0.3]))
    return View(view.points[:count], view.descriptors[:count], view.sources[:count], view.camera)


def _features(view: View, detector: str, is_rooted: bool) -> np.ndarray:
    if detector == "ORB":
        return np.unpackbits(view.descriptors, axis=1).astype(np.float32)
    features = view.descriptors.astype(np.float32)
    return np.sqrt(features / features.sum(1, keepdims=True).clip(1)) if detector == "SIFT" and is_rooted else features


def _median_miss(unary: np.ndarray, apart: np.ndarray) -> float:
    """Of the mutual nearest descriptors that are true. Three misses of a pixel stand in where there is hardly one."""
    nearest, rows = unary.argmin(1), np.arange(len(unary))
    found = apart[rows, nearest][unary.argmin(0)[nearest] == rows]
    return float(np.median([*found[found < _WORST_MISS], 1, 1, 1]))


def view_example(rng: Generator, scenes: list[Views], size: int, any_turn: bool, tolerance: Tolerance) -> Example:
    shares = np.array([_SHARES[name] for name in scenes[0]])
    detector, is_rooted = str(rng.choice(list(scenes[0]), p=shares / shares.sum())), rng.random() < 0.5
    numbers, is_related = rng.integers(len(scenes), size=2), rng.random() > _UNRELATED
    numbers[1] = numbers[int(not is_related)]
    views = zip(numbers, rng.permutation(VIEWS), strict=False)
    a, b = (_strongest(rng, scenes[number][detector][k], size) for number, k in views)
    if min(len(a.points), len(b.points)) < 2:
        return view_example(rng, scenes, size, any_turn, tolerance)
    f, g = (_features(view, detector, is_rooted) for view in (a, b))
    unary = torch.cdist(torch.from_numpy(f), torch.from_numpy(g)).square().numpy()
    apart = misses(a, b) if numbers[0] == numbers[1] else np.full(unary.shape, np.inf)
    unit = _median_miss(unary, apart) ** tolerance.power
    same, doubtful = tolerance.same * unit, tolerance.doubtful * unit
    # A detector reports one place at several angles, and the descriptors say which is which.
    merit = np.where(apart < same, unary, np.inf)
    partners, rows = merit.argmin(1), np.arange(len(f))
    mutual = np.isfinite(merit[rows, partners]) & (merit.argmin(0)[partners] == rows)
    truth = np.where(mutual, partners, np.where(apart.min(1) < doubtful, IGNORED, -1))
    return Example(a.points, b.points @ turn(rng, 2, rng.uniform(0, 7) * any_turn), unary, truth)
