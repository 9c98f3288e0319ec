"""`atgm graphs A B`."""

from argparse import Namespace

import numpy as np
import torch

from torch_atgm.cli.hints import known_files, known_partners
from torch_atgm.cli.matcher import checked_device
from torch_atgm.cli.messages import note, say
from torch_atgm.cli.output import check_outputs, write
from torch_atgm.files import PointFile
from torch_atgm.files.csv_output import Chance
from torch_atgm.files.edges import read_edges
from torch_atgm.files.table_output import check_table_name
from torch_atgm.graphs import match_graphs


@torch.no_grad()
def run_graphs(arguments: Namespace) -> int:
    paths = arguments.source, arguments.target
    check_outputs([arguments.output], [*paths, *known_files(arguments)])
    check_table_name(arguments.output)
    a, b = (read_edges(path, arguments.encoding) for path in paths)
    directed = a.shows_direction or b.shows_direction if arguments.directed is None else arguments.directed
    for path, graph in zip(paths, (a, b), strict=True):
        note(arguments, f"{path}: {len(graph.names)} nodes, {len(graph.weights)} {'un' * (not directed)}directed edges")

    nodes = (PointFile(np.zeros((len(graph.names), 0)), {"id": graph.names}) for graph in (a, b))
    known = known_partners(arguments, *nodes) if arguments.known else np.full(len(a.names), -1)
    # The graphs follow the one tensor to its device.
    options = {"known": torch.from_numpy(known).to(checked_device(arguments.device)), "partial": arguments.partial}
    matrices = (graph.matrix(directed).astype(np.float32) for graph in (a, b))
    result = match_graphs(*matrices, memory_limit_gb=arguments.memory_limit_gb, **options)
    if (evidence := float(result.evidence)) <= 0:
        say(f"warning: nothing shows that the graphs match (evidence {evidence:.0f} nats), so the result may be chance")
    partners = [b.names[column] if column >= 0 else "" for column in result.indices.tolist()]
    confidence = list(map(Chance, result.confidence.tolist()))
    write({"source_id": a.names, "target_id": partners, "confidence": confidence}, arguments.output)
    return 0
