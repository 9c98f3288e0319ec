"""`atgm colmap DATABASE`."""

import functools
import importlib.util
import sqlite3
import zlib  # noqa: F401  pycolmap 4.2 may crash the process unless the system's zlib is loaded before its own
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from torch_atgm.cli.matcher import checked_device
from torch_atgm.cli.messages import note
from torch_atgm.files.decoding import read_text
from torch_atgm.keypoint_matcher import KeypointMatcher
from torch_atgm.learning.batches import padded

if importlib.util.find_spec("pycolmap") is None:
    raise ImportError("atgm colmap needs pycolmap; install torch-atgm's 'colmap' extra")

import pycolmap

_TABLES = {"cameras", "images", "keypoints", "descriptors", "matches", "two_view_geometries"}
# On repeated structure, doubtful matches let false pairs of images pass verification. This is the least confidence at
# which 98% of the matches of generated views are right; see `python -m benchmarks threshold`.
_THRESHOLD = 0.9
_CACHED_IMAGES, _LOCK_SECONDS = 128, 1.0
Ends = tuple[int, int]


class _Image(NamedTuple):
    camera: Any
    points: np.ndarray
    descriptors: np.ndarray


def _check(path: Path) -> None:
    """pycolmap would create what is missing, in any file of SQLite."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no database {path}; make one with 'colmap feature_extractor'")
    try:
        with closing(sqlite3.connect(path, _LOCK_SECONDS)) as connection:
            tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
            connection.execute("BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        cure = "close the program that is using it" if "locked" in str(error) else "make it and its folder writable"
        raise OSError(f"{path} cannot be written ({error}); {cure}") from None
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} is not a COLMAP database ({error})") from None
    if missing := _TABLES - tables:
        raise ValueError(f"{path} is not a COLMAP database: it lacks the table {min(missing)}")


def _listed_pairs(path: Path, numbers: dict[str, int]) -> list[Ends]:
    """Two image names a line, as COLMAP and hloc write them."""
    found = []
    for line, text in enumerate(read_text(path)[0].splitlines(), 1):
        if not (names := text.split()) or text.lstrip().startswith("#"):
            continue
        if len(names) != 2:
            raise ValueError(f"{path}: line {line}: needs two image names, with a space between")
        if unknown := [name for name in names if name not in numbers]:
            raise ValueError(f"{path}: line {line}: the database has no image {unknown[0]!r}")
        first, second = sorted(numbers[name] for name in names)
        found += [(first, second)] * (first != second)
    return list(dict.fromkeys(found))


def _read_image(database: Any, number: int) -> _Image:
    image, points = database.read_image(number), database.read_keypoints(number)[:, :2]
    descriptors = database.read_descriptors(number).to_float().data if len(points) else np.zeros((0, 0), np.float32)
    if len(descriptors) != len(points):
        raise ValueError(f"{image.name} has {len(points)} keypoints and {len(descriptors)} descriptors; extract both")
    return _Image(database.read_camera(image.camera_id), points.reshape(-1, 2), np.array(descriptors))


@torch.no_grad()
def _matched(matcher: KeypointMatcher, pairs: list[tuple[_Image, _Image]], device: torch.device) -> list[np.ndarray]:
    found = [np.zeros((0, 2), np.uint32)] * len(pairs)
    if not (usable := [k for k, (a, b) in enumerate(pairs) if len(a.points) and len(b.points)]):
        return found
    data = {}
    for side in 0, 1:
        images = [pairs[k][side] for k in usable]
        data[f"keypoints{side}"] = padded([image.points for image in images]).to(device)
        data[f"descriptors{side}"] = padded([image.descriptors for image in images]).to(device)
        data[f"mask{side}"] = padded([np.ones(len(image.points), bool) for image in images]).to(device)
    for k, matches in zip(usable, matcher(data)["matches"], strict=True):
        found[k] = matches.cpu().numpy().astype(np.uint32)
    return found


def _verified(pair: tuple[_Image, _Image], matches: np.ndarray) -> Any:
    (a, b), options = pair, pycolmap.TwoViewGeometryOptions()
    if len(matches) < options.min_num_inliers:
        return pycolmap.TwoViewGeometry()
    options.ransac.random_seed = 0
    geometry = pycolmap.estimate_two_view_geometry(a.camera, a.points, b.camera, b.points, matches, options)
    return geometry if len(geometry.inlier_matches) >= options.min_num_inliers else pycolmap.TwoViewGeometry()


def _match_all(database: Any, waiting: list[Ends], arguments: Namespace, advance: Callable[[int], object]) -> int:
    """Returns how many pairs COLMAP verified."""
    matcher = KeypointMatcher(threshold=_THRESHOLD if arguments.threshold is None else arguments.threshold).eval()
    image, verified = functools.lru_cache(_CACHED_IMAGES)(functools.partial(_read_image, database)), 0
    device = checked_device(arguments.device)
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        for first in range(0, len(waiting), arguments.batch_size):
            batch = waiting[first : first + arguments.batch_size]
            pairs = [(image(a), image(b)) for a, b in batch]
            matches = _matched(matcher, pairs, device)
            geometries = list(pool.map(_verified, pairs, matches))
            for ends, own, geometry in zip(batch, matches, geometries, strict=True):
                # The matches come last, since they mark the pair as done.
                with pycolmap.DatabaseTransaction(database):
                    database.delete_two_view_geometry(*ends)
                    database.write_two_view_geometry(*ends, geometry)
                    database.write_matches(*ends, own)
                verified += len(geometry.inlier_matches) > 0
            advance(len(batch))
    return verified


def run_colmap(arguments: Namespace) -> int:
    _check(path := arguments.database)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(arguments.threads or threads)
        with closing(pycolmap.Database.open(path)) as database:
            numbers = {image.name: image.image_id for image in database.read_all_images()}
            if not database.num_keypoints():
                raise ValueError(f"{path} has no keypoints; run 'colmap feature_extractor' first")
            listed = arguments.pair_list
            pairs = (
                list(combinations(sorted(numbers.values()), 2)) if listed is None else _listed_pairs(listed, numbers)
            )
            waiting = [ends for ends in pairs if not database.exists_matches(*ends)]
            with tqdm(total=len(waiting), unit="pair", disable=arguments.quiet or not waiting) as bar:
                verified = _match_all(database, waiting, arguments, bar.update)
    except RuntimeError as error:  # as pycolmap reports SQLite's errors
        raise OSError(f"{path}: {error}; the pairs that were done are kept") from None
    finally:
        torch.set_num_threads(threads)
    done = len(pairs) - len(waiting)
    note(
        arguments, f"{path}: matched {len(waiting)} pairs, of which COLMAP verified {verified}; {done} were done before"
    )
    return 0
