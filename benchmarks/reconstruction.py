"""Structure from motion: COLMAP's own matches beside those of `atgm colmap`. And the threshold of that command."""

import json
import shutil
import tempfile
import time
import zlib  # noqa: F401  pycolmap needs it to be loaded first
from contextlib import closing
from functools import partial
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from benchmarks.harness import Run, timed
from torch_atgm import KeypointMatcher
from torch_atgm_command import main
from training.generated_views import View, described_scenes, misses

_SCENES = "castle-P19", "fountain-P11"
# A match fits within so many pixels of its epipolar line, and a verified pair is false if fewer than this share fit.
_PIXELS, _FALSE = 4.0, 0.3
_THRESHOLDS, _VIEWED_SCENES, _RIGHT_PIXELS = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95), 20, 6.0
# The shipped weights were trained on the scenes of seed 0.
_UNSEEN = 1000
Cameras = dict[str, dict[str, np.ndarray]]


def _cameras(folder: Path, count: int | None) -> Cameras:
    listed = list(json.loads((folder / "cameras.json").read_text()).items())[:count]
    return {name: {part: np.array(values) for part, values in camera.items()} for name, camera in listed}


def _extracted(folder: Path, cameras: Cameras, path: Path) -> None:
    """COLMAP's SIFT, with the true intrinsics."""
    import pycolmap

    k, reader = next(iter(cameras.values()))["K"], pycolmap.ImageReaderOptions()
    reader.camera_model, reader.camera_params = "PINHOLE", ",".join(map(str, k[[0, 1, 0, 1], [0, 1, 2, 2]]))
    options = pycolmap.FeatureExtractionOptions(num_threads=1)
    pycolmap.extract_features(path, folder, list(cameras), pycolmap.CameraMode.SINGLE, reader, options)


def _relative(a: dict[str, np.ndarray], b: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    turn = b["R"] @ a["R"].T
    return turn, b["t"] - turn @ a["t"]


def _false_pairs(database: Any, cameras: Cameras) -> int:
    count = 0
    for a, b in combinations(database.read_all_images(), 2):
        if not database.exists_two_view_geometry(a.image_id, b.image_id):
            continue
        matches = database.read_two_view_geometry(a.image_id, b.image_id).inlier_matches
        rays = [
            np.c_[database.read_keypoints(one.image_id)[rows, :2], np.ones(len(rows))]
            @ np.linalg.inv(cameras[one.name]["K"]).T
            for one, rows in zip((a, b), matches.T, strict=True)
        ]
        turn, shift = _relative(cameras[a.name], cameras[b.name])
        lines = np.cross(shift, rays[0] @ turn.T)
        fits = cameras[b.name]["K"][0, 0] * np.abs((lines * rays[1]).sum(1)) < _PIXELS * np.hypot(*lines[:, :2].T)
        count += fits.sum() < _FALSE * len(fits)
    return int(count)


def _pose_error(model: Any, cameras: Cameras) -> float:
    """The median over all pairs of cameras of the larger error, of the rotation or of the direction, in degrees."""
    poses = {image.name: image.cam_from_world() for image in model.images.values() if image.has_pose}
    found = {name: {"R": pose.rotation.matrix(), "t": pose.translation} for name, pose in poses.items()}
    errors = []
    for a, b in combinations(cameras, 2):
        if a not in found or b not in found:
            errors.append(np.pi)
            continue
        (turn, shift), (own_turn, own_shift) = _relative(cameras[a], cameras[b]), _relative(found[a], found[b])
        heading = np.arccos(np.clip(shift @ own_shift / np.linalg.norm(shift) / np.linalg.norm(own_shift), -1, 1))
        errors.append(max(Rotation.from_matrix(own_turn @ turn.T).magnitude(), heading))
    return float(np.degrees(np.median(errors)))


def _scene_rows(folder: Path, images: int | None) -> list[list[object]]:
    import pycolmap

    pycolmap.logging.minloglevel = 2
    cameras = _cameras(folder, images)
    matchers = {
        "COLMAP": lambda path: pycolmap.match_exhaustive(path, pycolmap.FeatureMatchingOptions(num_threads=1)),
        "`atgm colmap`": lambda path: main(["colmap", str(path), "--threads=1", "--quiet"]),
    }
    mapping = pycolmap.IncrementalPipelineOptions(num_threads=1, random_seed=0, ba_refine_focal_length=False)
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as work:
        _extracted(folder, cameras, features := Path(work, "features.db"))
        times = []
        for number, (name, matcher) in enumerate(matchers.items()):
            path, start = shutil.copy(features, Path(work, f"{number}.db")), time.process_time()
            matcher(path)
            times.append(time.process_time() - start)
            with closing(pycolmap.Database.open(path)) as database:
                false = _false_pairs(database, cameras)
            models = pycolmap.incremental_mapping(path, folder, Path(work, str(number)), mapping).values()
            model = max(models, key=lambda one: one.num_reg_images())
            figures = model.num_reg_images(), model.num_points3D(), f"{_pose_error(model, cameras):.2f}", false
            rows.append([folder.name, name, *figures, times[-1] / times[0]])
    return rows


def run_reconstruction(run: Run) -> None:
    rows = []
    for scene in _SCENES[run.quick :]:
        measure = partial(_scene_rows, run.data / "strecha" / scene, 4 if run.quick else None)
        rows += run.figure(f"reconstruction {scene}", measure)
    header = ["Scene", "Matcher", "Cameras", "3D points", "Median error, degrees", "False pairs", "Time over COLMAP's"]
    run.publish("reconstruction", header, rows)


def run_colmap_cores(run: Run) -> None:
    """It needs two idle cores."""
    folder, seconds = run.data / "strecha" / _SCENES[1], []
    with tempfile.TemporaryDirectory() as work:
        _extracted(folder, _cameras(folder, 3 if run.quick else None), features := Path(work, "features.db"))
        for threads in 1, 2:
            path = shutil.copy(features, Path(work, f"{threads}.db"))
            seconds.append(timed(partial(main, ["colmap", str(path), f"--threads={threads}", "--quiet"]), run.device))
    one, two = seconds
    run.publish("colmap-cores", ["One core, s", "Two cores, s", "Gain"], [[one, two, f"{one / two:.2f}"]])


@torch.no_grad()
def _judged(first: View, second: View) -> np.ndarray:
    """(2, k): each match's confidence, and whether it is right."""
    from torch_atgm.cli.colmap import default_layer

    views = {
        f"image{k}": {"keypoints": torch.tensor(view.points)[None], "descriptors": torch.tensor(view.descriptors)[None]}
        for k, view in enumerate((first, second))
    }
    found = KeypointMatcher(default_layer(), threshold=0)(views)
    rows, columns = found["matches"][0].T.numpy()
    return np.stack([found["scores"][0], misses(first, second)[rows, columns] < _RIGHT_PIXELS])


def run_threshold(run: Run) -> None:
    scenes = described_scenes(run.seed + _UNSEEN, 1 if run.quick else _VIEWED_SCENES)
    pairs = [pair for views in scenes for pair in pairwise(views["SIFT"])]
    confidence, right = np.concatenate([_judged(*pair) for pair in pairs], 1)
    rows = [
        [f"{least:g}", 100 * right[confidence >= least].mean(), 100 * right[confidence >= least].sum() / right.sum()]
        for least in _THRESHOLDS
    ]
    run.publish("threshold", ["Threshold", "Precision, %", "Right matches kept, %"], rows)
