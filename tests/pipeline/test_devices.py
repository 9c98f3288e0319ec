"""What can be shown about CUDA without a card."""

import multiprocessing
import os
import shutil
import sys

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import ROOT, easy_pair, ragged_batch, run_python, tracked
from tests.pipeline import fake_backward
from torch_atgm import ATGMLayer, match, tensors
from torch_atgm.assignment import device
from torch_atgm.pipeline.inputs import as_tensor

needs_triton = pytest.mark.skipif(sys.platform != "linux", reason="Triton runs on Linux only")

INTERPRETED = """
import numpy as np, torch, torch_linear_assignment
from torch_linear_assignment._triton import _solve
from tests.assignment.test_solvers import KINDS, assert_optimal
from torch_atgm.assignment.device import solve_on_device

launches = []

def kernel(cost):  # the library's own entry point, less its refusal of CPU tensors
    launches.append(cost.shape)
    tall = cost.shape[1] > cost.shape[2]
    return _solve((cost.mT if tall else cost).contiguous(), "full")[tall].long()

torch_linear_assignment.batch_linear_assignment = kernel
rng = np.random.default_rng(0)
for make in KINDS.values():
    for m, n in (5, 7), (7, 5):
        cost = torch.tensor(make(rng, (4, 1, m, n)))
        rows, columns = torch.tensor([m, 4, 2, 0]), torch.tensor([n, 2, 4, 3])
        assert_optimal(solve_on_device(cost, rows, columns), cost, rows, columns)
print(len(launches))
"""


@needs_triton
@pytest.mark.slow
def test_padding_through_the_real_kernel_under_tritons_interpreter():
    assert run_python("-c", INTERPRETED, cwd=ROOT, TRITON_INTERPRET="1").strip() == "8"


class HostReads(TorchFunctionMode):
    """Records what the host reads from tensors."""

    READS = ("tolist", "item", "cpu", "numpy", "nonzero", "__bool__", "__int__", "__float__", "__index__")

    def __init__(self):
        super().__init__()
        self.record = []

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if getattr(function, "__name__", "") in self.READS:
            self.record.append(result)
        return result


@pytest.fixture
def launches(monkeypatch):
    """Sends every assignment down the CUDA path, and lists its launches."""
    seen, kernel = [], device._kernel
    monkeypatch.setattr(device, "has_kernel", lambda _: True)
    monkeypatch.setattr(tensors, "on_accelerator", lambda _: True)
    monkeypatch.setattr(device, "_kernel", lambda cost: seen.append(cost.device.type) or kernel(cost))
    return seen


@needs_triton
@pytest.mark.parametrize(("partial", "dim"), [(False, 2), (True, 3)])
@pytest.mark.slow
def test_the_steps_and_the_hard_match_on_fake_cuda_tensors(rng, launches, monkeypatch, partial, dim):
    batch = ragged_batch(rng, [(9, 4)], dim)
    monkeypatch.setattr(torch.autograd, "grad", fake_backward.grad)
    with FakeTensorMode():
        dtypes = {name: torch.float32 if value.is_floating_point() else value.dtype for name, value in batch.items()}
        fake = tracked({name: torch.empty(batch[name].shape, dtype=dtypes[name], device="cuda") for name in batch})
        result = ATGMLayer(method="frank_wolfe", partial=partial)(**fake)
        outputs = [result.indices, result.confidence, *torch.autograd.grad(result.log_probs.sum(), [fake["unary"]])]
    assert {output.device.type for output in outputs} == set(launches) == {"cuda"}


@needs_triton
def test_pairs_that_the_steps_settle_stay_on_the_device(rng, launches, monkeypatch):
    xs, ys, truths = (torch.stack(part) for part in zip(*(easy_pair(rng, 20, 24) for _ in range(16)), strict=True))
    unary = (torch.rand(16, 20, 24) - torch.nn.functional.one_hot(truths, 24)).requires_grad_()
    monkeypatch.setattr("torch_atgm.search.method.search", None)
    with HostReads() as reads, Float64s() as seen:
        result = ATGMLayer()(xs.float(), ys.float(), unary=unary)
        result.log_probs.exp().square().sum().backward()
    assert torch.equal(result.indices, truths) and unary.grad.any() and len(launches) == 1
    assert len([read for read in reads.record if isinstance(read, list)]) == 2 and not seen.names


@needs_triton
def test_the_cuda_path_gives_the_same_matches(rng, request):
    batch = ragged_batch(rng)
    expected = ATGMLayer()(**batch).indices
    launches = request.getfixturevalue("launches")
    assert torch.equal(ATGMLayer()(**batch).indices, expected) and launches


