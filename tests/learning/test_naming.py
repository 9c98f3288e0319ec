from itertools import permutations

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t

from torch_atgm.datasets import Keypoints, Pair
from torch_atgm.learning import MatchingModel, load_model, match_scores, save_model
from torch_atgm.learning.batches import collate_side
from torch_atgm.learning.lightning import KeypointData, MatchingTask
from torch_atgm.learning.naming import LandmarkNamer
from torch_atgm.learning.retired.namings import Namings, NamingSearch
from torch_atgm.learning.retired.shapes import _FREEDOM, ShapeMixture, _Fit

NAMING = {"geometry": True, "naming": True, "landmarks": 8, "layer": {"partial": True}}


def creature(rng, poses, clutter=0):
    """One of the `poses`, less two of its landmarks."""
    pose = poses[rng.integers(len(poses))]
    labels = rng.permutation(len(pose))[2:]
    points = np.r_[pose[labels], rng.standard_normal((clutter, pose.shape[1]))]
    return Keypoints(points + 0.02 * rng.standard_normal(points.shape), np.r_[labels, np.full(clutter, -1)])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_shapes_likelihood_is_students_on_the_landmarks_that_are_seen(rng, dim):
    shapes, labels = ShapeMixture(7, dim=dim, shapes=1).requires_grad_(False)._shapes(), rng.permutation(7)[:4]
    shapes = shapes._replace(modes=20 * shapes.modes, noise=torch.rand(1, 1, 7) + 0.1, seen_logit=torch.randn(1, 1, 7))
    points = torch.randn(1, 4, dim)
    modes, noise = shapes.modes[0, 0, labels].flatten(0, 1), shapes.noise[0, 0, labels].repeat_interleave(dim)
    student = multivariate_t(shapes.mean[0, 0, labels].flatten(), modes @ modes.T + noise.diag(), df=_FREEDOM)
    names = torch.eye(7)[labels]
    seen = torch.distributions.Bernoulli(logits=shapes.seen_logit).log_prob(names.sum(0)).sum()
    expected = student.logpdf(points.flatten()) + float(seen)
    assert float(_Fit(shapes, points, names[None, None]).log_likelihood()) == pytest.approx(expected, abs=1e-3)


def test_a_naming_that_is_drawn_twice_counts_once():
    candidates = Namings.among(torch.tensor([[[0, 1], [0, 1], [1, -1]], [[1, 0], [1, 0], [1, 0]]]), 2)
    names = candidates.mean(torch.tensor([3.0, 1.0, 7.0]).log())
    torch.testing.assert_close(names, torch.tensor([[[0.75, 0.25], [0, 0.75]], [[0, 1], [1, 0]]]))


def test_the_search_mends_the_best_of_many_starts():
    truth, mask = torch.eye(6)[None], torch.ones(1, 6, dtype=torch.bool)
    hopeless = [[*first, 0, 1] for first in permutations(range(2, 6))]
    starts = torch.tensor([[*hopeless, [1, 0, 2, 3, 4, 5]]])

    def score(candidates):
        return 10 * (candidates.names * truth[candidates.sets]).sum((1, 2))

    def nearby(naming):
        """Leans to the present names, and allows those of the same pair."""
        return torch.where(naming[..., None] // 2 == torch.arange(6) // 2, 5.0, -9.0) + 0.5 * torch.eye(6)[naming]

    found = NamingSearch(6)(starts, mask, score, nearby)
    torch.testing.assert_close(found.mean(score(found)), truth, atol=1e-3, rtol=0)


def test_judged_names_do_not_depend_on_the_points_order_or_on_chance():
    namer, mask = LandmarkNamer(4, 8, dim=2, shapes=3, judge=True), torch.ones(5, 7, dtype=torch.bool)
    points, features, order = torch.randn(5, 7, 2), 5 * torch.randn(5, 7, 4), torch.randperm(7)
    names = namer(points, mask, features)
    torch.testing.assert_close(namer(points[:, order], mask, features[:, order]), names[:, order], atol=1e-3, rtol=0)
    assert names.sum(2).max() < 1.001
    assert names.sum(1).max() < 1.02  # the network's own names come from few rounds of Sinkhorn


def test_names_match_sets_that_each_lack_landmarks_and_are_saved_whole(rng, tmp_path):
    poses, model = rng.standard_normal((1, 8, 2)), MatchingModel(**NAMING)
    optimizer = torch.optim.Adam(model.parameters(), 0.003)
    for _ in range(150):
        optimizer.zero_grad()
        model._naming_loss(collate_side([creature(rng, poses) for _ in range(16)], None)).backward()
        optimizer.step()
    save_model(model, tmp_path / "model.pt")
    pairs = [Pair(creature(rng, poses), creature(rng, poses)) for _ in range(16)]
    xs, ys = [pair.x for pair in pairs], [pair.y for pair in pairs]
    found = load_model(tmp_path / "model.pt")(xs, ys)
    torch.testing.assert_close(found.log_probs, model.eval()(xs, ys).log_probs)
    assert match_scores(found.indices, np.stack([pair.truth for pair in pairs])).f1.mean() > 0.9


@pytest.mark.parametrize("autocast", [False, True])
def test_a_named_pair_is_the_same_among_empty_sets_and_sets_with_more_points_than_landmarks(rng, autocast):
    model = MatchingModel(**NAMING | {"geometry": "relative", "shapes": 3, "judge": True})
    xs, ys = ([rng.random((size, 2)) for size in sizes] for sizes in ((6, 0, 12, 1), (5, 4, 11, 0)))
    with torch.autocast("cpu", enabled=autocast):
        batch, alone = model(xs, ys), model.match(xs[0], ys[0])
        assert model.match(xs[1], ys[1]).indices.shape == (0,)
    torch.testing.assert_close(batch.log_probs[0, :6, :5].exp(), alone.log_probs.exp(), atol=0.02, rtol=0)
    batch.log_probs.exp().square().sum().backward()
    gradients = torch.cat([parameter.grad.flatten() for parameter in model.head.namer.parameters()])
    assert gradients.isfinite().all() and gradients.any()


def test_a_mirror_image_trades_left_for_right(tmp_path):
    for k in range(8):
        (tmp_path / f"{k}.csv").write_text("label,x,y\n0,-1,0\n1,1,0\n2,0.5,1\n")
    data = KeypointData("folder", root=str(tmp_path), mirror=True, left_right=[(0, 1)])
    batch = next(iter(data.train_dataloader()))
    for side in batch.source, batch.target:
        left, right, nose = side.points[..., 0].gather(1, side.labels.argsort(1)).T
        assert (left < right).all() and (nose > 0).any() and (nose < 0).any()


def test_naming_that_cannot_work_is_refused(rng):
    for changes, message in (
        ({"landmarks": 0}, "needs `landmarks`"),
        ({"dustbin": True}, "takes the place of `dustbin`"),
        ({"geometry": False}, "need node features"),
    ):
        with pytest.raises(ValueError, match=message):
            MatchingModel(**NAMING | changes)
    with pytest.raises(ValueError, match="set unary_loss_weight"):
        MatchingTask(MatchingModel(**NAMING))
    with pytest.raises(ValueError, match="landmarks=8, but the data has one numbered 8"):
        MatchingModel(**NAMING)._naming_loss(collate_side([Keypoints(rng.random((9, 2)), np.arange(9))], None))
    with pytest.raises(ValueError, match="each label once"):
        KeypointData(left_right=[(0, 1), (1, 2)])
