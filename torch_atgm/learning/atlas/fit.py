"""Fitting a mean shape and the covariance of its shifts to labelled sets, each in its own pose and with gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torch_atgm.geometry.cloud import Floats
from torch_atgm.geometry.procrustes import procrustes

_ALIGNMENTS, _FOLDS = 12, 4
# Student's degrees of freedom, which keep a wrong label from spoiling its landmark.
_FREEDOM = 4.0
# How many sets' worth of belief says that a landmark scatters like the others, and that two do not move together.
_OWN_BELIEF, _JOINT_BELIEF = 6.0, 5.0
# Cross-validation chooses how far apart, in RMS radii, landmarks may move together, and the joint part's share.
_TAPERS, _SHARES, _MOST_MODES = (0.3, 1.0, np.inf), (0.25, 0.5, 0.75, 1.0), 100
# Few sets show little of how neighbours move together, so this share of the correlation is a smooth kernel, as wide
# as this share of the taper or of the shape.
_SMOOTH_SHARE, _SMOOTH_WIDTH = 0.25, 0.6
# How many landmarks' worth of misfit a mirror image must save.
_FLOOR, _MIRROR = 1e-8, 10.0
# Equal sets show no scatter, but the next one will. It is at least this share of the landmarks' spacing, and so many
# RMS radii, which the search's single precision needs.
_LEAST_SCATTER, _LEAST_DEVIATION = 0.05, 5e-3


class ShapeModel(NamedTuple):
    """Landmark i lies at `mean`[i] + `modes`[i] w + noise, for standard normal w and noise of covariance `noise`[i].

    The shapes are (k, d), (k, d, r) and (k, d, d), and the last modes are the largest.
    The mean is centred, at an RMS radius of 1.
    """

    mean: Floats
    modes: Floats
    noise: Floats


def posed(points: Floats, target: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """What carries `points` to `target`, by a turn or reflection, as ``scale * points @ rotation + offset``."""
    share = weights / weights.sum()
    a, b = points - share @ points, target - share @ target
    covariance = a.T @ (share[:, None] * b)
    rotation, values = procrustes(covariance)
    spreads = share @ (a**2).sum(1) + _FLOOR, share @ (b**2).sum(1) + _FLOOR
    scale, misfit = float(np.sqrt(spreads[1] / spreads[0])), np.sqrt(spreads[0] * spreads[1]) - values.sum()
    # A reflection stays only where the best turn fits clearly worse.
    if np.linalg.det(rotation) < 0 and (
        2 * values[-1] * np.count_nonzero(weights) < _MIRROR * misfit + _FLOOR
        or np.count_nonzero(weights) < len(values) + 3
    ):
        rotation = procrustes(covariance, reflect=False)[0]
    return scale, rotation, share @ target - scale * (share @ points) @ rotation


def align_sets(sets: Floats, seen: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Generalised Procrustes on (s, k, d) `sets`, of which the `seen` landmarks count: the mean, and the sets on it."""
    dim, sets = sets.shape[2], sets.copy()
    placed = np.arange(len(sets)) == seen.sum(1).argmax()
    weights = seen.astype(np.float64)
    for turn in range(len(sets) + _ALIGNMENTS):
        total = weights[placed].sum(0)
        mean, known = (
            np.einsum("sk,skd->kd", weights[placed], sets[placed]) / np.maximum(total, _FLOOR)[:, None],
            total > 0,
        )
        mean -= mean[known].mean(0)
        mean /= np.sqrt((mean[known] ** 2).sum(1).mean() + _FLOOR)
        # A set joins once it shares enough landmarks with those before it.
        before, placed = placed, (seen & known).sum(1) >= dim
        for k in np.flatnonzero(placed):
            scale, rotation, offset = posed(sets[k], mean, weights[k] * known)
            sets[k] = scale * sets[k] @ rotation + offset
        if (before == placed).all():
            if not placed.all():
                raise ValueError(
                    f"set {np.argmin(placed)} shares fewer than {dim} names with the others, so its pose is unknown"
                )
            errors = ((sets - mean) ** 2).sum(2)
            weights = seen / (1 + errors / (_FREEDOM * np.median(errors[seen]) + _FLOOR))
            if turn >= _ALIGNMENTS:
                break
    return mean, sets


