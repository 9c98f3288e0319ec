import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from torch_atgm.atomic import replacing
from torch_atgm.files.points import read_points

POINTS = [[1.5, -2.0], [30.25, 4.0], [1200.5, 0.125], [7.0, 8.0]]
CLEAN = "x,y\n1.5,-2\n30.25,4\n1200.5,0.125\n7,8\n"
BODY = CLEAN.removeprefix("x,y\n")


def numbered(header, first=0, template="{k},{row}"):
    return header + "".join(template.format(k=k, row=row) + "\n" for k, row in enumerate(BODY.split(), first))


@pytest.fixture
def read(tmp_path):
    def read(content, name="points.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        BODY,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
        ("Größe der Punkte\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")),
        *(text.replace(",", gap) for text in (CLEAN, BODY) for gap in ("\t", "   ", ", ", ";", " | ")),
        *(text.replace(",", gap).replace(".", ",") for text in (CLEAN, BODY) for gap in ";\t "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        'x,y\n"1,5",\u22122\n"30,25",4\n"1.200,5","0,125"\n7,+8\n',
        "Survey of 12 May, 2024, sheet 3\n\n" + CLEAN,
        "Exported points,\n" + CLEAN,
        "4\n" + BODY,
        "# made by hand, 1, 2\n" + CLEAN.replace("7,8", "#9,9\n7,8") + "// end",
        "# y x\n-2 1.5\n4 30.25\n0.125 1200.5\n8 7\n",
        "Y,score,X\n-2,9,1.5\n4,9,30.25\n0.125,9,1200.5\n8,9,7\n",
        "X (px),Y (px)\n" + BODY,
        "posX,posY\n" + BODY,
        numbered(" ,X,Y\n", 1),
        numbered(",0,1\n"),
        numbered("x,y, \n", template="{row},{k}"),
        numbered("Unnamed: 0,x,y\n"),
        numbered("#,x,y\n"),
        numbered("x,y\n", 1),
        numbered("", template="p{k},{row}"),
        numbered("id,x,y\n", template="#{k},{row}"),
        numbered("note,x,y\n", template='"two\nlines, {k}",{row}'),
        numbered("x,y,z score\n", template="{row},{k}"),
    ],
)
def test_text_as_people_save_it(read, content):
    assert read(content).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("30.25", ""), "points.csv: line 3: column 'x' is empty"),
        (CLEAN.replace("30.25", "#N/A"), "line 3: column 'x' holds '#N/A'"),
        (CLEAN.replace("0.125", "nan"), "line 4: column 'y' holds 'nan'"),
        (BODY.replace("1.5", "l.5"), "line 1: column 1 holds 'l.5'"),
        (BODY.replace("1.5,-2", "1.5"), "line 1: has 1 cells"),
        (BODY.replace("1.5,-2", "1.5,"), "line 1: column 2 is empty"),
        ("nan nan\n1 2\n3 4\n", "line 1: column 1"),
        ("x y\n1 2\n3\n5 6\n", "line 3: has 1 cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2: has 4 cells"),
        ("x;y\n1.5;2\n3,5;4\n", "line 3: '3,5' has a decimal comma"),
        ("x\ty\n1,234\t2\n3\t4\n", "line 2: .*--decimal"),
        (numbered(""), "column 1 may be an id or a coordinate.*--columns"),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "header or a point"),
        ("lat,lon\n" + BODY, "no columns named x and y.*--columns"),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: 'Total' looks like a summary"),
        ("x,y,x\n1,2,3\n", "several sets"),
        ("1 2 3 4 5\n6 7 8 9 0\n", "5 columns of numbers"),
        ('id,x,y\n"a,1,2\nb,3,4\n', "line 2: a quotation mark"),
        ("x,y\n", "no points"),
        ("", "no points"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read(numbered(""), columns=["2", "3"]).points.tolist() == POINTS
    assert read("lat,lon\n" + BODY, columns=["LON", "lat"]).points[:, ::-1].tolist() == POINTS
    assert read("x\ty\n1,234\t2\n", decimal=".").points.tolist() == [[1234, 2]]
    assert read("id,x,y\n点,1,2\n".encode("shift_jis"), encoding="shift_jis").tags == {"id": ["点"]}


def test_ids_and_labels_stay_text(read):
    file = read("Label,z,ID,y,x\nnose,3,007,2,1\n")
    assert file.points.tolist() == [[1, 2, 3]] and file.tags == {"id": ["007"], "label": ["nose"]}


@pytest.mark.parametrize(("name", "encoding"), [("é", "cp1252"), ("ğ", "cp1254"), ("é", "utf-16-be")])
def test_a_name_in_another_encoding_needs_the_flag(read, name, encoding):
    content = f"id,x,y\n{name},1,2\n".encode(encoding)
    with pytest.raises(ValueError, match="--encoding"):
        read(content)
    assert read(content, encoding=encoding).tags == {"id": [name]}


def test_other_bytes_in_a_title_change_no_number(read):
    assert read("Größe\r\nid;X (µm);Y (µm)\r\na;1,5;2\r\nb;3;4\r\n".encode("cp1252")).points.tolist() == [
        [1.5, 2],
        [3, 4],
    ]


def test_a_set_is_picked_or_refused(read):
    assert read("frame,x,y\n7,0,1\n7,2,3\n", select=7).points.tolist() == [[0, 1], [2, 3]]
    assert read("frame,x,y\n1,0,1\n2,2,3\n2,4,5\n", select=2).points.tolist() == [[2, 3], [4, 5]]
    assert len(read("LM=2\n0 1\n2 3\nID=fish\n", select="fish").points) == 2
    for content in "frame,x,y\n7,0,1\n7,2,3\n", "x,y\n0,1\n2,3\n", "LM=2\n0 1\n2 3\nID=fish\n":
        for wanted in "2", "#2":
            with pytest.raises(ValueError, match="has no set"):
                read(content, select=wanted)


def test_a_row_of_types_under_the_header_is_skipped(read):
    file = read("NAME,X,Y,Z,kind\nTYPE,numeric,numeric,numeric,group\nc1,1,2,3,glia\nc2,4,5,6,glia\n")
    assert file.points.tolist() == [[1, 2, 3], [4, 5, 6]] and file.tags == {"id": ["c1", "c2"]}


@given(
    points=st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 2), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t "),
    header=st.booleans(),
)
def test_written_floats_come_back_exactly(tmp_path_factory, points, delimiter, header):
    path = tmp_path_factory.mktemp("floats") / "points.txt"
    path.write_text("\n".join(delimiter.join(map(str, row)) for row in [("x", "y")] * header + points))
    assert read_points(path).points.tolist() == [list(point) for point in points]


