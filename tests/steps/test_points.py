"""`method="frank_wolfe"`: what it finds, and that it is plain tensor code."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from benchmarks import hard_cases as hard
from benchmarks.peers import cheapest
from benchmarks.scoring import percent
from benchmarks.suites import Suite, generated
from tests.helpers import FIELDS, assert_one_to_one, easy_pair, ragged_batch, tracked
from torch_atgm import ATGMLayer, match, match_many
from torch_atgm.steps import network
from torch_atgm.steps.network import Heads

STEPS = {"method": "frank_wolfe"}


def singles(batch):
    return {name: value.float() if value.is_floating_point() else value for name, value in batch.items()}


class Soft(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = ATGMLayer(**STEPS, **options)

    def forward(self, x, y, unary):
        return self.layer(x, y, unary=unary).log_probs


@pytest.fixture
def inputs(rng):
    return torch.rand(2, 7, 2), torch.rand(2, 9, 2), torch.rand(2, 7, 9)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("partial", [False, True])
def test_every_field_of_an_easy_pair(rng, dim, partial):
    x, y, truth = easy_pair(rng, 20, 22, dim)
    result = match(x, y + 5, partial=partial, **STEPS)
    assert torch.equal(result.indices, truth) and set(result._names) > set(FIELDS) and result.evidence > 0
    assert result.confidence.mean() > 0.9 and (result.transformed - y[truth] - 5).abs().max() < 0.05


@pytest.mark.parametrize(("motion", "gain"), [("smooth", 6), ("viewpoint", 4), ("strays", 4), ("random", -2)])
def test_it_adds_to_one_assignment_on_the_features(motion, gain):
    pairs = Suite("", generated(hard.described, 60, motion)).pairs(3)
    unary = [hard.cosine_cost(pair) for pair in pairs]
    found = match_many([pair.x for pair in pairs], [pair.y for pair in pairs], unary=unary, **STEPS)
    assert percent(pairs, [out.indices for out in found]) >= percent(pairs, list(map(cheapest, unary))) + gain


@given(seed=st.integers(0, 10**6), partial=st.booleans(), power=st.floats(-4, 4))
@example(seed=48, partial=False, power=0)  # fewer points than a point has edges, so some edges end in the padding
def test_padding_order_and_the_unarys_unit_change_nothing(seed, partial, power):
    rng = np.random.default_rng(seed)
    batch = ragged_batch(rng, [(6, 8), (13, 9), (0, 3), (50, 52)])
    together, k = ATGMLayer(partial=partial, **STEPS).eval()(**batch), seed % 2
    rows, columns = (rng.permutation(np.flatnonzero(batch[name][k])) for name in ("x_mask", "y_mask"))
    weights = {name: batch[name][k][rows][:, rows] for name in ("edge_weights", "shift_weights")}
    unary = (batch["unary"][k][rows][:, columns] + 3) * 10**power
    alone = match(batch["x"][k, rows], batch["y"][k, columns], unary=unary, partial=partial, **weights, **STEPS)
    torch.testing.assert_close(together.log_probs[k][rows][:, columns].exp(), alone.log_probs.exp(), rtol=0, atol=1e-4)
    assert_one_to_one(alone.indices, len(columns), None if partial else min(len(rows), len(columns)))


def test_known_pairs_forbidden_entries_and_max_shift_hold(rng):
    x, y, truth = easy_pair(rng)
    unary, known = torch.zeros(12, 12), torch.full((12,), -1).index_fill(0, torch.tensor(0), truth[1])
    unary[2, truth[2]] = torch.inf
    indices = match(x, y, unary=unary, known=known, **STEPS).indices
    assert indices[0] == truth[1] and indices[2] != truth[2]
    near = match(x, y + 0.2, max_shift=0.25, partial=True, **STEPS).indices
    assert ((y[near] + 0.2 - x).norm(dim=1)[near >= 0] <= 0.25).all()


def test_gradients_are_exact_and_reach_every_input(rng):
    x, y, _ = easy_pair(rng, 6, 7, noise=0.1)
    given = [x, y, *(torch.tensor(rng.uniform(0.1, 1, shape)) for shape in ((6, 7), (6, 6), (6, 6)))]

    def soft(x, y, unary, edge_weights, shift_weights):
        return match(x, y, unary=unary, edge_weights=edge_weights, shift_weights=shift_weights, **STEPS).log_probs

    given = [value.requires_grad_() for value in given]
    assert torch.autograd.gradcheck(soft, given, fast_mode=True, atol=1e-4, rtol=1e-3)
    assert all(gradient.any() for gradient in torch.autograd.grad(soft(*given)[0, 0], given))


def trained(layer, batches):
    """The loss on each batch, in which point i is the partner of point i."""
    optimizer, losses = torch.optim.Adam(layer.parameters(), 3e-3), []
    for x, y, unary in batches:
        optimizer.zero_grad()
        losses.append(-layer(x, y, unary=unary).log_probs.diagonal(0, 1, 2).mean())
        losses[-1].backward()
        optimizer.step()
    return losses


@pytest.mark.parametrize("method", ["frank_wolfe", "multistart"])
def test_learn_weights_starts_from_the_shipped_ones_and_learns(inputs, method):
    (x, y, unary), plain, layer = (
        inputs,
        ATGMLayer(method=method).eval(),
        ATGMLayer(method=method, learn_weights=True).eval(),
    )
    assert not plain.state_dict() and network.FILE.stat().st_size < 200_000
    torch.testing.assert_close(layer(x, y, unary=unary).log_probs, plain(x, y, unary=unary).log_probs)
    misleading = unary[..., :7] - 2 * torch.eye(7).roll(1, 0)
    losses = trained(layer, 8 * [(x, x, misleading)])
    assert losses[-1] < 0.5 * losses[0]
    torch.testing.assert_close(copy.deepcopy(layer)(x, y, unary=unary).log_probs, layer(x, y, unary=unary).log_probs)


def test_weights_that_learned_to_ignore_the_features_are_drawn_back_to_good_ones(inputs):
    (x, y, unary), layer = inputs, ATGMLayer(learn_weights=True, **STEPS).eval()
    biases = [value for name, value in layer.named_parameters() if name.endswith(".heads.bias")]
    slope = Heads._fields.index("slope")
    for bias in biases:
        bias.data[slope] = -30
    trained(layer, [(x, y, unary - 2 * torch.eye(7, 9))])
    assert sum(bias.grad[slope] for bias in biases) < 0


def test_the_hard_match_waits_until_it_is_read_and_has_a_gradient(inputs, monkeypatch):
    x, y, unary = inputs
    result = ATGMLayer(lap="scipy", **STEPS)(x, y, unary=unary.requires_grad_())
    with monkeypatch.context() as patch:
        patch.setattr("torch_atgm.assignment.solve.linear_sum_assignment", None)
        with pytest.raises(TypeError):
            _ = result.indices
    (result.assignment * torch.randn(2, 7, 9)).sum().backward()
    assert unary.grad.any()


def test_it_runs_on_the_meta_device(rng):
    batch = tracked({name: value.to("meta") for name, value in singles(ragged_batch(rng, [(300, 310)])).items()})
    ATGMLayer(partial=True, **STEPS)(**batch).log_probs.sum().backward()
    assert batch["unary"].grad.shape == (1, 302, 311)


@pytest.mark.slow
def test_vmap_autocast_and_a_whole_graph_agree_with_eager(inputs):
    soft, targets = Soft(partial=True), []
    expected = soft(*inputs).exp()

    def recorded(graph, _):
        targets.extend(str(node.target) for node in graph.graph.nodes if node.op == "call_function")
        return graph.forward

    with torch.autocast("cpu", torch.bfloat16):
        found = [soft(*inputs)]
    found += [torch.vmap(soft)(*inputs), torch.compile(soft, backend=recorded, fullgraph=True)(*inputs)]
    for log_probs in found:
        torch.testing.assert_close(log_probs.exp(), expected, rtol=0, atol=1e-4)
    assert targets and not any("torch_atgm" in target for target in targets)


def test_where_nothing_can_be_read_a_bad_pair_is_empty_and_spoils_no_other(inputs):
    x, y, unary = inputs
    expected, x = Soft()(x, y, unary), x.clone()
    x[1, 0, 0] = torch.nan
    found = torch.vmap(Soft())(x, y, unary)
    torch.testing.assert_close(found[0].exp(), expected[0].exp(), rtol=0, atol=1e-4)
    assert not found[1].exp().any()
    with pytest.raises(ValueError, match="pair 1: x holds NaN"):
        Soft()(x, y, unary)
