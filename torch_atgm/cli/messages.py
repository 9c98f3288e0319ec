"""What the commands say on standard error."""

import sys
from argparse import Namespace

from tqdm import tqdm

from torch_atgm.files.decoding import with_encoding_hint


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return with_encoding_hint(f"{error.filename}: {error.strerror}")
    return with_encoding_hint(" ".join((str(error) or repr(error)).split()))


def say(message: str) -> None:
    tqdm.write(f"atgm: {message}", file=sys.stderr)


def note(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        say(message)
