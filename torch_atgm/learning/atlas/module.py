"""A learned shape that names the points of new sets."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.assignment.solve import solve
from torch_atgm.functional import match
from torch_atgm.geometry.frames import Frame, normalise
from torch_atgm.geometry.pair_map import PairMap
from torch_atgm.learning.atlas.fit import fit_shape
from torch_atgm.learning.atlas.search import Estimate, Shape, bent, log_ratios, marginals, search
from torch_atgm.matching import Matching
from torch_atgm.options import check_number
from torch_atgm.pipeline.inputs import as_tensor
from torch_atgm.tensors import take_matched, to_matrix
from torch_atgm.transform import Transform

# Real sets are not drawn from the model, so its odds between poses and between names are too sure by these factors.
_TEMPERATURE, _NAME_TEMPERATURE = 6.0, 1.15
# The joint covariance is dense, and so is every match.
_MOST_NAMES, _MOST_ENTRIES = 1500, 4_000_000


def _points(name: str, value: Any, dim: int | None = None) -> Tensor:
    points = as_tensor(name, value)
    if points.ndim != 2 or points.shape[1] not in ((dim,) if dim else (2, 3)):
        raise ValueError(f"{name} must have shape (n, {dim or '2 or 3'}); got {tuple(points.shape)}")
    if not points.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; leave a missing point out")
    return points


class Atlas(nn.Module):
    """The mean shape of some named landmarks, and the joint covariance of their shifts. Make one with `Atlas.fit`.

    That covariance, ``modes @ modes.T`` plus each landmark's own noise, is a learned S-bar. All of it can be refined
    by gradient, through the `log_probs` of `match`. It computes on the CPU.
    """

    clutter: Tensor
    turning: Tensor
    mirrored: Tensor

    def __init__(self, names: Sequence[Hashable], dim: int, rank: int) -> None:
        super().__init__()
        self.names, self.dim = list(names), dim
        self.config = {"names": self.names, "dim": dim, "rank": rank}

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(len(self.names), *shape, dtype=torch.float64))

        # The noise's Cholesky factor is exp(log_noise) times a unit triangle, so that no step can make it invalid.
        self.mean, self.modes, self.seen = parameter(dim), parameter(dim, rank), parameter()
        self.log_noise, self.shear = parameter(dim), parameter(dim, dim)
        for name in ("clutter", "turning", "mirrored"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64))

    @classmethod
    def fit(cls, point_sets: Sequence[Any], label_lists: Sequence[Sequence[Hashable | None]]) -> Self:
        """Fit to (n, d) sets, each in its own pose. A label is a name, or None for clutter; a set may lack any name."""
        if len(point_sets) != len(label_lists) or len(point_sets) == 0:
            raise ValueError(
                f"give one list of labels for each of one or more sets; got {len(label_lists)} for {len(point_sets)}"
            )
        dim = _points("set 0", point_sets[0]).shape[1]
        lists = [[label.item() if hasattr(label, "item") else label for label in labels] for labels in label_lists]
        for k, labels in enumerate(lists):
            if odd := [label for label in labels if not isinstance(label, str | int | None)]:
                raise TypeError(f"set {k}: a label must be a string, a whole number or None; got {odd[0]!r}")
            if repeated := [name for name, count in Counter(labels).items() if name is not None and count > 1]:
                raise ValueError(f"set {k}: the label {repeated[0]!r} marks two points; give one of them None")
        names = list(dict.fromkeys(label for labels in lists for label in labels if label is not None))
        if not dim < len(names) <= _MOST_NAMES:
            raise ValueError(f"an atlas in {dim}D needs {dim + 1} to {_MOST_NAMES} names; got {len(names)}")

        rows = {name: row for row, name in enumerate(names)}
        sets, seen = np.zeros((len(lists), len(names), dim)), np.zeros((len(lists), len(names)), bool)
        for k, (given, labels) in enumerate(zip(point_sets, lists, strict=True)):
            points = _points(f"set {k}", given, dim).detach().cpu().double()
            if len(points) != len(labels):
                raise ValueError(f"set {k} has {len(points)} points and {len(labels)} labels")
            points = normalise(points[None], torch.ones(1, len(points), dtype=torch.bool)).points[0]
            named = [place for place, label in enumerate(labels) if label is not None]
            chosen = [rows[labels[place]] for place in named]
            sets[k, chosen], seen[k, chosen] = points[named].numpy(), True
        (mean, modes, noise), turning, mirrored = fit_shape(sets, seen)

        factor, share = np.linalg.cholesky(noise), (seen.sum(0) + 0.5) / (len(sets) + 1)
        deviations = np.diagonal(factor, axis1=1, axis2=2)
        state = {
            "mean": mean,
            "modes": modes,
            "seen": np.log(share / (1 - share)),
            "log_noise": np.log(deviations),
            "shear": factor / deviations[..., None],
        }
        state |= {"clutter": 1 - seen.sum() / sum(map(len, lists)), "turning": turning, "mirrored": mirrored}
        atlas = cls(names, dim, modes.shape[2])
        atlas.load_state_dict({name: torch.tensor(value) for name, value in state.items()})
        return atlas

    def _shape(self) -> Shape:
        factor = self.log_noise.exp()[..., None] * (self.shear.tril(-1) + torch.eye(self.dim).to(self.shear))
        parts = self.mean, self.modes, factor @ factor.mT, self.seen, self.clutter, self.turning
        return Shape(*(part.cpu().double() for part in parts))

    def forward(
        self,
        y: Any,
        *,
        max_rotation: float = 180.0,
        mirror: bool | None = None,
        partial: bool = True,
        unmatched_cost: float = 3.0,
        progress: bool = False,
    ) -> Matching:
        """Name the (n, d) points `y`. The result has a row for each of `names`.

        Args:
            max_rotation: how many degrees y may be turned against the labelled sets' mean orientation.
            mirror: whether y may be a mirror image. By default it may if any labelled set was.
            partial: whether names and points may stay unmatched.
            unmatched_cost: with `partial`, a name is given if its probability is above exp(-`unmatched_cost`).
            progress: whether a long search shows its progress on standard error.
        """
        check_number("max_rotation", max_rotation, 0, 180, "degrees from 0 to 180")
        check_number("unmatched_cost", unmatched_cost, 0, math.inf, "a number, 0 or more")
        given, shape = _points("y", y, self.dim), self._shape()
        if not self.dim < len(given) <= _MOST_ENTRIES // len(self.names):
            raise ValueError(
                f"y must have {self.dim + 1} to {_MOST_ENTRIES // len(self.names)} points for this atlas; "
                f"got {len(given)}"
            )
        frame = normalise(given.cpu().double()[None], torch.ones(1, len(given), dtype=torch.bool))
        points, mirror = frame.points[0], bool(self.mirrored > 0) if mirror is None else mirror
        with torch.no_grad():
            # The layer's seeds find what no start at the centre would: a part, or a shape in much clutter.
            hint = match(shape.mean, points, partial=True, max_rotation=max_rotation, mirror=mirror, progress=progress)
            estimate, soft, odds = search(
                Shape(*(part.detach() for part in shape)), points.detach(), max_rotation, mirror, hint, progress
            )

        # One more step from the answer carries the gradient.
        estimate = bent(shape, estimate, points, soft)
        soft, totals = marginals(log_ratios(shape, estimate, points) / _NAME_TEMPERATURE)
        probabilities = ((odds / _TEMPERATURE).softmax(0)[:, None, None] * soft).sum(0)
        cost = (math.exp(-unmatched_cost) - probabilities).clamp_max(0) if partial else -probabilities
        indices = solve(cost[None], torch.tensor(cost.shape[:1]), torch.tensor(cost.shape[1:]), "auto")[0]
        indices = indices.masked_fill((take_matched(cost, indices) == 0) & partial, -1)
        matrix, best = to_matrix(indices, len(points), torch.float64), estimate.take(torch.tensor([0]))
        moved = (best.fitted[0] - best.offset[0]) @ torch.linalg.inv(best.linear[0])
        fields = {
            "confidence": take_matched(probabilities, indices),
            "transformed": moved * frame.radius[0] + frame.centre[0],
            "energy": best.cost[0] - totals[0],
            "evidence": odds[0],
            "assignment": matrix + (probabilities - probabilities.detach()),
            "log_probs": probabilities.clamp_min(1e-300).log().clamp(IMPOSSIBLE, -1e-6),
            "relaxed": matrix,
        }
        dtype = torch.promote_types(given.dtype, torch.float32)
        values: dict[str, Any] = {name: value.to(dtype).to(given.device) for name, value in fields.items()}
        return Matching(
            values | {"indices": indices.to(given.device), "transform": _transform(shape.mean, moved, best, frame)}
        )

    def match(self, y: Any, **options: Any) -> Matching:
        """The same as calling the atlas."""
        result: Matching = self(y, **options)
        return result

    def extra_repr(self) -> str:
        return f"{len(self.names)} names in {self.dim}D"


def _transform(mean: Tensor, moved: Tensor, best: Estimate, frame: Frame) -> Transform:
    """From the frame of the `mean` into that of y."""
    similarity, count = torch.linalg.inv(best.linear[0]), len(mean)
    pose = {
        "similarity": similarity,
        "origin": -best.offset[0, 0] @ similarity,
        "y_centre": frame.centre[0, 0],
        "y_radius": frame.radius[0, 0, 0],
    }
    anchors = {
        "sources": mean,
        "targets": moved,
        "weights": torch.ones(count),
        "groups": torch.zeros(count, dtype=torch.long),
    }
    return Transform(
        [PairMap(**PairMap.identity(mean.shape[1]).parts | pose | anchors, count=torch.tensor(4 * mean.shape[1]))],
        False,
    )
