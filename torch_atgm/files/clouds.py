"""Point clouds and the vertices of meshes: PLY, PCD, OBJ and OFF.

No count in a header is believed before the file is seen to hold that much.
"""

import io
import re
import struct
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_atgm.files.columns import chosen_axes
from torch_atgm.files.point_file import PointFile, Request, listed, shortened
from torch_atgm.files.slicer import mesh_frame
from torch_atgm.files.table import without_empty

_PLY_TYPES = {
    **{
        "char": "i1",
        "uchar": "u1",
        "short": "i2",
        "ushort": "u2",
        "int": "i4",
        "uint": "u4",
        "float": "f4",
        "double": "f8",
    },
    **{
        f"{kind}{8 * size}": f"{kind[0]}{size}"
        for kind in ("int", "uint", "float")
        for size in (1, 2, 4, 8)
        if (kind, size) != ("float", 1)
    },
}
_HEADER_BYTES = 1 << 16
# LZF turns three bytes into at most 264.
_LZF_RATIO = 88


class _Element(NamedTuple):
    """`types` has None for a list. `lists` holds, by position, the types of its length and of its items."""

    name: str
    size: int
    names: list[str]
    types: list[str | None]
    lists: dict[int, list[str]]


def _axes(names: Sequence[str], request: Request) -> list[int]:
    if request.columns:
        return chosen_axes(request.columns, names, len(names))
    lower = [name.lower() for name in names]
    if "x" not in lower or "y" not in lower:
        raise ValueError(f"has no x and y among {listed(names)}; name the coordinates with --columns")
    return [lower.index(axis) for axis in "xyz" if axis in lower]


def _points(values: NDArray[np.floating], origin: str, request: Request, frame: str | None = None) -> list[PointFile]:
    with np.errstate(invalid="ignore"):
        found = without_empty(PointFile(values.astype(np.float64), origin=origin))
    if found.skipped and not request.skip_empty:
        raise ValueError(
            f"has {found.skipped} points with a coordinate that is not a finite number; "
            "pass --skip-empty to leave them out"
        )
    return [found.declared(frame)]


def _short(claimed: int, held: int) -> ValueError:
    return ValueError(f"declares {claimed} points but holds {held}; it is cut off, or its header is wrong")


def _text_rows(lines: Sequence[str], count: int, axes: list[int], width: int | None) -> NDArray[np.floating]:
    """The `axes` of the first `count` of the `lines`, each of which has `width` numbers if that is known."""
    if len(lines) < count:
        raise _short(count, len(lines))
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.loadtxt(lines[:count], usecols=None if width else axes, ndmin=2, comments=None)
    except ValueError as error:
        raise ValueError(
            f"has a damaged point, or fewer than the {count} it declares ({str(error).split(';')[0][:120]})"
        ) from None
    if count and width and values.shape[1] != width:
        raise ValueError(f"has {values.shape[1]} numbers a point where its header declares {width}")
    return values[:, axes] if count and width else values.reshape(count, len(axes))


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line and not line.isspace()]


