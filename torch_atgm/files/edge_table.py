"""From a table to its edges: a list of them, or an adjacency matrix with names."""

import re
from collections.abc import Iterator

import numpy as np

from torch_atgm.files.columns import chosen_axes, words
from torch_atgm.files.csv_output import unguarded
from torch_atgm.files.edge_header import named_ends
from torch_atgm.files.edge_list import EdgeList, collected
from torch_atgm.files.numerals import is_number
from torch_atgm.files.point_file import Request, listed
from torch_atgm.files.table import Table, numbers_of

_USE_COLUMNS = "choose the source, the target and any weight with --columns, such as --columns 1,2,4"
_WEIGHTS = {"weight", "weights", "w", "value", "count", "distance", "length", "score", "strength", "synapses"}
# A column of numbers with one of these words in its title is no weight.
_NOT_WEIGHTS = {"id", "index", "key", "unnamed", "label", "type", "time", "timestamp", "date", "year", "layer", "row"}
_DIRECTIONS = {"directed": True, "undirected": False}


def extract_edges(table: Table, request: Request, directed: bool | None) -> EdgeList:
    """`directed` is what the file's comments say, if anything."""
    if not table.rows:
        return collected([], "", None)
    if len(table.rows[0]) < 2:
        raise ValueError(f"{table.place(0)}: needs two names, and perhaps a weight")
    if not request.columns and (graph := _as_matrix(table, request)) is not None:
        return graph
    columns = _chosen(table, request)
    names, unused = table.names, [k for k in _numeric(table) if k not in columns and not _is_index(table, k)]
    titles = [names[k] if names and names[k] else str(k + 1) for k in range(len(table.rows[0]))]
    origin = "columns " + ", ".join(titles[k] for k in columns)
    if len(columns) == 2:
        origin += ", unweighted" + f"; --columns can take a weight from {listed(titles[k] for k in unused)}" * bool(
            unused
        )
    ways = _directions(table, columns)
    return collected(_edges(table, columns, request, ways), origin, any(ways) if ways else directed)


def _edges(
    table: Table, columns: list[int], request: Request, ways: list[bool]
) -> Iterator[tuple[str, str | None, float]]:
    starts, ends = _spelt_alike(*(unguarded(table.column(k)) for k in columns[:2]))
    weights = np.ones(len(starts))
    if len(columns) > 2:
        weights = numbers_of(table, columns[2:], request._replace(skip_empty=True))[:, 0]
    is_mixed = len(set(ways)) > 1
    for row, (start, end, weight) in enumerate(zip(starts, ends, weights.tolist(), strict=True)):
        if start and not end and (len(columns) == 2 or np.isnan(weight)):
            yield start, None, 0
            continue
        if not (start and end) or np.isnan(weight):
            raise ValueError(f"{table.place(row)}: needs two names" + " and a finite weight" * (len(columns) > 2))
        yield start, end, weight
        if is_mixed and not ways[row] and start != end:
            yield end, start, weight


def _spelt_alike(*columns: list[str]) -> list[list[str]]:
    """A data frame writes 2 as 2.0 in a column that has a gap. Where both spellings occur, they name one node."""
    names = {name for column in columns for name in column}
    whole = {name: found[1] for name in names if (found := re.fullmatch(r"(-?\d+)\.0+", name))}
    if names.isdisjoint(whole.values()):
        return list(columns)
    return [[whole.get(name, name) for name in column] for column in columns]


def _directions(table: Table, columns: list[int]) -> list[bool]:
    """Whether each row is directed, if a column says so, as Gephi's and Cytoscape's do."""
    for k, name in enumerate(table.names or ()):
        meanings = {"true": True, "false": False} if name.casefold() == "directed" else _DIRECTIONS
        cells = [cell.casefold() for cell in table.column(k)]
        if k not in columns and any(cells) and all(cell in meanings or not cell for cell in cells):
            usual = meanings[next(filter(None, cells))]
            return [meanings.get(cell, usual) for cell in cells]
    return []


def _numeric(table: Table) -> list[int]:
    cells = ([cell for cell in table.column(k)[:1000] if cell] for k in range(len(table.rows[0])))
    return [k for k, own in enumerate(cells) if own and 2 * sum(map(is_number, own)) >= len(own)]


