"""`atgm apply TRANSFORM POINTS`."""

from argparse import Namespace
from dataclasses import replace

from torch_atgm.cli import kinds
from torch_atgm.cli.messages import note
from torch_atgm.cli.output import check_outputs, point_columns, write
from torch_atgm.cli.pair_files import flattened, is_flat, read_file
from torch_atgm.files.table_output import check_table_name
from torch_atgm.transform import Transform


def run_apply(arguments: Namespace) -> int:
    check_outputs({kinds.MOVED_POINTS: arguments.output}, [arguments.transform, arguments.points])
    check_table_name(arguments.output, of_points=True)
    transform, file = Transform.load(arguments.transform), read_file(arguments.points, arguments)
    if transform.matrix.ndim > 2:
        raise ValueError(f"{arguments.transform} holds a batch of transforms; save one, as out.transform[0]")
    dim, (start, end) = len(transform.matrix) - 1, transform.frames[:: -1 if arguments.inverse else 1]
    file = (flattened(file) if dim == 2 and is_flat(file) else file).in_frame(start)
    if file.points.shape[1] != dim:
        raise ValueError(
            f"{arguments.points} has {file.points.shape[1]} coordinates, and the transform {dim}; choose with --columns"
        )
    note(arguments, f"{arguments.points}: {file.describe()}")
    moved = (transform.inverse if arguments.inverse else transform)(file.points)
    write(point_columns(replace(file, frame=end), moved.numpy()), arguments.output)
    return 0
