from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from tests.helpers import column, easy_pair, run_python
from torch_atgm import read_points
from torch_atgm.datasets.transforms import turned
from torch_atgm.learning import MatchingModel, save_model


@pytest.fixture
def truth(rng, tmp_path):
    x, y, truth = easy_pair(rng, 12, 14)
    np.savetxt(tmp_path / "a.txt", x)
    np.savetxt(tmp_path / "b.txt", y)
    return truth.tolist()


@pytest.mark.parametrize("flags", [(), ("--method", "paper")])
def test_house(atgm, data, flags):
    status, out, _ = atgm("match", data / "house/label/house1", data / "house/label/house51", *flags)
    assert status == 0 and out.startswith("source,target,confidence\n0,0,") and column(out) == list(range(30))


def test_demo(atgm):
    status, out, _ = atgm("demo")
    assert status == 0 and float(out.split()[1].rstrip("%")) >= 95 and imread("atgm-demo.png").std() > 0.05


def test_output_and_plot_files(atgm, truth):
    assert atgm("match", "a.txt", "b.txt", "-o", "out/m.csv", "--plot", "m.png", "-q") == (0, "", "")
    assert column(Path("out/m.csv").read_text()) == truth and imread("m.png").std() > 0.05


def test_rotation_and_partial_flags_in_3d(atgm, rng):
    x = rng.standard_normal((20, 3))
    np.save("a.npy", np.concatenate([x, [[3, 3, 3]]]))
    np.save("b.npy", turned(np.concatenate([x, [[-3, 3, -3]]]), 150, rng))
    _, out, _ = atgm("match", "a.npy", "b.npy", "--max-rotation", 180, "--partial", "--plot", "m.svg")
    assert column(out) == [*range(20), -1]


def test_ids_are_carried_and_formulas_stay_text(atgm):
    Path("a.csv").write_text("id,x,y\n=SUM(A1),0,0\n-3,5,0\n@me,0,2\n")
    Path("b.csv").write_text('x,y,label\n0,2,"top, left"\n0,0,+o\n5,0,right\n')
    _, out, _ = atgm("match", "a.csv", "b.csv")
    assert column(out, "source_id") == ["'=SUM(A1)", "-3", "'@me"]
    assert column(out, "target_label") == ["'+o", "right", "top, left"]


def test_a_model_file(atgm, truth):
    save_model(MatchingModel(shift_weights="template", landmarks=12), "model.pt")
    assert column(atgm("match", "a.txt", "b.txt", "--model", "model.pt")[1]) == truth
    assert "needs all 12" in atgm("match", "b.txt", "a.txt", "--model", "model.pt")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.txt missing.txt", "missing.txt: No such file"),
        ("a.txt", "give two point files"),
        ("a.txt b.txt -o ./b.txt", "already an input"),
        ("a.txt b.txt -o link.txt", "already an input"),
        ("a.txt b.txt -o m.png --plot m.png", "already an input or an output"),
        ("a.txt b.txt --model m.pt --plot a.png", "already an input"),
        ("a.txt b.txt -o m.csv --plot m.doc", "must end in"),
        ("a.txt b.txt --max-rotation 200", "from 0 to 180"),
        ("a.txt b.txt --device cuda:99", "CUDA cards"),
        ("a.txt b.txt --model a.txt", "damaged"),
        ("a.txt b.txt --columns 1,2 --columns 1", "has 2 coordinates and"),
        ("a.txt b.txt --moved a.txt", "already an input"),
        ("a.txt b.txt --known 0=1,2=1", "contradictory"),
        ("a.txt b.txt --known 0=99", "B has no point with the row '99'"),
        ("a.txt b.txt --known shared", "A has no id column"),
        ("a.txt b.txt --descriptors b.txt b.txt", "one row for each of 12 points"),
        ("a.txt b.txt --partal", "unrecognized"),
    ],
)
def test_errors_are_one_line_and_change_nothing(atgm, truth, tmp_path, arguments, message):
    Path("link.txt").hardlink_to("a.txt")
    Path("a.png").touch()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = atgm("match", *arguments.split())
    assert status != 0 and out == "" and err.count("\n") == 1 and message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_many_pairs_survive_a_bad_one_and_resume(atgm, truth):
    Path("bad.txt").write_text("1 2\n3 oops\n")
    np.savetxt("big.txt", np.random.default_rng(0).random((9000, 2)))
    Path("list.csv").write_text(
        "target,source,name\nb.txt,a.txt,\nb.txt,bad.txt,\na.txt,a.txt,self\nbig.txt,big.txt,\n"
    )
    command = "match", "--pairs", "list.csv", "-o", "out", "--memory-limit-gb", 0.01
    status, _, err = atgm(*command)
    assert status == 1 and "line 3: bad.txt: line 2" in err and "line 5: x and y, 9000" in err
    assert "2 matched, 0 already done, 2 failed" in err
    assert column(Path("out/a__b.csv").read_text()) == truth and column(Path("out/self.csv").read_text()) == [
        *range(12)
    ]

    Path("bad.txt").write_text("1 2\n3 4\n")
    assert "1 matched, 2 already done, 1 failed" in atgm(*command)[2]
    summary = Path("out/summary.csv").read_text()
    assert float(column(summary, "evidence")[0]) > 0 and "would need" in column(summary, "error")[3]
    assert "3 matched, 0 already done" in atgm(*command, "--partial")[2]


