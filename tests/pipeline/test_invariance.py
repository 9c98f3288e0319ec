"""Changes that must not matter, and true facts that must not harm, on pairs with noise, clutter and bends."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_atgm import match, match_graphs
from torch_atgm.datasets.transforms import turned
from torch_atgm.learning import match_scores

SEEDS = st.integers(0, 10**6)
# On both sides of the candidates' 24, the steps' 48 and 192, and the search's 50 and 200.
SIZES = [20, 40, 60, 180, 230]
METHODS = ["multistart", "frank_wolfe"]


class Case(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    features: dict

    def f1(self, **options):
        return f1(match(self.x, self.y, partial=True, **self.features, **options), self.truth)

    def unary(self):
        return ((self.features["x_features"][:, None] - self.features["y_features"]) ** 2).mean(2)


def f1(result, truth):
    return 100 * float(match_scores(result.indices, truth).f1)


def hard_pair(seed, size, blur=None, bend=0.1):
    """Each set lacks a tenth of the points. `blur` is the noise on the features, which have a deviation of 1."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((size, 2))
    moved = points + bend * np.sin(1.3 * points[:, ::-1] + rng.uniform(0, 6, 2))
    moved += 0.3 / size**0.5 * rng.standard_normal(points.shape)
    rows, columns = (rng.permutation(size)[: round(0.9 * size)] for _ in range(2))
    places = np.full(size, -1)
    places[columns] = np.arange(len(columns))
    features = {}
    if blur is not None:
        noisy = rng.standard_normal((size, 32)) + blur * rng.standard_normal((2, size, 32))
        features = {"x_features": noisy[0, rows], "y_features": noisy[1, columns]}
    return Case(points[rows], moved[columns], places[rows], features)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", SIZES)
@settings(max_examples=3)
@given(seed=SEEDS, blur=st.sampled_from([None, 1.5]), unit=st.sampled_from([1e-4, 0.3, 4, 500]))
def test_unit_origin_and_order_change_nothing(method, size, seed, blur, unit):
    x, y, _, features = hard_pair(seed, size, blur)
    plain, order = match(x, y, partial=True, method=method, **features).indices, np.argsort(x[:, 0])
    features = features and features | {"x_features": features["x_features"][order]}
    moved = match(x[order] - 3, unit * (y + 5), partial=True, method=method, **features).indices
    assert (moved == plain[order]).float().mean() >= 0.97


@pytest.mark.parametrize("method", METHODS)
def test_huge_float32_coordinates_and_tiny_weights(rng, method):
    case = hard_pair(0, 60, 1.0)
    huge = case._replace(x=np.float32(1e19 * case.x), y=np.float32(1e19 * case.y))
    assert huge.f1(method=method) == pytest.approx(case.f1(method=method), abs=2)
    a, order = rng.random((15, 15)), rng.permutation(15)
    b = (a + 0.01 * rng.random(a.shape))[np.ix_(order, order)]
    assert match_graphs(1e-60 * a, 1e-60 * b).indices.tolist() == order.argsort().tolist()


def masked_entries(rng, shape, kind):
    rows, columns = rng.random((shape[0], 1)) < 0.2, rng.random(shape[1]) < 0.2
    regions = {"rows": rows, "columns": columns, "region": rows & ~columns, "scattered": rng.random(shape) < 0.5}
    return np.broadcast_to(regions[kind], shape)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["rows", "columns", "region", "scattered"])
@settings(max_examples=3)
@given(seed=SEEDS, size=st.sampled_from(SIZES))
def test_every_spelling_of_a_mask_is_infinity(method, kind, seed, size):
    case = hard_pair(seed, size, 1.0)
    unary = np.float32(case.unary())
    masked = masked_entries(np.random.default_rng(seed), unary.shape, kind)

    def matched(fill):
        return match(case.x, case.y, unary=np.where(masked, np.float32(fill), unary), partial=True, method=method)

    expected = matched(np.inf)
    for fill in 1e4, 1e9, np.finfo(np.float32).max:
        found = matched(fill)
        assert torch.equal(found.indices, expected.indices) and found.log_probs.isfinite().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [20, 100, 230])
def test_a_unary_that_leaves_one_choice_is_followed(rng, method, size):
    x, y = rng.random((2, size, 2))
    result = match(x, y, unary=np.where(np.eye(size), 0, np.inf), partial=True, method=method)
    assert result.indices.tolist() == list(range(size))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [20, 230])
