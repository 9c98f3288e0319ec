"""The learned modules and the layer, as one model that can be saved and loaded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_atgm.assignment.soft import Shape
from torch_atgm.compat.refiner import MatchRefiner
from torch_atgm.datasets.pair import Keypoints, in_order
from torch_atgm.layer import ATGMLayer, apply_layer
from torch_atgm.learning.batches import Side, collate_side, padded
from torch_atgm.learning.encoders.features import FeatureMetric, GeometryEncoder, feature_head
from torch_atgm.learning.encoders.images import ImageEncoder
from torch_atgm.learning.encoders.relative import RelativeEncoder
from torch_atgm.learning.encoders.weights import Kind, NetworkWeights, TemplateWeights
from torch_atgm.learning.losses import plain_cross_entropy
from torch_atgm.learning.naming.namer import LandmarkNamer, unary_of_names
from torch_atgm.learning.naming.search import likeliest
from torch_atgm.matching import Matching, unpadded
from torch_atgm.modes import without_autocast
from torch_atgm.options import LEARNABLE, UNARY_NATS, check_choice, check_learnable
from torch_atgm.pipeline.inputs import as_tensor
from torch_atgm.steps.network import upgraded
from torch_atgm.steps.oracle import log_sinkhorn
from torch_atgm.steps.rounding import LEAST_PROBABILITY
from torch_atgm.tensors import outer_mask, take_matched

Weights = Literal["default", "template", "network"]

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
        refinements: rounds of `MatchRefiner` on the unary. Network weights then see the soft match too.
        dustbin: with `partial`, whether each point learns how readily it goes without a partner.
        naming: whether the unary is the chance that two points are the same landmark, in place of a metric on their
            features. It learns from labels, which must mean the same in every set. Beside the layer's `feature_dim`
            the names serve `name` alone.
        shapes: with `naming`, so many shapes are learned, and have a say in the names.
        judge: with `shapes`, whether a second network learns to choose among whole namings of a set.
        names: the name of each label. `atgm train` takes them from the data.
        scores: whether the unary goes to the layer as `scores`, so that geometry only adds to it.
        untrained: whether it matches as the untrained layer does on the raw features. A run that ends below that
            start sets this in its best checkpoint.
    """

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
        # The model holds the layer's parts, since saved files name the network as its own.
        built = ATGMLayer(**self.config["layer"])
        self.network, self._options = built.network, built._options
        self.log_scales = nn.Parameter(torch.zeros(len(LEARNABLE)), requires_grad=learn_scales)
        if geometry not in (True, False, "relative"):
            raise ValueError(f"geometry must be True, False or 'relative'; got {geometry!r}")
        encoder = RelativeEncoder if geometry == "relative" else GeometryEncoder
        self.geometry = encoder(dim=dim) if geometry else None
        self.image = None if backbone is None else ImageEncoder(backbone, weights=backbone_weights, fine_tune=fine_tune)
        self.image_size = None if backbone is None else image_size
        channels = feature_dim + sum(part.out_channels for part in (self.geometry, self.image) if part is not None)
        width = self.config["layer"].get("feature_dim")
        self.metric = FeatureMetric(channels, dropout=dropout) if channels and not naming and not width else None
        if (width or scores) and not channels:
            raise ValueError(
                "scores and the layer's feature_dim need node features: set feature_dim, geometry or backbone"
            )
        if width and (refinements or dustbin or scores):
            raise ValueError("the layer's feature_dim takes the place of refinements, dustbin and scores")
        self.head = feature_head(channels, width, dropout) if width else None

        if (refinements or dustbin or naming) and not channels:
            raise ValueError(
                "refinements, dustbin and naming need node features: set feature_dim, geometry or backbone"
            )
        if naming and (landmarks < 1 or dustbin):
            raise ValueError("naming needs `landmarks`, the number of labels, and takes the place of `dustbin`")
        if shapes < 0 or (shapes and not naming):
            raise ValueError(f"shapes must be 0, or more with naming=True; got {shapes}")
        if judge and not shapes:
            raise ValueError("judge needs `shapes`, which propose the namings that it chooses from")
        self.namer = LandmarkNamer(channels, landmarks, dim=dim, shapes=shapes, judge=judge) if naming else None
        if dustbin and not self.config["layer"].get("partial"):
            raise ValueError(
                "dustbin needs partial=True in `layer`, since otherwise the smaller set is matched in full"
            )
        self.dustbin = nn.Linear(channels, 1) if dustbin else None
        refiners = [MatchRefiner(channels, dim=dim) for _ in range(refinements)]
        self.refiners, channels = nn.ModuleList(refiners), refiners[-1].out_channels if refiners else channels

        self.weights = nn.ModuleDict()
        sources: dict[Kind, Weights] = {"edge": edge_weights, "shift": shift_weights}
        for kind, source in sources.items():
            check_choice(name := f"{kind}_weights", source, Weights)
            if source == "network":
                self.weights[name] = NetworkWeights(kind, dim=dim, feature_dim=channels)
            elif source == "template":
                if landmarks < 1:
                    raise ValueError(f"{name}='template' needs `landmarks`, the number of labels")
                self.weights[name] = TemplateWeights(landmarks, kind)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.network = upgraded(getattr(self, "network", None))
        self.head = getattr(self, "head", None)
        if not hasattr(self, "_options"):
            self._options = self._built()._options

    def _built(self, **options: Any) -> ATGMLayer:
        """A new layer. Its own network is not used, so the random numbers that it draws are given back."""
        with torch.random.fork_rng(devices=[]):
            return ATGMLayer(**self.config["layer"] | options)

    @property
    def has_unary(self) -> bool:
        return self.metric is not None or self.namer is not None

    @property
    def unary_leaves_out(self) -> bool:
        """Whether the unary says by itself which points lack a partner."""
        return self.dustbin is not None or (self.namer is not None and bool(self.config["layer"].get("partial")))

    @property
    def method(self) -> str:
        """The layer's method that its pairs go through."""
        takes_steps = self.head is not None or self.config.get("scores")
        return "frank_wolfe" if takes_steps else str(self.config["layer"].get("method", "multistart"))

    @property
    def layer(self) -> ATGMLayer:
        """Its layer, with the learned network and scales, for `match(layer=...)` or an export."""
        with torch.no_grad():
            layer = self._built(**dict(zip(LEARNABLE, self._scales({}), strict=True)))
        layer.network, layer.training = self.network, self.training
        return layer

    def learning(self) -> list[str]:
        """What training will change, in words."""
        parts = {
            f"the data's {self.config['feature_dim']} node features": self.config["feature_dim"],
            "features from the coordinates": self.geometry,
            "image features" + " and their backbone" * self.config["fine_tune"]: self.image,
            "corrections to the soft match": self.refiners,
            "which points lack a partner": self.dustbin,
            "the landmarks' names": self.namer,
            f"{self.config['shapes']} shapes": self.config["shapes"],
            "a judge of namings": self.config["judge"],
            "S": "edge_weights" in self.weights,
            "S-bar": "shift_weights" in self.weights,
            "the layer's network for S": self.network is not None,
            "the layer's feature term": self.head,
            "the layer's scales": self.log_scales.requires_grad,
        }
        return [name for name, present in parts.items() if present]

    def _raw_features(self, side: Side) -> Tensor | None:
        """The data's own and the backbone's, which mean something before any training."""
        if side.points.shape[-1] != self.config["dim"]:
            raise ValueError(f"the model has dim={self.config['dim']}, but the points have {side.points.shape[-1]}")
        if side.raw is not None:
            return side.raw.to(self.log_scales.dtype)
        parts = []
        if self.config["feature_dim"]:
            if side.features is None or side.features.shape[-1] != self.config["feature_dim"]:
                raise ValueError(f"the model needs node features of feature_dim={self.config['feature_dim']} channels")
            parts.append(side.features)
        if self.image is not None:
            parts.append(self.image(side.images, side.pixels, side.keys))
        return torch.cat([part.to(self.log_scales.dtype) for part in parts], -1) if parts else None

    def _features(self, side: Side) -> Tensor | None:
        """The encoder."""
        raw, own = self._raw_features(side), self.config["feature_dim"]
        if self.geometry is None:
            return raw
        placed: Tensor = self.geometry(side.points, side.mask)
        return placed if raw is None else torch.cat([raw[..., :own], placed, raw[..., own:]], -1)

    def _untrained(self, source: Side, target: Side, known: Tensor | None = None, **options: Any) -> Matching:
        """The match of the shipped weights on the raw features, from which training must not fall."""
        given: dict[str, Any] = {"method": self.method}
        given |= {name: options[name] for name in options if name not in LEARNABLE}
        plain = replace(self._options, **given, learn_weights=False, feature_dim=None)
        arguments = {"x_features": self._raw_features(source), "y_features": self._raw_features(target), "known": known}
        arguments |= {"x_mask": source.mask, "y_mask": target.mask}
        values = [options.get(name, "auto" if name == "unary_scale" else 1.0) for name in LEARNABLE]
        return apply_layer(plain, values, None, False, source.points, target.points, arguments)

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

    def _naming_loss(self, side: Side) -> Tensor:
        features = self._features(side)
        assert self.namer is not None and features is not None
        return self.namer.loss(side.points, side.mask, features, side.labels)

    def _unary_alone(self, unary: Tensor, source: Side, target: Side) -> Tensor:
        """The log-probabilities of the unary without the layer."""
        nats = UNARY_NATS * (unary.double() if unary.is_cpu else unary.float())
        shape: Shape = "partial" if self.unary_leaves_out else "wide"
        with without_autocast(unary.device):
            return log_sinkhorn(-nats, outer_mask(source.mask, target.mask), shape, _SINKHORN_ITERATIONS)

    def _unary_loss(self, source: Side, target: Side, truth: Tensor, inputs: dict[str, Tensor] | None) -> Tensor:
        """Through Sinkhorn, or with `naming` on each set's labels. `inputs` are the layer's, if they are at hand."""
        if self.namer is not None:
            return (self._naming_loss(source) + self._naming_loss(target)) / 2
        unary = (inputs or self._layer_inputs(source, target))["unary"]
        return plain_cross_entropy(self._unary_alone(unary, source, target), truth, source.mask)

    def _layer_inputs(self, source: Side, target: Side) -> dict[str, Tensor]:
        """The head."""
        features, y_features, inputs = self._features(source), self._features(target), dict[str, Tensor]()
        if features is not None and y_features is not None and self.head is not None:
            inputs |= {"x_features": self.head(features), "y_features": self.head(y_features)}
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

    def _scales(self, options: dict[str, Any]) -> list[Any]:
        """The layer's `LEARNABLE` settings. Learned as logarithms, they stay positive and move by like factors."""
        given = [options.get(name, self.config["layer"].get(name, 1.0)) for name in LEARNABLE]
        factors = zip(given, self.log_scales.exp(), strict=True)
        return [value if isinstance(value, str) else value * factor for value, factor in factors]

    def _solve(self, source: Side, target: Side, inputs: dict[str, Tensor], **options: Any) -> Matching:
        """`options` override the layer's for this call."""
        if self.config.get("untrained"):
            return self._untrained(source, target, inputs.get("known"), **options)
        arguments = inputs | {"x_mask": source.mask, "y_mask": target.mask}
        if self.config.get("scores"):
            rate = UNARY_NATS * self.log_scales[LEARNABLE.index("unary_scale")].exp()
            arguments["scores"] = -rate * arguments.pop("unary")
        for name in LEARNABLE:
            check_learnable(name, options.get(name, 1.0))
        fixed = {name: value for name, value in options.items() if name not in LEARNABLE}
        own, scales = replace(self._options, **fixed) if fixed else self._options, self._scales(options)
        return apply_layer(own, scales, self.network, self.training, source.points, target.points, arguments)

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
        if self.namer is None:
            raise ValueError("only a model with naming=True names points")
        side = collate_side([_keypoints("points", points)], self.image_size).to(self.log_scales.device)
        chances = self.namer(side.points, side.mask, self._features(side))
        labels = likeliest(chances[:, None] - LEAST_PROBABILITY, side.mask)[0, 0]
        return labels, take_matched(chances[0], labels)


def _keypoints(name: str, side: Any) -> Keypoints:
    return side if isinstance(side, Keypoints) else in_order(as_tensor(name, side).detach().cpu().double().numpy())
