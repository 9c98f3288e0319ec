"""3D Slicer's markups. Both forms declare their frame, and come back in LPS."""

import csv
import re
from dataclasses import replace
from typing import Any

from torch_atgm.files.delimited import delimiter_of
from torch_atgm.files.point_file import PointFile, Request, distinct_names, shortened
from torch_atgm.files.table import Table, extract_sets

_FRAMES = {"RAS": "RAS", "0": "RAS", "LPS": "LPS", "1": "LPS"}
_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
# Version 5 adds two unnamed cells. The first is the point's status, in which these mean that it has no place.
_UNPLACED = ("0", "3")
_SPACE = re.compile(r"\bSPACE=(RAS|LPS)\b")


def _frame(declared: object) -> str:
    if (frame := _FRAMES.get(str(declared).strip().upper())) is None:
        raise ValueError(
            f"declares the coordinate system {shortened(str(declared))}; save it from Slicer in LPS or RAS"
        )
    return frame


def mesh_frame(header: str) -> str | None:
    """The frame that Slicer notes in a comment of the meshes that it saves."""
    return found[1] if (found := _SPACE.search(header)) else None


def is_fcsv(text: str) -> bool:
    return re.search(r'(?im)^[\s"]*#\s*(Markups fiducial file|CoordinateSystem\s*=)', text[:2000]) is not None


def parse_fcsv(text: str, request: Request) -> list[PointFile]:
    lines = list(enumerate(text.split("\n"), 1))
    remarks = "\n".join(line for _, line in lines if line.lstrip(' \t"').startswith("#"))
    # Files from before the declaration are in RAS.
    frame = _frame(found[1] if (found := re.search(r"(?i)CoordinateSystem\s*=\s*(\w*)", remarks)) else "RAS")
    header = found[1] if (found := re.search(r"(?i)columns\s*=\s*(.*)", remarks)) else _COLUMNS
    delimiter = delimiter_of([header])
    names = [name.strip(' "') for name in header.rstrip(delimiter).split(delimiter)]
    rows, numbers = [], []
    for number, line in lines:
        if not line.strip(f" \t{delimiter}") or line.lstrip(' \t"').startswith("#"):
            continue
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        if len(cells) < min(4, len(names)) or any(cells[len(names) + 2 :]):
            raise ValueError(
                f"line {number}: has {len(cells)} cells where {len(names)} are expected; save it again from Slicer"
            )
        if len(cells) > len(names) and cells[len(names)] in _UNPLACED:
            cells = ["" if name in "xyz" else cell for name, cell in zip(names, cells, strict=False)]
        rows.append((cells + [""] * len(names))[: len(names)])
        numbers.append(number)
    table = Table(names, rows, lambda k: f"line {numbers[k]}", delimiter == ";")
    return [found.declared(frame) for found in extract_sets(table, request)]


def parse_markups(content: dict[str, Any], request: Request) -> list[PointFile]:
    markups = [markup for markup in content["markups"] if markup.get("controlPoints")]
    if not markups:
        raise ValueError("holds no control points")
    names, sets = distinct_names([str(markup.get("name", "")) for markup in markups]), []
    for name, markup in zip(names, markups, strict=True):
        rows = []
        for point in markup["controlPoints"]:
            placed = point.get("positionStatus", "defined") not in ("undefined", "missing") and point.get("position")
            x, y, z = point["position"] if placed else ("", "", "")
            rows.append([str(cell) for cell in (point.get("id", ""), point.get("label", ""), x, y, z)])
        (found,) = extract_sets(Table(["id", "label", "x", "y", "z"], rows, "control point {}".format), request)
        tags = {tag: values for tag, values in found.tags.items() if any(values)}
        found = replace(found, tags=tags, origin="the control points", name=name, kind="markups")
        sets.append(found.declared(_frame(markup.get("coordinateSystem", "LPS"))))
    return sets