class _Moments:
    """The mean of (s, k, d) aligned `sets`, how they stretch, and beyond that each landmark's own scatter and
    the correlations between them."""

    def __init__(self, sets: Floats, seen: NDArray[np.bool_], mean: Floats) -> None:
        dim, counts, weights = sets.shape[2], seen.sum(0), seen.astype(np.float64)
        basis, codes = np.column_stack([np.ones(len(mean)), mean]), np.zeros((len(sets), dim + 1, dim))
        # With few landmarks an affine map would take up all that they do.
        ridge = np.eye(dim + 1) * (
            0.05 * np.trace(np.cov(mean.T).reshape(dim, dim)) if np.median(seen.sum(1)) >= 8 * dim else 1e9
        )
        spacing = np.median(KDTree(mean).query(mean, 2)[0][:, 1])
        least = max(_LEAST_SCATTER * spacing, _LEAST_DEVIATION) ** 2
        for _ in range(4):
            rest = sets - basis @ codes - mean
            mean = mean + np.einsum("sk,skd->kd", weights, rest) / np.maximum(weights.sum(0), _FLOOR)[:, None]
            weighted = basis.T * weights[:, None]
            codes = np.linalg.solve(weighted @ basis + ridge, weighted @ ((sets - mean) * seen[..., None]))
            shifts = (sets - basis @ codes - mean) * seen[..., None]
            scatter = np.einsum("sk,ska,skb->kab", weights, shifts, shifts)
            usual = scatter.sum(0) / max(1, (counts - 1).clip(0).sum())
            usual += (1e-2 * np.trace(usual) + (least if counts.max() > 2 else 1e-3)) * np.eye(dim)
            # A mean from few sightings is itself unsure.
            own = (scatter + _OWN_BELIEF * usual) / (counts - 1 + _OWN_BELIEF)[:, None, None]
            factor = np.linalg.cholesky(own * (1 + 2 / counts.clip(1))[:, None, None])
            standard = np.einsum("kab,skb->ska", np.linalg.inv(factor), shifts)
            weights = seen * (_FREEDOM + dim) / (_FREEDOM + (standard**2).sum(2))
        flat = (standard * np.sqrt(weights)[..., None]).reshape(len(sets), -1)
        _, spreads, axes = np.linalg.svd(codes.reshape(len(sets), -1) / len(sets) ** 0.5, full_matrices=False)
        self._affine = np.einsum("kp,rpd->kdr", basis, (spreads[:, None] * axes).reshape(-1, dim + 1, dim))
        together = np.kron(seen.T.astype(np.float64) @ seen, np.ones((dim, dim)))
        self.mean, self._factor, self._correlation = mean, factor, flat.T @ flat / (together + _JOINT_BELIEF)

    def models(self, taper: float) -> list[ShapeModel]:
        """One for each of the joint part's `_SHARES`."""
        count, dim = self.mean.shape
        squared, size = cdist(self.mean, self.mean, "sqeuclidean"), count * dim
        seen = self._correlation * np.kron(np.exp(-squared / (2 * taper**2)), np.ones((dim, dim)))
        smooth = np.kron(np.exp(-squared / (2 * (_SMOOTH_WIDTH * min(taper, 1)) ** 2)), np.eye(dim))
        top = [max(0, size - _MOST_MODES), size - 1]
        values, vectors = eigh(seen + _SMOOTH_SHARE * (smooth - seen), subset_by_index=top)
        modes = (vectors * np.sqrt(values.clip(0))).reshape(count, dim, -1)
        values, axes = np.linalg.eigh(modes @ modes.transpose(0, 2, 1))
        axes = self._factor @ axes
        return [
            ShapeModel(
                self.mean,
                np.concatenate([share**0.5 * self._factor @ modes, self._affine], 2),
                axes * (1 - share * values).clip(0.02)[:, None] @ axes.transpose(0, 2, 1),
            )
            for share in _SHARES
        ]


def _held_out_surprise(model: ShapeModel, points: Floats, seen: NDArray[np.bool_]) -> float:
    """Of each seen landmark of one aligned set, given the others."""
    modes, noise, shifts = model.modes[seen], model.noise[seen], (points - model.mean)[seen, :, None]
    identity, rank = np.eye(points.shape[1]), modes.shape[2]
    precision = np.linalg.inv(noise + modes @ modes.transpose(0, 2, 1))
    weights = ((_FREEDOM + len(identity)) / (_FREEDOM + shifts.transpose(0, 2, 1) @ precision @ shifts)).clip(None, 1)
    precision = np.linalg.inv(noise) * weights
    pulled = (precision @ modes).reshape(-1, rank)
    reach = modes @ np.linalg.inv(np.eye(rank) + modes.reshape(-1, rank).T @ pulled)
    variance = reach @ modes.transpose(0, 2, 1)
    others = np.linalg.inv(identity - variance @ precision)
    errors = shifts - others @ (reach @ (pulled.T @ shifts.reshape(-1, 1)) - variance @ precision @ shifts)
    covariance = noise + others @ variance
    squared = (errors.transpose(0, 2, 1) @ np.linalg.solve(covariance, errors))[:, 0, 0]
    return float(
        (np.linalg.slogdet(covariance)[1] + (_FREEDOM + len(identity)) * np.log1p(squared / _FREEDOM)).sum() / 2
    )


def fit_shape(sets: Floats, seen: NDArray[np.bool_]) -> tuple[ShapeModel, float, float]:
    """The model of (s, k, d) `sets`, in their mean orientation, the RMS angle in radians that they turn from it,
    and the share of them that are mirror images."""
    mean, aligned = align_sets(sets, seen)
    turns = np.stack(
        [posed(points, mean, weights.astype(np.float64))[1] for points, weights in zip(sets, seen, strict=True)]
    )
    mirrored = np.linalg.det(turns) < 0
    if mirrored.mean() > 0.5:
        flip = np.where(np.arange(mean.shape[1]) == 0, -1, 1)
        mean, aligned, turns, mirrored = mean * flip, aligned * flip, turns * flip, ~mirrored
    turns = turns[~mirrored]
    back = procrustes(turns.mean(0), reflect=False)[0].T
    cosines = (np.trace(turns @ back, axis1=1, axis2=2) - mean.shape[1] + 2) / 2
    mean, aligned, turning = mean @ back, aligned @ back, float(np.sqrt((np.arccos(cosines.clip(-1, 1)) ** 2).mean()))

    surprise = np.zeros((len(_TAPERS), len(_SHARES)))
    for fold in range(_FOLDS if len(sets) >= 2 * _FOLDS else 0):
        held = np.arange(len(sets)) % _FOLDS == fold
        moments, known = _Moments(aligned[~held], seen[~held], mean), seen[~held].any(0)
        trials = [(points, visible & known) for points, visible in zip(aligned[held][:25], seen[held], strict=False)]
        surprise += [
            [sum(_held_out_surprise(model, *trial) for trial in trials) for model in moments.models(taper)]
            for taper in _TAPERS
        ]
    taper, share = divmod(int(surprise.argmin()), len(_SHARES))
    return _Moments(aligned, seen, mean).models(_TAPERS[taper])[share], turning, float(mirrored.mean())
