"""A pair as the command line meets it: two files in, one CSV out."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_atgm.cli.hints import known_partners, read_descriptors
from torch_atgm.files import PointFile, read_points
from torch_atgm.files.csv_output import Chance
from torch_atgm.files.pictures import in_pixels
from torch_atgm.files.points import picture_beside
from torch_atgm.files.table_output import Columns


class FilePair(NamedTuple):
    paths: tuple[Path, Path]
    source: PointFile
    target: PointFile
    images: tuple[Path, Path] | None = None
    known: np.ndarray | None = None
    descriptors: tuple[np.ndarray, np.ndarray] | None = None

    def describe(self) -> list[str]:
        return [f"{path}: {file.describe()}" for path, file in zip(self.paths, (self.source, self.target), strict=True)]


def chosen_columns(arguments: Namespace, side: int = 0) -> list[str]:
    return [name.strip() for name in arguments.columns[side].split(",")] if arguments.columns else []


def read_file(path: Path, arguments: Namespace, side: int = 0) -> PointFile:
    """`side` is 0 for the first of a flag that was given twice, and -1 for the second."""
    options = {"select": arguments.set[side] if arguments.set else None, "skip_empty": arguments.skip_empty}
    options["id_column"] = arguments.id_column[side] if arguments.id_column else None
    return read_points(path, chosen_columns(arguments, side), arguments.decimal, arguments.encoding, **options)


def is_flat(file: PointFile) -> bool:
    """Trackers write a z of 0 for a flat image."""
    return file.points.shape[1] == 2 or (
        file.points.shape[1] == 3 and np.ptp(file.points[:, 2]) == 0 and len(file.points) > 3
    )


def flattened(file: PointFile) -> PointFile:
    return (
        file
        if file.points.shape[1] == 2
        else replace(file, points=file.points[:, :2].copy(), origin=f"{file.origin}, less a constant z")
    )


def read_pair(source: Path, target: Path, arguments: Namespace) -> FilePair:
    first, second = read_file(source, arguments), read_file(target, arguments, -1)
    if not (first.frame and second.frame):  # a file that declares no frame is likeliest in the other's own
        first, second = first.in_frame(None), second.in_frame(None)
    if arguments.model:  # it has learned from points as they lie on their pictures
        pictures = arguments.images or (picture_beside(source, first), picture_beside(target, second))
        first, second = in_pixels(first, pictures[0]), in_pixels(second, pictures[1])
    if is_flat(first) and is_flat(second) and not arguments.model:
        first, second = flattened(first), flattened(second)
    dims = first.points.shape[1], second.points.shape[1]
    if dims[0] != dims[1]:
        raise ValueError(f"{source} has {dims[0]} coordinates and {target} has {dims[1]}; choose with --columns")
    if dims[0] > 3 and not (arguments.model or arguments.descriptors):
        raise ValueError(f"--columns names {dims[0]} coordinates; name at most 3")
    known = known_partners(arguments, first, second) if arguments.known else None
    descriptors = None
    if arguments.descriptors:
        descriptors = (
            read_descriptors(arguments.descriptors[0], first, arguments.encoding),
            read_descriptors(arguments.descriptors[1], second, arguments.encoding),
        )
    return FilePair((source, target), first, second, arguments.images, known, descriptors)


def result_columns(pair: FilePair, indices: list[int], confidence: list[float]) -> Columns:
    columns: dict[str, Iterable[object]] = {
        "source": pair.source.rows.tolist(),
        "target": np.append(pair.target.rows, -1)[indices].tolist(),
        "confidence": list(map(Chance, confidence)),
    }
    for tag in ("id", "label", "element"):
        if tag in pair.source.tags:
            columns[f"source_{tag}"] = pair.source.tags[tag]
        if tag in pair.target.tags:
            columns[f"target_{tag}"] = [pair.target.tags[tag][j] if j >= 0 else "" for j in indices]
    return columns
