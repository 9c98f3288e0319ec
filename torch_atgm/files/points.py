"""Point files, in whichever form people save them."""

import csv
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_atgm.files.decoding import read_text
from torch_atgm.files.delimited import parse_delimited
from torch_atgm.files.structured import tabulate
from torch_atgm.files.table import PointFile, extract_points

SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".npy", ".npz", ".mat")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")


def read_points(
    path: Path, columns: Sequence[str] | None = None, decimal: str | None = None, encoding: str | None = None
) -> PointFile:
    """Read `path`, or raise a ValueError that names the file, the place in it and the cure."""
    try:
        return _read(path, columns, decimal, encoding)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path, columns: Sequence[str] | None, decimal: str | None, encoding: str | None) -> PointFile:
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz", ".mat"):
        return extract_points(*tabulate(_load_arrays(path, suffix), columns), ".")

    text, guessed = read_text(path, encoding)
    if suffix == ".json":
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno}: is not valid JSON ({error.msg})") from None
        result = extract_points(*tabulate(content, columns), decimal)
    else:
        result = extract_points(parse_delimited(text, columns), columns, decimal)
    if guessed and not all(tag.isascii() for tags in result.tags.values() for tag in tags):
        warnings.warn(
            f"{path} is not UTF-8; its ids were read as cp1252. If they look wrong, pass --encoding", stacklevel=3
        )
    return result


def _load_arrays(path: Path, suffix: str) -> Any:
    with path.open("rb") as file:
        try:
            if suffix == ".mat":
                from scipy.io import loadmat

                return {name: value for name, value in loadmat(file).items() if name[:2] != "__"}
            content = np.load(file, allow_pickle=False)
            return content if isinstance(content, np.ndarray) else dict(content)
        except NotImplementedError:
            raise ValueError("is a MATLAB 7.3 file; save it with save(..., '-v7')") from None
        except Exception as error:  # these parsers raise many types for a damaged file
            cause = "pickled objects are never loaded" if "pickle" in str(error) else error
            raise ValueError(f"is not a readable {suffix} file of plain arrays ({cause})") from None
