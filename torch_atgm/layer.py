"""The matching layer."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_atgm.assignment.solve import Backend
from torch_atgm.eager import run_eagerly
from torch_atgm.matching import Matching
from torch_atgm.model.problem import Scales
from torch_atgm.options import LEARNABLE, Method, Options, check_learnable
from torch_atgm.pipeline.batching import split_batch, working_dtype
from torch_atgm.pipeline.fields import BatchFields, in_custom_function
from torch_atgm.pipeline.inputs import gather_inputs
from torch_atgm.pipeline.routing import solve_chunk
from torch_atgm.solver.effort import Effort
from torch_atgm.tensors import to_host, without_autocast


class ATGMLayer(nn.Module):
    """Matches two point sets, differentiably.

    Args:
        method: "multistart" searches from many poses; "paper" is the published algorithm.
        max_rotation: how many degrees y may be turned against x; 180 means any.
        mirror: whether y may be a mirror image of x.
        partial: whether points on either side may stay unmatched.
        unmatched_cost: with `partial`, the price in nats of leaving a point out. Higher matches more.
        lap: "auto" for the fastest exact assignment solver on the device, or "scipy".
        outlier_rounds: rounds of outlier removal, for the paper's method.
        unary_scale: "auto" fits the unary's weight to each pair. A number makes a cost of 1 worth four times so many nats.
        edge_scale, shift_scale, prior_scale: factors on F, G and the prior.
        temperature: divides the costs behind `log_probs`. It and the four scales may be `nn.Parameter`s.
        memory_limit_gb: a pair that would need more working memory is refused, and so is a dense field.
        progress: whether a long match shows its progress on standard error.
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
    ) -> None:
        super().__init__()
        self._options = Options(
            method, max_rotation, partial, unmatched_cost, lap, outlier_rounds, memory_limit_gb, mirror, progress
        )
        self._effort = Effort()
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_effort": Effort()})  # it belongs to the release, not to the saved layer

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
        unary: Tensor | None = None,
        edge_weights: Tensor | None = None,
        shift_weights: Tensor | None = None,
        *,
        known: Tensor | None = None,
        x_features: Tensor | None = None,
        y_features: Tensor | None = None,
    ) -> Matching:
        """Match x (B, m, d) to y (B, n, d), or one pair without B.

        Args:
            x_mask, y_mask: (B, m) and (B, n), True for a real point. Padding may hold anything.
            unary: (B, m, n) node costs, lower is better; +inf forbids a match.
            edge_weights, shift_weights: S of F and S-bar of G, (B, m, m) or (m, m), non-negative.
            known: (B, m) a partner that is certain, or -1.
            x_features, y_features: (B, m, c) and (B, n, c) descriptors in place of `unary`; uint8 is packed bits.
        """
        optional = {"unary": unary, "edge_weights": edge_weights, "shift_weights": shift_weights}
        optional |= {"known": known, "x_features": x_features, "y_features": y_features}
        return run_eagerly(self._match, x, y, x_mask=x_mask, y_mask=y_mask, **optional)

    def _match(self, x: Any, y: Any, **optional: Any) -> Matching:
        grad, cut_off = torch.is_grad_enabled() and not torch.is_inference_mode_enabled(), in_custom_function()
        # The solver needs autograd, which cannot record inference tensors; copies made in here are ordinary ones.
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            inputs, options = gather_inputs(x, y, **optional), self._options
            with without_autocast(inputs.x.device):
                *scales, temperature = learned = self._learned(inputs.x.device, working_dtype(inputs, options))
                chunks = split_batch(inputs, options, Scales(*scales), self._effort, isinstance(self.unary_scale, str))
                parts = [part for chunk in chunks for part in solve_chunk(chunk, options, temperature)]
            tensors = [value for value in (*vars(inputs).values(), *learned) if isinstance(value, Tensor)]
            return BatchFields(inputs, parts, tensors, options.memory_limit_gb).matching(cut_off)

    def _learned(self, device: torch.device, dtype: torch.dtype) -> list[Tensor | float]:
        """The scales and the temperature as they are now. An optimiser's step past zero counts as zero."""
        values: list[Tensor | float] = []
        for name in LEARNABLE:
            value = getattr(self, name)
            check_learnable(name, value)
            if isinstance(value, Tensor):
                value = value.to(dtype).to(device).reshape(()).clamp_min(1e-6 if name == "temperature" else 0)
            values.append(1.0 if isinstance(value, str) else value)
        tensors = {name: value for name, value in zip(LEARNABLE, values, strict=True) if isinstance(value, Tensor)}
        if tensors and not all(finite := to_host(torch.stack(list(tensors.values())).isfinite())):
            raise ValueError(f"{list(tensors)[finite.index(False)]} is not finite; lower the learning rate")
        return values

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self._options).items())
