"""Runs the command that the parsed arguments name, and turns its errors into one line."""

import importlib
import os
import sys
import warnings
from argparse import Namespace

from torch_atgm.assignment.compiled import on_first_compilation
from torch_atgm.cli.messages import one_line, say

_COMPILING = "compiling the search for this machine, which takes up to half a minute, once"
_MODULES = {
    "match": "one_pair",
    "pairs": "many_pairs",
    "graphs": "graphs",
    "colmap": "colmap",
    "apply": "apply",
    "atlas": "atlas",
    "label": "atlas",
    "train": "train",
    "demo": "demo",
}


def run(arguments: Namespace) -> int:
    command = "pairs" if getattr(arguments, "pairs", None) else arguments.command
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            if command != "apply" and not getattr(arguments, "quiet", False):
                on_first_compilation(lambda: say(_COMPILING))
            return int(
                getattr(importlib.import_module(f"torch_atgm.cli.{_MODULES[command]}"), f"run_{command}")(arguments)
            )
    except BrokenPipeError:  # as in `atgm match A B | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except (ValueError, OSError, MemoryError, ImportError) as error:
        say(f"error: {one_line(error)}")
        return 1
