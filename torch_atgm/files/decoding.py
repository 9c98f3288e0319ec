"""From bytes to lines and rows."""

import codecs
import csv
import io
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The file's text with Unix line ends, and whether its code page had to be guessed."""
    return decode(path.read_bytes(), encoding)


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    guessed = False
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:4096].count(0) > len(data[:4096]) / 3:
        marked = "utf-16-be" if data[0:4096:2].count(0) > data[1:4096:2].count(0) else "utf-16-le"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try a name such as cp1252 or shift_jis") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise ValueError(f"is not {marked or encoding} text (byte {error.start}); save it as UTF-8") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("is not a text file, nor a point file of a known kind; export the points as CSV or PLY")
    if "\r" not in text:
        return text, guessed
    if text.count("\n") >= text.count("\r,"):  # Slicer leaves a stray one inside its rows
        text = text.replace("\r,", ",")
    return re.sub(r"\r+\n|\r", "\n", text), guessed


def numbered_rows(text: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, each with its line, of a plain table parted by commas, semicolons or tabs."""
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=text.count), skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, row) for line, row in rows if any(row) and not row[0].startswith("sep=")]
