"""A result among PyTorch's tools."""

import copy
import json

import pytest
import torch
from torch.nn.parallel import scatter_gather
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

from tests.helpers import FIELDS, ragged_batch, run_python, tracked
from torch_atgm import ATGMLayer, Matching, match
from torch_atgm.search.small import outputs as dense_outputs


@pytest.fixture
def result(rng):
    return ATGMLayer()(**tracked(ragged_batch(rng)))


def test_it_is_a_pytree_of_the_fields_that_were_read(result):
    assert not isinstance(result, dict) and len(pytree.tree_leaves(result)) == 1
    energy = result.energy
    assert torch.equal(pytree.tree_map(lambda field: 2 * field, result).energy, 2 * energy)
    later = pytree.tree_map(lambda field: field.detach().float(), result)
    assert later.log_probs.dtype == torch.float32 and not later.log_probs.requires_grad


def test_it_moves_detaches_and_indexes(result):
    single = result.to(torch.float32).cpu()[1]
    assert single.indices.dtype == torch.long and single.log_probs.requires_grad
    assert torch.equal(single.log_probs, result.log_probs[1].float()) and result[1:3].energy.shape == (2,)
    assert not any(getattr(result.detach(), name).requires_grad for name in FIELDS)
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
        _ = getattr(result, first)
        gradients.append(
            torch.autograd.grad(
                result.energy.sum() + result.log_probs.exp().square().sum(), [inputs["y"], inputs["unary"]]
            )
        )
    torch.testing.assert_close(*gradients)


def test_default_torch_load_opens_it(result, tmp_path):
    torch.save(result, tmp_path / "result.pt")
    for restored in torch.load(tmp_path / "result.pt"), copy.deepcopy(result):
        assert all(torch.equal(getattr(restored, name), getattr(result, name)) for name in FIELDS)
        assert torch.equal(restored.transform.matrix, result.transform.matrix)


def test_data_parallel_gathers_it(result, monkeypatch):
    monkeypatch.setattr(scatter_gather.Gather, "apply", lambda _, dim, *parts: torch.cat(parts, dim))  # it wants cards
    with monkeypatch.context() as patch:
        patch.setattr(dense_outputs, "posterior", None)
        whole = scatter_gather.gather([result[:1], result[1:]], "cpu")
    assert not result._held
    assert isinstance(whole, Matching) and whole.log_probs.requires_grad
    assert all(torch.equal(getattr(whole, name), getattr(result, name)) for name in FIELDS)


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
from torch_atgm.pipeline.fields import Fields
from torch_atgm.search.fields import DefaultFields

class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.layer = nn.Linear(2, 4), ATGMLayer(temperature=nn.Parameter(torch.tensor(1.0)))

    def forward(self, x, y):
        return self.layer(x, y, unary=self.embed(x) @ self.embed(y).mT)

def work(rank):
    Fields.energy = DefaultFields.evidence = Fields.transformed = None  # nothing reads these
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


@pytest.mark.slow
def test_ranks_stay_together_in_every_mode_of_ddp(tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    run_python(tmp_path / "ranks.py", tmp_path, OMP_NUM_THREADS="1")
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second and len(first) == 3 and all(before != after for before, after in first)
