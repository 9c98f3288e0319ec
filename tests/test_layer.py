import copy
import ctypes
import pickle
import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import FIELDS, LargestTensor, assert_one_to_one, easy_pair, ragged_batch, run_python, tracked
from torch_atgm import ATGMLayer, match, match_many

SEEDS = st.integers(0, 10**6)
SIZES = st.integers(1, 14)
MODES = [{}, {"partial": True}, {"method": "paper"}]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("m", "n", "dim"), [(20, 20, 2), (20, 22, 2), (22, 20, 2), (20, 20, 3)])
def test_matches_an_easy_pair(rng, method, dtype, m, n, dim):
    x, y, truth = easy_pair(rng, m, n, dim)
    result, matched = match(x.to(dtype), y.to(dtype) + 5, method=method), truth >= 0
    assert torch.equal(result.indices, truth)
    assert torch.equal(result.assignment.argmax(1)[matched], truth[matched]) and result.assignment.sum() == min(m, n)
    assert torch.equal(result.log_probs.argmax(1)[matched], truth[matched])
    assert result.confidence[matched].min() > 0.9 and not result.confidence[~matched].any()
    assert (result.transformed[matched] - y[truth[matched]] - 5).abs().max() < 0.05
    assert result.energy.shape == () and result.energy.dtype == result.log_probs.dtype == dtype


def test_any_dimension_works_with_a_unary(rng, method):
    x, y, truth = easy_pair(rng, 15, 15, dim=6)
    assert torch.equal(match(x, y, unary=torch.cdist(x, y), method=method).indices, truth)


@pytest.mark.parametrize("options", [*MODES, {"method": "paper", "outlier_rounds": 1}], ids=str)
@pytest.mark.parametrize("matrices", [False, True])
def test_a_padded_batch_equals_its_pairs_alone_and_shuffled(rng, options, matrices):
    batch = ragged_batch(rng, [(6, 8), (9, 14), (7, 7), (12, 12), (8, 5), (13, 9), (3, 12), (2, 4), (55, 60)])
    batch = batch if matrices else {name: batch[name] for name in ("x", "y", "x_mask", "y_mask")}
    together = ATGMLayer(**options).eval()(**batch)
    for k in range(len(batch["x"])):
        rows, columns = (rng.permutation(np.flatnonzero(batch[name][k])) for name in ("x_mask", "y_mask"))
        seconds = {"unary": columns, "edge_weights": rows, "shift_weights": rows} if matrices else {}
        blocks = {name: batch[name][k][rows][:, second] for name, second in seconds.items()}
        alone = match(batch["x"][k, rows], batch["y"][k, columns], **blocks, **options)
        torch.testing.assert_close(together.assignment[k][rows][:, columns], alone.assignment)
        torch.testing.assert_close(
            together.log_probs[k][rows][:, columns].exp(), alone.log_probs.exp(), rtol=0, atol=1e-4
        )
        torch.testing.assert_close(together.energy[k], alone.energy, rtol=1e-5, atol=1e-4)
        assert (together.indices[k][~batch["x_mask"][k]] == -1).all()


@pytest.mark.parametrize("options", MODES, ids=str)
@given(seed=SEEDS, m=SIZES, n=SIZES, dim=st.sampled_from([1, 2, 3]))
def test_unrelated_sets_match_one_to_one_in_any_order(options, seed, m, n, dim):
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((m, dim)), rng.standard_normal((n, dim))
    result = match(x, y, **options)
    assert_one_to_one(result.indices, n, None if options.get("partial") else min(m, n))
    assert result.confidence.min() >= 0 and result.confidence.max() <= 1
    rows, columns = rng.permutation(m), rng.permutation(n)
    assert torch.equal(match(x[rows], y[columns], **options).assignment, result.assignment[rows][:, columns])


@given(seed=SEEDS, m=st.integers(4, 14), n=st.integers(4, 14), powers=st.tuples(st.floats(-9, 9), st.floats(-9, 9)))
def test_origin_and_unit_do_not_matter(seed, m, n, powers):
    rng = np.random.default_rng(seed)
    x, y, _ = easy_pair(rng, m, n, noise=0.2)
    plain, moved = match(x, y), match((x + 70) * 10 ** powers[0], (y - 30) * 10 ** powers[1])
    assert torch.equal(plain.indices, moved.indices)
    torch.testing.assert_close(moved.transformed / 10 ** powers[1] + 30, plain.transformed, rtol=0, atol=1e-6)


def test_chunking_and_the_back_end_change_nothing(rng):
    batch = ragged_batch(rng, [(10, 12)] * 6)
    reference = ATGMLayer()(**batch)
    whole, chunked = (ATGMLayer(unary_scale=0.25, memory_limit_gb=limit)(**batch) for limit in (16, 0.002))
    torch.testing.assert_close(chunked.log_probs, whole.log_probs)
    with pytest.warns(UserWarning, match="lap='scipy' does not reach the dense search"):
        torch.testing.assert_close(ATGMLayer(lap="scipy")(**batch).log_probs, reference.log_probs)


