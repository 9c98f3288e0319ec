"""One graph, as a file holds it."""

from collections.abc import Iterable
from typing import NamedTuple

from scipy.sparse import coo_array


class EdgeList(NamedTuple):
    """The nodes in the order of their first mention, and the weight of each edge as it is listed.

    `directed` is the file's own word on that, if it has one. `origin` says where the edges came from, in words.
    """

    names: list[str]
    weights: dict[tuple[int, int], float]
    directed: bool | None = None
    origin: str = ""

    @property
    def shows_direction(self) -> bool:
        """An undirected graph lists each edge once, or all of them both ways alike."""
        back = [
            self.weights.get((end, start)) == weight for (start, end), weight in self.weights.items() if start != end
        ]
        return any((end, start) in self.weights for start, end in self.weights if start != end) and not all(back)

    def matrix(self, directed: bool) -> coo_array:
        size, ends = len(self.names), tuple(zip(*self.weights, strict=True))
        matrix = coo_array((list(self.weights.values()), ends), (size, size))
        both_ways = matrix + matrix.T
        return matrix if directed else both_ways - both_ways.multiply((matrix != 0).multiply(matrix.T != 0)) / 2

    def describe(self, directed: bool) -> str:
        edges = {ends if directed else tuple(sorted(ends)) for ends, weight in self.weights.items() if weight}
        text = f"{len(self.names)} nodes, {len(edges)} {'un' * (not directed)}directed edges, from {self.origin}"
        zeros = sum(weight == 0 for weight in self.weights.values())
        return text + f"; {zeros} of weight 0 count as no edge" * bool(zeros)


def collected(
    edges: Iterable[tuple[str, str | None, float]], origin: str, directed: bool | None, nodes: Iterable[str] = ()
) -> EdgeList:
    """The weights of a repeated edge add up. An edge without a second end only names a node."""
    numbers, weights = {name: k for k, name in enumerate(dict.fromkeys(nodes))}, dict[tuple[int, int], float]()
    for first, second, weight in edges:
        start = numbers.setdefault(first, len(numbers))
        if second is not None:
            ends = start, numbers.setdefault(second, len(numbers))
            weights[ends] = weights.get(ends, 0) + weight
    if not weights:
        raise ValueError("lists no edges; write a row of two names, and perhaps a weight, for each")
    return EdgeList(list(numbers), weights, directed, origin)
