"""DINOv2's patch tokens: a dense map between two views of a plane, and keypoints carried between two birds."""

import json
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor, nn
from torch.nn.functional import nll_loss, normalize
from tqdm import tqdm

from benchmarks.harness import Run, spread
from torch_atgm import ATGMLayer
from torch_atgm.cli.plots import save
from torch_atgm.learning import ImageEncoder

_CELLS, _PATCH, _CHANNELS = 24, 14, 384
# The centres of the cells, in cells.
_GRID = torch.cartesian_prod(*[torch.arange(_CELLS) + 0.5] * 2).flip(1)
_TRAINING_SPECIES, _TRAINING, _TESTING, _HEAD_STEPS, _LAYER_STEPS = 30, 120, 80, 400, 120
_LAYER = ATGMLayer(method="frank_wolfe", partial=True, max_rotation=180).eval()


class Bird(NamedTuple):
    """Its tokens, its (15, 2) keypoints in cells, and which of those are seen."""

    tokens: Tensor
    places: Tensor
    seen: Tensor


@cache
def _encoder() -> nn.Module:
    return ImageEncoder("dinov2_small").eval()


@torch.no_grad()
def _tokens(picture: Any) -> Tensor:
    """Of the last block, at unit length, for an RGB `picture`."""
    pixels = torch.tensor(cv2.resize(picture, (_PATCH * _CELLS,) * 2, interpolation=cv2.INTER_AREA)).permute(2, 0, 1)
    return normalize(_encoder()(pixels[None], _PATCH * _GRID[None] - 0.5)[0, :, -_CHANNELS:], dim=1)


def _read(path: object) -> Any:
    picture: Any = cv2.imread(str(path))
    return cv2.cvtColor(picture, cv2.COLOR_BGR2RGB)


@torch.no_grad()
def _oxford_rows(run: Run) -> list[list[object]]:
    errors: dict[str, list[Tensor]] = {
        "Nearest neighbour": [],
        "The steps, `log_probs`": [],
        "The steps, `transformed`": [],
    }
    for folder in sorted((run.data / "oxford").iterdir())[: 1 if run.quick else None]:
        first, *others = (_read(next(folder.glob(f"img{k}.*"))) for k in (1, 2, 3, 4))
        f, x = _tokens(first), _GRID * torch.tensor(first.shape[1::-1]) / _CELLS
        for number, picture in enumerate(others, 2):
            g, cell = _tokens(picture), torch.tensor(picture.shape[1::-1]) / _CELLS
            truth = (
                torch.tensor(cv2.perspectiveTransform(x.numpy()[None], np.loadtxt(folder / f"H1to{number}p"))[0]) / cell
            )
            inside, result = (
                ((truth >= 0) & (truth <= _CELLS)).all(1),
                _LAYER(x, _GRID * cell, x_features=f, y_features=g),
            )
            places = _GRID[(f @ g.T).argmax(1)], _GRID[result.log_probs.argmax(1)], result.transformed / cell
            for own, found in zip(errors.values(), places, strict=True):
                own.append((found - truth).norm(dim=1)[inside])
    return [
        [name, *(100 * float(np.mean([(one < reach).float().mean() for one in own])) for reach in (1, 0.5))]
        for name, own in errors.items()
    ]


def _birds(run: Run) -> tuple[list[Bird], list[Bird]]:
    """Of species that train, and of others."""
    folder = run.data / "bird-pictures"
    content = json.loads((folder / "keypoints.json").read_text())
    marks = {item["image_id"]: torch.tensor(item["keypoints"]).view(-1, 3) for item in content["annotations"]}
    sides = []
    for is_test, count in (False, _TRAINING), (True, _TESTING):
        images = [image for image in content["images"] if (image["species"] > _TRAINING_SPECIES) == is_test]
        chosen, birds = np.random.default_rng(0).permutation(len(images))[: 3 if run.quick else count], []
        for image in tqdm([images[k] for k in chosen], "tokens"):
            picture, own = _read(folder / image["file_name"]), marks[image["id"]]
            birds.append(
                Bird(_tokens(picture), own[:, :2] * _CELLS / torch.tensor(picture.shape[1::-1]), own[:, 2] > 0)
            )
        sides.append(birds)
    return sides[0], sides[1]


def _cells(places: Tensor) -> Tensor:
    return (places.long().clamp(0, _CELLS - 1) * torch.tensor([1, _CELLS])).sum(1)


