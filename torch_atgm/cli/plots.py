"""Pictures of a match."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from torch_atgm.atomic import replacing
from torch_atgm.files.pictures import as_rgb, in_pixels, open_upright
from torch_atgm.files.point_file import PointFile
from torch_atgm.files.table_output import MARK
from torch_atgm.matching import Matching

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_GREY, _INK, _RED = "#8d949c", "#22262b", "#e01e37"
_GAP = 1.25
# Colour says which is which, so a few lines suffice, and more would hide the shapes. More dots would only overlap.
_MOST_LINES, _MOST_DOTS, _MOST_RINGS, _MOST_LABELS = 12, 12_000, 1500, 40


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path}: a picture's name must end in {', '.join(_FORMATS)}")


def save(figure: Figure, path: Path) -> None:
    form = path.suffix.lower()[1:]
    mark: dict[str, Any] = (
        {"pil_kwargs": {"comment": MARK}} if form in ("jpg", "jpeg") else {"metadata": {"Creator": MARK}}
    )
    with replacing(path) as file:
        figure.savefig(file, format=form, dpi=130, bbox_inches="tight", pad_inches=0.15, **mark)


def _flat(points: np.ndarray, like: np.ndarray) -> np.ndarray:
    """In two dimensions: as they are, or seen along the thinnest axes of `like`."""
    if points.shape[1] <= 2:
        return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))
    return points @ np.linalg.eigh(np.cov(like.T, bias=True))[1][:, :-3:-1]


def _panel(axes: Axes, number: int, points: np.ndarray, image: Path | None) -> np.ndarray:
    """Fit `points`, with their picture and their axes, into a unit square."""
    low, high, flip = points.min(0), points.max(0), np.array([1, 1])
    if image is not None:
        picture = np.asarray(as_rgb(open_upright(image)))
        low, high, flip = np.zeros(2) - 0.5, np.array(picture.shape[1::-1]) - 0.5, np.array([1, -1])
        width, height = (high - low) / (high - low).max() / 2
        axes.imshow(picture, extent=(number * _GAP - width, number * _GAP + width, -height, height))

    def placed(places: np.ndarray) -> np.ndarray:
        return np.asarray((places - (low + high) / 2) * flip / ((high - low).max() or 1) + [number * _GAP, 0])

    corner = placed(np.stack([low, high])).min(0) - 0.03
    for axis in (axis for axis in range(2) if high[axis] > low[axis]):
        ticks = [tick for tick in MaxNLocator(4).tick_values(low[axis], high[axis]) if low[axis] <= tick <= high[axis]]
        line = placed(np.outer([low[axis], high[axis], *ticks], [1, 1]))
        line[:, 1 - axis] = corner[1 - axis]
        axes.plot(*line.T, color=_GREY, linewidth=0.6, marker="|_"[axis], markersize=3, markevery=slice(2, None))
        for tick, (u, v) in zip(ticks, line[2:] - 0.012 * np.eye(2)[1 - axis], strict=True):
            axes.text(u, v, f"{tick:.8g}", ha=("center", "right")[axis], va=("top", "center")[axis], size=7, c=_GREY)
    return placed(points)


def _as_file(side: PointFile | np.ndarray) -> PointFile:
    return side if isinstance(side, PointFile) else PointFile(np.asarray(side))


def _label(axes: Axes, places: np.ndarray, file: PointFile) -> None:
    """With each point's label, id or row, where points are few."""
    halo = [withStroke(linewidth=2, foreground="white")]
    names = file.tags.get("label") or file.tags.get("id") or file.rows.tolist()
    for name, (u, v) in zip(names, places + 0.012, strict=True) if len(places) <= _MOST_LABELS else ():
        axes.text(u, v, str(name)[:16], fontsize=8, color=_INK, parse_math=False, zorder=4, path_effects=halo)


def _dots(axes: Axes, points: np.ndarray, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], rasterized=len(points) > _MOST_RINGS, **style)


def _some(rows: np.ndarray, share: float) -> np.ndarray:
    return rows if share >= 1 else rows[np.random.default_rng(0).random(len(rows)) < share]


