"""The matching layer."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_atgm.assignment.solve import Backend
from torch_atgm.eager import run_eagerly
from torch_atgm.matching import Matching
from torch_atgm.options import LEARNABLE, Method, Motion, Options, check_learnable
from torch_atgm.pipeline.custom_op import has_fixed_form, match_in_graph
from torch_atgm.pipeline.run import run_match, run_steps
from torch_atgm.search.effort import Effort
from torch_atgm.steps.network import as_parameters, flattened


class ATGMLayer(nn.Module):
    """Matches two point sets, differentiably.

    Args:
        method: "frank_wolfe" takes a fixed number of steps on any device; "multistart" also searches from many poses;
            "paper" is the published algorithm.
        max_rotation: how many degrees y may be turned against x; 180 means any.
        mirror: whether y may be a mirror image of x.
        partial: whether points on either side may stay unmatched.
        unmatched_cost: with `partial`, the price in nats of leaving a point out. Higher matches more.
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
    """

    def __init__(
        self,
        *,
        method: Method = "multistart",
        max_rotation: float = 45.0,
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
            learn_weights,
            motion,
            max_shift,
        )
        self._effort = Effort()
        self.network = as_parameters() if learn_weights else None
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
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_effort"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_effort": Effort()})  # it belongs to the release, not to the saved layer
        if not hasattr(self, "network"):  # pickled before there was one
            self.network = None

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
    ) -> Matching:
        """Match x (B, m, d) to y (B, n, d), or one pair without B.

        Args:
            x_mask, y_mask: (B, m) and (B, n), True for a real point. Padding may hold anything.
            unary: (B, m, n) node costs, lower is better; +inf forbids a match.
            edge_weights, shift_weights: S of F and S-bar of G, (B, m, m) or (m, m), non-negative.
            known: (B, m) a partner that is certain, or -1.
            x_features, y_features: (B, m, c) and (B, n, c) descriptors in place of `unary`; uint8 is bits, or SIFT.
            x_edges, y_edges: (B, m, m) and (B, n, n) graphs, directed or not; 0 is no edge. x and y may then be None.
        """
        optional = {"unary": unary, "edge_weights": edge_weights, "shift_weights": shift_weights}
        optional |= {
            "x_mask": x_mask,
            "y_mask": y_mask,
            "known": known,
            "x_features": x_features,
            "y_features": y_features,
        }
        learned = [getattr(self, name) for name in LEARNABLE]
        network = None if self.network is None else flattened(self.network)
        has_edges = x_edges is not None or y_edges is not None
        if has_edges and self._options.method == "paper":
            raise ValueError("x_edges and y_edges need another method: the paper's reads only coordinates")
        if has_edges and self._options.motion != "smooth":
            raise ValueError("x_edges and y_edges need motion='smooth': the steps that read them bend x freely")
        if has_edges or self._options.method == "frank_wolfe":
            return run_steps(self._options, learned, network, x, y, x_edges=x_edges, y_edges=y_edges, **optional)
        if torch.compiler.is_compiling() and has_fixed_form(x, y, optional):
            return match_in_graph(self._options, learned, network, x, y, **optional)
        return run_eagerly(run_match, self._options, self._effort, learned, network, x, y, **optional)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self._options).items())
