"""`atgm atlas FOLDER -o FILE` and `atgm label POINTS --model FILE`."""

from argparse import Namespace
from collections import Counter

import torch

from torch_atgm.cli.messages import note, say
from torch_atgm.cli.output import check_outputs, table, write
from torch_atgm.cli.pair_files import chosen_columns, flattened, is_flat, read_file
from torch_atgm.datasets.folder import landmark_names, point_files
from torch_atgm.files import read_point_sets
from torch_atgm.learning import Atlas, load_model, save_model


def run_atlas(arguments: Namespace) -> int:
    paths = [path for given in arguments.folder for path in (point_files(given) if given.is_dir() else [given])]
    if not paths:
        raise ValueError(f"there are no point files in {arguments.folder[0]}")
    check_outputs([arguments.output], paths)
    options = chosen_columns(arguments), arguments.decimal, arguments.encoding
    found = [(path, one) for path in paths for one in read_point_sets(path, *options, skip_empty=arguments.skip_empty)]
    if all(is_flat(one) for _, one in found):
        found = [(path, flattened(one)) for path, one in found]
    first = found[0][1]
    if odd := next((path for path, one in found if one.points.shape[1] != first.points.shape[1]), None):
        raise ValueError(f"{odd} has another number of coordinates than {found[0][0]}; choose with --columns")

    labels, repeated = [], 0
    for path, one in found:
        if arguments.label_column not in (None, "row", *one.tags):
            raise ValueError(f"{path} has no {arguments.label_column} column")
        counts = Counter(names := landmark_names(one, arguments.label_column))
        labels.append([name if name and counts[name] == 1 else None for name in names])
        repeated += sum(count for name, count in counts.items() if name and count > 1)
    note(arguments, f"{len(found)} sets in {len(paths)} files. The first: {first.describe()}")
    if repeated:
        say(f"warning: {repeated} points share a name with another point of their set, and count as unnamed")
    atlas = Atlas.fit([one.points for _, one in found], labels)
    save_model(atlas, arguments.output)
    note(arguments, f"{arguments.output}: an atlas of {len(atlas.names)} names")
    return 0


@torch.no_grad()
def run_label(arguments: Namespace) -> int:
    check_outputs([arguments.output], [arguments.points, arguments.model])
    file, atlas = read_file(arguments.points, arguments), load_model(arguments.model)
    if not isinstance(atlas, Atlas):
        raise ValueError(f"{arguments.model} is a matching model and not an atlas; fit one with 'atgm atlas'")
    file = flattened(file) if atlas.dim == 2 and is_flat(file) else file
    options = {name: value for name in ("max_rotation", "mirror") if (value := getattr(arguments, name)) is not None}
    result = atlas.match(file.points, **options)
    note(arguments, f"{arguments.points}: {file.describe()}")
    if result.evidence <= 0:
        cure = "" if arguments.mirror else "; try --mirror"
        say(
            f"warning: nothing shows that these points fit the atlas (evidence {float(result.evidence):.0f} nats){cure}"
        )
    named = {
        row: (name, sure)
        for name, row, sure in zip(atlas.names, result.indices.tolist(), result.confidence.tolist(), strict=True)
    }
    labels, confidence = zip(*(named.get(row, ("", 0)) for row in range(len(file.points))), strict=True)
    given = {f"source_{tag}": values for tag, values in file.tags.items()}
    write(
        table(
            {
                "row": file.rows.tolist(),
                "label": labels,
                "confidence": [f"{value:.4f}" for value in confidence],
                **given,
            }
        ),
        arguments.output,
    )
    return 0
