"""The search of a `Problem`. Small pairs get the dense search as a batch; any other pair gets hypothesis selection."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_atgm.assignment.solve import is_feasible
from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.frames import EVEN
from torch_atgm.modes import to_host
from torch_atgm.options import Options, warn
from torch_atgm.progress import progress_bar
from torch_atgm.search.answer import finish
from torch_atgm.search.effort import FALLBACK_ENTRIES, LARGE_ENTRIES, VERIFIED_ENTRIES, Effort, dense_bytes
from torch_atgm.search.generators import Generators
from torch_atgm.search.given_match import fitted_to, trusted_matches, with_limits_lifted
from torch_atgm.search.large.outputs import SparseOutputs
from torch_atgm.search.outputs import Outputs
from torch_atgm.search.pair import HostPair, host_pair
from torch_atgm.search.problem import Problem
from torch_atgm.search.selection import select_hypothesis
from torch_atgm.search.small.outputs import DenseOutputs
from torch_atgm.search.small.run import dense_search
from torch_atgm.search.verification import Hypothesis
from torch_atgm.tensors import to_device

# Fewer points than this cannot be told to lie evenly.
_FEW = 16


def search(
    problem: Problem, options: Options, effort: Effort, temperature: Tensor | float, hints: Tensor | None
) -> list[tuple[list[int], Outputs]]:
    """Outputs, each with the pairs that it covers; the later one counts. `hints` are (B, m) likely partners or -1."""
    pairs, searcher = list(range(len(problem.x))), _Searcher(options, effort, temperature)
    if problem.large or options.motion != "smooth" or problem.reach is not None:
        return [([k], searcher.selected(problem.single(k), None if hints is None else hints[k])) for k in pairs]
    dense = searcher.dense(problem)
    return [
        (pairs, dense),
        *(([k], searcher.selected(problem.single(k), None, dense.single(k))) for k in _to_verify(dense)),
    ]


def explain(
    problem: Problem, options: Options, temperature: Tensor | float, indices: Tensor, confidence: Tensor
) -> Outputs:
    """The map, energy and evidence of another method's (B, m) `indices`, in which it has this `confidence`."""
    problem = with_limits_lifted(problem, indices, confidence, options.max_rotation is not None)
    if not problem.large:
        return DenseOutputs(problem, indices, temperature, trusted=trusted_matches(indices, confidence, problem))
    answer = fitted_to(host_pair(problem, options), indices[0].cpu().numpy(), confidence[0].cpu().double().numpy())
    return SparseOutputs(problem, answer, temperature)


@torch.no_grad()
def _to_verify(dense: DenseOutputs) -> list[int]:
    """The dense model suits a few scattered points. Other sets may lie evenly, or be several objects."""
    problem = dense.problem
    if problem.weighted or problem.x.shape[2] not in (2, 3):
        return []
    if min(problem.allowed.shape[1:]) < _FEW:
        return dense.unexplained
    rows, columns = problem.assigner.rows, problem.assigner.columns
    squared = squared_distances(problem.y, problem.y).masked_fill(~problem.y_mask[:, None], torch.inf)
    gaps = squared.topk(2, largest=False).values[..., 1].clamp_min(0).masked_fill(~problem.y_mask, 0)
    even = gaps.sum(1) * columns < (1 + EVEN**2) * gaps.sqrt().sum(1).square()
    flags = to_host((rows * columns > VERIFIED_ENTRIES) | (even & (torch.minimum(rows, columns) >= _FEW)))
    return [place for place, flag in enumerate(flags) if flag or place in dense.unexplained]


class _Searcher:
    def __init__(self, options: Options, effort: Effort, temperature: Tensor | float) -> None:
        self._options, self._effort, self._temperature = options, effort, temperature

    def dense(self, problem: Problem) -> DenseOutputs:
        if self._options.lap == "scipy":
            warn("lap='scipy' does not reach the dense search, whose compiled loop has an exact solver of its own")
        answer = dense_search(problem, self._effort)
        return DenseOutputs(problem, answer.indices, self._temperature, answer)

    def selected(self, problem: Problem, hint: Tensor | None, dense: DenseOutputs | None = None) -> Outputs:
        """For one pair without padding, whose `dense` search may be done already."""
        pair = host_pair(problem, self._options)
        style = {"desc": "matched", "unit": " points", "unit_scale": True, "delay": 1, "leave": False, "miniters": 0}
        with progress_bar(self._options.progress, pair.fewer, **style) as report:
            generators = Generators(pair, report)
            first = [] if dense is None else [_hypothesis(dense)]
            if dense is None and not problem.large and pair.motion == "smooth":
                first = self._dense_hypotheses(problem, pair, generators, False)
            is_done = bool(first)
            first += [] if hint is None else generators.from_partners(hint[: len(pair.x)])
            selection = select_hypothesis(
                pair,
                generators,
                first,
                lambda found: [] if is_done else self._dense_hypotheses(problem, pair, generators, found),
            )
        if isinstance(winner := selection.winner.hypothesis.fit, DenseOutputs):
            return winner.verified(selection.evidence, to_device(selection.posterior_support, problem.x))
        return SparseOutputs(problem, finish(pair, selection), self._temperature)

    def _dense_hypotheses(
        self, problem: Problem, pair: HostPair, generators: Generators, found: bool
    ) -> list[Hypothesis]:
        """The dense search is slow, so only a pair that has `found` nothing else gets it at a larger size."""
        m, n = len(pair.x), len(pair.y)
        most = 4 * LARGE_ENTRIES if found or pair.unary is not None or pair.even else FALLBACK_ENTRIES
        needed = dense_bytes(m, n, pair.x.dim, self._effort, pair.mirror)
        too_large = m * n > (LARGE_ENTRIES if pair.thin else most) or max(m, n) ** 2 > 4 * FALLBACK_ENTRIES
        if too_large or needed > self._options.memory_limit_gb * 2**30:
            return []
        within_reach = _within_reach(problem.densified(), pair)
        dense = self.dense(within_reach)
        if pair.motion == "smooth" and within_reach.shape == problem.shape:
            return [_hypothesis(dense)]
        return list(generators.from_partners(dense.indices[0]))


def _hypothesis(dense: DenseOutputs) -> Hypothesis:
    (_, m, dim), n = dense.problem.x.shape, dense.problem.y.shape[1]
    placed, inliers, odds = dense.held_out()
    whole = inliers if len(inliers) > dim else None
    return Hypothesis(dense, placed, dim * math.log(m * n), 0, odds, whole, bool(dense.unexplained))


def _within_reach(problem: Problem, pair: HostPair) -> Problem:
    """With the matches that move too far forbidden. If that leaves no full match, the problem becomes a partial one."""
    if pair.reach == math.inf:
        return problem
    allowed = problem.allowed & to_device(
        pair.allows(np.arange(len(pair.x))[:, None], np.arange(len(pair.y))), problem.x
    )
    is_full = problem.shape != "partial" and bool(is_feasible(allowed, problem.x_mask, problem.y_mask))
    assigner = replace(problem.assigner, forbidden=~allowed)
    return replace(problem, assigner=assigner, shape=problem.shape if is_full else "partial")
