"""The steps for two graphs: several starts, mixed by the likelihood of where each ends."""

from typing import Any

import torch
from torch import Tensor

from torch_atgm.assignment.soft import SoftAssignment
from torch_atgm.assignment.solve import Backend
from torch_atgm.graphs.edges import EdgeLevels, EdgeTerm, mutual_best
from torch_atgm.graphs.nodes import NodeScores, NoGeometry
from torch_atgm.graphs.symmetry import shared_among_equivalent, with_ties_broken
from torch_atgm.modes import is_exporting, pytree, run_eagerly
from torch_atgm.steps.block import Geometry
from torch_atgm.steps.matcher import Dropout, Matcher, Outcome, Schedule
from torch_atgm.steps.network import BLOCKS, Network
from torch_atgm.steps.oracle import Oracle, SoftMatch
from torch_atgm.steps.own_terms import own_terms
from torch_atgm.steps.pairs import Pairs, Reach
from torch_atgm.steps.scores import scores_for
from torch_atgm.steps.support import Entries, Support, candidates_at, fits
from torch_atgm.steps.terms import LengthTerm, ShiftTerm
from torch_atgm.tensors import take_matched, to_matrix

_SCHEDULE = Schedule(steps=30, rounds=10, last_rounds=30, tracked=3)
# The shares at which the nodes' logits and the edges' begin, in each of three starts.
_STARTS = (0.01, 1.0), (1.0, 0.3), (1.0, 0.03)
# Neighbours are fitted to each other, so the odds between whole matches are too sure. In nats for each node:
_START_TEMPERATURE = 0.4
_SMALL_GRAPH = 128


class GraphOutcome(Outcome):
    """Its `state` is that of the last start."""

    def __init__(self, pairs: Pairs, network: Network, temperature: Tensor | float, backend: Backend) -> None:
        count, log_probs, nats = pairs.x.shape[0], list[Tensor](), list[Tensor]()
        # Small graphs wait on operators and not on memory, so their starts run as one batch.
        together = fits(pairs.x.shape[1], _SMALL_GRAPH) and fits(pairs.y.shape[1], _SMALL_GRAPH) and not pairs.terms
        copies = _repeated(pairs, len(_STARTS)) if together else pairs
        nodes, levels = _node_matcher(copies, network), EdgeLevels(copies)
        own = own_terms(copies, nodes.support.everything())
        for starts in [_STARTS] if together else [[start] for start in _STARTS]:
            shares = [torch.cat([pairs.x.new_full((count, 1, 1), start[k]) for start in starts]) for k in (0, 1)]
            edges = EdgeTerm(levels, torch.stack(shares), levels.loops, levels.first_table())
            super().__init__(nodes._replace(terms=(*nodes.terms, edges, *own)), temperature, backend)
            match = self.match(dense=True)
            log_probs += match.log_probs.chunk(len(starts))
            nats += self._log_likelihood_ratio(nodes, levels, mutual_best(match)).chunk(len(starts))

        weights = (torch.stack(nats) / (_START_TEMPERATURE * pairs.x_mask.sum(1).clamp_min(1))).log_softmax(0)
        mixed = (torch.stack(log_probs) + weights[..., None, None]).logsumexp(0)
        self.pairs, self.oracle = pairs, Oracle(pairs, slack=False)
        self._cache = {
            "dense": SoftMatch(candidates_at(pairs, Entries()), mixed, match.duals[-count:], match.unmatched[-count:])
        }
        # A caller's term may tell apart the nodes that the edges cannot.
        self._has_only_edges = not (pairs.x.shape[2] or pairs.terms or is_exporting())

    @torch.no_grad()
    def _log_likelihood_ratio(self, nodes: Matcher, levels: EdgeLevels, partners: Tensor) -> Tensor:
        """(B,) nats of a whole match, (B, m) `partners` or -1."""
        logits = nodes.logits(self.state._replace(terms=nodes.terms))[1] + levels.loops
        nats = levels.log_likelihood_ratio(partners) + take_matched(logits, partners).sum(1)
        for energy in self.pairs.terms:
            nats = nats - energy(to_matrix(partners, logits.shape[2], logits.dtype))
        return nats

    def soft(self, dropout: Dropout) -> SoftAssignment:
        return super().soft(Dropout())

    def _partners(self) -> Tensor:
        found = super()._partners()
        if not self._has_only_edges:
            return found
        return run_eagerly(with_ties_broken, self.pairs, found, self.rounded().log_probs)

    def confidence(self) -> Tensor:
        p = self.rounded().probabilities(self.log_probs())
        p = run_eagerly(shared_among_equivalent, self.pairs, p) if self._has_only_edges else p
        return take_matched(p, self.indices())


def _node_matcher(pairs: Pairs, network: Network) -> Matcher:
    """With every part but the edges. Those may favour any column, so all steps are dense."""
    dense = Support(pairs, is_wide=True), Oracle(pairs, slack=False), _SCHEDULE
    if not pairs.x.shape[2]:
        return Matcher(NodeScores(pairs), NoGeometry(pairs), (), *dense)
    scores = scores_for(pairs, network)
    geometry = Geometry(scores, network, frozen_from=(BLOCKS - 1) * scores.steps_per_block)
    return Matcher(scores, geometry, (ShiftTerm(scores, geometry.log_volume), LengthTerm(scores, geometry.y)), *dense)


def _repeated(pairs: Pairs, times: int) -> Pairs:
    """The whole batch so many `times` over."""
    count, reach = pairs.x.shape[0], pairs.reach

    def again(value: Any) -> Any:
        is_batch = isinstance(value, Tensor) and value.ndim > 1
        return torch.cat([value.expand(count, *value.shape[1:])] * times) if is_batch else value

    copies: Pairs = pytree.tree_map(again, pairs._replace(reach=None))
    reach = reach and Reach(reach.x.repeat(1, times, 1), reach.y.repeat(1, times, 1), reach.distance)
    return copies._replace(reach=reach)