def _whole(word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise ValueError(f"has {shortened(word)} in its header where a count belongs")
    return int(word)


def is_ply(data: bytes) -> bool:
    return re.match(rb"(?i)\s*ply\s*[\r\n]", data[:64]) is not None


def _ply_header(header: str) -> tuple[str, list[_Element]]:
    form, elements = "", list[_Element]()
    for line in header.splitlines():
        match line.split():
            case ["format", form, *_]:
                pass
            case ["element", name, size]:
                elements.append(_Element(name, _whole(size), [], [], {}))
            case ["property", kind, name] if elements and kind in _PLY_TYPES:
                elements[-1].names.append(name)
                elements[-1].types.append(_PLY_TYPES[kind])
            case ["property", "list", length, item, name] if elements and {length, item} <= set(_PLY_TYPES):
                elements[-1].lists[len(elements[-1].names)] = [_PLY_TYPES[length], _PLY_TYPES[item]]
                elements[-1].names.append(name)
                elements[-1].types.append(None)
            case ["element" | "property", *_]:
                raise ValueError(f"has a header line that is not PLY: {shortened(line)}")
    if form not in ("ascii", "binary_little_endian", "binary_big_endian"):
        raise ValueError(f"declares the format {shortened(form)}, which is not one of PLY's")
    return form, elements


def parse_ply(data: bytes, request: Request) -> list[PointFile]:
    if (end := re.search(rb"end_header[ \t]*(\r\n|\n|\r|$)", data[:_HEADER_BYTES])) is None:
        raise ValueError("has no end_header; it is cut off")
    header, body = data[: end.start()].decode("latin1"), memoryview(data)[end.end() :]
    form, elements = _ply_header(header)
    if (place := next((k for k, element in enumerate(elements) if element.name == "vertex"), None)) is None:
        raise ValueError("has no vertex element")
    vertex, earlier = elements[place], elements[:place]
    axes = _axes(vertex.names, request)
    if form == "ascii":
        lines = _lines(str(body, "latin1"))
        if vertex.size <= len(lines) != (promised := sum(element.size for element in elements)):
            raise ValueError(
                f"declares {promised} rows of {listed(e.name for e in elements)} but holds {len(lines)}; "
                "it is cut off, or its header is wrong"
            )
        lines = lines[sum(element.size for element in earlier) :]
        if None in vertex.types:
            lines = [_without_lists(line, vertex) for line in lines[: vertex.size]]
        values = _text_rows(lines, vertex.size, axes, len(vertex.types))
    else:
        order = "<" if "little" in form else ">"
        for element in earlier:
            body = body[_scalars(body, element, order)[2] :]
        values = _binary_rows(*_scalars(body, vertex, order)[:2], vertex.size, axes)
    return _points(values, "the vertices' " + ", ".join(vertex.names[k] for k in axes), request, mesh_frame(header))


def _without_lists(line: str, element: _Element) -> str:
    """With each list cut to its length."""
    cells, kept, place = line.split(), [], 0
    for kind in element.types:
        kept += cells[place : place + 1]
        place += 1 + (int(cells[place]) if kind is None and "".join(cells[place : place + 1]).isdecimal() else 0)
    return " ".join(kept + cells[place:])


def _scalars(body: memoryview, element: _Element, order: str) -> tuple[memoryview, np.dtype, int]:
    """The records of a binary element with each list cut to its length, their layout, and the bytes that they span."""
    kinds = [kind or element.lists[k][0] for k, kind in enumerate(element.types)]
    layout = np.dtype([(f"f{k}", order + kind) for k, kind in enumerate(kinds)])
    if not element.lists:
        return body, layout, element.size * layout.itemsize
    kept, place = bytearray(), 0
    while len(kept) < element.size * layout.itemsize and place < len(body):
        for k, kind in enumerate(kinds):
            cell, place = body[place : place + int(kind[1])], place + int(kind[1])
            kept += cell
            if k in element.lists:
                place += int.from_bytes(cell, "little" if order == "<" else "big") * int(element.lists[k][1][1])
    return memoryview(kept[: len(kept) - (place > len(body))]), layout, place


def _binary_rows(body: memoryview, layout: np.dtype, count: int, axes: list[int]) -> NDArray[np.floating]:
    if len(body) < count * layout.itemsize:
        raise _short(count, len(body) // layout.itemsize)
    records = np.frombuffer(body, layout, count)
    with np.errstate(invalid="ignore"):
        return (
            np.stack([records[f"f{k}"].reshape(count, -1)[:, 0].astype(np.float64) for k in axes], 1)
            if count
            else np.zeros((0, len(axes)))
        )


def is_pcd(data: bytes) -> bool:
    return all(re.search(rb"(?m)^\s*" + key + rb"\s", data[:2000]) for key in (b"FIELDS", b"SIZE"))


def parse_pcd(data: bytes, request: Request) -> list[PointFile]:
    if (end := re.search(rb"(?m)^\s*DATA[ \t]+(\w+)[ \t]*(\r\n|\n|\r|$)", data[:_HEADER_BYTES])) is None:
        raise ValueError("has no DATA line; it is cut off")
    keys = {words[0]: words[1:] for words in map(str.split, _lines(data[: end.start()].decode("latin1"))) if words}
    names, body, form = keys.get("FIELDS", []), memoryview(data)[end.end() :], end[1].decode()
    sizes, repeats = ([_whole(word) for word in keys.get(key, ["1"] * len(names))] for key in ("SIZE", "COUNT"))
    kinds = [f"<{kind.lower()}{size}" for kind, size in zip(keys.get("TYPE", []), sizes, strict=False)]
    known = all(kind[1:] in _PLY_TYPES.values() for kind in kinds) and all(0 < repeat < 1 << 16 for repeat in repeats)
    if not known or not len(names) == len(kinds) == len(sizes) == len(repeats):
        raise ValueError("has FIELDS, SIZE, TYPE and COUNT lines that do not agree")
    width, height = (_whole("".join(keys.get(key, ["1"]))) for key in ("WIDTH", "HEIGHT"))
    count, axes = _whole("".join(keys["POINTS"])) if "POINTS" in keys else width * height, _axes(names, request)
    layout = np.dtype([(f"f{k}", kind, (repeat,)) for k, (kind, repeat) in enumerate(zip(kinds, repeats, strict=True))])
    if form == "ascii":
        if len(lines := _lines(str(body, "latin1"))) > count:
            raise _short(count, len(lines))
        values = _text_rows(lines, count, [sum(repeats[:k]) for k in axes], sum(repeats))
    elif form == "binary":
        values = _binary_rows(body, layout, count, axes)
    elif form == "binary_compressed":
        fields = memoryview(_decompressed(body, count * layout.itemsize))
        offsets = np.cumsum([0, *(layout[k].itemsize for k in range(len(kinds)))])
        # One field after another, and not one point after another.
        columns = [
            _binary_rows(fields[count * offsets[k] :], np.dtype([("f0", kinds[k], (repeats[k],))]), count, [0])
            for k in axes
        ]
        values = np.concatenate(columns, 1)
    else:
        raise ValueError(f"declares DATA {shortened(form)}, which is not one of PCD's")
    return _points(values, "the fields " + ", ".join(names[k] for k in axes), request)


def _decompressed(body: memoryview, size: int) -> bytes:
    """LZF: each run is some bytes as they are, or a copy of earlier output."""
    packed, whole = struct.unpack("<II", body[:8]) if len(body) >= 8 else (0, -1)
    if whole != size or packed > len(body) - 8 or size > _LZF_RATIO * packed:
        raise ValueError("holds less compressed data than its header declares; it is cut off, or its header is wrong")
    source, out = io.BytesIO(body[8 : 8 + packed]), bytearray()
    while (control := source.read(1)) and len(out) <= size:
        length = control[0] >> 5
        if length == 0:
            out += source.read(control[0] + 1)
            continue
        length += 2 + (int.from_bytes(source.read(1)) if length == 7 else 0)
        start = len(out) - ((control[0] & 31) << 8) - int.from_bytes(source.read(1)) - 1
        if start < 0:
            break
        run = out[start : start + length]
        out += (run * (length // len(run) + 1))[:length]
    if len(out) != size:
        raise ValueError("has damaged compressed data")
    return bytes(out)


def parse_obj(text: str, request: Request) -> list[PointFile]:
    lines = [line.partition("#")[0] for line in re.findall(r"(?m)^[ \t]*v[ \t]+(.*)", text.replace("\\\n", " "))]
    if not lines:
        raise ValueError("holds no vertices")
    axes = _axes("xyz", request)
    if (odd := next((k for k, line in enumerate(lines) if len(line.split(None, 3)) < 3), None)) is not None:
        raise ValueError(f"vertex {odd + 1}: has fewer than 3 coordinates")
    return _points(_text_rows(lines, len(lines), axes, None), "the vertices", request, mesh_frame(text[:1000]))


def is_off(text: str) -> bool:
    return re.match(r"\s*(#.*\s+)*(ST)?C?N?OFF(?![A-Za-z_])", text[:2000]) is not None


def parse_off(text: str, request: Request) -> list[PointFile]:
    # ModelNet writes the counts on the first line, with no space before them.
    counts, *lines = _lines(re.sub("#.*", "", text).partition("OFF")[2]) or ["(nothing)"]
    count = _whole(counts.split()[0])
    return _points(_text_rows(lines, count, _axes("xyz", request), None), "the vertices", request)