def test_help_does_not_import_torch():
    code = """
import contextlib, sys
from torch_atgm_command import main
with contextlib.suppress(SystemExit):
    main(["match", "--help"])
print("torch" in sys.modules)
"""
    out = run_python("-c", code)
    assert "--max-rotation" in out and out.endswith("False\n")


def test_it_says_what_it_read_and_warns_of_chance(atgm, rng):
    np.savetxt("a.txt", rng.random((30, 2)))
    np.savetxt("b.txt", rng.random((30, 2)))
    status, _, err = atgm("match", "a.txt", "b.txt", "--partial")
    assert status == 0 and "a.txt: 30 points in 2D from columns 1, 2" in err
    assert "warning: nothing shows that the sets match" in err and "try --mirror, or --auto" in err


def test_auto_names_the_flags_that_explain_the_data(atgm, rng):
    x = rng.random((30, 2))
    np.save("a.npy", x)
    np.save("b.npy", x[:, ::-1])
    _, out, err = atgm("match", "a.npy", "b.npy", "--auto")
    assert column(out) == list(range(30)) and "explained by --mirror\n" in err


@pytest.mark.parametrize(
    "flags",
    [
        "--known 0=2,1=3",
        "--known a=c,b=d --known-by id",
        "--known known.csv --known-by id",
        "--known shared",
        "--descriptors a.npy b.npy --max-rotation 180",
    ],
)
def test_known_pairs_and_descriptors_turn_a_square(atgm, flags):
    Path("a.csv").write_text("id,label,x,y\na,P,0,0\nb,Q,1,0\nc,,1,1\nd,,0,1\n")
    Path("b.csv").write_text("id,label,x,y\na,,0,0\nb,,1,0\nc,P,1,1\nd,Q,0,1\n")
    Path("known.csv").write_text("source,target\na,c\nb,d\n")
    bits = np.array([[3], [12], [48], [192]], np.uint8)
    np.save("a.npy", bits)
    np.save("b.npy", np.roll(bits, 2, 0))
    assert column(atgm("match", "a.csv", "b.csv", *flags.split())[1]) == [2, 3, 0, 1]


def test_skipped_rows_and_chosen_frames_keep_their_numbers(atgm):
    rows = [f"{frame},{x},{y}" for frame in (0, 1) for x, y in ((0, 0), (9, 1), (4, 3), (1, 1), (7, 7))]
    rows[6] = "1,,"
    Path("a.csv").write_text("\n".join(["frame,x,y", *rows]))
    out = atgm("match", "a.csv", "a.csv", "--set", 1, "--set", 0, "--skip-empty")[1]
    assert column(out, "source") == ["5", "7", "8", "9"] and column(out) == [0, 2, 3, 4]


def test_moved_points_and_a_saved_transform_keep_slicers_frames_apart(atgm, rng):
    x = rng.random((12, 3))
    for name, frame, points in ("a.fcsv", "RAS", x * [-1, -1, 1]), ("b.fcsv", "LPS", 2 * x + 5):
        Path(name).write_text(
            f"# CoordinateSystem = {frame}\n" + "".join(f"{k},{u},{v},{w}\n" for k, (u, v, w) in enumerate(points))
        )
    assert column(atgm("match", "a.fcsv", "b.fcsv", "--moved", "m.csv", "--save-transform", "t.pt")[1]) == list(
        range(12)
    )
    assert (
        atgm("apply", "t.pt", "a.fcsv", "-o", "there.csv")[0]
        == atgm("apply", "t.pt", "m.csv", "--inverse", "-o", "back.csv")[0]
        == 0
    )
    for name, expected in ("m.csv", 2 * x + 5), ("there.csv", 2 * x + 5), ("back.csv", x):
        np.testing.assert_allclose(read_points(name).points, expected, atol=1e-4)
    assert "not a saved transform" in atgm("apply", "a.fcsv", "a.fcsv")[2]


