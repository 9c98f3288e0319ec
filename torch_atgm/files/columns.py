"""What a table's column names declare: coordinates, ids, and the frame or specimen of each row."""

import re
from collections.abc import Sequence

from torch_atgm.files.point_file import listed

USE_COLUMNS = "choose with --columns, by name or by position from 1, such as --columns 2,3"
_IDS = "id", "point id", "name", "spot id", "coord id", "landmark id", "landmark", "cell id", "barcode", "barcodes"
TAGS = {
    "id": (*_IDS, "cell", "object id", "source id", "star id", "node id", "particle", "track id"),
    "label": ("label",),
}
# Beside an axis's letter, these words say only that it is a position, and in what unit.
_POSITION = "pos|position|coord|coordinate|loc|location|centroid|center|centre|[uµμnmck]?m|microns?|px|pix|pixels?|in"
_SPELLED_AXIS = re.compile(rf"(?:(?:{_POSITION}) ?)*([xyz])(?: ?(?:{_POSITION}))*")
# An x and a y of these are no position.
_NOT_POSITIONS = {
    *("trajectory", "displacement", "step", "steps", "velocity", "speed", "delta", "d", "shift", "flow", "drift"),
    *("error", "err", "std", "sigma", "uncertainty", "size", "scale", "normal", "width", "diameter"),
}
_SET_WORDS = "frame|specimen|individual|subject|sample|image|img|file|filename|timepoint|time point|time|t|slice|slide"
_SET_NAME = re.compile(
    rf"(metadata |position |pos )?({_SET_WORDS})( ?(id|no|nr|num|number|index|idx|name))?( (s|ms|sec|min|frames?))?"
)


def words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def _axis_of(name: tuple[str, ...]) -> str | None:
    return found[1] if (found := _SPELLED_AXIS.fullmatch(" ".join(name))) else None


def _bare_axis(bare: tuple[str, ...], whole: tuple[str, ...]) -> str | None:
    return None if _NOT_POSITIONS & set(whole) else _axis_of(bare)


def _napari_axes(names: Sequence[str]) -> list[int]:
    """napari numbers its axes as an array's, so the last is x."""
    found = {
        int(match[1]): k for k, name in enumerate(names) if (match := re.fullmatch(r"axis-(\d{1,2})", name.casefold()))
    }
    return [found[axis] for axis in sorted(found, reverse=True)] if len(found) > 1 else []


def anatomical_frame(names: Sequence[str]) -> str | None:
    """Slicer's tables of control points name their axes l, p, s or r, a, s."""
    letters = [name.casefold() for name in names]
    runs = ("".join(letters[k : k + 3]) for k in range(len(letters)) if len(letters[k]) == 1)
    return next((run.upper() for run in runs if run in ("lps", "ras")), None)


def axis_columns(names: Sequence[str]) -> list[list[int]]:
    """Each way to read `names` as x, y and perhaps z: plain ones if present, else families like "pos_x", "pos_y"."""
    split = [words(name) for name in names]
    # A unit in brackets may be any word, as in "Z (slice)".
    bare = [words(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", name)) for name in names]
    families = []
    for first, name in enumerate(split):
        if "x" in name:
            siblings = [tuple(axis if word == "x" else word for word in name) for axis in "yz"]
            if siblings[0] in split:
                families.append(
                    [first, *(k for sibling in siblings for k, other in enumerate(split) if other == sibling)]
                )
    # One axis may be spelled otherwise, as in x, y, z_um.
    spare = [k for k in range(len(names)) if not any(k in family for family in families)]
    loose = {axis: [k for k in spare if axis in (_axis_of(split[k]), _bare_axis(bare[k], split[k]))] for axis in "xyz"}
    if not families and len(loose["x"]) == len(loose["y"]) == 1:
        families = [loose["x"] + loose["y"]]
    families = [
        family + loose["z"] if len(family) == 2 and not _NOT_POSITIONS & set(split[family[0]]) else family
        for family in families
    ]
    if not families and (frame := anatomical_frame(names)):
        return [[split.index((letter,)) for letter in frame.lower()]]
    if not families and (axes := _napari_axes(names)):
        return [axes[:3]]
    return [family for family in families if split[family[0]] == ("x",)] or families


def axes_by_name(names: Sequence[str]) -> list[int]:
    found = axis_columns(names)
    families = [family for family in found if not _NOT_POSITIONS & set(words(names[family[0]]))]
    if found and not families:
        raise ValueError(
            f"has no positions: {listed(names[k] for k in found[0])} are steps or sizes. Export the locations too, or "
            "if these are positions, name them with --columns"
        )
    if len(families) != 1 or len(families[0]) > min(3, len({words(names[k]) for k in families[0]})):
        count = "several sets of columns" if families else "no columns"
        raise ValueError(
            f"has {count} named x and y among {listed([names[f[0]] for f in families] or names)}; {USE_COLUMNS}"
        )
    return families[0]


def chosen_axes(columns: Sequence[str], names: Sequence[str], width: int, flag: str = "--columns") -> list[int]:
    chosen = []
    for column in columns:
        named = [k for k, name in enumerate(names) if name == column]
        named = named or [k for k, name in enumerate(names) if name.casefold() == column.casefold()]
        if len(named) == 1:
            chosen.append(named[0])
        elif not named and column.isdecimal() and 1 <= int(column) <= width:
            chosen.append(int(column) - 1)
        else:
            known = f"{listed(names)}, or " if any(names) else ""
            raise ValueError(f"{flag} {column!r} names no single column; there are {known}positions 1 to {width}")
    if len(set(chosen)) != len(chosen):
        raise ValueError("--columns names one column twice")
    return chosen


def set_columns(names: Sequence[str]) -> list[int]:
    """The columns whose name says that they may tell frames or specimens apart, counters before times."""
    named = [k for k, name in enumerate(names) if _SET_NAME.fullmatch(" ".join(words(name)))]
    return sorted(named, key=lambda k: bool({"t", "time"} & set(words(names[k])))) + _napari_axes(names)[2:]
