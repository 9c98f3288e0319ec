"""The outputs of one pair that was solved without the dense model. Only the dense fields build an m x n array."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.maps import Bend, Motion
from torch_atgm.geometry.moving_fit import MovingMap
from torch_atgm.geometry.pair_map import PairMap
from torch_atgm.geometry.student import student_level, student_nll
from torch_atgm.search.answer import SparseAnswer
from torch_atgm.search.constants import LOCAL
from torch_atgm.search.large.refinement import Refined
from torch_atgm.search.limits import best_pose
from torch_atgm.search.motions import fit_motion
from torch_atgm.search.outputs import Outputs
from torch_atgm.search.problem import Problem
from torch_atgm.search.small.posterior import CERTAIN, SINKHORN_ITERATIONS
from torch_atgm.search.unary import MOST_NATS
from torch_atgm.steps.cold_start import log_sinkhorn
from torch_atgm.tensors import to_matrix


class SparseOutputs(Outputs):
    """The search ran on the CPU, and so do the fits here. The fields return to the pair's device."""

    def __init__(self, problem: Problem, answer: SparseAnswer, temperature: Tensor | float) -> None:
        super().__init__(problem, torch.from_numpy(answer.indices)[None].to(problem.x.device), temperature)
        self._answer = answer

    def _returned(self, values: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(values)[None].to(self.problem.x.dtype).to(self.problem.x.device)

    @cached_property
    def _points(self) -> tuple[Tensor, Tensor]:
        return self.problem.x[0].cpu().double(), self.problem.y[0].cpu().double()

    @cached_property
    def _map(self) -> MovingMap | None:
        if not isinstance(refined := self._answer.fit, Refined):
            return None
        (x, y), (rows, columns, groups, weights) = self._points, map(torch.from_numpy, refined.anchors)
        return MovingMap(x[rows], y[columns], weights, groups, refined.neighbours)

    def _carried(self) -> Tensor:
        (x, y), host, anchors = self._points, self._answer.pair, self._answer.posed_by
        if anchors is None:
            return self._map(x) if self._map else PairMap(**self.map_parts(0)).carry(x)
        rows, columns, _, weights = map(torch.from_numpy, anchors)
        pose = best_pose(x[rows], y[columns], weights, x.new_tensor(host.limit), torch.from_numpy(host.flips))
        return x @ pose.linear + pose.offset

    def placed(self) -> Tensor:
        return self._returned(self._carried())

    def map_parts(self, pair: int) -> dict[str, Tensor]:
        host, fit, parts = self._answer.pair, self._answer.fit, dict[str, Any]()
        if isinstance(fit, Motion):
            pose, parts = fit, {"linear": fit.linear, "offset": fit.offset, "tilt": fit.tilt}
        elif isinstance(fit, Bend):
            pose = fit_motion(host, "similarity", fit.landmarks, fit(fit.landmarks))
            parts = fit._asdict() | {"motion": None, "linear": fit.motion.linear, "offset": fit.motion.offset}
        else:  # the pose is that of the largest object
            whole = fit.anchors.take(fit.anchors.groups == np.bincount(fit.anchors.groups).argmax())
            pose = fit_motion(host, "similarity", host.x.points[whole.rows], host.y.points[whole.columns])
            parts = {name: getattr(self._map, name) for name in ("sources", "targets", "weights", "groups", "count")}
        parts |= {"similarity": pose.linear, "origin": pose.offset}
        return {name: torch.as_tensor(part) for name, part in parts.items() if part is not None}

    def geometric_evidence(self) -> Tensor:
        return self._returned(np.array(self._answer.geometric))

    def confidence(self) -> Tensor:
        return self._returned(self._answer.confidence)

    def evidence(self) -> Tensor:
        return self._returned(np.array(self._answer.evidence))

    @cached_property
    def _held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's held-out place, its variance, and the log-odds that it has a partner there."""
        (refined, placement), x = (self._answer.fit, self._answer.placement), self._points[0]
        variance, share = (torch.from_numpy(part[: len(x)]) for part in (placement.variance, placement.share))
        odds = share.logit() - math.log1p(-(self._answer.indices >= 0).sum() / (len(self._points[1]) + 1))
        if self._map is None or not isinstance(refined, Refined):
            return self._carried(), variance, odds
        own = np.full(len(x), -1)
        own[refined.anchors.rows] = np.arange(len(refined.anchors.rows))
        return self._map.held_out(x, own).placed, variance, odds

    def _costs(self, squared: Tensor, rows: object, columns: object, unary: Tensor | None) -> Tensor:
        """Against no match, for `rows` and `columns` that are so far apart and have this `unary`."""
        pair, (_, variance, odds), freedom = self._answer.pair, self._held_out, LOCAL.tail_freedom
        variance, dim = variance[rows], pair.x.dim  # type: ignore[index]
        density = torch.from_numpy(pair.y.density)[columns]  # type: ignore[index]
        level = student_level(freedom, dim) - dim / 2 * variance.log() + odds[rows] - density.log()  # type: ignore[index]
        near = level - student_nll(squared.clamp_min(0) / variance, freedom, dim)
        # An outlier may be any point of y.
        costs = -torch.logaddexp(near, near.new_tensor(-math.log(len(pair.y)) - 3))
        costs = _on_cpu(self.problem.geometry) * costs - pair.dustbin_cost
        if unary is None or pair.unary is None:
            return costs
        rate = _on_cpu(self.problem.scales.unary)
        rate = rate / rate.detach().clamp_min(1e-30) if isinstance(rate, Tensor) else 1
        return costs + (rate * pair.unary.weight * (unary.cpu().double() - pair.unary.level)).clamp_max(MOST_NATS)

    def energy(self) -> Tensor:
        problem, rows = self.problem, (self.indices[0] >= 0).nonzero()[:, 0]
        columns, unary = self.indices[0, rows], None
        if problem.features is not None:
            unary = (problem.features[0][0, rows] - problem.features[1][0, columns]).square().sum(1)
        elif problem.unary is not None:
            unary = problem.unary[0, rows, columns]
        rows, columns = rows.cpu(), columns.cpu()
        squared = (self._held_out[0][rows] - self._points[1][columns]).square().sum(1)
        return self._returned(self._costs(squared, rows, columns, unary).sum())

    def log_probs(self) -> Tensor:
        problem = self.problem.densified()
        squared, allowed = squared_distances(self._held_out[0], self._points[1]), problem.allowed[0].cpu()
        if self._answer.pair.reach < math.inf:
            allowed = allowed & torch.from_numpy(self._answer.pair.allows(*np.indices(allowed.shape, sparse=True)))
        costs = self._costs(
            squared, (slice(None), None), slice(None), None if problem.unary is None else problem.unary[0]
        )
        if problem.known is not None:
            costs = costs.masked_fill(to_matrix(problem.known[0].cpu(), costs.shape[1], torch.bool), CERTAIN)
        soft = log_sinkhorn(costs / -_on_cpu(self.temperature), allowed, problem.shape, SINKHORN_ITERATIONS)
        return self._returned(soft.clamp(IMPOSSIBLE, -1e-6))


def _on_cpu(value: Tensor | float) -> Tensor | float:
    return value.cpu().double() if isinstance(value, Tensor) else value
