"""Labels for many point sets at once, which agree around every cycle."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm.assignment.sparse import cheapest_edges
from torch_atgm.functional import PER_PAIR, match_many
from torch_atgm.pipeline.inputs import as_tensor

# Each set is matched to so many others, so the time grows linearly with their number.
_PARTNERS, _REFERENCES, _ROUNDS = 20, 8, 6
# With `partial`, the share of the other sets' votes that a label needs.
_QUORUM = 0.15


class _Link(NamedTuple):
    """Each point's partner in the `other` set, or -1, and the weight of its vote."""

    other: int
    partners: np.ndarray
    weights: np.ndarray


def match_sets(point_sets: Sequence[Any], *, features: Sequence[Any] | None = None, **options: Any) -> list[Tensor]:
    """A label for each point of each (n, d) set: the same number for the same point in every set, or -1.

    `features` has an (n, c) array for each set. `options` are the layer's, or a trained `layer`.
    With `partial=True`, sets may lack points and hold clutter. Without it, as many points
    as can be get a label.
    """
    sets = [as_tensor(f"set {k}", points) for k, points in enumerate(point_sets)]
    for k, points in enumerate(sets):
        if points.ndim != 2 or points.shape[1] != sets[0].shape[-1]:
            raise ValueError(f"every set must be (n, d) with one d; set {k} is {tuple(points.shape)}")
        if not points.isfinite().all():
            raise ValueError(f"set {k} holds NaN or infinity; leave a missing point out")
    if given := [name for name in options if name in PER_PAIR]:
        raise TypeError(f"match_sets takes the layer's options, and {given[0]} belongs to one pair")
    if features is not None and len(features) != len(sets):
        raise ValueError(f"features must have one array for each of the {len(sets)} sets; got {len(features)}")
    for k, own in enumerate(() if features is None else features):
        if np.ndim(own) != 2 or len(own) != len(sets[k]):
            raise ValueError(
                f"features[{k}] must be ({len(sets[k])}, c), a row for each point; got {tuple(np.shape(own))}"
            )
    sizes, links = [len(points) for points in sets], _links(sets, features, options)
    partial = bool(options.get("partial") if options.get("layer") is None else options["layer"]._options.partial)
    if len(sets) < 2:
        return [torch.arange(len(points), device=points.device) for points in sets]

    # A good reference has many sure partners, and so holds most of the points that recur.
    support = [sum(link.weights.sum() for link in own) / max(1, len(own)) for own in links]
    references = np.argsort(support, kind="stable")[::-1][:_REFERENCES]
    found = [_agreed(sizes, links, int(reference), partial) for reference in references]
    labels = _renumbered(max(found, key=lambda labels: _agreement(links, labels)), partial)
    return [torch.from_numpy(own).to(points.device) for own, points in zip(labels, sets, strict=True)]


def _links(sets: list[Tensor], features: Sequence[Any] | None, options: dict[str, Any]) -> list[list[_Link]]:
    """The sets stand in a ring, in a fixed random order, and each is matched to those at a few distances along it."""
    count, ring = len(sets), np.random.default_rng(0).permutation(len(sets)).tolist()
    steps = [1, *np.random.default_rng(0).permutation(np.arange(2, count // 2 + 1))[: _PARTNERS // 2 - 1].tolist()]
    ends = sorted({tuple(sorted((ring[k], ring[(k + step) % count]))) for k in range(count) for step in steps})
    ends = [(a, b) for a, b in ends if a != b]
    if features is not None:
        options = options | {"x_features": [features[a] for a, _ in ends], "y_features": [features[b] for _, b in ends]}
    with torch.no_grad():
        results = match_many([sets[a] for a, _ in ends], [sets[b] for _, b in ends], **options)
    links: list[list[_Link]] = [[] for _ in sets]
    for (a, b), result in zip(ends, results, strict=True):
        partners, weights = result.indices.cpu().numpy(), (result.confidence.cpu().double().numpy() + 0.1) ** 2
        rows, back, back_weights = np.flatnonzero(partners >= 0), np.full(len(sets[b]), -1), np.zeros(len(sets[b]))
        back[partners[rows]], back_weights[partners[rows]] = rows, weights[rows]
        links[a].append(_Link(b, partners, weights * (partners >= 0)))
        links[b].append(_Link(a, back, back_weights))
    return links


def _named(link: _Link, labels: list[np.ndarray]) -> np.ndarray:
    """The label of each point's partner, or -1."""
    return np.asarray(np.append(labels[link.other], -1)[link.partners])


def _elected(links: list[_Link], labels: list[np.ndarray], count: int, quorum: float) -> np.ndarray:
    """Each point's label, below `count`, or -1. The votes are few, so the assignment is a sparse one."""
    named, weights = np.stack([_named(link, labels) for link in links]), np.stack([link.weights for link in links])
    cast, elected = named >= 0, np.full(named.shape[1], -1)
    entries, places = np.unique(np.nonzero(cast)[1] * count + named[cast], return_inverse=True)
    rows, columns = np.divmod(entries, max(count, 1))
    votes = np.bincount(places, weights[cast], len(entries)).astype(np.float64)
    chosen = cheapest_edges(rows, columns, quorum - votes)
    elected[rows[chosen]] = columns[chosen]
    return elected


def _agreed(sizes: list[int], links: list[list[_Link]], reference: int, partial: bool) -> list[np.ndarray]:
    """From the labels of one set: each set in turn takes the labels that its points' partners vote for."""
    labels = [np.full(size, -1) for size in sizes]
    labels[reference], count = np.arange(sizes[reference]), sizes[reference]
    for turn in range(_ROUNDS):
        before = list(labels)  # at first only the reference's own partners hear of it
        for k in (k for k in range(len(sizes)) if turn or k != reference):
            voters = sum(bool((labels[link.other] >= 0).any()) for link in links[k])
            quorum = partial * bool(turn) * _QUORUM * voters / 2
            labels[k] = _elected(links[k], labels if turn else before, count, quorum)
            if not partial and turn == _ROUNDS - 1:
                rows, spare_labels = np.flatnonzero(labels[k] < 0), np.setdiff1d(np.arange(count), labels[k])
                labels[k][rows[: len(spare_labels)]] = spare_labels[: len(rows)]
        if turn in (2, 3):  # the points that the reference lacks get labels from the set that has most of them
            spare = max(range(len(sizes)), key=lambda k: _unlabelled(links[k], labels, k))
            free = np.flatnonzero(labels[spare] < 0)
            labels[spare][free], count = count + np.arange(len(free)), count + len(free)
    return labels


def _unlabelled(links: list[_Link], labels: list[np.ndarray], k: int) -> float:
    """The weight of the matches of set `k` that have no label at either end."""
    return float(sum(link.weights @ ((labels[k] < 0) & (_named(link, labels) < 0)) for link in links))


def _agreement(links: list[list[_Link]], labels: list[np.ndarray]) -> float:
    sets = zip(labels, links, strict=True)
    return float(
        sum(link.weights @ ((own >= 0) & (_named(link, labels) == own)) for own, some in sets for link in some)
    )


def _renumbered(labels: list[np.ndarray], partial: bool) -> list[np.ndarray]:
    """From 0 without gaps. With `partial`, a label that only one set has is none."""
    uses = np.bincount(np.concatenate(labels) + 1, minlength=1)
    kept = (uses > partial) & (np.arange(len(uses)) > 0)
    return [np.where(kept, kept.cumsum() - 1, -1)[own + 1] for own in labels]
