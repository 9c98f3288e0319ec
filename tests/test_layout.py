"""The package's structure."""

import ast

from tests.helpers import ROOT

# Each may import only from those before it.
LAYERS = [
    {"tensors", "eager", "files", "wrappers"},
    {"assignment", "gradient"},
    {"geometry"},
    {"transform"},
    {"options", "matching"},
    {"steps"},
    {"search"},
    {"paper"},
    {"pipeline", "solver"},
    {"layer"},
    {"functional"},
    {"graphs", "many_sets", "datasets"},
    {"learning"},
    {"cli"},
]


def test_imports_point_one_way():
    height = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "torch_atgm").rglob("*.py"):
        own = path.relative_to(ROOT / "torch_atgm").parts[0].removesuffix(".py")
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("torch_atgm.")} - {own}
        assert own == "__init__" or all(height[name] < height[own] for name in used), (path, used)


def test_each_class_name_has_one_meaning():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torch_atgm").rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert len(names) > 100 and sorted({name for name in names if names.count(name) > 1}) == []
