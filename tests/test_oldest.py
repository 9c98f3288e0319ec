"""A pass through every method that needs no optional package, so `.ci/oldest` can run it on the oldest versions."""

import numpy as np
import pytest
import torch

from tests.helpers import easy_pair
from torch_atgm import ATGMLayer, match, match_graphs
from torch_atgm.files.edge_list import EdgeList
from torch_atgm_command import main


@pytest.mark.parametrize("method", ["multistart", "frank_wolfe", "paper"])
def test_every_method_matches_learns_and_is_saved(rng, tmp_path, method):
    x, y, truth = easy_pair(rng)
    unary = torch.cdist(x, y).requires_grad_()
    result = ATGMLayer(method=method)(x, y, unary=unary)
    (result.log_probs.sum() + result.energy).backward()
    torch.save(result, tmp_path / "result.pt")
    assert torch.equal(torch.load(tmp_path / "result.pt").indices, truth) and unary.grad.any()


def test_a_large_noisy_pair_and_a_surface(rng):
    x, y, truth = easy_pair(rng, 600, 600, noise=0.015)
    assert (match(x, y).indices == truth).float().mean() > 0.9
    x, y = (np.column_stack([p, np.sin(3 * p[:, 0] * p[:, 1])]) for p in rng.uniform(-1, 1, (2, 400, 2)))
    assert np.abs(match(x, y + 5).transformed.numpy() - 5 - x).mean() < 0.1


def test_graphs_and_the_demo(rng, tmp_path):
    graph = EdgeList(list("abcde"), {(0, 1): 1.0, (1, 2): 2.0, (2, 3): 3.0, (3, 4): 4.0, (1, 3): 5.0}).matrix(False)
    assert match_graphs(graph, graph).indices.tolist() == list(range(5))
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
