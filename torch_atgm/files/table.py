"""Finding the coordinates and the ids in a table of any origin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from torch_atgm.files.numerals import decimal_mark, is_number, parse_number

_TAGS = {"id": ("id", "point id", "name"), "label": ("label",)}
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_USE_COLUMNS = "choose with --columns, by name or by position from 1, such as --columns 2,3"


@dataclass(frozen=True)
class Table:
    """Cells as text. `places` name each row for messages; `names` is None without a header."""

    names: list[str] | None
    rows: list[list[str]]
    places: list[str]
    comma_is_usual: bool = False


@dataclass(frozen=True)
class PointFile:
    """(n, d) `points`, and the "id" and "label" of each where the file has them."""

    points: NDArray[np.float64]
    tags: dict[str, list[str]] = field(default_factory=dict)


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def axis_columns(names: Sequence[str]) -> list[list[int]]:
    """Each way to read `names` as x, y and perhaps z: plain ones if present, else families like "pos_x", "pos_y"."""
    words = [_words(name) for name in names]
    families = []
    for first, name in enumerate(words):
        if "x" in name:
            siblings = [tuple(axis if word == "x" else word for word in name) for axis in "yz"]
            if siblings[0] in words:
                families.append(
                    [first, *(k for sibling in siblings for k, other in enumerate(words) if other == sibling)]
                )
    return [family for family in families if words[family[0]] == ("x",)] or families


def _chosen(columns: Sequence[str], names: Sequence[str], width: int) -> list[int]:
    chosen = []
    for column in columns:
        named = [k for k, name in enumerate(names) if name == column]
        named = named or [k for k, name in enumerate(names) if name.casefold() == column.casefold()]
        if len(named) == 1:
            chosen.append(named[0])
        elif not named and column.isdecimal() and 1 <= int(column) <= width:
            chosen.append(int(column) - 1)
        else:
            known = f"{', '.join(map(repr, names))}, or " if any(names) else ""
            raise ValueError(f"--columns {column!r} names no single column; there are {known}positions 1 to {width}")
    if len(set(chosen)) != len(chosen):
        raise ValueError("--columns names one column twice")
    return chosen


def _by_name(names: list[str]) -> list[int]:
    families = axis_columns(names)
    if len(families) != 1 or len({_words(names[k]) for k in families[0]}) != len(families[0]):
        count = "several sets of columns" if families else "no columns"
        raise ValueError(f"has {count} named x and y among {', '.join(map(repr, names))}; {_USE_COLUMNS}")
    return families[0]


def _by_content(rows: list[list[str]], candidates: list[int]) -> list[int]:
    numeric = [k for k in candidates if any(is_number(row[k]) for row in rows)]
    if len(numeric) not in (2, 3):
        raise ValueError(f"has {len(numeric)} columns of numbers, not 2 or 3 with one point a row; {_USE_COLUMNS}")
    if len(numeric) == 3 and len(rows) > 2:
        whole = [k for k in numeric if all(re.fullmatch(r"\d{1,18}(\.0*)?", row[k]) for row in rows)]
        for k in whole:
            values = [int(row[k].partition(".")[0]) for row in rows]
            counts = sorted(values) in (list(range(len(rows))), list(range(1, len(rows) + 1)))
            if counts or (len(whole) == 1 and k == numeric[0] and len(set(values)) == len(values)):
                raise ValueError(f"column {k + 1} may be an id or a coordinate; {_USE_COLUMNS}")
    return numeric


def extract_points(table: Table, columns: Sequence[str] | None, decimal: str | None) -> PointFile:
    names, rows = table.names or [], table.rows
    if not rows:
        raise ValueError("holds no points")
    width = len(rows[0])
    unnamed = [k for k, name in enumerate(names) if re.fullmatch(r"(Unnamed: \d+)?", name)]
    if columns:
        axes = _chosen(columns, names, width)
    elif all(name.isdecimal() for k, name in enumerate(names) if k not in unnamed):  # none, or pandas' 0, 1, ...
        axes = _by_content(rows, [k for k in range(width) if k not in unnamed])
    else:
        axes = _by_name(names)

    cells = [(place, row[k]) for place, row in zip(table.places, rows, strict=True) for k in axes]
    decimal = decimal or decimal_mark(cells, table.comma_is_usual)
    values = [parse_number(cell, decimal) for _, cell in cells]
    if None in values:
        position = values.index(None)
        (place, cell), k = cells[position], axes[position % len(axes)]
        fault = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
        raise ValueError(f"{place}: column {repr(names[k]) if names else k + 1} {fault}; correct it or remove the row")

    spare = [k for k in range(width) if k not in axes]
    for place, row in zip(table.places, rows, strict=True):
        if summary := next((row[k] for k in spare if _SUMMARY.fullmatch(row[k])), None):
            raise ValueError(f"{place}: {summary!r} looks like a summary and not a point; remove or rename that row")
    titles = {" ".join(_words(names[k])): k for k in reversed(spare)} if names else {}
    tagged = {tag: titles[title] for tag, options in _TAGS.items() for title in reversed(options) if title in titles}
    fallback = [k for k in spare if k in unnamed and any(row[k] for row in rows)] if names else spare
    if "id" not in tagged and len(fallback) == 1:
        tagged = {"id": fallback[0], **tagged}
    points = np.array(values, dtype=np.float64).reshape(len(rows), len(axes))
    return PointFile(points, {tag: [row[k] for row in rows] for tag, k in tagged.items()})
