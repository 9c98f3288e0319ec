import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_one_to_one
from torch_atgm import linear_assignment
from torch_atgm.assignment import compiled, shortest_path
from torch_atgm.assignment.device import solve_on_device
from torch_atgm.assignment.solve import solve
from torch_atgm.assignment.sparse import cheapest_edges
from torch_atgm.steps.cold_start import log_sinkhorn
from torch_atgm.tensors import take_matched

SEEDS = st.integers(0, 10**6)
KINDS = {
    "random": lambda rng, shape: rng.standard_normal(shape),
    "tied": lambda rng, shape: rng.integers(3, size=shape).astype(float),
    "rank two": lambda rng, shape: rng.standard_normal((*shape[:-1], 2)) @ rng.standard_normal((2, shape[-1])),
    "forbidding": lambda rng, shape: np.where(
        (rng.random(shape) < 0.5) & ~np.eye(*shape[-2:], dtype=bool), np.inf, rng.random(shape)
    ),
}
SOLVERS = {"numba": lambda *problem: solve(*problem, "auto"), "device encoding": solve_on_device}


def brute_force(cost):
    cost = cost if cost.shape[0] <= cost.shape[1] else cost.T
    return min(cost[range(len(cost)), list(p)].sum() for p in itertools.permutations(range(cost.shape[1]), len(cost)))


def assert_optimal(found, cost, rows, columns):
    reference = solve(cost, rows, columns, "scipy")
    torch.testing.assert_close(take_matched(cost, found).sum(-1), take_matched(cost, reference).sum(-1))
    for candidates, m, n in zip(found, rows, columns, strict=True):
        for indices in candidates:
            assert_one_to_one(indices[:m], n, min(m, n))
            assert (indices[m:] == -1).all()


@pytest.mark.parametrize("lap", ["auto", "scipy"])
@given(seed=SEEDS, m=st.integers(1, 5), n=st.integers(1, 5), kind=st.sampled_from(list(KINDS)))
def test_linear_assignment_meets_brute_force(lap, seed, m, n, kind):
    cost = KINDS[kind](np.random.default_rng(seed), (m, n))
    chosen = linear_assignment(cost, lap=lap).numpy()
    assert chosen.sum() == min(m, n) and chosen.sum(0).max() == chosen.sum(1).max() == 1
    assert cost[chosen == 1].sum() == pytest.approx(brute_force(cost))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", KINDS)
@given(seed=SEEDS, m=st.integers(1, 40), n=st.integers(1, 40))
def test_fast_solvers_reach_scipys_cost_on_padded_problems(solver, kind, seed, m, n):
    rng = np.random.default_rng(seed)
    cost = torch.tensor(KINDS[kind](rng, (4, 2, m, n)))
    rows, columns = (torch.tensor([size, *rng.integers(size + 1, size=3)]) for size in (m, n))
    for k in range(4):
        cost[k, :, rows[k] :] = cost[k, :, :, columns[k] :] = torch.nan
    assert_optimal(SOLVERS[solver](cost, rows, columns), cost, rows, columns)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(3, 2, 30, 30), (3, 2, 20, 30), (2, 2, 300, 300)])
def test_warm_starts_stay_exact(rng, kind, shape):
    rows, columns = torch.full(shape[:1], shape[2]), torch.full(shape[:1], shape[3])
    duals = torch.zeros(*shape[:2], shape[3], dtype=torch.float64)
    for _ in range(4):
        cost = torch.tensor(KINDS[kind](rng, shape))
        assert_optimal(solve(cost, rows, columns, "auto", duals), cost, rows, columns)
    assert bool(duals.any()) == (shape[2] == shape[3]) or kind == "tied"


def test_threads_share_a_batch_without_changing_it(rng, monkeypatch):
    monkeypatch.setattr(compiled, "_WORK_PER_THREAD", 1)
    cost, rows, columns = rng.random((10, 6, 7)), np.array([6, 4]), np.array([7, 3])
    alone, shared = (shortest_path.solve_batch(cost, rows, columns, np.zeros((10, 7)), threads) for threads in (1, 3))
    assert (alone == shared).all() and (shared >= 0).sum() == 5 * 6 + 5 * 3


