"""One set of points, as a file holds it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

_SHOWN, _LONGEST = 8, 40


@dataclass(frozen=True, eq=False)
class PointFile:
    """The points of one frame, specimen or sheet.

    Attributes:
        points: (n, d) coordinates.
        tags: the "id", the "label" and the chemical "element" of each point, where the file has them.
        rows: (n,) each point's row among the data rows of its table or specimen, from 0. Skipped rows leave gaps.
        ranks: (n,) the same within the set alone.
        origin: where the coordinates came from, in words.
        name: the set's name, in a file that holds several.
        kind: what tells those sets apart, in words.
        frame: "LPS" or "RAS" for `points`, if the file declares one.
        written: the frame that the file itself is in.
        skipped: how many rows were left out for an empty coordinate.
        scale: for a format that counts y upwards from a picture's lower edge, the length of one pixel.
        picture: the picture that the file names.
        counted: whether the ids are only a program's count of its rows, as in ImageJ's and pandas' first column.
    """

    points: NDArray[np.float64]
    tags: dict[str, list[str]] = field(default_factory=dict)
    rows: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    ranks: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    origin: str = ""
    name: str = ""
    kind: str = "sets"
    frame: str | None = None
    written: str | None = None
    skipped: int = 0
    scale: float | None = None
    picture: str = ""
    counted: bool = False

    def __post_init__(self) -> None:
        for name in ("rows", "ranks"):
            if len(getattr(self, name)) != len(self.points):
                object.__setattr__(self, name, np.arange(len(self.points)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.points, dtype)

    def on_picture(self, height: int) -> Self:
        """In the pixels of a picture of this `height`, counted from its top left."""
        if self.scale is None or self.points.shape[1] != 2:
            return self
        points = self.points / self.scale * [1, -1] + [0, height]
        return replace(self, points=points, scale=None, origin=f"{self.origin.partition(', times')[0]}, in pixels")

    def take(self, chosen: NDArray[np.int64]) -> Self:
        places = chosen.tolist()
        tags = {tag: [values[k] for k in places] for tag, values in self.tags.items()}
        return replace(self, points=self.points[chosen], tags=tags, rows=self.rows[chosen], ranks=self.ranks[chosen])

    def declared(self, frame: str | None) -> Self:
        """In LPS, given the `frame` that it is written in."""
        return replace(self, frame=frame, written=frame).in_frame("LPS")

    def in_frame(self, frame: str | None) -> Self:
        """In "LPS" or "RAS", or with None as it is written. Points of no declared frame stay as they are."""
        frame = frame or self.written
        if self.frame in (None, frame):
            return self
        return replace(self, points=self.points * [-1, -1, 1][: self.points.shape[1]], frame=frame)

    def describe(self) -> str:
        parts = [f"{len(self.points)} points in {self.points.shape[1]}D from {self.origin}"]
        parts += [f"set {self.name!r}"] * bool(self.name)
        parts += [f"in {self.frame}" + f", converted from {self.written}" * (self.frame != self.written)] * bool(
            self.frame
        )
        parts += [f"{self.skipped} empty rows skipped"] * bool(self.skipped)
        return "; ".join(parts)


class Request(NamedTuple):
    """What the caller settled that a file may leave open. If a set is `named`, even a file's only set needs a name."""

    columns: tuple[str, ...] = ()
    decimal: str | None = None
    skip_empty: bool = False
    id_column: str | None = None
    named: bool = False


def shortened(text: str) -> str:
    return repr(text if len(text) <= _LONGEST else text[:_LONGEST] + "...")


def listed(names: Iterable[str]) -> str:
    """A few of the `names`, for a message that must stay one short line."""
    names = list(names)
    return ", ".join(map(shortened, names[:_SHOWN])) + f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)


def distinct_names(names: list[str]) -> list[str]:
    """The `names` if they tell their sets apart, and else with their positions from 1."""
    if all(names) and len(set(names)) == len(names):
        return names
    return [f"{k}-{name}" if name else str(k) for k, name in enumerate(names, 1)]
