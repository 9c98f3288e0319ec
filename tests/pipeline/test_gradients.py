import gc
import weakref

import pytest
import torch

from tests.helpers import easy_pair, ragged_batch, tracked
from torch_atgm import ATGMLayer, match
from torch_atgm.options import LEARNABLE

INPUTS = ("x", "y", "unary", "edge_weights", "shift_weights")


@pytest.mark.parametrize("field", ["assignment", "log_probs", "energy"])
def test_every_output_reaches_every_input(rng, method, field):
    batch = tracked(ragged_batch(rng))
    scales = {name: torch.nn.Parameter(torch.tensor(1.0)) for name in LEARNABLE}
    output = getattr(ATGMLayer(method=method, **scales)(**batch), field)
    (output * torch.randn_like(output)).sum().backward()
    for name in INPUTS:
        gradient = batch[name].grad
        assert gradient.isfinite().all() and gradient.any(), name
        assert not gradient[batch[name].isnan()].any()
    for name, scale in scales.items():
        assert bool(scale.grad != 0) == (field != "energy" or name != "temperature"), name


@pytest.mark.parametrize(
    ("options", "m", "n", "dim"),
    [
        ({}, 5, 6, 2),
        ({}, 6, 5, 3),
        ({"partial": True}, 6, 6, 2),
        ({"method": "paper"}, 5, 5, 2),
        ({"unary_scale": 1.0}, 52, 52, 2),
    ],
    ids=str,
)
def test_gradcheck_of_the_smooth_outputs(rng, options, m, n, dim):
    x, y, _ = easy_pair(rng, m, n, dim, noise=0.02)
    matrices = [torch.tensor(rng.uniform(0.1, 0.5, shape)) for shape in ((m, n), (m, m), (m, m))]
    layer = ATGMLayer(temperature=20.0, **options)

    def outputs(*inputs):
        result = layer(**dict(zip(INPUTS, inputs, strict=True)))
        # The map is flat in the unary, which gets the gradient of the soft match from it instead.
        fixed = layer(**dict(zip(INPUTS, inputs, strict=True)) | {"unary": matrices[0].detach()})
        return result.log_probs, result.energy, fixed.transformed

    inputs = [value.requires_grad_() for value in (x, y, *matrices)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("partial", [False, True])
def test_gradcheck_of_loosely_related_sets(rng, partial):
    x, y = (torch.tensor(rng.standard_normal((4, size, 2)), requires_grad=True) for size in (5, 6))
    layer, x_mask = ATGMLayer(partial=partial, temperature=5.0), torch.arange(5) < torch.tensor([[5], [4], [2], [1]])

    def outputs(x, y):
        result = layer(x, y, x_mask)
        return result.log_probs, result.energy

    assert torch.autograd.gradcheck(outputs, (x, y), fast_mode=True, atol=1e-4, rtol=1e-3)


def test_shared_weights_collect_the_gradient_of_the_whole_batch(rng):
    x, y = torch.tensor(rng.random((3, 6, 2))), torch.tensor(rng.random((3, 6, 2)))
    shared = torch.tensor(rng.random((6, 6)), requires_grad=True)
    each = shared.detach().repeat(3, 1, 1).requires_grad_()
    for weights in shared, each:
        match(x, y, edge_weights=weights).energy.sum().backward()
    torch.testing.assert_close(shared.grad, each.grad.sum(0))


def test_the_graph_does_not_grow_with_the_solvers_steps(rng, monkeypatch):
    x, y = torch.tensor(rng.random((20, 2)), requires_grad=True), rng.random((25, 2))

    def kept_for_backward(steps):
        """The entries of all tensors that are saved during the solve, and outlive it."""
        monkeypatch.setattr("torch_atgm.paper.algorithm._F_STEPS", steps)
        alive = weakref.WeakSet()

        def pack(tensor):
            alive.add(saved := Saved(tensor.detach()))
            return saved

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda saved: saved.tensor):
            result = match(x, y, method="paper")
            assert result.relaxed.requires_grad
        gc.collect()
        return sum(saved.tensor.numel() for saved in alive)

    assert 0 < kept_for_backward(200) <= kept_for_backward(20)


class Saved:
    def __init__(self, tensor):
        self.tensor = tensor
