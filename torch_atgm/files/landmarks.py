"""The landmark files of morphometrics and of image tools: TPS, ibug, labelme, BigWarp and SExtractor."""

import csv
import re
from dataclasses import dataclass, field, replace
from typing import Any

from torch_atgm.files.numerals import parse_number
from torch_atgm.files.point_file import PointFile, Request, distinct_names, listed, shortened
from torch_atgm.files.table import Table, extract_sets

_TPS_KEY = re.compile(r"\s*([A-Za-z]\w*)\s*=\s*(.*?)\s*")
_SEXTRACTOR_COLUMN = re.compile(r"#\s+(\d{1,4})\s+([A-Z][A-Z0-9_-]+)(\s.*)?")
# SExtractor's positions in the plane, the most exact first.
_SEXTRACTOR_X = (
    "XWIN_IMAGE",
    "XPSF_IMAGE",
    "XMODEL_IMAGE",
    "X_IMAGE",
    "X_IMAGE_DBL",
    "XPEAK_IMAGE",
    "X_FOCAL",
    "X_MAMA",
)


def is_tps(text: str) -> bool:
    return re.search(r"(?im)^\s*LM3?\s*=\s*\d", text[:2000]) is not None


@dataclass
class _Specimen:
    """`owed` is how many points the last count still promises."""

    dim: int
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    keys: dict[str, str] = field(default_factory=dict)
    owed: int = 0
    curves: int = 0


def _count(value: str, number: int) -> int:
    if not (value.isascii() and value.isdecimal()):
        raise ValueError(f"line {number}: {shortened(value)} is not a count")
    return int(value)


def _tps_specimens(text: str) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    for number, line in enumerate([*text.split("\n"), "END="], 1):
        key, last = _TPS_KEY.fullmatch(line), specimens[-1] if specimens else None
        if not line.strip() or line.lstrip().startswith(("#", '"', "'")) or (last is None and key is None):
            continue
        if key and last and last.owed:
            raise ValueError(
                f"line {number}: specimen {len(specimens)} ends {last.owed} points short of its count; it is cut off"
            )
        if key and key[1].upper() in ("LM", "LM3"):
            specimens.append(_Specimen(2 + (key[1].upper() == "LM3"), owed=_count(key[2], number)))
        elif key and last and key[1].upper() == "POINTS":
            last.owed, last.curves = _count(key[2], number), last.curves + 1
        elif key and last:
            last.keys[key[1].upper()] = key[2]
        elif last:
            if len(cells := line.split()) != last.dim or not last.owed:
                expected = f"{last.dim} coordinates" if last.owed else "no further point, by the count above it"
                raise ValueError(f"line {number}: holds {shortened(line.strip())} where the format has {expected}")
            last.rows.append(cells)
            last.lines.append(number)
            last.owed -= 1
    return specimens


def _tps_table(specimen: _Specimen) -> Table:
    """tpsDig marks a missing landmark as -1 -1. Where other coordinates are negative too, that is a place."""
    values = [[parse_number(cell.replace(",", "."), ".") or 0 for cell in row] for row in specimen.rows]
    marked = [set(row) == {-1} for row in values]
    signed = any(min(row) < 0 for row, mark in zip(values, marked, strict=True) if not mark)
    missing = [mark and not signed for mark in marked]
    rows = [[""] * specimen.dim if blank else row for row, blank in zip(specimen.rows, missing, strict=True)]
    places = [f"line {line}" + " (-1 marks a missing landmark)" * missing[k] for k, line in enumerate(specimen.lines)]
    return Table(list("xyz"[: specimen.dim]), rows, places.__getitem__, True)


def parse_tps(text: str, request: Request) -> list[PointFile]:
    """Each specimen's landmarks and then its curves' points, times its SCALE."""
    specimens = [specimen for specimen in _tps_specimens(text) if specimen.rows]
    if not specimens:
        raise ValueError("holds no points")
    names, sets = distinct_names([s.keys.get("ID") or s.keys.get("IMAGE", "") for s in specimens]), []
    for name, specimen in zip(names, specimens, strict=True):
        (found,) = extract_sets(_tps_table(specimen), request)
        scale = parse_number(specimen.keys.get("SCALE", "1").replace(",", "."), ".")
        if scale is None or scale <= 0:
            raise ValueError(
                f"specimen {shortened(name)}: SCALE={shortened(specimen.keys['SCALE'])} is not a positive number"
            )
        origin = (
            "the landmarks"
            + f" and {specimen.curves} curves" * bool(specimen.curves)
            + f", times SCALE={scale:g}" * (scale != 1)
        )
        found = replace(found, scale=scale, picture=specimen.keys.get("IMAGE", ""))
        sets.append(replace(found, points=found.points * scale, origin=origin, name=name, kind="specimens"))
    return sets


def is_ibug(text: str) -> bool:
    return re.search(r"(?im)^\s*n_points\s*:", text[:500]) is not None


