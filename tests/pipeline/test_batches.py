"""What a batch costs on a device's route, and what one bad pair does to it."""

from functools import partial

import pytest
import torch

from benchmarks.counting import Waits, counted, device_route
from benchmarks.workloads import CHANNELS, as_images, feature_step, keypoint_batch
from tests.helpers import tracked
from torch_atgm import ATGMLayer, KeypointMatcher, match_many
from torch_atgm.steps import features

STEPS = {"method": "frank_wolfe", "partial": True}


def test_waits_are_counted():
    values = torch.rand(3)
    with Waits() as waits:
        values[values > 0].sum().item()
    assert waits.count == 2


@pytest.mark.parametrize("count", [1, 5])
def test_the_keypoint_matcher_waits_twice(count):
    matcher, given = KeypointMatcher().eval(), as_images(keypoint_batch(count, 100))
    assert counted(partial(matcher, given))[1] == 2
    expected = matcher(given)
    with device_route():
        found = matcher(given)
    for rows, scores, partners, own in zip(
        *map(found.get, ("matches", "scores", "matches0", "matching_scores0")), strict=True
    ):
        assert torch.equal(rows[:, 0], (partners >= 0).nonzero()[:, 0]) and torch.equal(
            rows[:, 1], partners[rows[:, 0]]
        )
        assert len(rows) > 20 and torch.equal(scores, own[rows[:, 0]])
    assert torch.equal(found["matches0"], expected["matches0"])


def test_sifts_counts_take_the_memory_of_floats():
    given, peaks = keypoint_batch(1, 200), []
    for dtype in torch.float32, torch.uint8:
        counts = {name: (200 * given[name]).repeat(1, 1, 2).clamp(0, 127).to(dtype) for name in list(given)[2:]}
        peaks.append(counted(partial(KeypointMatcher().eval(), as_images(given | counts)))[0].peak)
    assert peaks[1] < 1.1 * peaks[0]


def test_a_devices_route_has_the_cpus_gradients(rng):
    layer, given = ATGMLayer(feature_dim=CHANNELS, partial=True).eval(), keypoint_batch(2, 800)

    def gradient():
        layer.zero_grad()
        feature_step(layer, given)
        return torch.cat([parameter.grad.flatten() for parameter in layer.parameters()])

    expected = gradient()
    with device_route():
        assert (gradient() - expected).norm() < 0.01 * expected.norm()


def test_attention_under_autocast_suits_the_flash_kernel_and_ignores_padding(rng, monkeypatch):
    def recorded(*given, **options):
        calls.append((len(given), given[0].dtype, {part.shape[3] for part in given[:3]}))
        return attention(*given, **options)

    layer, given, calls = ATGMLayer(feature_dim=CHANNELS, partial=True).eval(), keypoint_batch(2, 40), []
    for block in layer.network.features.attention:
        torch.nn.init.normal_(block.update[-1].weight, std=0.1)
    given["y_mask"] = torch.arange(40) < torch.tensor([[12], [0]])
    expected, attention = layer(**given).log_probs.exp(), features.scaled_dot_product_attention
    monkeypatch.setattr(features, "scaled_dot_product_attention", recorded)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(**tracked(given)).log_probs.exp()
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)
    assert calls == [(3, torch.bfloat16, {24})] * 4


@pytest.mark.parametrize("options", [STEPS, {"partial": True}, STEPS | {"motion": "rigid"}], ids=str)
def test_the_memory_limit_covers_a_batch_and_match_many_keeps_within_it(options):
    given, layer = keypoint_batch(12, 30), ATGMLayer(**options, memory_limit_gb=0.008)
    with pytest.raises(ValueError, match=r"12 pairs of 30 and 30 points.*pass fewer pairs at a time"):
        layer(**given)
    found = match_many(
        given["x"], given["y"], x_features=given["x_features"], y_features=given["y_features"], layer=layer
    )
    assert torch.equal(torch.stack([one.indices for one in found]), ATGMLayer(**options)(**given).indices)


@pytest.mark.parametrize("name", ["x", "y", "x_features", "y_features"])
@pytest.mark.parametrize("method", ["frank_wolfe", "multistart"])
def test_the_error_names_a_bad_pair_and_masks_take_it_out(name, method):
    given, layer = keypoint_batch(3, 30), ATGMLayer(method=method, partial=True)
    expected, mask = layer(**given).indices, torch.ones(3, 30, dtype=torch.bool)
    given[name][1, 4] = torch.nan
    with pytest.raises(ValueError, match="pair 1") as caught:
        layer(**given)
    mask[caught.value.pair] = False
    found = layer(**given, x_mask=mask, y_mask=mask).indices
    assert torch.equal(found[::2], expected[::2]) and (found[1] == -1).all()


def test_many_copies_of_two_keypoints_at_one_place_are_all_matched(rng):
    x, f = torch.rand(100, 2), torch.randn(100, 32)
    x[98], rows = x[99], torch.cat([torch.arange(100), torch.tensor([99, 98]).repeat_interleave(100)])
    found = ATGMLayer(**STEPS)(x[rows], x[rows], x_features=f[rows], y_features=(f + 0.3 * torch.randn_like(f))[rows])
    assert (found.indices >= 0).all() and torch.equal(rows[found.indices], rows)
