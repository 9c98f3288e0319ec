"""A pose inside the steps."""

import copy
import math

import hypothesis
import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from torch.nn.functional import pad

from tests.helpers import LargestTensor
from torch_atgm import ATGMLayer, Transform, export_onnx, match, match_many
from torch_atgm.learning import pose_labels
from torch_atgm.pose.fits import nearest_rotation

MOTIONS = ["rigid", "similarity", "affine"]
STEPS = {"method": "frank_wolfe"}


def random_matrix(rng, dim, motion):
    turn = Rotation.random(random_state=rng) if dim == 3 else Rotation.from_rotvec([0, 0, rng.uniform(1, 5)])
    linear = turn.as_matrix()[:dim, :dim] * (1 if motion == "rigid" else 3)
    linear = linear @ (np.eye(dim) + (motion == "affine") * rng.uniform(-0.15, 0.15, (dim, dim)))
    return torch.tensor(np.block([[linear, rng.normal(0, 5, (dim, 1))], [np.zeros(dim), 1]])).float()


def carried(x, matrix):
    return (pad(x, (0, 1), value=1) @ matrix.mT)[..., :-1]


def scene(rng, dim=3, motion="rigid", size=80, shared=0.6, described=0.3, noise=0.002):
    """The first points are `shared`, and the first of those have descriptors that agree."""
    x, f, g = torch.tensor(rng.random((size, dim))).float(), *torch.tensor(rng.standard_normal((2, size, 16))).float()
    others, matrix = torch.tensor(rng.random((size, dim)) + 0.3).float(), random_matrix(rng, dim, motion)
    count, alike = int(shared * size), int(described * size)
    y = torch.cat([x[:count] + torch.tensor(rng.normal(0, noise, (count, dim))).float(), others[count:]])
    g[:alike] = f[:alike] + 0.3 * g[:alike]
    return {"x": x, "y": carried(y, matrix), "x_features": f, "y_features": g}, matrix


def error(result, given, matrix):
    """In RMS radii of y."""
    misses = carried(given["x"], result.transform.matrix.float()) - carried(given["x"], matrix)
    return float(misses.detach().norm(dim=-1).max() / given["y"].std(0).norm())


@hypothesis.given(seed=st.integers(0, 10**6), dim=st.sampled_from([2, 3]), power=st.floats(-4, 4))
def test_the_rotation_is_that_of_the_svd(seed, dim, power):
    covariance = torch.tensor(np.random.default_rng(seed).standard_normal((dim, dim))) * 10**power
    left, values, right = torch.linalg.svd(covariance)
    values[-1] *= torch.det(left @ right)
    turn = nearest_rotation(covariance)
    torch.testing.assert_close(turn @ turn.T, torch.eye(dim).double())
    assert torch.det(turn) > 0 and float((turn * covariance).sum()) == pytest.approx(float(values.sum()), rel=1e-3)


