"""One graph, as people and their programs save it."""

import networkx
import openpyxl
import pytest
from scipy.io import mmwrite

from tests.helpers import column
from torch_atgm.files.edges import read_edges

EDGES = [("ann", "bo", 1500), ("bo", "cy", 2), ("cy", "di", 3), ("di", "ed", 4), ("bo", "di", 5), ("ed", "ann", 6)]
WEIGHTED = {(start, end): weight for start, end, weight in EDGES}
PLAIN = dict.fromkeys(WEIGHTED, 1)


def lines(form):
    return "".join(form.format(*edge, row=row) + "\n" for row, edge in enumerate(EDGES))


def read(tmp_path, text, name="graph.csv", **options):
    (tmp_path / name).write_text(text)
    return read_edges(tmp_path / name, **options)


def named(graph):
    return {(graph.names[start], graph.names[end]): weight for (start, end), weight in graph.weights.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (lines("{0} {1} {2}"), WEIGHTED),
        ("0,1\n" + lines("{0},{1}"), PLAIN),
        (",source,target\n" + lines("{row},{0},{1}"), PLAIN),
        ("source,target,id\n" + lines("{0},{1},{row}"), PLAIN),
        ("id,from,to\n" + lines("{row},{0},{1}"), PLAIN),
        ("parent,child\n" + lines("{0},{1}"), PLAIN),
        ("pre,post,synapses\n" + lines("{0},{1},{2}"), WEIGHTED),
        ("#node1\tnode2\tcombined_score\n" + lines("{0}\t{1}\t{2}"), WEIGHTED),
        ("# my graph\n5 6\n" + lines("{0} {1} {2}"), WEIGHTED),
        (lines("{0} {1} {{'weight': np.float64({2})}}"), WEIGHTED),
    ],
)
def test_edge_lists(tmp_path, text, expected):
    assert named(read(tmp_path, text)) == expected


def test_what_a_table_leaves_open_is_asked(tmp_path):
    text = "source,target,weight\n" + lines('{0},{1},"{2:,}"')
    with pytest.raises(ValueError, match="--decimal"):
        read(tmp_path, text)
    assert named(read(tmp_path, text, decimal=".")) == WEIGHTED
    with pytest.raises(ValueError, match="--columns"):
        read(tmp_path, lines("kind,{0},{1},{2}"))
    assert named(read(tmp_path, lines("kind,{0},{1},{2}"), columns=["2", "3", "4"])) == WEIGHTED


@pytest.mark.parametrize(
    ("text", "directed"),
    [
        ("# Directed graph\n" + lines("{0} {1}"), True),
        ("# Undirected graph\n" + lines("{0} {1}"), False),
        ("Source,Target,Type\n" + lines("{0},{1},Directed"), True),
        (lines("{0} {1}"), None),
    ],
)
def test_a_files_own_word_on_direction(tmp_path, text, directed):
    assert read(tmp_path, text).directed is directed


@pytest.mark.parametrize("write", [networkx.write_graphml, networkx.write_gml, networkx.write_pajek])
def test_the_formats_of_networkx(tmp_path, write):
    graph = networkx.DiGraph()
    graph.add_weighted_edges_from(EDGES)
    write(graph, path := tmp_path / "graph")
    assert named(read_edges(path)) == WEIGHTED and read_edges(path).directed
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(ValueError, match="graph: "):
        read_edges(path)


def test_matrices_sif_and_workbooks(tmp_path):
    plain = read(tmp_path, lines("{0} {1} {2}"))
    mmwrite(tmp_path / "graph.mtx", plain.matrix(True))
    assert read_edges(tmp_path / "graph.mtx").weights == plain.weights
    rows = (
        ",".join([name, *map(str, row)]) for name, row in zip(plain.names, plain.matrix(True).toarray(), strict=True)
    )
    assert named(read(tmp_path, "\n".join([",".join(["", *plain.names]), *rows]))) == WEIGHTED
    with pytest.raises(ValueError, match=r"adjacency matrix, but .*Ann"):
        read(tmp_path, (tmp_path / "graph.csv").read_text().replace("ann", "Ann", 1))
    assert named(read(tmp_path, lines("{0} pp {1}"), "graph.sif")) == PLAIN
    book = openpyxl.Workbook()
    for row in ("Source", "Target", "Weight"), *EDGES:
        book.active.append(row)
    book.save(tmp_path / "graph.xlsx")
    assert named(read_edges(tmp_path / "graph.xlsx")) == WEIGHTED


def test_the_command_says_what_it_read_and_what_it_kept(atgm, tmp_path):
    (tmp_path / "a.csv").write_text("source,target,weight\n" + lines("{0},{1},{2}"))
    (tmp_path / "b.txt").write_text(lines("x {0}2 {1}2 {2}"))
    status, out, err = atgm("graphs", "a.csv", "b.txt", "--columns", "1,2,3", "--columns", "2,3,4")
    assert status == 0 and column(out, "target_id") == [f"{name}2" for name in column(out, "source_id")]
    assert "5 nodes, 6 undirected edges, from columns source, target, weight" in err and "keeps 100%" in err
