"""Graph files that are no tables. NetworkX and SciPy read all but SIF, which has no reader there."""

import io
import math
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from scipy.io import mminfo, mmread
from scipy.sparse import coo_array

from torch_atgm.files.edge_list import EdgeList, collected

_REMARKS = r"(?:\s*[#%][^\n]*\n)*\s*"
# No larger graph could be matched, and a damaged size line must not claim the memory for one.
_MOST_NODES = 1_000_000


def parser_for(text: str, suffix: str) -> Callable[[str], EdgeList] | None:
    """By the file's content or else its suffix. None for a table."""
    head = text[:5000]
    if re.match(r"(?i)\s*%%?MatrixMarket", head):
        return _matrix_market
    if re.match(r"\s*<", head) and "<graphml" in head:
        return partial(_through_networkx, "GraphML")
    if re.match(rf"(?i){_REMARKS}\*(vertices|network)\b", head):
        return partial(_through_networkx, "Pajek")
    if re.match(rf"{_REMARKS}((Creator|Version)\s[^\n]*\s*)*graph\s*\[", head):
        return partial(_through_networkx, "GML")
    if suffix == ".adjlist":
        return partial(_through_networkx, "an adjacency list")
    if suffix == ".sif":
        return _sif
    if suffix in (".graphml", ".gml") or re.match(
        r'\s*(<\?xml|<\w+[ >].*<|[\[{]\s*["{\[]|(strict )?(di)?graph[^\n]*\{)', head
    ):
        raise ValueError(
            "is no table, GraphML, GML, Pajek or Matrix Market file; write one with networkx.write_graphml"
        )
    return None


def _through_networkx(kind: str, text: str) -> EdgeList:
    import networkx

    parsers: dict[str, Callable[[str], Any]] = {
        # The text is decoded already, whatever its declaration says.
        "GraphML": lambda text: networkx.parse_graphml(re.sub(r"^\s*<\?xml[^>]*>", "", text)),
        "GML": lambda text: networkx.parse_gml(text, label=None),
        "Pajek": lambda text: networkx.parse_pajek([line for line in text.split("\n") if line.strip()[:1] not in "%"]),
        "an adjacency list": lambda text: networkx.parse_adjlist(
            (line for line in text.split("\n") if line.partition("#")[0].strip()), create_using=networkx.DiGraph
        ),
    }
    try:
        with warnings.catch_warnings(action="ignore"):  # about attributes that do not matter here
            graph = parsers[kind](text)
        key = next(
            (key for key in ("weight", "Weight", "value") if any(key in data for *_, data in graph.edges(data=True))),
            "",
        )
        default = graph.graph.get("edge_default", {}).get(key, 1)
        edges = [(start, end, float(data.get(key, default))) for start, end, data in graph.edges(data=True)]
    except Exception as error:  # these parsers raise many types for a damaged file
        raise ValueError(f"is not readable as {kind} ({str(error)[:150] or type(error).__name__})") from None
    if not all(math.isfinite(weight) for *_, weight in edges):
        raise ValueError(f"has a {key} that is not a finite number")
    # GML numbers its nodes, and keeps their names as labels.
    names = {node: str(data.get("label", node) if kind == "GML" else node) for node, data in graph.nodes(data=True)}
    names = names if len(set(names.values())) == len(names) else {node: str(node) for node in graph}
    origin = f"{kind}, " + (f"weighted by {key!r}" if key else "unweighted")
    directed = None if kind == "an adjacency list" else graph.is_directed()
    return collected(
        ((names[start], names[end], weight) for start, end, weight in edges), origin, directed, names.values()
    )


def _matrix_market(text: str) -> EdgeList:
    # The Network Repository writes the banner with a single percent sign.
    data = ("%%" + text.strip().lstrip("%") + "\n").encode()
    try:
        rows, columns, entries, _, field, _ = mminfo(io.BytesIO(data))
        if rows != columns or field == "complex" or rows > _MOST_NODES or entries > 2 * len(data):
            raise ValueError(f"it declares {entries} {field} entries of {rows} x {columns}")
        matrix = coo_array(mmread(io.BytesIO(data)))
    except Exception as error:  # the parser raises many types for a damaged file
        raise ValueError(f"is not readable as a square Matrix Market matrix ({str(error)[:150]})") from None
    weights = matrix.data.astype(float).tolist()
    if not all(map(math.isfinite, weights)):
        raise ValueError("has an entry that is not a finite number")
    names = [str(k + 1) for k in range(rows)]
    edges = (
        (names[start], names[end], weight) for start, end, weight in zip(matrix.row, matrix.col, weights, strict=True)
    )
    return collected(edges, "Matrix Market", bool((matrix != matrix.T).nnz), names)


def _sif(text: str) -> EdgeList:
    """Cytoscape's lines of a node, a kind of edge, and any number of other nodes. Repeats count once."""
    edges: dict[tuple[str, str | None, float], None] = {}
    delimiter = "\t" if "\t" in text else None
    for number, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip() for cell in line.split(delimiter) if cell.strip()]
        if not cells or cells[0].startswith("#"):
            continue
        if len(cells) == 2:
            raise ValueError(f"line {number}: a line of SIF is a node, a kind of edge, and the nodes that it leads to")
        ends: Sequence[str | None] = cells[2:] if len(cells) > 2 else [None]
        edges |= dict.fromkeys((cells[0], end, 1.0) for end in ends)
    return collected(edges, "SIF, unweighted", None)
