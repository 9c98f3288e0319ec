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

_TABLES, _CLOUDS = (".csv", ".txt", ".tsv", ".json", ".xlsx"), (".ply", ".npy", ".xyz")
_OTHERS = (*SUFFIXES, ".xls", ".ods", ".parquet", ".vtk", ".vtp", ".stl", ".las", ".h5", ".pt", ".png", ".pdf", ".zip")


def check_table_name(path: Path | None, of_points: bool = False) -> None:
    """A name that no format claims gets CSV."""
    written = (*_TABLES, *_CLOUDS) if of_points else _TABLES
    if path and (suffix := unpacked_name(path).suffix.lower()) in _OTHERS and suffix not in written:
        raise ValueError(f"{path}: cannot write {suffix} here; use one of {', '.join(written)}")


def table_bytes(columns: Columns, path: Path | None) -> bytes:
    suffix, names, rows = (
        unpacked_name(path).suffix.lower() if path else "",
        list(columns),
        zip(*columns.values(), strict=True),
    )
    if suffix in _CLOUDS:
        data = _cloud({name: values for name, values in columns.items() if len(name) == 1}, suffix)
    elif suffix == ".xlsx":
        data = _workbook([names, *rows])
    elif suffix == ".json":
        data = json.dumps([dict(zip(names, row, strict=True)) for row in rows]).encode()
    else:
        data = csv_text(names, rows, "\t" if suffix == ".tsv" else ",").encode()
    return gzip.compress(data) if path and path != unpacked_name(path) else data


def _cloud(axes: Columns, suffix: str) -> bytes:
    points, data = np.array(list(axes.values()), np.float64).T, io.BytesIO()
    if suffix == ".npy":
        np.save(data, points)
        return data.getvalue()
    if suffix == ".ply":
        frame = [f"comment SPACE={''.join(axes).upper()}"] * ("x" not in axes)
        properties = [f"property double {axis}" for axis in "xyz"[: len(axes)]]
        header = ["ply", "format ascii 1.0", *frame, f"element vertex {len(points)}", *properties, "end_header", ""]
        data.write("\n".join(header).encode())
    np.savetxt(data, points, "%.17g")
    return data.getvalue()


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