def test_masks_may_lie_anywhere(rng):
    cost = torch.tensor(rng.random((5, 6)))
    x_mask, y_mask = torch.tensor([0, 1, 1, 0, 1]).bool(), torch.tensor([1, 0, 1, 1, 0, 1]).bool()
    cost[~x_mask] = torch.nan
    chosen = linear_assignment(cost, x_mask=x_mask, y_mask=y_mask)
    assert chosen.sum() == 3
    assert torch.equal(chosen[x_mask][:, y_mask], linear_assignment(cost[x_mask][:, y_mask]))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_gradient_leads_to_the_wanted_match_in_any_unit(rng, unit):
    cost, wanted = torch.tensor(rng.random((6, 6)), requires_grad=True), torch.eye(6)
    optimizer = torch.optim.Adam([cost], 0.05)
    assert not torch.equal(linear_assignment(cost), wanted.double())
    for _ in range(40):
        optimizer.zero_grad()
        (linear_assignment(unit * cost) * (1 - 2 * wanted)).sum().backward()
        optimizer.step()
    assert torch.equal(linear_assignment(cost), wanted.double())


@pytest.mark.parametrize("lap", ["auto", "scipy"])
@pytest.mark.parametrize(
    ("row", "message"),
    [([np.nan, 1], "pair 1.*NaN"), ([-np.inf, 1], "-inf"), ([np.inf, np.inf], "pair 1.*no one-to-one")],
)
def test_unusable_costs_are_refused(lap, row, message):
    with pytest.raises(ValueError, match=message):
        linear_assignment([[[1, 2], [3, 4]], [row, [1, 2]]], lap=lap)


@pytest.mark.parametrize(("shape", "m", "n"), [("wide", 4, 6), ("square", 5, 5), ("tall", 6, 4), ("partial", 5, 5)])
def test_sinkhorn_meets_its_marginals(rng, shape, m, n):
    p = log_sinkhorn(torch.tensor(rng.standard_normal((m, n))), torch.ones(m, n).bool(), shape, 200).exp()
    assert p.sum(0).max() < 1 + 1e-6 and p.sum(1).max() < 1 + 1e-6
    assert (p.sum() < min(m, n) - 0.1) if shape == "partial" else (p.sum() == pytest.approx(min(m, n)))


@pytest.mark.parametrize(
    ("dtype", "mask"), [(torch.float64, 1e15), (torch.float64, 1e300), (torch.float32, 1e9), (torch.float32, 3e38)]
)
@pytest.mark.parametrize(("m", "n"), [(9, 12), (12, 12), (12, 9)])
def test_a_huge_mask_rounds_no_real_cost_away_on_the_device(rng, dtype, mask, m, n):
    masked = (rng.random((8, 1, m, n)) < 0.4) & ~np.eye(m, n, dtype=bool)
    cost = torch.tensor(np.where(masked, mask, rng.random(masked.shape))).to(dtype)
    sizes = torch.full((8,), m), torch.full((8,), n)
    assert torch.equal(
        solve_on_device(cost, *sizes), solve(cost.masked_fill(torch.tensor(masked), torch.inf), *sizes, "scipy")
    )


@pytest.mark.parametrize("lap", ["auto", "scipy"])
def test_an_overflow_passes_through_backward(lap):
    cost, upstream = torch.rand(2, 4, 4, requires_grad=True), torch.rand(2, 4, 4)
    upstream[1, 0, 0] = torch.inf
    linear_assignment(cost, lap=lap).backward(upstream)
    assert cost.grad[0].isfinite().all() and not cost.grad[1].isfinite().any()


@given(seed=SEEDS, m=st.integers(1, 40), n=st.integers(1, 40), ties=st.booleans())
def test_the_sparse_assignment_meets_the_dense_one(seed, m, n, ties):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(m, size=2 * m), rng.integers(n, size=2 * m)
    costs = rng.integers(-3, 2, 2 * m).astype(float) if ties else rng.normal(-1, 1, 2 * m)
    dense = np.zeros((m, n))
    np.minimum.at(dense, (rows, columns), costs)
    chosen = cheapest_edges(rows, columns, costs)
    assert len(set(rows[chosen])) == len(set(columns[chosen])) == len(chosen)
    assert costs[chosen].sum() == pytest.approx((dense * linear_assignment(dense).numpy()).sum(), abs=1e-4)
