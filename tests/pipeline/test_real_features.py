"""The match, its map and its evidence, with real descriptors and on regular layouts."""

import functools

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from benchmarks.even_cases import brightness
from tests.helpers import assert_one_to_one
from tests.pictures import are_right, described, keypoints, moved_lattice, picture, tokens, turned, two_views
from torch_atgm import ATGMLayer, match

methods = pytest.mark.parametrize("method", ["frank_wolfe", "multistart"])


def map_error(result, pair):
    """How far the map puts the usual matched point from its partner."""
    rows = np.flatnonzero(result.indices >= 0)
    torch.testing.assert_close(result.transform(pair["x"]).float(), result.transformed.float(), rtol=0, atol=0.5)
    return np.median(np.linalg.norm(result.transformed.numpy()[rows] - pair["y"][result.indices[rows]], axis=1))


@methods
@pytest.mark.parametrize(
    ("shape", "shift", "shear"),
    [
        ((18, 18), (3, 2), 0),
        ((12, 12), (1, 0), 0),
        ((15, 15), (2, 1), 0.5),
        ((7, 7, 7), (1, 0, 2), 0),
        ((90, 1), (9, 0), 0),
    ],
)
def test_features_move_behind_a_lattice(rng, method, shape, shift, shear):
    pair, truth = moved_lattice(rng, shape, shift, 1.1, shear)
    result = match(**pair, partial=True, method=method)
    assert (result.indices.numpy() == truth)[truth >= 0].mean() > 0.9
    assert result.evidence > 0 and map_error(result, pair) < 0.3


@methods
@pytest.mark.parametrize("shape", [(18, 18), (9, 9), (7, 7, 7), (90, 1)])
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.slow
def test_one_lattice_does_not_relate_unrelated_features(rng, method, shape, partial):
    pair, truth = moved_lattice(rng, shape, (0,) * len(shape), 0)
    result = match(**pair | {"y_features": rng.standard_normal((len(truth), 48))}, partial=partial, method=method)
    assert result.evidence < 0
    if partial and len(shape) == 2:
        assert (result.indices >= 0).float().mean() < 0.25


def test_the_outline_of_a_shape_on_a_lattice_still_counts_beside_useless_features(rng):
    cells = np.indices((22, 22)).reshape(2, -1).T
    x = cells[(cells[:, 0] < 7) | (cells[:, 1] < 6) | ((cells[:, 0] > 16) & (cells[:, 1] < 15))]
    f, g = rng.standard_normal((2, len(x), 16))
    assert match(x, x[::-1] + 3, x_features=f, y_features=g, partial=True).indices.tolist() == list(range(len(x)))[::-1]


@methods
def test_dense_descriptors_of_a_moved_picture(method):
    pair, places = two_views("astronaut", [[1, 0, 57.6], [0, 1, -38.4]], tokens)
    result = match(**pair, partial=True, method=method)
    assert are_right(result, pair, places).sum() > max(250, 0.9 * (result.indices >= 0).sum())
    assert result.evidence > 0 and map_error(result, pair) < 4


@methods
@pytest.mark.parametrize("describe", [keypoints, functools.partial(keypoints, kind="ORB"), tokens])
def test_unrelated_pictures_have_no_evidence(method, describe):
    (x, f), (y, g) = describe(picture("astronaut")), describe(picture("coffee"))
    assert match(x, y, x_features=f, y_features=g, partial=True, max_rotation=180, method=method).evidence < 0


@methods
@pytest.mark.parametrize("kind", ["SIFT", "ORB"])
def test_the_map_and_the_evidence_follow_the_match(method, kind):
    pair, places = two_views("coffee", turned(25, 0.85), functools.partial(keypoints, kind=kind))
    result = match(**pair, partial=True, method=method)
    assert are_right(result, pair, places).sum() > 100
    assert result.evidence > 0 and map_error(result, pair) < 2


@methods
def test_a_scene_with_depth_has_evidence(method):
    from skimage import data

    (x, f), (y, g) = (keypoints(view[..., 1]) for view in data.stereo_motorcycle()[:2])
    assert match(x, y, x_features=f, y_features=g, partial=True, method=method).evidence > 0


@pytest.mark.parametrize(
    ("options", "count"), [({"method": "frank_wolfe"}, 100), ({}, 100), ({}, 400), ({"unary_scale": 3e-5}, 400)]
)
def test_a_match_beyond_max_rotation_keeps_its_map_and_names_the_option(options, count):
    pair, _ = two_views("astronaut", turned(170), functools.partial(keypoints, count=count))
    if "unary_scale" in options:
        f, g = pair.pop("x_features"), pair.pop("y_features")
        pair["unary"] = ((f[:, None] - g) ** 2).sum(2) - 1e5
    assert map_error(match(**pair, partial=True, **options), pair) < 3
    result = match(**pair, partial=True, max_rotation=45, **options)
    with pytest.warns(UserWarning, match="max_rotation"):
        assert map_error(result, pair) < 3