X, Y = np.array(POINTS).T.tolist()


@pytest.mark.parametrize(
    "content",
    [
        POINTS,
        {"units": "px", "points": POINTS},
        {"y": Y, "x": X},
        [{"y": y, "x": x, "id": f"p{x}"} for x, y in POINTS],
        {"x": dict(enumerate(X)), "y": dict(enumerate(Y))},
        {"columns": ["y", "x"], "index": [0, 1, 2, 3], "data": [row[::-1] for row in POINTS]},
        dict(zip("abcd", POINTS, strict=True)),
        {name: {"y": y, "x": x} for name, (x, y) in zip("abcd", POINTS, strict=True)},
    ],
)
def test_json(read, content):
    assert read(json.dumps(content), "points.json").points.tolist() == POINTS


def test_array_files(tmp_path):
    np.save(tmp_path / "plain.npy", POINTS)
    np.save(tmp_path / "fields.npy", np.rec.fromarrays([Y, X], names="y,x"))
    np.savez(tmp_path / "columns.npz", y=Y, x=X)
    savemat(tmp_path / "transposed.mat", {"pts_coord": [X, Y], "count": 4})
    for path in list(tmp_path.iterdir()):
        assert read_points(path).points.tolist() == POINTS, path
    np.savez(tmp_path / "two.npz", first=np.zeros((4, 2)), second=POINTS)
    assert read_points(tmp_path / "two.npz", ["second"]).points.tolist() == POINTS
    with pytest.raises(ValueError, match=r"'first', 'second'.*--columns"):
        read_points(tmp_path / "two.npz")


def test_pickles_and_damaged_arrays_are_refused(tmp_path, read):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled objects are never loaded"):
        read_points(tmp_path / "objects.npy")
    for name in "broken.mat", "broken.npz":
        with pytest.raises(ValueError, match=f"{name}: is not a readable"):
            read(b"PK\x03\x04 cut short", name)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
