"""What the commands say on standard error."""

import sys
from argparse import Namespace

from tqdm import tqdm


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join((str(error) or repr(error)).split())


def say(message: str) -> None:
    tqdm.write(f"atgm: {message}", file=sys.stderr)


def note(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        say(message)
