"""What the layer learns from: `scores`, `feature_dim`, and a caller's own S."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.free_weights import learn_weights
from tests.helpers import assert_one_to_one, easy_pair
from torch_atgm import ATGMLayer, match, match_many
from torch_atgm.learning import matching_loss
from torch_atgm.steps import network


def sinkhorn(scores):
    """To convergence. Having no partner is one more choice for each point, with a score of 0."""
    kernel, columns = scores.exp(), torch.ones_like(scores[:, :1])
    for _ in range(500):
        rows = 1 / (1 + (kernel * columns).sum(2, keepdim=True))
        columns = 1 / (1 + (kernel * rows).sum(1, keepdim=True))
    return kernel * rows * columns


@pytest.mark.parametrize("size", [10, 60])
@pytest.mark.parametrize("offset", [-3, 0])
def test_with_scores_a_learning_layer_starts_as_sinkhorn(rng, size, offset):
    x, y, scores = torch.rand(3, size, 2), torch.rand(3, size + 4, 2), 1.5 * torch.randn(3, size, size + 4) + offset
    result = ATGMLayer(partial=True, learn_weights=True)(x, y, scores=scores)
    torch.testing.assert_close(result.log_probs.exp(), sinkhorn(scores), rtol=0, atol=0.01)


@pytest.mark.parametrize("method", ["multistart", "frank_wolfe"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), m=st.integers(2, 60), n=st.integers(2, 60), sharpness=st.sampled_from([1, 30]))
def test_a_partial_soft_match_sums_to_one_on_both_sides(method, seed, m, n, sharpness):
    torch.manual_seed(seed)
    given = {"scores" if seed % 2 else "unary": sharpness * torch.randn(m, n)}
    result = match(torch.rand(m, 2), torch.rand(n, 2), partial=True, method=method, **given)
    for axis, unmatched in (1, result.x_unmatched), (0, result.y_unmatched):
        sums = result.log_probs.exp().sum(axis) + unmatched.exp()
        torch.testing.assert_close(sums, torch.ones_like(sums), rtol=0, atol=2e-3)
        assert unmatched.isfinite().all()


def test_geometry_is_dropped_only_in_training(rng):
    x, scores = torch.rand(16, 10, 2), torch.randn(16, 10, 10)
    layer = ATGMLayer(partial=True, learn_weights=True)
    layer.network.score_gate.data.fill_(0.1)

    def pairs_without_geometry():
        return int(((layer(x, x, scores=scores).log_probs.exp() - sinkhorn(scores)).abs().amax((1, 2)) < 0.01).sum())

    assert 3 <= pairs_without_geometry() <= 13
    layer.eval()
    assert pairs_without_geometry() == 0


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("partial", [False, True])
def test_the_feature_term_heeds_masks_and_known_pairs(rng, dim, partial):
    layer = ATGMLayer(feature_dim=8, partial=partial).eval()
    for value in layer.network.features.parameters():  # some start at 0
        value.data += 0.02 * torch.randn_like(value)
    x, y, f, g = torch.rand(2, 30, dim), torch.rand(2, 34, dim), torch.randn(2, 30, 8), torch.randn(2, 34, 8)
    x_mask, y_mask = torch.arange(30) < torch.tensor([[30], [9]]), torch.arange(34) < torch.tensor([[34], [12]])
    x[1, 9:], g[1, 12:], known = torch.nan, torch.nan, torch.full((2, 30), -1).index_fill(1, torch.tensor(2), 5)
    both = layer(x, y, x_mask, y_mask, known=known, x_features=f, y_features=g)
    alone = layer(x[1, :9], y[1, :12], known=known[1, :9], x_features=f[1, :9], y_features=g[1, :12])
    torch.testing.assert_close(both.log_probs[1, :9, :12].exp(), alone.log_probs.exp(), rtol=0, atol=1e-3)
    assert both.indices[:, 2].tolist() == [5, 5]
    assert_one_to_one(both.indices[0], 34, None if partial else 30)


def test_the_feature_term_is_small_and_learns_to_match(rng):
    assert sum(value.numel() for value in ATGMLayer(feature_dim=64).parameters()) <= 250_000
    layer, shape = ATGMLayer(feature_dim=4, partial=True), torch.randn(10, 2)
    optimizer, truth = torch.optim.Adam(layer.parameters(), 2e-3), torch.arange(10).expand(8, 10)

    def matched():
        (x, y), (f, g) = shape + 0.1 * torch.randn(2, 8, 10, 2), torch.randn(2, 8, 10, 4)
        return layer(x, y, x_features=f, y_features=g)

    before = (matched().indices == truth).float().mean()
    for _ in range(40):
        optimizer.zero_grad()
        matching_loss(matched(), truth).backward()
        optimizer.step()
    layer.eval()
    assert before < 0.5 and (matched().indices == truth).float().mean() > 0.8


def test_the_loss_passes_over_ignored_points(rng):
    scores = torch.randn(4, 5, requires_grad=True)
    result = match(torch.rand(4, 2), torch.rand(5, 2), scores=scores, partial=True)
    pair, rest = -result.log_probs[0, 3], -result.x_unmatched[1:].sum() - result.y_unmatched[[0, 1, 2, 4]].sum()
    torch.testing.assert_close(matching_loss(result, torch.tensor([3, -100, -100, -100])), pair)
    torch.testing.assert_close(matching_loss(result, torch.tensor([3, -1, -1, -1])), (2 * pair + rest) / 9)


def test_the_result_shows_the_weights_that_were_used(rng):
    x, y, _ = easy_pair(rng, 12, 12)
    parts = torch.block_diag(*torch.ones(3, 4, 4))
    result = match(x, y, edge_weights=parts, method="frank_wolfe")
    assert result.edge_weights[parts > 0].any() and not result.edge_weights[parts == 0].any()
    torch.testing.assert_close(result.shift_weights.sum(1), torch.ones(12).double())


@pytest.mark.parametrize("name", ["edge_scale", "shift_scale", "prior_scale"])
def test_each_scale_acts_on_the_steps(rng, name):
    x, y, _ = easy_pair(rng, 20, 20, noise=0.1)
    usual, off = (match(x, y, method="frank_wolfe", **{name: scale}).log_probs for scale in (1, 0))
    assert (usual.exp() - off.exp()).abs().max() > 0.02


def test_learn_weights_says_when_it_cannot_act(rng):
    with pytest.warns(UserWarning, match="learn_weights has no effect"):
        ATGMLayer(learn_weights=True)(*easy_pair(rng)[:2])


@pytest.mark.parametrize(("method", "field"), [("frank_wolfe", "log_probs"), ("paper", "relaxed")])
@pytest.mark.slow
def test_a_callers_weights_learn(method, field):
    before, after = learn_weights(method, field, ("edge", "shift"), seed=0, steps=25)
    assert after > before + 8


def test_a_built_layer_stands_in_for_the_options(rng):
    (x, y, _), layer, scores = easy_pair(rng), ATGMLayer(partial=True, learn_weights=True).eval(), torch.randn(12, 12)
    expected = layer(x, y, scores=scores).log_probs
    assert torch.equal(match(x, y, scores=scores, layer=layer).log_probs, expected)
    assert torch.equal(match_many([x], [y], scores=[scores], layer=layer)[0].log_probs, expected)
    with pytest.raises(TypeError, match="build it with mirror"):
        match(x, y, layer=layer, mirror=True)


@pytest.mark.slow
def test_a_stopped_pretraining_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    from training import pretrain

    def trained(name):
        flags = "--steps 1 1 3 --points 60 --scenes 1 --without-aliked"
        monkeypatch.setattr("sys.argv", ["pretrain", *flags.split(), "--device=cpu", "-o", str(tmp_path / name)])
        pretrain.main()
        return {name: torch.from_numpy(value) for name, value in np.load(tmp_path / name).items()}

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == 16:
            raise KeyboardInterrupt
        return step(*arguments)

    shipped, step, calls = network.FILE.read_bytes(), pretrain._step, []
    monkeypatch.setattr(pretrain, "_SAVED_EVERY", 2)
    monkeypatch.setattr(pretrain, "_step", counted)
    monkeypatch.setattr(torch, "set_flush_denormal", lambda _: None)
    rebuilt = trained("whole.npz")
    with pytest.raises(KeyboardInterrupt):
        trained("stopped.npz")
    torch.testing.assert_close(trained("stopped.npz"), rebuilt, rtol=0, atol=0)
    assert len(calls) == 17 and rebuilt["start.heads.bias"].any()
    network.Network().load_state_dict(rebuilt)
    assert all(value.isfinite().all() for value in rebuilt.values()) and network.FILE.read_bytes() == shipped
