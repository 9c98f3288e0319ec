"""Telling the header and the remarks of a table of edges. Its cells are names, so numbers do not show them."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress

from torch_atgm.files.columns import words
from torch_atgm.files.delimited import Row, uncommented
from torch_atgm.files.numerals import is_number
from torch_atgm.files.point_file import shortened

# Titles of an edge's two ends, alone or as one word among others.
_ENDS = (
    {"source", "from", "src", "pre", "presynaptic", "start", "parent", "origin", "sender"},
    {"target", "to", "dst", "post", "postsynaptic", "end", "child", "destination", "receiver"},
)
# A header stands among so many first rows.
_HEAD = 20
_MARKED_NAME = re.compile(r"(#|%|//)[^\s#%/]")


def named_ends(names: Sequence[str]) -> list[int] | None:
    """The columns of the two ends, if their titles say so: source and target, say, or gene1 and gene2."""
    split = [words(name) for name in names]
    titles = ["".join(title) for title in split]
    # A title that is only such a word comes before one that holds it.
    start, end = (
        sorted(
            (k for k, title in enumerate(split) if side & {*title, titles[k].removesuffix("id")}),
            key=lambda k: len(split[k]),
        )
        for side in _ENDS
    )
    if start and end and start[0] != end[0]:
        return [start[0], end[0]]
    for k, title in enumerate(titles):
        twins = [title[:-1] + last for first, last in ("12", "ab") if title.endswith(first) and len(title) > 2]
        if twin := next((other for other in (*twins, *["v"] * (title == "u")) if other in titles), None):
            return [k, titles.index(twin)]
    return None


def edge_header(rows: list[Row], columns: Sequence[str] | None) -> tuple[list[str] | None, list[Row]]:
    """A row that begins with a mark and no space, as a hashtag does, is never dropped if it could be an edge."""
    plain = [row for row in rows if not row.commented]
    marked = [row for row in rows if row.commented and len(row.cells) > 1 and _MARKED_NAME.match(row.cells[0])]
    widths = Counter(len(row.cells) for row in plain or marked)
    marked = [row for row in marked if len(row.cells) == widths.most_common(1)[0][0]]
    ends = {cell for row in plain for cell in row.cells} | {cell for row in marked for cell in row.cells[1:]}
    # Other names may show that names begin with a mark. So do rows that all begin with one, but for a header.
    are_all_marked = len(marked) > 1 and len(plain) < 2 and all(row.line < marked[0].line for row in plain)
    if are_all_marked or any(row.cells[0] in ends or _MARKED_NAME.match(row.cells[1]) for row in marked):
        lines, marked = {row.line for row in marked}, []
        rows = [row._replace(commented=False) if row.line in lines else row for row in rows]
    names, start = _header(rows, columns)
    body = [row for row in rows if row.line > start and not row.commented]
    numeric = [all(map(is_number, cells)) for cells in zip(*(row.cells[1:] for row in body[:_HEAD]), strict=False)]
    fitting = (row for row in marked if all(map(is_number, compress(row.cells[1:], numeric))))
    if odd := next((row for row in fitting if row.line > start), None):
        raise ValueError(
            f"line {odd.line}: {shortened(odd.cells[0])} may begin a remark or name a node; "
            "put a space after the mark of a remark, or quotation marks around a name"
        )
    return names, body


def _header(rows: list[Row], columns: Sequence[str] | None) -> tuple[list[str] | None, int]:
    """The titles, if there are any, and the last line above the edges."""
    data = [row for row in rows if not row.commented]
    if not data:
        return None, 0
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    wanted = {column.casefold() for column in columns or () if not column.isdecimal()}
    first = next(k for k, row in enumerate(rows) if not row.commented and len(row.cells) == width)
    if _heads_matrix(data):
        return data[0].cells, data[0].line
    # Titles and remarks may stand above the header, which may itself be commented out.
    for k in [*range(first + 1, min(len(rows), _HEAD)), *range(first, -1, -1)]:
        names, below = uncommented(rows[k]) if rows[k].commented else rows[k].cells, rows[k + 1 :]
        is_wanted = bool(wanted) and wanted <= {name.casefold() for name in names}
        is_plain = {"source", "target"} <= {name.casefold() for name in names} and not rows[k].numbers
        fits = len(names) == width or (not rows[k].commented and len(names) == width - 1)
        if fits and (is_wanted or is_plain or (k <= first and _names_ends(names, below))):
            return names, rows[k].line
    table = _without_counts(data)
    if _is_header(table, bool(columns)):
        return table[0].cells, table[0].line
    return None, data[0].line if len(table) < len(data) else 0


def _heads_matrix(data: list[Row]) -> bool:
    """Whether the first row names the rows below it, as that of an adjacency matrix does."""
    below = sorted(row.cells[0] for row in data[1:])
    return len(below) > 2 and below in (sorted(data[0].cells), sorted(data[0].cells[1:]))


def _names_ends(names: list[str], below: list[Row]) -> bool:
    """Nodes may be called gene1 or "start" too, but then others are named alike, or the name comes again."""
    if (ends := named_ends(names)) is None or any(map(is_number, names)):
        return False
    stems = {re.sub(r"\d+$", "", names[k]) for k in ends}
    return not any(
        re.sub(r"\d+$", "", cell) in stems for row in below if not row.commented for cell in row.cells[: max(ends) + 1]
    )


def _without_counts(data: list[Row]) -> list[Row]:
    """Some programs begin with the numbers of nodes and edges. Alone on its line, such a number can be no edge."""
    cells, below = data[0].cells, data[1:]
    if len(below) < 3 or not all(map(str.isdecimal, cells)):
        return data
    if int(cells[0]) == len(below) and _lists_neighbours(cells, [row.cells for row in below]):
        raise ValueError("lists each node's neighbours, as LAD's and METIS's files do; write a row for each edge")
    nodes = {cell for row in below for cell in row.cells[:2]}
    largest = max((int(node) for node in nodes if node.isdecimal()), default=0)
    counts_nodes, counts_edges = int(cells[0]) in (len(nodes), largest, largest + 1), int(cells[-1]) == len(below)
    if len(cells) != len(below[0].cells) and (counts_nodes or counts_edges):
        return below
    if counts_nodes and counts_edges and len(set(cells[:-1])) == 1:
        raise ValueError(
            f"line {data[0].line}: may be an edge, or count the nodes and edges; remove it, or add a header"
        )
    return data


def _lists_neighbours(counts: list[str], rows: list[list[str]]) -> bool:
    """LAD begins each row with the node's degree. METIS counts the edges, and lists each from both of its ends."""
    has_degrees = len(counts) == 1 and all(row[0] == str(len(row) - 1) for row in rows)
    return has_degrees or (len(counts) > 1 and sum(map(len, rows)) == 2 * int(counts[1]) and counts[1] != counts[0])


