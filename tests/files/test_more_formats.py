"""Files whose own marks must be heeded, those of further programs, and the tables that the commands write."""

import gzip
import json
import struct

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from torch_atgm import match, read_points
from torch_atgm.atomic import replacing
from torch_atgm.datasets import read_folder
from torch_atgm.files import read_point_sets
from torch_atgm.files.edges import read_edges

SOLID = np.array([[1.5, 2.5, 3.25], [4.25, 5.5, 6.5], [7.75, 1.25, 2.5], [3.5, 9.25, 0.5], [2.25, 2.5, 8.75]])
ROWS = "".join(f"{x},{y},{z}\n" for x, y, z in SOLID)
SPACED = ROWS.replace(",", " ")
LISTS = "element vertex 5\nproperty list uchar int views\n" + "".join(f"property float {axis}\n" for axis in "xyz")
FEATURES = [
    {"type": "Feature", "id": k, "geometry": {"type": "Point", "coordinates": list(p)}} for k, p in enumerate(SOLID)
]


@pytest.fixture
def saved(tmp_path):
    def saved(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return saved


READABLE = {
    **{
        f"{k}.csv": f"{header}\n{ROWS}"
        for k, header in enumerate(["x,y,z_um", "X (px),Y (px),Z (µm)", "posX,posY,z", "x_um,y,zpos"])
    },
    "cloud.off": f"OFF\n# remark\n5 1 0\n{SPACED}3 0 1 2\n",
    "modelnet.off": f"OFF5 0 0\n{SPACED}",
    "packed.csv.gz": gzip.compress(f"x,y,z\n{ROWS}".encode()),
    "text.ply": f"ply\nformat ascii 1.0\n{LISTS}end_header\n"
    + "".join(f"2 7 8 {row}\n" for row in SPACED.splitlines()),
    "binary.ply": f"ply\nformat binary_big_endian 1.0\n{LISTS}end_header\n".encode()
    + b"".join(struct.pack(f">B{k}i3f", k, *range(k), *point) for k, point in enumerate(SOLID)),
    "sites.geojson": json.dumps({"type": "FeatureCollection", "features": FEATURES}),
}


@pytest.mark.parametrize("name", READABLE)
def test_every_coordinate_is_read(saved, name):
    np.testing.assert_array_equal(read_points(saved(name, READABLE[name])).points, SOLID)


def test_a_score_is_no_axis_and_a_struct_holds_points(saved, tmp_path):
    assert read_points(saved("a.csv", f"x,y,z_score\n{ROWS}")).points.shape == (5, 2)
    for content in {"points": SOLID, "note": "cells"}, dict(zip("xyz", SOLID.T, strict=True)):
        savemat(tmp_path / "a.mat", {"data": content})
        np.testing.assert_array_equal(read_points(tmp_path / "a.mat").points, SOLID)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", f"MYFORMAT\n5 0 0\n{SPACED}", "line 2: may be a count"),
        ("a.csv", "label,l,p,s,defined\na,1,2,3,1\nb,0,0,0,0\n", r"line 3 \(defined is 0\).*--skip-empty"),
        ("a.tps", "LM=2\n-1 -1\n3 4\n", "-1 marks a missing landmark"),
        (
            "a.csv",
            "index,axis-0,axis-1,axis-2\n" + "".join(f"{k},{k // 3},{k}.5,1.{k}\n" for k in range(6)),
            "If it is time",
        ),
        ("a.csv.gz", gzip.compress(ROWS.encode(), mtime=0)[:-9], "cut-off gzip"),
        ("a.ply", READABLE["binary.ply"][:-3], "declares 5 points but holds 4"),
        ("a.geojson", '{"type": "Feature", "geometry": {"type": "Polygon"}}', "not a point"),
        ("a.txt", f"# vtk DataFile Version 3.0\n{SPACED}", "VTK.*PLY"),
        ("points3D.txt", f"# 3D point list with one line of data per point:\n{SPACED}", "COLMAP.*model_converter"),
        *((f"a.{kind.lower()}", b"\0\1", kind) for kind in ("STL", "LAS", "FITS", "Parquet")),
    ],
)
def test_what_would_be_misread_is_refused_with_its_cause(saved, name, content, message):
    with pytest.raises(ValueError, match=message):
        read_points(saved(name, content))


def test_napari_frames_are_sets_and_a_signed_tps_landmark_is_a_place(saved):
    film = saved("a.csv", "index,axis-0,axis-1,axis-2\n" + "".join(f"{k},{k // 3},{k}.5,1.{k}\n" for k in range(6)))
    assert read_points(film, ["axis-2", "axis-1"], select="1").points.tolist() == [[1.3, 3.5], [1.4, 4.5], [1.5, 5.5]]
    assert len(read_points(saved("a.tps", "LM=3\n-1 -1\n1 1\n1 -1\n")).points) == 3


