"""Many learned shapes of one kind of object, as evidence of which point is which landmark.

Each shape is a mean, a low-rank covariance of the landmarks' shifts with Student's tails, and each landmark's chance
of being seen: a mixture of factor analysers. Points that are no landmark are Poisson clutter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_atgm.assignment.assigner import likeliest_names
from torch_atgm.geometry.distances import squared_distances
from torch_atgm.geometry.factors import cholesky
from torch_atgm.geometry.student import student_nll
from torch_atgm.steps.cold_start import log_sinkhorn
from torch_atgm.tensors import to_matrix

_RANK, _FREEDOM, _LEAST_NOISE = 10, 6.0, 0.02**2
_SINKHORN_ITERATIONS, _SOFT_ROUNDS = 20, 3
# How many of the likeliest shapes vote.
_VOTERS = 16
# The shapes and the network may have read the same coordinates, so each has only a share of its say.
_SHAPES_SAY = 0.75


class _Shapes(NamedTuple):
    """All begin (B or 1, S, L) for S shapes of L landmarks, but for `log_share`, which is (B or 1, S)."""

    mean: Tensor
    modes: Tensor
    noise: Tensor
    seen_logit: Tensor
    log_share: Tensor

    def take(self, chosen: Tensor) -> "_Shapes":
        return _Shapes(*(part[0][chosen] for part in self))


class _Fit:
    """Every shape, bent to the (B, n, d) `points` that (B, S, n, L) `names`, soft or hard, give its landmarks."""

    def __init__(self, shapes: _Shapes, points: Tensor, names: Tensor) -> None:
        self._shapes, self._points, self.names, self._seen = shapes, points, names, names.sum(2)
        self._weights = self._seen / shapes.noise
        self._misses = names.mT @ points[:, None] - self._seen[..., None] * shapes.mean
        # By Woodbury's identity, only a matrix of the modes' size is factored.
        unit = torch.eye(shapes.modes.shape[-1], dtype=points.dtype, device=points.device)
        precision = torch.einsum("bsl,bslpq->bspq", self._weights, shapes.modes.mT @ shapes.modes) + unit
        self._factor = cholesky(precision)
        pull = torch.einsum("bsld,bsldp->bsp", self._misses / shapes.noise[..., None], shapes.modes)
        self._bend = torch.linalg.solve_triangular(self._factor, pull[..., None], upper=False)
        squared = (self._misses.square().sum(3) / (shapes.noise * self._seen.clamp_min(1e-6))).sum(2)
        self._squared = (squared - self._bend.square().sum((2, 3))).clamp_min(0)
        self._count = points.shape[2] * self._seen.sum(2)

    @classmethod
    def alike(cls, shapes: _Shapes, points: Tensor, names: Tensor) -> "_Fit":
        """With the same (B, n, L) `names` for every shape."""
        return cls(shapes, points, names[:, None].expand(-1, shapes.mean.shape[1], -1, -1))

    def log_likelihood(self) -> Tensor:
        """(B, S): of the shape, of which landmarks are seen, and of their places."""
        shapes, half = self._shapes, (_FREEDOM + self._count) / 2
        student = half.lgamma() - math.lgamma(_FREEDOM / 2) - self._count / 2 * math.log(_FREEDOM * math.pi)
        student = student - half * (self._squared / _FREEDOM).log1p() - self._factor.diagonal(0, 2, 3).log().sum(2)
        marks = self._seen * (shapes.seen_logit - self._points.shape[2] / 2 * shapes.noise.log())
        return student + (marks + nn.functional.logsigmoid(-shapes.seen_logit)).sum(2) + shapes.log_share

    def held_out(self) -> Tensor:
        """(B, S, n, L): the log-odds of each landmark at each point, against unseen, given all the other landmarks."""
        shapes, dim = self._shapes, self._points.shape[2]
        modes = torch.linalg.solve_triangular(self._factor, shapes.modes.flatten(2, 3).mT, upper=False)
        shifts = (self._bend.mT @ modes).view(self._misses.shape)
        doubt = modes.square().sum(2).view(self._misses.shape).mean(3)
        others = (1 - doubt * self._weights).clamp_min(1e-3)
        places = shapes.mean + (shifts - (doubt / shapes.noise)[..., None] * self._misses) / others[..., None]
        variance = (shapes.noise + doubt / others) * ((_FREEDOM + self._squared) / (_FREEDOM + self._count))[..., None]
        squared = squared_distances(self._points[:, None], places).clamp_min(0) / variance[:, :, None]
        level = shapes.seen_logit - dim / 2 * (2 * math.pi * variance).log()
        return level[:, :, None] - student_nll(squared, _FREEDOM, dim)


def _soft_names(logits: Tensor, mask: Tensor) -> Tensor:
    """(B, S, n, L) log-odds against clutter -> probabilities."""
    allowed = mask[:, None, :, None].expand_as(logits[:, :1])
    return log_sinkhorn(_SHAPES_SAY * logits, allowed, "partial", _SINKHORN_ITERATIONS).exp()


class ShapeMixture(nn.Module):
    """Takes normalised float32 points, (B, n, `dim`), whose padding comes last."""

    def __init__(self, landmarks: int, *, dim: int, shapes: int) -> None:
        super().__init__()
        self.mean = nn.Parameter(0.1 * torch.randn(shapes, landmarks, dim))
        self.modes = nn.Parameter(0.05 * torch.randn(shapes, landmarks, dim, _RANK))
        self.log_noise, self.seen_logit = (nn.Parameter(torch.zeros(shapes, landmarks)) for _ in range(2))
        self.log_share, self.log_clutter = nn.Parameter(torch.zeros(shapes)), nn.Parameter(torch.zeros(()))

    def _shapes(self) -> _Shapes:
        # The factors let one learning rate suit them all.
        noise = (2 * self.log_noise - 1).exp() + _LEAST_NOISE
        parts = self.mean, self.modes / 2, noise, 2 * self.seen_logit, self.log_share.log_softmax(0)
        return _Shapes(*(part[None].float() for part in parts))

    def _clutter(self, points: Tensor) -> Tensor:
        """(B, n): the log of its intensity, which is normal and as wide as the set."""
        dim = points.shape[2]
        return self.log_clutter.float() - dim / 2 * (points.square().sum(2) + math.log(2 * math.pi / dim))

    def log_odds(self, points: Tensor, names: Tensor) -> Tensor:
        """(B,): the log-likelihood of hard (B, n, L) `names`, against all points being clutter."""
        fit = _Fit.alike(self._shapes(), points, names)
        return fit.log_likelihood().logsumexp(1) - (self._clutter(points) * names.sum(2)).sum(1)

    def held_out(self, points: Tensor, naming: Tensor) -> Tensor:
        """(B, n, L): the log-odds of each name against clutter, given the other landmarks of a (B, n) `naming`."""
        fit = _Fit.alike(self._shapes(), points, to_matrix(naming, self.mean.shape[1], points.dtype))
        # Flattened, so that shapes which would suit a slightly different naming are heard.
        shares = (fit.log_likelihood() / 2).log_softmax(1)
        return (fit.held_out() + shares[..., None, None]).logsumexp(1) - self._clutter(points)[..., None]

    def _advice(self, points: Tensor, logits: Tensor) -> Tensor:
        """(B, 1, n, L): in the shapes' nats, what else speaks for each name."""
        return (logits - self._clutter(points)[..., None])[:, None]

    @torch.no_grad()
    def namings(self, points: Tensor, mask: Tensor, logits: Tensor) -> Tensor:
        """(B, S, n): how each shape names the points, given a network's (B, n, L) log-odds against clutter."""
        shapes, advice = self._shapes(), self._advice(points, logits)
        fit = _Fit.alike(shapes, points, torch.zeros_like(logits))
        for _ in range(_SOFT_ROUNDS):
            fit = _Fit(shapes, points, _soft_names(fit.held_out() + advice, mask))
        return likeliest_names(fit.held_out() + advice, mask)

    def forward(self, points: Tensor, mask: Tensor, logits: Tensor) -> Tensor:
        """A network's (B, n, L) log-odds of each name against clutter -> their probabilities, by the shapes' vote."""
        shapes, advice = self._shapes(), self._advice(points, logits)

        def bent(shapes: _Shapes, namings: Tensor) -> _Fit:
            return _Fit(shapes, points, to_matrix(namings, logits.shape[2], logits.dtype))

        def merit(fit: _Fit) -> Tensor:
            return fit.log_likelihood() + (fit.names * advice).sum((2, 3))

        with torch.no_grad():  # the likeliest shapes name the points once more
            namings = self.namings(points, mask, logits)
            chosen = merit(bent(shapes, namings)).topk(min(_VOTERS, len(self.mean))).indices
            fit = bent(shapes.take(chosen), namings.take_along_dim(chosen[..., None], 1))
            namings = likeliest_names(fit.held_out() + advice, mask)
        fit = bent(shapes.take(chosen), namings)
        votes = (_SHAPES_SAY * merit(fit)).softmax(1)
        return (votes[..., None, None] * _soft_names(fit.held_out() + advice, mask)).sum(1)
