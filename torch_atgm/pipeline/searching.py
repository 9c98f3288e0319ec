"""The search of a chunk: the dense one for its small pairs, and the judge for each pair that needs a hearing."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_atgm.geometry.cloud import Cloud
from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.maps import Motion
from torch_atgm.options import Options
from torch_atgm.pipeline.batching import Chunk, dense_bytes
from torch_atgm.pipeline.dense_outputs import DenseOutputs
from torch_atgm.pipeline.outputs import Outputs
from torch_atgm.pipeline.sparse_outputs import SparseOutputs
from torch_atgm.search.answer import finish
from torch_atgm.search.effort import FALLBACK_ENTRIES, LARGE_ENTRIES, VERIFIED_ENTRIES
from torch_atgm.search.generators import Generators, Matches, Report
from torch_atgm.search.large.sparse_unary import SparseUnary
from torch_atgm.search.pair import EVEN, HostPair
from torch_atgm.search.selection import select_hypothesis
from torch_atgm.search.small.run import search
from torch_atgm.search.verification import Hypothesis
from torch_atgm.steps.descriptors import NEUTRAL_COST, UNARY_NATS
from torch_atgm.tensors import to_device, to_host


def searched(chunk: Chunk, options: Options, temperature: Tensor | float, hints: Tensor | None = None) -> list[Outputs]:
    """Where two outputs cover one pair, the later stands. `hints` are (B, m) likely partners or -1."""
    if chunk.large or options.motion != "smooth" or options.max_shift is not None:
        places = range(len(chunk.members))
        return [_verified(chunk.single(k), options, temperature, None if hints is None else hints[k]) for k in places]
    dense = _dense(chunk, temperature)
    return [dense, *(_verified(chunk.single(k), options, temperature, None, dense.single(k)) for k in _referred(dense))]


def _dense(chunk: Chunk, temperature: Tensor | float) -> DenseOutputs:
    answer = search(chunk.problem, chunk.effort)
    return DenseOutputs(chunk, answer.indices, temperature, answer)


@torch.no_grad()
def _referred(dense: DenseOutputs) -> list[int]:
    """A few scattered points are the dense model's own ground. Others may lie evenly, or be several objects."""
    problem = dense.problem
    if problem.weighted or problem.x.shape[2] not in (2, 3) or min(problem.allowed.shape[1:]) < 16:
        return dense.unexplained if not problem.weighted and problem.x.shape[2] in (2, 3) else []
    rows, columns = problem.assigner.rows, problem.assigner.columns
    squared = squared_distances(problem.y, problem.y).masked_fill(~problem.y_mask[:, None], torch.inf)
    gaps = squared.topk(2, largest=False).values[..., 1].clamp_min(0).masked_fill(~problem.y_mask, 0)
    even = gaps.sum(1) * columns < (1 + EVEN**2) * gaps.sqrt().sum(1).square()
    flags = to_host((rows * columns > VERIFIED_ENTRIES) | (even & (torch.minimum(rows, columns) >= 16)))
    return [place for place, flag in enumerate(flags) if flag or place in dense.unexplained]


def _verified(
    chunk: Chunk, options: Options, temperature: Tensor | float, hint: Tensor | None, dense: DenseOutputs | None = None
) -> Outputs:
    pair = host_pair(chunk, options)
    m, n = len(pair.x), len(pair.y)

    def from_dense(decided: bool) -> Iterable[Hypothesis]:
        """It is dear, so only a pair that has nothing else to go by gets it at a larger size."""
        most = 4 * LARGE_ENTRIES if decided or pair.unary is not None or pair.even else FALLBACK_ENTRIES
        most = LARGE_ENTRIES if pair.thin or pair.reach < math.inf else most
        affordable = dense_bytes(m, n, pair.x.dim, options, chunk.effort) <= options.memory_limit_gb * 2**30
        if dense is not None or m * n > most or not affordable:
            return []
        if pair.motion == "smooth" and pair.reach == math.inf:
            return [_hypothesis(_dense(chunk.densified(), temperature))]
        return generators.from_matches(_matches(_dense(_gated(chunk.densified(), pair), temperature).indices[0]))

    with _progress(chunk, options.progress) as report:
        generators = Generators(pair, report)
        first = [] if dense is None else [_hypothesis(dense)]
        first += [] if hint is None else generators.from_matches(_matches(hint[:m]))
        selection = select_hypothesis(pair, generators, first, from_dense)
    if isinstance(winner := selection.winner.hypothesis.fit, DenseOutputs):
        return winner.verified(selection.evidence, to_device(selection.posterior_support, chunk.problem.x))
    return SparseOutputs(chunk, finish(pair, selection), temperature)


