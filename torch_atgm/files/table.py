"""From a table of any origin to its sets of points."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from torch_atgm.files.columns import TAGS, USE_COLUMNS, anatomical_frame, axes_by_name, chosen_axes, set_columns, words
from torch_atgm.files.csv_output import unguarded
from torch_atgm.files.numerals import decimal_mark, is_number, parse_number, plain_numbers
from torch_atgm.files.point_file import PointFile, Request, shortened

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_EMPTY = ("", "nan", "na", "n/a", "null", "none", "infinity")


@dataclass(frozen=True)
class Table:
    """Cells as text. `place` names a row for messages; `names` is None without a header.

    `axes` are the coordinates where the format declares them. With `leading`, they are the first of many numbers.
    """

    names: list[str] | None
    rows: Sequence[Sequence[str]]
    place: Callable[[int], str] = "row {}".format
    comma_is_usual: bool = False
    axes: list[int] | None = None
    leading: bool = False

    def column(self, number: int) -> list[str]:
        return [row[number].strip() for row in self.rows]


def _by_content(table: Table, candidates: list[int]) -> list[int]:
    rows = table.rows
    numeric = [k for k in candidates if any(is_number(row[k]) for row in rows[:1000])]
    if table.leading and len(numeric) > 3:
        return numeric[:3]
    if len(numeric) not in (2, 3):
        raise ValueError(f"has {len(numeric)} columns of numbers, not 2 or 3 with one point a row; {USE_COLUMNS}")
    if len(numeric) == 3 and len(rows) > 2 and not table.leading:
        whole = [k for k in numeric if all(re.fullmatch(r"\s*\d{1,18}(\.0*)?\s*", row[k]) for row in rows)]
        for k in whole:
            values = [int(row[k].partition(".")[0]) for row in rows]
            counts = sorted(values) in (list(range(len(rows))), list(range(1, len(rows) + 1)))
            if counts or (len(whole) == 1 and k == numeric[0] and len(set(values)) == len(values)):
                raise ValueError(f"column {k + 1} may be an id or a coordinate; {USE_COLUMNS}")
    return numeric


def numbers_of(table: Table, axes: list[int], request: Request) -> NDArray[np.float64]:
    """(n, d), with NaN for an empty cell if those may be skipped."""
    columns = [table.column(k) for k in axes]
    if (plain := plain_numbers(columns, request.decimal, table.comma_is_usual)) is not None:
        return plain
    cells = [cell for row in zip(*columns, strict=True) for cell in row]
    decimal = request.decimal or decimal_mark(cells, lambda k: table.place(k // len(axes)), table.comma_is_usual)
    values = [parse_number(cell, decimal) for cell in cells]
    for position, (cell, value) in enumerate(zip(cells, values, strict=True)):
        if value is None and not (request.skip_empty and cell.casefold() in _EMPTY):
            k = axes[position % len(axes)]
            fault = f"holds {shortened(cell)}, which is not a finite number" if cell else "is empty"
            cure = "correct it, or pass --skip-empty" if cell.casefold() in _EMPTY else "correct it or remove the row"
            name = shortened(table.names[k]) if table.names else k + 1
            raise ValueError(f"{table.place(position // len(axes))}: column {name} {fault}; {cure}")
    return np.array(values, dtype=np.float64).reshape(-1, len(axes))


def _placed_only(table: Table, axes: list[int]) -> Table:
    """Slicer writes a point that was never placed at the origin, with 0 in the column `defined`."""
    names = [name.casefold() for name in table.names or ()]
    if "defined" not in names:
        return table
    unplaced = [cell.casefold() in ("0", "false") for cell in table.column(names.index("defined"))]
    rows = [
        ["" if blank and k in axes else cell for k, cell in enumerate(row)]
        for row, blank in zip(table.rows, unplaced, strict=True)
    ]
    return replace(table, rows=rows, place=lambda k: table.place(k) + " (defined is 0)" * unplaced[k])


def _check_not_time(names: list[str], axes: list[int], points: NDArray[np.float64]) -> None:
    """napari does not say whether the first of three axes is depth or time."""
    if len(axes) == 3 and names[axes[2]].casefold() == "axis-0":
        steps, counts = np.unique(points[:, 2], return_counts=True)
        if len(steps) > 1 and (np.diff(steps) == 1).all() and counts.min() >= 3:
            raise ValueError(
                "axis-0 counts up like the frames of a film. If it is time, pass --columns axis-2,axis-1 and pick a "
                "frame with --set; if it is depth, --columns axis-2,axis-1,axis-0"
            )


def _tagged(table: Table, spare: list[int], unnamed: list[int]) -> dict[str, int]:
    titles = {" ".join(words(table.names[k])): k for k in reversed(spare)} if table.names else {}
    tagged = {tag: titles[title] for tag, options in TAGS.items() for title in reversed(options) if title in titles}
    fallback = [k for k in spare if k in unnamed and any(table.column(k))] if table.names else spare
    return {"id": fallback[0], **tagged} if "id" not in tagged and len(fallback) == 1 and not table.leading else tagged


def _grouping(table: Table, spare: list[int], tagged: dict[str, int], must: bool) -> tuple[list[int], list[str]]:
    """The columns that divide the rows into sets, and each row's set. If one `must`, any count of sets serves."""
    used: list[int] = []
    keys, count = [""] * len(table.rows), 1
    named = [k for k in set_columns(table.names or []) if k in spare]
    # Under any name, a column divides the rows if the same ids come again under each of its values.
    if not named and table.names and tagged:
        ids = table.column(tagged.get("id", next(iter(tagged.values()))))
        if 2 < len(set(ids)) <= 0.6 * len(ids):
            runs = ((k, table.column(k)) for k in spare if k not in tagged.values())
            named = [
                k for k, cells in runs if len(set(zip(cells, ids, strict=True))) == len(ids) >= 3 * len(set(cells))
            ][:1]
    for k in named:
        finer = [f"{key}/{cell}" if used else cell for key, cell in zip(keys, table.column(k), strict=True)]
        # A value for nearly every row is a track through time, and no set.
        if count < (distinct := len(set(finer))) <= len(finer) / 2:
            used, keys, count = [*used, k], finer, distinct
    return (named[:1], table.column(named[0])) if must and named and not used else (used, keys)


