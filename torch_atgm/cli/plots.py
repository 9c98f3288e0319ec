"""Pictures of a match."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.lines import Line2D

from torch_atgm.files.atomic import replacing
from torch_atgm.matching import Matching

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_GREY, _INK, _RED = "#8d949c", "#22262b", "#e01e37"
_GAP = 1.25
_MOST_LINES = 150


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path}: a picture's name must end in {', '.join(_FORMATS)}")


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=130, bbox_inches="tight", pad_inches=0.15)


def _flat(points: np.ndarray, like: np.ndarray) -> np.ndarray:
    """In two dimensions: as they are, or seen along the thinnest axes of `like`."""
    if points.shape[1] <= 2:
        return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))
    return points @ np.linalg.eigh(np.cov(like.T, bias=True))[1][:, :-3:-1]


def _panel(axes: Axes, number: int, points: np.ndarray, image: Path | None) -> np.ndarray:
    """Fit `points`, with their picture, into a unit square."""
    low, high, flip = points.min(0), points.max(0), np.array([1, 1])
    if image is not None:
        picture = imread(image)
        low, high, flip = np.zeros(2) - 0.5, np.array(picture.shape[1::-1]) - 0.5, np.array([1, -1])
        width, height = (high - low) / (high - low).max() / 2
        axes.imshow(picture, cmap="gray", extent=(number * _GAP - width, number * _GAP + width, -height, height))
    return np.asarray((points - (low + high) / 2) * flip / ((high - low).max() or 1) + [number * _GAP, 0])


def _dots(axes: Axes, points: np.ndarray, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)


def draw_matches(
    x: np.ndarray,
    y: np.ndarray,
    result: Matching,
    names: Sequence[str],
    images: Sequence[Path] | None = None,
    truth: np.ndarray | None = None,
) -> Figure:
    """x and y with partners joined and coloured alike, and beside them x carried onto y."""
    indices, confidence = result.indices.cpu().numpy(), result.confidence.cpu().numpy()
    moved, x, y = _flat(result.transformed.cpu().numpy(), y), _flat(x, x), _flat(y, y)
    figure = Figure(figsize=(13, 4.6))
    axes = figure.add_axes((0, 0, 1, 1))
    first, second = images or (None, None)
    left, right = _panel(axes, 0, x, first), _panel(axes, 1, y, second)
    moved, under = np.split(_panel(axes, 2, np.concatenate([moved, y]), second), [len(x)])

    rows = np.flatnonzero(indices >= 0)
    partners, spare = indices[rows], np.setdiff1d(np.arange(len(y)), indices)
    colours = colormaps["turbo"](0.05 + 0.8 * (np.arctan2(left[rows, 1], left[rows, 0]) / (2 * np.pi) + 0.5))
    wrong = np.zeros(len(rows), dtype=bool) if truth is None else truth[rows] != partners
    ink = colours.copy()
    ink[:, 3] = 0.1 + 0.35 * confidence[rows]
    lines, shown = np.stack([left[rows], right[partners]], 1), slice(None, None, 1 + len(rows) // _MOST_LINES)
    axes.add_collection(LineCollection(list(lines[shown]), colors=ink[shown], linewidths=0.9))
    axes.add_collection(LineCollection(list(lines[wrong]), colors=_RED, linewidths=1.2, linestyles="--"))
    axes.add_collection(LineCollection(list(np.stack([moved[rows], under[partners]], 1)), colors=_INK, linewidths=0.6))

    size = float(np.clip(3500 / max(len(x), len(y)), 3, 42))
    for points in left[rows], right[partners]:
        _dots(axes, points, s=size, c=colours, edgecolors="white", linewidths=size / 70, zorder=3)
    _dots(axes, moved[rows], s=size / 2, c=colours, linewidths=0, zorder=3)
    _dots(axes, under[partners], s=1.6 * size, facecolors="none", edgecolors=_INK, linewidths=0.5, zorder=2)
    for points in left[indices < 0], right[spare], under[spare]:
        _dots(axes, points, s=size / 2, c=_GREY, marker="x", linewidths=1, zorder=2)

    top = max(axes.dataLim.y1, 0.15) + 0.06
    for number, title in enumerate([*names, f"carried across: {len(rows)} of {len(x)} matched"]):
        axes.text(number * _GAP, top, title, ha="center", fontsize=13, color=_INK, parse_math=False)
    legend = {
        "match (fainter is less sure)": Line2D([], [], color="#3b82c4", marker="o"),
        "no partner": Line2D([], [], color=_GREY, marker="x", linestyle=""),
        "its partner, under the carried point": Line2D([], [], color=_INK, marker="o", fillstyle="none", linestyle=""),
    }
    if wrong.any():
        legend["wrong"] = Line2D([], [], color=_RED, linestyle="--")
    axes.legend(legend.values(), legend.keys(), loc="lower center", ncols=len(legend), frameon=False, fontsize=10)
    axes.set(xlim=(-0.55, 2 * _GAP + 0.55), ylim=(-top - 0.1, top + 0.06), aspect="equal")
    axes.set_axis_off()
    return figure
