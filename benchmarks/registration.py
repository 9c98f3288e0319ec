"""A small descriptor network learns to register two noisy crops of a shape, at any rotation, from true poses alone."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from torch import Tensor, nn
from torch.nn.functional import normalize
from tqdm import tqdm

from benchmarks.harness import Run, spread
from benchmarks.peers import unit
from benchmarks.pose_peers import is_registered, kabsch, moved, ransac
from torch_atgm import ATGMLayer, read_points
from torch_atgm.learning import matching_loss, pose_labels
from torch_atgm.tensors import take_rows

_POINTS, _SAMPLED, _CROPPED, _NOISE = 256, 2000, 1200, 0.015
_TRAINING_BODIES, _TRAINING_PAIRS, _TEST_PAIRS, _STEPS, _BATCH = 16, 400, 96, 300, 8
# A pose is right within these degrees and RMS radii. The second is also about the distance between neighbours.
_DEGREES, _RADIUS = 5.0, 0.1
_WIDTH, _NEIGHBOURS, _DUSTBIN = 32, 16, 3.0


class Crops(NamedTuple):
    x: Tensor
    x_normals: Tensor
    y: Tensor
    y_normals: Tensor
    pose: Tensor


def _shapes(data: Path) -> list[list[np.ndarray]]:
    """The bodies that train, those that test, and the scans of the bunny."""
    bodies = [unit(np.load(data / "faust" / f"pair{k}.npz")[side]) for k in range(10) for side in "xy"]
    bunnies = [unit(read_points(path).points) for path in sorted((data / "bunny").glob("*.ply"))]
    return [bodies[:_TRAINING_BODIES], bodies[_TRAINING_BODIES:], bunnies]


def _crop(rng: Generator, shape: np.ndarray) -> tuple[Tensor, Tensor]:
    """Evenly spread points on one side of a random plane, and their normals."""
    points = shape[rng.permutation(len(shape))[:_SAMPLED]]
    points = points[(points @ rng.normal(size=3)).argsort()[:_CROPPED]]
    cloud = torch.tensor(points + _NOISE * rng.normal(size=points.shape)).float()
    apart, rows, gaps = torch.cdist(cloud, cloud).numpy(), [0], np.full(len(cloud), np.inf)
    while len(rows) < _POINTS:
        rows.append(int((gaps := np.minimum(gaps, apart[rows[-1]])).argmax()))
    patches = cloud[torch.from_numpy(apart[rows]).topk(12, largest=False).indices]
    patches = patches - patches.mean(1, keepdim=True)
    return cloud[rows], torch.linalg.eigh(patches.mT @ patches).eigenvectors[..., 0]


def _pairs(rng: Generator, shapes: list[np.ndarray], count: int) -> Crops:
    pairs = []
    for number in range(count):
        (x, x_normals), (y, y_normals) = (_crop(rng, shapes[number % len(shapes)]) for _ in range(2))
        pose = torch.tensor(np.c_[Rotation.random(random_state=rng).as_matrix(), rng.normal(size=3)]).float()
        pairs.append((x, x_normals, moved(y, pose), y_normals @ pose[:, :3].T, pose))
    return Crops(*map(torch.stack, zip(*pairs, strict=True)))


class Descriptor(nn.Module):
    """Two rounds of message passing over point-pair features, which no rotation changes."""

    def __init__(self) -> None:
        super().__init__()
        self.rounds = nn.ModuleList(
            nn.Sequential(nn.Linear(4 + own, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH)) for own in (0, _WIDTH)
        )
        self.out, self.log_sharpness = nn.Linear(2 * _WIDTH, _WIDTH), nn.Parameter(torch.tensor(2.0))

    def describe(self, points: Tensor, normals: Tensor) -> Tensor:
        near = torch.cdist(points, points).topk(_NEIGHBOURS + 1, largest=False).indices[..., 1:]
        edges, own, theirs = take_rows(points, near) - points[:, :, None], normals[:, :, None], take_rows(normals, near)
        along = normalize(edges, dim=3)
        cosines = [2 * (a * b).sum(3).abs() for a, b in ((along, own), (along, theirs), (own, theirs))]
        pair_features = torch.stack([4 * edges.norm(dim=3), *cosines], 3) - 1
        first = self.rounds[0](pair_features).mean(2)
        first = (first - first.mean(1, keepdim=True)) / first.std(1, keepdim=True)
        second = 4 * self.rounds[1](torch.cat([take_rows(first, near), pair_features], 3)).mean(2)
        features = self.out(torch.cat([first, second], 2))
        return normalize(features - features.mean(1, keepdim=True), dim=2)

    def forward(self, crops: Crops) -> Tensor:
        cosines = self.describe(crops.x, crops.x_normals) @ self.describe(crops.y, crops.y_normals).mT
        return self.log_sharpness.exp() * cosines - _DUSTBIN


def _sinkhorn(logits: Tensor) -> Tensor:
    kernel, columns = logits.clamp(-40, 40).exp(), logits.new_ones(())
    for _ in range(5):
        rows = 1 / ((kernel * columns).sum(2, keepdim=True) + 1)
        columns = 1 / ((kernel * rows).sum(1, keepdim=True) + 1)
    return rows * kernel * columns


def _weighted_svd(crops: Crops, scores: Tensor) -> Tensor:
    p = _sinkhorn(scores)
    mass = p.sum(2).clamp_min(1e-9)
    return kabsch(crops.x, p @ crops.y / mass[..., None], mass)


def _ransac(crops: Crops, scores: Tensor) -> Tensor:
    """Among each point's best partner, and then soft ICP under the same scores."""
    partners = take_rows(crops.y, _sinkhorn(scores).argmax(2))
    pose = torch.stack([ransac(a, b, 1.5 * _RADIUS, refit=False) for a, b in zip(crops.x, partners, strict=True)])
    for width in 1.0, 0.7, 0.5:
        misses = torch.cdist(moved(crops.x, pose), crops.y) / (width * _RADIUS)
        pose = _weighted_svd(crops, 0.3 * scores + _DUSTBIN - misses.square() / 2)
    return pose


