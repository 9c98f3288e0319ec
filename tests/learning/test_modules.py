import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from safetensors.torch import save_file
from skimage.data import astronaut

from tests.helpers import easy_pair, ragged_batch
from torch_atgm import ATGMLayer, match
from torch_atgm.datasets import gaussian_pair, moving_parts_pair
from torch_atgm.datasets.pair import in_order
from torch_atgm.geometry.distances import distances
from torch_atgm.learning import (
    FeatureMetric,
    GeometryEncoder,
    ImageEncoder,
    MatchingModel,
    NetworkWeights,
    TemplateWeights,
    cross_entropy_loss,
    hamming_loss,
    load_model,
    match_scores,
    save_model,
)
from torch_atgm.learning.encoders.images import _TAPS
from torch_atgm.learning.encoders.pictures import picture_of
from torch_atgm.learning.encoders.relative import RelativeEncoder
from torch_atgm.learning.encoders.weights import _DEFAULTS
from torch_atgm.learning.points import normalised

LOSSES = {"cross-entropy": lambda out, *rest: cross_entropy_loss(out.log_probs, *rest), "hamming": hamming_loss}
WEIGHTS = {"template": lambda kind: TemplateWeights(12, kind), "network": NetworkWeights}


def disturb(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    return module


def test_scores():
    scores = match_scores([[0, 2, -1, 3, 4], [-1] * 5], [[0, 1, 2, -1, -1], [-1] * 5])
    torch.testing.assert_close(torch.stack(scores), torch.tensor([[1 / 3, 1], [1 / 4, 1], [1 / 3, 1], [2 / 7, 1]]))


@pytest.mark.parametrize("kind", ["edge", "shift"])
@pytest.mark.parametrize("source", WEIGHTS)
def test_weights_start_from_nearness_and_stay_well_formed(rng, kind, source):
    module, (x, y, _) = WEIGHTS[source](kind), easy_pair(rng, noise=0.02)
    points = normalised(x, None)[0]
    expected = _DEFAULTS[kind](distances(points, points), torch.ones(1, 12).bool())[0]
    torch.testing.assert_close(module(x), (expected / expected.sum()).float())
    assert torch.equal(match(x, y, **{f"{kind}_weights": module(x)}).indices, match(x, y).indices)
    batch = ragged_batch(rng)
    weights = disturb(module)(batch["x"], batch["x_mask"])
    torch.testing.assert_close(weights, weights.mT)
    torch.testing.assert_close(weights.sum((1, 2)), torch.tensor([1.0, 1, 1, 0]))
    assert weights.min() >= 0 and not weights[~batch["x_mask"]].any()


def test_a_template_follows_the_labels(rng):
    module, x, order = disturb(TemplateWeights(12, "edge")), torch.randn(12, 2), torch.randperm(12)
    torch.testing.assert_close(module(x[order], labels=order), module(x)[order][:, order])
    with pytest.raises(ValueError, match="12 landmarks"):
        module(x, labels=order + 1)


@pytest.mark.parametrize("kind", [GeometryEncoder, RelativeEncoder])
def test_geometry_features_ignore_frame_order_and_padding(rng, kind):
    encoder, batch = kind(), ragged_batch(rng)
    features, real = encoder(batch["x"], batch["x_mask"]), batch["x_mask"][0]
    assert features.isfinite().all()
    torch.testing.assert_close(encoder(7 * batch["x"][0, real].flip(0) + 3).flip(0), features[0, real])


def test_cross_entropy_counts_outliers_and_skips_padding():
    log_probs = torch.tensor([[0.5, 0.25], [0.1, 0.1], [np.nan, np.nan]]).log()
    loss = cross_entropy_loss(log_probs, torch.tensor([1, -1, 0]), torch.tensor([True, True, False]))
    assert float(loss) == pytest.approx(-np.log(0.25 * 0.8) / 2)


def test_hamming_counts_wrong_entries_and_its_margin_bites(rng):
    x, y, truth = easy_pair(rng)
    result, wrong = match(x, y), truth.index_fill(0, torch.tensor(0), -1)
    assert hamming_loss(result, truth) == 0 and hamming_loss(result, wrong, margin=0) == pytest.approx(1 / 12)
    assert hamming_loss(result, truth, margin=1e9) == 2


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("partial", [False, True])
def test_losses_stay_finite_on_saturated_input(rng, loss, partial):
    x, y, truth = easy_pair(rng)
    unary = (1e6 * (1 - torch.eye(12)[truth])).requires_grad_()
    value = LOSSES[loss](match(x, y, unary=unary, partial=partial, temperature=1e-4), truth.roll(1) - 1)
    value.backward()
    assert 0 < value < 100 and unary.grad.isfinite().all()


def held_out_gain(forward, parameters, draw, loss, steps, rate):
    held_out, optimizer = draw(100), torch.optim.Adam(parameters, rate)

    def accuracy():
        indices = forward(held_out).indices
        return match_scores(indices, torch.arange(indices.shape[1]).expand_as(indices)).accuracy.mean()

    before = accuracy()
    for _ in range(steps):
        result = forward(draw(16))
        optimizer.zero_grad()
        LOSSES[loss](result, torch.arange(result.indices.shape[1]).expand_as(result.indices)).backward()
        optimizer.step()
    return accuracy() - before


@pytest.mark.parametrize("loss", LOSSES)
def test_learned_weights_help_on_held_out_pairs(rng, loss):
    model = MatchingModel(edge_weights="template", shift_weights="template", landmarks=12)

    def draw(count):
        return [moving_parts_pair(rng) for _ in range(count)]

    def forward(pairs):
        return model([pair.source for pair in pairs], [pair.target for pair in pairs])

    assert held_out_gain(forward, model.parameters(), draw, loss, 30, 0.15) > 0.15


def test_a_learned_metric_helps_on_held_out_pairs(rng):
    metric, layer = FeatureMetric(24, width=8), ATGMLayer()

    def draw(count):
        x, features = torch.randn(count, 10, 2), torch.randn(2, count, 10, 24)
        features[1, ..., :4] = features[0, ..., :4]
        return x, x + 0.5 * torch.randn_like(x), features

    def forward(batch):
        return layer(*batch[:2], unary=metric(*batch[2]))

    assert held_out_gain(forward, metric.parameters(), draw, "cross-entropy", 30, 0.05) > 0.15


@pytest.mark.parametrize("loss", LOSSES)
def test_a_gradient_from_the_layer_changes_the_first_convolution(rng, loss):
    encoder = ImageEncoder("resnet18", weights=None, fine_tune=True).train()
    metric, first = FeatureMetric(encoder.out_channels), encoder.backbone.body.conv1.weight
    before, points = first.detach().clone(), 63 * torch.rand(2, 8, 2)
    features = encoder(torch.rand(2, 3, 64, 64), points)
    LOSSES[loss](ATGMLayer()(*points, unary=metric(*features)), torch.arange(8)).backward()
    torch.optim.SGD(encoder.parameters(), 0.1).step()
    assert first.isfinite().all() and not torch.equal(first, before)


@pytest.mark.parametrize("name", [name for name in ("dinov2_small", *_TAPS) if "vgg" not in name or "bn" in name])
@pytest.mark.slow
def test_named_backbones(name):
    encoder = ImageEncoder(name, weights=None)
    assert encoder(torch.zeros(1, 3, 64, 96, dtype=torch.uint8), torch.rand(1, 5, 2)).shape == (
        1,
        5,
        encoder.out_channels,
    )


def test_backbone_weights_from_a_file_and_from_torchvisions_cache(tmp_path, monkeypatch):
    network = torchvision.models.resnet18()
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    path = tmp_path / "hub/checkpoints" / torchvision.models.ResNet18_Weights.DEFAULT.url.rpartition("/")[2]
    path.parent.mkdir(parents=True)
    torch.save(network.state_dict(), path)
    for weights in path, "DEFAULT":
        assert torch.equal(ImageEncoder("resnet18", weights=weights).backbone.body.conv1.weight, network.conv1.weight)


def test_dinov2_finds_the_same_places_in_a_shifted_picture_and_is_saved_whole(rng, tmp_path, monkeypatch):
    model = MatchingModel(backbone="dinov2_small", image_size=160).eval()
    points, photograph = np.array([[225.0, 100], [150, 350], [400, 130], [330, 400], [60, 150]]), astronaut()
    sides = in_order(points, image=photograph), in_order(points - [40, 30], image=photograph[30:, 40:].copy())
    pictures = [picture_of(side, 160) for side in sides]
    a, b = model.encoder.image(torch.stack([p.image for p in pictures]), torch.stack([p.pixels for p in pictures]))
    cosines = torch.cosine_similarity(a[:, None], b[None], dim=2)
    assert cosines.diagonal().min() > 0.8 and cosines.fill_diagonal_(0).max() < 0.7
    save_model(model, tmp_path / "model.pt")
    monkeypatch.setattr("torch_atgm.learning.encoders.dinov2._read", None)
    assert torch.equal(load_model(tmp_path / "model.pt").match(*sides).log_probs, model.match(*sides).log_probs)


def test_other_weights_than_dinov2s_are_refused(tmp_path):
    save_file({"weight": torch.zeros(1)}, tmp_path / "other")
    (tmp_path / "text").write_text("no weights")
    for name in "other", "text":
        with pytest.raises(ValueError, match=r"is not the model\.safetensors"):
            ImageEncoder("dinov2_small", weights=tmp_path / name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dustbin": True, "layer": {"partial": True}}, "need node features"),
        ({"dustbin": True, "geometry": True}, "needs partial=True"),
        ({"geometry": "absolute"}, "geometry must be"),
    ],
)
def test_models_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MatchingModel(**options)


