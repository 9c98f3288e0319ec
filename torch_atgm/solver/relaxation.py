"""The default method's Frank-Wolfe on F and G, weighted as the energy weighs them at a candidate.

A blend of partners can have a lower F and G than any real match. Charging each row the variance of its blend, times
its weight in F and G, removes that gain and changes nothing at a 0/1 matrix. Which points are matched stays fixed.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_atgm.model.energy import Energy, Scored
from torch_atgm.model.objectives import edge_discrepancy, shift_roughness
from torch_atgm.solver.frank_wolfe import frank_wolfe
from torch_atgm.tensors import to_matrix

_GRADUATED_CHARGES = (0.0, 0.1, 0.3, 1.0)


def relax(energy: Energy, scored: Scored, steps: int) -> Tensor:
    """Improve candidates nearby: at the full charge, and with the prior's local costs."""
    pose = scored.warp.pose
    return _minimise(energy, scored, energy.node_costs(scored), pose.placed, pose.scale, [1.0], steps)


def graduate(energy: Energy, winner: Tensor, steps: int) -> Tensor:
    """Let the caller's weights find a match that the prior would not: no prior, and a charge that rises from zero.

    Shifts are measured from the (B, 1, m) `winner`'s pose and, as in the paper, from x as it stands.
    """
    problem, scored = energy.problem, energy.score(winner.expand(-1, 2, -1))
    placed, scale = scored.warp.pose.placed.clone(), scored.warp.pose.scale.clone()
    placed[:, 1], scale[:, 1] = problem.x, 1
    unary = torch.zeros_like(problem.allowed, dtype=placed.dtype) if problem.unary is None else problem.unary
    return _minimise(energy, scored, energy.weight.unary * unary[:, None], placed, scale, _GRADUATED_CHARGES, steps)


def _minimise(
    energy: Energy, scored: Scored, linear: Tensor, placed: Tensor, scale: Tensor, charges: Sequence[float], steps: int
) -> Tensor:
    problem, matched, slopes = energy.problem, scored.warp.matched, (scored.edge.slope, scored.shift.slope)
    degrees = slopes[0][..., None] * (matched @ energy.edge_weights)
    degrees = degrees + slopes[1][..., None] * (matched @ energy.shift_weights)
    full_charge = 2 * (degrees * matched)[..., None] / scale.square()
    norms = problem.y.square().sum(-1)[:, None, None]
    data = energy.lengths, energy.edge_weights, energy.shift_weights, placed, scale, matched, *slopes

    assigner = problem.assigner if problem.matches_all_of_x else replace(problem.assigner, idle=scored.indices < 0)
    p = to_matrix(scored.indices, problem.y.shape[1], linear.dtype)
    for share in charges:
        charge = share * full_charge
        p = frank_wolfe(_objective, (*data, charge), linear.addcmul(charge, norms), problem.y, p, assigner, steps=steps)
    return assigner.full(p.neg_())


def _objective(z: Tensor, *data: Tensor) -> Tensor:
    lengths, edge_weights, shift_weights, placed, scale, matched, edge_slope, shift_slope, charge = data
    f = edge_discrepancy(z / scale, lengths, edge_weights, matched)
    g = shift_roughness((z - placed) / scale, shift_weights, matched)
    return edge_slope * f + shift_slope * g - (charge * z.square()).sum((2, 3))
