"""Graphs with edges, beside SciPy's FAQ and POT's entropic Gromov-Wasserstein."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import ot
from numpy.random import Generator
from scipy.optimize import quadratic_assignment
from tqdm import tqdm

from benchmarks.harness import Run
from benchmarks.peers import cheapest
from benchmarks.scoring import calibration_gap
from torch_atgm import match_many


class GraphPair(NamedTuple):
    """`given` are further arguments of the call, which the peers take only the unary of."""

    a: np.ndarray
    b: np.ndarray
    truth: np.ndarray
    given: dict[str, np.ndarray]


def _files(data: Path, pattern: str, *given: str) -> list[GraphPair]:
    paths = sorted((data / "graphs").glob(f"{pattern}.npz"))
    if not paths:
        raise FileNotFoundError(f"no {pattern}.npz under {data / 'graphs'}")
    files = [np.load(path) for path in paths]
    return [GraphPair(f["x_edges"], f["y_edges"], f["truth"], {name: f[name] for name in given}) for f in files]


def molecules(rng: Generator, data: Path, count: int = 60) -> list[GraphPair]:
    """MUTAG's first molecules, by Debnath et al., against themselves less two atoms. Unlike elements cost 1."""
    folder = data / "graphs" / "mutag"
    ends = np.loadtxt(folder / "MUTAG_A.txt", delimiter=",", dtype=int) - 1
    owners, elements = (np.loadtxt(folder / f"MUTAG_{name}.txt", int) for name in ("graph_indicator", "node_labels"))
    bonds = np.zeros((len(owners),) * 2, np.float32)
    bonds[*ends.T] = 1 + np.loadtxt(folder / "MUTAG_edge_labels.txt")
    pairs = []
    for number in range(1, count + 1):
        whole = rng.permutation(np.flatnonzero(owners == number))
        truth = rng.permutation(len(whole))[2:]
        part = whole[truth]
        unary = (elements[part, None] != elements[whole]).astype(np.float32)
        pairs.append(GraphPair(bonds[np.ix_(part, part)], bonds[np.ix_(whole, whole)], truth, {"unary": unary}))
    return pairs


def graph_suites(data: Path, seed: int) -> Iterator[tuple[str, list[GraphPair]]]:
    yield "Hermaphrodite worm", _files(data, "worm-hermaphrodite")
    yield "Male worm", _files(data, "worm-male")
    yield "Male worm, a part", _files(data, "worm-male-part-*")
    yield "School", _files(data, "school")
    yield "School, both cut", _files(data, "school-both-cut-*")
    yield "Network science", _files(data, "netscience")
    yield "Voles", _files(data, "voles")
    yield "Yeast", _files(data, "yeast")
    yield "Authors, with a unary", _files(data, "authors", "unary")
    yield "Bodies, geodesic distances", _files(data, "body-*")
    yield "Bodies, with coordinates", _files(data, "body-*", "x", "y")
    yield "Placed worms, with coordinates", _files(data, "worm-placed-*", "x", "y")
    yield "Molecules less two atoms", molecules(np.random.default_rng(seed), data)


def ours(pairs: list[GraphPair], **options: Any) -> list[Any]:
    given = {name: [pair.given[name] for pair in pairs] for name in pairs[0].given}
    xs, ys = (given.pop(side, [None] * len(pairs)) for side in "xy")
    edges = {"x_edges": [pair.a for pair in pairs], "y_edges": [pair.b for pair in pairs]}
    return match_many(xs, ys, **edges, **given, **options)  # type: ignore[arg-type]


def _scaled(edges: np.ndarray) -> np.ndarray:
    """The peers do better on the logarithm of a count."""
    edges = np.log1p(edges.astype(np.float64))
    return np.asarray(edges / edges.max())


def faq(pair: GraphPair) -> np.ndarray:
    size = max(len(pair.a), len(pair.b))
    a, b = (np.pad(_scaled(edges), (0, size - len(edges))) for edges in pair[:2])
    found = quadratic_assignment(a, b, options={"maximize": True}).col_ind[: len(pair.a)]
    return np.where(found < len(pair.b), found, -1)


def entropic_gw(pair: GraphPair, epsilon: float) -> np.ndarray:
    a, b, unary = _scaled(pair.a), _scaled(pair.b), pair.given.get("unary")
    # The gradient shrinks as the graphs get sparser, so the step is stated against it.
    options = {"epsilon": epsilon * float(np.sqrt((a**2).mean() * (b**2).mean())), "solver": "PPA", "max_iter": 100}
    with warnings.catch_warnings(action="ignore"):
        if unary is None:
            return cheapest(-ot.gromov.entropic_gromov_wasserstein(a, b, **options))
        costs = unary / unary.max() * (a**2).mean()
        return cheapest(-ot.gromov.entropic_fused_gromov_wasserstein(costs, a, b, **options))


def accuracy(pairs: list[GraphPair], found: list[np.ndarray]) -> float:
    return 100 * fmean((one == pair.truth)[pair.truth >= 0].mean() for pair, one in zip(pairs, found, strict=True))


def _scored(pairs: list[GraphPair], peer: Callable[[GraphPair], np.ndarray]) -> tuple[float, float]:
    start = time.perf_counter()
    return accuracy(pairs, [peer(pair) for pair in pairs]), time.perf_counter() - start


def _row(name: str, pairs: list[GraphPair]) -> list[object]:
    start = time.perf_counter()
    results = ours(pairs)
    found = [out.indices.numpy() for out in results]
    seconds, indices = time.perf_counter() - start, np.concatenate(found)
    right = indices == np.concatenate([pair.truth for pair in pairs])
    gap = calibration_gap(np.concatenate([out.confidence for out in results])[indices >= 0], right[indices >= 0])
    related = 100 * fmean(float(out.evidence) > 0 for out in results)
    gw, gw_seconds = max(_scored(pairs, partial(entropic_gw, epsilon=epsilon)) for epsilon in (0.1, 1))
    scores = accuracy(pairs, found), _scored(pairs, faq)[0], gw
    return [name, len(pairs), *scores, f"{seconds / gw_seconds:.2g}", f"{gap:.3f}", related]


def rewired(rng: Generator, edges: np.ndarray) -> np.ndarray:
    """An unrelated graph with about the same degrees and the same weights."""
    undirected = np.array_equal(edges, edges.T)
    starts, ends = np.nonzero(np.triu(edges, 1) if undirected else edges)
    other = np.zeros_like(edges)
    other[starts, rng.permutation(ends)] = edges[starts, ends]
    order = rng.permutation(len(edges))
    return (np.maximum(other, other.T) if undirected else other)[np.ix_(order, order)]


def run_graphs(run: Run) -> None:
    suites, rng = list(graph_suites(run.data, run.seed))[: 1 if run.quick else None], np.random.default_rng(run.seed)
    rows = []
    for name, pairs in tqdm(suites, "graphs"):
        sparse = [pair for pair in pairs if (pair.b != 0).mean() < 0.5 and not pair.given]
        decoys = [pair._replace(b=rewired(rng, pair.b)) for pair in sparse]
        fooled = 100 * fmean(float(out.evidence) > 0 for out in ours(decoys)) if decoys else None
        rows.append([*run.figure(f"graphs {name}", partial(_row, name, pairs)), fooled])
    header = ["Graphs", "Pairs", "torch-atgm", "FAQ", "Entropic GW", "Time over GW's", "Calibration gap"]
    run.publish("graphs", [*header, "% with `evidence` above 0", "The same, rewired"], rows)