def _matches(partners: Tensor) -> Matches:
    columns = partners.cpu().numpy()
    return Matches(np.flatnonzero(columns >= 0), columns[columns >= 0])


def _hypothesis(dense: DenseOutputs) -> Hypothesis:
    (_, m, dim), n = dense.problem.x.shape, dense.problem.y.shape[1]
    placed, inliers, odds = dense.held_out()
    whole = inliers if len(inliers) > dim else None
    return Hypothesis(dense, placed, dim * math.log(m * n), 0, odds, whole, bool(dense.unexplained))


def _gated(chunk: Chunk, pair: HostPair) -> Chunk:
    """With the matches that move too far forbidden, which may leave no full match."""
    if pair.reach == math.inf:
        return chunk
    problem = chunk.problem
    allowed = to_device(pair.allows(np.arange(len(pair.x))[:, None], np.arange(len(pair.y))), problem.x)
    assigner = replace(problem.assigner, forbidden=~(problem.allowed & allowed))
    return replace(chunk, problem=replace(problem, assigner=assigner, shape="partial"))


@torch.no_grad()
def host_pair(chunk: Chunk, options: Options) -> HostPair:
    problem, unary = chunk.problem, None
    x, y = (Cloud(side[0].detach().cpu().double().numpy()) for side in (problem.x, problem.y))
    scale = float(problem.scales.unary) * (1 if problem.fit_unary else UNARY_NATS)
    if problem.features is not None:
        x_features, y_features = (side[0].detach().cpu().float() for side in problem.features)
        unary = SparseUnary(None, (x_features, y_features), problem.fit_unary, scale)
    elif problem.unary is not None:
        matrix = problem.unary[0].detach().masked_fill(~problem.allowed[0], torch.inf)
        unary = SparseUnary(matrix.cpu(), None, problem.fit_unary, scale)

    frames = (
        part.detach().cpu().double().numpy()[0, 0] for frame in (chunk.x_frame, chunk.y_frame) for part in frame[1:]
    )
    x_centre, x_radius, y_centre, y_radius = frames
    known = np.full(len(x), -1) if problem.known is None else problem.known[0].cpu().numpy()
    return HostPair(
        x,
        y,
        home=Motion(np.eye(x.dim) * x_radius / y_radius, (x_centre - y_centre) / y_radius),
        unary=None if unary is None else unary.weighed(np.arange(len(x)), np.arange(len(y))),
        known=known,
        motion=options.motion,
        reach=math.inf if options.max_shift is None else options.max_shift / y_radius.item(),
        limit=math.pi if (known >= 0).sum() > 1 else math.radians(problem.max_rotation),
        mirror=problem.mirror,
        partial=options.partial,
        dustbin_cost=(problem.unmatched_cost - NEUTRAL_COST) * options.partial,
        geometry=float(chunk.geometry),
    )


@contextmanager
def _progress(chunk: Chunk, shown: bool) -> Iterator[Report]:
    """Counts the points matched so far. A quick match shows nothing."""
    if not shown:
        yield lambda _: None
        return
    total = min(chunk.rows.shape[1], chunk.columns.shape[1])
    with tqdm(total=total, desc="matched", unit=" points", unit_scale=True, delay=1, leave=False, miniters=0) as bar:
        # Hypotheses come and go, so the count is kept within its bounds.
        yield lambda change: bar.update(min(max(bar.n + change, 0), total) - bar.n)
