"""The files of the field's programs."""

import io
import json
import struct
import warnings

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_atgm.files import read_point_sets, read_points

FLAT = [[1.5, -2.0], [30.25, 4.0], [7.0, 8.5]]
SOLID = [[1.5, -2.0, 3.0], [30.25, 4.0, 0.5], [7.0, 8.5, -1.0]]
RAS = [[-x, -y, z] for x, y, z in SOLID]


def lines(template, points):
    return "".join(template.format(*point, k=k) + "\n" for k, point in enumerate(points, 1))


def fcsv(frame, points, tail=""):
    header = f"# Markups fiducial file version = 5.6\n# CoordinateSystem = {frame}\n"
    return (
        header
        + "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
        + lines("{k},{0},{1},{2},0,0,0,1,1,1,0,F-{k},," + tail, points)
    )


def ply(form, count=3):
    header = f"ply\nformat {form} 1.0\nelement vertex {count}\nproperty uchar red\n" + lines(
        "property float {0}", "xyz"
    )
    header += "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    if form == "ascii":
        return (header + lines("9 {0} {1} {2}", SOLID) + "3 0 1 2\n").encode()
    return (
        header.encode()
        + b"".join(struct.pack(f"{'<' if 'little' in form else '>'}B3f", 9, *point) for point in SOLID)
        + b"\0"
    )


def pcd(form, count=3):
    header = "VERSION .7\nFIELDS n x y z\nSIZE 2 4 4 8\nTYPE U F F F\nCOUNT 2 1 1 1\n"
    header += f"WIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA {form}\n"
    if form == "ascii":
        return (header + lines("7 7 {0} {1} {2}", SOLID)).encode()
    if form == "binary":
        return header.encode() + b"".join(struct.pack("<2H2fd", 7, 7, *point) for point in SOLID)
    fields = struct.pack("<6f3d", *np.array(SOLID).T.ravel())
    # Two bytes as they are, a copy that repeats them for ten more, and the rest in two plain runs.
    packed = b"\x01\x07\x00" + b"\xe0\x01\x01" + b"\x17" + fields[:24] + b"\x17" + fields[24:]
    return header.encode() + struct.pack("<II", len(packed), 60) + packed


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def matlab_7_3():
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as store:
        store["points"] = np.array(SOLID).T
    return file.getvalue()


def markups(frame, points):
    return {
        "coordinateSystem": frame,
        "controlPoints": [{"label": f"F-{k}", "position": p} for k, p in enumerate(points)],
    }


