"""Matching one pair of graphs, in whatever form they come."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_atgm.functional import match
from torch_atgm.graphs.memory import graph_bytes
from torch_atgm.matching import Matching
from torch_atgm.pipeline.stepping import check_bytes


def match_graphs(a: Any, b: Any, **options: Any) -> Matching:
    """Match the nodes of `a` to those of `b`: square arrays or tensors, sparse matrices, or NetworkX graphs.

    An entry is the weight of the edge from its row to its column, as a strength or as a distance, and 0 is no edge.
    A NetworkX graph's nodes count in the order of ``list(graph)``, and its edges weigh their "weight", or 1.
    `options` are those of `match`; `x` and `y` among them are the nodes' coordinates.
    """
    for name, graph in ("a", a), ("b", b):
        if not hasattr(graph, "adj") and not sparse.issparse(graph) and _depth(graph) > 2:
            raise ValueError(
                f"{name} has more than two axes, and match_graphs takes one pair. For several kinds of edge, "
                "give each kind a weight of its own in one matrix; for a batch of pairs, use ATGMLayer"
            )
    m, n = _size(a), _size(b)
    # Before a sparse graph is made dense.
    check_bytes(graph_bytes(m, n), 1, m, n, True, options.get("memory_limit_gb", 16.0))
    x, y = options.pop("x", None), options.pop("y", None)
    return match(x, y, x_edges=_matrix("a", a), y_edges=_matrix("b", b), **options)


def _compact(weights: np.ndarray) -> np.ndarray:
    """In float32, which halves the memory, unless the weights' unit is beyond it."""
    sizes = np.abs(weights[np.isfinite(weights) & (weights != 0)])
    return weights.astype(np.float32) if ((sizes > 1e-30) & (sizes < 1e30)).all() else weights


def _size(graph: Any) -> int:
    return int(graph.shape[0]) if sparse.issparse(graph) else len(graph)


def _depth(graph: Any) -> int:
    if isinstance(graph, list | tuple):
        return 1 + (_depth(graph[0]) if graph else 0)
    return int(getattr(graph, "ndim", 0))


def _matrix(name: str, graph: Any) -> Any:
    if hasattr(graph, "adj"):
        import networkx  # whoever passes such a graph has it

        try:
            return _compact(networkx.to_numpy_array(graph))
        except (TypeError, ValueError) as error:
            raise TypeError(f"the 'weight' of every edge of {name} must be a number: {error}") from None
    if sparse.issparse(graph):
        return graph.toarray()
    return graph.to_dense() if isinstance(graph, Tensor) and graph.layout != torch.strided else graph
