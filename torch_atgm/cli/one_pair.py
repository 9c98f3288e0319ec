"""`atgm match A B`."""

from argparse import Namespace
from dataclasses import replace

from torch_atgm.cli import kinds
from torch_atgm.cli.hints import known_files
from torch_atgm.cli.messages import note, say
from torch_atgm.cli.output import check_outputs, point_columns, write
from torch_atgm.cli.pair_files import read_pair, result_columns
from torch_atgm.files.points import picture_beside
from torch_atgm.files.table_output import check_table_name


def run_match(arguments: Namespace) -> int:
    files = arguments.source, arguments.target
    inputs = [
        *files,
        arguments.model,
        *(arguments.images or ()),
        *(arguments.descriptors or ()),
        *known_files(arguments),
    ]
    if arguments.model:  # it may read the pictures beside the point files
        inputs += map(picture_beside, files)
    outputs = {kinds.MATCHES: arguments.output, kinds.PLOT: arguments.plot, kinds.MOVED_POINTS: arguments.moved}
    check_outputs(outputs | {kinds.TRANSFORM: arguments.save_transform}, inputs)
    check_table_name(arguments.output)
    check_table_name(arguments.moved, of_points=True)
    pair = read_pair(*files, arguments)

    from torch_atgm.cli.matcher import PairMatcher  # after reading, so that a bad file is reported at once

    if arguments.plot:
        from torch_atgm.cli import plots

        plots.check_format(arguments.plot)
    matcher = PairMatcher(arguments)
    for line in pair.describe():
        note(arguments, line)
    result = matcher.best_setting(pair, say) if arguments.auto else matcher([pair])[0]
    if (evidence := float(result.evidence)) <= 0:
        say(f"warning: {matcher.doubt(evidence)}")
    else:
        note(
            arguments,
            f"{int((result.indices >= 0).sum())} matches; "
            f"the evidence that the sets are related is {evidence:.0f} nats",
        )

    matches = result_columns(pair, result.indices.tolist(), result.confidence.tolist())
    if arguments.plot:
        names = arguments.source.name, arguments.target.name
        plots.save(plots.draw_matches(pair.source, pair.target, result, names, pair.images), arguments.plot)
    if arguments.moved:
        write(
            point_columns(replace(pair.source, frame=pair.target.frame), result.transformed.cpu().numpy()),
            arguments.moved,
        )
    if arguments.save_transform:
        result.transform.frames = pair.source.frame, pair.target.frame
        result.transform.save(arguments.save_transform)
    write(matches, arguments.output)
    return 0
