"""The smooth map behind a candidate's inliers, and how probable the prior finds it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_atgm.geometry.factors import cholesky
from torch_atgm.geometry.similarity import Similarity
from torch_atgm.search.constants import Constants
from torch_atgm.tensors import times


class Warp:
    """A similarity, then a Gaussian process on what it leaves.

    `features` are the prior's, (B, m, k). The partners `z` are (B, S, m, d), `inliers` (B, S, m) of 0 and 1, and
    `stiffness` (B, S). Shifts are in units of the pose's scale; `offsets` are added to them.
    """

    def __init__(
        self,
        model: Constants,
        features: Tensor,
        pose: Similarity,
        z: Tensor,
        inliers: Tensor,
        stiffness: Tensor,
        offsets: Tensor | None = None,
    ) -> None:
        self.model, self.pose, self.inliers, self.stiffness = model, pose, inliers[..., None], stiffness
        self.count, self.dim, self._ridge = inliers.sum(-1), z.shape[-1], stiffness[..., None, None]
        shifts = (z - pose.placed) / pose.scale
        self.shifts = (shifts if offsets is None else shifts + offsets) * self.inliers
        columns = features.mT[:, None]
        gram = times(columns * self.inliers.mT, features[:, None])
        identity = torch.eye(gram.shape[-1], dtype=z.dtype, device=z.device)
        self._factor = cholesky(torch.addcmul(gram, self._ridge, identity))
        basis = torch.linalg.solve_triangular(self._factor, columns, upper=False)
        self.smoothed = basis.mT @ (basis @ self.shifts)
        self._leverage = basis.square().sum(-2)[..., None]
        self._others = (1 - self._leverage * self.inliers).clamp_min(1e-9 if z.dtype == torch.float64 else 1e-5)

    def place(self, shifts: Tensor) -> Tensor:
        return torch.addcmul(self.pose.placed, self.pose.scale, shifts)

    @cached_property
    def held_out(self) -> Tensor:
        """Where the *other* inliers put each point, so that a wrong partner cannot hold itself in place."""
        return self.place(torch.addcmul(self.smoothed, self._leverage, self.shifts, value=-1) / self._others)

    @property
    def held_out_variance(self) -> Tensor:
        """(B, S, m, 1), in units of the noise."""
        return 1 + self._leverage / self._others

    @cached_property
    def _amplitude(self) -> Tensor:
        """The Cholesky factor of the shifts' amplitude by direction. A change of viewpoint moves points one way."""
        model, identity = self.model, torch.eye(self.dim, dtype=self.count.dtype, device=self.count.device)
        scatter = self.shifts.mT @ (self.shifts - self.smoothed) / self._ridge
        prior = 2 * model.prior_count * model.amplitude * identity
        covariance = (scatter + scatter.mT + prior) / (2 * (self.count + model.prior_count))[..., None, None]
        factor: Tensor = cholesky(covariance)
        return factor

    @cached_property
    def log_noise(self) -> Tensor:
        """(B, S): the log variance of the noise along an axis, in units of the scale."""
        return 2 / self.dim * self._amplitude.diagonal(dim1=-2, dim2=-1).log().sum(-1) + self.stiffness.log()

    @cached_property
    def whitener(self) -> Tensor:
        """(B, S, d, d): shifts times this have unit noise."""
        identity = torch.eye(self.dim, dtype=self.count.dtype, device=self.count.device)
        return torch.linalg.solve_triangular(self._amplitude * self._ridge.sqrt(), identity, upper=False).mT

    def nll(self) -> Tensor:
        """(B, S): the negative log marginal likelihood of the inliers' partners, in nats."""
        model, log_stiffness = self.model, self.stiffness.log()
        log_det = (self._factor.diagonal(dim1=-2, dim2=-1).square() / self.stiffness[..., None]).log().sum(-1)
        fit = model.prior_count * (self.log_noise - log_stiffness - math.log(model.amplitude))
        noise = self.log_noise + math.log(2 * math.pi * math.e) + 2 * self.pose.scale[..., 0, 0].log()
        pull = model.stiffness_pull * (log_stiffness - math.log(model.usual_stiffness)).abs()
        return self.dim / 2 * (fit + self.count * noise + log_det) + pull

    @torch.no_grad()
    def better_stiffness(self) -> Tensor:
        """One of MacKay's steps towards the most probable stiffness, on a grid that makes the steps come to rest."""
        model, dim = self.model, self.dim
        misfit = (((self.shifts - self.smoothed) * self.inliers) @ self.whitener).square().sum((2, 3))
        freedom = (self._leverage * self.inliers).sum((2, 3))
        rest = (dim * (self.count + model.prior_count) - misfit).clamp_min(1e-9)
        balance = self.stiffness * misfit * dim * (freedom + model.prior_count) / rest
        left, pull = dim * (self.count - freedom), 2 * model.stiffness_pull
        better = (balance / (left + pull)).clamp_min(model.usual_stiffness)
        better = torch.where(left > pull, torch.minimum(better, balance / (left - pull)), better)
        return 10 ** (better.clamp(1e-4, 100).log10().mul(4).round() / 4)