def parse_ibug(text: str, request: Request) -> list[PointFile]:
    found = re.fullmatch(r"(?is).*?n_points\s*:\s*(\d{1,12})\s*\{(.*?)\}\s*", text)
    if found is None:
        raise ValueError("has no n_points followed by points between { and }; it may be cut off")
    first = text.count("\n", 0, found.start(2)) + 1
    lines = [(number, line.split()) for number, line in enumerate(found[2].split("\n"), first) if line.strip()]
    if len(lines) != int(found[1]):
        raise ValueError(f"declares {found[1]} points but holds {len(lines)}")
    dim = 3 if lines and len(lines[0][1]) == 3 else 2
    if odd := next((number for number, cells in lines if len(cells) != dim), None):
        raise ValueError(f"line {odd}: does not hold {dim} coordinates")
    table = Table(list("xyz"[:dim]), [cells for _, cells in lines], lambda k: f"line {lines[k][0]}", True)
    return [replace(found, origin="the landmarks") for found in extract_sets(table, request)]


def parse_labelme(content: dict[str, Any], request: Request) -> list[PointFile]:
    """The single points of each group are one set, and the corners of each other shape are one."""
    groups: dict[object, tuple[str, list[list[str]]]] = {}
    for number, shape in enumerate(content["shapes"]):
        label, group = str(shape.get("label", "")), shape.get("group_id")
        single = shape.get("shape_type") == "point"
        name = ("points" if group is None else f"points-{group}") if single else label
        rows = groups.setdefault(name if single else number, (name, []))[1]
        rows += [[label, str(x), str(y)] for x, y in shape["points"]]
    if not groups:
        raise ValueError("holds no shapes")
    names = distinct_names([name for name, _ in groups.values()])
    sets = []
    for name, (key, (_, rows)) in zip(names, groups.items(), strict=True):
        (found,) = extract_sets(Table(["label", "x", "y"], rows), request)
        tags = found.tags if isinstance(key, str) else {}
        found = replace(found, tags=tags, origin="the shapes", picture=str(content.get("imagePath") or ""))
        sets.append(replace(found, name=name, kind="shapes"))
    return sets


def is_bigwarp(text: str) -> bool:
    return (
        re.match(r'(?i)\s*"?[^",\n]*"?,\s*"?(true|false)"?(,[^,\n]*){4}((,[^,\n]*){2})?(\n|$)', text[:2000]) is not None
    )


def parse_bigwarp(text: str, request: Request) -> list[PointFile]:
    """A row is a name, whether it is active, and its place in the moving and in the fixed image."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t,") and line[0] != "#"]
    rows = [next(csv.reader([line], skipinitialspace=True)) for _, line in lines]
    dim = len(rows[0]) // 2 - 1
    if odd := next((number for (number, _), row in zip(lines, rows, strict=True) if len(row) != 2 * dim + 2), None):
        raise ValueError(f"line {odd}: does not hold a name, a flag and {2 * dim} coordinates, as BigWarp's rows do")
    sides = "moving", "fixed"
    names = ["name", "active", *(f"{side} {axis}" for side in sides for axis in "xyz"[:dim])]
    table = Table(names, rows, lambda k: f"line {lines[k][0]}")
    if request.columns:
        return extract_sets(table, request)
    halves = (replace(table, axes=list(range(2 + k * dim, 2 + (k + 1) * dim))) for k in range(2))
    return [
        replace(extract_sets(half, request)[0], name=side, kind="images")
        for side, half in zip(sides, halves, strict=True)
    ]


def is_sextractor(text: str) -> bool:
    found = [match for line in text[:1000].split("\n") if (match := _SEXTRACTOR_COLUMN.fullmatch(line.strip()))]
    return len(found) > 1 and int(found[0][1]) == 1 < int(found[1][1])


def parse_sextractor(text: str, request: Request) -> list[PointFile]:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    titles = {int(match[1]): match[2] for _, line in lines if (match := _SEXTRACTOR_COLUMN.fullmatch(line))}
    lines = [(number, line) for number, line in lines if line[0] != "#"]
    rows = [line.split() for _, line in lines]
    width = max(*titles, len(rows[0]) if rows else 0)
    if odd := next((number for (number, _), row in zip(lines, rows, strict=True) if len(row) != width), None):
        raise ValueError(f"line {odd}: does not hold the {width} columns that the header declares")
    # A column that the header skips continues a vector.
    names = [titles.get(k, f"column {k}") for k in range(1, width + 1)]
    axes = next(
        ([names.index(x), names.index("Y" + x[1:])] for x in _SEXTRACTOR_X if {x, "Y" + x[1:]} <= set(names)), None
    )
    if axes is None and not request.columns:
        raise ValueError(
            f"has no positions such as X_IMAGE and Y_IMAGE among {listed(titles.values())}; name two with --columns"
        )
    names = ["id" if name == "NUMBER" else name for name in names]
    return extract_sets(Table(names, rows, lambda k: f"line {lines[k][0]}", axes=axes), request)
