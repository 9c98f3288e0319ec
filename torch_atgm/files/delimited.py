"""CSV, TSV and whitespace text: telling the delimiter, the header and the rows apart."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import median_high
from typing import NamedTuple

from torch_atgm.files.columns import axis_columns
from torch_atgm.files.numerals import is_number
from torch_atgm.files.table import Table

_COMMENT = re.compile(r"\s*(#|%|//)+")
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|NV|#+$)")
_UNIT = re.compile(r"[(\[].*[)\]]")
# Excel's hint at the delimiter, and the second row of a table for the Single Cell Portal.
_DECLARED = re.compile(r'"?sep=(.)"? *', re.IGNORECASE)
_TYPE = re.compile(r"(?i)type|numeric|group")
# Lines read to find the delimiter, and lines read with care before the rest is tried in bulk.
_SAMPLE, _HEAD = 200, 1000


class Row(NamedTuple):
    line: int
    cells: list[str]
    commented: bool

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))


# From all rows and the caller's columns to the titles, if there are any, and the rows of data.
HeaderRule = Callable[[list[Row], Sequence[str] | None], tuple[list[str] | None, list[Row]]]


def split_rows(lines: Sequence[str], delimiter: str) -> list[Row]:
    """The rows that are not empty. A quoted cell may span lines, but a comment never does."""
    remaining, rows, number = iter(lines), [], 0
    for line in remaining:
        number += 1
        first, text = number, line
        while not _COMMENT.match(text) and _open_quote(text, delimiter):
            if (more := next(remaining, None)) is None:
                raise ValueError(f"line {first}: a quotation mark is never closed")
            text, number = f"{text}\n{more}", number + 1
        if delimiter == " ":
            text = re.sub(r"\s+", " ", text).strip()
        cells = [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]
        if any(cells):
            damaged = _SPREADSHEET_ERROR.match(next(filter(None, cells), ""))
            rows.append(Row(first, cells, bool(_COMMENT.match(text)) and not damaged))
    return rows


def _open_quote(text: str, delimiter: str) -> bool:
    return text.count('"') % 2 == 1 and re.search(rf'(^|{re.escape(delimiter)}) *"([^"]|"")*$', text) is not None


def delimiter_of(lines: Sequence[str]) -> str:
    """Among those that split most lines into equally many cells, the one that finds numbers."""
    if lines and (declared := _DECLARED.fullmatch(lines[0])):
        return declared[1]
    sample = [line.replace('"', '""') if line.count('"') % 2 else line for line in lines[: 2 * _HEAD] if line.strip()]
    sample = [line for line in sample if not _COMMENT.match(line)] or sample
    alike = {}
    for delimiter in "\t;,| ":
        rows = [row for row in split_rows(sample[:: 1 + len(sample) // _SAMPLE], delimiter) if len(row.cells) > 1]
        width = max(Counter(len(row.cells) for row in rows).items(), key=lambda item: item[::-1], default=(0, 0))[0]
        alike[delimiter] = [row for row in rows if len(row.cells) == width]
    rivals = [delimiter for delimiter, rows in alike.items() if rows and 2 * len(rows) >= max(map(len, alike.values()))]

    def merit(delimiter: str) -> tuple[int, bool, bool, int]:
        """Commas and spaces also occur in cells, as in "Room 1,5", so a cell that holds a rival speaks against them."""
        rows, others = alike[delimiter], set(rivals) - {delimiter}
        mixed = [any(others & set(cell) and not is_number(cell) for cell in row.cells) for row in rows]
        is_mixed = 2 * sum(mixed) > len(rows)
        numbers = 0 if is_mixed and delimiter == " " else median_high(min(row.numbers, 2) for row in rows)
        return numbers, delimiter in "\t;", not is_mixed, len(rows)

    return max(rivals, key=merit, default=",")


def numbered_rows(text: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, each with its line."""
    rows = split_rows(lines := text.split("\n"), delimiter_of(lines))
    return [(row.line, row.cells) for row in rows if not _DECLARED.fullmatch(lines[row.line - 1])]


