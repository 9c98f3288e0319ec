"""`atgm graphs A B`."""

import math
from argparse import Namespace

import numpy as np
import torch

from torch_atgm.cli import kinds
from torch_atgm.cli.devices import checked_device
from torch_atgm.cli.hints import known_files, known_partners
from torch_atgm.cli.messages import note, say
from torch_atgm.cli.output import check_outputs, write
from torch_atgm.files import PointFile
from torch_atgm.files.csv_output import Chance
from torch_atgm.files.edge_list import EdgeList
from torch_atgm.files.edges import read_edges
from torch_atgm.files.table_output import check_table_name
from torch_atgm.graph_matching import match_graphs


def _is_directed(a: EdgeList, b: EdgeList) -> bool:
    """By the files' own word, or else by how they list their edges."""
    said = {graph.directed for graph in (a, b)} - {None}
    if len(said) > 1:
        raise ValueError(
            "one file says that its graph is directed and the other that it is not; pass --directed or --no-directed"
        )
    return bool(said.pop()) if said else a.shows_direction or b.shows_direction


@torch.no_grad()
def run_graphs(arguments: Namespace) -> int:
    paths = arguments.source, arguments.target
    check_outputs({kinds.NODE_MATCHES: arguments.output}, [*paths, *known_files(arguments)])
    check_table_name(arguments.output)
    columns = [given.split(",") for given in arguments.columns or ()]
    if len(columns) > 2:
        raise ValueError("--columns may be given once, or twice if A and B differ")
    a, b = (
        read_edges(path, arguments.encoding, columns[k % len(columns)] if columns else None, arguments.decimal)
        for k, path in enumerate(paths)
    )
    directed = _is_directed(a, b) if arguments.directed is None else arguments.directed
    for path, graph in zip(paths, (a, b), strict=True):
        note(arguments, f"{path}: {graph.describe(directed)}")

    nodes = (PointFile(np.zeros((len(graph.names), 0)), {"id": graph.names}) for graph in (a, b))
    known = known_partners(arguments, *nodes) if arguments.known else np.full(len(a.names), -1)
    # The graphs follow the one tensor to its device.
    options = {"known": torch.from_numpy(known).to(checked_device(arguments.device)), "partial": arguments.partial}
    matrices = (graph.matrix(directed) for graph in (a, b))
    result = match_graphs(*matrices, memory_limit_gb=arguments.memory_limit_gb, **options)
    kept = float(result.edges_kept)
    # Rounded down, so that 100% means every edge.
    note(arguments, f"the match keeps {math.floor(1000 * kept + 1e-4) / 10:g}% of the edges of {paths[0]}")
    if (evidence := float(result.evidence)) <= 0 and kept < 1:
        say(f"warning: nothing shows that the graphs match (evidence {evidence:.0f} nats), so the result may be chance")
    partners = [b.names[column] if column >= 0 else "" for column in result.indices.tolist()]
    confidence = list(map(Chance, result.confidence.tolist()))
    write({"source_id": a.names, "target_id": partners, "confidence": confidence}, arguments.output)
    return 0
