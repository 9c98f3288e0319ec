"""`atgm colmap`, on real databases."""

import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.pictures import picture
from torch_atgm import ATGMLayer, KeypointMatcher
from torch_atgm.cli import colmap, colmap_database
from torch_atgm.layer import use_weights
from torch_atgm.learning import save_model

pycolmap = colmap.pycolmap
FOCAL, SIDE = 400.0, 384


def photograph(position):
    """Of a corner between two walls that scikit-image's pictures cover."""
    turn = Rotation.from_rotvec([0, np.arctan(position / 3), 0]).as_matrix()
    camera, image = np.array([[FOCAL, 0, SIDE / 2], [0, FOCAL, SIDE / 2], [0, 0, 1]]), 0
    for name, slope in ("astronaut", 1), ("coffee", -1):
        wall = np.column_stack([[1.4 * slope / SIDE, 0, -0.9 / SIDE], [0, 2 / SIDE, 0], [-position, -1, 3.6]])
        image = np.maximum(image, cv2.warpPerspective(picture(name), camera @ turn @ wall, (SIDE, SIDE)))
    return np.uint8(image)


@pytest.fixture(scope="module")
def extracted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scene")
    for number, image in enumerate([*map(photograph, (-0.6, -0.2, 0.2, 0.6)), np.zeros((SIDE, SIDE), np.uint8)]):
        cv2.imwrite(str(folder / f"{number}.png"), image)
    reader = pycolmap.ImageReaderOptions(camera_model="SIMPLE_PINHOLE", camera_params=f"{FOCAL},192,192")
    names, options = [f"{k}.png" for k in range(5)], pycolmap.FeatureExtractionOptions(num_threads=1)
    pycolmap.extract_features(folder / "scene.db", folder, names, pycolmap.CameraMode.SINGLE, reader, options)
    return folder


@pytest.fixture
def database(extracted, tmp_path):
    return Path(shutil.copy(extracted / "scene.db", tmp_path))


def counts(path):
    with closing(sqlite3.connect(path)) as file:
        return [
            file.execute(f"SELECT COUNT(*) FROM {name}").fetchone()[0] for name in ("matches", "two_view_geometries")
        ]


@pytest.mark.slow
def test_it_matches_through_to_a_reconstruction(atgm, extracted, database, tmp_path):
    status, _, err = atgm("colmap", database, "--threads=2", "--batch-size=3")
    assert status == 0 and "matched 10 pairs, of which COLMAP verified 6" in err
    options = pycolmap.IncrementalPipelineOptions(num_threads=1, random_seed=0)
    (model,) = pycolmap.incremental_mapping(database, extracted, tmp_path / "model", options).values()
    assert model.num_reg_images() == 4 and model.num_points3D() > 100 and model.compute_mean_reprojection_error() < 1


def test_a_saved_layer_takes_the_place_of_the_shipped_one(atgm, database):
    Path("pairs.txt").write_text("0.png 1.png\n")
    save_model(ATGMLayer(feature_dim=64, partial=True), "narrow.pt")
    save_model(ATGMLayer(feature_dim=128, partial=True), "layer.pt")
    assert "feature_dim=64" in atgm("colmap", database, "--pairs=pairs.txt", "--model=narrow.pt")[2]
    assert "COLMAP verified 1" in atgm("colmap", database, "--pairs=pairs.txt", "--model=layer.pt")[2]


def test_it_has_the_weights_that_repeated_structure_misleads_less(atgm, database):
    Path("pairs.txt").write_text("0.png 2.png\n")
    for version in 1, 2:
        save_model(use_weights(KeypointMatcher().layer, version), f"{version}.pt")
    found = []
    for options in [], ["--model=1.pt"], ["--model=2.pt"]:
        atgm("colmap", shutil.copy(database, f"{len(found)}.db"), "--pairs=pairs.txt", *options)
        found.append(edited(f"{len(found)}.db", "SELECT data FROM matches"))
    assert found[0] == found[1] != found[2]


