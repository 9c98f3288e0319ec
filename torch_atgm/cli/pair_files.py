"""A pair as the command line meets it: two files in, one CSV out."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torch_atgm.files.csv_output import csv_text
from torch_atgm.files.point_file import PointFile
from torch_atgm.files.points import read_points


class FilePair(NamedTuple):
    paths: tuple[Path, Path]
    source: PointFile
    target: PointFile
    images: tuple[Path, Path] | None = None


def read_pair(source: Path, target: Path, arguments: Namespace) -> FilePair:
    choices = [[name.strip() for name in choice.split(",")] for choice in arguments.columns or ()] or [[]]
    first = read_points(source, choices[0], arguments.decimal, arguments.encoding)
    second = read_points(target, choices[-1], arguments.decimal, arguments.encoding)
    dims = first.points.shape[1], second.points.shape[1]
    if dims[0] != dims[1]:
        raise ValueError(f"{source} has {dims[0]} coordinates and {target} has {dims[1]}; choose with --columns")
    if dims[0] > 3 and not arguments.model:
        raise ValueError(f"--columns names {dims[0]} coordinates; name at most 3")
    return FilePair((source, target), first, second, arguments.images)


def result_csv(pair: FilePair, indices: list[int], confidence: list[float]) -> str:
    columns: dict[str, Iterable[object]] = {
        "source": range(len(indices)),
        "target": indices,
        "confidence": [f"{value:.4f}" for value in confidence],
    }
    for tag in ("id", "label"):
        if tag in pair.source.tags:
            columns[f"source_{tag}"] = pair.source.tags[tag]
        if tag in pair.target.tags:
            columns[f"target_{tag}"] = [pair.target.tags[tag][j] if j >= 0 else "" for j in indices]
    return csv_text(list(columns), zip(*columns.values(), strict=True))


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
