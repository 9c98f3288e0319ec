"""The batches that the shipped weights are trained on.

A recipe fixes a batch's options and shapes, so that a CUDA graph can be replayed on each batch that it gives.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.stats import qmc
from torch import Tensor

from torch_atgm.geometry.frames import normalise
from torch_atgm.geometry.weights import symmetric_weights
from torch_atgm.learning.losses import IGNORED
from torch_atgm.steps.pairs import Pairs, ScoreMatrix
from training.generated_grids import grid_example
from training.generated_points import Example, Setting, example, masked_example, weak_example
from training.generated_views import KEYPOINTS, Views, view_example

# The kinds of successive batches, in each stage of the training. Plain ones have no features, and weighted ones have a
# caller's S or S-bar. The second stage adds the cases that need a network which already trusts geometry.
STAGES = (
    (
        *("small", "views", "large", "plain"),
        *("small", "views", "huge", "weighted"),
        *("small", "views", "grid", "large plain"),
    ),
    (
        *("small", "detectors", "weak", "plain"),
        *("small", "detectors", "masked", "weighted"),
        *("small", "detectors", "tokens", "large plain"),
        *("small", "large", "huge", "grid"),
        *("small", "detectors", "weak", "tokens"),
    ),
)
# For each kind: the least and the largest size of its sets, and the share of the usual number of points that it takes.
_SIZES = {
    "small": (5, 48, 1.0),
    "large": (48, 320, 1.0),
    "huge": (320, 2000, 1.0),
    "views": (100, KEYPOINTS, 1.5),
    "detectors": (100, KEYPOINTS, 1.5),
    "weak": (150, 2000, 1.0),
    "masked": (20, 700, 0.7),
    "tokens": (64, 900, 1.0),
    "grid": (64, 900, 1.0),
    "weighted": (8, 40, 0.6),
    "plain": (7, 64, 0.6),
    "large plain": (64, 400, 0.4),
}
_VIEWS, _GRIDS = ("views", "detectors"), ("grid", "tokens")
_GENERATORS = {"weak": weak_example, "masked": masked_example} | dict.fromkeys(_GRIDS, grid_example)
_WEIGHTS = ("edge_weights",), ("edge_weights", "shift_weights"), ("shift_weights",)


class Recipe(NamedTuple):
    kind: str
    setting: Setting
    pairs: int
    # Whether the scores are in nats, whether a few partners are known, and the weights that the caller gives.
    in_nats: bool
    knows: bool
    weights: tuple[str, ...]


class Batch(NamedTuple):
    pairs: Pairs
    truth: Tensor


def _recipe(kind: str, points: int, draws: np.ndarray) -> Recipe:
    """From nine uniform `draws`."""
    place, partial, turned, mirror, solid, nats, knows, described, weights = draws.tolist()
    low, high, share = _SIZES[kind]
    is_pictured = kind in _VIEWS + _GRIDS
    is_described = described < 0.25 if kind == "weighted" else "plain" not in kind
    size = round(low * (high / low) ** (min(1, 1.7 * place**0.5) if kind in _VIEWS else place))
    usually_partial = {"weak": 0.45, "masked": 1, "large plain": 0.4}.get(kind, 0.65 if is_described else 0.25)
    setting = Setting(
        size,
        3 if solid < (0 if kind in _VIEWS else 0.15 if is_pictured else 0.22) else 2,
        is_pictured or partial < usually_partial,
        math.pi if is_described and turned < (0.6 if is_pictured else 0.25) else math.pi / 4,
        is_described and not is_pictured and mirror < 0.3,
        is_described,
        kind == "weighted",
        kind == "tokens",
    )
    given = _WEIGHTS[(weights > 0.4) + (weights > 0.8)] if setting.weighted else ()
    in_nats = is_described and nats < {"weak": 0.25, "masked": 0}.get(kind, 0.12)
    return Recipe(kind, setting, max(1, round(share * points / size)), in_nats, knows < 0.08, given)


def recipes(kinds: tuple[str, ...], seed: int, points: int, rounds: int) -> list[Recipe]:
    """So many `rounds` of all `kinds`. A quasi-random sequence spreads their options evenly."""
    engines = {kind: qmc.Halton(9, seed=seed + kinds.index(kind)) for kind in kinds}
    return [_recipe(kind, points, engines[kind].random()[0]) for kind in kinds * rounds]


def _in_nats(rng: Generator, unary: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """About what a caller who knows the features would give."""
    true = unary[truth >= 0, truth[truth >= 0]]
    gap = max(0.0, unary.mean() - true.mean()) if len(true) > 1 else unary.std()
    return np.asarray(np.exp(rng.normal(0, 0.2)) * gap / unary.var() * (unary - unary.mean() + gap / 2))


def _stacked(arrays: list[Any], *shape: int, fill: float = 0) -> Tensor:
    whole = np.full((len(arrays), *shape), fill, np.float32)
    for block, array in zip(whole, arrays, strict=True):
        block[tuple(map(slice, array.shape))] = array
    return torch.from_numpy(whole)


def _example(rng: Generator, recipe: Recipe, scenes: list[Views]) -> Example:
    setting = recipe.setting
    if recipe.kind in _VIEWS:
        return view_example(rng, scenes, setting.size, setting.limit > 1, recipe.kind == "detectors")
    one = _GENERATORS.get(recipe.kind, example)(rng, setting)
    if len(one.x) > setting.size:
        return _example(rng, recipe, scenes)
    # Where a full match lacks partners, the points without one cannot be told from those that are spare.
    is_short = not setting.partial and (one.truth >= 0).sum() < min(len(one.x), len(one.y)) < len(one.x)
    return one._replace(truth=np.where(one.truth < 0, IGNORED, one.truth)) if is_short else one


def batch_of(rng: Generator, recipe: Recipe, scenes: list[Views]) -> Batch:
    setting, size = recipe.setting, recipe.setting.size
    examples = [_example(rng, recipe, scenes) for _ in range(recipe.pairs)]
    sides = [one.x for one in examples], [one.y for one in examples]
    masks = [_stacked([np.ones(len(points)) for points in side], size) > 0 for side in sides]
    x, y = (normalise(_stacked(side, size, setting.dim), mask).points for side, mask in zip(sides, masks, strict=True))
    truth = _stacked([one.truth for one in examples], size, fill=IGNORED).long()
    given: dict[str, Any] = {"fit_scores": not recipe.in_nats}
    if setting.described:
        costs: list[Any] = [one.unary for one in examples]
        if recipe.in_nats:
            costs = [_in_nats(rng, own, one.truth) for own, one in zip(costs, examples, strict=True)]
        given["scores"] = ScoreMatrix(_stacked(costs, size, size).neg_())
    if recipe.kind == "masked":
        given["forbidden"] = _stacked([one.forbidden for one in examples], size, size) > 0
    if recipe.knows:
        given["known"] = truth.clamp_min(-1).masked_fill(torch.from_numpy(rng.random(truth.shape) > 4 / size), -1)
    for name in recipe.weights:
        given[name] = symmetric_weights(_stacked([getattr(one, name) for one in examples], size, size), masks[0])
    return Batch(Pairs(x, y, masks[0], masks[1], setting.partial, setting.limit, setting.mirror, **given), truth)
