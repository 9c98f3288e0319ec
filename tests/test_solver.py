from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.helpers import easy_pair
from torch_atgm import match, remove_outliers
from torch_atgm.assignment import compiled
from torch_atgm.assignment.assigner import Assigner
from torch_atgm.geometry.frames import normalise
from torch_atgm.geometry.poses import spread_poses
from torch_atgm.geometry.weights import short_delaunay_edges
from torch_atgm.model.energy import Energy
from torch_atgm.model.objectives import edge_discrepancy, shift_roughness
from torch_atgm.model.problem import Problem, Scales
from torch_atgm.paper.outliers import ratio_test
from torch_atgm.paper.shape_context import shape_context_cost
from torch_atgm.solver.frank_wolfe import frank_wolfe
from torch_atgm.solver.moves import descend
from torch_atgm.tensors import prefix_mask


def setting(rng, m, n):
    x, y, weights = (torch.tensor(rng.random(shape)) for shape in ((m, 2), (n, 2), (m, m)))
    weights = (weights + weights.T).fill_diagonal_(0)
    lengths, real = (x[:, None] - x).norm(dim=-1), torch.ones(1, 1, m).double()
    objectives = {
        "F": lambda z: edge_discrepancy(z, lengths[None], weights[None], real),
        "G": lambda z: shift_roughness(z - x, weights[None], real),
    }
    return x, y, weights, lengths, objectives


def assigner(m, n):
    return Assigner(torch.tensor([m]), torch.tensor([n]), "scipy")


def wide_problem(x, y):
    return Problem(x[None], y[None], torch.ones(1, 1, 1), assigner(len(x), len(y)), "wide", 45, 2.5, Scales())


def laplacian(weights):
    return weights.sum(1).diag() - weights


@pytest.mark.parametrize("m", [6, 300])
def test_autograd_meets_the_closed_forms(rng, m):
    x, y, weights, lengths, objectives = setting(rng, m, m + 2)
    p = torch.tensor(rng.dirichlet(np.full(m + 2, 0.05), m), requires_grad=True)
    z = p.detach() @ y
    moved = (z[:, None] - z).norm(dim=-1)
    # d/dz_i of sum_ik S_ik (|z_i - z_k| - l_ik)^2 is 4 sum_k S_ik (1 - l_ik / |z_i - z_k|) (z_i - z_k).
    starred = weights * lengths / (moved + torch.eye(m))
    expected = {
        "F": ((weights * (moved - lengths) ** 2).sum(), 4 * (laplacian(weights) - laplacian(starred)) @ z @ y.T),
        "G": (2 * ((z - x).T @ laplacian(weights) @ (z - x)).trace(), 4 * laplacian(weights) @ (z - x) @ y.T),
    }
    for name, (value, gradient) in expected.items():
        found = objectives[name]((p @ y)[None, None]).sum()
        torch.testing.assert_close(found, value)
        torch.testing.assert_close(torch.autograd.grad(found, p)[0], gradient, rtol=1e-5, atol=1e-5)


def run_frank_wolfe(objective, linear, y, steps):
    m, n = linear.shape
    start = torch.eye(m, n).double()[None, None]
    return frank_wolfe(objective, (), linear[None, None], y[None], start, assigner(m, n), steps=steps)[0, 0]


@pytest.mark.parametrize("name", ["F", "G", "custom"])
def test_frank_wolfe_stays_feasible_and_never_goes_up(rng, name):
    _, y, _, _, objectives = setting(rng, 7, 9)
    objective = objectives.get(name, lambda z: (9 * z).sin().sum((2, 3)))
    linear, values = torch.tensor(0.1 * rng.random((7, 9))), []
    for steps in range(15):
        p = run_frank_wolfe(objective, linear, y, steps)
        assert p.min() >= 0 and p.sum(0).max() <= 1 + 1e-12
        torch.testing.assert_close(p.sum(1), torch.ones(7).double())
        values.append(float((p * linear).sum() + objective((p @ y)[None, None])))
    assert np.diff(values).max() <= 1e-12 and values[-1] < values[0] - 0.1


def test_frank_wolfe_meets_an_independent_qp_solution(rng):
    x, y, weights, _, objectives = setting(rng, 4, 5)
    linear = torch.tensor(0.3 * rng.random((4, 5)))

    def value(flat):
        shifts = flat.reshape(4, 5) @ y.numpy() - x.numpy()
        return flat @ linear.numpy().ravel() + (weights.numpy() * ((shifts[:, None] - shifts) ** 2).sum(-1)).sum()

    constraints = [
        {"type": "eq", "fun": lambda flat: flat.reshape(4, 5).sum(1) - 1},
        {"type": "ineq", "fun": lambda flat: 1 - flat.reshape(4, 5).sum(0)},
    ]
    best = minimize(value, np.full(20, 0.2), bounds=[(0, 1)] * 20, constraints=constraints, tol=1e-12)
    p = run_frank_wolfe(objectives["G"], linear, y, 1500)
    assert value(p.numpy().ravel()) == pytest.approx(best.fun, rel=5e-3)