def test_a_dustbin_learns_which_points_lack_a_partner(rng):
    model = MatchingModel(feature_dim=9, dustbin=True, layer={"partial": True})
    optimizer, truth = torch.optim.Adam(model.parameters(), 0.03), torch.tensor([-1, -1, *range(2, 8)]).expand(16, 8)
    # The first two points look alike on both sides, and only a flag says that they are not partners.
    features = np.c_[np.eye(8), np.arange(8) < 2].astype(np.float32)
    for _ in range(40):
        result = model(*([replace(in_order(rng.random((8, 2))), features=features) for _ in range(16)] for _ in "xy"))
        optimizer.zero_grad()
        cross_entropy_loss(result.log_probs, truth).backward()
        optimizer.step()
    assert model.head.dustbin.weight[0, 8] > 0 and (result.indices == truth).float().mean() > 0.95


def test_a_partial_match_trains_its_features_where_geometry_is_chance(rng):
    metric, layer = FeatureMetric(24, width=8), ATGMLayer(partial=True)
    optimizer, truth = torch.optim.Adam(metric.parameters(), 0.05), torch.arange(12).expand(8, 12)
    for _ in range(40):
        features = torch.randn(2, 8, 12, 24)
        features[1, ..., :4] = features[0, ..., :4]
        result = layer(*torch.randn(2, 8, 12, 2), unary=metric(*features))
        optimizer.zero_grad()
        torch.nn.functional.nll_loss(result.log_probs.mT, truth).backward()
        optimizer.step()
    assert (result.indices == truth).float().mean() > 0.8


