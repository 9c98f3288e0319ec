"""Frank-Wolfe on F and G, which lets the caller's edge weights find a match that no smooth warp would.

A blend of partners can have a lower F and G than any real match. Charging each row the variance of its blend, times
its weight in F and G, removes that gain and changes nothing at a 0/1 matrix. The charge rises from zero, so the
problem starts smooth and ends discrete. Which points are matched stays fixed.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_atgm.model.objectives import edge_discrepancy, shift_roughness
from torch_atgm.model.unary import SHIFT_SHARE
from torch_atgm.search.small.candidates import Candidates
from torch_atgm.search.small.edge_term import EdgeTerm, fit_variance
from torch_atgm.search.small.energy import Energy
from torch_atgm.solver.frank_wolfe import frank_wolfe
from torch_atgm.tensors import to_matrix

_CHARGES = (0.0, 0.1, 0.3, 1.0)


def graduate(energy: Energy, edges: EdgeTerm, winner: Candidates, steps: int) -> Tensor:
    """(B, 2, m) partners. Lengths and shifts are measured in the one `winner`'s pose and, as in the paper, in none."""
    problem, indices = energy.problem, winner.indices.expand(-1, 2, -1)
    z, matched, scale, f = edges.fit(indices)
    placed = torch.cat([energy.fit(winner).pose.placed, problem.x[:, None]], 1)
    scale = torch.cat([scale[:, :1], torch.ones_like(scale[:, :1])], 1)
    weights = torch.zeros_like(edges.weights) if problem.shift_weights is None else problem.shift_weights
    roughness = shift_roughness((z - placed) / scale, weights, matched)
    g = fit_variance(problem, roughness, weights, matched, SHIFT_SHARE * problem.scales.shift)

    degrees = f.slope[..., None] * (matched @ edges.weights) + g.slope[..., None] * (matched @ weights)
    full_charge, norms = 2 * (degrees * matched)[..., None] / scale.square(), problem.y.square().sum(-1)[:, None, None]
    data = edges.lengths, edges.weights, weights, placed, scale, matched, f.slope, g.slope
    assigner = problem.assigner if problem.shape in ("wide", "square") else replace(problem.assigner, idle=indices < 0)
    p = to_matrix(indices, problem.y.shape[1], z.dtype)
    linear = torch.zeros_like(p) if energy.unary is None else energy.unary.nan_to_num(posinf=0)[:, None]
    for share in _CHARGES:
        charge = share * full_charge
        p = frank_wolfe(_objective, (*data, charge), linear.addcmul(charge, norms), problem.y, p, assigner, steps=steps)
    return assigner.full(p.neg_())


def _objective(z: Tensor, *data: Tensor) -> Tensor:
    lengths, edge_weights, shift_weights, placed, scale, matched, edge_slope, shift_slope, charge = data
    f = edge_discrepancy(z / scale, lengths, edge_weights, matched)
    g = shift_roughness((z - placed) / scale, shift_weights, matched)
    return edge_slope * f + shift_slope * g - (charge * z.square()).sum((2, 3))
