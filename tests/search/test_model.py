"""The default model: features and geometry by their evidence, outliers, mirrors and known pairs."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from benchmarks import hard_cases as hard
from benchmarks.peers import cheapest
from benchmarks.scoring import percent
from benchmarks.suites import Suite, generated, small_part
from tests.helpers import easy_pair
from torch_atgm import ATGMLayer, match, match_many
from torch_atgm.datasets import Pair, moving_parts_pair
from torch_atgm.datasets.pair import in_order
from torch_atgm.datasets.transforms import turned
from torch_atgm.search.small import stages
from torch_atgm.search.small.shape_descriptor import shape_descriptor_costs

SEEDS = st.integers(0, 10**6)


def accuracy(pairs, **options):
    results = match_many([pair.x for pair in pairs], [pair.y for pair in pairs], **options)
    return percent(pairs, [result.indices for result in results])


def drawn(generate, count, *arguments):
    return Suite("", generated(generate, count, *arguments)).pairs(3)


@given(
    seed=SEEDS,
    power=st.floats(-6, 6),
    offset=st.floats(-50, 50),
    partial=st.booleans(),
    motion=st.sampled_from(["viewpoint", "outliers", "random"]),
)
def test_the_unit_and_offset_of_the_unary_do_not_matter(seed, power, offset, partial, motion):
    pair = hard.described(np.random.default_rng(seed), motion)
    unary = hard.cosine_cost(pair)
    plain, moved = (
        match(pair.x, pair.y, unary=costs, partial=partial) for costs in (unary, (unary + offset) * 10**power)
    )
    assert torch.equal(plain.indices, moved.indices)
    torch.testing.assert_close(plain.log_probs.exp(), moved.log_probs.exp(), rtol=0, atol=1e-6)
    torch.testing.assert_close(plain.evidence, moved.evidence, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("motion", "gain"), [("smooth", 6), ("viewpoint", 2), ("outliers", 4), ("random", -2)])
def test_the_layer_adds_to_one_assignment_on_the_features(motion, gain):
    pairs = drawn(hard.described, 60, motion)
    unary = [hard.cosine_cost(pair) for pair in pairs]
    assert accuracy(pairs, unary=unary) >= percent(pairs, list(map(cheapest, unary))) + gain


def test_features_keep_their_matches_with_partial_where_geometry_is_chance():
    pairs = drawn(hard.described, 60, "random")
    assert accuracy(pairs, unary=[hard.cosine_cost(pair) for pair in pairs], partial=True) >= 80


@pytest.mark.parametrize("partial", [False, True])
def test_features_of_few_dimensions_are_not_outvoted_by_chance_geometry(rng, partial):
    pairs, features = drawn(hard.described, 30, "random"), rng.random((30, 20, 2))
    unary = [
        cdist(f[p.source.labels], f[p.target.labels] + 0.01 * rng.standard_normal((20, 2)), "sqeuclidean")
        for p, f in zip(pairs, features, strict=True)
    ]
    assert accuracy(pairs, unary=unary, partial=partial) >= (90 if partial else 95)


@pytest.mark.parametrize("draw", ["random", "standard_normal"])
def test_a_unary_of_pure_noise_is_ignored(rng, draw):
    pairs = drawn(hard.described, 30, "smooth")
    assert accuracy(pairs, unary=getattr(rng, draw)((30, 20, 20))) >= 97


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("size", [12, 260])
@pytest.mark.parametrize("share", [0.02, 0.8])
@pytest.mark.parametrize("noise", [0, 1])
def test_huge_finite_costs_forbid(rng, noise, share, size, partial):
    x, y, truth = easy_pair(rng, size, size)
    forbidden = rng.random((size, size)) < share
    forbidden[range(size), truth], forbidden[range(size), truth.roll(1)] = False, False
    forbidden[0, truth[0]], forbidden[1, truth[0]], forbidden[0, truth[1]] = True, False, False
    result = match(x, y, unary=np.where(forbidden, 1e9, noise * rng.random(forbidden.shape)), partial=partial)
    assert not result.assignment[forbidden].any() and (result.indices == truth).sum() >= 0.8 * size


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_sparse_hint_chooses_between_symmetric_matches(sign):
    angles = np.arange(12) * np.pi / 6
    circle, unary = np.stack([np.cos(angles), np.sin(angles)], 1), np.zeros((12, 12))
    unary[:2] = max(0, sign)
    unary[[0, 1], [5, 6]] = min(0, sign)
    assert match(circle, circle, unary=unary, max_rotation=180).indices.tolist() == [(k + 5) % 12 for k in range(12)]


def test_a_number_for_the_scale_is_four_nats_a_unit(rng):
    x, y, truth = easy_pair(rng)
    energies = [match(x, y, unary=np.full((12, 12), cost), unary_scale=0.5).energy for cost in (0, 1)]
    assert float(energies[1] - energies[0]) == pytest.approx(12 * 2)
    assert (match(x, y, unary=np.full((12, 12), 10), unary_scale=1, partial=True).indices == -1).all()
    assert torch.equal(match(x, y, unary=np.full((12, 12), 10), partial=True).indices, truth)


def test_a_stray_does_not_bend_the_warp(rng):
    x, y, truth = easy_pair(rng, 25, 25)
    y[truth[:3]] = torch.tensor(rng.standard_normal((3, 2)))
    result = match(x, y)
    assert torch.equal(result.indices[3:], truth[3:]) and (result.indices >= 0).all()
    assert (result.transformed - x).abs().max() < 0.02 and result.confidence[3:].min() > 0.9


@pytest.mark.parametrize(
    ("generate", "arguments", "options", "floor"),
    [
        (hard.part, (0.02,), {}, 95),
        (hard.part, (0.1,), {"partial": True}, 85),
        (hard.two_objects, (25,), {}, 92),
        (hard.tiles, (150, 0.3), {"partial": True}, 95),
    ],
)
def test_parts_and_objects_that_move_apart(generate, arguments, options, floor):
    assert accuracy(drawn(generate, 8, *arguments), **options) >= floor


def test_a_set_scattered_over_a_larger_one_is_not_settled_by_a_bent_warp():
    assert accuracy(drawn(small_part, 60, 2, False), max_rotation=180) >= 99.4


def creature(rng):
    """A tight head up front and four legs that swing freely, facing either way."""
    head = [1, 1] + np.array([[0.12, -0.1], [0, 0.03], [-0.1, 0.17]]) + 0.02 * rng.standard_normal((3, 2))
    body = np.array([[0.4, 0.5], [-1.4, 0.6], [0.5, -0.3], [0.5, -1.2]]) + [0.25, 0.08] * rng.standard_normal((4, 2))
    return in_order(np.concatenate([head, body]) * [rng.choice([-1, 1]), 1])


@pytest.mark.parametrize("partial", [False, True])
def test_likeness_matches_what_no_warp_does(monkeypatch, partial):
    pairs = drawn(lambda rng: Pair(creature(rng), creature(rng)), 100)
    upright = {"partial": partial, "max_rotation": 45}  # a mirror image of seven points may also fit upside down
    with_shape_descriptors = accuracy(pairs, **upright)
    monkeypatch.setattr(stages, "with_shape_descriptors", lambda energy, effort, active, pool: (energy, pool))
    assert with_shape_descriptors >= accuracy(pairs, **upright) + 5


@given(seed=SEEDS, degrees=st.floats(0, 180))
def test_likeness_prefers_no_direction_once_any_turn_is_allowed(seed, degrees):
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((2, 6, 2))
    y, mask, one = y - y.mean(0), torch.ones(1, 6, dtype=torch.bool), torch.ones(1, 1, 1, dtype=torch.float64)

    def costs(side, limit):
        sets = {"x": torch.tensor(x)[None], "y": torch.tensor(side)[None], "x_mask": mask, "y_mask": mask}
        return shape_descriptor_costs(SimpleNamespace(**sets, shape="square"), np.radians(limit) * one, one)

    torch.testing.assert_close(costs(turned(y, degrees, rng), 180), costs(y, 180))
    assert not torch.allclose(costs(turned(y, 10, rng), 45), costs(y, 45), atol=0.01)


def test_edge_weights_alone_find_parts_that_shift():
    pairs = drawn(moving_parts_pair, 100)
    parts = [pair.source.labels // 4 for pair in pairs]
    assert accuracy(pairs, edge_weights=[1.0 * (p[:, None] == p) for p in parts], edge_scale=5, prior_scale=0.3) >= 78


def test_the_callers_weights_replace_the_prior():
    pairs = Suite("", lambda rng: hard.ten_shapes(rng, 6)).pairs(3)
    assert accuracy(pairs, shift_weights=[hard.ideal_weights(pair) for pair in pairs]) >= 92 > accuracy(pairs) + 15


@settings(max_examples=16)
@given(seed=SEEDS, size=st.sampled_from([12, 40, 300]), dim=st.sampled_from([2, 3]), axis=st.integers(0, 2))
def test_a_mirrored_copy_is_found(seed, size, dim, axis):
    x, y, truth = easy_pair(np.random.default_rng(seed), size, size, dim, noise=0)
    y[:, axis % dim] *= -1
    result = match(x, y, mirror=True)
    assert torch.equal(result.indices, truth) and torch.linalg.det(result.transform.matrix) < 0


@given(
    seed=SEEDS,
    m=st.integers(1, 14),
    n=st.integers(1, 14),
    options=st.sampled_from(
        [{}, {"partial": True}, {"partial": True, "unmatched_cost": -50}, {"method": "paper"}, {"lap": "scipy"}]
    ),
)
def test_known_pairs_always_hold(seed, m, n, options):
    rng = np.random.default_rng(seed)
    known, count = np.full(m, -1), rng.integers(min(m, n) + 1)
    known[rng.permutation(m)[:count]] = rng.permutation(n)[:count]
    unary = rng.random((m, n)) if seed % 2 else None
    result = match(rng.random((m, 2)), rng.random((n, 2)), known=known, unary=unary, **options)
    assert (result.indices.numpy() == known)[known >= 0].all() and (result.confidence[known >= 0] > 0.99).all()


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("size", [100, 500])
def test_known_pairs_set_the_pose_beyond_max_rotation(size, partial):
    pairs = drawn(hard.far_turned, 3, size)
    assert accuracy(pairs, known=[hard.five_known(pair) for pair in pairs], partial=partial) >= 97


def test_a_wrong_known_pair_holds_in_a_large_match_and_spoils_nothing(rng):
    x, y, truth = easy_pair(rng, 300, 300, noise=0)
    indices = match(x, y, known=torch.full((300,), -1).index_fill(0, torch.tensor(0), truth[1])).indices
    assert indices[0] == truth[1] and torch.equal(indices[2:], truth[2:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"known": [1, 1, -1]}, "contradictory.*same partner"),
        ({"known": [0, 4, -1]}, "a point that y lacks"),
        ({"known": [0, -2, -1]}, "a point that y lacks"),
        ({"known": [3, -1, -1], "y_mask": [True, True, True, False]}, "a point that y lacks"),
        ({"known": [0, -1, -1], "unary": np.diag([np.inf, 0, 0, 0])[:3]}, "contradictory.*forbids"),
        ({"known": [0.0, 1, 2]}, "whole numbers"),
        ({"known": [0, 1]}, r"known must have shape \(3,\)"),
        ({"mirror": True, "method": "paper"}, "mirror=True needs"),
        ({"unary_scale": "fit"}, "'auto' or a number"),
        ({"x_features": np.ones((3, 4))}, "go together"),
        ({"x_features": np.ones((3, 4)), "y_features": np.ones((4, 4), np.uint8)}, "one kind and width"),
        ({"x_features": np.full((3, 4), np.nan), "y_features": np.ones((4, 4))}, "x_features holds NaN"),
        ({"x_features": np.ones((3, 4)), "y_features": np.ones((4, 4)), "unary": np.ones((3, 4))}, "either unary or"),
    ],
)
def test_unusable_hints_are_refused(rng, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        match(rng.random((3, 2)), rng.random((4, 2)), **change)


def test_the_soft_match_knows_of_a_distant_rival(rng):
    half = rng.standard_normal((8, 2)) * [3, 1]
    x = np.concatenate([half, -half])
    result = match(x, turned(x, 70, rng), max_rotation=180)
    chances, rows = result.log_probs.exp(), torch.arange(16)
    assert chances[rows, rows].min() > 0.3 and chances[rows, rows.roll(8)].min() > 0.3 and result.confidence.max() < 0.7


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_evidence_tells_related_sets_from_unrelated_ones(rng, dim):
    x, y, _ = (
        torch.stack(parts) for parts in zip(*(easy_pair(rng, 20, 24, dim, 0.02) for _ in range(20)), strict=True)
    )
    assert (ATGMLayer()(x, y).evidence > 0).all() and (ATGMLayer(partial=True)(x, y.roll(1, 0)).evidence > 0).sum() <= 1
    assert match(rng.random((400, dim)), rng.random((400, dim))).evidence < 0


def test_the_inputs_that_once_failed(data):
    paths = sorted((data.parent / "failing").glob("*.npz"))
    if not paths:
        pytest.skip("the failing inputs are not beside the data")
    for path in paths:
        case = dict(np.load(path))
        truth, partial = case.pop("truth"), path.stem in ("part_noisy", "thin_overlap", "known_partial", "unrelated")
        result = match(**case, partial=partial, mirror=path.stem == "mirrored")
        assert (result.evidence > 0) == (truth >= 0).any(), path.stem
        assert (result.indices.numpy() == truth)[truth >= 0].sum() >= 0.97 * (truth >= 0).sum(), path.stem
