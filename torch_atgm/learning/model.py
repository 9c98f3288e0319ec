"""The learned modules and the layer, as one model that can be saved and loaded."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_atgm.assignment.assigner import likeliest_names
from torch_atgm.assignment.soft import Shape
from torch_atgm.datasets.pair import Keypoints, in_order
from torch_atgm.layer import ATGMLayer, use_weights, variant
from torch_atgm.learning.batches import Side, collate_side, padded
from torch_atgm.learning.encoder import Encoder
from torch_atgm.learning.head import MatchingHead, Weights
from torch_atgm.learning.losses import plain_cross_entropy
from torch_atgm.matching import Matching, unpadded
from torch_atgm.modes import without_autocast
from torch_atgm.options import LEARNABLE, UNARY_NATS, check_learnable
from torch_atgm.pipeline.inputs import as_tensor
from torch_atgm.steps.cold_start import log_sinkhorn
from torch_atgm.steps.network import upgraded
from torch_atgm.steps.rounding import LEAST_PROBABILITY
from torch_atgm.stored.models import move_parts, upgrade_model
from torch_atgm.tensors import outer_mask, take_matched

_SINKHORN_ITERATIONS = 10


class MatchingModel(nn.Module):
    """An encoder, a head and a layer.

    The encoder gives each point features: the data's own, and those of `geometry` and a `backbone`. The head makes the
    layer's input of them: features for its `feature_dim`, or a unary, and perhaps weights. The layer matches.

    Args:
        edge_weights: where S comes from: the layer's default, `TemplateWeights` or `NetworkWeights`.
        shift_weights: the same for S-bar.
        landmarks: the number of labels, for a template or for `naming`.
        dim: coordinates per point.
        feature_dim: channels of the data's own node features; 0 ignores them. `atgm train` takes it from the data.
        geometry: whether a `GeometryEncoder` adds node features; "relative" takes a larger one that also sees edges.
        backbone: a name or a module for an `ImageEncoder` that adds node features.
        backbone_weights: the encoder's `weights`.
        fine_tune: whether the backbone learns.
        image_size: the side, in pixels, that pictures are resized to.
        dropout: the `FeatureMetric`'s.
        learn_scales: whether the layer's four scales and its temperature learn.
        layer: options of the layer, such as `partial`. The unary's scale is learned, unless this sets it to "auto".
            With `feature_dim` there, the node features go to the layer through a small network, and there is no unary.
        dustbin: with `partial`, whether each point learns how readily it goes without a partner.
        naming: whether the unary is the chance that two points are the same landmark, in place of a metric on their
            features. It learns from labels, which must mean the same in every set. Beside the layer's `feature_dim`
            the names serve `name` alone.
        names: the name of each label. `atgm train` takes them from the data.
        scores: whether the unary goes to the layer as `scores`, so that geometry only adds to it.
        untrained: whether it matches as the untrained layer does on the raw features. A run that ends below that
            start sets this in its best checkpoint.
        refinements: only for stored models, which load and match but are not trained.
        shapes: the same.
        judge: the same.
    """

    # A `state_dict` of version 1, up to release 0.4, has no metadata for the layer, and so none on its weights.
    _version = 2

    def __init__(
        self,
        *,
        edge_weights: Weights = "default",
        shift_weights: Weights = "default",
        landmarks: int = 0,
        dim: int = 2,
        feature_dim: int = 0,
        geometry: bool | Literal["relative"] = False,
        backbone: str | nn.Module | None = None,
        backbone_weights: str | None = "DEFAULT",
        fine_tune: bool = False,
        image_size: int = 256,
        dropout: float = 0.0,
        learn_scales: bool = True,
        layer: dict[str, Any] | None = None,
        refinements: int = 0,
        dustbin: bool = False,
        naming: bool = False,
        shapes: int = 0,
        judge: bool = False,
        names: list[str] | None = None,
        scores: bool = False,
        untrained: bool = False,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self.config = {
            **config,
            "backbone": backbone if isinstance(backbone, str | None) else True,
            "layer": dict(layer or {}),
        }
        # The scales are learned here, as logarithms, and are given to the layer at each call.
        self.unscaled_layer = ATGMLayer(**self.config["layer"])
        self.log_scales = nn.Parameter(torch.zeros(len(LEARNABLE)), requires_grad=learn_scales)
        self.encoder = Encoder(self.config, backbone)
        self.head = MatchingHead(self.config, self.encoder.channels)
        self.image_size = None if backbone is None else image_size

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "encoder" in state["_modules"]:
            return super().__setstate__(state)
        # Older pickles hold the parts themselves. The new ones that they replace must draw no random numbers.
        image = state["_modules"].get("image")
        with torch.random.fork_rng(devices=[]):
            unloaded: dict[str, Any] = {"backbone": image and image.backbone, "backbone_weights": None}
            MatchingModel.__init__(self, **state["config"] | unloaded)
        move_parts(state, self)
        self.config |= state["config"]
        use_weights(self.unscaled_layer, 1)
        self.unscaled_layer.network = upgraded(self.unscaled_layer.network)
        self.train(state["training"])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:
        upgrade_model(state, prefix)
        if metadata.get("version") == 1:
            use_weights(self.unscaled_layer, 1)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    @property
    def has_unary(self) -> bool:
        return self.head.metric is not None or self.head.namer is not None

    @property
    def unary_leaves_out(self) -> bool:
        """Whether the unary says by itself which points lack a partner."""
        return self.head.dustbin is not None or (
            self.head.namer is not None and bool(self.config["layer"].get("partial"))
        )

    @property
    def method(self) -> str:
        """The layer's method that its pairs go through."""
        takes_steps = self.head.projection is not None or self.config.get("scores")
        return "frank_wolfe" if takes_steps else str(self.config["layer"].get("method", "multistart"))

    @property
    def layer(self) -> ATGMLayer:
        """Its layer, with the learned network and scales, for `match(layer=...)` or an export."""
        with torch.no_grad():
            return self._scaled_layer({})

    def learning(self) -> list[str]:
        """What training will change, in words."""
        parts = {
            f"the data's {self.config['feature_dim']} node features": self.config["feature_dim"],
            "features from the coordinates": self.encoder.geometry,
            "image features" + " and their backbone" * self.config["fine_tune"]: self.encoder.image,
            "which points lack a partner": self.head.dustbin,
            "the landmarks' names": self.head.namer,
            "S": "edge_weights" in self.head.weights,
            "S-bar": "shift_weights" in self.head.weights,
            "the layer's network for S": self.unscaled_layer.network is not None,
            "the layer's feature term": self.head.projection,
            "the layer's scales": self.log_scales.requires_grad,
        }
        return [name for name, present in parts.items() if present]

    def _raw_features(self, side: Side) -> Tensor | None:
        return self.encoder.raw(side, self.log_scales.dtype)

    def _features(self, side: Side) -> Tensor | None:
        features: Tensor | None = self.encoder(side, self.log_scales.dtype)
        return features

    def _untrained(self, source: Side, target: Side, known: Tensor | None = None, **options: Any) -> Matching:
        """The match of the shipped weights on the raw features, from which training must not fall."""
        own = {name: value for name, value in self.config["layer"].items() if name not in LEARNABLE}
        own |= {"method": self.method} | options | {"learn_weights": False, "feature_dim": None}
        layer = use_weights(ATGMLayer(**own), self.unscaled_layer._version)
        features = {"x_features": self._raw_features(source), "y_features": self._raw_features(target)}
        result: Matching = layer.eval()(source.points, target.points, source.mask, target.mask, known=known, **features)
        return result

    def _naming_loss(self, side: Side) -> Tensor:
        features = self._features(side)
        assert self.head.namer is not None and features is not None
        return self.head.namer.loss(side.mask, features, side.labels)

    def _unary_alone(self, unary: Tensor, source: Side, target: Side) -> Tensor:
        """The log-probabilities of the unary without the layer."""
        nats = UNARY_NATS * (unary.double() if unary.is_cpu else unary.float())
        shape: Shape = "partial" if self.unary_leaves_out else "wide"
        with without_autocast(unary.device):
            return log_sinkhorn(-nats, outer_mask(source.mask, target.mask), shape, _SINKHORN_ITERATIONS)

    def _unary_loss(self, source: Side, target: Side, truth: Tensor, inputs: dict[str, Tensor] | None) -> Tensor:
        """Through Sinkhorn, or with `naming` on each set's labels. `inputs` are the layer's, if they are at hand."""
        if self.head.namer is not None:
            return (self._naming_loss(source) + self._naming_loss(target)) / 2
        unary = (inputs or self._layer_inputs(source, target))["unary"]
        return plain_cross_entropy(self._unary_alone(unary, source, target), truth, source.mask)

    def _layer_inputs(self, source: Side, target: Side) -> dict[str, Tensor]:
        inputs: dict[str, Tensor] = self.head(source, target, self._features(source), self._features(target))
        return inputs

    def _scaled_layer(self, options: dict[str, Any]) -> ATGMLayer:
        """Learned as logarithms, the scales stay positive and move by like factors."""
        scales = {}
        for name, factor in zip(LEARNABLE, self.log_scales.exp(), strict=True):
            check_learnable(name, value := options.get(name, self.config["layer"].get(name, 1.0)))
            scales[name] = value if isinstance(value, str) else value * factor
        return variant(self.unscaled_layer, **options | scales)

    def _solve(self, source: Side, target: Side, inputs: dict[str, Tensor], **options: Any) -> Matching:
        """`options` override the layer's for this call."""
        if self.config.get("untrained"):
            return self._untrained(source, target, inputs.get("known"), **options)
        arguments = inputs | {"x_mask": source.mask, "y_mask": target.mask}
        if self.config.get("scores"):
            rate = UNARY_NATS * self.log_scales[LEARNABLE.index("unary_scale")].exp()
            arguments["scores"] = -rate * arguments.pop("unary")
        result: Matching = self._scaled_layer(options)(source.points, target.points, **arguments)
        return result

    def forward(
        self, sources: Sequence[Any], targets: Sequence[Any], *, known: Sequence[Any] | None = None, **options: Any
    ) -> Matching:
        """Match a batch, given as two lists of `Keypoints` or of (n, d) points. The result is padded.

        Plain points take their row as their label. `known` has each pair's known partners;
        `options` override the layer's.
        """
        source, target = (
            collate_side([_keypoints(name, side) for side in sides], self.image_size).to(self.log_scales.device)
            for name, sides in (("x", sources), ("y", targets))
        )
        inputs = self._layer_inputs(source, target)
        if known is not None:
            inputs["known"] = padded(known, -1).to(source.mask.device)
        return self._solve(source, target, inputs, **options)

    @torch.no_grad()
    def match(self, x: Any, y: Any, *, known: Any = None, **options: Any) -> Matching:
        """Match one pair, without gradients."""
        return unpadded(self([x], [y], known=None if known is None else [known], **options), 0, len(x), len(y))

    @torch.no_grad()
    def name(self, points: Any) -> tuple[Tensor, Tensor]:
        """With `naming`: the label of each of one set's points, or -1, and the probability that it is right."""
        if self.head.namer is None:
            raise ValueError("only a model with naming=True names points")
        side = collate_side([_keypoints("points", points)], self.image_size).to(self.log_scales.device)
        chances = self.head.namer(side.points, side.mask, self._features(side))
        labels = likeliest_names(chances[:, None] - LEAST_PROBABILITY, side.mask)[0, 0]
        return labels, take_matched(chances[0], labels)


def _keypoints(name: str, side: Any) -> Keypoints:
    return side if isinstance(side, Keypoints) else in_order(as_tensor(name, side).detach().cpu().double().numpy())
