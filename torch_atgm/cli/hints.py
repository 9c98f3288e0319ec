"""What the user adds to two point files: known pairs and descriptors."""

import re
import warnings
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_atgm.files import PointFile
from torch_atgm.files.columns import words
from torch_atgm.files.csv_output import unguarded
from torch_atgm.files.decoding import read_text
from torch_atgm.files.delimited import delimiter_of, numbered_rows

_KINDS = ("row", "id", "label")


def known_files(arguments: Namespace) -> list[Path]:
    return [Path(value) for value in arguments.known or () if value != "shared" and "=" not in value]


class _Listed(NamedTuple):
    """Pairs of names, and for each side whether they are rows, ids or labels."""

    pairs: list[list[str]]
    by: list[str]


def _from_file(path: Path, asked: str | None, encoding: str | None) -> _Listed:
    """A header says which columns hold the pairs, and what they name. This command's own output is such a file."""
    rows = numbered_rows(read_text(path, encoding))
    rows = [
        (line, row)
        for line, row in rows
        if not re.match(r"#(\s|$)", row[0]) and not (row[0][:1] == "#" and len(row) < 2)
    ]
    titles, columns, by = [" ".join(words(cell)) for cell in rows[0][1]] if rows else [], [0, 1], [asked or "row"] * 2
    if any(title.startswith(("source", "target")) for title in titles):
        for k, side in enumerate(("source", "target")):
            kinds = {f"{side} {asked}": asked, side: asked or "row"} | {f"{side} {kind}": kind for kind in _KINDS}
            if title := next((title for title in kinds if title in titles), None):
                columns[k], by[k] = titles.index(title), str(kinds[title])
        rows = rows[1:]
    pairs = []
    for line, row in rows:
        pair = [unguarded(row)[k] if k < len(row) else None for k in columns]
        if not pair[0] or pair[1] is None or any(re.fullmatch(r"#[A-Z/0]+[!?]?", name or "") for name in pair):
            raise ValueError(
                f"--known {path}, line {line}: {','.join(row)!r} is not a pair; write rows of source,target"
            )
        pairs += [[pair[0], pair[1]]] * bool(pair[1])
    return _Listed(pairs, by)


def _from_flag(value: str, by: str) -> _Listed:
    pairs = [[name.strip() for name in item.split("=")] for item in value.split(",") if item.strip()]
    if odd := next((pair for pair in pairs if len(pair) != 2 or not all(pair)), None):
        raise ValueError(f"--known {value}: {'='.join(odd)!r} is not a pair; write A=B, or rows of source,target")
    return _Listed(pairs, [by, by])


def _shared(source: PointFile, target: PointFile, by: str) -> _Listed:
    mine, theirs = _places(source, by, "A"), _places(target, by, "B")
    if not (pairs := [[name, name] for name, place in mine.items() if min(place, theirs.get(name, -1)) >= 0]):
        raise ValueError(f"--known shared: no {by} marks one point in each file")
    return _Listed(pairs, [by, by])


def _places(file: PointFile, by: str, side: str) -> dict[str, int]:
    """Each name's place among the points, or -1 if several points have it."""
    if by != "row" and by not in file.tags:
        raise ValueError(f"--known-by {by}: {side} has no {by} column")
    names = list(map(str, file.rows.tolist())) if by == "row" else file.tags[by]
    counts = Counter(names)
    return {name: place if counts[name] == 1 else -1 for place, name in enumerate(names) if name}


def known_partners(arguments: Namespace, source: PointFile, target: PointFile) -> np.ndarray:
    by = arguments.known_by or "row"
    if "shared" in arguments.known and not arguments.known_by:
        by = "label" if "label" in source.tags and "label" in target.tags else "id"
    known, sources = np.full(len(source.points), -1), dict[int, str]()
    for value in arguments.known:
        if value == "shared" or "=" in value:
            listed = _shared(source, target, by) if value == "shared" else _from_flag(value, by)
        else:
            listed = _from_file(Path(value), arguments.known_by or (by if by != "row" else None), arguments.encoding)
        sides = _places(source, listed.by[0], "A"), _places(target, listed.by[1], "B")
        for names in listed.pairs:
            if names[1] == "-1" and listed.by[1] == "row":  # as in this command's own output
                continue
            for name, side, places, kind in zip(names, "AB", sides, listed.by, strict=True):
                if places.get(name, -1) < 0:
                    fault = "several points" if name in places else "no point"
                    raise ValueError(
                        f"--known: {side} has {fault} with the {kind} {name!r}; --known-by chooses row, id or label"
                    )
            row, column = sides[0][names[0]], sides[1][names[1]]
            if known[row] not in (-1, column) or sources.setdefault(column, names[0]) != names[0]:
                raise ValueError(f"--known is contradictory: {names[0]}={names[1]} uses a point that another pair uses")
            known[row] = column
    return known


def read_descriptors(path: Path, points: PointFile, encoding: str | None) -> np.ndarray:
    """A row for each of the `points`. The file may also have rows for those that were skipped or not chosen."""
    try:
        if path.suffix.lower() == ".npy":
            values = np.load(path, allow_pickle=False)
        else:
            lines = read_text(path, encoding).splitlines()
            with warnings.catch_warnings(action="ignore"):
                values = np.loadtxt(lines, delimiter=delimiter_of(lines).strip(" \t") or None, ndmin=2)
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{path}: is not a table of numbers without a header ({str(error).split(';')[0][:120]})"
        ) from None
    whole = len(points.points) != len(values) > points.rows.max() and (points.skipped or points.name)
    if values.ndim != 2 or not (whole or len(values) == len(points.points)):
        raise ValueError(f"{path}: needs one row for each of {len(points.points)} points; its shape is {values.shape}")
    return np.asarray(values[points.rows] if whole else values)
