import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.helpers import easy_pair, ragged_batch
from tests.search import reference_descent
from torch_atgm import ATGMLayer, match, remove_outliers
from torch_atgm.assignment import compiled
from torch_atgm.assignment.assigner import Assigner
from torch_atgm.geometry.frames import normalise
from torch_atgm.geometry.objectives import edge_discrepancy, shift_roughness
from torch_atgm.geometry.poses import mirror_signs, spread_poses
from torch_atgm.options import Scales
from torch_atgm.paper.frank_wolfe import frank_wolfe
from torch_atgm.paper.outliers import ratio_test
from torch_atgm.paper.shape_context import shape_context_cost
from torch_atgm.paper.weights import short_delaunay_edges
from torch_atgm.pipeline.inputs import gather_inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.search.batching import split_batch
from torch_atgm.search.constants import PRIOR
from torch_atgm.search.problem import Problem
from torch_atgm.search.small import prior
from torch_atgm.search.small.descent import BEYOND_LIMIT, Step, descend
from torch_atgm.search.small.edge_term import LengthEnergy
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.pool import Pool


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


def test_local_costs_are_the_change_in_f_when_one_point_moves(rng):
    x, y, truth = easy_pair(rng, 6, 8, noise=0.05)
    weights = setting(rng, 6, 8)[2][None]
    term = LengthEnergy(wide_problem(x, y), weights)
    costs, (_, matched, scale, fitted) = term.local_costs(truth[None, None])[0, 0], term.fit(truth[None, None])

    def pairwise(partners):
        return float(fitted.slope * edge_discrepancy(y[partners][None, None] / scale, term.lengths, weights, matched))

    for i in range(6):
        for j in range(8):
            change = pairwise(truth.index_fill(0, torch.tensor(i), j)) - pairwise(truth)
            assert float(costs[i, j] - costs[i, truth[i]]) == pytest.approx(change, rel=1e-5, abs=1e-5)


def test_held_out_places_equal_a_fit_without_the_point(rng):
    x, y, truth = easy_pair(rng, 8, 9, noise=0.1)
    energy = Energy(wide_problem(x, y))
    warp = energy.fit(Pool.of(truth[None, None], torch.ones(1, 2).double(), 0.3))
    kernel, shifts = energy.features[0] @ energy.features[0].T, warp.shifts[0, 0]
    expected = kernel[0, 1:] @ torch.linalg.solve(kernel[1:, 1:] + 0.3 * torch.eye(7), shifts[1:])
    torch.testing.assert_close(warp.held_out[0, 0, 0], warp.place(expected)[0, 0, 0])


def test_the_prior_of_given_weights_is_g(rng, monkeypatch):
    monkeypatch.setattr(prior, "PRIOR", PRIOR._replace(given_affine=0.0, given_tie=1e-6))
    x, _, weights, _, _ = setting(rng, 7, 7)
    features = prior.prior_features(x[None], torch.ones(1, 7).bool(), weights[None])[0]
    shifts = torch.tensor(rng.standard_normal((7, 2)))
    g = shift_roughness(shifts[None, None], weights[None], torch.ones(1, 1, 7).double())
    nll = (shifts * torch.linalg.solve(features @ features.T, shifts)).sum()
    assert float(nll) == pytest.approx(float(g / (2 * weights.sum(1).mean() * PRIOR.given_variance)), rel=1e-3)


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


@pytest.mark.parametrize(
    ("dim", "max_rotation", "extras"),
    [(2, 45, ()), (2, 180, ("unary", "known")), (3, 30, ("unary",)), (3, 180, ("shift_weights", "edge_weights"))],
)
@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, [(5, 9), (20, 30), (52, 60)]),
        ({}, [(6, 6), (25, 25)]),
        ({}, [(9, 6), (30, 20)]),
        ({"partial": True}, [(9, 6), (20, 30)]),
    ],
)
def test_the_compiled_descent_takes_the_same_steps_as_the_tensor_form(
    rng, monkeypatch, options, sizes, dim, max_rotation, extras
):
    monkeypatch.setattr(compiled, "_WORK_PER_THREAD", 1)
    batch = ragged_batch(rng, sizes, dim)
    batch["known"] = torch.full(batch["x_mask"].shape, -1).scatter(
        1, batch["x_mask"].int().argmax(1, keepdim=True), batch["y_mask"].int().argmax(1, keepdim=True)
    )
    inputs = gather_inputs(**{name: batch[name] for name in ("x", "y", "x_mask", "y_mask", *extras)})
    layer = ATGMLayer(max_rotation=max_rotation, mirror=True, **options)
    (chunk,) = split_batch(inputs, layer._options, Settings(Scales(0.7, 1.2, 0.8, 1.1), fit_unary=True))
    problem, everyone = chunk.problem, torch.ones(len(sizes), dtype=torch.bool)
    energy = Energy(problem)
    placed = spread_poses(problem.x, 4, problem.shape, max_rotation)
    signs = torch.tensor(mirror_signs(dim, True, np.pi)).repeat(2, 1)
    start = Pool.of(torch.full(placed.shape[:3], -1), signs, 1.0)
    for steps, given in (
        ([Step(15, 9), Step(2, 3)], {"placed": placed}),
        ([Step(0.5, 9), Step()], {"offsets": 0.1 * torch.randn_like(placed)}),
        ([Step(caution=0.3), Step(), Step()], {}),
    ):
        found = descend(energy, start, steps, everyone, **given)
        found = found._replace(energy=found.energy - BEYOND_LIMIT * (found.energy > BEYOND_LIMIT / 2).double())
        expected = reference_descent.descend(energy, start, steps, **given)
        # Fewer inliers leave the turn open, and the two forms may settle that differently.
        fixed = (expected.inliers.sum(2) > dim) & (start.inliers.sum(2) > dim if "placed" not in given else True)
        assert fixed.any()
        for name in ("indices", "inliers", "stiffness", "energy"):
            torch.testing.assert_close(
                getattr(found, name)[fixed], getattr(expected, name)[fixed], rtol=1e-5, atol=1e-5
            )
        start = expected
