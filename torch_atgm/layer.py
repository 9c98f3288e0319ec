"""The matching layer."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_atgm.assignment.solve import Backend
from torch_atgm.matching import Matching
from torch_atgm.modes import in_custom_function
from torch_atgm.options import LEARNABLE, Method, Motion, Options, Scales, check_learnable
from torch_atgm.pipeline.inputs import Inputs, gather_inputs
from torch_atgm.pipeline.route import run_method
from torch_atgm.pipeline.settings import Settings
from torch_atgm.steps.matcher import Dropout
from torch_atgm.steps.network import VERSION, learnable_network, upgraded
from torch_atgm.steps.pairs import EnergyFunction

# In training, this share of the pairs gets no geometry, so that the features must explain those by themselves.
_GEOMETRY_DROPOUT = 0.5


class ATGMLayer(nn.Module):
    """Matches two point sets, differentiably.

    Args:
        method: "frank_wolfe" takes a fixed number of steps on any device; "multistart" also searches from many poses;
            "paper" is the published algorithm.
        max_rotation: how many degrees y may be turned against x. None allows any turn, but one beyond 45 degrees must
            fit clearly better. At 180 no turn is preferred.
        mirror: whether y may be a mirror image of x.
        partial: whether points on either side may stay unmatched.
        unmatched_cost: with `partial`, the cost in nats of leaving a point out. Higher matches more.
        lap: "auto" for the fastest exact assignment solver on the device, or "scipy".
        outlier_rounds: rounds of outlier removal, for the paper's method.
        unary_scale: "auto" fits the unary's weight to each pair. At a number s, a cost of 1 is worth 4 s nats.
        edge_scale, shift_scale, prior_scale: factors on F, G and the prior.
        temperature: divides the costs behind `log_probs`. It and the four scales may be `nn.Parameter`s.
        memory_limit_gb: a call that would need more working memory is refused, and so is a dense field.
        progress: whether a long match shows its progress on standard error.
        learn_weights: whether the network that gives S is the layer's parameters, starting from the shipped values.
        motion: all that may carry x to y: "smooth", "rigid", "similarity", "affine" or "projective".
        max_shift: x and y share a frame and a unit, and no point moves farther than this.
        feature_dim: the layer learns from `x_features` and `y_features` of this width. It implies `learn_weights`.
    """

    def __init__(
        self,
        *,
        method: Method = "multistart",
        max_rotation: float | None = None,
        mirror: bool = False,
        partial: bool = False,
        unmatched_cost: float = 3.0,
        lap: Backend = "auto",
        outlier_rounds: int = 0,
        unary_scale: Literal["auto"] | float | Tensor = "auto",
        edge_scale: float | Tensor = 1.0,
        shift_scale: float | Tensor = 1.0,
        prior_scale: float | Tensor = 1.0,
        temperature: float | Tensor = 1.0,
        memory_limit_gb: float = 16.0,
        progress: bool = False,
        learn_weights: bool = False,
        motion: Motion = "smooth",
        max_shift: float | None = None,
        feature_dim: int | None = None,
    ) -> None:
        super().__init__()
        self._options = Options(
            method=method,
            max_rotation=max_rotation,
            partial=partial,
            unmatched_cost=unmatched_cost,
            lap=lap,
            outlier_rounds=outlier_rounds,
            memory_limit_gb=memory_limit_gb,
            mirror=mirror,
            progress=progress,
            learn_weights=learn_weights or feature_dim is not None,
            motion=motion,
            max_shift=max_shift,
            feature_dim=feature_dim,
        )
        self.network = learnable_network(feature_dim) if self._options.learn_weights else None
        # Which shipped weights it uses. torch saves `_version` in a `state_dict`'s metadata; release 0.4 saved 1.
        self._version = VERSION
        values = unary_scale, edge_scale, shift_scale, prior_scale, temperature
        for name, value in zip(LEARNABLE, values, strict=True):
            check_learnable(name, value)
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Options.__dataclass_fields__:  # it would be stored and silently ignored
            raise AttributeError(f"{name} is fixed when the layer is built; make a new ATGMLayer({name}=...)")
        if name in LEARNABLE:
            check_learnable(name, value)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "_effort"})
        self.network = upgraded(getattr(self, "network", None))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:
        use_weights(self, metadata.get("version", self._version))
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def forward(
        self,
        x: Tensor | None = None,
        y: Tensor | None = None,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
        unary: Tensor | None = None,
        edge_weights: Tensor | None = None,
        shift_weights: Tensor | None = None,
        *,
        known: Tensor | None = None,
        x_features: Tensor | None = None,
        y_features: Tensor | None = None,
        x_edges: Tensor | None = None,
        y_edges: Tensor | None = None,
        scores: Tensor | None = None,
        terms: Sequence[EnergyFunction] | EnergyFunction | None = None,
    ) -> Matching:
        """Match x (B, m, d) to y (B, n, d), or one pair without B.

        Args:
            x_mask, y_mask: (B, m) and (B, n), True for a real point. Padding may hold anything.
            unary: (B, m, n) node costs, lower is better; +inf forbids a match.
            edge_weights, shift_weights: S of F and S-bar of G, (B, m, m) or (m, m), non-negative.
            known: (B, m) a partner that is certain, or -1.
            x_features, y_features: (B, m, c) and (B, n, c) descriptors in place of `unary`; uint8 is bits, or SIFT.
            x_edges, y_edges: (B, m, m) and (B, n, n) graphs, directed or not; 0 is no edge. x and y may then be None.
            scores: (B, m, n) logits in nats, as one gives them to Sinkhorn's algorithm, in place of `unary`.
            terms: functions from the (B, m, n) soft match to a (B,) energy in nats, which the steps also minimise.
        """
        arguments = {"x_mask": x_mask, "y_mask": y_mask, "known": known}
        arguments |= {"unary": unary, "scores": scores, "x_features": x_features, "y_features": y_features}
        arguments |= {"edge_weights": edge_weights, "shift_weights": shift_weights}
        arguments |= {"x_edges": x_edges, "y_edges": y_edges}
        inputs = gather_inputs(x, y, self._options.feature_dim, terms, **arguments)
        return run_method(inputs, self._options, self._settings(inputs))

    def _settings(self, inputs: Inputs) -> Settings:
        unary, edge, shift, prior, temperature = (getattr(self, name) for name in LEARNABLE)
        fit_unary = isinstance(unary, str)
        scales, dropout = Scales(1.0 if fit_unary else unary, edge, shift, prior), self._dropout(inputs)
        return Settings(scales, temperature, fit_unary, self.network, dropout, in_custom_function(), self._version)

    def _dropout(self, inputs: Inputs) -> Dropout:
        if not self.training or self.network is None or (inputs.unary is None and inputs.x_features is None):
            return Dropout(mean=self.training and self.network is None)
        return Dropout(torch.rand(inputs.x.shape[0], device=inputs.x.device) >= _GEOMETRY_DROPOUT)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self._options).items())


def use_weights(layer: ATGMLayer, version: int) -> ATGMLayer:
    """The same `layer`, which from now on has the shipped weights of this `version`."""
    if version > VERSION:
        raise ValueError("the layer was saved with the weights of a later release; upgrade torch-atgm")
    layer._version = version
    return layer


def variant(layer: ATGMLayer, **changes: Any) -> ATGMLayer:
    """A layer with other options or scales, which shares the network of this one."""
    twin = copy.copy(layer)
    if fixed := {name: value for name, value in changes.items() if name not in LEARNABLE}:
        twin._options = replace(layer._options, **fixed)
    for name in changes.keys() - fixed.keys():
        check_learnable(name, changes[name])
        vars(twin)[name] = changes[name]  # the two share their dictionaries of parameters and buffers
    return twin