@torch.no_grad()
def _pck(log_probs_of: Callable[[Tensor, Tensor], Tensor], birds: list[Bird]) -> list[float]:
    """Within a tenth of the picture: by each row's best token, and by its mean place under P and under P²."""
    right = []
    for a, b in zip(birds, birds[1:] + birds[:1], strict=True):
        rows = log_probs_of(a.tokens, b.tokens)[_cells(a.places[a.seen & b.seen])]
        found = torch.stack([_GRID[rows.argmax(1)], rows.softmax(1) @ _GRID, (2 * rows).softmax(1) @ _GRID])
        right.append((found - b.places[a.seen & b.seen]).norm(dim=2) < _CELLS / 10)
    shares: list[float] = (100 * torch.cat(right, 1).float().mean(1)).tolist()
    return shares


def _train(log_probs_of: Callable[[Tensor, Tensor], Tensor], head: nn.Module, birds: list[Bird], steps: int) -> None:
    """Each keypoint's token should find the token of the same keypoint."""
    optimizer = torch.optim.AdamW(head.parameters(), 1e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        a, b = (birds[k] for k in torch.randperm(len(birds))[:2])
        rows = log_probs_of(a.tokens, b.tokens)[_cells(a.places[a.seen & b.seen])].log_softmax(1)
        optimizer.zero_grad()
        (nll_loss(rows, _cells(b.places[a.seen & b.seen]), reduction="sum") / len(a.seen)).backward()
        optimizer.step()
        schedule.step()


def _trained_pck(run: Run, training: list[Bird], testing: list[Bird], seed: int) -> dict[str, list[float]]:
    torch.manual_seed(seed)
    head = nn.Linear(_CHANNELS, _CHANNELS, bias=False)
    nn.init.eye_(head.weight)

    def scores(f: Tensor, g: Tensor) -> Tensor:
        return 20 * normalize(head(f), dim=1) @ normalize(head(g), dim=1).T

    def through_layer(f: Tensor, g: Tensor) -> Tensor:
        log_probs: Tensor = _LAYER(_GRID, _GRID, scores=scores(f, g) - 10).log_probs
        return log_probs

    _train(scores, head, training, 2 if run.quick else _HEAD_STEPS)
    alone = _pck(scores, testing)
    with_steps = _pck(through_layer, testing)
    _train(through_layer, head, training, 2 if run.quick else _LAYER_STEPS)
    return {
        "A trained linear head": alone,
        "That head, and the steps": with_steps,
        "That head, trained further through the layer": _pck(through_layer, testing),
    }


def _bird_rows(run: Run) -> list[list[object]]:
    training, testing = _birds(run)
    rows: list[list[object]] = [
        ["Nearest neighbour", *_pck(lambda f, g: 20 * f @ g.T, testing)],
        ["The steps", *_pck(lambda f, g: _LAYER(_GRID, _GRID, x_features=f, y_features=g).log_probs, testing)],
    ]
    seeds = [_trained_pck(run, training, testing, run.seed + k) for k in range(run.repeats)]
    return rows + [[name, *(spread([one[name][k] for one in seeds]) for k in range(3))] for name in seeds[0]]


@torch.no_grad()
def _draw(run: Run) -> None:
    """From scikit-image's pictures, which may be published."""
    first, side = data.astronaut(), 512
    second = cv2.warpPerspective(first, np.array([[0.95, 0.25, -50], [-0.2, 0.9, 90], [0, 3e-4, 1]]), (side, side))
    face, cat = cv2.resize(first[40:220, 135:315], (side, side)), cv2.resize(data.chelsea()[:, 80:380], (side, side))
    grid, figure = _GRID * side / _CELLS, Figure(figsize=(10, 2.8), layout="constrained")
    moved = _LAYER(grid, grid, x_features=_tokens(first), y_features=_tokens(second)).transformed
    marks = torch.tensor([[195.0, 175], [315, 182], [252, 245], [250, 305]])
    rows = _LAYER(grid, grid, x_features=_tokens(face), y_features=_tokens(cat)).log_probs[
        _cells(marks * _CELLS / side)
    ]
    panels = (first, grid, "Tokens"), (second, moved, "transformed"), (face, marks, "Keypoints")
    for axes, (picture, points, title) in zip(
        figure.subplots(1, 4), (*panels, (cat, (2 * rows).softmax(1) @ grid, "The mean under P²")), strict=True
    ):
        axes.imshow(picture)
        axes.scatter(*points.T, c=range(len(points)), cmap="rainbow", s=4 if len(points) > len(marks) else 50)
        axes.set(title=title, xlim=(0, side), ylim=(side, 0), xticks=[], yticks=[])
    save(figure, run.picture("tokens"))


def run_tokens(run: Run) -> None:
    oxford, birds = (
        run.figure(f"tokens {name}", partial(rows, run))
        for name, rows in (("Oxford", _oxford_rows), ("birds", _bird_rows))
    )
    run.publish("tokens-oxford", ["Matcher", "Within a cell", "Within half a cell"], oxford)
    run.publish("tokens-birds", ["Matcher", "The best token", "The mean under P", "The mean under P²"], birds)
    _draw(run)
