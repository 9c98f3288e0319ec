"""A caller who reads no option gets no confident wrong answer, and one who adds a true fact loses nothing."""

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from tests.helpers import assert_one_to_one
from tests.pictures import are_right, keypoints, picture, turned, two_views
from torch_atgm import ATGMLayer, KeypointMatcher, match, match_graphs, match_many
from torch_atgm.learning import cross_entropy_loss, match_scores, matching_loss, teacher_matches

methods = pytest.mark.parametrize("method", ["frank_wolfe", "multistart"])
seeds = st.integers(0, 2**16)


def rotation(degrees, dim=2):
    matrix, angle = np.eye(dim), np.radians(degrees)
    matrix[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return matrix


def looks(rng, count, width=48):
    rows = rng.standard_normal((count, width))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def tracks(rng, count):
    """Objects that hardly move, and keep their looks."""
    x, f = 500 * rng.random((count, 2)), looks(rng, count)
    return x, x + rng.normal(0, 1, x.shape), f, f + rng.normal(0, 0.02, f.shape)


def as_views(x, y, f, g):
    names = "keypoints0", "keypoints1", "descriptors0", "descriptors1"
    return {name: torch.tensor(np.float32(values))[None] for name, values in zip(names, (x, y, f, g), strict=True)}


@pytest.mark.parametrize(("count", "dim"), [(8, 2), (30, 2), (20, 3), (260, 2)])
@pytest.mark.parametrize("degrees", [70, 180])
@pytest.mark.parametrize("partial", [False, True])
def test_any_turn_is_found(rng, count, dim, degrees, partial):
    x = rng.random((count, dim))
    y = x @ rotation(degrees, dim) + rng.normal(0, 0.02 / count ** (1 / dim), x.shape)
    result = match(x, y, partial=partial)
    assert (result.indices.numpy() == np.arange(count)).mean() > 0.97 and result.evidence > 0
    assert result.confidence.mean() > 0.9 and np.abs(result.transformed.numpy() - y).max() < 0.05
    np.testing.assert_allclose(result.transform.matrix[:dim, :dim].T, rotation(degrees, dim), atol=0.05)


def test_a_number_is_still_a_limit(rng):
    x = rng.random((20, 2))
    assert match(x, x @ rotation(120), max_rotation=45).evidence < 0


def test_a_symmetric_shape_stays_upright(rng):
    half = rng.standard_normal((6, 2))
    x = np.concatenate([half, -half])
    for _ in range(5):
        assert match(x, x + rng.normal(0, 0.03, x.shape)).indices.tolist() == list(range(12))


def test_turned_and_upright_pairs_share_a_batch(rng):
    xs = [rng.random((count, 2)) for count in (9, 14, 12, 25)]
    ys = [
        x @ rotation(degrees) + rng.normal(0, 0.004, x.shape) for x, degrees in zip(xs, (0, 150, 10, -100), strict=True)
    ]
    for x, y, result in zip(xs, ys, match_many(xs, ys), strict=True):
        alone = match(x, y)
        assert result.indices.tolist() == list(range(len(x)))
        for name in "confidence", "log_probs", "transformed", "evidence":
            torch.testing.assert_close(getattr(result, name), getattr(alone, name), rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(result.transform(x), result.transformed, rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", ["points", "turned points", "features", "steps"])
@pytest.mark.parametrize("count", [24, 80])
def test_points_without_a_partner_are_forced_and_spoil_nothing(rng, kind, count):
    """Each side has a quarter that the other lacks."""
    x, y, f, g = tracks(rng, count + count // 3)
    lone = count // 3
    rows, columns = np.arange(count), np.r_[count : count + lone, lone:count]
    y = y @ rotation(130 * (kind == "turned points"))
    given = {"x_features": f[rows], "y_features": g[columns]} if kind in ("features", "steps") else {}
    result = match(x[rows], y[columns], method="frank_wolfe" if kind == "steps" else "multistart", **given)
    assert_one_to_one(result.indices, count, count)
    assert result.indices[lone:].tolist() == list(range(lone, count)) and result.confidence[lone:].mean() > 0.9
    left_out = match(x[rows], y[columns], partial=True, **given).indices[:lone] < 0
    assert left_out.sum() > 0.7 * lone and result.confidence[:lone][left_out].mean() < 0.1 and result.evidence > 0
    assert np.median(np.linalg.norm(result.transformed.numpy() - y[rows], axis=1)) < 3
    torch.testing.assert_close(result.log_probs.exp().sum(1), torch.ones(count).double(), rtol=0, atol=0.02)


@methods
@given(seed=seeds, count=st.sampled_from([1, 2, 3, 5, 12, 40]), partial=st.booleans())
def test_a_true_fact_does_no_harm(method, seed, count, partial):
    x, y, f, g = tracks(np.random.default_rng(seed), count)
    gate, features = np.where(cdist(x, y) > 12, np.inf, 0), {"x_features": f, "y_features": g}
    facts = [
        features,
        features | {"max_shift": 12},
        features | {"known": [0] + [-1] * (count - 1)},
        {"unary": gate + cdist(f, g)},
        {"scores": 16 * np.eye(count) - 8},
    ]
    for fact in facts:
        assert match(x, y, method=method, partial=partial, **fact).indices.tolist() == list(range(count)), list(fact)


@methods
@pytest.mark.parametrize("sizes", [(1, 30), (30, 1)])
def test_one_point_finds_its_partner_by_its_features(rng, method, sizes):
    (x, y, f, g), (m, n) = tracks(rng, 30), sizes
    result = match(x[:m], y[:n], x_features=f[:m], y_features=g[:n], partial=True, method=method)
    assert result.indices.tolist() == [0] + [-1] * (m - 1)


@methods
@given(seed=seeds, count=st.sampled_from([5, 12, 40]), limit=st.sampled_from(["none", "max_shift", "gate"]))
def test_strangers_stay_unlinked(method, seed, count, limit):
    rng, ended = np.random.default_rng(seed), count // 4
    x, y, f, g = tracks(rng, count)
    g[:ended] = looks(rng, ended)
    given = {"x_features": f, "y_features": g} | ({"max_shift": 25} if limit == "max_shift" else {})
    given = {"unary": np.where(cdist(x, y) > 25, np.inf, cdist(f, g, "sqeuclidean"))} if limit == "gate" else given
    assert match(x, y, partial=True, method=method, **given).indices.tolist() == [-1] * ended + [*range(ended, count)]


def test_true_matches_of_two_qualities_are_no_strangers(rng):
    x, y, f, g = tracks(rng, 60)
    g[:20] = f[:20] + rng.normal(0, 0.12, (20, 48))
    assert match(x, y, x_features=f, y_features=g, partial=True).indices.tolist() == list(range(60))


@methods
def test_proposed_pairs_that_geometry_contradicts_are_dropped(rng, method):
    x, y, *_ = tracks(rng, 300)
    y[:150] = 500 * rng.random((150, 2))
    kept = match(x, y, unary=np.where(np.eye(300), 0, np.inf), partial=True, method=method).indices >= 0
    assert kept[:150].sum() < 8 and kept[150:].sum() > 145


def test_one_hot_degrees_that_are_often_wrong_do_no_harm(rng):
    a = nx.to_numpy_array(nx.barabasi_albert_graph(70, 3, seed=1))
    lost = np.triu(rng.random(a.shape) < 0.05, 1)
    b = a * ~(lost | lost.T)
    f, g = (np.eye(70)[graph.sum(1).astype(int)] for graph in (a, b))
    assert (f != g).any(1).mean() > 0.1
    assert (match_graphs(a, b, x_features=f, y_features=g).indices.numpy() == np.arange(70)).mean() > 0.95


def test_scores_tell_apart_points_that_share_a_place(rng):
    order = torch.randperm(1500)
    result = match(torch.ones(1500, 2), torch.ones(1500, 2), scores=16 * torch.eye(1500)[order] - 8, partial=True)
    assert result.indices.equal(order)


def test_a_picture_matches_its_negative():
    image = picture("coins")
    (x, f), (y, g) = keypoints(image), keypoints(255 - image[30:, 20:])
    result = match(x, y, x_features=f, y_features=g, partial=True)
    assert result.evidence > 0 and np.median(np.linalg.norm(result.transformed.numpy() - x + [20, 30], axis=1)) < 1


@pytest.mark.parametrize("copies", [2, 5])
def test_near_copies_cost_nothing(rng, copies):
    pair, places = two_views("astronaut", turned(10))
    once = are_right(match(**pair, partial=True, method="frank_wolfe"), pair, places).mean()
    pair = {name: values.repeat(copies, 0) for name, values in pair.items()}
    pair = {name: values + rng.normal(0, 0.25 if len(name) == 1 else 1, values.shape) for name, values in pair.items()}
    result = match(**pair, partial=True, method="frank_wolfe")
    assert (are_right(result, pair, places.repeat(copies, 0)) & (result.confidence.numpy() > 0.9)).mean() > 0.85 * once


@pytest.mark.parametrize("on_curve", [False, True])
def test_neighbours_with_smooth_features_are_no_copies(rng, on_curve):
    angles = 6 * rng.random(400)
    x = (
        np.column_stack([np.cos(angles) * (2 + np.cos(3 * angles)), np.sin(angles)])
        if on_curve
        else rng.random((400, 2))
    )
    f, order = np.sin(x @ rng.normal(0, 3, (2, 32))), rng.permutation(400)
    result = match(x, x[order], x_features=f, y_features=f[order], partial=True)
    assert (result.indices.numpy() == order.argsort()).mean() > 0.98


def test_zero_padding_without_a_mask_is_left_out(rng):
    rows = tracks(rng, 50)
    found = KeypointMatcher()(as_views(*(np.pad(values, ((0, 78), (0, 0))) for values in rows)))["matches0"][0]
    assert found.tolist() == [*range(50), *[-1] * 78]


def test_a_dark_cell_at_the_origin_is_no_padding():
    x = np.indices((5, 5)).reshape(2, -1).T
    brightness = np.arange(25.0)[:, None]
    assert match(x, x, x_features=brightness, y_features=brightness).indices.tolist() == list(range(25))


@methods
def test_known_pairs_are_no_evidence(method):
    (x, f), (y, g) = keypoints(picture("coffee"), count=150), keypoints(picture("camera"), count=150)
    known = np.r_[:8, [-1] * (len(x) - 8)]
    assert match(x, y, x_features=f, y_features=g, partial=True, known=known, method=method).evidence < 0


def test_tiles_are_not_sure_of_their_period(rng):
    wall = np.tile(picture("astronaut")[40:160, 120:240], (5, 5))
    views = (wall[k : k + 330, k : k + 330] + rng.normal(0, 2, (330, 330)) for k in (0, 140))
    (x, f), (y, g) = (keypoints(view.clip(0, 255).astype(np.uint8), count=500) for view in views)
    result = match(x, y, x_features=f, y_features=g, partial=True)
    assert (result.indices >= 0).sum() > 100 and result.confidence.max() < 0.7


def test_the_scores_of_unmatched_keypoints_are_those_of_their_likeliest_partner():
    pair, _ = two_views("coffee", turned(25, 0.7))
    views = as_views(*pair.values())
    found = KeypointMatcher()(views)
    soft = match(**pair, partial=True, max_rotation=180, method="frank_wolfe").log_probs.exp()
    for side, axis in ("0", 1), ("1", 0):
        left, scores = found[f"matches{side}"][0] < 0, found[f"matching_scores{side}"][0]
        assert (scores[left] > 0.05).sum() > 3 and (scores - soft.amax(axis))[left].abs().max() < 0.1


@torch.no_grad()
def test_a_matcher_that_learns_can_be_validated(rng):
    matcher = KeypointMatcher(ATGMLayer(feature_dim=48, partial=True))
    assert matcher(as_views(*tracks(rng, 9)))["log_assignment"].shape == (1, 10, 10)


@pytest.mark.parametrize("options", [{"feature_dim": 8}, {"learn_weights": True, "method": "frank_wolfe"}, {}])
def test_a_result_is_that_of_its_call(rng, options):
    layer = ATGMLayer(partial=True, temperature=torch.nn.Parameter(torch.tensor(1.0)), **options).eval()
    x, f = torch.rand(2, 30, 2), torch.randn(2, 30, 8)
    arguments = {"x": x, "y": x + 0.02 * torch.randn_like(x), "x_features": f, "y_features": f + torch.randn_like(f)}
    first, late = layer(**arguments), layer(**arguments)
    early = {name: getattr(first, name) for name in first._names}
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1
    for name, value in early.items():
        torch.testing.assert_close(getattr(late, name), value)


@pytest.mark.parametrize("learns", [False, True])
def test_the_function_never_acts_as_a_layer_in_training(rng, learns):
    x, y, f, _ = tracks(rng, 30)
    layer, costs = ATGMLayer(method="frank_wolfe", learn_weights=learns), cdist(f, f + rng.normal(0, 0.4, f.shape))
    found = [match(x, y, unary=costs, layer=layer).log_probs for _ in range(4)]
    assert layer.training
    expected = layer.eval()(x, y, unary=costs).log_probs
    assert all(
        one.equal(expected) for one in [*found, match(x, y, unary=costs, method="frank_wolfe").log_probs][: 5 - learns]
    )


@pytest.mark.parametrize("sizes", [(0, 7), (7, 0), (0, 0)])
@pytest.mark.parametrize("options", [{"feature_dim": 4}, {}])
def test_a_blank_image_gives_the_backbone_a_gradient_of_zeros(sizes, options):
    backbone, (x, y) = torch.nn.Linear(2, 4), (torch.rand(1, size, 2) for size in sizes)
    result = ATGMLayer(partial=True, **options)(x, y, x_features=backbone(x), y_features=backbone(y))
    matching_loss(result, torch.full((1, sizes[0]), -1)).backward()
    assert backbone.weight.grad.equal(torch.zeros(4, 2))


def test_a_term_runs_under_the_callers_autocast():
    x, seen = torch.rand(2, 6, 2), []

    def term(p):
        seen.append((p @ p).dtype)
        return (p @ p).sum((1, 2))

    with torch.autocast("cpu", torch.bfloat16):
        assert ATGMLayer()(x, x, terms=term).log_probs.dtype == torch.float32
    assert set(seen) == {torch.bfloat16}


def test_glue_factorys_ignored_label_is_ignored(rng):
    result = match(torch.rand(5, 2), torch.rand(6, 2), scores=torch.randn(5, 6), partial=True)
    theirs, ours, unmatched = (torch.tensor([0, mark, 2, -1, 4]) for mark in (-2, -100, -1))
    assert matching_loss(result, theirs) == matching_loss(result, ours) != matching_loss(result, unmatched)
    assert cross_entropy_loss(result.log_probs, theirs) == cross_entropy_loss(result.log_probs, ours)
    assert match_scores([0, 1, 2, -1, 4], theirs).precision == 1


def test_the_teacher_keeps_far_points_and_packed_bits(rng):
    x, bits, seen = rng.random((12, 2)) + 5e6, rng.integers(0, 256, (12, 32), dtype=np.uint8), []

    def teacher(*arguments, **features):
        seen.append((arguments[0].dtype, features["x_features"].dtype))
        return ATGMLayer(method="frank_wolfe", partial=True).eval()(*arguments, **features)

    taught = teacher_matches([x] * 3, [bits] * 3, teacher=teacher)
    assert set(seen) == {(torch.float64, torch.uint8)}
    assert all(pair.partners.tolist() == list(range(12)) for pair in taught)


def test_coordinates_that_float32_has_rounded_are_refused(rng, method):
    x = 20 * rng.random((100, 2))
    with pytest.raises(ValueError, match="float32"):
        match(np.float32(x + 6e6), np.float32(x), method=method)
    flat = np.float32(np.column_stack([x[:20], np.full(20, 6e6)]))
    assert match(flat, flat, method=method).indices.tolist() == list(range(20))
