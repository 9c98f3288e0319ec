"""`atgm atlas FOLDER -o FILE` and `atgm label POINTS --model FILE`."""

from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import torch

from torch_atgm.cli import kinds
from torch_atgm.cli.messages import note, say
from torch_atgm.cli.output import check_outputs, write
from torch_atgm.cli.pair_files import chosen_columns, flattened, is_flat, read_file
from torch_atgm.datasets.folder import check_row_order, keypoints_of, landmark_names, mixed_files, point_files
from torch_atgm.files import PointFile, read_point_sets
from torch_atgm.files.csv_output import Chance
from torch_atgm.files.table_output import Columns, check_table_name
from torch_atgm.learning import Atlas, MatchingModel, load_model, save_model
from torch_atgm.many_sets import match_sets

# For each named row, its name and the confidence in that.
Named = dict[int, tuple[object, float]]


def run_atlas(arguments: Namespace) -> int:
    paths = [path for given in arguments.folder for path in (point_files(given) if given.is_dir() else [given])]
    if not paths:
        raise ValueError(f"there are no point files in {arguments.folder[0]}")
    check_outputs({kinds.ATLAS: arguments.output}, paths)
    options = chosen_columns(arguments), arguments.decimal, arguments.encoding
    more = {"skip_empty": arguments.skip_empty, "id_column": arguments.id_column and arguments.id_column[0]}
    found = [(path, one) for path in paths for one in read_point_sets(path, *options, **more)]
    if all(is_flat(one) for _, one in found):
        found = [(path, flattened(one)) for path, one in found]
    first = found[0][1]
    if odd := next((path for path, one in found if one.points.shape[1] != first.points.shape[1]), None):
        raise ValueError(f"{odd} has another number of coordinates than {found[0][0]}; choose with --columns")

    note(arguments, f"{len(found)} sets in {len(paths)} files. The first: {first.describe()}")
    labels = _found_labels(arguments, found) if arguments.unlabelled else _given_labels(arguments, found)
    atlas = Atlas.fit([one.points for _, one in found], labels)
    save_model(atlas, arguments.output)
    note(arguments, f"{arguments.output}: an atlas of {len(atlas.names)} names")
    return 0


def _pose_options(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name in ("max_rotation", "mirror") if (value := getattr(arguments, name)) is not None}


def _given_labels(arguments: Namespace, found: list[tuple[Path, PointFile]]) -> list[list[str | None]]:
    if arguments.label_column is None and (mixed := mixed_files(found)):
        raise ValueError(f"{mixed[0]} has labels and {mixed[1]} has none; move one kind away, or pass --unlabelled")
    if arguments.label_column is None:
        check_row_order(found, "pass --unlabelled, or --label-column row if they are in one order after all")
    labels, repeated = [], 0
    for path, one in found:
        if arguments.label_column not in (None, "row", *one.tags):
            raise ValueError(f"{path} has no {arguments.label_column} column")
        counts = Counter(names := landmark_names(one, arguments.label_column))
        labels.append([name if name and counts[name] == 1 else None for name in names])
        repeated += sum(count for name, count in counts.items() if name and count > 1)
    if repeated:
        say(f"warning: {repeated} points share a name with another point of their set, and count as unnamed")
    if not (arguments.label_column or any(one.tags for _, one in found)):
        note(
            arguments,
            "no labels, so each row is taken to be one landmark; if the rows are in no order, pass --unlabelled",
        )
    return labels


def _found_labels(arguments: Namespace, found: list[tuple[Path, PointFile]]) -> list[list[str | None]]:
    """A point that under a third of the sets have is clutter."""
    options = _pose_options(arguments) | {"partial": True, "progress": not arguments.quiet}
    labels = [own.tolist() for own in match_sets([one.points for _, one in found], features=None, **options)]
    counts = Counter(label for own in labels for label in own if label >= 0)
    names = {
        label: str(k) for k, label in enumerate(label for label in sorted(counts) if 3 * counts[label] >= len(found))
    }
    return [list(map(names.get, own)) for own in labels]


def _by_atlas(atlas: Atlas, file: PointFile, arguments: Namespace) -> Named:
    result = atlas.match(file.points, progress=not arguments.quiet, **_pose_options(arguments))
    if (evidence := float(result.evidence)) <= 0:
        cure = "" if arguments.mirror else "; try --mirror"
        say(f"warning: nothing shows that these points fit the atlas (evidence {evidence:.0f} nats){cure}")
    return dict(zip(result.indices.tolist(), zip(atlas.names, result.confidence.tolist(), strict=True), strict=True))


def _by_model(model: MatchingModel, file: PointFile, arguments: Namespace) -> Named:
    if model.head.namer is None:
        raise ValueError(
            f"{arguments.model} matches pairs and is not an atlas; fit one with 'atgm atlas', or train with naming"
        )
    if _pose_options(arguments):
        raise ValueError("--max-rotation and --mirror need an atlas: a naming model knows the poses that it was shown")
    labels, chances = model.name(keypoints_of(arguments.points, file, [-1] * len(file.points)))
    names = model.config.get("names") or range(model.config["landmarks"])
    return {row: (names[label], float(chances[row])) for row, label in enumerate(labels.tolist()) if label >= 0}


@torch.no_grad()
def run_label(arguments: Namespace) -> int:
    check_outputs({kinds.LABELS: arguments.output}, [arguments.points, arguments.model])
    check_table_name(arguments.output)
    file, model = read_file(arguments.points, arguments), load_model(arguments.model)
    file = flattened(file) if model.config["dim"] == 2 and is_flat(file) else file
    note(arguments, f"{arguments.points}: {file.describe()}")
    named = _by_atlas(model, file, arguments) if isinstance(model, Atlas) else _by_model(model, file, arguments)
    labels, confidence = zip(*(named.get(row, ("", 0)) for row in range(len(file.points))), strict=True)
    columns: Columns = {"row": file.rows.tolist(), "label": labels, "confidence": list(map(Chance, confidence))}
    write({**columns, **{f"source_{tag}": values for tag, values in file.tags.items()}}, arguments.output)
    return 0
