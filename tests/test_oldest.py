"""A pass through every method that needs no optional package, so `.ci/oldest` can run it on the oldest versions."""

import functools

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

from benchmarks.counting import Operators, device_route
from benchmarks.routes import routes
from tests.helpers import easy_pair, tracked
from torch_atgm import ATGMLayer, match, match_graphs
from torch_atgm.files.edge_list import EdgeList
from torch_atgm.geometry import factors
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


@functools.cache
def native_functions():
    """The table that torch ships."""
    import torchgen
    import yaml

    path = f"{torchgen.__path__[0]}/packaged/ATen/native/native_functions.yaml"
    with open(path) as file:  # noqa: PTH123
        return {entry["func"].partition("(")[0]: entry for entry in yaml.load(file, yaml.CSafeLoader)}


def lacking_kernels(names, device):
    table = native_functions()

    def served(entry):
        keys = ", ".join(entry.get("dispatch", {})).split(", ")
        if "structured_delegate" in entry and served(table[entry["structured_delegate"]]):
            return True
        plain = "dispatch" not in entry and "structured_delegate" not in entry
        return (
            plain
            or device in keys
            or ("ufunc_inner_loop" in entry and device == "CUDA")
            or any(key.startswith("Composite") for key in keys)
        )

    names = {name.removeprefix("aten::") for name in names if name.startswith("aten::")}
    return sorted(name for name in names if name in table and not served(table[name]))


def test_every_operator_of_every_route_has_a_kernel_in_this_torch(monkeypatch):
    def on_the_cpu(*arguments):
        """What MPS leaves to the CPU needs no kernel of its own."""
        with _disable_current_modes():
            return factored(*arguments)

    names, factored = set(), factors._factored
    monkeypatch.setattr(factors, "_factored", on_the_cpu)
    for options, arguments in routes(many=60).values():
        given = arguments | tracked({name: value for name, value in arguments.items() if name != "terms"})
        layer = ATGMLayer(**options)
        assert layer(**given).indices.max() >= 0  # it loads the route's modules
        with device_route(), Operators() as seen:
            result = layer(**given)
            sum(getattr(result, name).sum() for name in result._names).backward()
        names |= {name.partition(".")[0] for name in seen.names}
    names = {name for name in names if "for_cpu" not in name}  # attention has a kernel of its own on each device
    assert len(names) > 100
    assert lacking_kernels(names, "CUDA") == []
    assert lacking_kernels(names, "MPS") == []
    assert lacking_kernels({"aten::geqrf", "aten::special_airy_ai"}, "MPS")
