"""The moves of the default search. Each makes new (B, S, m) candidates; only the energy decides between them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_atgm.assignment.sinkhorn import log_sinkhorn
from torch_atgm.geometry.poses import waves
from torch_atgm.model.energy import Energy
from torch_atgm.model.warp import AMPLITUDE
from torch_atgm.tensors import take_rows, times

# For `partial`: how far a point reaches for a partner, in spacings of y, at stiffness 1.
_REACH = 2.6
_SOFT_ITERATIONS = 2
_SHAKE_AMPLITUDE = 0.25


def falling(first: float, last: float, steps: int) -> list[float]:
    return [first * (last / first) ** (step / max(1, steps - 1)) for step in range(steps)]


def predict(energy: Energy, z: Tensor, matched: Tensor, stiffness: float | None) -> Tensor:
    """Where each point belongs, given the other points' partners `z`: the prior's guess.

    It leans towards G's guess where the caller has weighted G; the default weights know no more than the prior.
    """
    warp = energy.warper.fit(z, matched, stiffness)
    shifts = warp.held_out()
    if energy.problem.shift_weights is None:
        return warp.place(shifts)
    neighbours, degree = energy.neighbour_shifts(warp)
    share = energy.weight.shift / (energy.weight.shift + energy.weight.prior * (1 + warp.stiffness) + 1e-9)
    return warp.place(shifts + (neighbours - shifts) * (degree > 0) * share)


def refit(energy: Energy, indices: Tensor, stiffness: float | None) -> Tensor:
    return predict(energy, take_rows(energy.problem.y, indices), energy.warper.matched(indices), stiffness)


def _costs(energy: Energy, placed: Tensor, stiffness: float, near: bool = False) -> Tensor:
    """Squared distance, with the unary weighed against it by the noise that `stiffness` stands for."""
    problem, weight = energy.problem, energy.weight
    cost = problem.squared_distances_to_y(placed)
    if problem.unary is not None:
        unary = problem.unary
        if problem.shape == "partial":  # the reach is geometric; the unary's level counts in the energy
            unary = unary - unary.masked_fill(~problem.allowed, torch.inf).amin(2, keepdim=True).nan_to_num(posinf=0)
        cost += unary[:, None] * (2 * AMPLITUDE * stiffness * weight.unary / (weight.geometry + 1e-9))
    if problem.shape == "partial":
        cost -= (_REACH * energy.spacing[..., None, None] * max(0 if near else stiffness, 0.2) ** (1 / 3)).square()
    return cost


def descend(energy: Energy, start: Tensor, schedule: Sequence[float], near: bool = False) -> Tensor:
    """From (B, S, m, d) positions or (B, S, m) partners, alternate assignments with refits while the stiffness falls.

    With `near`, a partial match reaches only nearby from the first step, so outliers cannot drag an exact start away.
    """
    problem = energy.problem
    plain = energy.dim == 2 and problem.matches_all_of_x and problem.unary is None and problem.shift_weights is None
    if plain and start.is_cpu and problem.assigner.backend == "auto":
        from torch_atgm.solver.planar_descent import descend_planar  # Numba is slow to import

        return descend_planar(problem, energy.warper.shared_spectrum, start, schedule)

    current, duals = start, problem.y.new_zeros(*start.shape[:2], problem.y.shape[1])
    for stiffness in schedule:
        placed = current if current.is_floating_point() else refit(energy, current, stiffness)
        current = problem.assign(_costs(energy, placed, stiffness, near), duals)
    return current


def soften(energy: Energy, indices: Tensor, steps: int) -> Tensor:
    """Melt candidates into soft matches and cool them again, which frees points that slid along a contour."""
    problem = energy.problem
    schedule = list(zip(falling(10, 0.03, steps), falling(0.1, 0.003, steps), strict=True))
    placed = refit(energy, indices, schedule[0][0])
    for stiffness, temperature in schedule:
        logits = _costs(energy, placed, stiffness).div_(-temperature)
        p = log_sinkhorn(logits, problem.allowed[:, None], problem.shape, _SOFT_ITERATIONS).clamp_min_(-80).exp_()
        mass = p.sum(-1, keepdim=True)
        matched = energy.warper.everything
        if not problem.matches_all_of_x:
            matched = matched * mass[..., 0].clamp_max(1)
        placed = predict(energy, times(p, problem.y[:, None]) / mass, matched, stiffness)
    return descend(energy, placed, [schedule[-1][0]])


def shake(energy: Energy, indices: Tensor, count: int, seed: int) -> Tensor:
    """Bend one (B, 1, m) candidate in `count` ways and let each settle, which finds warps that descent cannot reach."""
    problem, schedule = energy.problem, falling(0.5, 0.05, 4)
    warp = energy.warper.fit(take_rows(problem.y, indices), energy.warper.matched(indices), schedule[0])
    return descend(energy, warp.place(warp.smoothed + _SHAKE_AMPLITUDE * waves(problem.x, count, seed)), schedule)
