"""Alternating one assignment with one refit of the warp. Each point is placed by the *other* points' partners."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.search.small.candidates import Candidates
from torch_atgm.search.small.energy import Energy
from torch_atgm.tensors import take_matched


class Step(NamedTuple):
    """At a set `stiffness`, a point takes a partner by distance, within `reach` times n^(-1/d). At 0 the stiffness
    is fitted, and the model's own costs decide with this `caution`."""

    stiffness: float = 0.0
    reach: float = 0.0
    caution: float = 0.0


def runs_compiled(energy: Energy) -> bool:
    x = energy.problem.x
    return x.is_cpu and x.dtype == torch.float64 and energy.problem.assigner.backend == "auto"


def descend(
    energy: Energy,
    start: Candidates,
    steps: Sequence[Step],
    active: Tensor,
    *,
    placed: Tensor | None = None,
    kicks: Tensor | None = None,
    refits: int = 2,
) -> Candidates:
    """Take the candidates of the (B,) `active` pairs through `steps`, refit their stiffness, and score them.

    The first step starts from the (B, S, m, d) positions `placed`, or from the candidates' shifts plus `kicks`.
    """
    if runs_compiled(energy):
        from torch_atgm.search.small.compiled_descent import descend_compiled  # Numba is slow to import

        found = descend_compiled(energy, start, steps, placed, kicks, refits, active)
    else:
        found = _descend(energy, start, steps, placed, kicks, refits)
        found = found._replace(energy=found.energy.masked_fill(~active[:, None], torch.inf))
    other = energy.other_energy(found)
    return found._replace(energy=found.energy + other) if isinstance(other, Tensor) else found


def _descend(
    energy: Energy, found: Candidates, steps: Sequence[Step], placed: Tensor | None, kicks: Tensor | None, refits: int
) -> Candidates:
    problem = energy.problem
    for step in steps:
        if step.stiffness:
            found = found._replace(stiffness=torch.full_like(found.stiffness, step.stiffness))
            indices = _nearest(energy, energy.fit(found, kicks).held_out if placed is None else placed, step)
            found = found._replace(indices=indices, inliers=indices >= 0)
        else:
            warp = energy.fit(found, kicks)
            near, far = energy.point_costs(warp, step.caution)
            indices = problem.assign(energy.with_unary(energy.geometry * torch.minimum(near, far), -1))
            inliers = take_matched(near < far, indices)
            found = found._replace(indices=indices, inliers=inliers, stiffness=warp.better_stiffness())
        placed = kicks = None
    for _ in range(refits):
        found = found._replace(stiffness=energy.fit(found).better_stiffness())
    warp = energy.fit(found)
    clear = energy.clear_share(found, warp) if refits else torch.zeros_like(found.clear)
    return found._replace(energy=energy.descent_energy(found, warp), clear=clear)


def _nearest(energy: Energy, placed: Tensor, step: Step) -> Tensor:
    """By squared distance, with the unary weighed against it by the noise that the step's stiffness stands for."""
    reach = step.reach**2 * energy.columns[..., None, None] ** (-2 / energy.dim)
    cost = squared_distances(placed, energy.problem.y[:, None]) - reach
    if energy.unary is not None:
        excess = energy.unary - energy.unary.amin(2, keepdim=True).nan_to_num(posinf=0)
        cost = energy.geometry / (2 * energy.model.amplitude * step.stiffness) * cost + excess[:, None]
    return energy.problem.assigner.partial(cost)
