"""A picture of what a model has learned for S and S-bar."""

from pathlib import Path

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from torch_atgm.atomic import replacing
from torch_atgm.learning.lightning.samples import Batch
from torch_atgm.learning.model import MatchingModel
from torch_atgm.matching import WEIGHT_FIELDS

_TITLES = dict(zip(WEIGHT_FIELDS, ("S", "S-bar"), strict=True))


def _weights(model: MatchingModel, batch: Batch) -> dict[str, Tensor]:
    """The model's own matrices where it has them, and else those of the layer's network."""
    inputs = model._layer_inputs(batch.source, batch.target)
    if own := {name: inputs[name] for name in WEIGHT_FIELDS if name in inputs}:
        return own
    result = model._solve(batch.source, batch.target, inputs)
    return {name: getattr(result, name) for name in WEIGHT_FIELDS if model.method == "frank_wolfe"}


def _mean_by_label(weights: Tensor, labels: Tensor) -> Tensor:
    """(B, m, m) -> (L, L), over the sets that have both landmarks."""
    members = (labels[..., None] == torch.arange(int(labels.max()) + 1)).float()
    present = members.sum(1)
    return (members.mT @ weights @ members).sum(0) / (present.T @ present).clamp_min(1)


@torch.no_grad()
def save_weights_picture(model: MatchingModel, batch: Batch, path: Path) -> bool:
    """The edges of the first set, and the mean matrices between landmarks. False if the model has no S to show."""
    labels, real = batch.source.labels.cpu(), batch.source.mask[0].cpu()
    if labels.numel() == 0 or not (found := _weights(model, batch)):
        return False
    weights = {name: matrix.float().cpu() for name, matrix in found.items()}
    figure = Figure(figsize=(4 * (1 + len(weights)), 4), layout="constrained")
    edges, *panels = figure.subplots(1, 1 + len(weights))

    name, matrix = next(iter(weights.items()))
    points, matrix = batch.source.points[0].cpu()[real, :2].numpy(), matrix[0][real][:, real]
    ends = matrix.nonzero()
    strengths = (matrix[ends[:, 0], ends[:, 1]] / matrix.max()).numpy() if len(ends) else None
    edges.add_collection(LineCollection(list(points[ends.numpy()]), colors="tab:red", alpha=strengths))
    edges.scatter(*points.T, c="black", s=12, zorder=2)
    edges.set(title=f"{_TITLES[name]} on one set", aspect="equal", xticks=[], yticks=[])
    edges.invert_yaxis()  # as in a picture
    for panel, (name, matrix) in zip(panels, weights.items(), strict=True):
        panel.imshow(
            _mean_by_label(matrix, labels.clamp_min(-1)).sqrt() if labels.max() >= 0 else matrix[0], cmap="magma"
        )
        panel.set(title=f"Square root of the mean {_TITLES[name]}", xlabel="landmark", ylabel="landmark")
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=120)
    return True
