"""A result among PyTorch's tools, and what earlier releases saved."""

import ast
import copy
import json
import pickle

import numpy as np
import pytest
import torch
from torch.nn.parallel import scatter_gather
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

from tests.helpers import FIELDS, ROOT, ragged_batch, run_python, tracked
from torch_atgm import ATGMLayer, Matching, Transform, match
from torch_atgm.datasets import Keypoints
from torch_atgm.learning import load_model
from torch_atgm.search.small import outputs as dense_outputs

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture
def result(rng):
    return ATGMLayer()(**tracked(ragged_batch(rng)))


def test_it_is_a_pytree_that_moves_detaches_and_indexes(result):
    assert len(pytree.tree_leaves(result)) == len(FIELDS)
    assert torch.equal(pytree.tree_map(lambda field: 2 * field, result).energy, 2 * result.energy)
    single = result.to(torch.float32).cpu()[1]
    assert single.indices.dtype == torch.long and single.log_probs.requires_grad
    assert torch.equal(single.log_probs, result.log_probs[1].float()) and result[1:3].energy.shape == (2,)
    assert not any(field.requires_grad for field in result.detach().values())
    with pytest.raises(TypeError, match="one pair"):
        single[0]


def test_reading_only_indices_computes_nothing_else(rng, monkeypatch):
    monkeypatch.setattr(dense_outputs, "posterior", None)
    monkeypatch.setattr(dense_outputs, "explain", None)
    result = ATGMLayer(unary_scale=1.0)(**ragged_batch(rng))
    assert result.detach().cpu()[0].indices.max() >= 0
    with pytest.raises(TypeError):
        _ = result.energy


def test_reading_evidence_first_takes_no_gradient_away(rng):
    batch, gradients = ragged_batch(rng), []
    for first in "energy", "evidence":
        result = ATGMLayer()(**(inputs := tracked(batch)))
        _ = result[first]
        gradients.append(
            torch.autograd.grad(
                result.energy.sum() + result.log_probs.exp().square().sum(), [inputs["y"], inputs["unary"]]
            )
        )
    torch.testing.assert_close(*gradients)


def test_default_torch_load_opens_it(result, tmp_path):
    torch.save(result, tmp_path / "result.pt")
    for restored in torch.load(tmp_path / "result.pt"), copy.deepcopy(result):
        assert all(torch.equal(restored[name], result[name]) for name in FIELDS)
        assert torch.equal(restored.transform.matrix, result.transform.matrix)


def test_data_parallel_gathers_it(result, monkeypatch):
    monkeypatch.setattr(scatter_gather.Gather, "apply", lambda _, dim, *parts: torch.cat(parts, dim))  # it wants cards
    whole = scatter_gather.gather([result[:1], result[1:]], "cpu")
    assert isinstance(whole, Matching) and whole.log_probs.requires_grad
    assert all(torch.equal(whole[name], result[name]) for name in FIELDS)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_runs_twice_and_keeps_the_gradient(rng, method, reentrant):
    batch, calls = ragged_batch(rng, [(9, 11)]), []
    unary = batch.pop("unary").requires_grad_()

    def loss(costs):
        calls.append(1)
        return ATGMLayer(method=method)(**batch, unary=2 * costs).log_probs.exp().square().sum()

    checkpoint(loss, unary, use_reentrant=reentrant).backward()
    assert len(calls) == 2
    torch.testing.assert_close(unary.grad, torch.autograd.grad(loss(unary), unary)[0])


def test_a_result_returned_from_a_checkpoint_has_its_gradient_or_says_why_not(rng):
    x, y = torch.rand(6, 2, requires_grad=True), torch.rand(7, 2)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.energy, x) for out in (checkpoint(match, x, y, use_reentrant=False), match(x, y)))
    )
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        _ = checkpoint(match, x, y, use_reentrant=True).log_probs


RANKS = """
import json, sys, torch
from torch import distributed, nn
from torch_atgm import ATGMLayer

class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.layer = nn.Linear(2, 4), ATGMLayer(temperature=nn.Parameter(torch.tensor(1.0)))

    def forward(self, x, y):
        return self.layer(x, y, unary=self.embed(x) @ self.embed(y).mT)

def work(rank):
    distributed.init_process_group("gloo", f"file://{sys.argv[1]}/store", rank=rank, world_size=2)
    report = []
    for mode in {}, {"static_graph": True}, {"find_unused_parameters": True}:
        torch.manual_seed(rank)
        network = nn.parallel.DistributedDataParallel(Network(), **mode)
        optimizer = torch.optim.SGD(network.parameters(), 0.1)
        before = nn.utils.parameters_to_vector(network.parameters()).tolist()
        for _ in range(3):
            optimizer.zero_grad()
            network(*torch.rand(2, 2, 5, 2)).log_probs.diagonal(dim1=1, dim2=2).mean().neg().backward()
            optimizer.step()
        report.append([before, nn.utils.parameters_to_vector(network.parameters()).tolist()])
    with open(f"{sys.argv[1]}/{rank}.json", "w") as file:
        json.dump(report, file)
    distributed.destroy_process_group()

if __name__ == "__main__":
    torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork" if sys.platform == "linux" else "spawn")
"""


