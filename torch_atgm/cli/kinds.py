"""The kinds of file that the commands write. An output replaces only a file of its own kind.

A table shows its kind by its first titles. Pictures and point clouds look like a user's own, so ours carry a mark.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torch_atgm.files import containers
from torch_atgm.files.decoding import decode
from torch_atgm.files.delimited import numbered_rows
from torch_atgm.files.points import unpacked_name
from torch_atgm.files.table_output import CLOUDS, MARK, is_own_cloud
from torch_atgm.transform import Transform

_HEAD = 4096


class Kind(NamedTuple):
    """`holds` tells whether an existing file is of this kind. It may raise a ValueError for one that is not."""

    name: str
    holds: Callable[[Path], bool]


def _content(path: Path) -> bytes:
    data = path.read_bytes()
    return containers.gunzipped(data) if path != unpacked_name(path) else data


def _titles(path: Path) -> list[str]:
    data = _content(path)
    if containers.is_workbook(data):
        (_, text), *others = containers.workbook_sheets(data)
        return [] if others else text.partition("\n")[0].split("\t")
    if unpacked_name(path).suffix.lower() == ".json":
        records = json.loads(decode(data, None))
        return list(records[0]) if isinstance(records, list) and records and isinstance(records[0], dict) else []
    (_, titles), *_ = numbered_rows(decode(data[:_HEAD], None).partition("\n")[0])
    return titles


def _table(name: str, *titles: str) -> Kind:
    return Kind(name, lambda path: tuple(_titles(path)[: len(titles)]) == titles)


def _holds_moved_points(path: Path) -> bool:
    if unpacked_name(path).suffix.lower() in CLOUDS:
        return is_own_cloud(_content(path))
    titles = [title for title in _titles(path) if title not in ("id", "label", "element")]
    return titles[:1] == ["row"] and "".join(titles[1:]) in ("x", "xy", "xyz", "lps", "ras")


def _holds_transform(path: Path) -> bool:
    return isinstance(Transform.load(path), Transform)


def _holds_atlas(path: Path) -> bool:
    from torch_atgm.learning.storage import KEY, read_file

    return bool(read_file(path)[KEY].get("kind") == "atlas")


MATCHES = _table("a table of matches", "source", "target", "confidence")
NODE_MATCHES = _table("a table of matched nodes", "source_id", "target_id", "confidence")
LABELS = _table("a table of labels", "row", "label", "confidence")
SUMMARY = _table("a summary", "source", "target", "output", "matches")
MOVED_POINTS = Kind("moved points", _holds_moved_points)
PLOT = Kind("a plot of matches", lambda path: MARK.encode() in path.read_bytes())
TRANSFORM, ATLAS = Kind("a transform", _holds_transform), Kind("an atlas", _holds_atlas)
