"""Other matchers. Those for plain pairs get sets centred at unit RMS radius, and end in one assignment."""

from collections.abc import Callable, Sequence
from functools import partial

import cv2
import numpy as np
import ot
import pycpd
import pygmtools
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from benchmarks.real_pairs import Photographs
from torch_atgm.datasets import Pair

Matcher = Callable[[Sequence[Pair]], list[np.ndarray]]

# m * n beyond which a complete graph's affinity matrix, here over 400 MB, is not built.
MOST_CANDIDATES = 100 * 100
_BATCH_ENTRIES = 25_000_000


def unit(points: np.ndarray) -> np.ndarray:
    centred = points - points.mean(0)
    return np.asarray(centred / np.sqrt((centred**2).sum(1).mean()))


def cheapest(cost: np.ndarray) -> np.ndarray:
    indices = np.full(len(cost), -1)
    rows, columns = linear_sum_assignment(np.nan_to_num(cost))
    indices[rows] = columns
    return indices


def one_assignment(pairs: Sequence[Pair]) -> list[np.ndarray]:
    return [cheapest(cdist(unit(pair.x), unit(pair.y), "sqeuclidean")) for pair in pairs]


def closest_points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """x after rigid point-to-point ICP on its nearest 70%, in the sets' own unit."""
    moved, tree = x - x.mean(0) + y.mean(0), KDTree(y)
    for _ in range(100):
        gaps, nearest = tree.query(moved)
        kept = gaps <= np.quantile(gaps, 0.7)
        a, b = moved[kept], y[nearest[kept]]
        moved = Rotation.align_vectors(b - b.mean(0), a - a.mean(0))[0].apply(moved - a.mean(0)) + b.mean(0)
    return np.asarray(moved)


def adalam(pair: Photographs) -> np.ndarray:
    """kornia's, with the keypoints' scales and angles."""
    from kornia import feature

    frames = []
    for side in pair.keypoints:
        rows = torch.tensor([(*point.pt, point.size, -point.angle) for point in side])[None]
        frames.append(feature.laf_from_center_scale_ori(rows[..., :2], rows[..., 2:3, None], rows[..., 3:]))
    a, b = (torch.from_numpy(np.unpackbits(d, axis=1) if d.dtype == np.uint8 else d).float() for d in pair.descriptors)
    found = feature.match_adalam(a, b, frames[0], frames[1], hw1=pair.images[0].shape, hw2=pair.images[1].shape)[
        1
    ].numpy()
    indices = np.full(len(a), -1)
    indices[found[:, 0]] = found[:, 1]
    return indices


def ratio_test(pair: Photographs) -> np.ndarray:
    """Lowe's at 0.8, then the inliers of one homography."""
    norm = cv2.NORM_HAMMING if pair.descriptors[0].dtype == np.uint8 else cv2.NORM_L2
    nearest = cv2.BFMatcher(norm).knnMatch(*pair.descriptors, k=2)
    found = np.array([(a.queryIdx, a.trainIdx) for a, b in nearest if a.distance < 0.8 * b.distance])
    (x, y), indices = pair.points, np.full(len(nearest), -1)
    found = found[cv2.findHomography(x[found[:, 0]], y[found[:, 1]], cv2.RANSAC, 3.0)[1][:, 0] > 0]
    indices[found[:, 0]] = found[:, 1]
    return indices


def cpd(pairs: Sequence[Pair]) -> list[np.ndarray]:
    results = []
    for pair in pairs:
        x, y = unit(pair.x), unit(pair.y)
        moved, _ = pycpd.DeformableRegistration(
            X=y, Y=x, alpha=3, beta=2, w=0.1 if len(x) == len(y) else 0.4
        ).register()
        results.append(cheapest(cdist(moved, y, "sqeuclidean")))
    return results


def fused_gromov_wasserstein(pairs: Sequence[Pair]) -> list[np.ndarray]:
    results = []
    for pair in pairs:
        x, y = unit(pair.x), unit(pair.y)
        costs, mass = (cdist(x, y, "sqeuclidean"), cdist(x, x), cdist(y, y)), 1 / max(len(x), len(y))
        if len(x) == len(y):
            plan = ot.gromov.fused_gromov_wasserstein(*costs, alpha=0.9)
        else:  # every point weighs the same, and only as much as the smaller set holds is moved
            marginals, moved = (np.full(len(x), mass), np.full(len(y), mass)), mass * min(len(x), len(y)) - 1e-9
            plan = ot.gromov.partial_fused_gromov_wasserstein(*costs, *marginals, m=moved, alpha=0.9)
        results.append(cheapest(-plan))
    return results


def _affinity(pair: Pair) -> torch.Tensor:
    """exp(-|edge vector difference|^2 / 0.5), with the match of i and j at index j * m + i."""
    x, y = (torch.tensor(unit(points), dtype=torch.float32) for points in (pair.x, pair.y))
    shifts = (y[:, None] - x[None]).flatten(0, 1)
    affinity = torch.cdist(shifts, shifts).square_().mul_(-2).clamp_min_(-60).exp_()
    # Complete graphs have no loops, so two matches that share a point do not support each other.
    blocks = affinity.view(len(y), len(x), len(y), len(x))
    blocks.diagonal(dim1=0, dim2=2).zero_()
    blocks.diagonal(dim1=1, dim2=3).zero_()
    return affinity


def _quadratic(solver: Callable[..., torch.Tensor], pairs: Sequence[Pair]) -> list[np.ndarray]:
    """Runs of pairs of one size share a batch."""
    results: list[np.ndarray] = []
    while len(results) < len(pairs):
        batch = [pairs[len(results)]]
        m, n = len(batch[0].x), len(batch[0].y)
        for pair in pairs[len(results) + 1 : len(results) + _BATCH_ENTRIES // (m * n) ** 2]:
            if (len(pair.x), len(pair.y)) != (m, n):
                break
            batch.append(pair)
        affinity = torch.stack([_affinity(pair) for pair in batch]) if len(batch) > 1 else _affinity(batch[0])[None]
        scores = solver(affinity, torch.full((len(batch),), m), torch.full((len(batch),), n), backend="pytorch")
        results += [cheapest(-score.numpy()) for score in scores]
    return results


QUADRATIC: dict[str, Matcher] = {
    name: partial(_quadratic, getattr(pygmtools, name.lower())) for name in ("IPFP", "RRWM", "SM")
}
PEERS: dict[str, Matcher] = {
    "CPD": cpd,
    "IPFP": QUADRATIC["IPFP"],
    "RRWM": QUADRATIC["RRWM"],
    "FGW": fused_gromov_wasserstein,
}
