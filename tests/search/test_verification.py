"""Evenly sampled sets, the caller's limits, and motions of few parameters."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from benchmarks import even_cases as even
from tests.helpers import FIELDS
from torch_atgm import Transform, match
from torch_atgm.assignment.sparse import cheapest_edges
from torch_atgm.datasets.transforms import turned

SEEDS, SIZES, DIMS = st.integers(0, 10**6), st.sampled_from([12, 60, 260]), st.sampled_from([2, 3])
MOTIONS = ["rigid", "similarity", "affine", "projective"]


def solved(case):
    result = match(case.x, case.y, **case.options)
    return result, case.score(result.indices.numpy(), result.transformed.numpy())


def degrees(x, moved):
    left, _, right = np.linalg.svd((x - x.mean(0)).T @ (moved - moved.mean(0)))
    return np.degrees(np.arccos(min(1, (np.trace(left @ right) - x.shape[1] + 2) / 2)))


@pytest.mark.parametrize("name", even.KINDS)
def test_the_kinds_that_need_the_judge(rng, name):
    draw, floor = even.KINDS[name]
    result, score = solved(draw(rng))
    assert score >= floor
    assert (result.confidence[result.indices >= 0].mean() > 0.5) == (result.evidence > 0)


@pytest.mark.parametrize(
    "name", ["Lattices with other outlines", "Lumpy surfaces", "Closed curves", "Evenly spaced cells"]
)
@pytest.mark.slow
def test_unrelated_even_sets_have_no_evidence(rng, name):
    result = match(even.UNRELATED[name](rng), even.UNRELATED[name](rng), partial=True)
    assert result.evidence <= 0 and result.confidence.mean() < 0.5


def test_the_turns_of_a_square_grid_share_the_confidence(rng):
    x = even.lattice(15, 15)
    y = turned(x + 0.01 * rng.standard_normal(x.shape), 10, rng)
    upright, free = match(x, y), match(x, y, max_rotation=180)
    assert upright.indices.tolist() == list(range(225)) and upright.confidence.mean() > 0.8 > free.confidence.mean()


@pytest.mark.slow
def test_a_body_is_bent_and_not_torn(data):
    result, score = solved(list(even.bodies(data))[7])
    assert score >= 91 and result.confidence.mean() > 0.1


@settings(max_examples=12)
@given(seed=SEEDS, size=SIZES, dim=DIMS, beyond=st.floats(8, 90), motion=st.sampled_from(["smooth", "rigid", "affine"]))
@pytest.mark.slow
def test_no_answer_turns_beyond_max_rotation(seed, size, dim, beyond, motion):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((size, dim))
    result = match(x, turned(x, 30 + beyond, rng), max_rotation=30, motion=motion)
    assert degrees(x, result.transformed.numpy()) < 33 or result.evidence <= 0
    assert (
        motion == "affine"
        or degrees(np.eye(dim + 1, dim), np.eye(dim + 1, dim) @ result.transform.matrix[:dim, :dim].numpy().T) < 30.01
    )


@settings(max_examples=10)
@given(seed=SEEDS, size=SIZES, dim=DIMS, motion=st.sampled_from(["smooth", "similarity", "affine"]))
@pytest.mark.slow
def test_no_answer_is_a_mirror_image_without_mirror(seed, size, dim, motion):
    x = np.random.default_rng(seed).standard_normal((size, dim))
    result = match(x, x * [-1, 1, 1][:dim], max_rotation=180 * (seed % 2) or 45, motion=motion)
    assert torch.linalg.det(result.transform.matrix) > 0 and (result.indices.numpy() == np.arange(size)).mean() < 0.95


@settings(max_examples=15)
@given(
    seed=SEEDS,
    size=SIZES,
    dim=DIMS,
    reach=st.floats(0, 1),
    partial=st.booleans(),
    motion=st.sampled_from(["smooth", *MOTIONS]),
)
def test_no_point_moves_beyond_max_shift(seed, size, dim, reach, partial, motion):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((size, dim)) + 100
    y = x + 0.3 * np.sin(x[:, ::-1]) + 0.2
    result = match(x, y, max_shift=reach, partial=partial, motion=motion)
    indices, most = result.indices.numpy(), reach + 1e-9
    assert (np.linalg.norm(y[indices] - x, axis=1)[indices >= 0] <= most).all()
    assert all(
        np.linalg.norm(moved.numpy() - x, axis=1).max() <= most for moved in (result.transformed, result.transform(x))
    )
    assert not result.log_probs.exp()[np.linalg.norm(x[:, None] - y, axis=2) > most].any()


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize(("size", "dim"), [(15, 2), (40, 3), (400, 2)])
def test_the_matrix_is_the_whole_of_a_motion(rng, tmp_path, motion, size, dim):
    x, matrix, kind = 10 * rng.random((size, dim)) + 50, np.eye(dim + 1), MOTIONS.index(motion)
    matrix[:dim, :dim] = turned(np.concatenate([np.eye(dim), -np.eye(dim)]), 20, rng)[:dim] * (1 + 2 * (kind > 0))
    matrix[0, 1], matrix[:dim, dim], matrix[dim, 0] = matrix[0, 1] + 0.4 * (kind > 1), 7, 0.003 * (kind > 2)
    y = np.pad(x, ((0, 0), (0, 1)), constant_values=1) @ matrix.T
    y = y[:, :dim] / y[:, dim:]
    result = match(x, y[::-1], motion=motion)
    result.transform.save(tmp_path / "map.pt")
    transform = Transform.load(tmp_path / "map.pt")
    assert result.indices.tolist() == list(range(size))[::-1] and result.evidence > 0
    np.testing.assert_allclose(transform.matrix / transform.matrix[dim, dim], matrix, atol=1e-3)
    np.testing.assert_allclose(transform.inverse(y), x, atol=1e-4)
    np.testing.assert_allclose(result.transformed, y, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"motion": "rigid"}, {"motion": "projective", "partial": True}, {"max_shift": 2}], ids=str
)
def test_few_or_equal_points_under_a_limit(rng, options):
    for x in rng.random((1, 2)), rng.random((2, 3)), np.ones((5, 2)), np.outer(np.arange(30.0) ** 1.2, [1, 2]):
        result = match(x, x, **options)
        assert all(getattr(result, name).isfinite().all() for name in FIELDS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"motion": "projective", "method": "frank_wolfe"}, "needs method='multistart'"),
        ({"max_shift": 1, "method": "paper"}, "max_shift needs another method"),
        ({"motion": "euclidean"}, "motion must be"),
        ({"max_shift": -1}, "max_shift must be"),
        ({"motion": "rigid", "edge_weights": np.ones((4, 4))}, "no edge_weights"),
    ],
)
def test_a_limit_that_cannot_be_held_is_refused(rng, options, message):
    with pytest.raises(ValueError, match=message):
        match(rng.random((4, 2)), rng.random((4, 2)), **options)


@given(seed=SEEDS, m=st.integers(1, 40), n=st.integers(1, 40), whole=st.booleans())
def test_the_sparse_assignment_is_optimal(seed, m, n, whole):
    rng = np.random.default_rng(seed)
    costs = np.where(rng.random((m, n)) < 0.2, rng.normal(-1, 1, (m, n)).round(0 if whole else 9), 0)
    rows, columns = np.nonzero(costs)
    chosen, gains = cheapest_edges(rows, columns, costs[rows, columns]), np.minimum(costs, 0)
    assert len(set(rows[chosen])) == len(set(columns[chosen])) == len(chosen)
    assert costs[rows, columns][chosen].sum() == pytest.approx(gains[linear_sum_assignment(gains)].sum())