def _is_header(data: list[Row], is_settled: bool) -> bool:
    """Of a first row whose titles are not the usual ones. It `is_settled` if the caller has chosen the columns."""
    cells, below = data[0].cells, [row.cells for row in data[1:] if len(row.cells) == len(data[0].cells)]
    if not below:
        return False
    numeric = [
        all(is_number(row[k]) for row in below if row[k]) and any(row[k] for row in below) for k in range(len(cells))
    ]
    numbered = [str(k) for k in range(len(cells))]
    # pandas heads unnamed columns 0, 1, ...
    if cells == ["", *numbered[:-1]] or (cells == numbered and not any(is_number(row[0]) for row in below)):
        return True
    if any(is_numeric and cell and not is_number(cell) for is_numeric, cell in zip(numeric, cells, strict=True)):
        return not any(map(is_number, cells))
    uses = Counter(cell for row in below for cell in row[:2])
    is_alone = len(cells) > 1 and not any(uses[cell] or re.search(r"\d", cell) for cell in cells)
    if is_alone and not is_settled and max(uses.values()) > 1:
        raise ValueError(
            f"line {data[0].line}: {shortened(cells[0])} and {shortened(cells[1])} may be titles, or two nodes "
            f"apart from all others; pass --columns {cells[0]},{cells[1]} for titles, or --columns 1,2 for nodes"
        )
    return False
