"""`atgm colmap DATABASE`."""

import functools
import importlib.util
import zlib  # noqa: F401  pycolmap 4.2 may crash the process unless the system's zlib is loaded before its own
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from torch_atgm.cli.colmap_database import Database, Ends, Image, Verified, opened
from torch_atgm.cli.devices import checked_device
from torch_atgm.cli.messages import note, say
from torch_atgm.files.decoding import check_decoded, read_text
from torch_atgm.files.point_file import listed
from torch_atgm.files.points import naming
from torch_atgm.keypoint_matcher import KeypointMatcher
from torch_atgm.layer import ATGMLayer, use_weights
from torch_atgm.learning.batches import padded
from torch_atgm.learning.storage import load_model

if importlib.util.find_spec("pycolmap") is None:
    raise ImportError("atgm colmap needs pycolmap; install torch-atgm's 'colmap' extra")

import pycolmap

# On repeated structure, doubtful matches let false pairs of images pass verification. This is the least confidence at
# which 98% of the matches of generated views are right; see `python -m benchmarks threshold`.
_THRESHOLD = 0.9
_CACHED_IMAGES = 128


def _listed_pairs(path: Path, encoding: str | None, numbers: dict[str, int]) -> list[Ends]:
    """As COLMAP does, it takes the first two words of a line, and passes over the images that the database lacks."""
    with naming(path):
        lines = enumerate(map(str.split, read_text(path, encoding).split("\n")), 1)
        rows = {line: words[:2] for line, words in lines if words and not words[0].startswith("#")}
        if odd := next((line for line, names in rows.items() if len(names) < 2), None):
            raise ValueError(f"line {odd}: needs two image names, with a space between")
        unknown = dict.fromkeys(name for names in rows.values() for name in names if name not in numbers)
        check_decoded(unknown, encoding)
        found = [sorted(map(numbers.__getitem__, names)) for names in rows.values() if unknown.keys().isdisjoint(names)]
        if unknown and not found:
            raise ValueError(f"the database has no image {listed(unknown)}")
    if unknown:
        say(
            f"warning: {path}: {len(rows) - len(found)} pairs are left out; the database has no image {listed(unknown)}"
        )
    return list(dict.fromkeys((first, second) for first, second in found if first != second))


@torch.no_grad()
def _matched(matcher: KeypointMatcher, pairs: list[tuple[Image, Image]], device: torch.device) -> list[np.ndarray]:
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


def _verified(pair: tuple[Image, Image], matches: np.ndarray) -> Verified:
    options = pycolmap.TwoViewGeometryOptions()
    if len(matches) < options.min_num_inliers:
        return Verified(matches, matches[:0])
    options.ransac.random_seed = 0
    a, b = (pycolmap.Camera(**one.camera | {"model": pycolmap.CameraModelId(one.camera["model"])}) for one in pair)
    found = pycolmap.estimate_two_view_geometry(a, pair[0].points, b, pair[1].points, matches, options)
    if len(found.inlier_matches) < options.min_num_inliers:
        return Verified(matches, matches[:0])
    return Verified(matches, found.inlier_matches, int(found.config), (found.F, found.E, found.H))


class _Work(Dataset):
    """The verified matches of some pairs of images. A fault is returned, lest a worker wrap it in a traceback."""

    def __init__(self, matcher: KeypointMatcher, device: torch.device) -> None:
        self._matcher, self._device = matcher, device

    def __getitem__(self, pairs: list[tuple[Image, Image]]) -> list[Verified] | Exception:
        try:
            with ThreadPoolExecutor(torch.get_num_threads()) as pool:
                return list(pool.map(_verified, pairs, _matched(self._matcher, pairs, self._device)))
        except (ValueError, TypeError) as error:
            return error


def _unchanged(result: list[Verified] | Exception) -> list[Verified] | Exception:
    return result


def default_layer() -> ATGMLayer:
    """It has the weights of version 1. Those of version 2 find more on hard pairs, but are as sure of a repeated window
    as of the true one, and so let about four times as many false pairs pass."""
    return use_weights(KeypointMatcher().layer, 1)


def _match_all(database: Database, waiting: list[Ends], arguments: Namespace, advance: Callable[[int], object]) -> int:
    """Returns how many pairs COLMAP verified."""
    image, device, count = functools.lru_cache(_CACHED_IMAGES)(database.image), checked_device(arguments.device), 0
    layer = default_layer() if arguments.model is None else load_model(arguments.model)
    if not isinstance(layer, ATGMLayer):
        raise ValueError(f"{arguments.model} is not a layer; write one with save_model(layer, path)")
    matcher = KeypointMatcher(layer, _THRESHOLD if arguments.threshold is None else arguments.threshold)
    batches = [waiting[first : first + arguments.batch_size] for first in range(0, len(waiting), arguments.batch_size)]
    # Much of a match is Python's own time, which threads cannot share. Only this process touches the database.
    # A worker takes seconds to start, so each needs two batches. A forked one could not use autograd.
    workers = min(torch.get_num_threads(), len(batches) // 2) if device.type == "cpu" else 0
    results = DataLoader(
        _Work(matcher.eval().to(device), device),
        batch_size=None,
        sampler=([(image(a), image(b)) for a, b in batch] for batch in batches),
        num_workers=workers if workers > 1 else 0,
        multiprocessing_context="spawn" if workers > 1 else None,
        collate_fn=_unchanged,
    )
    for batch, verified in zip(batches, results, strict=True):
        if isinstance(verified, Exception):
            raise verified
        database.write(dict(zip(batch, verified, strict=True)))
        count += sum(len(one.inliers) > 0 for one in verified)
        advance(len(batch))
    return count


def run_colmap(arguments: Namespace) -> int:
    path, threads = arguments.database, torch.get_num_threads()
    with opened(path) as database:
        numbers, described, done = database.numbers(), database.described(), database.done()
        if not described:
            raise ValueError(f"{path} has no keypoints with descriptors; run 'colmap feature_extractor' first")
        if arguments.pair_list is None:
            pairs = list(combinations(sorted(numbers.values()), 2))
        else:
            pairs = _listed_pairs(arguments.pair_list, arguments.encoding, numbers)
        left = [ends for ends in pairs if ends not in done]
        waiting = [ends for ends in left if described.issuperset(ends)]
        if len(waiting) < len(left):
            say(
                f"warning: {len(left) - len(waiting)} pairs have an image without features; extract them, and run again"
            )
        try:
            torch.set_num_threads(arguments.threads or threads)
            with tqdm(total=len(waiting), unit="pair", smoothing=0, disable=arguments.quiet or not waiting) as bar:
                verified = _match_all(database, waiting, arguments, bar.update)
        finally:
            torch.set_num_threads(threads)
    before = len(pairs) - len(left)
    note(
        arguments,
        f"{path}: matched {len(waiting)} pairs, of which COLMAP verified {verified}; {before} were done before",
    )
    return 0