TPS = "LM=2\n" + lines("{0} {1}", 2 * np.array(FLAT[:2])) + "CURVES=1\nPOINTS=1\n14 17\nID=a\nSCALE=0.5\n"
FILES = {
    "lps.fcsv": (fcsv("LPS", SOLID), SOLID),
    "one.fcsv": (fcsv("1", SOLID), SOLID),
    "zero.fcsv": (fcsv("0", RAS), SOLID),
    "five.fcsv": (fcsv("RAS", RAS, "\r,2,0"), SOLID),
    "ras.mrk.json": (json.dumps({"markups": [markups("RAS", RAS)]}), SOLID),
    "slicer.csv": ("label,r,a,s\n" + lines("F{k},{0},{1},{2}", RAS), SOLID),
    "curves.tps": (TPS, FLAT),
    "tps.txt": ("LM3=3\r\n" + lines("{0} {1} {2}\r", SOLID).replace(".", ","), SOLID),
    "face.pts": ("version: 1\nn_points:  3\n{\n" + lines("{0} {1}", FLAT) + "}\n", FLAT),
    "labelme.json": (
        json.dumps({"shapes": [{"label": "a", "shape_type": "point", "points": [p]} for p in FLAT]}),
        FLAT,
    ),
    "napari.csv": ("index,axis-0,axis-1,axis-2\n" + lines("{k}.0,{2},{1},{0}", SOLID), SOLID),
    "spots.csv": (
        "LABEL,POSITION_X,POSITION_Y\n" + "Label,X,Y\n" * 2 + ",(µm),(µm)\n" + lines("ID{k},{0},{1}", FLAT),
        FLAT,
    ),
    "stars.cat": (
        "#   1 MAG_APER  [mag]\n#   3 Y_IMAGE  y\n#   4 X_IMAGE  x\n" + lines(" 17.1 18.2 {1} {0}", FLAT),
        FLAT,
    ),
    "cells.csv": ("Center_X,Center_Y,TrajectoryX,TrajectoryY\n" + lines("{0},{1},0,1", FLAT), FLAT),
    "track.csv": ("t,x,y\n" + lines("{k},{0},{1}", FLAT), FLAT),
    "colours.xyz": (lines("{0} {1} {2} 255 0 {k}", SOLID), SOLID),
    "mesh.obj": ("# made\nvn 0 0 1\n" + lines("v {0} {1} {2} 1 1 1", SOLID) + "f 1 2 3\n", SOLID),
    **{f"{form}.ply": (ply(form), SOLID) for form in ("ascii", "binary_little_endian", "binary_big_endian")},
    **{f"{form}.pcd": (pcd(form), SOLID) for form in ("ascii", "binary", "binary_compressed")},
    "book.xlsx": (
        workbook(notes=[["Measured in May"]], data=[["Title"], [], [None, "x", "y"], *([None, *p] for p in FLAT)]),
        FLAT,
    ),
    "new.mat": (matlab_7_3(), SOLID),
}
SEVERAL = {
    "frames.csv": ("Frame,x,y\n" + lines("0,9,{k}", FLAT) + lines("1,{0},{1}", FLAT), "1", "column 'Frame'"),
    "wings.csv": ("wing,id,x,y\n" + lines("l,{k},9,9", FLAT) + lines("r,{k},{0},{1}", FLAT), "r", "column 'wing'"),
    "two.tps": ("LM=1\n5 5\nID=b\n" + TPS, "a", "2 specimens: 'b', 'a'"),
    "bigwarp.csv": (lines('"Pt-{k}","true","9","9","{0}","{1}"', FLAT), "fixed", "'moving', 'fixed'"),
    "sheets.xlsx": (workbook(one=[[0.5, 1], [2, 3]], two=FLAT), "two", "2 sheets: 'one', 'two'"),
}