def _is_index(table: Table, column: int) -> bool:
    name = table.names[column] if table.names else None
    return name is not None and (not name or bool(_NOT_WEIGHTS & set(words(name))))


def _chosen(table: Table, request: Request) -> list[int]:
    """The columns of the two ends, and of any weight."""
    names, width, numeric = table.names or [], len(table.rows[0]), _numeric(table)
    if request.columns:
        if len(request.columns) not in (2, 3):
            raise ValueError("--columns takes the source, the target, and perhaps the weight")
        return chosen_axes(request.columns, names, width)
    if (ends := named_ends(names)) is not None:
        return ends + _weight(table, [k for k in range(width) if k not in ends and not _is_index(table, k)], numeric)

    columns = [k for k in range(width) if not names or words(names[k])[:1] not in ((), ("unnamed",))]
    if len(columns) not in (2, 3) or (len(columns) == 3 and columns[2] not in numeric):
        raise ValueError(f"has {len(columns)} columns, of which none is titled source or target; {_USE_COLUMNS}")
    if len(columns) == 3 and len(table.rows) > 3:
        first, second, third = (table.column(k) for k in columns)
        counted = [str(k) for k in range(len(first) + 2)]
        # The first column of a path counts up too, and so does its second.
        is_counted = first in (counted[:-2], counted[1:-1]) and second not in (counted[1:-1], counted[2:])
        if (is_counted and all(map(str.isdecimal, third))) or (
            names and _is_index(table, columns[0]) and not _is_index(table, columns[1])
        ):
            raise ValueError(f"column {columns[0] + 1} may number the rows or name a node; {_USE_COLUMNS}")
        if len(set(second)) == 1 and columns[0] in numeric and columns[1] not in numeric:
            raise ValueError(f"column {columns[1] + 1} may be a kind of edge or a node; {_USE_COLUMNS}")
    return columns[:2] if len(columns) == 3 and _is_index(table, columns[2]) else columns


def _weight(table: Table, others: list[int], numeric: list[int]) -> list[int]:
    """The column of the weights among the `others`, if there is one."""
    names = table.names or []
    titled = [k for k in others if "".join(words(names[k])) in _WEIGHTS and any(table.column(k))]
    worded = [k for k in others if k in numeric and _WEIGHTS & set(words(names[k]))]
    plainest = [k for k in titled if names[k].casefold().startswith("weight")]
    if len(found := plainest[:1] or titled or worded) > 1:
        raise ValueError(f"any of {listed(names[k] for k in found)} may be the weight; {_USE_COLUMNS}")
    untitled = [k for k in others if k in numeric]
    return found or untitled * (len(untitled) == 1 and len(names) < 5)


def _as_matrix(table: Table, request: Request) -> EdgeList | None:
    """Where the header names the rows, or is as long as a column of numbers."""
    names, size = table.names or [], len(table.rows)
    if len(names) == size + 1 and sorted(names[1:]) == sorted(table.column(0)):
        starts, ends = table.column(0), names[1:]
    elif len(names) == size > 3 and len(_numeric(table)) == size and named_ends(names) is None:
        starts, ends = names, names
    elif not names and len(table.rows[0]) == size > 2 and [*zip(*table.rows, strict=True)] == [*map(tuple, table.rows)]:
        raise ValueError("looks like an adjacency matrix without names; add a header that names its nodes")
    elif len(names) == size + 1 > 4 and len(_numeric(table)) >= size and named_ends(names) is None:
        odd = listed(sorted(set(names[1:]) ^ set(table.column(0))))
        raise ValueError(f"looks like an adjacency matrix, but {odd} name only a row or only a column; name both alike")
    else:
        return None
    if len(set(starts)) < size:
        raise ValueError("is an adjacency matrix in which two nodes have one name; give each its own")
    values = numbers_of(table, list(range(len(names) - size, len(names))), request._replace(skip_empty=True))
    values = np.nan_to_num(values[:, [ends.index(name) for name in starts]])
    # A matrix that is blank on one side of its diagonal may be of either kind.
    is_half = not np.triu(values, 1).any() or not np.tril(values, -1).any()
    edges = ((starts[i], starts[j], float(values[i, j])) for i, j in zip(*np.nonzero(values), strict=True))
    return collected(edges, "an adjacency matrix", None if is_half else not np.array_equal(values, values.T), starts)
