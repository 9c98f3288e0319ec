"""Programs that were written against an earlier release keep working, and what it stored keeps opening."""

import importlib
import inspect
import pickle
import shutil

import numpy as np
import pytest
import torch

from tests.fixtures import probes
from tests.helpers import FIELDS, FIXTURES, ROOT, SMALL, SYNTHETIC, rows, run_python
from torch_atgm import ATGMLayer, Transform, match
from torch_atgm.datasets import Keypoints, moving_parts_pair
from torch_atgm.layer import use_weights
from torch_atgm.learning import load_model, save_model
from torch_atgm.learning.lightning import MatchingTask
from torch_atgm.stored.weights import RENAMED, upgrade_optimizer

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore::FutureWarning")

# What the docs of a release import from beyond the packages' `__all__`.
DOCUMENTED = {
    "assignment.assigner": "Assigner",
    "paper.frank_wolfe": "frank_wolfe",
    "compat.old_weights": "upgrade_optimizer",
    "learning.backbones": "EfficientNetLite0",
}
CONFIGS = "bird_pictures folder synthetic unlabelled vertebrae"
RELEASED = np.load(FIXTURES / "release-0.4.npz")


@pytest.mark.parametrize(("module", "name"), DOCUMENTED.items())
def test_documented_imports(module, name):
    assert callable(getattr(importlib.import_module(f"torch_atgm.{module}"), name))


def test_configs_keep_their_names_and_arguments_their_places():
    assert set(CONFIGS.split()) <= {path.stem for path in (ROOT / "training/configs").glob("*.yaml")}
    parameters = inspect.signature(ATGMLayer().forward).parameters.values()
    positional = [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]
    assert positional == ["x", "y", "x_mask", "y_mask", "unary", "edge_weights", "shift_weights"]


def test_results_and_layers_of_version_0_1_still_open():
    saved = (
        pickle.loads((FIXTURES / "matching-0.1.pkl").read_bytes()),
        torch.load(FIXTURES / "matching-0.1.pt", weights_only=False),
    )
    for old in (*saved, pickle.loads(pickle.dumps(saved[0]))):
        assert old.indices.tolist() == [5, 4, 3, 2, 1, 0] and float(old.energy) == pytest.approx(-22.9574, abs=1e-4)
        assert old.log_probs.shape == (6, 7)
        with pytest.raises(AttributeError, match=r"version 0\.1"):
            _ = old.evidence
    layer, x = torch.load(FIXTURES / "layer-0.1.pt", weights_only=False), torch.rand(8, 2)
    assert layer.unary_scale == 1 and layer.edge_scale == 2 and layer(x, x).indices.tolist() == list(range(8))


