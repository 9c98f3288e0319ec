"""`atgm match A B`."""

import sys
from argparse import Namespace

from torch_atgm.cli.pair_files import check_output, identity, read_pair, result_csv
from torch_atgm.files.atomic import replacing
from torch_atgm.files.points import PICTURE_SUFFIXES


def run_match(arguments: Namespace) -> int:
    inputs = arguments.source, arguments.target, arguments.model, *(arguments.images or ())
    taken = {identity(path) for path in inputs if path}
    if arguments.model:  # it may read the pictures beside the point files
        beside = (path.with_suffix(suffix) for path in inputs[:2] for suffix in PICTURE_SUFFIXES)
        taken |= {identity(path) for path in beside if path.exists()}
    for path in filter(None, (arguments.output, arguments.plot)):
        check_output(path, taken)
        taken.add(identity(path))
    pair = read_pair(arguments.source, arguments.target, arguments)

    from torch_atgm.cli.matcher import Matcher  # after reading, so that a bad file is reported at once

    if arguments.plot:
        from torch_atgm.cli import plots

        plots.check_format(arguments.plot)
    (result,) = Matcher(arguments)([pair])
    text = result_csv(pair, result.indices.tolist(), result.confidence.tolist())
    if arguments.plot:
        names = arguments.source.name, arguments.target.name
        plots.save(
            plots.draw_matches(pair.source.points, pair.target.points, result, names, pair.images), arguments.plot
        )
    if arguments.output:
        with replacing(arguments.output) as file:
            file.write(text.encode())
    else:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    return 0