def written(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_its_points(tmp_path, name):
    content, points = FILES[name]
    assert read_points(written(tmp_path, name, content)).points.tolist() == points


@pytest.mark.parametrize("name", SEVERAL)
def test_several_sets_are_never_pooled_unasked(tmp_path, name):
    content, second, message = SEVERAL[name]
    path = written(tmp_path, name, content)
    with pytest.raises(ValueError, match=f"{message}.*--set"):
        read_points(path)
    sets = read_point_sets(path)
    assert [read_points(path, select=choice).points.tolist() for choice in (second, "#2")] == [FLAT, FLAT]
    assert len(sets) == 2 and len(read_points(path, select="all").points) == len(sets[0].points) + 3


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("steps.csv", "n,Track_TrajectoryX,Track_TrajectoryY\n1,2,3\n", "no positions.*steps"),
        ("flux.cat", "# 1 NUMBER\n# 2 FLUX_ISO\n# 3 MAG_AUTO\n1 2 3\n", "no positions such as X_IMAGE"),
        ("voxels.fcsv", fcsv("2", SOLID), "coordinate system '2'"),
        ("short.tps", "LM=999999999999\n1 2\n", "999999999998 points short"),
        ("gap.tps", "LM=2\n1 2\n-1 -1\n", "line 3.*--skip-empty"),
        ("short.pts", "n_points: 68\n{\n1 2\n}\n", "declares 68 points but holds 1"),
        *(
            (f"{form}.ply", ply(form, 10**15), "declares 10+ points but holds")
            for form in ("ascii", "binary_big_endian")
        ),
        ("one-more.ply", ply("ascii", 4), "cut off"),
        *((f"{form}.pcd", pcd(form, 10**15), "cut off") for form in ("ascii", "binary", "binary_compressed")),
        ("wide.csv", ",".join(f"column {k}a" for k in range(3000)) + "\n" + ",".join(["1"] * 3000), "and 2992 more"),
        ("blocks.txt", "first\n1 2\n3 4\nsecond\n1 2\n3 4\nthird\n1 2\n3 4\n", "may not be one plain table"),
        ("old.xls", b"\xd0\xcf\x11\xe0\0\0\0", r"older workbook; save it as \.xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_refusals_are_short_and_name_the_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_points(written(tmp_path, name, content))
    assert len(str(caught.value)) < 600 + len(str(tmp_path))


@pytest.mark.parametrize("delimiter", ",\t ")
def test_a_long_table_is_read_in_bulk_with_the_same_care(tmp_path, rng, delimiter):
    points = rng.random((3000, 2))
    rows = ["id,x,y", *(f"p{k},{x},{y}" for k, (x, y) in enumerate(points))]

    def read(**options):
        return read_points(written(tmp_path, "long.txt", "\n".join(rows).replace(",", delimiter)), **options)

    assert np.array_equal(read().points, points) and read().tags["id"][-1] == "p2999"
    rows[2500] = "p,NaN,1"
    assert read(skip_empty=True).rows[2498:2500].tolist() == [2498, 2500]
    with pytest.raises(ValueError, match="line 2501: column 'x' holds 'NaN'"):
        read()
    rows[2600] = "p,1"
    with pytest.raises(ValueError, match="line 2601: has 2 cells"):
        read()


@settings(max_examples=1200)
@given(
    name=st.sampled_from([name for name in FILES | SEVERAL if not name.endswith((".xlsx", ".mat"))]),
    seed=st.integers(0, 10**6),
)
def test_a_damaged_file_gives_finite_points_or_a_short_refusal(tmp_path_factory, name, seed):
    rng, content = np.random.default_rng(seed), (FILES | SEVERAL)[name][0]
    data = bytearray(content if isinstance(content, bytes) else content.encode())
    scraps = b"", b"\n", b",", b" ", b"-", b"9" * 25, b"nan", b'"', b"\0", b"=", b"0", b"[", b"1e999", rng.bytes(2)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        data[start : start + rng.choice([0, 1, 1, 3, 20, 999])] = scraps[rng.integers(len(scraps))]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is not UTF-8")
        try:
            sets = read_point_sets(written(tmp_path_factory.getbasetemp(), name, bytes(data)))
        except ValueError as error:
            assert name in str(error) and len(str(error)) < 800
        else:
            assert all(found.points.ndim == 2 and np.isfinite(found.points).all() for found in sets)


def test_real_files(data):
    folder = data / "point-files"
    older, newer = (read_points(folder / name) for name in ("gorilla.fcsv", "gorilla.mrk.json"))
    np.testing.assert_allclose(older.points, newer.points)
    assert older.describe().endswith("in LPS, converted from RAS")
    shapes = {"mouse.fcsv": (55, 3), "horse.ply": (48485, 3), "bunny.pcd": (397, 3), "sextractor2.cat": (5, 2)}
    assert {name: read_points(folder / name).points.shape for name in shapes} == shapes
    counts = {"fish.tps": 101, "wings.csv": 127, "trackmate.csv": 180, "bigwarp3d.csv": 2, "labelme.json": 3}
    assert {name: len(read_point_sets(folder / name)) for name in counts} == counts


def test_a_spreadsheet_error_behind_an_empty_column_is_no_comment(tmp_path):
    content = workbook(data=[["Title"], [None, "x", "y"], [None, "#DIV/0!", 1], *([None, *point] for point in FLAT)])
    with pytest.raises(ValueError, match="line 3: column 'x' holds '#DIV/0!'"):
        read_points(written(tmp_path, "book.xlsx", content))
