"""Each compiled loop against its tensor form."""

import errno
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_atgm.assignment.compiled import compiled
from torch_atgm.kernels import choices, tensor_forms

seeds, sizes = st.integers(0, 10**6), st.sampled_from([1, 2, 7, 33, 150, 400])


def both(function, *arguments):
    """By the loops on two threads, and by the tensor form in several blocks."""
    with mock.patch.object(choices, "_THREADED_ENTRIES", 1), mock.patch.object(torch, "get_num_threads", lambda: 2):
        fast = function(*arguments)
    with mock.patch.object(choices, "readable", lambda _: False), mock.patch.object(tensor_forms, "_BLOCK", 5000):
        return fast, function(*arguments)


def masks(rng, size):
    return torch.from_numpy(rng.random((3, size)) < [[1], [0.6], [0.02]])


def assert_same_choice(values, one, other):
    """Ties may fall either way, so the chosen values are compared."""
    picked = [values.gather(2, chosen.places).where(chosen.found, -torch.inf).sort().values for chosen in (one, other)]
    torch.testing.assert_close(*picked, rtol=1e-9, atol=0)
    marks = torch.zeros_like(values).scatter_add(2, one.places, one.found.to(values.dtype))
    assert marks.max() <= 1


@given(seed=seeds, m=sizes, n=sizes, tied=st.booleans())
def test_best_scores(seed, m, n, tied):
    rng = np.random.default_rng(seed)
    scores = torch.from_numpy(rng.integers(4, size=(3, m, n)) * 1.0 if tied else rng.standard_normal((3, m, n)))
    scores = scores.masked_fill(torch.from_numpy(rng.random(scores.shape) < 0.3), -torch.inf)
    fast, plain = both(choices.best_scores, lambda run: scores[:, run], masks(rng, m), masks(rng, n), (8, 6))
    for values, one, other in zip((scores, scores.mT), fast, plain, strict=True):
        assert_same_choice(values, one, other)
        assert values.gather(2, one.places).where(one.found, -1e9).diff().le(0).all()


@given(
    seed=seeds,
    m=sizes,
    n=sizes,
    dim=st.integers(1, 3),
    count=st.sampled_from([1, 16, 128]),
    layout=st.sampled_from(["scattered", "lattice", "line", "one place", "far outlier", "far places"]),
)
@pytest.mark.parametrize("skipping", [False, True])
def test_nearest(seed, m, n, dim, count, layout, skipping):
    rng = np.random.default_rng(seed)
    places, points = (torch.from_numpy(rng.standard_normal((dim, 3, size))) for size in (m, n))
    points = {"lattice": points.round(), "line": points[:1].expand_as(points), "one place": 0 * points}.get(
        layout, points
    )
    points = points.clone().index_fill(2, torch.tensor(0), 1e6) if layout == "far outlier" else points
    places, mask = places * (1e3 if layout == "far places" else 1), masks(rng, n)
    taken = torch.rand(3, m, n).topk(min(n, 5)).indices
    taken = choices.Chosen(taken, mask[:, None].expand(-1, m, -1).gather(2, taken) & (torch.rand(taken.shape) < 0.8))
    fast, plain = both(choices.nearest, places, points, mask, count, taken if skipping else None)
    assert_same_choice(-(places[..., None] - points[:, :, None]).square().sum(0), fast, plain)


@given(seed=seeds, m=sizes, pooled=st.booleans())
def test_best_edges(seed, m, pooled):
    torch.manual_seed(seed)
    nearness, weights = (torch.rand(3, m, m).double() - 0.3).clamp_min(0), torch.rand(3, m).double()
    pool = torch.rand(3, m, m).topk(min(m, 50)).indices if pooled else None
    fast, plain = both(choices.best_edges, nearness.gather(2, pool) if pooled else nearness, pool, weights, 10)
    assert_same_choice(nearness * weights[:, None], fast, plain)


@given(seed=seeds, m=sizes, n=sizes)
def test_products_and_their_first_two_derivatives(seed, m, n):
    torch.manual_seed(seed)
    sides, columns = (
        [torch.randn(3, size, 11).double().requires_grad_() for size in (m, n)],
        torch.randint(n, (3, m, 5)),
    )

    def derivatives():
        products = choices.products_at(*sides, columns)
        first = torch.autograd.grad(products.sin().sum(), sides, retain_graph=True)
        again = torch.autograd.grad(products.sin().sum(), sides, create_graph=True)
        return products, first, torch.autograd.grad(again[0].square().sum() + again[1].square().sum(), sides)

    torch.testing.assert_close(*both(derivatives))


@given(seed=seeds, m=sizes, dim=st.integers(1, 4))
def test_kept_lengths(seed, m, dim):
    torch.manual_seed(seed)
    given = torch.randn(dim, 3, m, 7), torch.randn(dim, 10, 3, m), *torch.rand(2, 10, 3, m)
    torch.testing.assert_close(*both(choices.kept_lengths, *(part.double() for part in given)))


def test_a_cache_that_cannot_be_written_costs_nothing(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def doubled(value):
        return 2 * value

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert compiled(doubled)(21) == 42
