"""A new layer with `feature_dim` starts from the features' own scores."""

from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.workloads import keypoint_pair
from tests.helpers import column
from torch_atgm import ATGMLayer, match
from torch_atgm.learning import load_model, match_scores, save_model

KINDS = {
    "unit length": lambda f: f,
    "tiny": lambda f: 1e-4 * f,
    "far from 0": lambda f: 50 * f + 300,
    "counts": lambda f: (150 * f + 40).clamp(0, 255).to(torch.uint8),
    "few channels": lambda f: f[:, :40],
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_matches_as_the_untrained_layer_does(kind):
    x, y, f, g, truth = keypoint_pair(300, 0)
    f, g = map(KINDS[kind], (f, g))
    layer = ATGMLayer(feature_dim=f.shape[1], partial=True)
    plain = match(x, y, x_features=f.float(), y_features=g.float(), partial=True, method="frank_wolfe")
    new = match(x, y, x_features=f, y_features=g, layer=layer)
    assert match_scores(new.indices, truth).f1 > match_scores(plain.indices, truth).f1 - 0.03 > 0.8


def test_its_first_match_does_not_depend_on_its_random_weights():
    x, y, f, g, _ = keypoint_pair(40, 0)
    first, second = (
        ATGMLayer(feature_dim=16).eval()(x, y, x_features=f[:, :16], y_features=g[:, :16]) for _ in range(2)
    )
    torch.testing.assert_close(first.log_probs.exp(), second.log_probs.exp(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("placed", [False, True])
def test_it_learns_on_graphs(rng, placed):
    edges = torch.tensor(rng.random((4, 14, 14)) < 0.2).float()
    f, x = torch.randn(4, 14, 8, requires_grad=True), torch.rand(4, 14, 2) if placed else None
    layer, truth = ATGMLayer(feature_dim=8), torch.arange(14).expand(4, 14)
    result = layer(x, x, x_edges=edges, y_edges=edges, x_features=f, y_features=f.detach() + torch.randn_like(f))
    result.log_probs[:, 0, 1].sum().backward()
    assert (result.indices == truth).float().mean() > 0.9 and f.grad.any()
    assert layer.network.features.attention[0].update[-1].weight.grad.any()


def test_its_attention_learns_with_all_else_frozen():
    x, y, f, g, truth = keypoint_pair(40, 0)
    layer, losses = ATGMLayer(feature_dim=8, partial=True).eval().requires_grad_(False), []
    optimizer = torch.optim.Adam(layer.network.features.attention.requires_grad_().parameters(), 1e-3)
    for _ in range(10):
        optimizer.zero_grad()
        log_probs = layer(x, y, x_features=f[:, :8], y_features=g[:, :8]).log_probs
        losses.append(-log_probs[truth >= 0, truth[truth >= 0]].mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.9 * losses[0]


def test_no_weights_drive_its_learned_scores_to_thousands():
    x, y, f, g, _ = keypoint_pair(40, 0)
    layer = ATGMLayer(feature_dim=8, partial=True).eval()
    for update in layer.network.features.partners:
        torch.nn.init.normal_(update.update[-1].weight, std=3)
    assert layer(x, y, x_features=f[:, :8], y_features=g[:, :8]).log_probs.min() > -200


def test_edges_that_are_sparse_or_vectors_are_told_what_to_pass():
    with pytest.raises(TypeError, match=r"x_edges.to_dense\(\)"):
        ATGMLayer()(x_edges=torch.eye(5).to_sparse(), y_edges=torch.eye(5))
    for shape in (5, 5, 3), (2, 5, 5, 3):
        with pytest.raises(ValueError, match="Reduce its last axis"):
            ATGMLayer()(x_edges=torch.rand(shape), y_edges=torch.rand(shape))


def test_a_layer_from_a_loop_of_ones_own_is_saved_and_serves_the_command_line(atgm):
    x, y, f, g, _ = keypoint_pair(30, 0)
    layer = ATGMLayer(feature_dim=f.shape[1], partial=True, temperature=torch.nn.Parameter(torch.tensor(0.8))).eval()
    for parameter in layer.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    save_model(layer, "layer.pt")
    loaded, expected = load_model("layer.pt"), layer(x, y, x_features=f, y_features=g)
    assert [name for name, _ in loaded.named_parameters()] == [name for name, _ in layer.named_parameters()]
    assert torch.equal(loaded(x, y, x_features=f, y_features=g).log_probs, expected.log_probs)

    for name, points, features in ("a", x, f), ("b", y, g):
        np.savetxt(f"{name}.csv", points, delimiter=",")
        np.save(f"{name}.features.npy", features)
    status, out, _ = atgm("match", "a.csv", "b.csv", "--model", "layer.pt")
    assert status == 0 and column(out) == expected.indices.tolist()
    Path("b.features.npy").unlink()
    assert "feature" in atgm("match", "a.csv", "b.csv", "--model", "layer.pt")[2]