@pytest.mark.parametrize("mirrored", [False, True])
def test_features_are_sampled_at_the_keypoints(mirrored):
    image = np.zeros((40, 90, 3), dtype=np.uint8)
    image[8:13, 58:63, 0] = image[28:33, 18:23, 2] = 255
    side = replace(in_order(np.array([[60, 10], [20, 30]]), image=image), box=(10, 0, 80, 36))
    picture = picture_of(side, 64, mirrored)
    features = ImageEncoder(torch.nn.Identity())(picture.image[None], picture.pixels[None])[0]
    assert features.argmax(1).tolist() == [0, 2] and features.amax(1).min() > 1


def test_a_frozen_encoder_runs_once_per_image():
    encoder, seen = ImageEncoder(torch.nn.Conv2d(3, 4, 3)), []
    images, points = torch.rand(3, 3, 16, 16), 15 * torch.rand(3, 5, 2)
    expected = encoder(images, points)
    encoder.backbone.register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    encoder(images[:2], points[:2], "ab")
    torch.testing.assert_close(encoder(images, points, "abc"), expected)
    encoder.load_state_dict(encoder.state_dict())
    encoder(images, points, "abc")
    assert seen == [2, 1, 3]


def test_a_saved_model_gives_the_same_result(rng, tmp_path):
    backbone, pair = torch.nn.Conv2d(3, 4, 3), gaussian_pair(rng, 8)
    model = MatchingModel(
        edge_weights="network", geometry=True, backbone=copy.deepcopy(backbone), layer={"partial": True}, refinements=1
    )
    save_model(disturb(model).eval(), tmp_path / "model.pt")
    image = rng.integers(255, size=(9, 9, 3), dtype=np.uint8)
    sides = [replace(side, image=image) for side in (pair.source, pair.target)]
    assert torch.equal(
        load_model(tmp_path / "model.pt", backbone=backbone).match(*sides).log_probs, model.match(*sides).log_probs
    )
    with pytest.raises(ValueError, match="backbone module of its own"):
        load_model(tmp_path / "model.pt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"torch_atgm": {"format_version": 99}}, "version 99.*upgrade"),
        ({}, "not a torch-atgm"),
        (ATGMLayer(), "plain values"),
    ],
)
def test_foreign_model_files_are_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "model.pt")