@pytest.mark.parametrize("extras", [(), ("unary",), ("unary", "edge_weights", "shift_weights")], ids=str)
@pytest.mark.parametrize("partial", [False, True])
def test_pairs_in_doubt_get_the_cpus_answers(rng, request, extras, partial):
    x, y = (torch.stack(side).float() for side in zip(*(easy_pair(rng, 14, 16)[:2] for _ in range(6)), strict=True))
    y[1::2] = torch.randn(3, 16, 2)
    given = {"unary": torch.rand(6, 14, 16).index_fill(2, torch.tensor(3), torch.inf)}
    given |= {"edge_weights": torch.rand(6, 14, 14), "shift_weights": torch.rand(14, 14)}
    layer = ATGMLayer(partial=partial, prior_scale=torch.nn.Parameter(torch.tensor(1.2)))
    expected = layer(x, y, **{name: given[name] for name in extras})
    indices, confidence = expected.indices, expected.confidence
    request.getfixturevalue("launches")
    found = layer(x, y, **{name: given[name] for name in extras})
    found.log_probs.exp().square().sum().backward()
    assert torch.equal(found.indices, indices) and layer.prior_scale.grad.isfinite()
    torch.testing.assert_close(found.confidence, confidence, rtol=0, atol=0.03)


def test_an_old_card_warns_once(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    card = torch.device("cuda", 63)
    with pytest.warns(RuntimeWarning, match="copies each step's costs to the CPU") as caught:
        assert not device.has_kernel(card) and not device.has_kernel(card)
    assert len(caught) == 1


def test_without_a_c_compiler_it_falls_back_and_warns(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with pytest.warns(RuntimeWarning, match="needs a C compiler"):
        assert not device.has_kernel(torch.device("cuda", 62))


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [("torch.version.hip", "6.2", "NVIDIA"), ("sysconfig.get_path", lambda _: os.devnull, "Python's headers")],
)
def test_rocm_and_missing_headers_fall_back_and_warn(monkeypatch, name, value, reason):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    monkeypatch.setattr(name, value)
    with pytest.warns(RuntimeWarning, match=reason):
        assert not device.has_kernel.__wrapped__(torch.device("cuda"))


@needs_triton
@pytest.mark.slow
def test_the_kernel_compiles_for_an_a100(monkeypatch, tmp_path):
    import triton
    from torch_linear_assignment._triton import _linear_assignment_kernel as kernel
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    sizes = {"NUM_ROWS": 16, "NUM_COLUMNS": 24, "BLOCK_N": 32, "IS_FP64": False}
    signature = dict(zip(kernel.arg_names, ["*fp32"] * 3 + ["*i32"] * 3 + ["constexpr"] * 4, strict=True))
    built = triton.compile(
        triton.compiler.ASTSource(kernel, signature, sizes), GPUTarget("cuda", 80, 32), {"num_warps": 1}
    )
    assert built.asm["cubin"] and "sm_80" in built.asm["ptx"]


def test_operators_that_wait_are_kept_out_of_cuda_graphs():
    assert all(
        torch.Tag.cudagraph_unsafe in op.default.tags
        for op in (torch.ops.torch_atgm.solve_allowed, torch.ops.torch_atgm.solve_listed)
    )


@pytest.mark.slow
def test_a_change_to_a_callee_or_a_constant_is_compiled_anew(tmp_path):
    head = "from torch_atgm.assignment.compiled import compiled\n"
    (tmp_path / "caller.py").write_text(
        f"{head}from callee import STEP, one\n@compiled\ndef total():\n    return one() + STEP\n"
    )
    for value, step in (1, 10), (22, 10), (22, 300):
        (tmp_path / "callee.py").write_text(f"{head}STEP = {step}\n@compiled\ndef one():\n    return {value}\n")
        assert int(run_python("-c", "import caller; print(caller.total())", cwd=tmp_path)) == value + step


def test_the_kernel_meets_few_shapes(monkeypatch):
    shapes, kernel = set(), device._kernel
    monkeypatch.setattr(device, "_kernel", lambda cost: shapes.add(cost.shape[1:]) or kernel(cost))
    for m in range(9, 33):
        for n in range(9, 33, 3):
            device.solve_on_device(torch.rand(1, 1, m, n), torch.tensor([m]), torch.tensor([n]))
    assert len(shapes) == 6


@pytest.mark.parametrize(("dim", "options"), [(2, {}), (3, {"partial": True, "mirror": True})])
def test_float32_gives_the_matches_of_float64(rng, request, dim, options):
    xs, ys, _ = zip(*(easy_pair(rng, 16, 20, dim, noise=0.02) for _ in range(8)), strict=True)
    x, y = torch.stack(xs).float().requires_grad_(), torch.stack(ys).float()
    expected = ATGMLayer(**options)(x, y)
    request.getfixturevalue("launches")
    result = ATGMLayer(**options)(x, y)
    with Float64s() as seen:
        (result.log_probs.exp().square().sum() + result.energy.sum()).backward()
    assert (result.indices == expected.indices).float().mean() > 0.98 and x.grad.isfinite().all() and not seen.names
    torch.testing.assert_close(result.energy, expected.energy, rtol=0.02, atol=0.5)


class Float64s(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        self.names += [function] * (getattr(result, "dtype", None) == torch.float64 and "lift" not in str(function))
        return result


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.layer = torch.nn.Linear(2, 8), ATGMLayer()

    def forward(self, x, y):
        result = self.layer(x, y, unary=0.01 * self.embed(x) @ self.embed(y).mT)
        return result.indices, result.log_probs.exp().square().sum() + result.energy


def test_a_model_with_the_layer_compiles(rng):
    network, (x, y, truth) = Network().double(), easy_pair(rng)
    indices, loss = torch.compile(network, backend="aot_eager")(x, y)
    assert torch.equal(indices, truth)
    expected = torch.autograd.grad(network(x, y)[1], network.embed.weight)
    torch.testing.assert_close(torch.autograd.grad(loss, network.embed.weight), expected)


def test_a_model_with_the_layer_runs_under_autocast(rng):
    network, (x, y, truth) = Network(), easy_pair(rng)
    with torch.autocast("cpu", torch.bfloat16):
        indices, loss = network(x.float(), y.float())
    loss.backward()
    assert torch.equal(indices, truth) and network.embed.weight.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_pixels(rng, method, dtype):
    x, y, truth = easy_pair(rng)
    x = (200 * x + 600).to(dtype).requires_grad_()
    result = match(x, (200 * y + 600).to(dtype), method=method)
    result.energy.backward()
    assert torch.equal(result.indices, truth) and result.log_probs.dtype == torch.float32 and x.grad.isfinite().all()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_the_compiled_solver_survives_dataloader_workers(rng):
    x, y, truth = easy_pair(rng, 100, 100, noise=0)
    match(x, y)
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
    loader = torch.utils.data.DataLoader(range(2), collate_fn=lambda _: match(x, y).indices, **options)
    assert [torch.equal(indices, truth) for indices in loader] == [True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="relies on XDG's cache folder")
@pytest.mark.slow
def test_compilation_is_cached_and_needs_no_writable_folder(tmp_path):
    # A file where each cache folder belongs stops even root from writing there.
    shutil.copytree(ROOT / "torch_atgm", tmp_path / "torch_atgm", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "torch_atgm" / "assignment" / "__pycache__").touch()
    code = """
import numpy as np
from torch_atgm.assignment import shortest_path as solver
size = np.array([2])
indices = solver.solve_batch(np.eye(2)[None], size, size, np.zeros((1, 2)), 1)
print(indices[0], len(solver._solve_every.stats.cache_hits))
"""
    homes = os.devnull, tmp_path / "cache", tmp_path / "cache"
    runs = [
        run_python("-c", code, cwd=tmp_path, XDG_CACHE_HOME=str(home), NUMBA_CACHE_DIR="").strip() for home in homes
    ]
    assert runs == ["[1 0] 0", "[1 0] 0", "[1 0] 1"]


@needs_triton
@pytest.mark.parametrize("partial", [False, True])
def test_nan_never_reaches_the_kernel(rng, monkeypatch, launches, partial):
    kernel, finite = device._kernel, []
    monkeypatch.setattr(device, "_kernel", lambda cost: finite.append(bool(cost.isfinite().all())) or kernel(cost))
    layer = ATGMLayer(method="frank_wolfe", partial=partial, learn_weights=True).eval()
    layer.network.blocks[0].heads.weight.data.fill_(torch.nan)
    monkeypatch.setattr(
        "torch_atgm.pipeline.step_fields.readable", lambda _: False
    )  # as on a card, where no check can raise
    indices = layer(torch.rand(2, 6, 2), torch.rand(2, 7, 2), unary=torch.rand(2, 6, 7)).indices
    assert finite and all(finite) and indices.min() >= -1 and indices.max() < 7


def test_lists_and_arrays_go_to_mps_as_float32(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "to", lambda tensor, _: tensor)  # there is no such device here
    for value in [[0.5, 1.0]], np.ones((2, 2)), np.ones((2, 2), int):
        assert as_tensor("x", value, torch.device("mps")).dtype == torch.float32


@pytest.mark.parametrize("highest", [100, 256], ids=["counts", "bits"])
def test_128_bytes_mean_the_same_where_they_cannot_be_read(rng, highest):
    (x, y), (f, g) = torch.rand(2, 1, 9, 2), torch.randint(highest, (2, 1, 9, 128), dtype=torch.uint8)

    def soft(x, y, f, g):
        return match(x, y, x_features=f, y_features=g, method="frank_wolfe").log_probs.exp()

    torch.testing.assert_close(torch.vmap(soft)(x, y, f, g), soft(x, y, f, g), rtol=0, atol=1e-3)


def replica_of(module):
    """As `torch.nn.parallel.replicate` makes one, which itself needs CUDA."""
    replica = module._replicate_for_data_parallel()
    for name, child in module.named_children():
        setattr(replica, name, replica_of(child))
    for name, parameter in module.named_parameters(recurse=False):
        setattr(replica, name, parameter * 1)
    return replica


@pytest.mark.parametrize("options", [{"learn_weights": True}, {"feature_dim": 8}])
def test_a_replica_of_data_parallel_learns(rng, options):
    layer, (x, y), (f, g) = ATGMLayer(method="frank_wolfe", **options), torch.rand(2, 2, 9, 2), torch.rand(2, 2, 9, 8)
    replica = replica_of(layer)
    assert not list(replica.parameters())
    replica(x, y, x_features=f, y_features=g).log_probs.mean().backward()
    assert all(parameter.grad is not None for parameter in layer.parameters())


@pytest.mark.slow
def test_the_documented_way_into_fsdp(tmp_path):
    code = f"""
import torch
from torch.distributed import device_mesh, fsdp
from torch_atgm import ATGMLayer

torch.distributed.init_process_group("gloo", init_method="file://{tmp_path}/group", rank=0, world_size=1)

class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = ATGMLayer(learn_weights=True)

    def forward(self, x, scores):
        return self.layer(x, x, scores=scores)

network = Network().eval()
for module in network.layer, network:
    fsdp.fully_shard(module, mesh=device_mesh.init_device_mesh("cpu", (1,)))
network(torch.rand(2, 9, 2), torch.rand(2, 9, 9)).log_probs[:, 0, 0].sum().backward()
print(bool(network.layer.network.score_gate.grad.full_tensor().any()))
"""
    assert run_python("-c", code).strip() == "True"


@needs_triton
def test_a_large_full_match_is_not_given_to_the_kernel(rng, launches):
    x = torch.rand(3000, 2)
    result = match(x[:20], x, unary=torch.cdist(x[:20], x), method="frank_wolfe")
    assert result.indices.tolist() == list(range(20)) and not launches


@pytest.mark.parametrize("on_kernel", [False, pytest.param(True, marks=needs_triton)])
def test_masks_that_leave_no_full_match_give_way_where_nothing_can_be_read(rng, monkeypatch, request, on_kernel):
    (x, y, truth), unary = easy_pair(rng), torch.rand(12, 12)
    unary[:2], unary[:2, truth[0]], unary[1, truth[5]] = 1e9, 0, torch.inf
    expected = match(x, y, unary=unary, method="frank_wolfe").indices
    monkeypatch.setattr("torch_atgm.pipeline.step_fields.readable", lambda _: False)
    request.getfixturevalue("launches") if on_kernel else None
    found = match(x, y, unary=unary, method="frank_wolfe").indices
    assert found.sort().values.tolist() == list(range(12)) and found[1] != truth[5] and truth[0] in found[:2]
    assert (found == expected).sum() >= 10


def test_a_device_computes_only_the_levels_that_a_graph_has(rng, monkeypatch):
    edges = (torch.rand(12, 12) < 0.2).float()
    for module in "graphs.edges", "kernels.choices", "pipeline.stepping", "pipeline.step_fields":
        monkeypatch.setattr(f"torch_atgm.{module}.readable", lambda _: False)
    steps = ATGMLayer()(x_edges=edges + edges.T > 0, y_edges=edges + edges.T > 0)._source.__self__.steps
    assert steps.state.terms[0].table.shape[1:] == (2, 2) and len(steps.state.terms[0].levels._views) == 1