def test_local_costs_are_the_change_in_f_and_g_when_one_point_moves(rng):
    x, y, truth = easy_pair(rng, 6, 8, noise=0.05)
    energy = Energy(wide_problem(x, y))
    scored = energy.score(truth[None, None])
    pose, matched = scored.warp.pose, scored.warp.matched
    costs = (energy.local_costs(scored) - energy.node_costs(scored))[0, 0]

    def pairwise(partners):
        z = y[partners][None, None]
        f = edge_discrepancy(z / pose.scale, energy.lengths, energy.edge_weights, matched)
        g = shift_roughness((z - pose.placed) / pose.scale, energy.shift_weights, matched)
        return float(scored.edge.slope * f + scored.shift.slope * g)

    for i in range(6):
        for j in range(8):
            change = pairwise(truth.index_fill(0, torch.tensor(i), j)) - pairwise(truth)
            assert float(costs[i, j] - costs[i, truth[i]]) == pytest.approx(change, rel=1e-5, abs=1e-5)


def test_held_out_shifts_equal_a_fit_without_the_point(rng):
    x, y, truth = easy_pair(rng, 8, 9, noise=0.1)
    warper = Energy(wide_problem(x, y)).warper
    warp = warper.fit(y[truth][None, None], warper.everything, 0.3)
    kernel, shifts = warper.features[0] @ warper.features[0].T, warp.shifts[0, 0]
    expected = kernel[0, 1:] @ torch.linalg.solve(kernel[1:, 1:] + 0.3 * torch.eye(7), shifts[1:])
    torch.testing.assert_close(warp.held_out()[0, 0, 0], expected)


@pytest.mark.parametrize("dim", [2, 3])
def test_shape_context_finds_a_moved_and_scaled_copy(rng, dim):
    x, mask = torch.tensor(rng.standard_normal((1, 30, dim))), torch.ones(1, 30).bool()
    cost = shape_context_cost(x, 3 * x + 5, mask, mask)[0]
    assert cost.diagonal().max() < 1e-12 and cost.fill_diagonal_(1).min() > 0.05


def test_delaunay_weights_drop_long_edges_and_join_duplicates():
    line = torch.tensor([[0, 0], [1, 1], [1, 1], [2, 2], [9, 9.0]]).double()[None]
    graph = short_delaunay_edges(normalise(line, torch.ones(1, 5).bool()).points, torch.tensor([5]))[0]
    assert graph.triu(1).nonzero().tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]


def test_the_ratio_test_keeps_close_seconds_and_tops_up():
    y = torch.tensor([[1, 0], [2, 0], [5, 0], [40, 0], [90, 0.0]]).double()

    def kept(moved):
        moved = torch.tensor(moved).double()
        return ratio_test(moved[None], wide_problem(moved, y))[0].tolist()

    assert kept([[1.4, 0]]) == [True, True, False, False, False]
    assert kept([[1.1, 0]]) == [True, False, False, False, False]
    assert kept([[1.1, 0]] * 3) == [True, True, True, False, False]


def test_outlier_removal_drops_far_clutter(rng):
    x = rng.random((20, 2))
    y = np.concatenate([rng.random((8, 2)) + np.array([1.3, 0]), x])
    keep = remove_outliers(x, y)
    assert keep[8:].all() and keep[:8].sum() <= 1
    result = match(x, y, method="paper", outlier_rounds=3)
    assert result.indices.tolist() == list(range(8, 28))
    assert result.relaxed.argmax(1).tolist() == list(range(8, 28))


@pytest.mark.parametrize("max_rotation", [0, 45, 180])
@pytest.mark.parametrize(
    ("shape", "rows", "columns"),
    [("wide", [1, 5, 20, 60], [4, 9, 30, 70]), ("square", [1, 6, 25, 60], [1, 6, 25, 60])],
)
def test_the_compiled_descent_takes_the_same_steps_as_torch(rng, monkeypatch, shape, rows, columns, max_rotation):
    monkeypatch.setattr(compiled, "_WORK_PER_THREAD", 1)
    counts = torch.tensor(rows), torch.tensor(columns)
    x, y = (torch.tensor(rng.normal(0.3, 1, (4, c.max(), 2))) * prefix_mask(c, c.max())[..., None] for c in counts)
    fast = Problem(x, y, torch.ones(4, 1, 1), Assigner(*counts, "auto"), shape, max_rotation, 2.5, Scales())
    reference = replace(fast, assigner=Assigner(*counts, "scipy"))
    start = spread_poses(x, 8, shape, max_rotation)
    for schedule in [15, 5, 1], [0.5, 0.05]:  # from positions, then from partners
        expected = descend(Energy(reference), start, schedule)
        assert torch.equal(descend(Energy(fast), start, schedule), expected)
        start = expected