def draw_matches(
    source: PointFile | np.ndarray,
    target: PointFile | np.ndarray,
    result: Matching,
    names: Sequence[str],
    images: Sequence[Path] | None = None,
    truth: np.ndarray | None = None,
) -> Figure:
    """x and y with partners joined and coloured alike, and beside them x carried onto y."""
    indices, confidence = result.indices.cpu().numpy(), result.confidence.cpu().numpy()
    (first, second), files = images or (None, None), [_as_file(side) for side in (source, target)]
    x, y = in_pixels(files[0], first).points, in_pixels(files[1], second).points
    moved = in_pixels(replace(files[1], points=result.transformed.cpu().numpy()), second).points
    moved, x, y = _flat(moved, y), _flat(x, x), _flat(y, y)
    figure = Figure(figsize=(13, 4.6))
    axes = figure.add_axes((0, 0, 1, 1))
    left, right = _panel(axes, 0, x, first), _panel(axes, 1, y, second)
    moved, under = np.split(_panel(axes, 2, np.concatenate([moved, y]), second), [len(x)])

    for places, file in zip((left, right), files, strict=True):
        _label(axes, places, file)
    share, taken = _MOST_DOTS / max(len(x), len(y)), np.zeros(len(y), bool)
    taken[indices[indices >= 0]] = True
    rows, alone, spare = (_some(np.flatnonzero(mask), share) for mask in (indices >= 0, indices < 0, ~taken))
    partners, centred = indices[rows], left[rows] - left[rows].sum(0) / max(1, len(rows))
    angles = np.arctan2(centred[:, 1], centred[:, 0]) / (2 * np.pi) + 0.5
    colours = colormaps["turbo"](0.05 + 0.85 * angles)
    colours[:, 3] = 0.25 + 0.75 * confidence[rows]
    wrong = np.zeros(len(rows), dtype=bool) if truth is None else truth[rows] != partners
    lines, shown = np.stack([left[rows], right[partners]], 1), angles.argsort()[:: -(-len(rows) // _MOST_LINES) or 1]
    axes.add_collection(LineCollection(list(lines[shown]), colors=colours[shown], alpha=0.4, linewidths=0.7, zorder=1))
    axes.add_collection(LineCollection(list(lines[wrong][:_MOST_LINES]), colors=_RED, linewidths=1.2, linestyles="--"))

    count = min(_MOST_DOTS, max(len(x), len(y)))
    size = float(np.clip(3500 / count, 1.5 if count > _MOST_RINGS else 7, 42))
    for points in left[rows], right[partners]:
        _dots(axes, points, s=size, c=colours, edgecolors="white", linewidths=size / 70 * (size > 7), zorder=3)
    _dots(axes, moved[rows], s=max(1.5, size / 2), c=colours, linewidths=0, zorder=3)
    if count <= _MOST_RINGS:
        axes.add_collection(
            LineCollection(list(np.stack([moved[rows], under[partners]], 1)), colors=_INK, linewidths=0.4)
        )
        _dots(axes, under[partners], s=1.6 * size, facecolors="none", edgecolors=_INK, linewidths=0.4, zorder=2)
    for points in left[alone], right[spare], under[spare]:
        _dots(axes, points, s=size / 2, c=_GREY, marker="x", linewidths=min(1, size / 7), zorder=2)

    top = max(axes.dataLim.y1, 0.15) + 0.06
    for number, title in enumerate([*names, f"carried across: {taken.sum():,} of {len(x):,} matched"]):
        axes.text(number * _GAP, top, title, ha="center", fontsize=13, color=_INK, parse_math=False)
    legend = {
        "partners share a colour (fainter is less sure)": Line2D([], [], color="#3b82c4", marker="o"),
        "no partner": Line2D([], [], color=_GREY, marker="x", linestyle=""),
    }
    if count <= _MOST_RINGS:
        legend["its partner, under the carried point"] = Line2D(
            [], [], color=_INK, marker="o", fillstyle="none", linestyle=""
        )
    if wrong.any():
        legend["wrong"] = Line2D([], [], color=_RED, linestyle="--")
    axes.legend(legend.values(), legend.keys(), loc="lower center", ncols=len(legend), frameon=False, fontsize=10)
    axes.set(xlim=(-0.66, 2 * _GAP + 0.55), ylim=(-top - 0.14, top + 0.06), aspect="equal")
    axes.set_axis_off()
    return figure
