"""Samples of the benchmark's suites, with floors within about two standard errors of the published figures."""

from functools import partial

import numpy as np
import pytest
import torch

from benchmarks.harness import Run
from benchmarks.robustness import judge_confidence
from benchmarks.scoring import percent
from benchmarks.suites import Suite, accuracy_suites, generated, hard_suites, house, turned_cloud, vehicles
from tests.helpers import ROOT, easy_pair, run_python
from torch_atgm import match
from torch_atgm.datasets import gaussian_pair, moving_parts_pair, warped_pair
from torch_atgm.datasets.transforms import turned


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path, tmp_path, torch.device("cpu"), seed=0, quick=False, resume=False, update_docs=False)


@pytest.mark.parametrize(
    ("name", "stride", "floor"),
    [
        ("House 20-vs-30", 6, 98),
        ("House 30-vs-20", 12, 99),
        ("Cars", 4, 90),
        ("Motorbikes", 3, 92),
        ("Cars, both sides", 4, 80),
        ("Willow", 10, 97.5),
        ("Fish def 3", 2, 99),
        ("Fish rot 6", 3, 99),
        ("Fish occlusion 4", 2, 92),
        ("15 of 60, 2D, local", 4, 99),
        ("15 of 60, 3D, scattered", 2, 99),
        ("Birds", 4, 78),
        ("Animals", 2, 57),
    ],
)
@pytest.mark.slow
def test_the_default_method(run, data, name, stride, floor):
    suite = next(suite for suite in (*accuracy_suites(data), *hard_suites(data)) if suite.name == name)
    pairs = run.pairs(suite)[::stride]
    assert percent(pairs, run.indices(pairs, **suite.options), suite.f1) >= floor


@pytest.mark.parametrize(
    ("draw", "options", "floor"),
    [
        (generated(warped_pair, 1, 600), {}, 95),
        (generated(gaussian_pair, 1, 300, noise=0, outliers=300), {}, 99),
        (generated(turned_cloud, 2, 400, 3), {"max_rotation": 180}, 99),
        (generated(gaussian_pair, 3, 100, noise=0, outliers=100), {"method": "paper"}, 99),
        (generated(gaussian_pair, 10, 100), {"method": "paper"}, 97),
    ],
)
def test_generated_pairs(run, draw, options, floor):
    pairs = run.pairs(Suite("", draw))
    assert percent(pairs, run.indices(pairs, **options)) >= floor


def test_the_papers_method_on_house(run, data):
    pairs = run.pairs(Suite("", partial(house, data=data, m=20, per_gap=10)))
    assert percent(pairs, run.indices(pairs, method="paper")) >= 89


@pytest.mark.slow
def test_confidence_tells_right_from_wrong(run, data):
    gap, area = judge_confidence(run, run.pairs(Suite("", partial(vehicles, data=data, category="Cars")))[:120:2])
    assert gap <= 0.1 and area >= 0.8


def test_max_rotation_bounds_the_turn(rng):
    x = rng.standard_normal((30, 2))
    y = turned(x, 120, rng)
    right = [(match(x, y, max_rotation=limit).indices == torch.arange(30)).sum() for limit in (20, 130)]
    assert right[0] < 10 and right[1] == 30


def test_a_higher_price_matches_more(rng):
    x, y, _ = easy_pair(rng, 25, 25, noise=0.02)
    x[:6] = torch.tensor(rng.standard_normal((6, 2)))
    usual, dear = (match(x, y, partial=True, **options) for options in ({}, {"unmatched_cost": 500}))
    assert (usual.indices[:6] == -1).sum() >= 5 and (usual.indices[6:] >= 0).sum() >= 18 and (dear.indices >= 0).all()
    assert usual.log_probs[:6].exp().sum(1).median() < 0.1


@pytest.mark.parametrize("name", ["edge_weights", "shift_weights"])
@pytest.mark.slow
def test_the_callers_weights_steer_the_match(run, rng, name):
    # Over 100 pairs, the gain varies by 1.5 points from draw to draw.
    pairs, parts = [moving_parts_pair(rng) for _ in range(400)], np.kron(np.eye(3), np.ones((4, 4)))
    assert percent(pairs, run.indices(pairs, **{name: [parts] * 400})) >= percent(pairs, run.indices(pairs)) + 3


def test_the_callers_unary_steers_the_match(run, rng):
    pairs = [gaussian_pair(rng, 20, noise=0.4) for _ in range(20)]
    hints = [1 - np.eye(20) + 0.3 * rng.standard_normal((20, 20)) for _ in pairs]
    assert percent(pairs, run.indices(pairs, unary=hints)) >= percent(pairs, run.indices(pairs)) + 25


@pytest.mark.slow
def test_the_benchmarks_run(data, tmp_path):
    names = "paper", "accuracy", "ablation", "robustness", "speed", "keypoints", "gpu"
    run_python("-m", "benchmarks", *names, "--quick", "--data", data, "--output", tmp_path, cwd=ROOT)
    assert "| House 30-vs-30 | 1 | 100.0 |" in (tmp_path / "accuracy.md").read_text()
    assert all(list(tmp_path.glob(f"{name}*.md")) for name in names)