def test_features_learn_by_themselves_where_geometry_is_easy(rng):
    metric, layer = FeatureMetric(24, width=8), ATGMLayer()
    optimizer = torch.optim.Adam(metric.parameters(), 0.05)
    for _ in range(40):
        x, features = torch.randn(8, 12, 2), torch.randn(2, 8, 12, 24)
        features[1, ..., :4] = features[0, ..., :4]
        unary = metric(*features)
        optimizer.zero_grad()
        chances = layer(x, x + 0.005 * torch.randn_like(x), unary=unary).log_probs.exp()
        torch.nn.functional.binary_cross_entropy(chances, torch.eye(12).expand_as(chances)).backward()
        optimizer.step()
    assert (unary.argmin(2) == torch.arange(12)).float().mean() > 0.7


def test_a_picture_stands_upright_and_is_read_anew_once_rewritten(tmp_path):
    pixels, exif, path = np.zeros((40, 20, 3), np.uint8), Image.Exif(), tmp_path / "a.png"
    pixels[:20], exif[0x0112] = 255, 6  # a viewer turns it clockwise, so the white half is on the right
    Image.fromarray(pixels).save(path, exif=exif)
    side = in_order(np.array([[30.0, 10]]), image=str(path))
    first = picture_of(side, 8)
    assert first.image[..., -1].min() == 255 and first.image[..., 0].max() == 0 and 5 < first.pixels[0, 0] < 6
    Image.fromarray(pixels[:10] // 2).save(path)
    assert picture_of(side, 8).image.max() == 127 and picture_of(side, 8).key != first.key


def test_published_weights_bring_their_own_statistics_and_old_states_the_usual_ones(monkeypatch):
    get_model = torchvision.models.get_model
    monkeypatch.setattr(torchvision.models, "get_model", lambda *_, **__: get_model("mobilenet_v3_small"))
    monkeypatch.setitem(_TAPS, "vgg16", _TAPS["mobilenet_v3_small"])
    encoder = ImageEncoder("vgg16", weights="IMAGENET1K_FEATURES")
    assert encoder.backbone.std.max() == pytest.approx(1 / 255)
    encoder.load_state_dict({name: value for name, value in encoder.state_dict().items() if ".body." in name})
    assert encoder.backbone.std.max() == pytest.approx(0.229)
