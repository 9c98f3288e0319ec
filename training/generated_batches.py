"""The batches that the shipped weights are trained on. A recipe fixes a batch's options and shapes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.stats import qmc
from torch import Tensor

from torch_atgm.geometry.frames import normalise
from torch_atgm.geometry.weights import symmetric_weights
from torch_atgm.learning.losses import IGNORED
from torch_atgm.steps.network import VERSION
from torch_atgm.steps.pairs import Pairs, ScoreMatrix
from training.generated_grids import grid_example
from training.generated_points import (
    Example,
    Setting,
    copy_example,
    example,
    forced_example,
    log_uniform,
    masked_example,
    weak_example,
)
from training.generated_views import KEYPOINTS, Tolerance, Views, view_example


class Kind(NamedTuple):
    """Of batch. Its sets have from `least` to `most` points, and it takes this `share` of the usual number in all."""

    least: int
    most: int
    share: float = 1.0
    # It gives one pair. Views of the scenes have their own.
    generator: Callable[[Generator, Setting], Example] = example
    # The chances that the match is partial, where that is not the usual one, and that the scores are in nats.
    partial: float | None = None
    nats: float = 0.12


# Generous labels come first. The last make the network precise on sharp views.
_VIEWS = {"views": Tolerance(3, 6, 0), "fitted views": Tolerance(3.5, 5.5, 1), "strict views": Tolerance(3.5, 4.2, 1)}
_GRIDS = "grid", "tokens"
# Plain kinds have no features, and weighted ones have a caller's S or S-bar.
_KINDS = {
    "small": Kind(5, 48),
    "large": Kind(48, 320),
    "huge": Kind(320, 2000),
    **{name: Kind(100, KEYPOINTS, 1.5) for name in _VIEWS},
    "weak": Kind(150, 2000, 1.0, weak_example, partial=0.45, nats=0.35),
    "flat": Kind(300, 2000, 1.0, weak_example, partial=0, nats=1),
    "forced": Kind(200, 2000, 1.0, forced_example, partial=0, nats=0),
    "masked": Kind(20, 700, 0.7, masked_example, partial=1, nats=0),
    "tokens": Kind(64, 900, 1.0, grid_example),
    "grid": Kind(64, 900, 1.0, grid_example),
    "weighted": Kind(8, 40, 0.6),
    "plain": Kind(7, 64, 0.6),
    "large plain": Kind(64, 400, 0.4, partial=0.4),
    "plain copies": Kind(30, 600, 0.3, copy_example, partial=0.7),
}
_EASY = (
    *("small", "views", "large", "plain"),
    *("small", "views", "huge", "weighted"),
    *("small", "views", "grid", "large plain"),
)
# These need a network that already trusts geometry.
_HARD = (
    *("small", "fitted views", "weak", "plain"),
    *("small", "fitted views", "masked", "weighted"),
    *("small", "fitted views", "tokens", "large plain"),
    *("small", "fitted views", "huge", "grid"),
    *("small", "fitted views", "weak", "tokens"),
    *("large", "fitted views", "weak", "plain copies"),
)
# The kinds of successive batches, in each stage of the training. Each ending then goes on from the last stage.
STAGES = _EASY, _HARD
ENDINGS = (
    (*_HARD, *("fitted views", "fitted views", "fitted views", "flat") * 2),
    (
        *(kind.replace("fitted", "strict") for kind in _HARD),
        *("strict views", "strict views", "tokens", "flat"),
        *("strict views", "strict views", "forced", "flat"),
    ),
)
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
    own, is_pictured = _KINDS[kind], kind in (*_VIEWS, *_GRIDS)
    is_described = described < 0.25 if kind == "weighted" else "plain" not in kind
    size = round(own.least * (own.most / own.least) ** (min(1, 1.7 * place**0.5) if kind in _VIEWS else place))
    usually_partial = (0.65 if is_described else 0.25) if own.partial is None else own.partial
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
    in_nats = is_described and nats < own.nats
    return Recipe(kind, setting, max(1, round(own.share * points / size)), in_nats, knows < 0.08, given)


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
        return view_example(rng, scenes, setting.size, setting.limit > 1, _VIEWS[recipe.kind])
    one = _KINDS[recipe.kind].generator(rng, setting)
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
        if recipe.in_nats and recipe.kind in ("weak", "flat") and not setting.partial:  # most are far too flat
            costs = [own * min(1, log_uniform(rng, 0.003, 10)) for own in costs]
        given["scores"] = ScoreMatrix(_stacked(costs, size, size).neg_())
    if recipe.kind == "masked":
        given["forbidden"] = _stacked([one.forbidden for one in examples], size, size) > 0
    if recipe.knows:
        given["known"] = truth.clamp_min(-1).masked_fill(torch.from_numpy(rng.random(truth.shape) > 4 / size), -1)
    for name in recipe.weights:
        given[name] = symmetric_weights(_stacked([getattr(one, name) for one in examples], size, size), masks[0])
    return Batch(
        Pairs(x, y, masks[0], masks[1], setting.partial, setting.limit, setting.mirror, VERSION, **given), truth
    )