def test_ranks_stay_together_in_every_mode_of_ddp(tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    run_python(tmp_path / "ranks.py", tmp_path, OMP_NUM_THREADS="1")
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second and len(first) == 3 and all(before != after for before, after in first)


def test_results_and_layers_of_version_0_1_still_open():
    saved = (
        pickle.loads((FIXTURES / "matching-0.1.pkl").read_bytes()),
        torch.load(FIXTURES / "matching-0.1.pt", weights_only=False),
    )
    for old in (*saved, pickle.loads(pickle.dumps(saved[0]))):
        assert old.indices.tolist() == [5, 4, 3, 2, 1, 0] and float(old.energy) == pytest.approx(-22.9574, abs=1e-4)
        assert set(old) == set(FIELDS[:8]) - {"evidence"} and old.log_probs.shape == (6, 7)
        with pytest.raises(AttributeError, match=r"version 0\.1"):
            _ = old.evidence
    layer, x = torch.load(FIXTURES / "layer-0.1.pt", weights_only=False), torch.rand(8, 2)
    assert layer.unary_scale == 1 and layer.edge_scale == 2 and layer(x, x).indices.tolist() == list(range(8))


def test_the_papers_method_gives_the_matches_of_version_0_1():
    expected = {
        0: [3, -1, 1, 4, -1, 5, 9, 0, 2, 7, 8, 6],
        1: [8, 2, 1, 10, 3, 0, 4, -1, 6, 7, 9, 5],
        2: [5, 7, 4, 2, 3, 10, 0, 1, 9, 11, 6, 8],
        5: [11, 8, 10, 0, 5, 14, 9, 3, 4, 1, 7, 13],
    }
    for seed, indices in expected.items():
        rng = np.random.default_rng(seed)
        x, y, unary = rng.random((12, 2)), rng.random((10 + seed, 2)), rng.random((12, 10 + seed))
        assert (
            match(x, y, method="paper", unary=unary if seed % 2 else None, outlier_rounds=seed // 4).indices.tolist()
            == indices
        )


LAYERS = [
    *(
        {"tensors", "eager", "files", "wrappers"},
        {"assignment", "gradient"},
        {"geometry"},
        {"transform"},
        {"options", "matching"},
    ),
    *(
        {"steps"},
        {"search"},
        {"paper"},
        {"pipeline", "solver"},
        {"layer"},
        {"functional"},
        {"graphs", "many_sets", "datasets"},
        {"learning"},
        {"cli"},
    ),
]


def test_imports_point_one_way():
    height = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "torch_atgm").rglob("*.py"):
        own = path.relative_to(ROOT / "torch_atgm").parts[0].removesuffix(".py")
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("torch_atgm.")} - {own}
        assert own == "__init__" or all(height[name] < height[own] for name in used), (path, used)


def test_what_version_0_2_saved_still_opens():
    x = np.random.default_rng(0).random((8, 2))
    y, backwards = 2 * x[::-1] + 1, list(range(7, -1, -1))
    old = torch.load(FIXTURES / "matching-0.2.pt")
    assert set(old) == set(FIELDS[:8]) and old.indices.tolist() == backwards
    for transform in old.transform, Transform.load(FIXTURES / "transform-format-1.pt"):
        np.testing.assert_allclose(transform(x), y[::-1], atol=1e-4)
    moved = Transform.load(FIXTURES / "transform-format-1-large.pt")([[0.5, 0.25]])
    np.testing.assert_allclose(moved, [[2.0199, 1.5137]], atol=1e-4)
    layer = torch.load(FIXTURES / "layer-0.2.pt", weights_only=False)
    assert list(layer.state_dict()) == ["temperature"] and layer(x, y).indices.tolist() == backwards


@pytest.mark.parametrize("pickled", [False, True])
def test_models_of_version_0_2_still_match(pickled):
    def opened(kind):
        if pickled:
            return torch.load(FIXTURES / f"pickled-{kind}-0.2.pt", weights_only=False)
        return load_model(FIXTURES / f"{kind}-format-2.pt")

    rng = np.random.default_rng(0)
    x = Keypoints(rng.random((8, 2)), np.arange(8), features=rng.standard_normal((8, 3)).astype(np.float32))
    y = x.take(np.arange(7, -1, -1))
    assert opened("model").match(x, y).indices.tolist() == y.labels.tolist()
    assert opened("atlas").match(2 * y.points + 1).indices.tolist() == y.labels.tolist()


@pytest.mark.parametrize("imports", ["torch_atgm, torch", "torch_atgm.learning, torch"])
def test_torch_load_opens_a_result_in_any_order_of_imports(imports):
    code = f"import {imports}; print(torch.load({str(FIXTURES / 'matching-0.2.pt')!r}).indices[0].item())"
    assert run_python("-c", code).strip() == "7"
