"""Graph files that are no tables: telling their format, and reading those that take few lines."""

import io
import math
import re
from collections.abc import Callable, Sequence

from scipy.io import mminfo, mmread
from scipy.sparse import coo_array

from torch_atgm.files.edge_list import MOST_NODES, WEIGHT_KEYS, DeclaredEdge, EdgeList, collected, declared
from torch_atgm.files.graphml import parse_graphml
from torch_atgm.files.pajek import parse_pajek

_REMARKS = r"(?:\s*[#%][^\n]*\n)*\s*"
# XML, JSON, DOT, DIMACS and UCINET.
_OTHER_FORMAT = re.compile(
    r'\s*(<\?xml|<\w+[ >].*<|[\[{]\s*["{\[]|(strict )?(di)?graph[^\n]*\{|(c\b.*\s+)*p \w+ \d+ \d+\s|(?i:dl)[\s,]+n\s*=)'
)
_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+')


def parser_for(text: str, suffix: str) -> Callable[[str], EdgeList] | None:
    """By the file's content or else its suffix. None for a table."""
    head = text[:5000]
    if re.match(r"(?i)\s*%%?MatrixMarket", head):
        return _matrix_market
    if re.match(r"\s*<", head) and "<graphml" in head:
        return parse_graphml
    if re.match(rf"(?i){_REMARKS}\*(vertices|network)\b", head):
        return parse_pajek
    if re.match(rf"{_REMARKS}((Creator|Version)\s[^\n]*\s*)*graph\s*\[", head):
        return _gml
    if suffix == ".adjlist":
        return _adjacency_list
    if suffix == ".sif":
        return _sif
    if suffix in (".graphml", ".gml", ".lad", ".tgf", ".lgl", ".metis") or _OTHER_FORMAT.match(head):
        raise ValueError(
            "is no table, GraphML, GML, Pajek or Matrix Market file; write one with networkx.write_graphml"
        )
    return None


def _gml(text: str) -> EdgeList:
    import networkx

    try:
        graph = networkx.parse_gml(_plain_gml(text), label=None)
    except Exception as error:  # the parser raises many types for a damaged file
        raise ValueError(f"is not readable as GML ({str(error)[:150] or type(error).__name__})") from None
    listed = list(graph.edges(data=True))
    key = next((key for key in WEIGHT_KEYS if any(key in data for *_, data in listed)), WEIGHT_KEYS[0])
    edges = [
        DeclaredEdge(str(start), str(end), str(data[key]) if key in data else None, graph.is_directed())
        for start, end, data in listed
    ]
    # igraph keeps a node's name under that key.
    labels = {str(node): str(data.get("label", data.get("name", node))) for node, data in graph.nodes(data=True)}
    return declared("GML", labels, edges, key)


def _plain_gml(text: str) -> str:
    """The same graph, written so that NetworkX reads it rightly."""

    def plain(found: re.Match[str]) -> str:
        token = found[0]
        if token.startswith("#"):
            return ""
        if token.startswith('"'):
            return " ".join(token.splitlines())
        # NetworkX takes 2e-05 for a 2 and a further key.
        return re.sub(r"^([+-]?\d+)([eE][+-]?\d+)$", r"\1.0\2", token)

    def with_parallel_edges(found: re.Match[str]) -> str:
        return found[0] if found[0].startswith('"') else f"{found[0]} multigraph 1"

    return re.sub(r'"[^"]*"|\bgraph\s*\[', with_parallel_edges, _GML_TOKEN.sub(plain, text))


def _adjacency_list(text: str) -> EdgeList:
    """NetworkX's lines of a node and its neighbours. Repeats count once."""
    lines = [cells for line in text.split("\n") if (cells := line.partition("#")[0].split())]
    edges = dict.fromkeys((start, end, 1.0) for start, *ends in lines for end in ends)
    return collected(edges, "an adjacency list, unweighted", None, (node for cells in lines for node in cells))


def _matrix_market(text: str) -> EdgeList:
    # The Network Repository writes the banner with a single percent sign.
    data = ("%%" + text.strip().lstrip("%") + "\n").encode()
    try:
        rows, columns, entries, _, field, _ = mminfo(io.BytesIO(data))
        if rows != columns or field == "complex" or rows > MOST_NODES or entries > 2 * len(data):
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
