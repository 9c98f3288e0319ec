import hashlib
import io
import json
import shutil
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from torch_atgm import datasets
from torch_atgm.datasets.transforms import cluttered, intersected, shuffled

SPLITS = ("train", "val", "test")


def objects(pairs):
    return {(pair.category, name) for pair in pairs for name in pair.name.split(":")}


def test_house(data, tmp_path):
    pairs = datasets.read_house(data, gaps=[50])
    assert len(pairs) == 61 and pairs[0].name == "house1:house51" and pairs[0].source.image.name == "house.seq0.png"
    for number in 1, 51:
        shutil.copy(data / f"house/label/house{number}", tmp_path / f"house{number:03}.txt")
    np.testing.assert_array_equal(datasets.read_house(tmp_path)[0].y, pairs[0].y)


def test_cars_have_x_first_and_outliers_last(data):
    pairs = datasets.read_cars_motorbikes(data)
    assert len(pairs) == 50 and pairs[0].truth.tolist() == [*range(19), *[-1] * 86]
    assert all((pair.x.max(0) <= pair.source.image.shape[1::-1]).all() for pair in pairs)


def test_willow_splits_share_no_image(data):
    train, val, test = (objects(datasets.read_willow(data, split)) for split in SPLITS)
    assert (len(train), len(val), len(test), len(train | val | test)) == (80, 20, 204, 304)


def test_occluded_fish(data):
    pairs = datasets.read_fish(data, "occlusion", 4)
    assert len(pairs) == 10 and pairs[0].truth.tolist() == [*range(69), *[-1] * 29]


def test_spair_agrees_with_its_pair_files(data, tmp_path):
    pairs = datasets.read_spair(data, "test")
    paths = sorted((data / "SPair-71k/PairAnnotation/test").iterdir())
    for pair, path in zip(map(intersected, pairs), paths, strict=True):
        official = json.loads(path.read_text())
        assert pair.x.tolist() == official["src_kps"] and pair.y[pair.truth].tolist() == official["trg_kps"]
    shutil.copytree(data / "SPair-71k/ImageAnnotation", tmp_path / "ImageAnnotation")
    (tmp_path / "Layout/small").mkdir(parents=True)
    (tmp_path / "Layout/small/trn.txt").write_text("000001-2008_002719-2008_004100:aeroplane\n")
    np.testing.assert_array_equal(datasets.read_spair(tmp_path, "train", size="small")[0].x, pairs[0].x)


@pytest.mark.parametrize(
    "name",
    ["house", "cars_motorbikes", "willow", "spair", "pascal_voc", "coco", "folder", "cub", "animal_pose", "worms"],
)
def test_missing_data_says_what_is_expected(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="Expected"):
        getattr(datasets, f"read_{name}")(tmp_path)


def write_voc(root, names, flagged):
    (root / "annotations/cat").mkdir(parents=True)
    described = root / "TrainVal/VOCdevkit/VOC2011/Annotations"
    described.mkdir(parents=True)
    for k, name in enumerate(names):
        marks = [("Nose", 1), ("L_Eye", 2), ("R_Eye", 3)][k % 2 :][:: -1 if k % 2 else 1]
        points = "".join(f'<keypoint name="{mark}" x="{x}" y="{k}"/>' for mark, x in marks)
        bounds = '<visible_bounds xmin="1" ymin="2" width="30" height="40"/>'
        (root / f"annotations/cat/{name}_2.xml").write_text(f"<a>{bounds}<keypoints>{points}</keypoints></a>")
        second = f"<object><truncated>{int(name == flagged)}</truncated></object>"
        (described / f"{name}.xml").write_text(f"<a><object><difficult>1</difficult></object>{second}</a>")


def test_pascal_voc(tmp_path):
    names = [f"2009_00000{k}" for k in range(7)]
    write_voc(tmp_path, names, flagged=names[6])
    lists = {part: np.array([[] for _ in range(19)] + [[""]], dtype=object) for part in ("train", "test")}
    lists["train"][7], lists["test"][7] = ([f"cat/{name}_2.xml" for name in part] for part in (names[:4], names[4:]))
    np.savez(tmp_path / "voc2011_pairs.npz", **lists)
    train, val, test = (datasets.read_pascal_voc(tmp_path, split, categories=["cat"]) for split in SPLITS)
    assert (len(train), len(val), len(test)) == (2, 2, 2)
    assert test[0].truth.tolist() == [-1, 1, 0] and test[0].source.box == (1, 2, 31, 42)
    assert test[0].source.image.name == "2009_000004.jpg"


def test_voc_validates_on_other_photographs_than_it_trains_on(tmp_path):
    names = [f"2009_00000{k}" for k in range(8)]
    write_voc(tmp_path, names, flagged=None)
    shutil.copytree(tmp_path / "annotations/cat", tmp_path / "annotations/dog")
    lists = {part: np.array([[] for _ in range(19)] + [[""]], dtype=object) for part in ("train", "test")}
    lists["train"][7], lists["train"][11] = (
        [f"cat/{name}_2.xml" for name in names],
        [f"dog/{name}_2.xml" for name in names[::-1]],
    )
    np.savez(tmp_path / "voc2011_pairs.npz", **lists)
    train, val = (
        {pair.source.image for pair in datasets.read_pascal_voc(tmp_path, split, categories=["cat", "dog"])}
        for split in SPLITS[:2]
    )
    assert (len(train), len(val)) == (6, 2) and not train & val