def extract_sets(table: Table, request: Request) -> list[PointFile]:
    names = table.names or []
    if not table.rows:
        raise ValueError("holds no points")
    width = len(table.rows[0])
    unnamed = [k for k, name in enumerate(names) if re.fullmatch(r"(Unnamed: \d+)?", name)]
    if request.columns:
        axes = chosen_axes(request.columns, names, width)
    elif table.axes:
        axes = table.axes
    elif all(name.isdecimal() for k, name in enumerate(names) if k not in unnamed):  # none, or pandas' 0, 1, ...
        ids = chosen_axes([request.id_column], names, width, "--id-column") if request.id_column else []
        axes = _by_content(table, [k for k in range(width) if k not in unnamed + ids])
    else:
        axes = axes_by_name(names)
    points = numbers_of(_placed_only(table, axes), axes, request)
    if names and not request.columns:
        _check_not_time(names, axes, points)

    spare = [k for k in range(width) if k not in axes]
    for k in spare:
        # A summary stands at the end, so a long table is searched only there.
        for number in range(max(0, len(points) - 10_000), len(points)):
            if _SUMMARY.fullmatch(cell := table.rows[number][k].strip()):
                raise ValueError(
                    f"{table.place(number)}: {cell!r} looks like a summary and not a point; remove or rename that row"
                )
    tagged = _tagged(table, spare, unnamed)
    if request.id_column:
        (tagged["id"],) = chosen_axes([request.id_column], names, width, "--id-column")
    origin = "columns " + ", ".join(names[k] if names and names[k] else str(k + 1) for k in axes)
    tags = {tag: unguarded(table.column(k)) for tag, k in tagged.items()}
    is_counted = tagged.get("id") in unnamed and not request.id_column and all(map(str.isdecimal, tags["id"]))
    whole = PointFile(points, tags, origin=origin, counted=is_counted)
    if names and not request.columns and len(axes) == 3:
        whole = whole.declared(anatomical_frame([names[k] for k in axes]))

    dividers, keys = _grouping(table, spare, tagged, request.named)
    if not dividers:
        return [without_empty(whole)]
    members: dict[str, list[int]] = {}
    for number, key in enumerate(keys):
        members.setdefault(re.sub(r"\.0+$", "", key), []).append(number)
    kind = f"sets, told apart by the column {' and '.join(shortened(names[k]) for k in dividers)}"
    order = sorted(members, key=int) if all(name.isascii() and name.isdecimal() for name in members) else list(members)
    return [
        without_empty(
            replace(whole.take(np.array(members[name])), name=name, kind=kind, ranks=np.arange(len(members[name])))
        )
        for name in order
    ]


def without_empty(found: PointFile) -> PointFile:
    kept = np.flatnonzero(np.isfinite(found.points).all(1))
    return found if len(kept) == len(found.points) else replace(found.take(kept), skipped=len(found.points) - len(kept))
