"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
# What a spreadsheet would run as a formula, and what looks as if we had guarded it already.
_RISKY = re.compile(r"'*\s*[=+@-]")


class Chance(float):
    """A probability, which is written with four decimals."""

    def __repr__(self) -> str:
        return f"{self:.4f}"


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe, its own mark for text."""
    return f"'{cell}" if isinstance(cell, str) and _RISKY.match(cell) and not _PLAIN_NUMBER.fullmatch(cell) else cell


def unguarded(cells: list[str]) -> list[str]:
    return [cell[1:] if cell[:1] == "'" and _RISKY.match(cell) else cell for cell in cells]


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()
