"""Point files, in whichever form people and their programs save them. A file's content says which it is."""

import csv
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path, PureWindowsPath

import numpy as np

from torch_atgm.files import annotations, clouds, containers, landmarks, poses, slicer
from torch_atgm.files.decoding import check_decoded, decode, with_encoding_hint
from torch_atgm.files.delimited import parse_delimited
from torch_atgm.files.foreign import refuse_foreign
from torch_atgm.files.point_file import PointFile, Request, listed
from torch_atgm.files.structured import extract_structured, geojson_records
from torch_atgm.files.table import extract_sets

_ARRAYS = (".npy", ".npz", ".mat")
_TABLES, _LANDMARKS = (".csv", ".tsv", ".txt", ".json", ".xlsx", ".geojson"), (".fcsv", ".tps", ".pts", ".cat", ".swc")
SUFFIXES = (*_TABLES, *_LANDMARKS, *_ARRAYS, ".xyz", ".ply", ".pcd", ".obj", ".off")
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
ALL = "all"
_LONGEST_MESSAGE = 500

_TEXT_FORMATS: tuple[tuple[Callable[[str], bool], Callable[[str, Request], list[PointFile]]], ...] = (
    (clouds.is_off, clouds.parse_off),
    (poses.is_deeplabcut, poses.parse_deeplabcut),
    (poses.is_sleap, poses.parse_sleap),
    (slicer.is_fcsv, slicer.parse_fcsv),
    (landmarks.is_tps, landmarks.parse_tps),
    (landmarks.is_ibug, landmarks.parse_ibug),
    (landmarks.is_sextractor, landmarks.parse_sextractor),
    (annotations.is_cvat, annotations.parse_cvat),
    (landmarks.is_bigwarp, landmarks.parse_bigwarp),
)


def read_points(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    *,
    select: str | int | None = None,
    skip_empty: bool = False,
    id_column: str | None = None,
) -> PointFile:
    """Read one set of points, or raise a ValueError that names the file, the place in it and the cure.

    Args:
        columns: the coordinates, by name or by position from 1, or the name of an array.
        decimal: "." or ",", where the file leaves it open.
        encoding: the code page of text that is not UTF-8, and has no byte-order mark.
        select: where the file holds several frames, specimens or sheets: one's name, "#k" for the k-th, or "all".
        skip_empty: whether to leave out the rows that lack a coordinate.
        id_column: the column of the points' ids, by name or by position from 1.
    """
    wanted = None if select is None else str(select)
    is_named = wanted not in (None, ALL) and not re.fullmatch(r"#\d+", wanted or "")
    request = Request(tuple(columns or ()), decimal, skip_empty, id_column, is_named)
    with naming(path):
        found = _choose(_read(Path(path), request, encoding, wanted), wanted)
        if len(found.points) == 0:
            raise ValueError("holds no points")
        return found


def read_point_sets(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    *,
    skip_empty: bool = False,
    id_column: str | None = None,
) -> list[PointFile]:
    """Every frame, specimen or sheet of a file. The arguments are as for `read_points`."""
    with naming(path):
        return _read(Path(path), Request(tuple(columns or ()), decimal, skip_empty, id_column), encoding, None)


def unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def picture_beside(path: Path, file: PointFile | None = None) -> Path | None:
    """The picture that the `file` names, or else NAME.png or NAME.jpg for NAME.csv, whatever the case of its suffix."""
    if file is not None and (named := path.parent / PureWindowsPath(file.picture).name).is_file():
        return named
    spellings = (form(suffix) for suffix in _PICTURE_SUFFIXES for form in (str.lower, str.upper, str.title))
    return next(filter(Path.exists, map(unpacked_name(path).with_suffix, spellings)), None)


