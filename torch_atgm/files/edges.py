"""Edge lists with named nodes: two names to a row, and perhaps a weight."""

import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from scipy.sparse import coo_array

from torch_atgm.files.columns import words
from torch_atgm.files.containers import gunzipped
from torch_atgm.files.decoding import decode
from torch_atgm.files.numerals import is_number, parse_number
from torch_atgm.files.point_file import shortened

_STARTS = {"source", "from", "src", "pre", "start", "node1", "nodea", "u", "protein1", "sourceid", "fromnodeid", "id1"}
_ENDS = {"target", "to", "dst", "post", "end", "node2", "nodeb", "v", "protein2", "targetid", "tonodeid", "id2"}
_WEIGHTS = {"weight", "weights", "w", "value", "count", "distance", "length", "score", "strength", "synapses"}

_Row = tuple[int, list[str]]


class EdgeList(NamedTuple):
    """The nodes in the order of their first mention, and the weight of each edge as it is listed."""

    names: list[str]
    weights: dict[tuple[int, int], float]

    @property
    def shows_direction(self) -> bool:
        """An undirected graph lists each edge once, or all of them both ways alike."""
        back = [
            self.weights.get((end, start)) == weight for (start, end), weight in self.weights.items() if start != end
        ]
        return any((end, start) in self.weights for start, end in self.weights if start != end) and not all(back)

    def matrix(self, directed: bool) -> coo_array:
        size, ends = len(self.names), tuple(zip(*self.weights, strict=True))
        matrix = coo_array((list(self.weights.values()), ends), (size, size))
        both_ways = matrix + matrix.T
        return matrix if directed else both_ways - both_ways.multiply(matrix.multiply(matrix.T) != 0) / 2


def read_edges(path: Path, encoding: str | None = None) -> EdgeList:
    try:
        data = path.read_bytes()
        return _parsed(_rows(decode(gunzipped(data) if data[:2] == b"\x1f\x8b" else data, encoding)[0]))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(text: str) -> list[_Row]:
    if text.startswith("%%MatrixMarket") or text.lstrip().startswith(("<", "{", "graph", "*Vertices")):
        raise ValueError("is no edge list; write one with networkx.write_weighted_edgelist")
    lines = [
        (number, line.strip(" "))
        for number, line in enumerate(unicodedata.normalize("NFC", text).split("\n"), 1)
        if line.strip()
    ]
    lines = [
        (number, line)
        for number, line in lines
        if not line.startswith(("# ", "%", "#\t", "//", "sep=")) and line != "#"
    ]
    titled = (k for k, (_, line) in enumerate(lines[:20]) if {"source", "target"} <= set(words(line)))
    lines = lines[next(titled, 0) :]
    delimiter = next((mark for mark in "\t,;" if lines and mark in lines[0][1].partition("{")[0]), " ")
    # NetworkX writes an edge's data as a dictionary.
    lines = [(number, line.replace("{'weight': ", "").removesuffix("{}").removesuffix("}")) for number, line in lines]
    cells = (next(csv.reader([line.rstrip()], delimiter=delimiter, skipinitialspace=True), []) for _, line in lines)
    return [(number, [cell.strip() for cell in row]) for (number, _), row in zip(lines, cells, strict=True) if any(row)]


def _layout(rows: list[_Row]) -> tuple[list[int], list[_Row]]:
    """The columns of the two ends and of any weight, and the rows below the header."""
    titles = ["".join(words(cell)) for cell in rows[0][1]]
    named = [[k for k, title in enumerate(titles) if title in names][:1] for names in (_STARTS, _ENDS, _WEIGHTS)]
    if named[0] and named[1]:
        rest = [k for k, title in enumerate(titles) if title and k > max(named[0] + named[1]) and len(titles) < 5]
        numeric = [k for k in rest if all(k < len(row) and is_number(row[k]) for _, row in rows[1:])]
        return named[0] + named[1] + (named[2] or numeric * (len(rest) == 1)), rows[1:]
    if len(titles) > 3:
        raise ValueError(f"has {len(titles)} columns; head those that count with source, target and weight")
    below = [all(k < len(row) and is_number(row[k]) for _, row in rows[1:]) for k in range(len(titles))]
    headed = len(rows) > 1 and any(
        numbers and not is_number(cell) for numbers, cell in zip(below, rows[0][1], strict=True)
    )
    # As in gene1,gene2, where no node is named so.
    stems = {re.sub("[1a]$", "", titles[0]), re.sub("[2b]$", "", titles[min(1, len(titles) - 1)])}
    stem = stems.pop() if len(stems) == 1 and titles[0] not in stems else ""
    headed |= len(stem) > 2 and not any("".join(words(row[0])).startswith(stem) for _, row in rows[1:])
    return [0, 1, 2][: max(2, len(titles))], rows[headed:]


def _parsed(rows: list[_Row]) -> EdgeList:
    columns, rows = _layout(rows) if rows else ([], [])
    if not rows:
        raise ValueError("lists no edges; write a row of two names, and perhaps a weight, for each")
    numbers, weights = dict[str, int](), dict[tuple[int, int], float]()
    for line, row in rows:
        if len(row) <= max(columns) or not (row[columns[0]] and row[columns[1]]):
            raise ValueError(f"line {line}: needs two names" + " and a weight" * (len(columns) > 2))
        weight = parse_number(row[columns[2]].replace(",", "."), ".") if len(columns) > 2 else 1.0
        if weight is None or not math.isfinite(weight):
            raise ValueError(f"line {line}: the weight {shortened(row[columns[2]])} is not a finite number")
        start, end = (numbers.setdefault(row[k], len(numbers)) for k in columns[:2])
        weights[start, end] = weights.get((start, end), 0) + weight
    return EdgeList(list(numbers), weights)
