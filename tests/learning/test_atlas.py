import numpy as np
import pytest
import torch

from torch_atgm.datasets.transforms import turned
from torch_atgm.learning import Atlas, load_model, save_model

NAMES = [f"n{k}" for k in range(24)]


def specimen(shape, rng, mirrored=False):
    """Two halves that swing apart, in any pose, with three landmarks missing and three points of clutter."""
    dim, kept = shape.shape[1], rng.permutation(24)[:21]
    points = shape + np.tile(0.15 * rng.standard_normal((2, dim)), (12, 1)) + 0.02 * rng.standard_normal(shape.shape)
    points = np.concatenate([points[kept], rng.standard_normal((3, dim))]) * np.where(np.arange(dim) < mirrored, -1, 1)
    return rng.uniform(1, 9) * turned(points, rng.uniform(0, 180), rng) + 50, [
        *(NAMES[k] for k in kept),
        None,
        None,
        None,
    ]


def fitted(rng, dim, mirrors=False):
    shape = rng.standard_normal((24, dim))
    return shape, Atlas.fit(*zip(*(specimen(shape, rng, mirrors and k % 3 == 0) for k in range(30)), strict=True))


@pytest.mark.parametrize(("dim", "mirrors"), [(2, False), (3, True)])
def test_it_names_new_sets_in_any_pose(rng, dim, mirrors):
    (shape, atlas), right, confidence = fitted(rng, dim, mirrors), [], []
    assert sorted(atlas.names) == sorted(NAMES) and bool(atlas.mirrored) == mirrors
    for k in range(5):
        points, labels = specimen(shape, rng, mirrors and k % 2)
        result = atlas.match(points)
        right += [labels[j] == name for name, j in zip(atlas.names, result.indices.tolist(), strict=True) if j >= 0]
        confidence += result.confidence[result.indices >= 0].tolist()
        assert result.evidence > 0
    assert sum(right) >= 0.95 * 5 * 21 and abs(np.mean(confidence) - np.mean(right)) < 0.06
    named = result.indices >= 0
    assert (result.transformed[named] - torch.tensor(points)[result.indices[named]]).norm(
        dim=1
    ).median() < 0.05 * points.std()
    assert atlas.match(rng.standard_normal((24, dim))).evidence < 0


def test_it_is_refined_by_gradient_and_saved(rng, tmp_path):
    shape, atlas = fitted(rng, 2)
    points, labels = specimen(shape, rng)
    rows, optimizer, losses = (
        [atlas.names.index(name) for name in labels[:21]],
        torch.optim.Adam(atlas.parameters(), 1e-3),
        [],
    )
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(-atlas(points).log_probs[rows, range(21)].mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] and all(p.grad.isfinite().all() and p.grad.any() for p in atlas.parameters())
    save_model(atlas, tmp_path / "atlas.pt")
    restored = load_model(tmp_path / "atlas.pt")
    assert restored.names == atlas.names and torch.equal(
        restored.match(points).log_probs, atlas.match(points).log_probs
    )


def test_one_labelled_set_is_enough_and_a_part_is_named(rng):
    shape = rng.random((40, 2))
    atlas, part = Atlas.fit([shape], [np.arange(40)]), shape[:, 0].argsort()[:18]
    assert atlas.match(3 * shape[part]).indices[part].tolist() == list(range(18))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["abcd"], "one list of labels for each"),
        (["abcd", "abc"], "set 1 has 4 points and 3 labels"),
        (["abcd", "abca"], "set 1: the label 'a' marks two points"),
        (["abcd", "aefg"], "set 1 shares fewer than 2 names"),
        ([["a", "b", None, None]] * 2, "needs 3 to"),
    ],
)
def test_unusable_sets_are_refused(rng, labels, message):
    with pytest.raises(ValueError, match=message):
        Atlas.fit(rng.random((2, 4, 2)), labels)
