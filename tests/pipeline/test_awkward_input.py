import itertools

import numpy as np
import pytest
import torch

from tests.helpers import FIELDS, assert_one_to_one, easy_pair, ragged_batch
from torch_atgm import ATGMLayer, match, match_many, remove_outliers

STEPS = np.cumsum(np.arange(1.0, 9.0) ** 1.3)
CLOUD = np.random.default_rng(1).standard_normal((12, 2))
SHAPES = {
    "collinear": np.outer(STEPS, [1, 2]),
    "collinear in 3D": np.outer(STEPS, [1, 2, 3]),
    "coplanar": CLOUD @ [[1, 0, 1], [0, 1, 1]],
    "duplicates": CLOUD[[*range(12), 0, 0, 5]],
    "all equal": np.full((6, 2), 0.1),
    "all equal in 3D": np.full((6, 3), 0.1),
    "grid": np.array(list(itertools.product(range(5), range(6))), dtype=float),
    "cube": np.array(list(itertools.product(range(3), repeat=3)), dtype=float),
    "one far point": np.concatenate([CLOUD, [[300, 0]]]),
}


def match_and_differentiate(x, y, **options):
    """Match, and check that every output and every gradient is finite."""
    x, y = (torch.tensor(np.asarray(points).copy(), requires_grad=True) for points in (x, y))
    result = match(x, y, **options)
    assert all(getattr(result, name).isfinite().all() for name in FIELDS)
    sum(
        (output * torch.rand_like(output)).sum() for output in (result.assignment, result.log_probs, result.energy)
    ).backward()
    assert x.grad.isfinite().all() and y.grad.isfinite().all()
    return result


@pytest.mark.parametrize("options", [{}, {"partial": True}, {"method": "paper", "outlier_rounds": 1}], ids=str)
@pytest.mark.parametrize("dim", [2, 3])
def test_none_to_three_points(rng, options, dim):
    points = rng.standard_normal((3, dim))
    for m, n in itertools.product(range(4), repeat=2):
        result = match_and_differentiate(points[:m], points[:n][::-1] + 1, **options)
        assert_one_to_one(result.indices, n, None if options.get("partial") else min(m, n))
        assert m != n or result.indices.tolist() == list(range(n))[::-1]


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("options", [{}, {"partial": True}, {"method": "paper"}], ids=str)
def test_degenerate_shapes_match_themselves(rng, options, name):
    x = SHAPES[name]
    y = rng.permutation(x)
    indices = match_and_differentiate(x, y + 3, **options).indices
    assert_one_to_one(indices, len(y), len(x))
    np.testing.assert_array_equal(y[indices], x)


def test_empty_batches_and_pairs(rng, method):
    layer = ATGMLayer(method=method)
    empty = layer(torch.zeros(0, 4, 2), torch.zeros(0, 5, 2))
    assert empty.indices.shape == (0, 4) and empty.log_probs.shape == (0, 4, 5) and empty.energy.shape == (0,)
    masked = layer(**ragged_batch(rng, [(0, 4), (5, 5), (3, 0)]))
    assert (masked.indices >= 0).sum(1).tolist() == [0, 5, 0] and masked.log_probs.isfinite().all()
    assert match([], CLOUD).indices.shape == (0,) and match_many([], []) == []


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        *(
            lambda a, kind=kind: a.astype(kind)
            for kind in (np.uint8, np.uint16, np.uint64, np.int32, np.float16, ">f8")
        ),
        read_only,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: a[::-1].copy()[::-1],
        lambda a: torch.tensor(np.repeat(a, 2, 1))[:, ::2],
        lambda a: torch.tensor(a).to(torch.uint8),
        lambda a: a + 5_000_000_000,
        lambda a: a / 10 + 5_000_000.0,
        lambda a: (a * 1e-9).astype(np.float32),
        lambda a: (a * 1e9).astype(np.float32),
    ],
)
def test_array_types_origins_and_scales(rng, method, convert):
    x, order = rng.integers(0, 250, (12, 2)), rng.permutation(12)
    result = match(convert(x[order]), convert(x), method=method)
    assert result.indices.tolist() == order.tolist() and result.energy.isfinite()


@pytest.mark.parametrize("weights", [np.zeros((12, 12)), np.pad(np.ones((11, 11)), (1, 0)), np.full((12, 12), 1e-200)])
def test_zero_weights_and_isolated_nodes(rng, method, weights):
    x, y, truth = easy_pair(rng)
    result = match_and_differentiate(x, y, method=method, edge_weights=weights, shift_weights=weights)
    assert torch.equal(result.indices, truth)


@pytest.mark.parametrize("options", [{}, {"partial": True}, {"method": "paper"}], ids=str)
def test_huge_unary_costs(rng, options):
    x, y, truth = easy_pair(rng)
    unary = 1e4 * (1 - np.eye(12)[truth])
    assert torch.equal(match_and_differentiate(x, y, unary=unary, **options).indices, truth)


