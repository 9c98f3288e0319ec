"""Keypoints that are listed more than once, at one place and with one descriptor, exactly or nearly.

Copies would be each other's rivals and neighbours, and would share the probability of one match. So a partial match
is made of the first of each alone. The k-th copy of a point then takes the k-th copy of its partner, if there is one.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.soft import IMPOSSIBLE, SoftAssignment
from torch_atgm.geometry.descriptors import centred_features
from torch_atgm.geometry.frames import may_coincide, normalise, squared_norm
from torch_atgm.kernels.choices import nearest, products_at
from torch_atgm.kernels.tensor_forms import largest
from torch_atgm.modes import is_exporting, readable
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.steps.support import Entries
from torch_atgm.tensors import outer_mask, take_block, take_rows

# The costs of two copies differ by rounding, as a share of their size.
_ROUNDING = 1e-5
# Near copies are sought among so many neighbours.
_NEIGHBOURS = 24
# They lie within this share of the set's RMS radius, and within this share of the distance to the last neighbour.
_OF_RADIUS, _OF_NEIGHBOURHOOD = 0.02, 0.3
# The descriptor of any other neighbour is so many times as far from theirs.
_GAP = 4.0
# Features that vary smoothly along a curve show such a gap at up to a third of the points, so a set must show more.
_LEAST_SHARE = 0.4


class Listing(NamedTuple):
    """For each of (B, k) points: the row of its `first` copy, its `rank` among its copies, and their `total`.

    `order` lists the rows so that copies follow each other, and `start` is where a point's first copy stands in it.
    """

    first: Tensor
    rank: Tensor
    total: Tensor
    order: Tensor
    start: Tensor


class Copies(NamedTuple):
    x: Listing
    y: Listing

    def of_rows(self, values: Tensor) -> Tensor:
        """(B, m) or (B, m, c) values of the first copies, for all."""
        return values.gather(1, self.x.first) if values.ndim == 2 else take_rows(values, self.x.first)

    def indices(self, partners: Tensor) -> Tensor:
        partners = self.of_rows(partners)
        start, count = (part.gather(1, partners.clamp_min(0)) for part in (self.y.start, self.y.total))
        own = self.y.order.gather(1, start + self.x.rank.minimum(count - 1))
        return own.where((partners >= 0) & (self.x.rank < count), -1)

    def _sharing(self, like: Tensor) -> Tensor:
        return self.x.total[:, :, None].maximum(self.y.total[:, None]).to(like.dtype)

    def shared(self, p: Tensor) -> Tensor:
        """(B, m, n) probabilities. Nothing tells copies apart, so they share each one evenly."""
        return take_block(p, self.x.first, self.y.first) / self._sharing(p)

    def soft(self, soft: SoftAssignment) -> SoftAssignment:
        """The same for their logarithms. What a copy cannot have of its first's probability leaves it unmatched."""
        block = take_block(soft.log_probs, self.x.first, self.y.first)
        log_probs = (block - self._sharing(block).log()).where(block > IMPOSSIBLE, IMPOSSIBLE)
        p, sides = log_probs.exp(), ((self.x, soft.x_unmatched, 2), (self.y, soft.y_unmatched, 1))
        unmatched = [own.gather(1, side.first).exp().maximum(1 - p.sum(axis)).log() for side, own, axis in sides]
        return SoftAssignment(log_probs, *unmatched)


def without_copies(inputs: Inputs) -> tuple[Inputs, Copies | None]:
    """The `inputs` with all copies but the first masked. Edges, weights, terms and known pairs tell copies apart."""
    others = inputs.x_edges, inputs.edge_weights, inputs.shift_weights
    if inputs.is_empty or inputs.terms or any(other is not None for other in others):
        return inputs, None
    if inputs.x_features is None and (inputs.unary is None or is_exporting()):
        return inputs, None

    x_free, y_free = inputs.x_mask, inputs.y_mask
    if inputs.known is not None:
        known = inputs.known.where(x_free, -1).clamp(-1, y_free.shape[1] - 1)
        named = known.new_zeros(len(known), y_free.shape[1] + 1).scatter(1, known + 1, 1)[:, 1:]
        x_free, y_free = x_free & (known < 0), y_free & (named == 0)
    x, y = _firsts(inputs, "x", x_free), _firsts(inputs, "y", y_free)
    x_is_first, y_is_first = x == _rows(x), y == _rows(y)
    if readable(x) and x_is_first.all() and y_is_first.all():
        return inputs, None
    masks = {"x_mask": inputs.x_mask & x_is_first, "y_mask": inputs.y_mask & y_is_first}
    return replace(inputs, **masks), Copies(_listing(x), _listing(y))  # type: ignore[arg-type]


def _rows(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], device=like.device).expand(like.shape[0], -1)


