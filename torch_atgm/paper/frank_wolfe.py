"""Frank-Wolfe over the relaxed matches."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_atgm.assignment.assigner import Assigner
from torch_atgm.assignment.blackbox import LinearAssignment
from torch_atgm.modes import to_host, value_and_gradient
from torch_atgm.tensors import take_matched, take_rows, times

Objective = Callable[..., Tensor]

_SHORTEST_PROBE = 1e-4


@torch.no_grad()
def frank_wolfe(
    objective: Objective,
    data: Sequence[Tensor],
    linear: Tensor,
    y: Tensor,
    start: Tensor,
    assigner: Assigner,
    *,
    steps: int,
    tolerance: Tensor | None = None,
) -> Tensor:
    """Minimise <linear, P> + objective(P y, *data) from `start`, and return P.

    `linear` and `start` are (B, S, m, n), `y` is (B, n, d), and every tensor of `data` leads with B. The objective
    maps (B, S, m, d) to (B, S) and may be anything that autograd can differentiate.

    The line search fits a parabola to the slope and one probe, which is exact for a quadratic such as G. A step
    that would go uphill is dropped, and the next probe is nearer. With a (B,) `tolerance`, a pair leaves the batch
    once a step gains less than that share of its first value; without one, the loop never waits for the device.
    """
    result = p = start.clone()
    remaining = torch.arange(len(p), device=p.device)
    z, linear_value = times(p, y[:, None]), (p * linear).sum((2, 3))
    value, gradient = value_and_gradient(objective, z, *data)
    enough = (value + linear_value).abs() * (0 if tolerance is None else tolerance[:, None]) + 1e-12
    reach, duals = torch.ones_like(value), torch.zeros_like(p[:, :, 0])

    for _ in range(steps):
        vertex = assigner.full(times(gradient, y.mT[:, None]).add_(linear), duals)
        real = (vertex >= 0)[..., None]
        direction = take_rows(y, vertex) * real - z
        linear_slope = take_matched(linear, vertex).sum(-1) - linear_value
        pull = (gradient * direction).sum((2, 3))
        slope = pull + linear_slope

        probe = objective(z + reach[..., None, None] * direction, *data)
        curvature = (probe - value - reach * pull) / reach.square()
        step = (-slope / (2 * curvature.clamp_min(1e-30))).clamp(0, 1)
        new_value, new_gradient = value_and_gradient(objective, z + step[..., None, None] * direction, *data)
        gain = value - new_value - step * linear_slope
        accepted = gain >= 0
        reach = torch.where(accepted, 3 * step, torch.minimum(step, reach) / 2).clamp(_SHORTEST_PROBE, 1)

        step = step * accepted
        weight = step[..., None, None]
        p.mul_(1 - weight).scatter_add_(3, vertex.clamp_min(0)[..., None], weight * real)
        z, linear_value = z + weight * direction, linear_value + step * linear_slope
        value = torch.where(accepted, new_value, value)
        gradient = torch.where(accepted[..., None, None], new_gradient, gradient)

        if tolerance is None:
            continue
        # A dropped step says nothing about convergence, so the slope, which bounds a convex gain, stands in.
        progress = torch.where(accepted, gain, -slope)
        goes_on = (progress > enough).any(1)
        keep = (~goes_on).argsort(stable=True)[: sum(to_host(goes_on))]  # one wait for the device
        if len(keep) == 0:
            break
        if len(keep) < len(p):
            if p is not result:
                result[remaining] = p
            state = remaining, p, z, linear, y, value, linear_value, gradient, enough, reach, duals
            remaining, p, z, linear, y, value, linear_value, gradient, enough, reach, duals = (t[keep] for t in state)
            data, assigner = [tensor[keep] for tensor in data], assigner.select(keep)
    if p is not result:
        result[remaining] = p
    return result


def with_gradient(
    p: Tensor,
    objective: Objective,
    data: Sequence[Tensor],
    linear: Tensor,
    y: Tensor,
    assigner: Assigner,
    allowed: Tensor,
) -> Tensor:
    """The (B, m, n) solution `p`, with the gradient of a last step, whose vertex comes from `LinearAssignment`.

    At the solution the line search stands still, and a step of length 0 has no gradient. So this step goes all the way
    to its vertex, and only its gradient is kept: the value stays `p`. Through more steps, gradients are mostly noise.
    """
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (*data, linear, y))):
        return p
    slope = value_and_gradient(objective, (p.detach() @ y)[:, None], *data)[1][:, 0] @ y.mT + linear
    vertex: Tensor = LinearAssignment.apply(slope, allowed, lambda costs: assigner.full(costs[:, None])[:, 0])
    return p + (vertex - vertex.detach())
