"""A caller's own terms."""

import pytest
import torch

from torch_atgm import ATGMLayer, match, match_graphs, match_many


def related(size=16, batch=8):
    """Points that say nothing, weak scores, and a table of relations that point i shares with point i."""
    x, y, scores = *torch.rand(2, batch, size, 2), torch.randn(batch, size, size) + 1.5 * torch.eye(size)
    table = torch.randn(batch, size, size).triu(1)
    return x, y, scores, table + table.mT


def kept(table, weight=0.5):
    return lambda p: -weight * (table @ p @ table * p).sum((1, 2))


def accuracy(result):
    return float((result.indices == torch.arange(result.indices.shape[-1])).float().mean())


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("size", [16, 60])
def test_relations_lift_weak_scores(rng, size, partial):
    (x, y, scores, table), layer = related(size), ATGMLayer(learn_weights=True, partial=partial).eval()
    assert accuracy(layer(x, y, scores=scores, terms=[kept(table)])) > accuracy(layer(x, y, scores=scores)) + 0.3


def test_a_linear_term_counts_as_scores_do_and_terms_add_up(rng):
    (x, y, scores, _), layer = related(), ATGMLayer(learn_weights=True, partial=True).eval()
    halves = [lambda p: -(p * scores).sum((1, 2)) / 2] * 2
    found = layer(x, y, scores=torch.zeros_like(scores), terms=halves)
    torch.testing.assert_close(found.log_probs, layer(x, y, scores=scores).log_probs, rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", ["none", "unary", "scores", "descriptors", "feature_dim", "graphs", "plain graphs"])
@pytest.mark.parametrize("training", [False, True])
def test_a_term_works_beside_every_input_and_gets_a_gradient(rng, kind, training):
    size, (x, y, scores, table) = 50, related(50, 2)
    features = dict(zip(("x_features", "y_features"), torch.randn(2, 2, size, 8), strict=True))
    edges = dict(zip(("x_edges", "y_edges"), (torch.rand(2, 2, size, size) < 0.05).float(), strict=True))
    given = {"none": {}, "unary": {"unary": scores}, "scores": {"scores": scores}, "graphs": edges}.get(kind, features)
    x, y, given = (None, None, edges) if kind == "plain graphs" else (x, y, given)
    mask, known, seen = torch.arange(size) < torch.tensor([[size], [30]]), torch.full((2, size), -1), []
    known[:, 0], weight = 0, torch.tensor(25.0, requires_grad=True)

    def diagonal(p):
        seen.append(p.detach())
        return -weight * p.diagonal(0, 1, 2).sum(1) + kept(table, 1e-3)(p)

    layer = ATGMLayer(partial=True, feature_dim=8 if kind == "feature_dim" else None).train(training)
    result = layer(x, y, mask, mask, known=known, terms=[diagonal], **given)
    assert (result.indices == torch.arange(size))[mask].float().mean() > 0.95
    assert all(p.shape == (2, size, size) and not p[1, 30:].any() and not p[1, :, 30:].any() for p in seen)
    assert torch.autograd.grad(result.log_probs[:, 1, 2].sum(), weight)[0] < 0


def test_its_gradient_is_exact(rng):
    x, y, scores, table = (part.double() for part in related(5, 1))
    layer = ATGMLayer(learn_weights=True, partial=True).double().eval()

    def soft(scores, table):
        return layer(x, y, scores=scores, terms=kept(table, 0.2)).log_probs

    assert torch.autograd.gradcheck(soft, (scores.requires_grad_(), table.requires_grad_()), fast_mode=True)


@pytest.mark.slow
def test_every_mode_of_autograd_gives_one_answer(rng):
    (x, y, scores, table), layer = related(8, 2), ATGMLayer().eval()

    def soft(table):
        return layer(x, y, scores=scores, terms=[kept(table * 1)]).log_probs

    expected = soft(table.requires_grad_())
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            torch.testing.assert_close(soft(table), expected)
    compiled = torch.compile(soft, backend="aot_eager", fullgraph=True)(table)
    torch.testing.assert_close(compiled, expected, rtol=0, atol=1e-3)
    gradients = (torch.autograd.grad(found.exp().square().sum(), table)[0] for found in (compiled, expected))
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-3)


def test_the_functions_take_terms_for_one_pair(rng):
    x, y, scores, table = (part[0] for part in related())
    assert accuracy(match(x, y, scores=scores, learn_weights=True, terms=[kept(table)])) > 0.9
    ring = torch.eye(8).roll(1, 0)
    assert match_graphs(ring, ring, terms=[lambda p: -20 * p[:, 0, 3]]).indices.tolist() == [3, 4, 5, 6, 7, 0, 1, 2]
    with pytest.raises(TypeError, match="takes no terms"):
        match_many([x], [y], terms=[kept(table)])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda p: p.sum(), r"terms\[1\] must return one energy for each pair, of shape \(2,\); got shape \(\)"),
        (lambda p: 1.0, "got a float"),
        (lambda p: p.sum((1, 2)) * torch.nan, r"terms\[1\] or its gradient is NaN"),
        (lambda p: p.detach().sum((1, 2)), "has no gradient by P"),
        ("length", r"terms\[1\] must be a function"),
    ],
)
def test_a_faulty_term_is_named(rng, term, message):
    x, y, _, table = related(6, 2)
    with pytest.raises((ValueError, TypeError), match=message):
        ATGMLayer()(x, y, terms=[kept(table), term])
    with pytest.raises(ValueError, match="terms would need another method"):
        ATGMLayer(method="paper")(x, y, terms=[kept(table)])