def test_the_splits_of_birds_animals_and_worms(data):
    species = [sorted(map(int, datasets.read_cub(data, split).objects)) for split in SPLITS]
    assert species == [list(range(1, 81)), list(range(81, 101)), list(range(101, 201))]
    animals = [
        {side.image for members in datasets.read_animal_pose(data, split).objects.values() for _, side in members}
        for split in SPLITS
    ]
    assert len(set.union(*animals)) == sum(map(len, animals)) > 4000
    train, val, test = (datasets.read_worm_heads(data, split) for split in SPLITS)
    assert (len(train) + len(val), len(test)) == (76, 40) and (
        datasets.read_worms(data, "test")[0].truth >= 0
    ).sum() > 20


def test_the_voc_split_runs_no_code(tmp_path):
    class Planted:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "annotations").mkdir()
    np.savez(tmp_path / "voc2011_pairs.npz", train=np.array([Planted()]))
    with pytest.raises(ValueError, match="refusing to load"):
        datasets.read_pascal_voc(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_coco(tmp_path):
    annotations = [
        {"id": k, "image_id": k // 2, "category_id": 5, "keypoints": [1, k, 2 * (k % 2), 2, k, 1, 3, k, 2]}
        for k in range(20)
    ]
    annotations.append({"id": 99, "image_id": 9, "category_id": 5, "keypoints": [0] * 9})
    images = [{"id": k, "file_name": f"{k}.jpg"} for k in range(10)]
    path = tmp_path / "keypoints.json"
    path.write_text(
        json.dumps({"images": images, "annotations": annotations, "categories": [{"id": 5, "name": "bee"}]})
    )
    train, val, test = (datasets.read_coco(path, split) for split in SPLITS)
    assert [len(objects(pairs)) for pairs in (train, val, test)] == [10, 4, 6]
    assert train[0].truth.tolist() == [1, 2] and train[0].source.image == tmp_path / "0.jpg"


def test_a_folder_of_labelled_files(tmp_path):
    (tmp_path / "a.csv").write_text("label,x,y\nnose,0,0\ntail,1,1\n,5,5\n")
    (tmp_path / "b.csv").write_text("label,x,y\n,4,4\ntail,2,2\nnose,3,3\n")
    np.save(tmp_path / "a.features.npy", np.eye(3))
    pair = datasets.read_folder(tmp_path)[0]
    assert pair.truth.tolist() == [2, 1, -1] and pair.source.features.shape == (3, 3)
    (tmp_path / "b.csv").write_text("label,x,y\ntail,2,2\ntail,3,3\n")
    with pytest.raises(ValueError, match=r"b\.csv: the label 'tail' marks two points"):
        datasets.read_folder(tmp_path)


def test_the_truth_follows_shuffling_and_clutter(rng):
    pair = datasets.gaussian_pair(rng, 10, noise=0, outliers=3, dim=3)
    pair = shuffled(datasets.Pair(pair.source, cluttered(pair.target, rng, 4)), rng)
    assert pair.y.shape == (17, 3)
    np.testing.assert_array_equal(pair.y[pair.truth], pair.x)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """The address of a loopback server with a good, a short, a cut and a hostile archive."""
    served, mat = tmp_path / "served", io.BytesIO()
    served.mkdir()
    savemat(mat, {"pts_coord": np.ones((2, 10))})
    counts = {"Car": 40, "Duck": 50, "Face": 108, "Motorbike": 40, "Winebottle": 66}
    stems = [f"top/WILLOW-ObjectClass/{name}/{k}" for name, count in counts.items() for k in range(count)]
    whole = [stem + suffix for stem in stems for suffix in (".mat", ".png")]
    for name, members in {"good": whole, "short": whole[:-1], "hostile": ["../WILLOW-ObjectClass/x.mat"]}.items():
        with zipfile.ZipFile(served / f"{name}.zip", "w") as archive:
            for member in members:
                archive.writestr(member, mat.getvalue())
    (served / "cut.zip").write_bytes((served / "good.zip").read_bytes()[:300])
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_download_tries_each_mirror_and_leaves_nothing_half_written(tmp_path, mirror):
    root, bad = tmp_path / "data", [f"{mirror}/{name}.zip" for name in ("absent", "cut", "hostile", "short")]
    with pytest.raises(OSError, match=r"404.*not a zip.*outside the archive.*65 sets"):
        datasets.download_willow(root, mirrors=bad)
    assert list(root.iterdir()) == []
    folder = datasets.download_willow(root, mirrors=[*bad, f"{mirror}/good.zip"])
    assert list(root.iterdir()) == [folder] and len(datasets.read_willow(root, categories=["Car"])) == 40 * 39
    assert datasets.download_willow(root, mirrors=bad) == folder


def test_a_download_is_held_to_its_checksum(tmp_path, mirror):
    with pytest.raises(OSError, match="SHA-256"):
        datasets.download_willow(tmp_path / "data", mirrors=[f"{mirror}/good.zip"], sha256="0" * 64)
    right = hashlib.sha256((tmp_path / "served/good.zip").read_bytes()).hexdigest()
    assert datasets.download_willow(tmp_path / "data", mirrors=[f"{mirror}/good.zip"], sha256=right).is_dir()


def test_nothing_comes_over_plain_http(tmp_path, monkeypatch):
    monkeypatch.setattr("socket.socket", None)  # the refusal must come before any connection
    monkeypatch.setattr("socket.getaddrinfo", None)
    with pytest.raises(OSError, match="not an https address"):
        datasets.download_willow(tmp_path, mirrors=["http://mirror.invalid/willow.zip"])