def uncommented(row: Row) -> list[str]:
    first = _COMMENT.sub("", row.cells[0], count=1).strip()
    return [first, *row.cells[1:]] if first else row.cells[1:]


def _filled(cells: list[str]) -> int:
    return max(k for k, cell in enumerate(cells) if cell) + 1


def parse_delimited(
    text: str, columns: Sequence[str] | None, delimiter: str | None = None, header: HeaderRule | None = None
) -> Table:
    """By default the `header` is told as in a table of points, whose first rows show it as well as all would."""
    lines = text.split("\n")
    delimiter = delimiter or delimiter_of(lines)
    lines[0] = "" if _DECLARED.fullmatch(lines[0]) else lines[0]
    if header is None and len(lines) > 2 * _HEAD and (table := _in_bulk(lines, columns, delimiter)) is not None:
        return table
    return _with_care(lines, columns, delimiter, header or _header_and_body)


def _in_bulk(lines: list[str], columns: Sequence[str] | None, delimiter: str) -> Table | None:
    """A long table whose further rows are all like its first ones, or else None."""
    try:
        head = _with_care(lines[:_HEAD], columns, delimiter, _header_and_body)
    except ValueError:
        if any('"' in line for line in lines[:_HEAD]):  # the head may end inside a quoted cell
            return None
        raise
    numbers = [number for number in range(_HEAD, len(lines)) if lines[number].strip()]
    rest = [lines[number] for number in numbers]
    if not head.rows or any(line.lstrip()[0] in "#%/" for line in rest):
        return None
    if delimiter == " " and not any('"' in line for line in rest):
        rows = [tuple(line.split()) for line in rest]
    else:
        rows = list(map(tuple, csv.reader(rest, delimiter=delimiter, skipinitialspace=True)))
    width, count = len(head.rows[0]), len(head.rows)
    if len(rows) != len(rest):
        return None
    for k in [k for k, row in enumerate(rows) if len(row) != width or not any(row)]:
        if not any(rows[k]):
            return None
        if len(rows[k]) < width or any(cell.strip() for cell in rows[k][width:]):
            raise _odd_row(numbers[k] + 1, len(rows[k]), width, 1)
    return replace(
        head, rows=[*head.rows, *rows], place=lambda k: head.place(k) if k < count else f"line {numbers[k - count] + 1}"
    )


def _odd_row(line: int, cells: int, width: int, count: int) -> ValueError:
    # Many such lines are the file's structure, and removing them would pool what they divide.
    cure = (
        "mend the row, or remove it if it is a remark"
        if count < 2
        else f"{count} lines do not fit, so this may not be one plain table"
    )
    return ValueError(f"line {line}: has {cells} cells where {width} are expected; {cure}")


def _with_care(lines: Sequence[str], columns: Sequence[str] | None, delimiter: str, header: HeaderRule) -> Table:
    names, body = header(split_rows(lines, delimiter), columns)
    body = _without_comments(body, names)
    if not body:
        return Table(names, [])

    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if names is not None:
        if delimiter == " ":
            names = _with_units_attached(names)
        # R writes row names, and pandas prints an index, with no name above them.
        if len(names) == width - 1 and _has_row_names(body, width, delimiter):
            names = ["", *names]
        width = max(_filled(names), *(min(len(names), _filled(row.cells)) for row in body))
        names = names[:width]
    else:
        width = Counter(_filled(row.cells) for row in body).most_common(1)[0][0]
    if odd := [row for row in body if len(row.cells) < width or _filled(row.cells) > width]:
        raise _odd_row(odd[0].line, len(odd[0].cells), width, len(odd))
    return Table(names, [row.cells[:width] for row in body], lambda k: f"line {body[k].line}", delimiter == ";")


def _with_units_attached(names: list[str]) -> list[str]:
    return [name for name in names if not _UNIT.fullmatch(name)]


def _has_row_names(body: list[Row], width: int, delimiter: str) -> bool:
    first = [row.cells[0] for row in body]
    counted = first in ([str(k) for k in range(len(body))], [str(k + 1) for k in range(len(body))])
    full = all(len(row.cells) == width and row.cells[-1] for row in body)
    return full and (counted or not any(map(is_number, first))) and (len(body) > 1 or delimiter != ",")