def _layer(**options: float) -> ATGMLayer:
    return ATGMLayer(motion="rigid", partial=True, max_rotation=180, **options)  # type: ignore[arg-type]


def _ours(crops: Crops, scores: Tensor, **options: float) -> Tensor:
    matrix: Tensor = _layer(**options).eval()(crops.x, crops.y, scores=scores).transform.matrix
    return matrix[:, :3]


def _label_loss(crops: Crops, scores: Tensor) -> Tensor:
    truth, y_truth = pose_labels(crops.x, crops.y, crops.pose, _RADIUS)
    return matching_loss(_layer()(crops.x, crops.y, scores=scores), truth, y_truth=y_truth)


def _pose_loss(crops: Crops, scores: Tensor) -> Tensor:
    misses = _layer()(crops.x, crops.y, scores=scores).transformed - moved(crops.x, crops.pose)
    return misses.norm(dim=2).clamp_max(0.5).mean()


Head = Callable[[Crops, Tensor], Tensor]
_LOSSES: dict[str, Head | None] = {"None": None, "On the pose": _pose_loss, "On the labels of the pose": _label_loss}
_HEADS: dict[str, Head] = {
    "Weighted SVD": _weighted_svd,
    "RANSAC": _ransac,
    "The layer": _ours,
    "The layer without F": partial(_ours, edge_scale=0),
}


def _scores(run: Run, seed: int, loss: Head | None, sets: list[Crops]) -> list[list[float]]:
    """For each test set, each head's percent of right poses."""
    torch.manual_seed(seed)
    network, (training, *tests) = Descriptor(), sets
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(0 if loss is None else 1 if run.quick else _STEPS):
        assert loss is not None
        rows = torch.randint(len(training.x), (_BATCH,))
        batch = Crops(*(part[rows] for part in training))
        optimizer.zero_grad()
        loss(batch, network(batch)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimizer.step()
    with torch.no_grad():
        found = [
            [is_registered(head(test, network(test)), test.pose, _DEGREES, _RADIUS) for head in _HEADS.values()]
            for test in tests
        ]
    return [[100 * float(right.float().mean()) for right in heads] for heads in found]


def run_registration(run: Run) -> None:
    rng, counts = (
        np.random.default_rng(run.seed),
        (2, 2, 2) if run.quick else (_TRAINING_PAIRS, _TEST_PAIRS, _TEST_PAIRS),
    )
    sets, rows = [_pairs(rng, shapes, count) for shapes, count in zip(_shapes(run.data), counts, strict=True)], []
    for name, loss in tqdm(_LOSSES.items(), "registration"):
        seeds = range(run.seed, run.seed + (1 if run.quick else run.repeats))
        found = [run.figure(f"registration {name} {seed}", partial(_scores, run, seed, loss, sets)) for seed in seeds]
        for test, title in enumerate(("Unseen bodies", "The bunny")):
            rows.append([name, title, *(spread([one[test][head] for one in found]) for head in range(len(_HEADS)))])
    run.publish("registration", ["Training", "Test", *_HEADS], rows)
