"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Sequence


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} '\u2019]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(cell: str, decimal: str) -> float | None:
    """The finite value of `cell` under this decimal mark, if it has one."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    plain = re.sub(rf"[^\d{decimal}eEdD+-]", "", cell).replace(decimal, ".").lower().replace("d", "e")
    return value if math.isfinite(value := float(plain)) else None


def is_number(cell: str) -> bool:
    return any(parse_number(cell, decimal) is not None for decimal in _PATTERNS)


def decimal_mark(cells: Sequence[tuple[str, str]], comma_is_usual: bool) -> str:
    """The mark that a file's (place, text) `cells` use. 1,234 alone cannot tell, but one 1,5 or 1.5 settles it."""
    proof: dict[str, tuple[str, str]] = {}
    doubt = None
    for place, cell in cells:
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if (point is None) != (comma is None):
            proof.setdefault("." if comma is None else ",", (place, cell))
        elif point != comma and "," in cell:
            doubt = doubt or (place, cell)
    if len(proof) == 2:
        (point_place, point_cell), (place, cell) = proof["."], proof[","]
        raise ValueError(f"{place}: {cell!r} has a decimal comma, but {point_cell!r} ({point_place}) a point; use one")
    if proof:
        return next(iter(proof))
    if doubt and not comma_is_usual:
        raise ValueError(f"{doubt[0]}: the comma in {doubt[1]!r} may mark decimals or thousands; pass --decimal")
    return "," if doubt else "."
