"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} '\u2019]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]*)?")


def parse_number(cell: str, decimal: str) -> float | None:
    """The finite value of `cell` under this decimal mark, if it has one."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return value if math.isfinite(value := float(cell)) else None
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    plain = re.sub(rf"[^\d{decimal}eEdD+-]", "", cell).replace(decimal, ".").lower().replace("d", "e")
    return value if math.isfinite(value := float(plain)) else None


def is_number(cell: str) -> bool:
    return any(parse_number(cell, decimal) is not None for decimal in _PATTERNS)


def plain_numbers(columns: list[list[str]], decimal: str | None, comma_is_usual: bool) -> NDArray[np.float64] | None:
    """The `columns` as (n, d), if all their cells are finite numbers in the plainest spelling. That is much faster."""
    text = " ".join(" ".join(column) for column in columns)
    if "," in text and "." not in text and (decimal == "," or (decimal is None and comma_is_usual)):
        columns, text = [[cell.replace(",", ".") for cell in column] for column in columns], text.replace(",", "")
    elif decimal == "," and "." in text:
        return None
    if re.search(r"[^0-9eE+\-. ]", text):
        return None
    try:
        values = np.array([list(map(float, column)) for column in columns]).T.copy()
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def decimal_mark(cells: Sequence[str], place_of: Callable[[int], str], comma_is_usual: bool) -> str:
    """The mark that a file's `cells` use. 1,234 alone cannot tell, but one 1,5 or 1.5 settles it."""
    if not any("," in cell for cell in cells):
        return "."
    proof: dict[str, tuple[str, str]] = {}
    doubt = None
    for number, cell in enumerate(cells):
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if (point is None) != (comma is None):
            proof.setdefault("." if comma is None else ",", (place_of(number), cell))
        elif point != comma and "," in cell:
            doubt = doubt or (place_of(number), cell)
    if len(proof) == 2:
        (point_place, point_cell), (place, cell) = proof["."], proof[","]
        raise ValueError(f"{place}: {cell!r} has a decimal comma, but {point_cell!r} ({point_place}) a point; use one")
    if proof:
        return next(iter(proof))
    if doubt and not comma_is_usual:
        raise ValueError(f"{doubt[0]}: the comma in {doubt[1]!r} may mark decimals or thousands; pass --decimal")
    return "," if doubt else "."
