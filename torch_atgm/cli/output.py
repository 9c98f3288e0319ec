"""Writing results, and never over an input."""

import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from torch_atgm.files.atomic import replacing
from torch_atgm.files.csv_output import csv_text
from torch_atgm.files.point_file import PointFile


def identity(path: Path) -> object:
    """Equal for two names of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


def check_output(path: Path, taken: set[object]) -> None:
    """Refuse a folder, or a file whose `identity` is `taken` by an input or another output."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file to write")
    if identity(path) in taken:
        raise ValueError(f"{path} is already an input or an output of this command; choose another name")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    taken = {identity(path) for path in inputs if path}
    for path in filter(None, outputs):
        check_output(path, taken)
        taken.add(identity(path))


def write(text: str, path: Path | None) -> None:
    """To `path`, or else to standard output."""
    if path:
        with replacing(path) as file:
            file.write(text.encode())
    else:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()


def table(columns: Mapping[str, Iterable[object]]) -> str:
    return csv_text(list(columns), zip(*columns.values(), strict=True))


def points_csv(file: PointFile, moved: np.ndarray) -> str:
    """`file` with its points `moved`. In a declared frame the axes take Slicer's names, which carry that frame."""
    axes = file.frame.lower() if file.frame and moved.shape[1] == 3 else "xyz"
    coordinates = dict(zip(axes, moved.T.tolist(), strict=False))
    return table({"row": file.rows.tolist(), **file.tags, **coordinates})
