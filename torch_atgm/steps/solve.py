"""Running the steps on one batch: which objective, for how long, and the soft match that they end in."""

import torch
from torch import Tensor

from torch_atgm.steps.candidates import CANDIDATES, fits
from torch_atgm.steps.edges import EdgeTerm
from torch_atgm.steps.entries import Entries
from torch_atgm.steps.geometry import Prediction
from torch_atgm.steps.graphs import GraphObjective, PlainNodes, mutual_best
from torch_atgm.steps.loop import Iterate, Objective, Schedule, descend
from torch_atgm.steps.network import BLOCKS, Network
from torch_atgm.steps.oracle import SoftMatch, sinkhorn
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.points import PointObjective
from torch_atgm.tensors import readable

# With a unary, a pair takes one more step above each of these sizes, since inliers have farther to spread.
_SIZES = (48, 192)
_TRACKED = 2
_WITHOUT_UNARY = Schedule(steps=2 * BLOCKS, rounds=4, last_rounds=12, tracked=_TRACKED)
_WITH_EDGES = Schedule(steps=30, rounds=10, last_rounds=30, tracked=3)
# The shares at which the nodes' term and the edges' begin, in each of three starts.
_STARTS = (0.01, 1.0), (1.0, 0.3), (1.0, 0.03)
# Neighbours are fitted to each other, so the odds between whole matches are too sure. In nats for each node:
_START_TEMPERATURE = 0.4
_SMALL_GRAPH = 128


def schedule_for(pairs: Pairs) -> Schedule:
    """It follows from each pair's own size, so that padding changes nothing."""
    if pairs.x_edges is not None:
        return _WITH_EDGES
    if pairs.scores is None and pairs.features is None:
        return _WITHOUT_UNARY
    fewest, padded = BLOCKS - len(_SIZES), (pairs.x.shape[1], pairs.y.shape[1])
    steps = fewest + sum(not (fits(padded[0], size) and fits(padded[1], size)) for size in _SIZES)
    # Scores in nats may be far sharper than standardised ones, and then take more rounds to balance.
    rounds, last_rounds = (1, 8) if pairs.fit_scores else (2, 20)
    # Each step has layers of its own, which learn only if gradients pass through all of these few.
    schedule = Schedule(steps, rounds, last_rounds, tracked=BLOCKS if pairs.learns else _TRACKED)
    if steps == fewest:
        return schedule
    sizes = torch.maximum(pairs.x_mask.sum(1), pairs.y_mask.sum(1))[:, None]
    own_steps = fewest + (sizes > _SIZES[0]).long() + (sizes > _SIZES[1]).long()
    if readable(own_steps) and (own_steps == steps).all():
        return schedule
    return schedule._replace(own_steps=own_steps, fewest=fewest)


class Solution:
    """Where the steps end. The last call of the oracle is made when its match is first asked for."""

    def __init__(self, pairs: Pairs, objective: Objective, schedule: Schedule, temperature: Tensor | float) -> None:
        self.pairs, self.objective = pairs, objective
        self._rounds, self._temperature = schedule.last_rounds, temperature
        self.last: Iterate = descend(objective, pairs, schedule)
        self._matches: dict[bool, SoftMatch] = {}

    def match(self, dense: bool = False, keep: Tensor | None = None) -> SoftMatch:
        """At the candidates or, if `dense`, at all entries. Pairs outside (B,) `keep` get the unary alone."""
        dense = dense or self.is_dense
        if keep is None and dense in self._matches:
            return self._matches[dense]
        (candidates, logits), duals = self.objective.logits(self.last.state, dense, keep), self.last.duals
        assert duals is not None
        if keep is not None:
            duals = duals * keep[:, None]
        if isinstance(self._temperature, Tensor) or self._temperature != 1:
            logits, duals = logits / self._temperature, duals / self._temperature
        match = sinkhorn(self.pairs, candidates, logits, duals, self._rounds)
        if keep is None:
            self._matches[dense] = match
        return match

    @property
    def is_dense(self) -> bool:
        """Whether the candidates are all entries anyway."""
        pairs = self.pairs
        has_unary = pairs.scores is not None or pairs.features is not None
        return not has_unary or pairs.x_edges is not None or fits(pairs.y.shape[1], CANDIDATES)

    def prediction(self) -> Prediction:
        prediction: Prediction = self.last.state.prediction
        return prediction


class GraphSolution(Solution):
    """The mixture of several starts, each weighed by the likelihood of where it ends."""

    def __init__(self, pairs: Pairs, network: Network, temperature: Tensor | float) -> None:
        count, log_probs, nats = pairs.x.shape[0], list[Tensor](), list[Tensor]()
        # Small graphs wait on operators and not on memory, so their starts run as one batch.
        together = fits(pairs.x.shape[1], _SMALL_GRAPH) and fits(pairs.y.shape[1], _SMALL_GRAPH)
        copies = pairs.repeated(len(_STARTS)) if together else pairs
        nodes, edges = PointObjective(copies, network) if pairs.x.shape[2] else PlainNodes(copies), EdgeTerm(copies)
        for starts in [_STARTS] if together else [[start] for start in _STARTS]:
            shares = (
                torch.cat([pairs.x.new_full((count, 1, 1), one) for one in own]) for own in zip(*starts, strict=True)
            )
            objective = GraphObjective(copies, nodes, edges, torch.stack(list(shares)))
            super().__init__(copies, objective, _WITH_EDGES, temperature)
            match = self.match()
            log_probs += match.log_probs.chunk(len(starts))
            nats += objective.log_likelihood_ratio(self.last.state, mutual_best(match)).chunk(len(starts))
        weights = (torch.stack(nats) / (_START_TEMPERATURE * pairs.x_mask.sum(1).clamp_min(1))).log_softmax(0)
        mixed = (torch.stack(log_probs) + weights[..., None, None]).logsumexp(0)
        self.pairs = pairs
        self._matches = {
            True: SoftMatch(pairs.candidates(Entries()), mixed, match.duals[-count:], match.unmatched[-count:])
        }

    def match(self, dense: bool = False, keep: Tensor | None = None) -> SoftMatch:
        return super().match()

    def prediction(self) -> Prediction:
        prediction: Prediction = self.last.state.nodes.prediction
        return prediction


def solve(pairs: Pairs, network: Network, temperature: Tensor | float = 1.0) -> Solution:
    if pairs.x_edges is not None:
        return GraphSolution(pairs, network, temperature)
    return Solution(pairs, PointObjective(pairs, network), schedule_for(pairs), temperature)
