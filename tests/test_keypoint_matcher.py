"""`KeypointMatcher`, in LightGlue's place."""

import re
import sys
import types

import pytest
import torch
from kornia.feature import LightGlue

from benchmarks.workloads import keypoint_pair
from tests.helpers import ROOT
from tests.pictures import keypoints, picture
from torch_atgm import ATGMLayer, KeypointMatcher


def views(m=60, n=50):
    x, y, f, g, _ = (torch.stack(part) for part in zip(keypoint_pair(60, 0), keypoint_pair(60, 1), strict=True))
    return {
        name: {
            "keypoints": 100 * points[:, :size] + 10,
            "descriptors": own[:, :size],
            "image_size": torch.full((2, 2), 128),
        }
        for name, points, own, size in (("image0", x, f, m), ("image1", y, g, n))
    }


def flat(data):
    return {f"{name}{side[-1]}": value for side, view in data.items() for name, value in view.items()}


@torch.no_grad()
def test_it_answers_as_lightglue_does():
    data = views()
    theirs, ours = LightGlue(None, input_dim=64, n_layers=1, width_confidence=-1).eval()(data), KeypointMatcher()(data)
    assert (
        set(ours) == {"matches0", "matches1", "matching_scores0", "matching_scores1", "matches", "scores"} < set(theirs)
    )
    for name, value in ours.items():
        own, other = (value[0], theirs[name][0]) if isinstance(value, list) else (value, theirs[name])
        assert type(value) is type(theirs[name]) and len(value) == 2
        assert own.dtype == other.dtype and own.shape[1:] == other.shape[1:]
    for k, (rows, columns) in enumerate(both.T for both in ours["matches"]):
        assert len(rows) > 20 and (rows == columns).float().mean() > 0.9 and ours["scores"][k].min() >= 0.3
        assert ours["matches0"][k, rows].equal(columns) and ours["matches1"][k, columns].equal(rows)
        assert (ours["matches0"][k] >= 0).sum() == (ours["matches1"][k] >= 0).sum() == len(rows)
        assert ours["matching_scores1"][k, columns].equal(ours["scores"][k])


def test_flat_keys_masks_and_empty_images():
    data = flat(views()) | {"image0": torch.zeros(2, 1, 8, 8), "mask1": torch.arange(50) < torch.tensor([[20], [0]])}
    found, cut = KeypointMatcher()(data), KeypointMatcher()(views(n=20))
    assert found["matches0"][0].equal(cut["matches0"][0]) and found["matches"][1].shape == (0, 2)
    for m, n in (0, 50), (60, 0), (0, 0):
        empty = KeypointMatcher()(views(m, n))
        assert empty["matches0"].shape == (2, m) and empty["matching_scores1"].shape == (2, n)
        assert (empty["matches1"] == -1).all() and empty["matches"][0].shape == (0, 2)


def test_bits_at_any_turn():
    (x, f), (y, g) = (keypoints(image, "ORB") for image in (picture("coffee"), picture("coffee")[::-1, ::-1].copy()))
    given = {"keypoints0": x, "keypoints1": y, "descriptors0": f, "descriptors1": g}
    rows, columns = KeypointMatcher()({name: torch.tensor(value)[None] for name, value in given.items()})["matches"][
        0
    ].T
    assert len(rows) > 100 and (abs(x[rows] + y[columns] - 383).max(1) < 4).mean() > 0.95


def test_it_trains(rng):
    matcher, data, losses = KeypointMatcher(ATGMLayer(feature_dim=64, partial=True)), views(), []
    optimizer = torch.optim.Adam(matcher.parameters(), 3e-3)
    for _ in range(12):
        optimizer.zero_grad()
        found = matcher(data)["log_assignment"]
        assert found.shape == (2, 61, 51)
        losses.append(-found[:, range(30), range(30)].mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [({"descriptors1": None}, 'under "image1"'), ({"descriptors0": torch.rand(2, 64, 60)}, "transpose")],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        KeypointMatcher()(flat(views()) | change)


@pytest.mark.parametrize(("number", "channels_first"), [(0, True), (1, False)])
def test_the_pages_wrappers_for_hloc_and_glue_factory(monkeypatch, number, channels_first):
    code = re.findall(r"(?ms)^```py\n(.*?)^```", (ROOT / "docs/photographs.md").read_text())[number]
    for name in "host", "host.utils", "host.utils.base_model", "host.base_model":
        monkeypatch.setitem(sys.modules, name, types.SimpleNamespace(BaseModel=torch.nn.Module, __path__=[]))
    exec(code, names := {"__name__": "host.matchers.atgm", "__package__": "host.matchers"})
    wrapper, data = names["ATGM"](), flat(views())
    wrapper._init({})
    data = {name: value.mT if channels_first and "descriptors" in name else value for name, value in data.items()}
    assert wrapper._forward(data)["matches0"].equal(KeypointMatcher()(views())["matches0"])
