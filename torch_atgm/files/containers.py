"""Binary containers, through the libraries that know them: NumPy's, MATLAB's and workbooks."""

import csv
import gzip
import io
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

HDF5_MARK = b"\x89HDF\r\n\x1a\n"
# No array is taken to be more than this many times its file's size.
_MOST_COMPRESSION = 2000


def load_arrays(data: bytes, suffix: str) -> Any:
    try:
        if HDF5_MARK in (data[:8], data[512:520]):
            return _load_hdf5(data, transposed=data[:8] != HDF5_MARK)
        if suffix == ".mat":
            from scipy.io import loadmat

            saved = loadmat(io.BytesIO(data)).items()
            return dict(entry for name, value in saved if name[:2] != "__" for entry in _unpacked(name, value))
        content = np.load(io.BytesIO(data), allow_pickle=False)
        return content if isinstance(content, np.ndarray) else dict(content)
    except ImportError:
        raise ValueError("is a MATLAB 7.3 file, which needs h5py; install torch-atgm's 'files' extra") from None
    except Exception as error:  # these parsers raise many types for a damaged file
        cause = "pickled objects are never loaded" if "pickle" in str(error) else str(error)[:150]
        raise ValueError(f"is not a readable {suffix} file of plain arrays ({cause})") from None


def _unpacked(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a struct as NAME.FIELD. Those of an array of structs, as `regionprops` gives, are stacked."""
    if not (isinstance(value, np.ndarray) and value.dtype.names):
        yield name, value
        return
    for field in value.dtype.names:
        entries = value[field].ravel()
        if len(entries) == 1:
            yield from _unpacked(f"{name}.{field}", entries[0])
        elif len({entry.shape for entry in entries}) == 1 and entries[0].dtype.kind in "iuf":
            yield f"{name}.{field}", np.stack([entry.ravel() for entry in entries])


def gunzipped(data: bytes) -> bytes:
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"is a damaged or cut-off gzip file ({error})") from None


def _load_hdf5(data: bytes, transposed: bool) -> dict[str, np.ndarray]:
    """The numeric arrays, those of a struct as NAME.FIELD. MATLAB stores them transposed."""
    import h5py

    arrays = {}

    def keep(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "iuf" or name.startswith("#"):
            return
        if item.external or item.is_virtual or item.nbytes > _MOST_COMPRESSION * len(data):
            raise ValueError(f"{name} declares data that the file does not hold")
        if item.attrs.get("MATLAB_class") not in (b"char", b"logical") and not item.attrs.get("MATLAB_empty"):
            arrays[name.replace("/", ".")] = np.asarray(item).T if transposed else np.asarray(item)

    with h5py.File(io.BytesIO(data)) as file:
        file.visititems(keep)
    return arrays


def is_workbook(data: bytes) -> bool:
    return data[:2] == b"PK" and b"xl/workbook" in data


def workbook_sheets(data: bytes) -> Iterator[tuple[str, str]]:
    """Each sheet that holds anything, by name, as tab-separated text with a line for each row."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            book, sheets = load_workbook(io.BytesIO(data), read_only=True, data_only=True), []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs declare them wrongly
                sheets.append(
                    (
                        sheet.title,
                        [
                            ["" if cell is None else " ".join(str(cell).split()) for cell in row]
                            for row in sheet.iter_rows(values_only=True)
                        ],
                    )
                )
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(f"is not a readable workbook ({str(error)[:150]})") from None
    for name, rows in sheets:
        if filled := [k for row in rows for k, cell in enumerate(row) if cell]:
            text, first, end = io.StringIO(), min(filled), max(filled) + 1
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
                (row + [""] * end)[first:end] for row in rows
            )
            yield name, text.getvalue()