@contextmanager
def naming(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as error:
        message = with_encoding_hint(str(error))
        if len(message) > _LONGEST_MESSAGE:  # the cure comes last
            message = f"{message[: _LONGEST_MESSAGE // 2]} ... {message[-_LONGEST_MESSAGE // 2 :]}"
        raise ValueError(f"{path}: {message}") from None


def _choose(sets: list[PointFile], wanted: str | None) -> PointFile:
    names = [found.name for found in sets]
    if len(sets) == 1 and wanted in (None, ALL, "#1"):
        return sets[0]
    if names == [""]:
        raise ValueError(f"has no set {wanted!r}, since nothing divides its points into sets; use --set all for all")
    if wanted in names:
        return sets[names.index(wanted)]
    if wanted and wanted[0] == "#" and wanted[1:].isdecimal() and 1 <= int(wanted[1:]) <= len(sets):
        return sets[int(wanted[1:]) - 1]
    if wanted == ALL and len({found.points.shape[1] for found in sets}) == 1:
        return _pooled(sets)
    fault = "" if wanted is None else f"has no set {wanted!r}; it "
    raise ValueError(f"{fault}holds {len(sets)} {sets[0].kind}: {listed(names)}; pick one with --set NAME")


def _pooled(sets: list[PointFile]) -> PointFile:
    tags = {
        tag: [value for found in sets for value in found.tags[tag]]
        for tag in sets[0].tags
        if all(tag in found.tags for found in sets)
    }
    points, rows = (np.concatenate([getattr(found, name) for found in sets]) for name in ("points", "rows"))
    shared = len(np.unique(rows)) == len(rows)  # the sets of one table keep its row numbers
    pooled = replace(sets[0], points=points, tags=tags, rows=rows if shared else np.arange(len(rows)), name=ALL)
    return replace(pooled.take(pooled.rows.argsort()), skipped=sum(found.skipped for found in sets))


def _read(path: Path, request: Request, encoding: str | None, wanted: str | None) -> list[PointFile]:
    data, suffix = path.read_bytes(), unpacked_name(path).suffix.lower()
    data = containers.gunzipped(data) if data[:2] == b"\x1f\x8b" else data
    refuse_foreign(data, unpacked_name(path).name)
    if containers.is_workbook(data):
        return _read_workbook(data, request, wanted)
    if suffix in _ARRAYS or data.startswith(containers.HDF5_MARK):
        return extract_structured(containers.load_arrays(data, suffix), request._replace(decimal="."))
    if suffix in (".xlsx", ".xls", ".ods") and data[:2] in (b"PK", b"\xd0\xcf"):
        raise ValueError("is a damaged, locked or older workbook; save it as .xlsx or as CSV")
    for matches, parse in (clouds.is_ply, clouds.parse_ply), (clouds.is_pcd, clouds.parse_pcd):
        if matches(data):
            return parse(data, request)

    sets = _read_text(decode(data, encoding), suffix, request)
    names = ([found.name, found.picture, *chain.from_iterable(found.tags.values())] for found in sets)
    check_decoded(chain.from_iterable(names), encoding)
    is_sole = len(sets) == 1 and not request.named and sets[0].kind in ("specimens", "shapes", "markups", "frames")
    return [replace(sets[0], name="")] if is_sole else sets


def _read_text(text: str, suffix: str, request: Request) -> list[PointFile]:
    if suffix in (".json", ".geojson"):
        return _read_json(text, request)
    for matches, parse in _TEXT_FORMATS:
        if matches(text):
            return parse(text, request)
    head = text[:2000].encode("latin1", "replace")  # as an editor may have saved it, in another encoding
    if clouds.is_ply(head) or clouds.is_pcd(head):
        return (clouds.parse_ply if clouds.is_ply(head) else clouds.parse_pcd)(
            text.encode("latin1", "replace"), request
        )
    if suffix == ".xyz" and (molecules := annotations.parse_molecules(text, request)):
        return molecules
    if suffix == ".swc":
        return annotations.parse_swc(text, request)
    if suffix == ".txt" and not request.columns:
        annotations.refuse_yolo(text)
    if suffix == ".obj":
        return clouds.parse_obj(text, request)
    if suffix in (".ply", ".pcd", ".tps", ".off"):
        raise ValueError(f"does not begin as a {suffix[1:].upper()} file does")
    table = parse_delimited(text, request.columns)
    return extract_sets(replace(table, leading=suffix in (".xyz", ".pts")), request)


def _read_json(text: str, request: Request) -> list[PointFile]:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: is not valid JSON ({error.msg})") from None
    except RecursionError:
        raise ValueError("is nested too deeply to be a point file") from None
    for key, tool, parse in ("markups", "Slicer", slicer.parse_markups), ("shapes", "labelme", landmarks.parse_labelme):
        items = content.get(key) if isinstance(content, dict) else None
        if isinstance(items, list) and all(isinstance(item, dict) and "x" not in item for item in items):
            try:
                return parse(content, request)
            except (KeyError, TypeError, AttributeError) as error:
                raise ValueError(f"has {key} that are not as {tool} writes them ({error!r})") from None
    if annotations.is_coco(content):
        return annotations.parse_coco(content, request)
    if annotations.is_label_studio(content):
        return annotations.parse_label_studio(content, request)
    if (records := geojson_records(content)) is not None:  # a feature may have no place, which RFC 7946 allows
        return extract_structured(records, request._replace(skip_empty=True))
    return extract_structured(content, request)


def _read_workbook(data: bytes, request: Request, wanted: str | None) -> list[PointFile]:
    """A sheet with no coordinates is passed over, but a damaged one is reported unless another was asked for."""
    sheets, sets, faults = dict(containers.workbook_sheets(data)), [], []
    asked = [name for name in sheets if wanted is not None and (wanted == name or wanted.startswith(f"{name}/"))]
    request = request._replace(named=request.named and wanted not in sheets)
    for name in asked or sheets:
        try:
            found = extract_sets(parse_delimited(sheets[name], request.columns, "\t"), request)
        except ValueError as error:
            faults.append(ValueError(f"sheet {name!r}: {error}"))
            if str(error).startswith("line ") or (
                "--columns" in str(error) and sum(map(str.isdigit, sheets[name])) > len(sheets[name]) / 3
            ):
                raise faults[-1] from None
        else:
            kind = "sheets" if len(found) == 1 else found[0].kind
            alone = len(sheets) == 1 and not asked
            sets += [
                replace(one, name=one.name if alone else f"{name}/{one.name}".rstrip("/"), kind=kind) for one in found
            ]
    if not sets:
        raise faults[0] if faults else ValueError("holds no points")
    return sets
