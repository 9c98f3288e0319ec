"""Writing results, and never over an input or a file of another kind."""

import csv
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from torch_atgm.atomic import replacing
from torch_atgm.cli.kinds import Kind
from torch_atgm.files.point_file import PointFile
from torch_atgm.files.table_output import Columns, table_bytes


def identity(path: Path) -> object:
    """Equal for two names of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


def may_replace(path: Path, kind: Kind) -> bool:
    """Nothing is lost where there is no file, an empty one, a pipe, or an earlier output of this `kind`."""
    try:
        return not path.is_file() or path.stat().st_size == 0 or kind.holds(path)
    except (ValueError, csv.Error):
        return False


def check_output(path: Path, kind: Kind, taken: set[object]) -> None:
    """Refuse a folder, a file of another `kind`, or one whose `identity` is `taken` by an input or another output."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file to write")
    if identity(path) in taken:
        raise ValueError(f"{path} is already an input or an output of this command; choose another name")
    if not may_replace(path, kind):
        raise ValueError(
            f"{path} exists, and is not {kind.name} as this command writes; choose another name, or remove it"
        )


def check_outputs(outputs: Mapping[Kind, Path | None], inputs: Iterable[Path | None]) -> None:
    taken = {identity(path) for path in inputs if path}
    for kind, path in outputs.items():
        if path:
            check_output(path, kind, taken)
            taken.add(identity(path))


def write(columns: Columns, path: Path | None) -> None:
    """To `path`, or else to standard output."""
    if path:
        with replacing(path) as file:
            file.write(table_bytes(columns, path))
    else:
        sys.stdout.buffer.write(table_bytes(columns, None))
        sys.stdout.flush()


def point_columns(file: PointFile, moved: np.ndarray) -> Columns:
    """`file` with its points `moved`. In a declared frame the axes take Slicer's names, which carry that frame."""
    axes = file.frame.lower() if file.frame and moved.shape[1] == 3 else "xyz"
    return {"row": file.rows.tolist(), **file.tags, **dict(zip(axes, moved.T.tolist(), strict=False))}
