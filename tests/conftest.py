import importlib.util
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, TRAIN
from torch_atgm_command import main

# The tests run side by side, so each keeps to one core, and so do the programs that it starts.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Tests run side by side where pytest-xdist is installed. `pytest -m cuda` must do without."""
    is_main = config.pluginmanager.hasplugin("xdist") and not hasattr(config, "workerinput")
    if is_main and config.option.numprocesses is None:
        config.option.numprocesses, config.option.maxprocesses, config.option.dist = "auto", 4, "worksteal"


def pytest_configure(config):
    if config.option.markexpr != "cuda":
        from hypothesis import settings

        settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
        settings.load_profile("quick")


def pytest_ignore_collect(collection_path, config):
    """`pytest -m cuda` imports no other test, since those need the whole `dev` extra."""
    is_other = collection_path.suffix == ".py" and collection_path.name != "test_cuda.py"
    return True if config.option.markexpr == "cuda" and is_other else None


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("ATGM_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "house").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"the public data sets are not in {folder}; point ATGM_DATA at them")
    return folder


@pytest.fixture
def rng():
    torch.manual_seed(0)
    return np.random.default_rng(0)


@pytest.fixture(params=["multistart", "frank_wolfe", "paper"])
def method(request):
    return request.param


@pytest.fixture
def atgm(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def atgm(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return atgm


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs the training script in this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(TRAIN.parent)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")

    def train(*arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", *map(str, arguments)])
        importlib.import_module("train").main()

    return train


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA card")