def test_the_papers_method_gives_the_matches_of_version_0_1():
    expected = {
        0: [3, -1, 1, 4, -1, 5, 9, 0, 2, 7, 8, 6],
        1: [8, 2, 1, 10, 3, 0, 4, -1, 6, 7, 9, 5],
        2: [5, 7, 4, 2, 3, 10, 0, 1, 9, 11, 6, 8],
        5: [11, 8, 10, 0, 5, 14, 9, 3, 4, 1, 7, 13],
    }
    for seed, indices in expected.items():
        rng = np.random.default_rng(seed)
        x, y, unary = rng.random((12, 2)), rng.random((10 + seed, 2)), rng.random((12, 10 + seed))
        assert (
            match(x, y, method="paper", unary=unary if seed % 2 else None, outlier_rounds=seed // 4).indices.tolist()
            == indices
        )


def test_a_file_of_format_1_still_opens(rng):
    model, pairs = load_model(FIXTURES / "model-format-1.pt"), [moving_parts_pair(rng) for _ in range(40)]
    indices = model([pair.source for pair in pairs], [pair.target for pair in pairs]).indices
    assert (indices == torch.arange(12)).float().mean() > 0.9


def test_a_run_of_version_0_1_resumes_with_its_own_config(train, tmp_path):
    old = shutil.copy(FIXTURES / "checkpoint-0.1.ckpt", tmp_path / "last.ckpt")
    assert MatchingTask.load_from_checkpoint(old).model.config["layer"] == {"max_rotation": 30}
    train("fit", f"--config={FIXTURES}/config-0.1.yaml", *SMALL, "--trainer.max_epochs=2", f"--ckpt_path={old}")
    resumed = torch.load(old, weights_only=True)
    assert resumed["epoch"] == 1 and resumed["torch_atgm"]["weights_version"] == 1


def test_a_checkpoint_of_version_0_1_does_not_take_newer_settings_from_a_config(train, tmp_path):
    config = '{"matcher": {"naming": true, "shapes": 4, "refinements": 1}}'
    train("test", *SYNTHETIC, f"--config={config}", f"--ckpt_path={FIXTURES}/checkpoint-0.1.ckpt")
    assert float(rows(tmp_path / "runs/synthetic/version_0/metrics.csv")[0]["test_accuracy"]) > 0.3


def test_the_backbone_keeps_its_name_of_version_0_1(train, capsys):
    with pytest.raises(SystemExit) as stop:
        train("fit", *SYNTHETIC, '--matcher.backbone={"class_path": "backbones.EfficientNetLite0"}', "--print_config")
    assert stop.value.code == 0 and "EfficientNetLite0" in capsys.readouterr().out


def test_what_version_0_2_saved_still_opens():
    x = np.random.default_rng(0).random((8, 2))
    y, backwards = 2 * x[::-1] + 1, list(range(7, -1, -1))
    old = torch.load(FIXTURES / "matching-0.2.pt")
    assert all(getattr(old, name).isfinite().all() for name in FIELDS[:8]) and old.indices.tolist() == backwards
    for transform in old.transform, Transform.load(FIXTURES / "transform-format-1.pt"):
        np.testing.assert_allclose(transform(x), y[::-1], atol=1e-4)
    moved = Transform.load(FIXTURES / "transform-format-1-large.pt")([[0.5, 0.25]])
    np.testing.assert_allclose(moved, [[2.0199, 1.5137]], atol=1e-4)
    layer = torch.load(FIXTURES / "layer-0.2.pt", weights_only=False)
    assert list(layer.state_dict()) == ["temperature"] and layer(x, y).indices.tolist() == backwards


@pytest.mark.parametrize("pickled", [False, True])
def test_models_of_version_0_2_still_match(pickled):
    def opened(kind):
        if pickled:
            return torch.load(FIXTURES / f"pickled-{kind}-0.2.pt", weights_only=False)
        return load_model(FIXTURES / f"{kind}-format-2.pt")

    rng = np.random.default_rng(0)
    x = Keypoints(rng.random((8, 2)), np.arange(8), features=rng.standard_normal((8, 3)).astype(np.float32))
    y = x.take(np.arange(7, -1, -1))
    assert opened("model").match(x, y).indices.tolist() == y.labels.tolist()
    assert opened("atlas").match(2 * y.points + 1).indices.tolist() == y.labels.tolist()


@pytest.mark.parametrize("imports", ["torch_atgm, torch", "torch_atgm.learning, torch"])
@pytest.mark.slow
def test_torch_load_opens_a_result_in_any_order_of_imports(imports):
    code = f"import {imports}; print(torch.load({str(FIXTURES / 'matching-0.2.pt')!r}).indices[0].item())"
    assert run_python("-c", code).strip() == "7"


def test_a_layer_of_version_0_3_keeps_its_learned_weights():
    saved = torch.load(FIXTURES / "layer-0.3.pt", weights_only=False)
    layer, fresh = saved.pop("layer").eval(), ATGMLayer(learn_weights=True)
    assert layer(**saved).indices.tolist() == list(range(13, -1, -1))
    assert not torch.equal(layer.network.flat(), fresh.network.flat())


def test_a_state_dict_of_version_0_3_loads_strictly():
    old = torch.load(FIXTURES / "checkpoint-0.3.ckpt")["state_dict"]
    old = {name.removeprefix("model."): value for name, value in old.items() if name.startswith("model.network.")}
    layer = ATGMLayer(method="frank_wolfe", learn_weights=True)
    assert not set(old) <= set(layer.state_dict())
    layer.load_state_dict(old, strict=True)
    assert torch.equal(layer.network.blocks[2].heads.weight, old["network.block2_verdict"])


def test_a_result_and_the_models_of_version_0_3_still_open():
    old = torch.load(FIXTURES / "matching-0.3.pt")
    assert old.log_probs.shape == (14, 14) and old.indices.tolist() == list(range(13, -1, -1))
    models = load_model(FIXTURES / "model-0.3.pt"), torch.load(FIXTURES / "pickled-model-0.3.pt", weights_only=False)
    rng = np.random.default_rng(0)
    for model in models:
        x = Keypoints(rng.random((8, 2)), features=rng.standard_normal((8, max(1, model.config["feature_dim"]))))
        assert model.eval().match(x, x.take(np.arange(7, -1, -1))).indices.tolist() == list(range(7, -1, -1))


def test_a_run_of_version_0_3_resumes_with_its_optimiser(train, tmp_path):
    old = shutil.copy(FIXTURES / "checkpoint-0.3.ckpt", tmp_path / "last.ckpt")
    before = load_model(old).layer.network.flat()
    train("fit", *SMALL, "--trainer.max_epochs=2", f"--ckpt_path={old}")
    after = load_model(old).layer.network.flat()
    assert torch.load(old)["epoch"] == 1 and 0 < (after - before).abs().max() < 0.05


def differences(name, stored):
    expected, found = np.load(FIXTURES / f"{name}.expected.npz"), probes.outputs(name, stored)
    assert set(expected) == set(found)
    return [np.abs(found[key] - expected[key]).max() for key in found]


@pytest.mark.parametrize(
    "name", sorted(path.name.removesuffix(".expected.npz") for path in FIXTURES.glob("*.expected.npz"))
)
def test_what_was_stored_computes_what_its_release_did(name):
    stored = probes.opened(name)
    assert max(differences(name, stored)) < 2e-3
    for value in (tensors := stored.state_dict().values()):
        value.zero_()
    assert not tensors or not all(difference < 2e-2 for difference in differences(name, stored))


def test_an_adam_of_version_0_4_goes_on_with_a_new_layer():
    saved = torch.load(FIXTURES / "layer-0.4.pt", weights_only=False)
    layer = ATGMLayer(learn_weights=True, temperature=torch.nn.Parameter(torch.tensor(1.0)))
    layer.load_state_dict(saved["layer"].state_dict())
    adam = torch.optim.Adam(layer.parameters())
    assert upgrade_optimizer(saved["adam"], adam, layer) is saved["adam"]
    adam.load_state_dict(saved["adam"])
    for number, (name, old) in enumerate(saved["layer"].named_parameters()):
        own = adam.state[layer.get_parameter(name)]["exp_avg"]
        assert own.shape == old.shape and torch.equal(own, saved["adam"]["state"][number]["exp_avg"])


def test_an_adam_of_version_0_3_is_upgraded():
    saved, layer = torch.load(FIXTURES / "adam-0.3.pt"), ATGMLayer(method="frank_wolfe", learn_weights=True)
    model = torch.nn.ModuleDict({"before": torch.nn.Linear(8, 8), "layer": layer, "after": torch.nn.Linear(8, 8)})
    model.load_state_dict(saved["model"])
    adam = torch.optim.Adam(model.parameters())
    adam.load_state_dict(upgrade_optimizer(saved["adam"], adam, model))
    assert len(adam.state) == len(saved["adam"]["state"]) > 40
    for number, old in saved["adam"]["state"].items():
        owner, _, name = saved["names"][number].rpartition(".")
        assert torch.equal(
            adam.state[model.get_parameter(f"{owner}.{RENAMED.get(name, name)}")]["exp_avg"], old["exp_avg"]
        )
    x, y, f, g = probes.hard_pair(10, 8)
    layer(x, y, unary=torch.cdist(model["before"](f), model["after"](g))).log_probs.mean().backward()
    adam.step()
    assert layer.network.flat().isfinite().all()


@pytest.mark.parametrize(
    "name", [name for name in RELEASED if name.startswith(("layer", "model", "pickled", "check", "atlas"))]
)
def test_what_was_stored_matches_as_it_did_in_version_0_4(name, tmp_path):
    stored = probes.opened(name)
    np.testing.assert_allclose(probes.matched(stored), RELEASED[name], atol=2e-3)
    if not isinstance(stored, ATGMLayer):
        save_model(stored, tmp_path / "again.pt")
        np.testing.assert_allclose(probes.matched(load_model(tmp_path / "again.pt")), RELEASED[name], atol=2e-3)


def test_a_layer_without_parameters_keeps_the_shipped_weights_that_it_was_stored_with(tmp_path):
    old = probes.opened("layer-0.2.pt")
    options = {"max_rotation": 45, "partial": True, "mirror": True}
    new, fresh = (ATGMLayer(temperature=torch.nn.Parameter(old.temperature.clone()), **options).eval() for _ in "ab")
    assert (probes.matched(old) - probes.matched(new)).abs().max() > 0.02
    for stored in old, new:
        torch.save(torch.nn.Sequential(stored).state_dict(), tmp_path / "state.pt")
        torch.nn.Sequential(fresh).load_state_dict(torch.load(tmp_path / "state.pt"))
        save_model(stored, tmp_path / "layer.pt")
        for again in fresh, load_model(tmp_path / "layer.pt"), pickle.loads(pickle.dumps(stored)):
            torch.testing.assert_close(probes.matched(again), probes.matched(stored))


@pytest.mark.parametrize("options", [{}, {"partial": True, "temperature": 2.0}, {"learn_weights": True}])
def test_the_evidence_of_a_stored_layer_comes_from_its_own_shipped_weights(options):
    x, y, f, g = probes.hard_pair(60, 8)

    def evidence(version, **options):
        layer = use_weights(ATGMLayer(method="frank_wolfe", **options).eval(), version)
        return layer(x, y, x_features=f, y_features=g).evidence

    usual = evidence(1, partial=True)
    assert (usual - evidence(2, partial=True)).abs().max() > 0.1
    torch.testing.assert_close(evidence(1, **options), usual)


def test_a_models_state_dict_of_an_earlier_release_brings_its_shipped_weights():
    stored = probes.opened(name := "checkpoint-shapes-0.4.ckpt")
    fresh = type(stored)(**stored.config).eval()
    torch.nn.ModuleDict({"model": fresh}).load_state_dict(torch.load(FIXTURES / name)["state_dict"])
    np.testing.assert_allclose(probes.matched(fresh), RELEASED[name], atol=2e-3)


def test_the_weights_of_a_later_release_are_refused(tmp_path):
    layer = ATGMLayer()
    layer._version += 1
    save_model(layer, tmp_path / "layer.pt")
    with pytest.raises(ValueError, match="upgrade torch-atgm"):
        load_model(tmp_path / "layer.pt")
    with pytest.raises(ValueError, match="upgrade torch-atgm"):
        torch.nn.Sequential(ATGMLayer()).load_state_dict(torch.nn.Sequential(layer).state_dict())


def test_a_result_and_a_transform_of_version_0_4_are_whole():
    old, x = torch.load(FIXTURES / "matching-0.4.pt"), probes.hard_pair(12, 8)[0][0]
    for name in (*FIELDS, "edge_weights", "shift_weights"):
        np.testing.assert_array_equal(getattr(old, name), RELEASED[f"matching-0.4.pt {name}"])
    np.testing.assert_allclose(old.transform(x), RELEASED["matching-0.4.pt"], atol=1e-5)
    moved = Transform.load(FIXTURES / "transform-format-2.pt")(x)
    np.testing.assert_allclose(moved, RELEASED["transform-format-2.pt"], atol=1e-5)


def test_a_loop_of_version_0_4_trains_on_as_it_would_have():
    saved, layer = torch.load(FIXTURES / "adam-0.4.pt"), ATGMLayer(learn_weights=True).eval()
    adam = torch.optim.Adam(layer.parameters())
    adam.load_state_dict(saved["adam"])
    layer.load_state_dict(saved["layer"])
    np.testing.assert_allclose(probes.trained_on(layer, adam), RELEASED["adam-0.4.pt"], atol=2e-3)


def test_a_run_of_version_0_4_resumes(train, tmp_path):
    old = shutil.copy(FIXTURES / "checkpoint-0.4.ckpt", tmp_path / "last.ckpt")
    before = load_model(old).layer.network.flat()
    train("fit", *SMALL, "--trainer.max_epochs=2", f"--ckpt_path={old}")
    assert torch.load(old)["epoch"] == 1 and 0 < (load_model(old).layer.network.flat() - before).abs().max() < 0.05


def test_a_kind_of_model_that_is_no_longer_trained_tests_and_names_its_successor(train, tmp_path):
    old = shutil.copy(FIXTURES / "checkpoint-shapes-0.4.ckpt", tmp_path / "last.ckpt")
    train("test", *SMALL, f"--ckpt_path={old}")
    with pytest.raises(SystemExit, match=r"shapes loads and matches.*feature_dim"):
        train("fit", *SMALL, f"--ckpt_path={old}")


@pytest.mark.parametrize("name", ["pickled-model-judge-0.4.pt", "pickled-model-refiner-0.4.pt", "layer-0.1.pt"])
@pytest.mark.slow
def test_a_pickle_opens_before_anything_is_imported(name):
    code = f"import torch; print(type(torch.load({str(FIXTURES / name)!r}, weights_only=False)).__name__)"
    assert run_python("-c", code).strip() in ("MatchingModel", "ATGMLayer")


@pytest.mark.parametrize("map_location", [None, "cpu", {"cuda:0": "cpu"}, lambda storage, _: storage])
def test_a_checkpoint_loads_from_a_file_object_under_any_map_location(map_location):
    with (FIXTURES / "checkpoint-0.3.ckpt").open("rb") as file:
        task = MatchingTask.load_from_checkpoint(file, map_location=map_location)
    assert torch.equal(
        task.model.layer.network.flat(), load_model(FIXTURES / "checkpoint-0.3.ckpt").layer.network.flat()
    )
