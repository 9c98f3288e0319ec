"""The tables of DeepLabCut and SLEAP, in which a row is one animal's pose and each body part has its columns."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import PureWindowsPath

from torch_atgm.files.delimited import numbered_rows
from torch_atgm.files.numerals import parse_number
from torch_atgm.files.point_file import PointFile, Request, distinct_names
from torch_atgm.files.table import Table, extract_sets

_HEADS = ("scorer", "individuals", "bodyparts", "coords")
# DeepLabCut's own default for the likelihood below which a part counts as not seen.
_LEAST_LIKELIHOOD = 0.6
# For each individual and each of its body parts, the columns of the axes.
_Layout = dict[str, dict[str, dict[str, int]]]


def is_deeplabcut(text: str) -> bool:
    return all(re.search(rf'(?im)^[ ",;\t]*{head}[ "]*[,;\t]', text[:100_000]) for head in ("bodyparts", "coords"))


def is_sleap(text: str) -> bool:
    return re.match(r'\s*"?track"?,"?frame_idx"?,.*\.x"?,', text) is not None


def _rows(text: str, starts: tuple[str, ...]) -> list[tuple[int, list[str]]]:
    """From the first row that begins with one of the `starts`."""
    rows = numbered_rows(text)
    rows = rows[next((k for k, (_, row) in enumerate(rows) if row[0].casefold() in starts), 0) :]
    if odd := next((line for line, row in rows if len(row) != len(rows[0][1])), None):
        raise ValueError(f"line {odd}: does not hold the {len(rows[0][1])} cells that the header has")
    return rows


def parse_deeplabcut(text: str, request: Request) -> list[PointFile]:
    rows, layout = _rows(text, _HEADS), _Layout()
    heads = {row[0].casefold(): row for _, row in rows[:4] if row[0].casefold() in _HEADS}
    if "coords" not in heads or "bodyparts" not in heads:
        raise ValueError("lacks the rows 'bodyparts' and 'coords' of DeepLabCut's header")
    for k, axis in enumerate(heads["coords"]):
        if axis in ("x", "y", "z", "likelihood"):
            individual = heads["individuals"][k] if "individuals" in heads else ""
            layout.setdefault(individual, {}).setdefault(heads["bodyparts"][k], {})[axis] = k
    # A picture's path may fill one cell or three.
    first = min((k for k, axis in enumerate(heads["coords"]) if k and axis), default=1)
    return _poses(rows[len(heads) :], layout, lambda row: PureWindowsPath(row[first - 1]).name, request)


def parse_sleap(text: str, request: Request) -> list[PointFile]:
    (_, header), *rows = _rows(text, ("track",))
    parts: dict[str, dict[str, int]] = {}
    for k, title in enumerate(header):
        if title[-2:] in (".x", ".y", ".z"):
            parts.setdefault(title[:-2], {})[title[-1]] = k
    return _poses(rows, {"": parts}, lambda row: f"{row[1]}/{row[0]}".rstrip("/"), request)


def _is_seen(row: list[str], columns: dict[str, int]) -> bool:
    likelihood = parse_number(row[columns["likelihood"]].replace(",", "."), ".") if "likelihood" in columns else None
    return likelihood is None or likelihood >= _LEAST_LIKELIHOOD


def _poses(
    rows: list[tuple[int, list[str]]], layout: _Layout, name_of: Callable[[list[str]], str], request: Request
) -> list[PointFile]:
    """An empty cell is a part that is not seen, which is usual here."""
    if request.columns:
        raise ValueError("holds a pose in each row, and needs no --columns; pick a row with --set")
    sets = []
    for line, row in rows:
        for individual, parts in layout.items():
            axes = "xyz" if all("z" in columns for columns in parts.values()) else "xy"
            cells = [
                [part, *(row[at[axis]] if axis in at and _is_seen(row, at) else "" for axis in axes)]
                for part, at in parts.items()
            ]
            table = Table(["label", *axes], cells, f"line {line}".format)
            (found,) = extract_sets(table, request._replace(skip_empty=True))
            name = f"{name_of(row)}/{individual}".rstrip("/")
            sets += [replace(found, name=name, kind="poses", origin="the body parts")] * bool(len(found.points))
    if not sets:
        raise ValueError("holds no points")
    return [replace(one, name=name) for one, name in zip(sets, distinct_names([one.name for one in sets]), strict=True)]
