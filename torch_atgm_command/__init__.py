"""The entry point of `atgm`. It stands outside `torch_atgm`, so that `--help` need not wait for torch."""

import sys
from collections.abc import Sequence

from torch_atgm_command.options import parse


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(list(sys.argv[1:] if argv is None else argv))
    try:
        from torch_atgm.cli.main import run
    except KeyboardInterrupt:
        return 130
    return run(arguments)
