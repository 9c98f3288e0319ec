"""The README's tables, whose figures are those of the tables in docs/benchmarks."""

import re
from typing import NamedTuple

from benchmarks.harness import ROOT, markdown, replace_table


class _Cell(NamedTuple):
    """`row` is the row's first cells."""

    table: str
    row: tuple[str, ...]
    column: str


class _Headline(NamedTuple):
    task: str
    call: str
    ours: _Cell
    rival: str
    theirs: _Cell


def _in_one_row(task: str, call: str, table: str, row: tuple[str, ...], ours: str, rival: str) -> _Headline:
    return _Headline(task, call, _Cell(table, row, ours), rival, _Cell(table, row, rival))


def _in_one_column(task: str, call: str, ours: _Cell, rival: str) -> _Headline:
    """The last cell that names a row is its matcher."""
    return _Headline(task, call, ours, rival, ours._replace(row=(*ours.row[:-1], rival)))


_BIRDS, _MATCHER = "Bird pictures, ResNet-18", "`KeypointMatcher()`"
_LEARNER = "`ATGMLayer(feature_dim=64, partial=True, mirror=True)`"
_INDOOR = _Cell("hard-photographs", ("Indoor, ALIKED", _MATCHER), "Right matches")
_CASTLE = _Cell("reconstruction", ("castle-P19", "`atgm colmap`"), "Median error, degrees")
_SCANS = _Cell("scans", ("3DLoMatch", "The default method"), "% registered")
_RIGID = '`match(..., motion="rigid", partial=True, max_rotation=180)`'
_GAINS = (
    _in_one_row("Bird keypoints, in a network: F1", _LEARNER, "network", (_BIRDS,), "`feature_dim`", "Sinkhorn"),
    _in_one_column("Indoor photographs: right matches", _MATCHER, _INDOOR, "LightGlue, trained"),
    _in_one_column("The same: ms on a core", _MATCHER, _INDOOR._replace(column="ms a pair"), "LightGlue, trained"),
    _in_one_column("A reconstruction: degrees of error", "`atgm colmap`", _CASTLE, "COLMAP"),
    _in_one_column("Scans that overlap little: % registered", _RIGID, _SCANS, "RANSAC, 20,000 draws"),
    _in_one_row("Points among outliers: % right", "`match(x, y)`", "accuracy", ("Cars",), "torch-atgm", "CPD"),
    _in_one_row("Two graphs: % right", "`match_graphs(a, b)`", "graphs", ("Male worm",), "torch-atgm", "Entropic GW"),
)


def tables_in(text: str) -> list[tuple[str, str]]:
    """The name and the text of each generated table."""
    return re.findall(r"(?s)<!-- table: (\S+) -->\n(.*?)<!-- end -->", text)


def published_tables() -> list[tuple[str, str]]:
    pages = (ROOT / "docs" / "benchmarks").glob("*.md")
    return [table for page in pages for table in tables_in(page.read_text(encoding="utf-8"))]


def headline_tables() -> dict[str, str]:
    published = dict(published_tables())

    def figure(cell: _Cell) -> str:
        header, *rows = (line[2:-2].split(" | ") for line in published[cell.table].splitlines())
        for row in rows:
            if tuple(row[: len(cell.row)]) == cell.row:
                return str(row[header.index(cell.column)])
        raise ValueError(f"the README needs the row {cell.row} of the table {cell.table}")

    rows = [(one.task, one.call, figure(one.ours), one.rival, figure(one.theirs)) for one in _GAINS]
    return {"gains": markdown(["Task", "Call", "torch-atgm", "Rival", "Its figure"], rows)}


def update_readme() -> None:
    for name, table in headline_tables().items():
        replace_table(ROOT / "README.md", name, table)
