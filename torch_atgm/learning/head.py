"""A model's head, which makes the layer's arguments of the encoder's features."""

from typing import Any, Literal

from torch import Tensor, nn

from torch_atgm.learning.batches import Side
from torch_atgm.learning.encoders.features import FeatureMetric, feature_head
from torch_atgm.learning.encoders.weights import Kind, NetworkWeights, TemplateWeights
from torch_atgm.learning.naming import LandmarkNamer, unary_of_names
from torch_atgm.learning.retired.refiner import MatchRefiner
from torch_atgm.options import UNARY_NATS, check_choice

Weights = Literal["default", "template", "network"]
_KINDS: tuple[Kind, ...] = "edge", "shift"


def _check(config: dict[str, Any], channels: int) -> None:
    layer, naming, dustbin = config["layer"], config["naming"], config["dustbin"]
    if not channels and (layer.get("feature_dim") or config["scores"] or config["refinements"] or dustbin or naming):
        raise ValueError(
            "scores, dustbin, naming and the layer's feature_dim need node features: "
            "set feature_dim, geometry or backbone"
        )
    if layer.get("feature_dim") and (config["refinements"] or dustbin or config["scores"]):
        raise ValueError("the layer's feature_dim takes the place of dustbin and scores")
    if naming and (config["landmarks"] < 1 or dustbin):
        raise ValueError("naming needs `landmarks`, the number of labels, and takes the place of `dustbin`")
    if dustbin and not layer.get("partial"):
        raise ValueError("dustbin needs partial=True in `layer`, since otherwise the smaller set is matched in full")
    for name in "edge_weights", "shift_weights":
        check_choice(name, config[name], Weights)
        if config[name] == "template" and config["landmarks"] < 1:
            raise ValueError(f"{name}='template' needs `landmarks`, the number of labels")


class MatchingHead(nn.Module):
    """Gives features for the layer's `feature_dim` or else a unary, and perhaps weights.

    The `config` is `MatchingModel`'s. A stored optimiser relies on the order of the parts.
    """

    def __init__(self, config: dict[str, Any], channels: int) -> None:
        super().__init__()
        _check(config, channels)
        width, naming, dropout = config["layer"].get("feature_dim"), config["naming"], config["dropout"]
        dim, landmarks, retired = (
            config["dim"],
            config["landmarks"],
            {name: config[name] for name in ("shapes", "judge")},
        )
        self.metric = FeatureMetric(channels, dropout=dropout) if channels and not naming and not width else None
        self.projection = feature_head(channels, width, dropout) if width else None
        self.namer = LandmarkNamer(channels, landmarks, dim=dim, **retired) if naming else None
        self.dustbin = nn.Linear(channels, 1) if config["dustbin"] else None
        refiners = [MatchRefiner(channels, dim=dim) for _ in range(config["refinements"])]
        self.refiners, channels = nn.ModuleList(refiners), refiners[-1].out_channels if refiners else channels
        self.weights = nn.ModuleDict()
        for kind in _KINDS:
            if config[name := f"{kind}_weights"] == "network":
                self.weights[name] = NetworkWeights(kind, dim=dim, feature_dim=channels)
            elif config[name] == "template":
                self.weights[name] = TemplateWeights(landmarks, kind)

    def _unary(self, source: Side, target: Side, x_features: Tensor, y_features: Tensor) -> Tensor:
        if self.namer is not None:
            x_names = self.namer(source.points, source.mask, x_features)
            return unary_of_names(x_names, self.namer(target.points, target.mask, y_features))
        assert self.metric is not None
        unary: Tensor = self.metric(x_features, y_features, source.mask, target.mask)
        if self.dustbin is not None:
            x_price, y_price = (self.dustbin(side) / UNARY_NATS for side in (x_features, y_features))
            # Centred, so that an untrained match is about as likely as none.
            unary = unary - self.metric.log_scale.exp() / 2 + x_price + y_price.mT
        return unary

    def forward(
        self, source: Side, target: Side, features: Tensor | None, y_features: Tensor | None
    ) -> dict[str, Tensor]:
        inputs = dict[str, Tensor]()
        if features is not None and y_features is not None and self.projection is not None:
            inputs |= {"x_features": self.projection(features), "y_features": self.projection(y_features)}
        elif features is not None and y_features is not None:
            sides = features, y_features
            inputs["unary"] = self._unary(source, target, *sides)
            for refiner in self.refiners:
                inputs["unary"], features = refiner(
                    source.points, target.points, *sides, inputs["unary"], source.mask, target.mask
                )
        for name, module in self.weights.items():
            inputs[name] = module(
                source.points, source.mask, source.labels if isinstance(module, TemplateWeights) else features
            )
        return inputs