def test_an_atlas_from_a_file_of_specimens_names_a_new_one(atgm, rng):
    shape, order = rng.random((9, 2)), rng.permutation(9)
    views = [turned(shape + 0.01 * rng.standard_normal(shape.shape), 40 * k, rng) for k in range(9)]
    Path("sets").mkdir()
    Path("sets/all.tps").write_text("".join("LM=9\n" + "".join(f"{u} {v}\n" for u, v in view) for view in views[1:]))
    np.savetxt("new.txt", views[0][order])
    assert atgm("atlas", "sets", "-o", "atlas.pt")[0] == 0
    assert column(atgm("label", "new.txt", "--model", "atlas.pt")[1], "label") == list(map(str, order))
    assert "is an atlas" in atgm("match", "new.txt", "new.txt", "--model", "atlas.pt")[2]


@pytest.fixture
def named(rng):
    """Ten points with the ids 1 to 10, and the same in reverse."""
    rows = [f"{k},{x},{y}\n" for k, (x, y) in enumerate(rng.random((10, 2)), 1)]
    return "id,x,y\n" + "".join(rows), "id,x,y\n" + "".join(rows[::-1])


@pytest.mark.parametrize("known", ["source_id,target_id\n1,1\n2,2\n3,3\n", "target,source\n9,0\n7,2\n", None])
def test_the_header_of_a_known_file_says_what_it_names(atgm, named, known):
    Path("a.csv").write_text(named[0])
    Path("b.csv").write_text(named[1])
    Path("known.csv").write_text(known or atgm("match", "a.csv", "b.csv")[1])
    assert column(atgm("match", "a.csv", "b.csv", "--known", "known.csv")[1]) == list(range(9, -1, -1))
    Path("known.csv").write_text("1,4\n#N/A,5\n")
    assert "line 2" in atgm("match", "a.csv", "b.csv", "--known", "known.csv")[2]


@pytest.mark.parametrize("suffix", ["ply", "xlsx", "npy", "tsv", "json", "csv.gz"])
def test_a_file_is_written_as_its_name_says(atgm, truth, suffix):
    assert atgm("match", "a.txt", "b.txt", "--moved", f"m.{suffix}", "--motion", "rigid", "--max-shift", 1)[0] == 0
    assert not Path(f"m.{suffix}").read_bytes().startswith(b"row,")
    np.testing.assert_allclose(read_points(f"m.{suffix}").points, np.loadtxt("b.txt")[truth], atol=0.02)
    status, _, error = atgm("match", "a.txt", "b.txt", "-o", "m.mat")
    assert status == 1 and "cannot write .mat" in error


def test_two_edge_lists_give_names(atgm, rng):
    edges = [(a, b, rng.integers(1, 50)) for a in range(20) for b in range(a) if rng.random() < 0.3]
    Path("a.csv").write_text("source,target,weight\n" + "".join(f"a{a},a{b},{w}\n" for a, b, w in edges))
    Path("b.txt").write_text("".join(f"b{b} b{a} {w}\n" for a, b, w in edges[::-1]))
    status, out, _ = atgm("graphs", "a.csv", "b.txt", "--known", "a3=b3")
    assert status == 0 and [name[1:] for name in column(out, "source_id")] == [
        name[1:] for name in column(out, "target_id")
    ]
    assert "no point with the id 'a99'" in atgm("graphs", "a.csv", "b.txt", "--known", "a99=b3")[2]


def test_an_atlas_from_files_without_labels(atgm, rng):
    shape = rng.standard_normal((12, 2))
    for k in range(6):
        np.savetxt(f"{k}.txt", rng.permutation(shape + 0.01 * rng.standard_normal(shape.shape)))
    assert atgm("atlas", ".", "-o", "atlas.pt", "--unlabelled")[0] == 0
    np.savetxt("a.xyz", shape)
    np.savetxt("b.xyz", 3 * shape[::-1])
    first, second = (column(atgm("label", name, "--model", "atlas.pt")[1], "label") for name in ("a.xyz", "b.xyz"))
    assert first == second[::-1] and len(set(first) - {""}) == 12
