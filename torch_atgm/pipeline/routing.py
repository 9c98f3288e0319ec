"""Which search a pair gets. That follows from the pair alone."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_atgm.geometry.cloud import Cloud
from torch_atgm.model.unary import NEUTRAL_PRICE, UNARY_NATS
from torch_atgm.options import Options
from torch_atgm.paper.algorithm import solve_paper
from torch_atgm.pipeline.batching import Chunk, dense_bytes
from torch_atgm.pipeline.outputs import DenseOutputs, Outputs
from torch_atgm.pipeline.sparse_outputs import SparseOutputs
from torch_atgm.search.effort import LARGE_ENTRIES
from torch_atgm.search.large.local_warp import LargePair
from torch_atgm.search.large.run import Report, finish, from_alignment, grow, weighed
from torch_atgm.search.large.sparse_unary import SparseUnary
from torch_atgm.search.large.surfaces import align, is_surface, shares_points
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.run import search
from torch_atgm.tensors import to_host

# Up to so many entries the dense search is tried where no seed grows, and up to the second also where one grew over
# less than this share of the smaller set.
_FALLBACK_ENTRIES, _SECOND_OPINION_ENTRIES, _COVERED = 1200 * 1200, 4 * LARGE_ENTRIES, 0.9


def solve_chunk(chunk: Chunk, options: Options, temperature: Tensor | float) -> list[Outputs]:
    """The outputs of a chunk's pairs. Where two cover one pair, the later stands."""
    if options.method == "paper":
        indices, relaxed, _ = solve_paper(chunk.problem, options.outlier_rounds)
        return [DenseOutputs(chunk, indices, temperature, relaxed=relaxed)]
    if chunk.large:
        with _progress(chunk, options.progress) as report:
            return [_solve_large(chunk, options, temperature, report)]
    dense, unexplained = _solve_dense(chunk, temperature)
    parts: list[Outputs] = [dense]
    # Objects that move apart are beyond one warp, and growth has one for each.
    for place, inliers in unexplained.items() if not chunk.problem.weighted else ():
        single = chunk.single(place)
        if (refined := grow(pair := _large_pair(single), lambda _: None)) is None:
            continue
        anchors = refined.anchors
        several = anchors.groups.any() and len(anchors.rows) >= _COVERED * min(len(pair.x), len(pair.y))
        if not several and _COVERED * len(anchors.rows) <= inliers:
            continue
        if refined.evidence > to_host(dense.evidence()[place]):
            parts.append(SparseOutputs(single, finish(pair, refined, None), temperature))
    return parts


def _solve_dense(chunk: Chunk, temperature: Tensor | float) -> tuple[DenseOutputs, dict[int, int]]:
    energy = Energy(chunk.problem)
    indices, pool, slope, looseness, unexplained = search(energy, chunk.effort)
    if slope is not None:
        energy.reweigh(slope)
    if looseness is not None:
        energy.loosen(looseness)
    return DenseOutputs(chunk, indices, temperature, energy, pool), unexplained


def _solve_large(chunk: Chunk, options: Options, temperature: Tensor | float, report: Report) -> Outputs:
    pair = _large_pair(chunk)
    (m, dim), n = pair.x.points.shape, len(pair.y)
    affordable = dense_bytes(m, n, dim, options, chunk.effort) <= options.memory_limit_gb * 2**30
    refined, alignment = grow(pair, report), None
    if refined is not None:
        matched = refined.anchors.rows, refined.anchors.columns, refined.placement.placed
        resampled = dim == 3 and pair.unary is None and not shares_points(pair, *matched) and is_surface(pair)
        if resampled and (alignment := align(pair)).evidence > 0:
            return SparseOutputs(chunk, finish(pair, None, alignment), temperature)
        if affordable and m * n <= _SECOND_OPINION_ENTRIES and len(refined.anchors.rows) < _COVERED * min(m, n):
            dense = _solve_dense(chunk.densified(), temperature)[0]
            if to_host(dense.evidence()[0]) > refined.evidence:
                return dense
        return SparseOutputs(chunk, finish(pair, refined, None), temperature)

    affordable = affordable and m * n <= _FALLBACK_ENTRIES
    if not affordable or (dim == 3 and min(m, n) > 8 * dim and is_surface(pair)):
        alignment = align(pair)
    if alignment is None or (affordable and alignment.evidence <= 0):
        return _solve_dense(chunk.densified(), temperature)[0]
    if alignment.evidence <= 0:
        refined = from_alignment(pair, alignment, report)
    return SparseOutputs(chunk, finish(pair, refined, alignment), temperature)


@torch.no_grad()
def _large_pair(chunk: Chunk) -> LargePair:
    problem, unary = chunk.problem, None
    scale = float(problem.scales.unary) * (1 if problem.fit_unary else UNARY_NATS)
    if problem.features is not None:
        x_features, y_features = (side[0].detach().cpu().float() for side in problem.features)
        unary = SparseUnary(None, (x_features, y_features), problem.fit_unary, scale)
    elif problem.unary is not None:
        matrix = problem.unary[0].detach().masked_fill(~problem.allowed[0], torch.inf)
        unary = SparseUnary(matrix.cpu(), None, problem.fit_unary, scale)
    x, y = (Cloud(side[0].detach().cpu().double().numpy()) for side in (problem.x, problem.y))
    known = np.full(len(x), -1) if problem.known is None else problem.known[0].cpu().numpy()
    limit = math.pi if (known >= 0).sum() > 1 else math.radians(problem.max_rotation)
    partial = problem.shape == "partial"
    price = (problem.unmatched_cost - NEUTRAL_PRICE) * partial
    ratio, geometry = float(problem.radius_ratio), float(chunk.geometry)
    return weighed(LargePair(x, y, ratio, unary, known, limit, problem.mirror, partial, price, geometry))


@contextmanager
def _progress(chunk: Chunk, shown: bool) -> Iterator[Report]:
    """Counts the points matched so far. A quick match shows nothing."""
    if not shown:
        yield lambda _: None
        return
    total = min(chunk.rows.shape[1], chunk.columns.shape[1])
    with tqdm(total=total, desc="matched", unit=" points", unit_scale=True, delay=1, leave=False, miniters=0) as bar:
        yield bar.update
