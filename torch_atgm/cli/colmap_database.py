"""COLMAP's database, read and written through SQLite alone.

pycolmap migrates any database that it opens to its own version, after which an older COLMAP cannot read it. The columns
used here are the same from COLMAP 3.10 on, so the schema and `PRAGMA user_version` stay as they are.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_TABLES = {"cameras", "images", "keypoints", "descriptors", "matches", "two_view_geometries"}
_LOCK_SECONDS = 1.0
# Two images' numbers make one key, in this base.
_MOST_IMAGES = 2**31 - 1
# COLMAP 4 stamps a database with major * 10^6 + minor * 10^4 + ...; every COLMAP 3 from 3.9 on stamps it with 3900.
_FIRST_OF_4, _FIRST_OF_5 = 4_000_000, 5_000_000
# SIFT's descriptors are counts in bytes. The other types are float32, stored as their bytes.
_SIFT = 0

# The numbers of two images, the lower first.
Ends = tuple[int, int]


class Image(NamedTuple):
    """`camera` has the arguments of pycolmap's camera."""

    camera: dict[str, Any]
    points: np.ndarray
    descriptors: np.ndarray


class Verified(NamedTuple):
    """A pair's (k, 2) `matches`, and COLMAP's kind of geometry with its `inliers` and its F, E and H, or None."""

    matches: np.ndarray
    inliers: np.ndarray
    config: int = 0
    matrices: tuple[np.ndarray | None, ...] = (None, None, None)


class Database:
    def __init__(self, connection: sqlite3.Connection, version: int) -> None:
        self._connection, self._version = connection, version
        connection.row_factory = sqlite3.Row

    def _row(self, table: str, key: str, number: int) -> Any:
        return self._connection.execute(f"SELECT * FROM {table} WHERE {key} = ?", (number,)).fetchone()

    def numbers(self) -> dict[str, int]:
        return dict(map(tuple, self._connection.execute("SELECT name, image_id FROM images")))

    def described(self) -> set[int]:
        """The images whose features have been extracted, even if there were none."""
        query = "SELECT image_id FROM keypoints JOIN descriptors USING (image_id)"
        return {number for (number,) in self._connection.execute(query)}

    def done(self) -> set[Ends]:
        """The pairs that have both their matches and a verification."""
        query = "SELECT pair_id FROM matches JOIN two_view_geometries USING (pair_id)"
        return {divmod(key, _MOST_IMAGES) for (key,) in self._connection.execute(query)}

    def image(self, number: int) -> Image:
        image, keypoints, descriptors = (
            self._row(name, "image_id", number) for name in ("images", "keypoints", "descriptors")
        )
        if keypoints["rows"] != descriptors["rows"]:
            counts = f"{keypoints['rows']} keypoints and {descriptors['rows']} descriptors"
            raise ValueError(f"{image['name']} has {counts}; extract both")
        is_sift = self._version < _FIRST_OF_4 or descriptors["type"] <= _SIFT
        values = _array(descriptors, np.uint8 if is_sift else np.float32).astype(np.float32)
        stored = self._row("cameras", "camera_id", image["camera_id"])
        camera = {name: stored[name] for name in ("model", "width", "height")}
        camera |= {
            "params": np.frombuffer(stored["params"]),
            "has_prior_focal_length": bool(stored["prior_focal_length"]),
        }
        return Image(camera, _array(keypoints, np.float32)[:, :2].copy(), values)

    def write(self, pairs: dict[Ends, Verified]) -> None:
        """All of them, or none."""
        # COLMAP 3 reads zeros for what was not estimated, and the identity for the pose. COLMAP 4 reads NULL.
        defaults: list[Any] = [np.zeros(9)] * 3 + [np.eye(4)[0], np.zeros(3)]
        defaults = defaults if self._version < _FIRST_OF_4 else [None] * len(defaults)
        with self._connection:
            for (first, second), (matches, inliers, config, matrices) in pairs.items():
                key, parts = first * _MOST_IMAGES + second, zip((*matrices, None, None), defaults, strict=True)
                blobs = [_blob(default if own is None else own, np.float64) for own, default in parts]
                self._connection.execute(
                    "REPLACE INTO matches (pair_id, rows, cols, data) VALUES (?, ?, 2, ?)",
                    (key, len(matches), _blob(matches, np.uint32)),
                )
                self._connection.execute(
                    "REPLACE INTO two_view_geometries (pair_id, rows, cols, data, config, F, E, H, qvec, tvec) "
                    "VALUES (?, ?, 2, ?, ?, ?, ?, ?, ?, ?)",
                    (key, len(inliers), _blob(inliers, np.uint32), config, *blobs),
                )


def _array(row: sqlite3.Row, dtype: type) -> np.ndarray:
    return np.frombuffer(row["data"], dtype).reshape(row["rows"], -1) if row["rows"] else np.zeros((0, 2), dtype)


def _blob(values: np.ndarray | None, dtype: type) -> bytes | None:
    """Row by row."""
    return None if values is None else np.ascontiguousarray(values, dtype).tobytes()


@contextmanager
def opened(path: Path) -> Iterator[Database]:
    """SQLite's errors inside the block name the file and the cure."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no database {path}; make one with 'colmap feature_extractor'")
    try:
        with closing(sqlite3.connect(path, _LOCK_SECONDS)) as connection:
            if missing := _TABLES - {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}:
                raise ValueError(f"{path} is not a COLMAP database: it lacks the table {min(missing)}")
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            columns = {row[1] for row in connection.execute("PRAGMA table_info(two_view_geometries)")}
            if version >= _FIRST_OF_5 or not {"qvec", "tvec"} <= columns:
                raise ValueError(
                    f"{path} is of a COLMAP that is not known here (user_version {version}), and is left as it is; "
                    "extract the features with COLMAP 3.10 to 4, or install a newer torch-atgm for a newer COLMAP"
                )
            connection.execute("BEGIN IMMEDIATE")  # a lock should show before the first pairs are matched
            connection.rollback()
            yield Database(connection, version)
    except sqlite3.OperationalError as error:
        cure = "free some space, or make it and its folder writable"
        cure = "close the program that is using it" if "locked" in str(error) else cure
        raise OSError(f"{path} cannot be written ({error}); {cure}. The pairs that were done are kept") from None
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} is not a COLMAP database ({error})") from None
