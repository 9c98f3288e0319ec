"""The differentiable outputs of one solved dense chunk, each computed on first use."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.pipeline.batching import Chunk
from torch_atgm.search.constants import MODEL, PRIOR
from torch_atgm.search.small.candidates import Candidates
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.posterior import Posterior, evidence, explain
from torch_atgm.search.small.prior import landmarks
from torch_atgm.search.small.warp import Warp
from torch_atgm.tensors import take_matched, to_matrix
from torch_atgm.transform import PairMap

# The transform may bend more finely than the search needed to.
_MAP_RANK = 160


class Outputs(ABC):
    """What every solved chunk gives, in its own order of points. The solver left no graph; this builds one."""

    def __init__(self, chunk: Chunk, indices: Tensor, temperature: Tensor | float) -> None:
        self.chunk, self.problem, self.indices, self.temperature = chunk, chunk.problem, indices, temperature

    log_probs: Tensor

    @abstractmethod
    def confidence(self) -> Tensor: ...

    @abstractmethod
    def energy(self) -> Tensor: ...

    @abstractmethod
    def evidence(self) -> Tensor: ...

    @abstractmethod
    def placed(self) -> Tensor:
        """x, carried into y's normalised frame."""

    @abstractmethod
    def map_parts(self, pair: int) -> dict[str, Tensor]: ...

    def relaxed(self) -> Tensor:
        return self._matrix()

    def _matrix(self) -> Tensor:
        return to_matrix(self.indices, self.problem.y.shape[1], self.problem.y.dtype)

    def assignment(self) -> Tensor:
        """The solver's answer, with the gradient of the soft match."""
        learned = isinstance(self.temperature, Tensor) and self.temperature.requires_grad
        if not (torch.is_grad_enabled() and (self.chunk.tracked or learned)):
            return self._matrix()
        soft = self.log_probs.exp()
        return self._matrix() + (soft - soft.detach())

    def transformed(self) -> Tensor:
        frame = self.chunk.y_frame
        return (self.placed() * frame.radius + frame.centre) * self.problem.x_mask[..., None]

    def maps(self) -> list[PairMap]:
        x, y = self.chunk.x_frame, self.chunk.y_frame
        frames = {
            "x_centre": x.centre[:, 0],
            "x_radius": x.radius[:, 0, 0],
            "y_centre": y.centre[:, 0],
            "y_radius": y.radius[:, 0, 0],
        }
        return [
            PairMap(**{name: part[k] for name, part in frames.items()}, **self.map_parts(k))
            for k in range(len(self.indices))
        ]


class DenseOutputs(Outputs):
    """`energy` is the search's, `pool` holds its best candidates, and `relaxed` the paper's P."""

    def __init__(
        self,
        chunk: Chunk,
        indices: Tensor,
        temperature: Tensor | float,
        energy: Energy | None = None,
        pool: Candidates | None = None,
        relaxed: Tensor | None = None,
    ) -> None:
        super().__init__(chunk, indices, temperature)
        self._searched, self._pool, self._relaxed = energy, pool, relaxed

    @cached_property
    def _energy(self) -> Energy:
        return self._searched or Energy(self.problem)

    @cached_property
    def _answer(self) -> Candidates:
        energy = self._energy
        if self._pool is not None:
            return explain(energy, self.indices, self._pool.first(1))
        start = Candidates.of(self.indices[:, None], self.problem.x.new_ones(1, energy.dim), MODEL.usual_stiffness)
        return explain(energy, self.indices, start._replace(energy=torch.zeros_like(start.energy)))

    @cached_property
    def _warp(self) -> Warp:
        return self._energy.fit(self._answer)

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._energy, self._answer if self._pool is None else self._pool, self.temperature)

    @cached_property
    def log_probs(self) -> Tensor:  # type: ignore[override]
        return self._posterior.for_training()

    def relaxed(self) -> Tensor:
        return self._matrix() if self._relaxed is None else self._relaxed

    def confidence(self) -> Tensor:
        return take_matched(self._posterior.calibrated(), self.indices).exp() * (self.indices >= 0)

    def energy(self) -> Tensor:
        energy, answer = self._energy, self._answer
        warped = energy.descent_energy(answer, self._warp) + energy.other_energy(answer)
        return torch.where(answer.inliers.any(2), warped, energy.node_energy(answer.indices))[:, 0]

    def evidence(self) -> Tensor:
        return evidence(self._energy, self._answer)

    def placed(self) -> Tensor:
        return self._warp.place(self._warp.smoothed)[:, 0]

    def map_parts(self, pair: int) -> dict[str, Tensor]:
        """Gaussian bumps, fitted to `placed` as the prior would continue it."""
        pose, real = self._warp.pose, self.problem.x_mask[pair].cpu()
        x, placed, posed = (
            part[pair].detach().cpu().double()[real] for part in (self.problem.x, self.placed(), pose.placed[:, 0])
        )
        similarity = (self._answer.signs[pair, 0, :, None] * (pose.scale * pose.rotation.mT)[pair, 0]).cpu().double()
        origin = pose.origin[pair, 0, 0].cpu().double()
        marks = x[landmarks(x[None], real[real][None], _MAP_RANK)[0][0]]
        widths, variances = torch.tensor(PRIOR.bends, dtype=torch.float64).T

        def kernel(points: Tensor) -> Tensor:
            bumps = (squared_distances(points, marks) / (-2 * widths[:, None, None] ** 2)).exp()
            return (variances[:, None, None] * bumps).sum(0) + PRIOR.affine * points @ marks.T + PRIOR.common

        factor = torch.linalg.cholesky(kernel(marks) + 1e-7 * torch.eye(len(marks)))
        basis = torch.linalg.solve_triangular(factor, kernel(x).T, upper=False)
        gram = basis @ basis.T + (1e-7 if self.problem.shift_weights is None else 1e-3) * torch.eye(len(marks))
        weights = torch.linalg.solve_triangular(
            factor.T, torch.linalg.solve(gram, basis @ (placed - posed)), upper=True
        )
        return {
            "similarity": similarity,
            "origin": origin,
            "linear": similarity + PRIOR.affine * marks.T @ weights,
            "offset": origin + PRIOR.common * weights.sum(0),
            "landmarks": marks,
            "widths": widths,
            "coefficients": variances[:, None, None] * weights,
        }
