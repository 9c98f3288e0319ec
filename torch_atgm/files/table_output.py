"""A table, in the format that its file's name asks for."""

import gzip
import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from torch_atgm.files.csv_output import csv_text
from torch_atgm.files.points import SUFFIXES, unpacked_name

Columns = Mapping[str, Iterable[object]]

# It tells our pictures and clouds from a user's own. A .npy file has no comments, so ours has a longer header instead.
MARK, _NPY_HEADER = "written by torch-atgm", 310
_NPY_START = np.lib.format.magic(1, 0) + _NPY_HEADER.to_bytes(2, "little")
_TABLES, CLOUDS = (".csv", ".txt", ".tsv", ".json", ".xlsx"), (".ply", ".npy", ".xyz")
_OTHERS = (*SUFFIXES, ".xls", ".ods", ".parquet", ".vtk", ".vtp", ".stl", ".las", ".h5", ".pt", ".png", ".pdf", ".zip")


def check_table_name(path: Path | None, of_points: bool = False) -> None:
    """A name that no format claims gets CSV."""
    written = (*_TABLES, *CLOUDS) if of_points else _TABLES
    if path and (suffix := unpacked_name(path).suffix.lower()) in _OTHERS and suffix not in written:
        raise ValueError(f"{path}: cannot write {suffix} here; use one of {', '.join(written)}")


def table_bytes(columns: Columns, path: Path | None) -> bytes:
    suffix, names, rows = (
        unpacked_name(path).suffix.lower() if path else "",
        list(columns),
        zip(*columns.values(), strict=True),
    )
    if suffix in CLOUDS:
        data = _cloud(columns, suffix)
    elif suffix == ".xlsx":
        data = _workbook([names, *rows])
    elif suffix == ".json":
        data = json.dumps([dict(zip(names, row, strict=True)) for row in rows]).encode()
    else:
        data = csv_text(names, rows, "\t" if suffix == ".tsv" else ",").encode()
    return gzip.compress(data) if path and path != unpacked_name(path) else data


def _cloud(columns: Columns, suffix: str) -> bytes:
    axes = [name for name in columns if len(name) == 1]
    points, data = np.array([columns[axis] for axis in axes], np.float64).T, io.BytesIO()
    if suffix == ".npy":
        header = repr({"descr": "<f8", "fortran_order": False, "shape": points.shape}).ljust(_NPY_HEADER - 1) + "\n"
        return _NPY_START + header.encode() + points.astype("<f8").tobytes()
    header, rows = f"# {MARK}", points.astype(str)
    if suffix == ".ply":
        frame = [f"comment SPACE={''.join(axes).upper()}"] * ("x" not in axes)
        vertices = [f"element vertex {len(points)}", *(f"property double {axis}" for axis in "xyz"[: len(axes)])]
        header = "\n".join(["ply", "format ascii 1.0", f"comment {MARK}", *frame, *vertices, "end_header"])
    elif "element" in columns:
        header, rows = f"{len(points)}\n{MARK}", np.column_stack([list(map(str, columns["element"])), rows])
    np.savetxt(data, rows, "%s", header=header, comments="", encoding="utf-8")
    return data.getvalue()


def is_own_cloud(data: bytes) -> bool:
    return data.startswith(_NPY_START) or MARK.encode() in data[:100]


def _workbook(rows: Iterable[Iterable[object]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, data = Workbook(), io.BytesIO()
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            if isinstance(value, str):  # XML cannot hold control characters, so workbooks spell them as _x0007_
                value = ILLEGAL_CHARACTERS_RE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
            cell = book.active.cell(number, column, value)
            cell.data_type = "s" if isinstance(value, str) else cell.data_type  # never a formula
    book.save(data)
    return data.getvalue()