@pytest.mark.parametrize("size", [30, 300])
def test_the_map_of_a_mirrored_match_is_mirrored(rng, size):
    pair, _ = described(rng, size, 0.3)
    pair["y"] *= [-1, 1]
    result = match(**pair, mirror=True, method="frank_wolfe")
    assert map_error(result, pair) < 0.02 and result.transform.matrix.det() < 0
    with pytest.warns(UserWarning, match="mirror=True"):
        assert map_error(match(**pair, method="frank_wolfe"), pair) < 0.02


def small_overlap(rng):
    """Two scans that share 30 points in one corner; and where every point of the first belongs."""
    x, other = rng.random((2, 400, 3)) * [1, 1, 0.3]
    shared = np.argsort(np.linalg.norm(x, axis=1))[:30]
    f, g = rng.standard_normal((2, 400, 32))
    other = -other
    other[shared], g[shared] = x[shared] + rng.normal(0, 0.01, (30, 3)), f[shared]
    turn = Rotation.from_rotvec([0, 0, 0.3])
    return {"x": x, "y": turn.apply(other) + 2, "x_features": f, "y_features": g}, turn.apply(x) + 2


def test_the_map_of_a_small_overlap_holds_far_from_it(rng):
    errors = []
    for pair, places in (small_overlap(rng) for _ in range(8)):
        result = match(**pair, partial=True, method="frank_wolfe")
        torch.testing.assert_close(result.transform(pair["x"]), result.transformed)
        errors.append(np.median(np.linalg.norm(result.transformed.numpy() - places, axis=1)))
    assert np.mean(errors) < 0.025


def test_the_map_of_a_small_overlap_moves_with_y(rng):
    pair, _ = small_overlap(rng)
    y = torch.tensor(pair.pop("y"), requires_grad=True)
    match(**pair, y=y, partial=True, method="frank_wolfe").transformed[:, 0].mean().backward()
    torch.testing.assert_close(y.grad.sum(0), y.new_tensor([1, 0, 0]))


@pytest.mark.parametrize("seed", [7, 53, 82])
def test_chance_agreement_with_one_noisy_feature_does_not_overrule_the_search(seed):
    case = brightness(np.random.default_rng(seed))
    result = match(case.x, case.y, **case.options)
    assert case.score(result.indices.numpy(), result.transformed.numpy()) > 80


def test_a_full_match_of_many_weakly_described_points(rng):
    pair, truth = described(rng, 2000, 1.5)
    assert (match(**pair, method="frank_wolfe").indices.numpy() == truth).mean() > 0.95


def test_flat_costs_in_nats_still_lead_a_large_full_match(rng):
    pair, truth = described(rng, 1000, 1.0)
    costs = torch.cdist(*(torch.from_numpy(pair[name]) for name in ("x_features", "y_features"))).square() / 100
    y = pair["y"] @ np.float32([[1, 0.2], [-0.2, 1]])
    found = match(pair["x"], y, unary=costs, unary_scale=0.1, method="frank_wolfe").indices
    assert (found.numpy() == truth).mean() > 0.96


def test_the_offset_of_costs_in_nats_changes_no_full_match(rng):
    pair, truth = described(rng, 40, 1.5)
    costs = ((pair["x_features"][:, None] - pair["y_features"]) ** 2).sum(2) / 100
    one, other = (match(pair["x"], pair["y"], unary=costs + c, unary_scale=1, method="frank_wolfe") for c in (0, 7))
    torch.testing.assert_close(one.log_probs.exp(), other.log_probs.exp(), rtol=0, atol=2e-3)
    assert (one.indices.numpy() == truth).mean() > 0.9


@pytest.mark.parametrize(("size", "padding"), [(20, 10), (1000, 40)])
@pytest.mark.parametrize("partial", [False, True])
def test_padding_changes_nothing_and_the_fields_agree(rng, size, padding, partial):
    pair, truth = described(rng, size, 1.4, clutter=0.3)
    pair = {name: torch.from_numpy(value) for name, value in pair.items()}
    layer, mask = ATGMLayer(method="frank_wolfe", partial=partial).eval(), torch.arange(size + padding) < size
    padded = {name: torch.nn.functional.pad(value, (0, 0, 0, padding)) for name, value in pair.items()}
    plain, result = layer(**pair), layer(**padded, x_mask=mask, y_mask=mask)
    assert (plain.indices == result.indices[:size]).float().mean() > 0.99
    torch.testing.assert_close(result.relaxed, result.log_probs.exp(), rtol=0, atol=0.5 if partial else 1e-4)
    p = result.log_probs.exp().gather(1, result.indices.clamp_min(0)[:, None])[:, 0] * (result.indices >= 0)
    # In a full match, `confidence` is below P for the pairs that may be forced.
    gaps, is_forced = p - result.confidence, (torch.from_numpy(truth < 0) | (p[:size] < 0.5)) & (not partial)
    gaps[:size] = gaps[:size].where(~is_forced, gaps[:size].clamp_max(0))
    assert gaps.abs().mean() < 0.01 and gaps.abs().max() < 0.15


