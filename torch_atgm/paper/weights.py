"""The paper's weights of F and G."""

import numpy as np
import torch
from scipy.spatial import Delaunay, QhullError
from torch import Tensor

from torch_atgm.geometry.distances import apart
from torch_atgm.geometry.weights import on_edges
from torch_atgm.modes import to_host


def inverse_lengths(lengths: Tensor, mask: Tensor) -> Tensor:
    """The paper's S: 1 / length on the complete graph, and 0 between coincident points."""
    return on_edges(lengths.reciprocal() * apart(lengths), mask)


def short_delaunay_edges(x: Tensor, counts: Tensor) -> Tensor:
    """The paper's graph for G, (B, m, m) bool: the Delaunay edges in the shorter of two k-means clusters."""
    graphs = np.zeros((*x.shape[:2], x.shape[1]), dtype=bool)
    for graph, points, count in zip(graphs, x.detach().cpu().numpy(), to_host(counts), strict=True):
        # Qhull would leave a duplicate point isolated; here it shares its twin's edges.
        places, place_of = np.unique(points[:count], axis=0, return_inverse=True)
        joined = _neighbours(places)
        first, second = np.nonzero(np.triu(joined, 1))
        lengths = np.linalg.norm(places[first] - places[second], axis=1)
        long = lengths > _two_means_border(lengths)
        joined[first[long], second[long]] = joined[second[long], first[long]] = False
        graph[:count, :count] = joined[np.ix_(place_of.ravel(), place_of.ravel())]
    return torch.from_numpy(graphs).to(x.device)


def _neighbours(points: np.ndarray) -> np.ndarray:
    """Delaunay adjacency within the subspace that the points span, so that flat sets work too."""
    left, spread, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    rank = int((spread > 1e-6 * spread[0]).sum())
    flat = left[:, :rank] * spread[:rank]
    complete = np.ones((len(points),) * 2, dtype=bool)
    if len(points) <= rank + 1 or rank > 3:  # triangulations grow exponentially with the dimension
        return complete
    if rank == 1:
        order = flat[:, 0].argsort()
        cells = np.stack([order[:-1], order[1:]], 1)
    else:
        try:
            cells = Delaunay(flat).simplices
        except QhullError:
            return complete
    joined = ~complete
    joined[cells[:, :, None], cells[:, None, :]] = True
    return joined


def _two_means_border(values: np.ndarray) -> float:
    """The border of the best split of `values` into two clusters; in one dimension, trying each is exact."""
    if len(values) < 2 or np.ptp(values) <= 1e-9 * values.max():
        return np.inf
    ordered = np.sort(values)
    size = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (size * size[::-1])
    return float(ordered[between.argmax() : between.argmax() + 2].mean())