def _firsts(inputs: Inputs, side: str, free: Tensor) -> Tensor:
    """(B, k): the row that stands for each point of this `side`. Only the `free` points may be copies."""
    points, features = getattr(inputs, side).detach(), getattr(inputs, f"{side}_features")
    if inputs.unary is not None:
        costs = inputs.unary.detach().to(inputs.step_dtype).where(outer_mask(inputs.x_mask, inputs.y_mask), 0)
        return _first_of_equals(points, costs if side == "x" else costs.mT, free)
    features = centred_features(features.detach(), free, features.detach()[:, :0], free[:, :0])[0]
    # A place may hold more copies than a point has neighbours. Only sorting finds those, which an export cannot do.
    sorts = not is_exporting() and may_coincide(points[..., 0], free)
    first = _first_of_equals(points, features, free) if sorts else _rows(free)
    points = normalise(points.to(inputs.result_dtype), free).points.to(features.dtype).permute(2, 0, 1)
    return _first_of_near(points, features, free & (first == _rows(free))).gather(1, first)


def _signatures(descriptions: Tensor) -> Tensor:
    """(B, k): one fixed projection of (B, k, c) `descriptions`, by weights of which no two sums of a few agree."""
    weights = torch.arange(1, descriptions.shape[2] + 1, device=descriptions.device).to(descriptions.dtype)
    return (descriptions * weights.sqrt().sin()).sum(2)


def _first_of_equals(points: Tensor, descriptions: Tensor, free: Tensor) -> Tensor:
    """Sorting brings equal points together, and each is then compared with the one before it."""
    finite = descriptions.isfinite()
    descriptions = descriptions.where(finite, 0)
    keys = [*points.unbind(2), _signatures(finite.to(descriptions.dtype)), free.long()]
    order = _signatures(descriptions).argsort(dim=1, stable=True)
    for key in keys:
        order = order.gather(1, key.gather(1, order).argsort(dim=1, stable=True))

    places, ordered = _rows(free), take_rows(descriptions, order)
    is_alike = (ordered - ordered.roll(1, 1)).abs().amax(2) <= _ROUNDING * ordered.abs().amax(2)
    follows = free.gather(1, order) & (places > 0) & is_alike
    for key in keys:
        follows = follows & (key.gather(1, order) == key.gather(1, order).roll(1, 1))
    groups = places.scatter(1, order, (~follows).cumsum(1) - 1)
    # Each group's lowest row: a stable sort keeps the caller's order within a group.
    listed = groups.argsort(dim=1, stable=True)
    return listed.gather(1, _starts(groups)[0])


def _first_of_near(points: Tensor, features: Tensor, free: Tensor) -> Tensor:
    """For (d, B, k) normalised `points`. The copy of the least signature stands for all, in any order of the rows."""
    columns, found = nearest(points, points, free, _NEIGHBOURS)
    entries, rows, sizes = Entries(columns), _rows(free), features.square().sum(2)
    unlike = entries.of_rows(sizes) + entries.of_columns(sizes) - 2 * products_at(features, features, columns)
    likeness, order = largest(-unlike.clamp_min(0).where(found, torch.inf), _NEIGHBOURS)
    columns, unlike, found = columns.gather(2, order), -likeness, (likeness > -torch.inf) & free[..., None]
    entries = Entries(columns)
    apart = squared_norm(entries.of_columns(points) - entries.of_rows(points)).where(found, 0)
    is_exact = found & (apart == 0) & (unlike <= _ROUNDING * entries.of_rows(sizes))

    # Near copies are the most alike neighbours up to a gap, if all of those are near.
    is_near = found & (apart < (_OF_NEIGHBOURHOOD**2 * apart.amax(2, keepdim=True)).clamp_max(_OF_RADIUS**2))
    is_last = ((~is_near).cumsum(2) == 0) & (pad(unlike[..., 1:], (0, 1)) > _GAP**2 * unlike)
    is_close = (is_last.cumsum(2) - is_last.long() < is_last.sum(2, keepdim=True)) & ~is_exact
    is_usual = (is_close.sum(2) > 0).sum(1) > _LEAST_SHARE * free.sum(1)
    is_copy = is_exact | (is_close & is_usual[:, None, None])
    has_copies = is_copy.sum(2) > 1
    if readable(has_copies) and not has_copies.any():
        return rows

    signatures = entries.of_columns(_signatures(features)).where(is_copy, torch.inf)
    is_least = signatures == signatures.amin(2, keepdim=True)
    first = columns.where(is_least, free.shape[1]).amin(2).where(has_copies, rows)
    first = first.gather(1, first)
    return first.where(first.gather(1, first) == first, rows)


def _starts(groups: Tensor) -> tuple[Tensor, Tensor]:
    """For (B, k) `groups`: where each point's group starts in a list of the points by group, and its size."""
    sizes = torch.zeros_like(groups).scatter_add(1, groups, torch.ones_like(groups))
    return (sizes.cumsum(1) - sizes).gather(1, groups), sizes.gather(1, groups)


def _listing(first: Tensor) -> Listing:
    order, (start, total), places = first.argsort(dim=1, stable=True), _starts(first), _rows(first)
    return Listing(first, places.scatter(1, order, places) - start, total, order, start)
