"""Matching one pair of graphs, in whatever form they come."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_atgm.functional import match
from torch_atgm.matching import Matching
from torch_atgm.pipeline.stepping import check_memory


def match_graphs(a: Any, b: Any, **options: Any) -> Matching:
    """Match the nodes of `a` to those of `b`: square arrays or tensors, sparse matrices, or NetworkX graphs.

    An entry is the weight of the edge from its row to its column, as a strength or as a distance, and 0 is no edge.
    A NetworkX graph's nodes count in the order of ``list(graph)``, and its edges weigh their "weight", or 1.
    `options` are those of `match`; `x` and `y` among them are the nodes' coordinates.
    """
    check_memory(_size(a), _size(b), True, options.get("memory_limit_gb", 16.0))  # before a sparse graph is made dense
    x, y = options.pop("x", None), options.pop("y", None)
    return match(x, y, x_edges=_matrix("a", a), y_edges=_matrix("b", b), **options)


def _size(graph: Any) -> int:
    return int(graph.shape[0]) if sparse.issparse(graph) else len(graph)


def _matrix(name: str, graph: Any) -> Any:
    if hasattr(graph, "adj"):
        import networkx  # whoever passes such a graph has it

        try:
            return networkx.to_numpy_array(graph, dtype=np.float32)
        except (TypeError, ValueError) as error:
            raise TypeError(f"the 'weight' of every edge of {name} must be a number: {error}") from None
    if sparse.issparse(graph):
        return graph.toarray()
    return graph.to_dense() if isinstance(graph, Tensor) and graph.layout != torch.strided else graph