def test_one_outlying_row_spares_the_other_matches(method, size):
    case = hard_pair(1, size, 1.0)
    unary = case.unary()
    plain = f1(match(case.x, case.y, unary=unary, partial=True, method=method), case.truth)
    unary[0] += 100
    assert f1(match(case.x, case.y, unary=unary, partial=True, method=method), case.truth) >= plain - 200 / size


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("few", "many"), [(3, 100), (3, 1000), (8, 1000), (3, 40_000)])
def test_good_descriptors_count_in_a_lopsided_pair(rng, method, few, many):
    y, features, rows = rng.random((many, 2)), rng.standard_normal((many, 32)), rng.permutation(many)[:few]
    options = {"partial": True, "method": method}
    result = match(y[rows], y, x_features=features[rows], y_features=features, **options)
    assert result.indices.tolist() == rows.tolist() and result.evidence > 0
    back = match(y, y[rows], x_features=features, y_features=features[rows], **options)
    assert back.indices[rows].tolist() == list(range(few)) and back.evidence > 0


@pytest.mark.parametrize("sizes", [(200, 2), (200, 5), (12, 200), (4, 1500), (1500, 4)], ids=str)
@pytest.mark.slow
def test_a_few_unrelated_keypoints_have_no_evidence(rng, sizes):
    def evidence():
        x, y = (500 * rng.random((size, 2)) for size in sizes)
        f, g = (torch.nn.functional.normalize(torch.randn(size, 32), dim=1) for size in sizes)
        return float(match(x, y, x_features=f, y_features=g, partial=True).evidence)

    assert sum(evidence() > 0 for _ in range(6)) <= 1


@pytest.mark.parametrize("motion", ["affine", "projective"])
@pytest.mark.slow
def test_a_map_that_collapses_x_has_no_evidence(rng, motion):
    assert max(match(*rng.random((2, 10, 2)), motion=motion).evidence for _ in range(8)) < 3


@pytest.mark.parametrize("size", [20, 60, 230])
@pytest.mark.parametrize("blur", [None, 1.5])
def test_a_true_fact_does_no_harm(size, blur):
    scores = []
    for seed in range(3):
        case = hard_pair(seed, size, blur, bend=0)
        real = case.truth >= 0
        farthest = float(np.linalg.norm(case.y[case.truth[real]] - case.x[real], axis=1).max())
        known = np.where(real.cumsum() <= 2, case.truth, -1)
        facts = {}, {"max_shift": farthest}, {"motion": "similarity"}, {"known": known}, {"max_rotation": 10}
        scores.append([case.f1(**fact) for fact in facts])
    plain, *informed = np.mean(scores, 0)
    assert min(informed) >= plain - 3


@pytest.mark.parametrize("size", [12, 60, 230, 1000])
def test_an_exact_copy_is_matched(rng, method, size):
    x, order = rng.random((size, 2)), rng.permutation(size)
    assert match(x, x[order], method=method).indices.tolist() == order.argsort().tolist()


@pytest.mark.parametrize("partial", [False, True])
def test_the_steps_match_a_large_copy_without_features(rng, partial):
    x = np.float32(rng.random((1500, 2)))
    assert (match(x, x, method="frank_wolfe", partial=partial).indices.numpy() == np.arange(1500)).mean() > 0.99


@pytest.mark.parametrize("method", METHODS)
def test_max_shift_binds_the_transform_and_leaves_out_a_point_beyond_reach(rng, method):
    x = rng.random((30, 2))
    y = x + 0.03 * np.sin(5 * x[:, ::-1])
    x[0] = 3
    result = match(x, y, max_shift=0.05, method=method)
    assert result.indices[0] == -1 and (result.indices[1:].numpy() == np.arange(1, 30)).mean() > 0.9
    assert np.linalg.norm(result.transform(x).numpy() - x, axis=1).max() <= 0.05 + 1e-9


@pytest.mark.parametrize("motion", ["similarity", "affine", "projective"])
def test_max_rotation_binds_a_motion_that_features_point_to(rng, motion):
    x, features = rng.standard_normal((60, 2)), rng.standard_normal((60, 16))
    options = {"x_features": features, "y_features": features, "motion": motion, "max_rotation": 10}
    (a, b, _), (c, d, _), _ = match(x, turned(x, 25, rng), **options).transform.matrix.tolist()
    assert abs(np.degrees(np.arctan2(c - b, a + d))) <= 12
