"""The tests that need a card. They import only torch, NumPy, SciPy, Numba and pytest."""

import copy
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.checkpoint import checkpoint

from benchmarks.routes import STEPS, moved_to, routes
from benchmarks.workloads import CHANNELS, as_images, feature_step, keypoint_batch, plain_loss
from tests.helpers import FIELDS, easy_pair, ragged_batch, tracked
from torch_atgm import ATGMLayer, KeypointMatcher, linear_assignment, match, match_graphs, match_many, match_sets

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore:torch-atgm copies")]
ROUTES = routes()
ON_HOST = "SIFT's counts", "Graphs", "The default method, descriptors", "The search", "The paper's method"


@contextmanager
def waits():
    """Lists each time that the host waits for the card."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield (found := [])
        finally:
            torch.cuda.set_sync_debug_mode("default")
    found += [f"{one.filename}:{one.lineno}" for one in caught if "called a synchronizing" in str(one.message)]


def gradients(layer, arguments):
    given = {name: value for name, value in arguments.items() if name != "terms"}
    given = tracked(given)
    result = layer(**arguments | given)
    leaves = [value for value in (*given.values(), *layer.parameters()) if value.requires_grad]
    found = torch.autograd.grad(result.log_probs.exp().square().sum(), leaves, materialize_grads=True)
    return result, torch.cat([part.flatten().cpu() for part in found])


def test_waits_are_seen():
    with waits() as found:
        torch.ones(1, device="cuda").item()
    assert len(found) == 1


@pytest.mark.parametrize("name", ROUTES)
def test_each_route_agrees_with_the_cpu(rng, name):
    options, arguments = ROUTES[name]
    layer = ATGMLayer(**options).eval()
    expected, slope = gradients(layer, arguments)
    found, other = gradients(copy.deepcopy(layer).cuda(), moved_to(arguments, "cuda"))
    sure = expected.confidence > 0.6
    assert sure.any() and torch.equal(found.indices.cpu()[sure], expected.indices[sure])
    torch.testing.assert_close(found.log_probs.exp().cpu(), expected.log_probs.exp(), rtol=0, atol=0.02)
    torch.testing.assert_close(found.evidence.cpu(), expected.evidence, rtol=0.02, atol=0.5)
    assert (slope - other).norm() <= 0.05 * slope.norm() + 1e-4
    assert all(getattr(found, field).is_cuda for field in found._names)


@pytest.mark.parametrize("options", [{}, {"partial": True}, {"lap": "scipy"}, {"method": "paper"}, STEPS], ids=str)
def test_every_field_of_a_ragged_batch_agrees(rng, options):
    def outputs(batch):
        result = layer(**batch)
        loss = result.log_probs.sum() + result.energy.sum() + result.assignment.square().sum()
        slopes = torch.autograd.grad(loss, [value for value in batch.values() if value.requires_grad])
        return [*(getattr(result, name) for name in FIELDS), *slopes]

    layer, batch = ATGMLayer(**options), ragged_batch(rng)
    for expected, found in zip(outputs(tracked(batch)), outputs(tracked(moved_to(batch, "cuda"))), strict=True):
        assert found.is_cuda
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in ROUTES if name not in ON_HOST])
def test_the_soft_match_never_waits(name):
    layer, given = ATGMLayer(**ROUTES[name].options).cuda(), moved_to(ROUTES[name].arguments, "cuda")
    _ = layer(**given).log_probs
    with waits() as found:
        _ = layer(**given).log_probs
    assert found == []


@pytest.mark.parametrize("name", ["Descriptors", "`feature_dim`", "A rigid pose", "Graphs"])
def test_a_cuda_graph_replays_on_new_values(name):
    layer, given = ATGMLayer(**ROUTES[name].options).cuda().eval(), moved_to(ROUTES[name].arguments, "cuda")
    with torch.no_grad():
        _ = layer(**given).log_probs
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            log_probs = layer(**given).log_probs
        for value in given.values():
            value.copy_(value.roll(1, 0))
        graph.replay()
        torch.testing.assert_close(log_probs.exp(), layer(**given).log_probs.exp(), rtol=0, atol=1e-2)


@pytest.mark.parametrize("shape", [(5, 7), (7, 5), (100, 100), (300, 520)])
def test_assignments_are_optimal(rng, shape):
    costs = rng.random((4, *shape), np.float32)
    for cost, found in zip(costs, linear_assignment(torch.from_numpy(costs).cuda()).cpu().numpy(), strict=True):
        assert (cost * found).sum() == pytest.approx(cost[linear_sum_assignment(cost)].sum(), rel=1e-4)


def test_a_large_pair_under_autocast(rng):
    x, y, truth = easy_pair(rng, 300, 300, noise=0)
    with torch.autocast("cuda"):
        assert torch.equal(match(x.float().cuda(), y.float().cuda()).indices.cpu(), truth)


@pytest.mark.parametrize("name", ["Many descriptors", "`feature_dim`", "A rigid pose"])
def test_tf32_keeps_the_sure_matches(request, name):
    layer, given = ATGMLayer(**ROUTES[name].options).cuda().eval(), moved_to(ROUTES[name].arguments, "cuda")
    expected = layer(**given)
    sure, indices = expected.confidence > 0.9, expected.indices
    torch.set_float32_matmul_precision("high")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    assert (layer(**given).indices == indices)[sure].float().mean() > 0.99


@pytest.mark.parametrize("name", ["Many descriptors", "`feature_dim`", "A rigid pose", "Points alone", "Graphs"])
def test_deterministic_algorithms_repeat_a_result(monkeypatch, name):
    layer, given = ATGMLayer(**ROUTES[name].options).cuda().eval(), moved_to(ROUTES[name].arguments, "cuda")
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        (first, slope), (second, other) = gradients(layer, given), gradients(layer, given)
        assert torch.equal(first.log_probs, second.log_probs) and torch.equal(slope, other)
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_bad_pair_spares_the_others():
    layer, given = ATGMLayer(**STEPS, partial=True), keypoint_batch(3, 60, device="cuda")
    expected = layer(**given).indices
    given["x"][1, 5] = torch.nan
    found = layer(**given)
    assert torch.equal(found.indices[::2], expected[::2]) and (found.indices[1] == -1).all()
    assert found.evidence.isnan().tolist() == [False, True, False]


@pytest.mark.parametrize("options", [{}, {"motion": "rigid"}, {"feature_dim": CHANNELS}], ids=str)
@pytest.mark.parametrize(("count", "size"), [(0, 9), (2, 0)])
def test_empty_batches_stay_on_the_card(options, count, size):
    x, f = torch.rand(count, size, 2, device="cuda"), torch.rand(count, size, CHANNELS, device="cuda")
    found = ATGMLayer(**STEPS, **options).cuda()(x, x, x_features=f, y_features=f)
    assert found.indices.shape == (count, size) and all(getattr(found, name).is_cuda for name in FIELDS)
    assert "motion" not in options or found.transform.matrix.is_cuda


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_network_learns_under_autocast_and_a_checkpoint(rng, dtype):
    embed, layer = torch.nn.Linear(CHANNELS, CHANNELS).cuda(), ATGMLayer(feature_dim=CHANNELS, partial=True).cuda()
    optimizer, scaler = torch.optim.Adam([*embed.parameters(), *layer.parameters()], 1e-3), torch.amp.GradScaler()
    given, truth, losses = keypoint_batch(16, 64, device="cuda"), torch.arange(64, device="cuda").expand(16, -1), []

    def log_probs(f, g):
        return layer(given["x"], given["y"], x_features=embed(f), y_features=embed(g)).log_probs

    for _ in range(30):
        with torch.autocast("cuda", dtype):
            soft = checkpoint(log_probs, given["x_features"], given["y_features"], use_reentrant=False)
        loss = plain_loss(soft, truth.where(truth < 32, -1), truth >= 0)
        optimizer.zero_grad()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        losses.append(loss.item())
    assert np.mean(losses[-5:]) < 0.7 * np.mean(losses[:5])


def test_distributed_data_parallel_over_nccl(tmp_path):
    torch.distributed.init_process_group("nccl", init_method=f"file://{tmp_path}/group", rank=0, world_size=1)
    try:
        layer = torch.nn.parallel.DistributedDataParallel(ATGMLayer(feature_dim=CHANNELS).cuda())
        for _ in range(2):
            layer(**keypoint_batch(4, 20, device="cuda")).log_probs.diagonal(0, 1, 2).sum().backward()
        assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    finally:
        torch.distributed.destroy_process_group()


def test_the_keypoint_matcher_agrees_with_the_cpu():
    expected, found = (KeypointMatcher()(as_images(keypoint_batch(3, 600, device=own))) for own in ("cpu", "cuda"))
    assert (found["matches0"].cpu() == expected["matches0"]).float().mean() > 0.995
    assert [len(rows) for rows in found["matches"]] == (found["matches1"] >= 0).sum(1).tolist()


@pytest.mark.parametrize("size", [600, 2048])
def test_the_keypoint_matcher_waits_at_most_twice(size):
    matcher, given = KeypointMatcher(), as_images(keypoint_batch(4, size, device="cuda"))
    matcher(given)
    with waits() as found:
        matcher(given)
    assert len(found) <= 2, found


def test_attention_takes_the_flash_kernel_under_autocast():
    layer = ATGMLayer(feature_dim=CHANNELS, partial=True).cuda()
    with torch.autocast("cuda", torch.bfloat16), sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        feature_step(layer, keypoint_batch(2, 600, device="cuda"))
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


def test_the_functions_take_tensors_of_a_card(rng):
    (x, y, truth), (u, v, other) = ([part.cuda() for part in easy_pair(rng, size, size)] for size in (12, 17))
    first, second = match_many([x, u], [y, v])
    assert torch.equal(first.indices, truth) and torch.equal(second.indices, other)
    torch.testing.assert_close(first.transform(x), y[truth], rtol=0, atol=0.02)
    labels = match_sets([x, y, x])
    assert torch.equal(labels[1][truth.to(labels[1].device)], labels[0])
    edges = torch.cdist(x, x)
    assert match_graphs(edges, edges.flip(0, 1)).indices.tolist() == list(range(12))[::-1]