@pytest.mark.parametrize(
    "options", [{}, {"partial": True}, {"method": "paper"}, {"method": "paper", "outlier_rounds": 1}], ids=str
)
@pytest.mark.parametrize(("m", "n"), [(10, 10), (8, 11), (11, 8)])
def test_infinity_forbids_a_match(rng, options, m, n):
    x, y, truth = easy_pair(rng, m, n)
    unary = np.where(rng.random((m, n)) < 0.3, np.inf, 0)
    unary[0, truth[0]] = np.inf
    result = match_and_differentiate(x, y, unary=unary, edge_weights=rng.random((m, m)), **options)
    assert_one_to_one(result.indices, n, None if options.get("partial") else min(m, n))
    assert not result.assignment[np.isinf(unary)].any() and not result.log_probs.exp()[np.isinf(unary)].any()


def test_partial_leaves_out_a_point_that_may_have_no_partner(rng):
    x, y, truth = easy_pair(rng)
    unary = np.zeros((12, 12))
    unary[3] = np.inf
    truth[3] = -1
    assert torch.equal(match_and_differentiate(x, y, unary=unary, partial=True).indices, truth)
    assert (match_and_differentiate(x, y, unary=unary + np.inf, partial=True).indices == -1).all()


def spoiled(shape, value):
    values = torch.rand(shape)
    values[1, 2] = value
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": spoiled((2, 5, 2), np.nan)}, "pair 1: x holds NaN.*x_mask"),
        ({"y": spoiled((2, 6, 2), np.inf)}, "pair 1: y holds.*y_mask"),
        ({"unary": spoiled((2, 5, 6), np.nan)}, "pair 1: unary holds NaN"),
        ({"unary": spoiled((2, 5, 6), np.inf)}, "pair 1: .*no one-to-one match.*partial=True"),
        ({"edge_weights": spoiled((2, 5, 5), -1)}, "pair 1: edge_weights holds a negative"),
        ({"shift_weights": spoiled((2, 5, 5), np.nan)}, "pair 1: shift_weights"),
        ({"unary": torch.rand(2, 6, 5)}, r"unary must have shape \(2, 5, 6\)"),
        ({"x_mask": torch.ones(2, 6).bool()}, r"x_mask must have shape \(2, 5\)"),
        ({"x_mask": torch.ones(2, 5)}, "x_mask must be boolean"),
        ({"y": torch.rand(3, 6, 2)}, "same batch size"),
        ({"y": torch.rand(2, 6, 3)}, "same number of coordinates"),
        ({"y": torch.rand(2, 6, 2, device="meta")}, "y is on meta but x is on cpu"),
        ({"x": torch.rand(2, 30), "y": torch.rand(2, 30)}, "x looks like .d, n.*transpose"),
        ({"x": torch.rand(9, 5), "y": torch.rand(9, 5)}, "needs `unary`"),
        ({"x": [[1, 2], [3]]}, "x is ragged"),
        ({"x": "points.csv"}, "x must hold real numbers"),
        ({"max_rotaton": 3}, "did you mean 'max_rotation'"),
        ({"method": "papers"}, "method must be 'multistart' or 'frank_wolfe' or 'paper'"),
        ({"lap": "hungarian"}, "lap must be"),
        ({"max_rotation": 360}, "from 0 to 180"),
        ({"temperature": 0}, "temperature must be a positive"),
        ({"edge_scale": torch.tensor(np.nan)}, "edge_scale is not finite"),
        ({"method": "paper", "partial": True}, "partial=True needs"),
        ({"method": "multistart", "outlier_rounds": 2}, "outlier_rounds needs"),
        (
            {"x": torch.rand(1, 2).expand(20_000_000, 2), "y": torch.rand(9, 2)},
            r"would need about .* GB.*memory_limit_gb=16",
        ),
    ],
)
def test_refusals_name_the_argument_the_pair_and_the_cure(method, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        match(**{"x": torch.rand(2, 5, 2), "y": torch.rand(2, 6, 2), "method": method, **change})


def test_match_many_names_the_pair_by_its_place_in_the_list():
    with pytest.raises(ValueError, match="pair 2: y holds NaN"):
        match_many([CLOUD, CLOUD, CLOUD[:3]], [CLOUD, CLOUD, np.full((4, 2), np.nan)])


def test_outlier_removal_keeps_all_when_y_is_no_larger():
    assert remove_outliers(CLOUD, CLOUD[:5]).all()


def test_fixed_options_cannot_be_changed_unnoticed():
    with pytest.raises(AttributeError, match="new ATGMLayer"):
        ATGMLayer().partial = True
