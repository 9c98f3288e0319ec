"""Arguments and errors. The commands, and torch with them, load only once the arguments are good."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"atgm: error: {message}; see '{self.prog} --help'\n")


def _add_match_arguments(match: argparse.ArgumentParser) -> None:
    match.add_argument("source", metavar="A", type=Path, nargs="?", help="points to find partners for")
    match.add_argument("target", metavar="B", type=Path, nargs="?", help="points to choose from")
    match.add_argument("-o", "--output", type=Path, help="write the CSV here; with --pairs, a folder")
    match.add_argument("--plot", type=Path, metavar="FILE", help="draw the matches as .png, .svg or .pdf")
    match.add_argument("--images", type=Path, nargs=2, metavar=("A", "B"), help="pictures, for --plot and image models")

    method = match.add_argument_group("method")
    method.add_argument(
        "--max-rotation", type=float, metavar="DEGREES", help="how far B may be turned; 180 is any (45)"
    )
    method.add_argument("--partial", action="store_true", default=None, help="points on both sides may stay unmatched")
    method.add_argument("--unmatched-cost", type=float, metavar="NATS", help="with --partial, higher matches more (3)")
    method.add_argument("--method", choices=("multistart", "paper"), help="(multistart)")
    method.add_argument("--outlier-rounds", type=int, metavar="N", help="outlier removal, for --method paper (0)")
    method.add_argument("--model", type=Path, metavar="FILE", help="a trained model or checkpoint")
    method.add_argument("--lap", choices=("auto", "scipy"), help="the assignment solver (auto)")
    method.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (cpu)")
    method.add_argument("--memory-limit-gb", type=float, metavar="GB", help="refuse a pair that needs more (16)")

    files = match.add_argument_group("point files: CSV, TSV, text, JSON, .npy, .npz or .mat")
    files.add_argument(
        "--columns",
        action="append",
        metavar="X,Y[,Z]",
        help="the coordinates, by name or by position from 1, or the name of an array; give it twice if A and B differ",
    )
    files.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', where a file leaves it open")
    files.add_argument("--encoding", help="the code page of text that is not Unicode")

    many = match.add_argument_group("many pairs")
    many.add_argument(
        "--pairs", type=Path, metavar="LIST.csv", help="rows of source,target[,name], in place of A and B"
    )
    many.add_argument("--batch-size", type=int, default=64, metavar="N", help="pairs solved at once (64)")


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="atgm", description="Given two point sets, say which point is which.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torch-atgm {version('torch-atgm')}")
    commands = parser.add_subparsers(dest="command", required=True)
    match = commands.add_parser(
        "match",
        help="match two point files, or a list of pairs",
        description="Prints CSV with the header source,target,confidence. Rows count from 0, and -1 is no partner.",
        allow_abbrev=False,
    )
    _add_match_arguments(match)
    demo = commands.add_parser("demo", help="match a generated shape and draw the result", allow_abbrev=False)
    demo.add_argument("-o", "--output", type=Path, default=Path("atgm-demo.png"), help="the picture (atgm-demo.png)")
    demo.add_argument("--seed", type=int, default=0, help="picks the deformation and the outliers (0)")

    arguments = parser.parse_args(argv)
    if arguments.command == "match":
        if arguments.pairs is None and arguments.target is None:
            match.error("give two point files, or --pairs LIST.csv")
        if arguments.pairs and (arguments.source or arguments.plot or arguments.images or not arguments.output):
            match.error("--pairs needs -o FOLDER, and goes without A, B, --plot and --images")
        if len(arguments.columns or ()) > 2:
            match.error("give --columns once for both files, or once for each")
        if arguments.batch_size < 1:
            match.error("--batch-size must be 1 or more")
        if arguments.unmatched_cost is not None and not (arguments.partial or arguments.model):
            match.error("--unmatched-cost needs --partial")
    return arguments


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join((str(error) or repr(error)).split())


def _run(arguments: argparse.Namespace) -> int:
    if arguments.command == "demo":
        from torch_atgm.cli.demo import run_demo

        return run_demo(arguments.output, arguments.seed)
    if arguments.pairs:
        from torch_atgm.cli.many_pairs import run_pairs

        return run_pairs(arguments)
    from torch_atgm.cli.one_pair import run_match

    return run_match(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"atgm: warning: {message}", file=sys.stderr)
            return _run(arguments)
    except BrokenPipeError:  # as in `atgm match A B | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("atgm: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"atgm: error: {one_line(error)}", file=sys.stderr)
        return 1
