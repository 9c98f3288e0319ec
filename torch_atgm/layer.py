"""The matching layer."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_atgm.assignment.solve import Backend
from torch_atgm.eager import run_eagerly
from torch_atgm.matching import Matching
from torch_atgm.options import LEARNABLE, Method, Motion, Options, Scales, check_learnable
from torch_atgm.pipeline.custom_op import has_fixed_form, match_in_graph
from torch_atgm.pipeline.inputs import gather_inputs
from torch_atgm.pipeline.run import run_match
from torch_atgm.pipeline.settings import Settings
from torch_atgm.pipeline.stepping import run_steps
from torch_atgm.steps.matcher import Dropout
from torch_atgm.steps.network import Network, learnable_network, upgraded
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
        memory_limit_gb: a pair that would need more working memory is refused, and so is a dense field.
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
            method,
            max_rotation,
            partial,
            unmatched_cost,
            lap,
            outlier_rounds,
            memory_limit_gb,
            mirror,
            progress,
            learn_weights or feature_dim is not None,
            motion,
            max_shift,
            feature_dim,
        )
        self.network = learnable_network(feature_dim) if self._options.learn_weights else None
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
        arguments = {"x_mask": x_mask, "y_mask": y_mask, "known": known, "terms": terms}
        arguments |= {"unary": unary, "scores": scores, "x_features": x_features, "y_features": y_features}
        arguments |= {"edge_weights": edge_weights, "shift_weights": shift_weights}
        arguments |= {"x_edges": x_edges, "y_edges": y_edges}
        values = [getattr(self, name) for name in LEARNABLE]
        return apply_layer(self._options, values, self.network, self.training, x, y, arguments)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self._options).items())


def apply_layer(
    options: Options,
    values: Sequence[Any],
    network: Network | None,
    training: bool,
    x: Any,
    y: Any,
    arguments: dict[str, Any],
) -> Matching:
    """The layer as a function of the `values` of its `LEARNABLE` settings, and of its `network`."""
    arguments = {name: value for name, value in arguments.items() if value is not None}
    fit_unary = isinstance(values[0], str)
    scales = Scales(1.0 if fit_unary else values[0], *values[1:-1])
    settings = Settings(scales, values[-1], fit_unary, network, _dropout(network, training, arguments))

    terms = arguments.pop("terms", None)
    has_terms = terms is not None and not (isinstance(terms, list | tuple) and len(terms) == 0)
    has_others = any(name in arguments for name in ("scores", "x_edges", "y_edges"))
    if options.method == "frank_wolfe" or options.feature_dim is not None or has_terms or has_others:
        inputs = gather_inputs(x, y, options.feature_dim, terms, **arguments)
        if (options.method == "paper" or options.motion != "smooth") and inputs.needs_steps is not None:
            options.check_steps(inputs.needs_steps)
        return run_steps(options, settings, inputs)
    if torch.compiler.is_compiling() and has_fixed_form(x, y, arguments):
        return match_in_graph(options, settings, x, y, **arguments)
    return run_eagerly(run_match, options, settings, x, y, **arguments)


def _dropout(network: Network | None, training: bool, arguments: dict[str, Any]) -> Dropout:
    learned = next((arguments[name] for name in ("scores", "unary", "x_features") if name in arguments), None)
    if not training or network is None or not isinstance(learned, Tensor):
        return Dropout(mean=training and network is None)
    return Dropout((torch.rand(learned.shape[:-2], device=learned.device) >= _GEOMETRY_DROPOUT).reshape(-1))
