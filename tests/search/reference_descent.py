"""The descent as tensor code, which the compiled one is held to."""

import torch

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.tensors import take_matched


def descend(energy, found, steps, placed=None, offsets=None):
    for step in steps:
        if step.stiffness:
            found = found._replace(stiffness=torch.full_like(found.stiffness, step.stiffness))
            indices = nearest(energy, energy.fit(found, offsets).held_out if placed is None else placed, step)
            found = found._replace(indices=indices, inliers=indices >= 0)
        else:
            warp = energy.fit(found, offsets)
            near, far = energy.point_costs(warp, step.caution)
            indices = energy.problem.assign(energy.with_unary(energy.geometry * torch.minimum(near, far), -1))
            inliers = take_matched(near < far, indices)
            found = found._replace(indices=indices, inliers=inliers, stiffness=warp.better_stiffness())
        placed = offsets = None
    for _ in range(2):
        found = found._replace(stiffness=energy.fit(found).better_stiffness())
    return found._replace(energy=energy.descent_energy(found, energy.fit(found)) + energy.other_energy(found))


def nearest(energy, placed, step):
    reach = step.reach**2 * energy.columns[..., None, None] ** (-2 / energy.dim)
    cost = squared_distances(placed, energy.problem.y[:, None]) - reach
    if energy.unary is not None:
        excess = energy.unary - energy.unary.amin(2, keepdim=True).nan_to_num(posinf=0)
        cost = energy.geometry / (2 * energy.model.amplitude * step.stiffness) * cost + excess[:, None]
    return energy.problem.assigner.partial(cost)
