"""No command loses a user's file, or takes an outdated result for done."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torch_atgm import read_points
from torch_atgm.datasets import read_folder
from torch_atgm.files import read_point_sets
from torch_atgm.files.table_output import table_bytes
from torch_atgm.learning import Atlas, MatchingModel, save_model


@pytest.fixture
def shape(atgm, rng):
    """Five noisy copies of it lie in 0.csv to 4.csv."""
    points = 100 * rng.random((12, 2))
    for k in range(5):
        np.savetxt(f"{k}.csv", points + rng.normal(0, 0.2, points.shape), "%g", ",", header="x,y", comments="")
    Path("a.edges").write_text("ann bo 1\nbo cy 5\ncy di 9\nbo di 3\n")
    return points


def write_foreign(path, shape):
    """A user's own file of the same format."""
    if path.suffix in (".png", ".jpg"):
        Image.new("RGB", (8, 8)).save(path)
    elif path.suffix == ".npy":
        np.save(path, shape)
    elif path.suffix == ".pt":
        save_model(MatchingModel(), path)
    elif path.suffix in (".xyz", ".ply", ".svg", ".pdf"):
        np.savetxt(path, shape)
    else:
        path.write_bytes(table_bytes({"x": shape[:, 0].tolist(), "y": shape[:, 1].tolist()}, path))


@pytest.mark.parametrize(
    "line",
    [
        *(f"match 0.csv 1.csv -o out.{suffix}" for suffix in ("csv", "tsv", "json", "xlsx", "csv.gz")),
        *(f"match 0.csv 1.csv --moved out.{suffix}" for suffix in ("csv", "npy", "ply", "xyz")),
        *(f"match 0.csv 1.csv --plot out.{suffix}" for suffix in ("png", "jpg", "svg", "pdf")),
        "match 0.csv 1.csv --save-transform out.pt",
        "apply map.pt 0.csv -o out.csv",
        "graphs a.edges a.edges -o out.csv",
        "atlas 0.csv 1.csv 2.csv -o out.csv",
        "atlas 0.csv 1.csv 2.csv -o out.pt",
        "label 0.csv --model atlas.pt -o out.csv",
        "demo -o out.png",
    ],
)
def test_an_output_replaces_only_its_own_kind(atgm, shape, line):
    if line.startswith(("apply", "label")):
        atgm("match", "0.csv", "1.csv", "--save-transform", "map.pt")
        atgm("atlas", "0.csv", "1.csv", "2.csv", "-o", "atlas.pt")
    write_foreign(path := Path(line.split()[-1]), shape)
    before = path.read_bytes()
    status, _, err = atgm(*line.split())
    assert status == 1 and "choose another name" in err and path.read_bytes() == before
    path.write_bytes(b"")
    assert [atgm(*line.split())[0] for _ in range(2)] == [0, 0]
    if "--moved" in line:
        np.testing.assert_allclose(read_points(path).points, shape, atol=1)


def test_a_list_spares_foreign_files_in_its_folder(atgm, shape):
    Path("pairs.csv").write_text("0.csv,1.csv,notes\n0.csv,2.csv,fine\n")
    Path("out").mkdir()
    for name in "notes", "summary":
        Path(f"out/{name}.csv").write_text("my,own\n")
    status, _, err = atgm("match", "--pairs", "pairs.csv", "-o", "out")
    assert status == 1 and "1 matched" in err and Path("out/_summary.csv").exists()
    assert Path("out/notes.csv").read_text() == Path("out/summary.csv").read_text() == "my,own\n"


def test_a_list_is_matched_again_when_anything_changed(atgm, shape, rng):
    def model():
        save_model(MatchingModel(feature_dim=4, layer={"method": "frank_wolfe"}), "model.pt")

    def features():
        np.save("1.features.npy", rng.random((12, 4)))

    def matched(*flags):
        return "1 matched" in atgm("match", "--pairs", "pairs.csv", "-o", "out", "--model", "model.pt", *flags)[2]

    Path("pairs.csv").write_text("0.csv,1.csv\n")
    np.save("0.features.npy", rng.random((12, 4)))
    features()
    for change in (
        model,
        features,
        lambda: Image.new("L", (9, 9)).save("0.png"),
        lambda: Path("2.csv").replace("0.csv"),
        model,
    ):
        change()
        assert matched() and not matched()
    assert matched("--mirror")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_ids_come_back_from_our_own_table(atgm, suffix):
    ids = ["=1+1", "007", "+49", "-x", "@home", "1e3"]
    Path("a.csv").write_text("id,x,y\n" + "".join(f"{name},{k},{k * k % 7}\n" for k, name in enumerate(ids)))
    assert atgm("match", "a.csv", "a.csv", "--moved", f"moved.{suffix}")[0] == 0
    assert read_points(f"moved.{suffix}").tags["id"] == ids


def test_a_molecule_keeps_its_elements(atgm):
    frame = "4\nenergy -56.2 0.1 3\nN 0 0 0.1\nH 0 0.9 -0.3\nH 0.8 -0.5 -0.3\nCl -1.4 -0.9 -0.6\n"
    Path("a.xyz").write_text(frame)
    Path("film.xyz").write_text(2 * frame)
    status, out, _ = atgm("match", "a.xyz", "a.xyz", "--moved", "moved.xyz")
    assert status == 0 and "source_element" in out and [one.name for one in read_point_sets("film.xyz")] == ["1", "2"]
    assert read_points("moved.xyz").tags == read_points("a.xyz").tags == {"element": ["N", "H", "H", "Cl"]}


@pytest.mark.parametrize("header", [" ,X,Y", "id,x,y", "x,y"])
def test_rows_in_no_order_are_no_labels(atgm, rng, header):
    points = rng.random((20, 2))
    for k in range(6):
        rows = np.c_[1:21, rng.permutation(points)][:, header == "x,y" :]
        np.savetxt(f"{k}.csv", rows, "%g", ",", header=header, comments="")
    with pytest.raises(ValueError, match="unlabelled"):
        read_folder(".")
    status, _, err = atgm("atlas", ".", "-o", "atlas.pt")
    assert status == 1 and "--unlabelled" in err and len(read_folder(".", in_order=True)) == 30
    assert atgm("atlas", ".", "-o", "atlas.pt", "--unlabelled")[0] == 0


@pytest.mark.parametrize(("noise", "dim"), [(0, 2), (1e-5, 3)])
def test_an_atlas_of_nearly_equal_sets_names_a_noisier_one(rng, noise, dim):
    points = rng.random((15, dim))
    atlas = Atlas.fit([points + rng.normal(0, noise, points.shape) for _ in range(9)], [range(15)] * 9)
    assert atlas.match(points + rng.normal(0, 0.004, points.shape)).indices.tolist() == list(range(15))