def test_global_random_state_is_left_alone(rng, method):
    x, y = rng.random((20, 2)), rng.random((25, 2))

    def state():
        return pickle.dumps((torch.get_rng_state().tolist(), np.random.get_state(), random.getstate()))  # noqa: NPY002

    before = state()
    assert torch.equal(match(x, y, method=method).log_probs, match(x, y, method=method).log_probs)
    assert state() == before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_works_without_gradients(rng, method, mode):
    layer = ATGMLayer(method=method, temperature=torch.nn.Parameter(torch.tensor(1.0)))
    batch = tracked(ragged_batch(rng))
    expected = layer(**batch)
    with mode():
        result = layer(**{name: value.clone() for name, value in batch.items()})
        assert torch.equal(result.indices, expected.indices)
    torch.testing.assert_close(result.log_probs, expected.log_probs)
    assert not result.log_probs.requires_grad


def test_a_field_first_read_without_gradients_still_has_them(rng):
    result = ATGMLayer()(**tracked(ragged_batch(rng)))
    with torch.inference_mode():
        assert result.confidence.max() <= 1
    assert result.log_probs.requires_grad


def test_later_changes_to_the_inputs_do_not_reach_a_result(rng):
    batch, layer = ragged_batch(rng), ATGMLayer(temperature=torch.tensor(1.0).double())
    expected, result = layer(**batch).log_probs, layer(**batch)
    for value in (*batch.values(), layer.temperature):
        value.zero_()
    assert torch.equal(result.log_probs, expected)


def test_match_many_keeps_the_order_of_ragged_pairs(rng):
    xs, ys, truths = zip(
        *(easy_pair(rng, *size) for size in [(12, 14), (6, 6), (9, 9, 3), (0, 3), (10, 8)]), strict=True
    )
    unary = [None, torch.cdist(xs[1], ys[1]), None, None, None]
    results = match_many(xs, [y.tolist() for y in ys], batch_size=2, unary=unary)
    for result, x, y, truth in zip(results, xs, ys, truths, strict=True):
        assert torch.equal(result.indices, truth)
        assert result.log_probs.shape == (len(x), len(y)) and result.transformed.shape == x.shape


def test_the_layer_and_its_results_survive_copies(rng):
    batch = ragged_batch(rng)
    layer = ATGMLayer(partial=True, edge_scale=torch.nn.Parameter(torch.tensor(2.0)))
    fresh = ATGMLayer(partial=True, edge_scale=torch.nn.Parameter(torch.tensor(1.0)))
    fresh.load_state_dict(layer.state_dict())
    expected = layer(**batch)
    for other in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), fresh.to(torch.float64):
        assert torch.equal(other(**batch).energy, expected.energy)
    restored = pickle.loads(pickle.dumps(expected))
    assert all(torch.equal(getattr(restored, name), getattr(expected, name)) for name in FIELDS)


def test_threads_may_share_a_layer(rng, method):
    layer, batches = ATGMLayer(method=method), [ragged_batch(rng) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda batch: layer(**batch).indices, batches))
    assert all(torch.equal(found, layer(**batch).indices) for found, batch in zip(results, batches, strict=True))


def test_no_tensor_is_far_larger_than_m_by_n(rng, method):
    x, y, _ = easy_pair(rng, 300, 310)
    with LargestTensor() as seen:
        result = match(x.requires_grad_(), y, method=method)
        (result.log_probs.exp().square().sum() + result.energy).backward()
    assert 300 * 310 <= seen.largest <= 5 * 300 * 310


def test_importing_loads_no_heavy_optional_package():
    code = """
import sys
from torch_atgm import match
from torch_atgm.learning import load_model
match([[0, 0], [1, 2]], [[0, 0], [1, 2]])
print(sorted({"pytorch_lightning", "torchvision", "matplotlib", "torch._dynamo"} & set(sys.modules)))
"""
    assert run_python("-c", code).strip() == "[]"


@pytest.mark.parametrize(("cause", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, SystemError)])
def test_ctrl_c_inside_a_compiled_call_stays_an_interrupt(rng, monkeypatch, cause, raised):
    def compiled_call(*_):
        raise SystemError("returned a result with an exception set") from cause()

    monkeypatch.setattr("torch_atgm.search.method.search", compiled_call)
    with pytest.raises(raised):
        match(*easy_pair(rng)[:2])


def test_ctrl_c_that_a_callback_drops_is_sent_again(rng, monkeypatch, ctrl_c):
    def callback():
        raise KeyboardInterrupt

    def compiled_call(*_):
        ctypes.CFUNCTYPE(None)(callback)()
        for _ in range(1000):
            time.sleep(0.01)
        pytest.fail("the match went on")

    monkeypatch.setattr("torch_atgm.search.method.search", compiled_call)
    with pytest.raises(KeyboardInterrupt):
        match(*easy_pair(rng)[:2])
