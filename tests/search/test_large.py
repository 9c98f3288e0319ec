"""Growth from seeds, descriptors, surfaces and the transform."""

import _thread
import threading
import time
import tracemalloc

import numpy as np
import pytest
import torch

from benchmarks import hard_cases as hard
from benchmarks.large import _lattice, _ours, _transform_percent
from benchmarks.real_pairs import bunny, everyday
from benchmarks.scoring import percent
from benchmarks.suites import Suite, generated
from tests.helpers import assert_one_to_one, easy_pair, ragged_batch
from torch_atgm import ATGMLayer, Transform, match
from torch_atgm.datasets import warped_pair
from torch_atgm.geometry.moving_fit import moving_fit

ANY = {"partial": True, "max_rotation": 180}


@pytest.mark.parametrize(
    ("draw", "options", "floor"),
    [
        (generated(hard.tiles, 2, 1000, 0.3, turn=115), ANY, 97),
        (generated(hard.tiles, 1, 2000, 0.5, turn=100, dim=3), ANY, 97),
        (generated(hard.tiles, 1, 1000, 0.9, 0.003), {}, 97),
        (generated(hard.tiles, 1, 1500, 0.7, turn=70, noise=0.2), ANY, 70),
        (generated(warped_pair, 1, 2000, noise=0.003, outliers=1000), {}, 95),
        (generated(hard.part, 2, 0.02, 4000, 20), {}, 94.9),
        (generated(hard.two_objects, 1, 300), {}, 98),
        (generated(_lattice, 2), {}, 99),
    ],
)
def test_growth_finds_the_match(draw, options, floor):
    pairs = Suite("", draw).pairs(3)
    results = [match(pair.x, pair.y, **options) for pair in pairs]
    assert percent(pairs, [result.indices for result in results], "partial" in options) >= floor
    for result, pair in zip(results, pairs, strict=True):
        assert_one_to_one(result.indices, len(pair.y), None if options else min(len(pair.x), len(pair.y)))
        assert result.evidence > 0 and result.energy.isfinite()


def test_repeated_points_and_a_huge_set_against_a_small_one(rng):
    x = rng.random((600, 2))[rng.integers(600, size=900)]
    assert np.allclose(x[::-1][match(x, 2 * x[::-1]).indices], x)
    whole = rng.random((5000, 2))
    rows = np.linalg.norm(whole - 0.4, axis=1).argsort()[:25]
    assert match(whole, whole[rows], memory_limit_gb=0.1).indices[rows].tolist() == list(range(25))


