"""One graph, as people and their programs save it."""

import networkx
import numpy as np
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


VERTICES = '*Vertices 4\n1 "a"\n2 "b b" 0.1 0.2 box\n3 c\n4 "d"\n'
GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}<graph edgedefault="undirected">{}</graph></graphml>'
)
AB = '<node id="a"/><node id="b"/><edge source="a" target="b"/>'


@pytest.mark.parametrize(
    ("text", "nodes", "edges", "directed"),
    [
        (VERTICES + "*Arcs\n*Edges\n1 3 2\n3 1 0.5\n4 3 c Red", 4, {"a-c": 2.5, "c-d": 1}, False),
        (VERTICES + "*Arcs\n2 1\n*Edges\n3 4 2", 4, {"b b-a": 1, "c-d": 2, "d-c": 2}, True),
        (VERTICES + "*Edgeslist\n1 2 3 4\n3", 4, {"a-b b": 1, "a-c": 1, "a-d": 1}, False),
        (VERTICES + '*Arcslist :1 "likes"\n4 1 3\n*arcs\n2: 4 1 1e-1', 4, {"d-a": 1.1, "d-c": 1}, True),
        ("% two\n*Vertices 2\n*Matrix\n0 0.0\n3 0", 2, {"2-1": 3}, True),
        ("*Vertices 3 1\n*Matrix\n0 2", 3, {"1-3": 2}, False),
        ("*Vertices 3\n1 C\n2 C\n*Edges\n1 2", 3, {"1-2": 1}, False),
        ("*Network n\n*Vertices 2\n*Edges\n1 2\n*Partition p\n*Vertices 2\n1\n1", 2, {"1-2": 1}, False),
        (
            'graph [ # "one\nnode [ id 0 label "1e3" ] node [ id 1 label "graph [" ] node [ id 2 ]\n'
            "edge [ source 0 target 1 weight 2e-05 ] edge [ source 1 target 2 ] edge [ source 2 target 1 ] ]",
            3,
            {"1e3-graph [": 2e-5, "graph [-2": 2},
            False,
        ),
        (
            GRAPHML.format(
                "", f'<node id="g"><graph edgedefault="directed">{AB}</graph></node><edge source="g" target="a"/>'
            ),
            3,
            {"a-b": 1, "g-a": 1, "a-g": 1},
            True,
        ),
        (
            GRAPHML.format(
                '<key id="v" for="node" attr.name="name"/><key id="w" attr.name="weight"><default>2</default></key>',
                '<node id="n0"><data key="v">ann</data></node><node id="n1"/><edge source="n0" target="n1"/>'
                '<edge source="n1" target="n1"><data key="w">3</data></edge>',
            ),
            2,
            {"ann-n1": 2, "n1-n1": 3},
            False,
        ),
        ("from,to\n#ai,#ml\n#go,rust\n# so,far\nrust,#ai", 4, {"#ai-#ml": 1, "#go-rust": 1, "rust-#ai": 1}, None),
        ("source,target\n#ai,ann\n%ml,ann", 3, {"#ai-ann": 1, "%ml-ann": 1}, None),
        ("source,target\n#a,#b\n#c,a\nc,a", 5, {"#a-#b": 1, "#c-a": 1, "c-a": 1}, None),
        ("#ai ann\n#ml ann", 3, {"#ai-ann": 1, "#ml-ann": 1}, None),
        ("source,target\nann,bo\n# bo,cy\nann,cy", 3, {"ann-bo": 1, "ann-cy": 1}, None),
        ("#my network\n1 2\n# 7 2\n#second part\n2 3", 3, {"1-2": 1, "2-3": 1}, None),
        ("source,target\n1,2.0\n2,3.0\n1.10,1.1", 5, {"1-2": 1, "2-3": 1, "1.10-1.1": 1}, None),
    ],
)
def test_what_each_format_allows(tmp_path, text, nodes, edges, directed):
    graph = read(tmp_path, text)
    assert {"-".join(ends): weight for ends, weight in named(graph).items()} == pytest.approx(edges)
    assert len(graph.names) == nodes and graph.directed is directed


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (VERTICES + "*Edges\n1 5", "line 7: 5 is none of the 4 vertices"),
        (VERTICES + "*Edges\n1 2 nan", "not a finite number"),
        (VERTICES + "*Matrix\n0 1", "4 rows of 4"),
        (VERTICES + "*Events\nTI 1", r"\*Events is not read"),
        (2 * (VERTICES + "*Edges\n1 2\n"), "several Pajek networks"),
        ("*Vertices 99999999999\n*Edges\n1 2", "at most"),
        (GRAPHML.format("", AB + "<hyperedge/>"), "hyperedges"),
        (GRAPHML.format(f"<graph>{AB}</graph>", AB), "2 graphs"),
        ("source,target\nann,bo\n#ai,cy\nbo,cy", "line 3: .* may begin a remark or name a node"),
        ("#ai,bo\nann,bo\nbo,cy", "line 1: .* may begin a remark or name a node"),
        ("source,target\nann,bo\n#bo,cy\nann,cy", "line 3: .* may begin a remark or name a node"),
        ("#ai,ed\n#ml,flo\nann,bo\nbo,cy\nbo,di", "line 1: .* may begin a remark or name a node"),
        ("1 2\n#7 2\n2 3", "line 2: .* may begin a remark or name a node"),
        ("4\n2 1 3\n2 0 2\n2 1 3\n2 0 2", "LAD"),
        ("4\n1 1\n2 0 2\n2 1 3\n1 2", "LAD"),
        ("5 5\n2 5\n1 3\n2 4\n3 5\n1 4", "METIS|count the nodes"),
        ("4 6\n2 3 4\n1 3 4\n1 2 4\n1 2 3", "METIS"),
        ("c a path\np edge 3 2\ne 1 2\ne 2 3", "is no table"),
        ("0 1 0\n1 0 1\n0 1 0", "adjacency matrix without names"),
        ("user,friend\nann,bo\nbo,cy\ndi,ed", "may be titles"),
    ],
)
def test_a_graph_that_cannot_be_read_rightly_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize("write", [networkx.write_graphml, networkx.write_gml, networkx.write_pajek])
@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_come_back_as_they_were_written(tmp_path, write, seed):
    graph = networkx.gnp_random_graph(12, 0.2, seed, directed=seed % 2)
    weights = np.exp(np.random.default_rng(seed).normal(0, 10, graph.size()))
    networkx.set_edge_attributes(graph, dict(zip(graph.edges, weights.tolist(), strict=True)), "weight")
    write(networkx.relabel_nodes(graph, "node {}".format), tmp_path / "graph")
    found = read_edges(tmp_path / "graph")
    assert found.names == [f"node {k}" for k in graph] and found.directed == graph.is_directed()
    np.testing.assert_allclose(found.matrix(found.directed).toarray(), networkx.to_numpy_array(graph))
