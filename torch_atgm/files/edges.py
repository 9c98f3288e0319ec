"""Graph files, in whichever form people and their programs save them."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from torch_atgm.files import containers
from torch_atgm.files.decoding import check_decoded, decode
from torch_atgm.files.delimited import parse_delimited
from torch_atgm.files.edge_header import edge_header
from torch_atgm.files.edge_list import EdgeList
from torch_atgm.files.edge_table import extract_edges
from torch_atgm.files.graph_formats import parser_for
from torch_atgm.files.point_file import Request, listed
from torch_atgm.files.points import naming, unpacked_name

# NetworkX ends each line with the edge's data, as a Python dictionary.
_DATA = re.compile(r"(?m)(\{.*\})[ \t,;]*$")
_DATA_WEIGHT = re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,)}]+)""")
# The header comments of the SNAP and KONECT collections, and the like.
_DIRECTION = re.compile(r"(?im)^[ \t]*(?:#|%|//).*?\b((?:un|non-|not )?directed|a?sym)\b")


def read_edges(
    path: Path, encoding: str | None = None, columns: Sequence[str] | None = None, decimal: str | None = None
) -> EdgeList:
    """`columns` are a table's source, target and perhaps weight, by name or by position from 1."""
    with naming(path):
        graph = _read(path, encoding, Request(tuple(columns or ()), decimal))
        check_decoded(graph.names, encoding)
        return graph


def _read(path: Path, encoding: str | None, request: Request) -> EdgeList:
    data, suffix = path.read_bytes(), unpacked_name(path).suffix.lower()
    data = containers.gunzipped(data) if data[:2] == b"\x1f\x8b" else data
    if containers.is_workbook(data):
        return _read_workbook(data, request)
    if data[:2] in (b"PK", b"\xd0\xcf") and b"\x00" in data[:100]:
        raise ValueError("is an archive, or a damaged, locked or older workbook; save it as .xlsx or as CSV")
    text = unicodedata.normalize("NFC", decode(data, encoding))
    if (parse := parser_for(text, suffix)) is None:
        return _read_table(text, request)
    if request.columns:
        raise ValueError("is no table, and needs no --columns")
    return parse(text)


def _read_table(text: str, request: Request, delimiter: str | None = None) -> EdgeList:
    is_weighted = any(_DATA_WEIGHT.search(data) for data in _DATA.findall(text))

    def weight_of(data: re.Match[str]) -> str:
        found = _DATA_WEIGHT.search(data[1])
        return found[1] if found else "1" * is_weighted

    said = _DIRECTION.search(text[:5000])
    table = parse_delimited(_DATA.sub(weight_of, text), request.columns, delimiter, edge_header)
    return extract_edges(table, request, said and said[1].lower() in ("directed", "asym"))


def _read_workbook(data: bytes, request: Request) -> EdgeList:
    """Among several sheets, the one whose name says that it holds the edges."""
    sheets = dict(containers.workbook_sheets(data))
    named = [name for name in sheets if len(sheets) == 1 or re.search("(?i)edge|link", name)]
    if len(named) != 1:
        raise ValueError(f"holds the sheets {listed(sheets) or '(none)'}; name the one to read 'edges'")
    try:
        return _read_table(sheets[named[0]], request, "\t")
    except ValueError as error:
        raise ValueError(f"sheet {named[0]!r}: {error}") from None