@methods
@pytest.mark.parametrize(("x_copies", "y_copies"), [(4, 4), (1, 8), (5, 2)])
def test_repeated_keypoints_cost_nothing(rng, method, x_copies, y_copies):
    pair, places = two_views("astronaut", turned(10, 1.1), functools.partial(keypoints, count=200))
    plain = match(**pair, partial=True, method=method)
    rows, columns = (rng.permutation(len(pair[side]) * k) // k for side, k in (("x", x_copies), ("y", y_copies)))
    repeated = {name: value[rows if name[0] == "x" else columns] for name, value in pair.items()}
    result = match(**repeated, partial=True, method=method)
    right = are_right(result, repeated, places[rows])
    assert right.sum() >= 0.98 * min(x_copies, y_copies) * are_right(plain, pair, places).sum()
    assert_one_to_one(result.indices, len(columns))
    assert result.evidence > 0 and map_error(result, repeated) < 2 and result.confidence[right].mean() > 0.9
    for axis, unmatched in (1, result.x_unmatched), (0, result.y_unmatched):
        assert (result.log_probs.exp().sum(axis) + unmatched.exp() - 1).abs().max() < 1e-3


def test_repeated_keypoints_in_a_full_match_and_in_a_matrix():
    pair, places = two_views("coffee", turned(10, 1.1), functools.partial(keypoints, count=200))
    repeated, least = {name: value.repeat(4, 0) for name, value in pair.items()}, 0.95
    least *= are_right(match(**pair, partial=True), pair, places).sum()
    unary = torch.cdist(*(torch.from_numpy(repeated[name]) for name in ("x_features", "y_features")))
    for result in (
        match(**repeated, method="frank_wolfe"),
        match(repeated["x"], repeated["y"], unary=unary, partial=True),
    ):
        assert are_right(result, repeated, places.repeat(4, 0)).reshape(-1, 4).any(1).sum() > least


@pytest.mark.parametrize("offset", [2e4, -3e6])
def test_huge_scores_count_as_they_are(rng, offset):
    scores = 500 * rng.standard_normal((60, 60)) + offset
    found = match(*rng.random((2, 60, 2)), scores=scores, learn_weights=True).indices
    assert found.tolist() == linear_sum_assignment(scores, maximize=True)[1].tolist()


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("sizes", [(10, 10), (100, 100), (80, 100)])
def test_the_rows_of_a_full_soft_match_of_sharp_scores_sum_to_one(rng, learns, sizes):
    x, y = (torch.rand(4, size, 2) for size in sizes)
    result = ATGMLayer(learn_weights=learns).eval()(x, y, scores=50 * torch.randn(4, *sizes))
    assert (result.log_probs.exp().sum(2) - 1).abs().max() < 1e-3


def test_sharp_scores_are_no_evidence_by_themselves(rng):
    assert match(*rng.random((2, 80, 2)), scores=50 * rng.standard_normal((80, 80)), partial=True).evidence < 0


@pytest.mark.parametrize("columns", [4, 6])
def test_keypoints_with_a_shape_get_a_warning(rng, columns):
    (x, y), features = rng.random((2, 12, columns)), rng.random((12, 8))
    with pytest.warns(UserWarning, match=r"x\[\.\.\., :2\]"):
        match(x, y, x_features=features, y_features=features)


def test_unbatched_affine_frames(rng):
    pair, truth = described(rng, 30, 0.3)
    frames = {side: np.concatenate([rng.random((30, 2, 2)), pair[side][..., None]], 2) for side in "xy"}
    assert match(**pair | frames).indices.tolist() == truth.tolist()
    assert match(frames["x"][:25], frames["y"]).indices.equal(match(pair["x"][:25], pair["y"]).indices)


def test_a_clear_answer_of_good_descriptors_is_not_searched(monkeypatch):
    (x, f), (y, g) = keypoints(picture("astronaut")), keypoints(np.rot90(picture("astronaut")[:250]).copy())
    monkeypatch.setattr("torch_atgm.search.method.search", None)
    result = match(x, y, x_features=f, y_features=g, partial=True, max_rotation=180)
    assert result.evidence > 0


def test_descriptors_that_say_nothing_leave_the_search_its_turn(rng):
    x, f = keypoints(picture("astronaut"))
    x, f = (part[np.unique(x, axis=0, return_index=True)[1]] for part in (x, f))
    g = keypoints(picture("coffee"))[1][: len(f)]
    given = {"x_features": rng.permutation(f), "y_features": rng.permutation(g), "partial": True, "max_rotation": 180}
    assert (match(x, x[:, ::-1] * [-1, 1], **given).indices.numpy() == np.arange(len(x))).mean() > 0.95


@methods
@pytest.mark.parametrize("size", [12, 60])
def test_reading_the_evidence_first_takes_no_gradient_from_features(rng, method, size):
    pair = {name: torch.tensor(value, requires_grad=True) for name, value in described(rng, size, 1.0)[0].items()}
    result = ATGMLayer(method=method, partial=True).eval()(**pair)
    assert result.evidence > 0 and result.confidence.requires_grad and result.log_probs.requires_grad
