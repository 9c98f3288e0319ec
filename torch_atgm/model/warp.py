"""The smooth map behind a candidate match, and how probable the prior finds it."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.similarity import Similarity, SimilarityFit, fit_similarity
from torch_atgm.model.prior import Smoother, Spectrum, kernel_features, smoother_at
from torch_atgm.model.problem import Problem
from torch_atgm.tensors import times

# The prior's variance for the size of the shifts, and how many points' worth of belief stands behind it.
AMPLITUDE = 0.03
_BELIEF = 8.0
# Stiffness is noise variance over amplitude. It is chosen per candidate, with a pull towards the usual value.
_STIFFNESS_DECADES = (-4, 2, 13)
_USUAL_STIFFNESS = 0.05
_STIFFNESS_PULL = 2.0


class Warp(NamedTuple):
    """A similarity, then smoothed shifts. `shifts` are the observed ones over the scale, zero where unmatched."""

    pose: Similarity
    matched: Tensor
    shifts: Tensor
    smoothed: Tensor
    smoother: Smoother
    stiffness: Tensor

    def place(self, shifts: Tensor) -> Tensor:
        return torch.addcmul(self.pose.placed, self.pose.scale, shifts)

    def held_out(self) -> Tensor:
        """Each point's shift as the *other* points predict it, so that a wrong partner cannot hold itself in place."""
        own = self.smoother.leverage() * self.matched[..., None]
        return torch.addcmul(self.smoothed, own, self.shifts, value=-1) / (1 - own).clamp_min(1e-9)

    def held_out_variance(self) -> Tensor:
        """In units of the noise."""
        leverage = self.smoother.leverage()
        return 1 + leverage / (1 - leverage * self.matched[..., None]).clamp_min(1e-9)

    def covariance(self) -> Tensor:
        """(B, S, d, d): the shifts' amplitude by direction. A change of viewpoint moves points along one axis."""
        identity = torch.eye(self.shifts.shape[-1], dtype=self.shifts.dtype, device=self.shifts.device)
        scatter = self.shifts.mT @ (self.shifts - self.smoothed) / self.stiffness
        count = self.matched.sum(-1)[..., None, None]
        return ((scatter + scatter.mT) / 2 + _BELIEF * AMPLITUDE * identity) / (count + _BELIEF)

    def surprise(self) -> Tensor:
        """(B, S): the negative log marginal likelihood of the shifts, in nats."""
        dim = self.shifts.shape[-1]
        factor = torch.linalg.cholesky_ex(self.covariance()).L
        log_amplitude = 2 / dim * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return _surprise(log_amplitude, self.smoother.log_det, self.stiffness[..., 0, 0], self.matched.sum(-1), dim)


def _surprise(log_amplitude: Tensor, log_det: Tensor, stiffness: Tensor, count: Tensor, dim: int) -> Tensor:
    fit = (count + _BELIEF) * (log_amplitude - math.log(AMPLITUDE))
    noise = count * (2 * math.pi * math.e * AMPLITUDE * stiffness).log()
    return dim / 2 * (fit + noise + log_det) + _STIFFNESS_PULL * (stiffness / _USUAL_STIFFNESS).log().abs()


class Warper:
    """Fits warps for one problem. Partners `z` are (B, S, m, d), and `matched` (B, S or 1, m) weighs them."""

    def __init__(self, problem: Problem, rank: int) -> None:
        self.problem = problem
        self.features = kernel_features(problem.x, problem.x_mask, rank)
        self.everything = problem.x_mask[:, None].to(problem.x.dtype)

    def matched(self, indices: Tensor) -> Tensor:
        """The weights of a solver's candidates. Where all of x is matched they are shared, and so is the smoother."""
        return self.everything if self.problem.matches_all_of_x else (indices >= 0).to(self.everything.dtype)

    @cached_property
    def shared_spectrum(self) -> Spectrum:
        return Spectrum(self.features, self.everything)

    @cached_property
    def _shared_pose(self) -> SimilarityFit:
        return SimilarityFit(self.problem.x, self.everything, self.problem.max_rotation)

    def fit(self, z: Tensor, matched: Tensor, stiffness: float | None = None) -> Warp:
        """The warp at this `stiffness`, or at the most probable one."""
        shared = matched is self.everything
        pose = self._shared_pose(z) if shared else fit_similarity(self.problem.x, z, matched, self.problem.max_rotation)
        shifts = (z - pose.placed) / pose.scale
        weighted = shifts * matched[..., None]
        spectrum = self.shared_spectrum if shared else None
        if stiffness is None:
            spectrum = spectrum or Spectrum(self.features, matched)
            chosen = _best_stiffness(spectrum, weighted.detach(), matched)
        else:
            chosen = z.new_full((1, 1, 1, 1), stiffness)
        if spectrum is None or (torch.is_grad_enabled() and self.features.requires_grad):
            smoother = smoother_at(self.features, matched, chosen)
        else:
            smoother = spectrum.at(chosen)
        observed = weighted if shared else shifts * (matched > 0)[..., None]
        return Warp(pose, matched, observed, smoother(weighted), smoother, chosen)


def _best_stiffness(spectrum: Spectrum, shifts: Tensor, matched: Tensor) -> Tensor:
    options = torch.logspace(*_STIFFNESS_DECADES, dtype=shifts.dtype, device=shifts.device)
    dim, count = shifts.shape[-1], matched.sum(-1, keepdim=True)
    values = spectrum.values.mT
    power = times(shifts.mT, spectrum.basis).square().sum(2, keepdim=True)
    explained = times(power, 1 / (values + options))[:, :, 0]
    scatter = (shifts.square().sum((2, 3))[..., None] - explained).clamp_min(0) / options
    log_amplitude = ((scatter / dim + _BELIEF * AMPLITUDE) / (count + _BELIEF)).log()
    surprise = _surprise(log_amplitude, (values / options).log1p().sum(2), options, count, dim)
    return options[surprise.argmin(-1)][..., None, None]