@pytest.mark.parametrize(
    "text",
    [
        "scorer,s,s,s,s\nbodyparts,nose,nose,tail,tail\ncoords,x,y,x,y\nday/a.png,1,2,3,4\nday/b.png,,,7,8\n",
        "scorer,s,s,s,s,s,s\nindividuals,m,m,m,m,m,m\nbodyparts,nose,nose,nose,tail,tail,tail\n"
        "coords,x,y,likelihood,x,y,likelihood\n0,1,2,0.9,3,4,0.9\n1,,,0,7,8,0.9\n",
        "track,frame_idx,instance.score,nose.x,nose.y,nose.score,tail.x,tail.y\nt,0,1,1,2,1,3,4\nt,1,1,,,,7,8\n",
    ],
)
def test_a_row_of_a_pose_table_is_a_set(saved, text):
    first, second = read_point_sets(saved("poses.csv", text))
    assert first.points.tolist() == [[1, 2], [3, 4]] and first.tags == {"label": ["nose", "tail"]}
    assert second.points.tolist() == [[7, 8]] and second.tags == {"label": ["tail"]}


def test_ids_are_kept_and_can_be_chosen(saved):
    path = saved("cells.csv", "cell_id,x_centroid,y_centroid,well\naa-1,1.5,2,A1\nab-1,3.5,4,A2\n")
    assert read_points(path).tags["id"] == ["aa-1", "ab-1"] and read_points(path, id_column="well").tags["id"] == [
        "A1",
        "A2",
    ]
    assert match(read_points(path), read_points(path)).indices.tolist() == [0, 1]


def test_tps_landmarks_lie_on_their_picture_in_pixels(saved, tmp_path):
    Image.new("RGB", (50, 80)).save(tmp_path / "photo.png")
    for name in "ab":
        saved(f"{name}.tps", "LM=2\n10 20\n30 70\nIMAGE=photo.png\nSCALE=0.5\n")
    np.testing.assert_allclose(read_folder(tmp_path)[0].x, [[10, 60], [30, 10]])
    np.testing.assert_allclose(read_points(tmp_path / "a.tps").points, [[5, 10], [15, 35]])


@pytest.mark.parametrize(
    ("text", "weight"),
    [
        ("a b\nb c\n", 1),
        ("gene1,gene2\na,b\nb,c\n", 1),
        ("sep=;\nMy graph\nsource;target\na;b\nb;c\n", 1),
        ("# remark\na\tb\t2\nb\tc\t2\n", 2),
        (",Target,Source,Weight,Type\n0,b,a,2,x\n1,c,b,2,x\n", 2),
        ("gene;other;strength\na;b;2,5\nb;c;2,5\n", 2.5),
        ("a b {'weight': 2}\nb c {'weight': 2}\n", 2),
        ("a,b,2\nb,a,2\nb,c,2\nc,b,2\n", 2),
    ],
)
def test_edge_lists_as_people_save_them(saved, text, weight):
    graph = read_edges(saved("edges.txt", text))
    assert graph.names == ["a", "b", "c"] and not graph.shows_direction
    np.testing.assert_array_equal(graph.matrix(False).toarray(), weight * np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]))


@pytest.mark.parametrize(
    ("text", "message"), [("", "no edges"), ("a,b,1\nb,c,nan\n", "line 2"), ("a,b\nc\n", "line 2")]
)
def test_bad_edge_lists_are_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_edges(saved("edges.txt", text))


def test_a_rewritten_file_keeps_its_mode_and_a_failed_write_names_it(saved):
    (path := saved("secret.csv", "old")).chmod(0o600)
    with replacing(path) as file:
        file.write(b"new")
    with pytest.raises(OSError, match=r"secret\.csv"), replacing(path):
        raise OSError(28, "No space left on device")
    assert path.stat().st_mode & 0o777 == 0o600 and path.read_text() == "new"


def test_uint8_sift_and_opencvs_columns_of_points(rng):
    x, counts = rng.random((30, 2)), rng.exponential(25, (2, 30, 128)).clip(0, 255).astype(np.uint8)
    as_floats = match(x, x, x_features=counts[0].astype(np.float32), y_features=counts[1].astype(np.float32))
    as_given = match(x[:, None], x[:, None], x_features=counts[0], y_features=counts[1])
    np.testing.assert_array_equal(as_given.log_probs, as_floats.log_probs)