def test_a_list_and_a_stopped_run_go_on_where_they_were(atgm, database, monkeypatch):
    Path("pairs.txt").write_text("# retrieved\n1.png 0.png\n0.png 1.png\n\n2.png 2.png\n")
    assert "matched 1 pairs" in atgm("colmap", database, "--pairs", "pairs.txt")[2]
    calls, matched = [], colmap._matched

    def stopped(*arguments):
        if calls.append(1) or len(calls) > 1:
            raise KeyboardInterrupt
        return matched(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(colmap, "_matched", stopped)
        assert atgm("colmap", database, "--batch-size=2")[0] == 130
    assert counts(database) == [3, 3]
    assert "3 were done before" in atgm("colmap", database)[2] and counts(database) == [10, 10]
    assert "matched 0 pairs" in atgm("colmap", database)[2]


def test_what_is_wrong_with_a_database_is_named(atgm, database):
    Path("text.db").write_text("no database at all, but long enough to have a header" * 9)
    Path("pairs.txt").write_text("0.png 9.png\n")
    with closing(sqlite3.connect("other.db")) as other:
        other.execute("CREATE TABLE notes (text)")
    before = Path("other.db").read_bytes()
    for name, message in (
        ("none.db", "there is no database"),
        ("text.db", "not a COLMAP"),
        ("other.db", "lacks the table"),
    ):
        status, _, err = atgm("colmap", name)
        assert status == 1 and message in err
    assert not Path("none.db").exists() and Path("other.db").read_bytes() == before
    assert "the database has no image '9.png'" in atgm("colmap", database, "--pairs", "pairs.txt")[2]
    with closing(sqlite3.connect(database)) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        assert "locked" in atgm("colmap", database)[2]
    assert counts(database) == [0, 0]


def edited(path, *statements):
    with closing(sqlite3.connect(path)) as file, file:
        return [file.execute(statement).fetchall() for statement in statements]


def test_it_writes_what_pycolmap_reads(atgm, database):
    atgm("colmap", database)
    with closing(pycolmap.Database.open(database)) as opened:
        geometry, matches = opened.read_two_view_geometry(1, 2), opened.read_matches(1, 2)
        a, b = (
            np.c_[opened.read_keypoints(k + 1)[rows, :2], np.ones(len(rows))]
            for k, rows in enumerate(geometry.inlier_matches.T)
        )
        assert len(opened.read_two_view_geometry(1, 5).inlier_matches) == 0
    lines = a @ geometry.F.T
    assert len(matches) >= len(a) > 100 and np.median(abs((lines * b).sum(1)) / np.hypot(*lines[:, :2].T)) < 1


def test_a_pair_is_done_only_with_its_features_and_its_verification(atgm, extracted, database):
    edited(database, "DELETE FROM keypoints WHERE image_id = 2", "DELETE FROM descriptors WHERE image_id = 2")
    assert "4 pairs have an image without features" in atgm("colmap", database)[2] and counts(database) == [6, 6]
    copies = (
        f"INSERT INTO {name} SELECT * FROM old.{name} WHERE image_id = 2" for name in ("keypoints", "descriptors")
    )
    edited(database, f"ATTACH '{extracted}/scene.db' AS old", *copies)
    edited(database, f"DELETE FROM two_view_geometries WHERE pair_id = {2**31 - 1 + 3}")
    assert "matched 5 pairs, of which COLMAP verified 4; 5 were done" in atgm("colmap", database)[2]


def test_a_list_is_read_as_colmap_reads_it(atgm, database):
    Path("pairs.txt").write_text("\ufeff0.png 1.png 0.93\r\n0.png lost.png\r\n 1.png\t2.png\r\n", encoding="utf-8")
    status, _, err = atgm("colmap", database, "--pairs", "pairs.txt")
    assert status == 0 and "has no image 'lost.png'" in err and counts(database) == [2, 2]


def test_a_newer_database_is_refused_untouched(atgm, database):
    edited(database, "PRAGMA user_version = 5000000")
    before = database.read_bytes()
    status, _, err = atgm("colmap", database)
    assert status == 1 and "install a newer" in err and database.read_bytes() == before


def test_a_full_disk_and_a_late_lock_are_named(atgm, database, monkeypatch):
    before = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    write = colmap_database.Database.write

    def without_space(self, pairs):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, before[1][1]))
        try:
            write(self, pairs)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before[1])
            signal.signal(signal.SIGXFSZ, before[0])

    def locked(self, pairs):
        with closing(sqlite3.connect(database)) as holder:
            holder.execute("BEGIN EXCLUSIVE")
            write(self, pairs)

    for fault, cure in (without_space, "free some space"), (locked, "close the program"):
        monkeypatch.setattr(colmap_database.Database, "write", fault)
        status, _, err = atgm("colmap", database, "--batch-size=1")
        assert status == 1 and cure in err and counts(database) == [0, 0]


@pytest.mark.slow
def test_the_colmap_that_wrote_a_database_still_maps_it(atgm, extracted, tmp_path):
    if not (older := os.environ.get("ATGM_OLD_PYCOLMAP")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs ATGM_OLD_PYCOLMAP, a folder with pycolmap 3.13")

    def run(code):
        start = f"import zlib, pycolmap as p; assert p.__version__[0] == '3'; images = {str(extracted)!r}\n"
        environment = os.environ | {"PYTHONPATH": older}
        return subprocess.run([sys.executable, "-c", start + code], env=environment, check=True, capture_output=True)

    run("p.extract_features('old.db', images, [f'{k}.png' for k in range(5)])")
    schema = edited("old.db", "SELECT sql FROM sqlite_master", "PRAGMA user_version")
    assert "verified 6" in atgm("colmap", "old.db")[2]
    assert edited("old.db", "SELECT sql FROM sqlite_master", "PRAGMA user_version") == schema
    mapped = run("print(max(m.num_reg_images() for m in p.incremental_mapping('old.db', images, 'model').values()))")
    assert mapped.stdout.split()[-1] == b"4"