@pytest.mark.parametrize("kind", ["features", "default", "scores", "unary", "points"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("motion", MOTIONS)
def test_the_pose_is_found_among_outliers(rng, motion, dim, kind):
    given, matrix = scene(rng, dim, motion, shared=0.85 if kind == "points" else 0.6)
    if kind in ("scores", "unary", "points"):
        scores = given.pop("x_features") @ given.pop("y_features").T / 4
        given |= {"scores": {"scores": scores}, "unary": {"unary": -7 * scores}}.get(kind, {})
    result = match(**given, motion=motion, partial=True, **({} if kind == "default" else STEPS))
    assert error(result, given, matrix) < 0.02 and result.evidence > 0
    assert (result.indices[:48] == torch.arange(48)).float().mean() > 0.9 and (result.indices[70:] < 0).sum() > 7
    torch.testing.assert_close(result.transform(given["x"]), result.transformed, atol=1e-3, rtol=0)
    if motion == "rigid":
        linear = result.transform.matrix[:dim, :dim]
        torch.testing.assert_close(linear @ linear.T, torch.eye(dim), atol=1e-4, rtol=0)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_two_percent_of_right_proposals_suffice_in_any_unit(rng, unit):
    given, matrix = scene(rng, size=1500, shared=0.4, described=0.02)
    given |= {"x": unit * given["x"], "y": unit * given["y"]}
    matrix[:3, 3] *= unit
    # The false proposals are as alike as the true ones.
    given["y_features"][30:] = given["x_features"][30:].roll(1, 0) + 0.3 * given["y_features"][30:]
    with LargestTensor() as seen:
        result = match(**given, motion="rigid", partial=True, **STEPS)
    assert error(result, given, matrix) < 0.01 and seen.largest <= 2000**2
    assert error(match(**given, motion="rigid", partial=True, edge_scale=0, **STEPS), given, matrix) > 0.1


def test_a_full_match_of_sets_that_overlap_little_keeps_its_pose(rng):
    given, matrix = scene(rng, shared=0.4)
    result = match(**given, motion="rigid", **STEPS)
    assert error(result, given, matrix) < 0.02 and result.indices.min() >= 0
    assert result.confidence[:32].mean() > 0.9 and result.confidence[32:].mean() < 0.1


@pytest.mark.parametrize("motion", MOTIONS)
def test_unrelated_sets_have_no_evidence(rng, motion):
    evidence = [match(**scene(rng, 2, shared=0, described=0)[0], motion=motion, **STEPS).evidence for _ in range(8)]
    assert max(evidence) < 0


def test_the_default_method_searches_where_the_features_say_nothing(rng):
    pairs = [scene(rng, size=60, shared=1, described=share) for share in (0, 0.5)]
    batch = {name: torch.stack([given[name] for given, _ in pairs]) for name in pairs[0][0]}
    result = match(**batch, motion="rigid")
    assert all(error(result[k], *pair) < 0.02 for k, pair in enumerate(pairs))
    assert (result.indices == torch.arange(60)).all() and (result.evidence > 0).all()


@pytest.mark.parametrize("described", [False, True])
@pytest.mark.parametrize("motion", ["smooth", *MOTIONS])
def test_a_pair_is_the_same_in_any_batch_and_order(rng, motion, described):
    pairs = [scene(rng, 2, "rigid", size, shared=0.9)[0] for size in (14, 40, 90)]
    names = ("x_features", "y_features") if described else ()
    options = {"motion": motion, "max_rotation": 180, "partial": True, **STEPS}
    lists = {name: [pair[name] for pair in pairs] for name in ("x", "y", *names)}
    for pair, together in zip(pairs, match_many(lists.pop("x"), lists.pop("y"), **lists, **options), strict=True):
        alone = match(**{name: pair[name].flip(0) for name in ("x", "y", *names)}, **options)
        torch.testing.assert_close(alone.log_probs.exp().flip(0, 1), together.log_probs.exp(), atol=0.02, rtol=0)


@pytest.mark.parametrize("described", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_limits_hold(rng, dim, described):
    given = scene(rng, dim, shared=1, described=1)[0]
    given = given if described else {"x": given["x"]}
    turn = torch.tensor(Rotation.from_rotvec([0, 0, 2]).as_matrix()[:dim, :dim]).float()
    given["y"], options = given["x"] @ turn, {"motion": "rigid", **STEPS}
    linear = match(**given, max_rotation=30, **options).transform.matrix[:dim, :dim]
    assert (linear.trace() + 2 - dim) / 2 > math.cos(math.radians(30.1))
    given["y"][:, 0] *= -1
    assert torch.det(match(**given, **options).transform.matrix) > 0
    assert match(**given, mirror=True, **options).indices.tolist() == list(range(80))


SHAPES = {
    "plane": lambda x: x * torch.tensor([1, 1, 0]),
    "line": lambda x: x[:, :1] * torch.tensor([1, 2, 3]),
    "cube": lambda x: torch.cartesian_prod(*[torch.tensor([-1.0, 1])] * 3).repeat(3, 1)[: len(x)],
    "one place": lambda x: 0 * x,
    "one point": lambda x: x[:1],
    "cloud": lambda x: x,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("motion", MOTIONS)
def test_gradients_are_finite_on_degenerate_sets(rng, motion, shape):
    x = SHAPES[shape](torch.rand(20, 3)).requires_grad_()
    y = carried(x.detach(), random_matrix(rng, 3, "rigid")).requires_grad_()
    scores = (3 * torch.eye(len(x)) + torch.randn(len(x), len(x)) / 4).requires_grad_()
    result = ATGMLayer(motion=motion)(x, y, scores=scores)
    assert (result.transformed - y).abs().max() < 0.01
    loss = (result.transform.matrix * torch.randn(4, 4)).sum() + result.transformed.square().sum()
    assert all(gradient.abs().max() < 1e6 for gradient in torch.autograd.grad(loss, (x, y, scores)))
    alone = ATGMLayer(motion=motion, **STEPS)(x, y)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(alone.transformed.sum(), (x, y)))


@pytest.mark.parametrize("method", ["frank_wolfe", "multistart"])
def test_a_loss_on_a_smooth_map_asks_for_the_true_partners(rng, method):
    x, y, unary = (torch.tensor(rng.random(shape)) for shape in ((30, 2), (30, 2), (30, 30)))
    result = match(x, y, unary=unary.requires_grad_(), method=method)
    (slope,) = torch.autograd.grad((result.transformed - y).square().sum(), unary)
    apart = torch.cdist(y, y)
    assert (slope * apart).sum() < 0 < slope.abs().sum()


@pytest.mark.parametrize("motion", MOTIONS)
def test_descent_on_the_scores_brings_the_moved_points_home(rng, motion):
    x = torch.tensor(rng.random((30, 2))).float()
    y, scores = x + torch.tensor(rng.normal(0, 0.05, x.shape)).float(), (2 * torch.eye(30)).requires_grad_()
    layer, losses = ATGMLayer(motion=motion, partial=True).eval(), []
    adam = torch.optim.Adam([scores], 0.3)
    for _ in range(12):
        adam.zero_grad()
        losses.append((layer(x, y, scores=scores).transformed - x).square().mean())
        losses[-1].backward()
        adam.step()
    assert losses[-1] < 0.7 * losses[0]


def test_the_matrix_follows_the_points_as_its_gradient_says(rng):
    given = {name: value.double() for name, value in scene(rng, shared=1, described=1)[0].items()}
    y, push, weights = given.pop("y").requires_grad_(), torch.randn(80, 3).double(), torch.randn(4, 4)

    def value(y):
        return (match(y=y, **given, motion="rigid").transform.matrix * weights).sum()

    slope = (value(y + 1e-6 * push) - value(y - 1e-6 * push)) / 2e-6
    assert float((torch.autograd.grad(value(y), y)[0] * push).sum()) == pytest.approx(float(slope.detach()), rel=0.1)


def test_learned_features_get_a_gradient_from_the_pose(rng):
    given, layer = scene(rng, described=0.6, noise=0.02)[0], ATGMLayer(feature_dim=16, motion="rigid", partial=True)
    given["x_features"].requires_grad_()
    layer(**given).transform.matrix.square().sum().backward()
    assert given["x_features"].grad.any() and all(one.grad.isfinite().all() for one in layer.parameters())


@pytest.mark.parametrize("motion", MOTIONS)
def test_nothing_is_read_from_the_device(motion):
    x, scores = torch.empty(2, 40, 3, device="meta"), torch.empty(2, 40, 40, device="meta", requires_grad=True)
    for given in {}, {"scores": scores}:
        result = ATGMLayer(motion=motion, partial=True, **STEPS)(x, x, **given)
        assert result.transform.matrix.is_meta and result.transformed.shape == x.shape
    result.transform.matrix.sum().backward()
    assert result.evidence.is_meta and scores.grad.is_meta


def test_its_transform_is_saved_indexed_and_inverted(rng, tmp_path):
    given = {name: torch.stack([value, value]) for name, value in scene(rng, motion="affine")[0].items()}
    result = match(**given, motion="affine", partial=True)
    torch.save(result, tmp_path / "result.pt")
    result.transform.save(tmp_path / "map.pt")
    saved = torch.load(tmp_path / "result.pt").transform, Transform.load(tmp_path / "map.pt")
    for transform in (*saved, copy.deepcopy(result.transform), result.detach().cpu().transform):
        torch.testing.assert_close(transform[1](given["x"][1]), result.transformed[1], atol=1e-4, rtol=0)
        torch.testing.assert_close(transform.inverse(result.transformed), given["x"], atol=1e-4, rtol=0)


def test_an_empty_pair_has_the_identity():
    x = torch.rand(2, 9, 3)
    result = match(
        x,
        x + 1,
        x_mask=torch.tensor([[True], [False]]).expand(2, 9),
        unary=1 - torch.eye(9).expand(2, 9, 9),
        motion="rigid",
        **STEPS,
    )
    assert result.transform.matrix.isfinite().all() and (result.indices[1] == -1).all()
    assert torch.equal(match(x[0, :0], x[0], motion="rigid", **STEPS).transform.matrix.float(), torch.eye(4))


@pytest.mark.parametrize(("dim", "degrees"), [(2, 170), (3, 120)])
def test_points_alone_are_found_in_any_turn_among_outliers(rng, dim, degrees):
    x = rng.random((30, dim))
    y = np.r_[x + 0.02 * np.sin(3 * x[:, ::-1]), rng.random((15, dim))]
    y = y @ Rotation.from_rotvec([0, 0, degrees], degrees=True).as_matrix()[:dim, :dim]
    assert match(x, y, **STEPS).indices.tolist() == list(range(30))
    assert (match(x, y, max_rotation=45, **STEPS).indices == torch.arange(30)).sum() < 10


def test_the_labels_of_a_pose():
    x = torch.tensor([[0.0, 0], [0.05, 0], [1, 0], [5, 5], [torch.nan, 0]])
    y, matrix = torch.tensor([[3.0, 0], [2.01, 0], [9, 9]]), torch.tensor([[1.0, 0, 2], [0, 1, 0]])
    truth, y_truth = pose_labels(x, y, matrix, 0.1, x_mask=x[:, 0].isfinite())
    assert truth.tolist() == [1, -100, 0, -1, -100] and y_truth.tolist() == [2, 0, -1]
    with pytest.raises(ValueError, match="matrix must be"):
        pose_labels(x, y, torch.eye(4), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("motion", "dim"), [("rigid", 3), ("affine", 2)])
def test_an_export_gives_the_matrix(rng, tmp_path, motion, dim):
    export_onnx(ATGMLayer(motion=motion, partial=True), tmp_path / "pose.onnx", feature_dim=16, dim=dim)
    session = onnxruntime.InferenceSession(tmp_path / "pose.onnx")
    for size in 30, 200:
        given, matrix = scene(rng, dim, motion, size)
        found = session.run(["matrix"], {name: torch.stack([value] * 3).numpy() for name, value in given.items()})[0]
        np.testing.assert_allclose(found[2], matrix, atol=0.05)
