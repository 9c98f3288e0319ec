"""What the user adds to two point files: known pairs and descriptors."""

import csv
import warnings
from argparse import Namespace
from collections import Counter
from pathlib import Path

import numpy as np

from torch_atgm.files import PointFile
from torch_atgm.files.decoding import read_text


def known_files(arguments: Namespace) -> list[Path]:
    return [Path(value) for value in arguments.known or () if value != "shared" and "=" not in value]


def _listed_pairs(value: str, encoding: str | None) -> list[list[str]]:
    if "=" in value:
        pairs = [[name.strip() for name in item.split("=")] for item in value.split(",") if item.strip()]
    else:
        text = read_text(Path(value), encoding)[0]
        rows = csv.reader(text.splitlines(), delimiter=max(",;\t", key=text.count), skipinitialspace=True)
        pairs = [[cell.strip() for cell in row[:2]] for row in rows if any(row) and not row[0].startswith("#")]
        pairs = pairs[1:] if pairs and pairs[0][0].casefold().startswith("source") else pairs
    if odd := next((pair for pair in pairs if len(pair) != 2 or not all(pair)), None):
        raise ValueError(f"--known {value}: {'='.join(odd)!r} is not a pair; write A=B, or rows of source,target")
    return pairs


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
    sides = {"A": _places(source, by, "A"), "B": _places(target, by, "B")}
    shared = [[name, name] for name, place in sides["A"].items() if min(place, sides["B"].get(name, -1)) >= 0]
    if "shared" in arguments.known and not shared:
        raise ValueError(f"--known shared: no {by} marks one point in each file")

    known, sources = np.full(len(source.points), -1), dict[int, str]()
    for value in arguments.known:
        for names in shared if value == "shared" else _listed_pairs(value, arguments.encoding):
            if names[1] == "-1" and by == "row":  # as in this command's own output
                continue
            for name, (side, places) in zip(names, sides.items(), strict=True):
                if places.get(name, -1) < 0:
                    fault = "several points" if name in places else "no point"
                    raise ValueError(
                        f"--known: {side} has {fault} with the {by} {name!r}; --known-by chooses row, id or label"
                    )
            row, column = sides["A"][names[0]], sides["B"][names[1]]
            if known[row] not in (-1, column) or sources.setdefault(column, names[0]) != names[0]:
                raise ValueError(f"--known is contradictory: {names[0]}={names[1]} uses a point that another pair uses")
            known[row] = column
    return known


def read_descriptors(path: Path, points: PointFile) -> np.ndarray:
    """A row for each of the `points`. The file may also have rows for those that were skipped or not chosen."""
    try:
        if path.suffix.lower() == ".npy":
            values = np.load(path, allow_pickle=False)
        else:
            text = read_text(path)[0]
            with warnings.catch_warnings(action="ignore"):
                values = np.loadtxt(text.splitlines(), delimiter="," if "," in text else None, ndmin=2)
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{path}: is not a table of numbers without a header ({str(error).split(';')[0][:120]})"
        ) from None
    whole = len(points.points) != len(values) > points.rows.max() and (points.skipped or points.name)
    if values.ndim != 2 or not (whole or len(values) == len(points.points)):
        raise ValueError(f"{path}: needs one row for each of {len(points.points)} points; its shape is {values.shape}")
    return np.asarray(values[points.rows] if whole else values)
