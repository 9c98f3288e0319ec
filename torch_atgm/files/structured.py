"""Arrays and JSON as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_atgm.files.columns import axis_columns, words
from torch_atgm.files.point_file import PointFile, Request, listed
from torch_atgm.files.table import Table, extract_sets


def _table(names: list[str] | None, rows: Sequence[Sequence[Any]]) -> Table:
    cells = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
    for number, row in enumerate(cells):
        if len(row) != len(cells[0]):
            raise ValueError(f"row {number}: has {len(row)} values where {len(cells[0])} are expected")
    return Table(names, cells)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _column(value: Any) -> list[Any] | None:
    """`value` as one column of scalars, if it is that."""
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.ndim and value.size == max(value.shape) else None
    value = list(value.values()) if isinstance(value, Mapping) else value
    flat = isinstance(value, list) and not any(isinstance(item, list | Mapping) for item in value)
    return value if flat else None


def extract_structured(content: Any, request: Request) -> list[PointFile]:
    only = next(iter(content.values())) if isinstance(content, Mapping) and len(content) == 1 else content
    plain = isinstance(only, np.ndarray) and only.ndim == 2 and only.dtype.kind == "f" and not request.columns
    # A large array need not go through text, unless a column of whole numbers may be ids.
    if plain and len(only) > 1000 and only.shape[1] in (2, 3) and np.isfinite(only).all() and (only % 1).any(0).all():
        return [PointFile(only.astype(np.float64), origin="the array")]
    table, columns = tabulate(content, request.columns)
    return extract_sets(table, request._replace(columns=tuple(columns or ())))


def tabulate(content: Any, columns: Sequence[str] | None) -> tuple[Table, Sequence[str] | None]:
    """The table in an array, a list or a mapping, and what is left of `columns` once it has named an entry."""
    if isinstance(content, np.ndarray):
        if content.dtype.names:
            content = {name: content[name] for name in content.dtype.names}
        elif content.ndim != 2 or content.dtype.kind not in "iuf":
            raise ValueError(
                f"holds a {content.dtype} array of shape {content.shape}, not real numbers of shape (n, d)"
            )
        else:
            in_columns = content.shape[0] in (2, 3) and content.shape[1] > 3 and not columns  # as MATLAB code has them
            content = (content.T if in_columns else content).tolist()
    if isinstance(content, Mapping):
        return _from_mapping(content, columns)
    if isinstance(content, list) and all(isinstance(row, list) for row in content):
        return _table(None, content), columns
    if isinstance(content, list) and all(isinstance(row, Mapping) for row in content):
        names = list(dict.fromkeys(name for row in content for name in row))
        return _table(names, [[row.get(name) for name in names] for row in content]), columns
    raise ValueError('holds no list of points such as [[x, y], ...] or [{"x": ..., "y": ...}, ...]')


def _from_mapping(content: Mapping[str, Any], columns: Sequence[str] | None) -> tuple[Table, Sequence[str] | None]:
    flat = {name: column for name, value in content.items() if (column := _column(value)) is not None}
    nested = [
        name
        for name, value in content.items()
        if name not in flat and (_is_sequence(value) or isinstance(value, Mapping))
    ]
    if columns and columns[0] in nested:
        return tabulate(content[columns[0]], columns[1:])
    if nested == ["data"] and "columns" in flat:  # pandas' "split" layout
        return _table(list(map(str, flat["columns"])), content["data"]), columns

    families = axis_columns(list(flat))
    axes = [name for name in columns or () if name in flat] or [list(flat)[k] for family in families for k in family]
    if axes:
        length = len(flat[axes[0]])
        if any(len(flat[name]) != length for name in axes):
            raise ValueError(f"the entries {', '.join(axes)} differ in length")
        flat = {name: column for name, column in flat.items() if len(column) == length}
        return _table(list(flat), list(zip(*flat.values(), strict=True))), columns
    if len(nested) == 1:
        return tabulate(content[nested[0]], columns)
    if content and all(isinstance(value, Mapping) and axis_columns(list(value)) for value in content.values()):
        return tabulate([{"id": name, **value} for name, value in content.items()], columns)
    if content and len(flat) == len(content) and {len(column) for column in flat.values()} in ({2}, {3}):
        rows = [[name, *column] for name, column in flat.items()]
        return _table(["id", *"xyz"[: len(rows[0]) - 1]], rows), columns
    raise ValueError(f"holds the entries {listed(map(str, content)) or '(none)'}; name the points with --columns")


def geojson_records(content: Any) -> list[dict[str, Any]] | None:
    """The points of a GeoJSON document, each with its feature's id and name. None for other JSON."""
    features = content.get("features", [content]) if isinstance(content, dict) else content
    kinds = "Feature", "Point", "MultiPoint"
    if not (
        isinstance(features, list)
        and features
        and all(isinstance(f, dict) and f.get("type") in kinds for f in features)
    ):
        return None
    if not all("geometry" in feature or "coordinates" in feature for feature in features):
        return None
    records = []
    for number, feature in enumerate(features):
        try:
            geometry, properties = feature.get("geometry", feature) or {}, feature.get("properties") or {}
            if not geometry:
                records.append({"x": None, "y": None})
                continue
            if geometry.get("type") not in kinds[1:]:
                raise ValueError(f"feature {number}: is a {geometry.get('type')}, and not a point; export centroids")
            places = [geometry["coordinates"]] if geometry["type"] == "Point" else geometry["coordinates"]
            tags = {name: value for name, value in properties.items() if not {"x", "y", "z"} & set(words(name))}
            tags |= {"id": feature["id"]} if "id" in feature else {}
            records += [dict(zip("xyz", place, strict=False)) | tags for place in places]
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"feature {number}: is not as GeoJSON has it ({error!r})") from None
    return records
