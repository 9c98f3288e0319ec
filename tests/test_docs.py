"""Runs the notebooks, and every code block of the README and the docs."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

import torch_atgm
from tests.helpers import ROOT
from torch_atgm import learning

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SEARCH_PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks_of(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"))


SLOW_PAGES = "tutorial", "training", "command-line", "atlas", "benchmarks"
WITH_CODE = [page for page in PAGES if blocks_of(page)]


def test_the_pages_that_teach_a_call_show_one():
    assert {page.stem for page in WITH_CODE} == {page.stem for page in PAGES if page.parent.name != "benchmarks"} - {
        "method",
        "contributing",
    }


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES)) for page in WITH_CODE],
)
def test_code_blocks_run(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", SEARCH_PATH)
    if page.stem == "benchmarks":
        monkeypatch.setenv("ATGM_DATA", str(request.getfixturevalue("data")))
    for folder in "training", "benchmarks":
        Path(folder).symlink_to(ROOT / folder)
    torch.manual_seed(0)
    session = {}
    for language, code in blocks_of(page):
        if code.startswith("python3 -m venv"):  # sets up and runs these very tests
            assert code in (ROOT / ".ci/run").read_text()
        elif language == "sh":
            done = subprocess.run(["bash", "-euc", code], capture_output=True, text=True, timeout=300)
            assert done.returncode == 0, done.stderr
        elif language == "py":  # a file for another project, which `test_keypoint_matcher.py` runs
            assert page.stem == "photographs"
        else:
            assert language == "python"
            exec(code, session if page.stem == "tutorial" else {})


@pytest.mark.parametrize(("page", "module"), [("api", torch_atgm), ("gradients", learning)])
def test_the_signatures_are_the_real_ones(page, module):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    shown = {name: own for name, own in re.findall(r"(?m)^\| `(\w+)\((.*?)\)` \|", text) if name in module.__all__}
    assert set(module.__all__) - set(shown) <= {"Matching", "Transform", "Atlas", "load_model", "save_model"}
    options = re.findall(r"(?m)^\| `(\w+)` \| `(.*?)` \|", text)
    for name, own in shown.items():
        real = inspect.signature(getattr(module, name)).parameters.values()
        if name == "ATGMLayer":
            assert {key: eval(value) for key, value in options} == {one.name: one.default for one in real}
        if own == "*, ...":
            assert all(one.kind == one.KEYWORD_ONLY for one in real)
        else:
            written = inspect.signature(eval(f"lambda {own}: None")).parameters.values()
            assert list(written) == [one.replace(annotation=one.empty) for one in real], name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", SEARCH_PATH)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=tmp_path)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
