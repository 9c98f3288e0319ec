"""The package's structure."""

import ast
import json
import sys

import pytest
import torch

from tests.helpers import ROOT, run_python
from torch_atgm import ATGMLayer

# Each may import only from those before it.
LAYERS = [
    {"modes", "atomic", "progress", "stored"},
    {"files"},
    {"tensors"},
    {"assignment"},
    {"geometry", "kernels"},
    {"transform"},
    {"options", "matching"},
    {"steps"},
    {"pipeline"},
    {"pose"},
    {"layer"},
    {"functional", "export", "keypoint_matcher"},
    {"graphs", "search"},
    {"paper"},
    {"graph_matching", "many_sets", "datasets"},
    {"learning"},
    {"cli"},
]
CALLS = """
import json, sys, torch
finders = list(sys.meta_path)
from torch_atgm import ATGMLayer
assert sys.meta_path == finders
for size in 12, 300:
    (x, y), (f, g) = torch.rand(2, 2, size, 2), torch.randn(2, 2, size, 8, requires_grad=True)
    for layer, given in (
        (ATGMLayer(learn_weights=True), {"scores": f @ g.mT}),
        (ATGMLayer(feature_dim=8, partial=True), {"x_features": f, "y_features": g}),
        (ATGMLayer(method="frank_wolfe"), {"unary": f @ g.mT}),
    ):
        result = layer(x, y, **given)
        result.log_probs.exp().square().sum().backward()
        result.indices, result.confidence
own = [module for name, module in sys.modules.items() if name.startswith("torch_atgm") and vars(module).get("__file__")]
print(json.dumps({module.__name__: len(open(module.__file__).readlines()) for module in own}))
"""


def test_imports_point_one_way():
    """Only the route to a method, to its start and to its map imports from above, and then inside a function."""
    height = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "torch_atgm").rglob("*.py"):
        own, tree = path.relative_to(ROOT / "torch_atgm").parts[0].removesuffix(".py"), ast.parse(path.read_text())
        nodes = tree.body if own == "pipeline" and path.stem in ("route", "fields", "stepping") else ast.walk(tree)
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("torch_atgm.")} - {own}
        assert own == "__init__" or all(height[name] < height[own] for name in used), (path, used)


def test_the_layer_stands_alone():
    lines = json.loads(run_python("-c", CALLS))
    assert not [name for name in lines if {"search", "paper", "graphs", "files"} & set(name.split("."))]
    assert 1000 < sum(lines.values()) <= 6500, sum(lines.values())


def test_each_class_name_has_one_meaning():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torch_atgm").rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert len(names) > 100 and sorted({name for name in names if names.count(name) > 1}) == []


@pytest.mark.parametrize("size", [12, 60])
@pytest.mark.parametrize("options", [{}, {"partial": True, "learn_weights": True}])
def test_one_call_enters_few_files(rng, size, options):
    layer, (x, y), scores = ATGMLayer(**options), torch.rand(2, 2, size, 2), torch.randn(2, size, size)
    _, files = layer(x, y, scores=scores.requires_grad_()).log_probs, set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        _ = layer(x, y, scores=scores).log_probs
    finally:
        sys.setprofile(None)
    own = sorted(name for name in files if name.startswith(str(ROOT / "torch_atgm")))
    assert 10 < len(own) <= 21, own
