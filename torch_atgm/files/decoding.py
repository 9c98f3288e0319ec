"""From bytes to text. Without an encoding it is UTF-8, and other bytes matter only where they are part of a name."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

import webencodings

UNDECODED = "\ufffd"
PASS_ENCODING = "if the file is not UTF-8, save it so or pass --encoding, such as --encoding cp1252"


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(path.read_bytes(), encoding)


def decode(data: bytes, encoding: str | None) -> str:
    """With Unix line ends. A byte-order mark overrides the `encoding`."""
    try:
        codec = codecs.lookup(encoding or "utf-8")
        errors = "strict" if encoding else "replace"
        text: str = webencodings.decode(data, webencodings.Encoding(codec.name, codec), errors)[0]
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try a name such as cp1252 or shift_jis") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"is not {error.encoding} text (byte {error.start}); save it as UTF-8") from None
    if "\x00" in (text := text.replace("\ufeff", "").rstrip("\x1a\x00")):
        raise ValueError(f"is not a text file, nor of another known kind; export it as CSV, and {PASS_ENCODING}")
    if text.count("\n") >= text.count("\r,"):  # Slicer leaves a stray one inside its rows
        text = text.replace("\r,", ",")
    return re.sub(r"\r+\n|\r", "\n", text)


def check_decoded(names: Iterable[str], encoding: str | None) -> None:
    if encoding is None and (name := next((name for name in names if UNDECODED in name), None)):
        raise ValueError(f"the name {name[:40]!r} cannot be decoded; {PASS_ENCODING}")


def with_encoding_hint(message: str) -> str:
    return f"{message}; {PASS_ENCODING}" if UNDECODED in message and "--encoding" not in message else message
