"""The commands and their flags. Nothing here loads torch."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"atgm: error: {message}; see '{self.prog} --help'\n")


def _add_reading(command: argparse.ArgumentParser, sets: bool = True) -> None:
    files = command.add_argument_group("point files")
    twice = "; give it twice if A and B differ" * (command.prog == "atgm match")
    files.add_argument(
        "--columns",
        action="append",
        metavar="X,Y[,Z]",
        help=f"the coordinates, by name or by position from 1, or the name of an array{twice}",
    )
    if sets:
        files.add_argument(
            "--set",
            action="append",
            metavar="NAME",
            help=f"the frame, specimen or sheet: its name, '#k' for the k-th, or 'all'{twice}",
        )
    files.add_argument("--id-column", action="append", metavar="NAME", help=f"the column of the points' ids{twice}")
    files.add_argument("--skip-empty", action="store_true", help="leave out rows that lack a coordinate")
    files.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', where a file leaves it open")
    files.add_argument("--encoding", help="the code page of text that is not Unicode")
    command.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors on standard error")


_ANY_TURN = "any, but upright if that fits as well"


def _add_pose(group: argparse._ActionsContainer, default: str) -> None:
    group.add_argument("--max-rotation", type=float, metavar="DEGREES", help=f"the largest turn ({default})")
    group.add_argument("--mirror", action="store_true", default=None, help="allow a mirror image")


def _add_match(match: argparse.ArgumentParser) -> None:
    match.add_argument("source", metavar="A", type=Path, nargs="?", help="points to find partners for")
    match.add_argument("target", metavar="B", type=Path, nargs="?", help="points to choose from")
    match.add_argument("-o", "--output", type=Path, help="write the CSV here; with --pairs, a folder")
    match.add_argument("--moved", type=Path, metavar="FILE", help="write A's points in B's frame")
    match.add_argument("--save-transform", type=Path, metavar="FILE", help="keep the map from A to B, for 'atgm apply'")
    match.add_argument("--plot", type=Path, metavar="FILE", help="draw the matches as .png, .svg or .pdf")
    match.add_argument("--images", type=Path, nargs=2, metavar=("A", "B"), help="pictures, for --plot and image models")

    method = match.add_argument_group("method")
    _add_pose(method, _ANY_TURN)
    motions = "smooth", "rigid", "similarity", "affine", "projective"
    method.add_argument("--motion", choices=motions, help="all that may carry A to B (smooth)")
    method.add_argument("--max-shift", type=float, metavar="LENGTH", help="in one frame, no point moves farther")
    method.add_argument("--partial", action="store_true", default=None, help="points on both sides may stay unmatched")
    method.add_argument(
        "--auto",
        action="store_true",
        help="try --mirror and --partial, and any turn, and say which explain the data",
    )
    method.add_argument(
        "--known",
        action="append",
        metavar="A=B[,A=B...]",
        help="pairs that are certain; or a CSV file of them; or 'shared', for all with one id or label",
    )
    method.add_argument(
        "--known-by", choices=("row", "id", "label"), help="what --known names (row; for 'shared', label or else id)"
    )
    method.add_argument(
        "--descriptors",
        type=Path,
        nargs=2,
        metavar=("A", "B"),
        help="a row for each point: .npy or text",
    )
    method.add_argument("--unmatched-cost", type=float, metavar="NATS", help="with --partial, higher matches more (3)")
    method.add_argument("--method", choices=("multistart", "frank_wolfe", "paper"), help="(multistart)")
    method.add_argument("--outlier-rounds", type=int, metavar="N", help="outlier removal, for --method paper (0)")
    method.add_argument("--model", type=Path, metavar="FILE", help="a trained model or checkpoint")
    method.add_argument("--lap", choices=("auto", "scipy"), help="the assignment solver (auto)")
    method.add_argument("--device", default="cpu", help="cpu, cuda, cuda:N or mps (cpu)")
    method.add_argument("--memory-limit-gb", type=float, metavar="GB", help="refuse a pair that needs more (16)")
    _add_reading(match)

    many = match.add_argument_group("many pairs")
    many.add_argument(
        "--pairs", type=Path, metavar="LIST.csv", help="rows of source,target[,name], in place of A and B"
    )
    many.add_argument("--batch-size", type=int, default=64, metavar="N", help="pairs solved at once (64)")


def _add_graphs(graphs: argparse.ArgumentParser) -> None:
    graphs.add_argument("source", metavar="A", type=Path, help="an edge list, a matrix, or a graph file")
    graphs.add_argument("target", metavar="B", type=Path)
    graphs.add_argument("-o", "--output", type=Path, help="write the table here")
    graphs.add_argument(
        "--directed",
        action=argparse.BooleanOptionalAction,
        help="by default, if a file says so, or if some edges are listed both ways, but not all alike",
    )
    graphs.add_argument(
        "--columns",
        action="append",
        metavar="SOURCE,TARGET[,WEIGHT]",
        help="by name or by position from 1; give it twice if A and B differ",
    )
    graphs.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', where a file leaves it open")
    graphs.add_argument("--partial", action="store_true", help="nodes on both sides may stay unmatched")
    graphs.add_argument(
        "--known", action="append", metavar="A=B[,A=B...]", help="certain pairs, their file, or 'shared'"
    )
    graphs.add_argument("--device", default="cpu", help="cpu, cuda, cuda:N or mps (cpu)")
    graphs.add_argument("--memory-limit-gb", type=float, default=16.0, metavar="GB", help="refuse what needs more (16)")
    graphs.add_argument("--encoding", help="the code page of text that is not Unicode")
    graphs.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors on standard error")
    graphs.set_defaults(known_by="id")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a whole number, 1 or more")
    return int(text)


def _add_colmap(colmap: argparse.ArgumentParser) -> None:
    colmap.add_argument("database", type=Path, metavar="DATABASE", help="with keypoints and descriptors")
    colmap.add_argument(
        "--pairs", dest="pair_list", type=Path, metavar="FILE", help="two image names a line (all pairs)"
    )
    colmap.add_argument("--encoding", metavar="NAME", help="of that list, if it is not UTF-8")
    colmap.add_argument("--model", type=Path, metavar="FILE", help="a trained layer, from save_model")
    colmap.add_argument("--threshold", type=float, metavar="P", help="the least confidence of a match (0.9)")
    colmap.add_argument("--device", default="cpu", help="cpu, cuda, cuda:N or mps (cpu)")
    colmap.add_argument("--threads", type=_count, metavar="N", help="on the CPU (one for each core)")
    colmap.add_argument("--batch-size", type=_count, default=4, metavar="N", help="pairs matched at once (4)")
    colmap.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors on standard error")


def _check_match(match: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    if arguments.pairs is None and arguments.target is None:
        match.error("give two point files, or --pairs LIST.csv")
    single = (
        getattr(arguments, name)
        for name in ("source", "plot", "images", "moved", "save_transform", "descriptors", "auto")
    )
    if arguments.pairs and (any(single) or not arguments.output):
        match.error(
            "--pairs needs -o FOLDER, and goes without A, B, --plot, --images, --moved, "
            "--save-transform, --descriptors and --auto"
        )
    for flag in ("columns", "set", "id_column"):
        if len(getattr(arguments, flag) or ()) > 2:
            match.error(f"give --{flag.replace('_', '-')} once for both files, or once for each")
    if arguments.batch_size < 1:
        match.error("--batch-size must be 1 or more")
    if arguments.unmatched_cost is not None and not (arguments.partial or arguments.model or arguments.auto):
        match.error("--unmatched-cost needs --partial")
    if arguments.known_by and not arguments.known:
        match.error("--known-by needs --known")
    if arguments.descriptors and arguments.model:
        match.error("--descriptors goes without --model, which reads NAME.features.npy beside each file")
    if arguments.auto and arguments.method == "paper":
        match.error("--auto needs the default method")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="atgm", description="Given two point sets, say which point is which.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torch-atgm {version('torch-atgm')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, description: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    header = "Prints CSV with the header source,target,confidence. Rows count from 0, and -1 is no partner."
    _add_match(match := command("match", "match two point files, or a list of pairs", header))

    _add_graphs(command("graphs", "match two graphs", "Prints CSV with the header source_id,target_id,confidence."))

    _add_colmap(command("colmap", "match and verify the image pairs of a COLMAP database"))

    apply = command("apply", "carry a file's points through a saved transform")
    apply.add_argument("transform", type=Path, help="from 'atgm match --save-transform'")
    apply.add_argument("points", type=Path)
    apply.add_argument("-o", "--output", type=Path, help="write the CSV here")
    apply.add_argument("--inverse", action="store_true", help="from B's frame back into A's")
    _add_reading(apply)

    atlas = command(
        "atlas",
        "fit an atlas to labelled point files",
        "Points are named by their label, else their id, else their row.",
    )
    atlas.add_argument(
        "folder",
        type=Path,
        nargs="+",
        metavar="FOLDER",
        help="folders of point files, or files; every set in them counts",
    )
    atlas.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="write the atlas here")
    atlas.add_argument("--label-column", metavar="TAG", choices=("label", "id", "row"), help="'label', 'id' or 'row'")
    atlas.add_argument("--unlabelled", action="store_true", help="ignore any labels, and find the points that recur")
    _add_pose(atlas, _ANY_TURN)
    _add_reading(atlas, sets=False)

    label = command(
        "label",
        "name a file's points from an atlas or a naming model",
        "Prints CSV with the header row,label,confidence.",
    )
    label.add_argument("points", type=Path)
    label.add_argument("--model", type=Path, required=True, metavar="FILE", help="from 'atgm atlas' or 'atgm train'")
    label.add_argument("-o", "--output", type=Path, help="write the CSV here")
    _add_pose(label, "180")
    _add_reading(label)

    command("train", "fit, validate, test or predict with a learned model; see 'atgm train fit --help'")
    demo = command("demo", "match a generated shape and draw the result")
    demo.add_argument("-o", "--output", type=Path, default=Path("atgm-demo.png"), help="the picture (atgm-demo.png)")
    demo.add_argument("--seed", type=int, default=0, help="picks the deformation and the outliers (0)")

    if argv[:1] == ["train"]:  # its flags are Lightning's
        return argparse.Namespace(command="train", rest=list(argv[1:]))
    arguments = parser.parse_args(argv)
    if arguments.command == "match":
        _check_match(match, arguments)
    if arguments.command == "atlas" and not arguments.unlabelled and (arguments.mirror or arguments.max_rotation):
        atlas.error("--max-rotation and --mirror need --unlabelled")
    return arguments