def test_no_array_is_dense_and_dense_fields_are_refused(rng):
    pair = hard.tiles(rng, 20_000, 0.7)
    tracemalloc.start()
    result = match(pair.x, pair.y, partial=True, memory_limit_gb=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 4
    with pytest.raises(MemoryError, match=r"log_probs, of 20000 x 20000.*memory_limit_gb=0\.5"):
        _ = result.log_probs
    right = (result.indices.numpy() == pair.truth) & (pair.truth >= 0)
    assert "log_probs" not in result._names and right.sum() > 13_800 and result.confidence[right].mean() > 0.98
    assert np.abs(result.transformed.numpy() - pair.y[pair.truth])[right].max() < 0.002


@pytest.mark.slow
def test_ctrl_c_stops_a_long_match_that_shows_progress(rng, capsys, ctrl_c):
    pair, shown = hard.tiles(rng, 400_000, 0.7), []

    def interrupt_once_shown():
        deadline = time.monotonic() + 120
        while not shown and time.monotonic() < deadline:
            time.sleep(0.05)
            shown.extend([True] * ("matched" in capsys.readouterr().err))
        _thread.interrupt_main()

    threading.Thread(target=interrupt_once_shown, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        match(pair.x, pair.y, progress=True)
    assert shown


@pytest.mark.parametrize("size", [30, 400])
@pytest.mark.parametrize("partial", [False, True])
def test_descriptors_match_without_any_geometry_and_get_gradients(rng, size, partial):
    features = torch.tensor(rng.standard_normal((size, 32)), requires_grad=True)
    other = (features.detach() + 0.3 * torch.randn(size, 32)).flip(0).requires_grad_()
    result = match(rng.random((size, 2)), rng.random((size, 2)), x_features=features, y_features=other, partial=partial)
    assert torch.equal(result.indices, torch.arange(size).flip(0)) and result.evidence > 0
    for loss in result.energy, result.log_probs.diagonal().sum():
        assert all(
            g.isfinite().all() and g.any() for g in torch.autograd.grad(loss, [features, other], retain_graph=True)
        )


def test_the_search_finds_a_noisy_pair_from_its_descriptors_without_the_steps(rng):
    pair = hard.described_tiles(rng, 2000, 100)
    f, g = pair.source.features, pair.target.features
    # Costs in the caller's own unit skip the steps, as a pair does that is too large for them.
    result = match(pair.x, pair.y, x_features=f, y_features=g, unary_scale=1, **ANY)
    assert percent([pair], [result.indices], True) > 97


def test_gradients_reach_the_points_and_descriptors_of_a_grown_match(rng):
    x, y, truth = easy_pair(rng, 250, 260)
    features = torch.randn(260, 8)
    inputs = [value.clone().requires_grad_() for value in (x, y, features[truth] + 0.5 * torch.randn(250, 8), features)]
    result = match(*inputs[:2], x_features=inputs[2], y_features=inputs[3])
    assert (result.log_probs.argmax(1) == truth).float().mean() > 0.98
    assert all(
        g.isfinite().all() and g.any() for g in torch.autograd.grad(result.energy + result.transformed.sum(), inputs)
    )


@pytest.mark.parametrize(("kind", "least"), [("SIFT", (650, 600, 140)), ("ORB", (700, 1300, 300))])
def test_opencvs_output_works_as_it_comes(kind, least):
    for pair, floor in zip(everyday(kind), least, strict=True):
        right, made = pair.tally(_ours(pair))
        assert right >= floor and right >= 0.84 * made, pair.name
    assert match((), pair.keypoints[1], x_features=None, y_features=pair.descriptors[1]).indices.shape == (0,)


def test_two_samplings_of_a_surface_are_aligned(rng, data):
    *_, scans = bunny(rng, data)
    result = match(scans.x, scans.y, partial=True, max_rotation=60)
    assert scans.percent(result.transformed.numpy()) >= 90 and result.evidence > 0
    torch.testing.assert_close(result.transform(scans.x), result.transformed)


def test_the_transform_carries_other_points_there_and_back(rng):
    assert min(_transform_percent(rng)) >= 99


@pytest.mark.parametrize(("size", "dim"), [(20, 2), (20, 3), (500, 2), (500, 3)])
def test_the_transform_of_a_similarity_is_its_matrix_and_survives_saving(rng, tmp_path, size, dim):
    x, others = 100 * rng.random((size, dim)) + 5000, 100 * rng.random((4, 7, dim)) + 5000
    turn = hard.turned(np.concatenate([np.eye(dim), -np.eye(dim)]), 25, rng)[:dim]
    match(x, 3 * x @ turn - 40).transform.save(tmp_path / "map.pt")
    transform = Transform.load(tmp_path / "map.pt")
    np.testing.assert_allclose(transform.matrix[:dim], np.column_stack([3 * turn.T, np.full(dim, -40)]), atol=1e-3)
    np.testing.assert_allclose(transform(others), 3 * others @ turn - 40, atol=1e-3)
    np.testing.assert_allclose(transform.inverse(3 * others @ turn - 40), others, atol=1e-3)
    with pytest.raises(ValueError, match=rf"shape \(\.\.\., {dim}\)"):
        transform(np.ones((2, 5)))


def test_a_batch_has_a_transform_for_each_pair(rng):
    batch = ragged_batch(rng, [(9, 9), (0, 3), (230, 240)])
    result = ATGMLayer()(batch["x"], batch["y"], batch["x_mask"], batch["y_mask"])
    moved = result.transform(batch["x"])
    torch.testing.assert_close(moved[batch["x_mask"]], result.transformed[batch["x_mask"]], rtol=0, atol=1e-4)
    assert moved[~batch["x_mask"]].isnan().all() and torch.equal(result[2].transform.matrix, result.transform.matrix[2])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_compiled_local_fit_equals_the_tensor_form(rng, dim):
    queries, sources, targets, prior = (
        torch.tensor(rng.random(shape)) for shape in ((9, dim), (30, dim), (30, dim), (9, dim, dim))
    )
    given = (
        torch.randint(30, (9, 6), dtype=torch.int32),
        torch.tensor(rng.random((9, 6))),
        sources,
        targets,
        prior,
        torch.tensor(rng.random(9)),
    )
    torch.testing.assert_close(moving_fit(queries, *given), moving_fit(queries.clone().requires_grad_(), *given))