def _header_and_body(rows: list[Row], columns: Sequence[str] | None) -> tuple[list[str] | None, list[Row]]:
    start = next((k for k, row in enumerate(rows) if row.numbers >= 2 and not row.commented), len(rows))
    widths = Counter(len(row.cells) for row in rows[start : start + _HEAD] if row.numbers >= 2 and not row.commented)
    width = widths.most_common(1)[0][0] if widths else None
    wanted = {column.casefold() for column in columns or () if not column.isdecimal()}

    # A title may hold numbers too, so look for named columns down to the first row that is as wide as the data.
    data = next((k for k in range(start, len(rows)) if len(rows[k].cells) == width and rows[k].numbers >= 2), len(rows))
    names: list[str] | None
    for k in reversed(range(data)):
        names = uncommented(rows[k]) if rows[k].commented else rows[k].cells
        if rows[k].commented and len(rows[k].cells) == width == len(names) + 1:
            names = ["", *names]  # the "#" heads a column of row numbers
        fits = not rows[k].commented or width in (None, len(names), len(_with_units_attached(names)))
        if fits and (axis_columns(names) or (wanted and wanted <= {name.casefold() for name in names})):
            body = rows[k + 1 :]
            # TrackMate heads a table with its keys, two rows of other names for them, and a row of units.
            while (
                k
                and not rows[k - 1].commented
                and len(rows[k - 1].cells) == len(names)
                and axis_columns(rows[k - 1].cells)
            ):
                k, names = k - 1, rows[k - 1].cells
            cells = [cell for row in body[:1] for cell in row.cells if cell]
            return names, body[all(map(_UNIT.fullmatch, cells)) or all(map(_TYPE.fullmatch, cells)) :]

    names, body = None, rows[data:]
    for row in rows[:data]:
        if row.commented:
            continue
        counts_rows = len(row.cells) == 1 and row.cells[0] == str(sum(not other.commented for other in body))
        if not counts_rows and (row.numbers == _filled(row.cells) or (row.numbers and len(row.cells) == width)):
            return None, rows[rows.index(row) :]  # a damaged first row, which must be reported and not skipped
        names = row.cells if len(row.cells) == width and _filled(row.cells) > 1 else None
        if names and all(cell.casefold() in ("nan", "na", "n/a", "inf", "null", "") for cell in names):
            return None, rows[rows.index(row) :]
    if names is None and len(body) > 1:
        return _numbered_header(body)
    return names, body


def _numbered_header(body: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """pandas heads unnamed columns 0, 1, ...; without its index column that looks like a point. So does a count."""
    cells = body[0].cells
    counts = all(map(str.isdecimal, cells)) and not any(all(map(str.isdecimal, row.cells)) for row in body[1:])
    if counts and len(body) > 3 and str(len(body) - 1) in cells:
        raise ValueError(
            f"line {body[0].line}: may be a count of the points or a point; remove it, or write {cells[0]}.0"
        )
    if cells == ["", *map(str, range(len(cells) - 1))]:
        return cells, body[1:]
    if cells == list(map(str, range(len(cells)))) and all(
        not cell.isdecimal() for row in body[1:] for cell in row.cells
    ):
        raise ValueError(f"line {body[0].line}: may be a header or a point; name the columns x and y, or write 0.0")
    return None, body


def _without_comments(body: list[Row], names: list[str] | None) -> list[Row]:
    """Drop comments, but never a row whose id merely begins like one, as "#12" does."""

    def may_be_data(row: Row) -> bool:
        glued = _COMMENT.fullmatch(row.cells[0]) is None and re.match(r"(#|%|//)\s", row.cells[0]) is None
        return glued and row.numbers >= 2 and names is not None and len(row.cells) == len(names)

    first_is_axis = names is not None and any(0 in family for family in axis_columns(names))
    return [row for row in body if not row.commented or (may_be_data(row) and not first_is_axis)]
