"""The matching layer."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_atgm.assignment.solve import Backend
from torch_atgm.eager import run_eagerly
from torch_atgm.matching import Matching
from torch_atgm.model.problem import Scales
from torch_atgm.options import LEARNABLE, Method, Options, check_learnable
from torch_atgm.paper.algorithm import solve_paper
from torch_atgm.pipeline.batching import Chunk, split_batch
from torch_atgm.pipeline.fields import BatchFields
from torch_atgm.pipeline.inputs import gather_inputs
from torch_atgm.pipeline.outputs import ChunkOutputs
from torch_atgm.solver.effort import Effort
from torch_atgm.solver.multistart import solve_multistart
from torch_atgm.tensors import to_host


class ATGMLayer(nn.Module):
    """Matches two point sets, differentiably.

    Args:
        method: "multistart" searches from many poses; "paper" is the published algorithm.
        max_rotation: how many degrees y may be turned against x; 180 means any.
        partial: whether points on either side may stay unmatched.
        unmatched_cost: with `partial`, the price in nats of leaving a point out. Higher matches more.
        lap: "auto" for the fastest exact assignment solver on the device, or "scipy".
        outlier_rounds: rounds of outlier removal, for the paper's method.
        unary_scale, edge_scale, shift_scale, prior_scale: factors on the unary, F, G and the smoothness prior.
        temperature: divides the costs behind `log_probs`. It and the four scales may be `nn.Parameter`s.
        memory_limit_gb: a pair that would need more working memory is refused.
    """

    def __init__(
        self,
        *,
        method: Method = "multistart",
        max_rotation: float = 45.0,
        partial: bool = False,
        unmatched_cost: float = 3.0,
        lap: Backend = "auto",
        outlier_rounds: int = 0,
        unary_scale: float | Tensor = 1.0,
        edge_scale: float | Tensor = 1.0,
        shift_scale: float | Tensor = 1.0,
        prior_scale: float | Tensor = 1.0,
        temperature: float | Tensor = 1.0,
        memory_limit_gb: float = 16.0,
    ) -> None:
        super().__init__()
        self._options = Options(method, max_rotation, partial, unmatched_cost, lap, outlier_rounds, memory_limit_gb)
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

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
        unary: Tensor | None = None,
        edge_weights: Tensor | None = None,
        shift_weights: Tensor | None = None,
    ) -> Matching:
        """Match x (B, m, d) to y (B, n, d), or one pair without B.

        Args:
            x_mask, y_mask: (B, m) and (B, n), True for a real point. Padding may hold anything.
            unary: (B, m, n) node costs, lower is better; +inf forbids a match.
            edge_weights, shift_weights: S of F and S-bar of G, (B, m, m) or (m, m), non-negative.
        """
        optional = {"unary": unary, "edge_weights": edge_weights, "shift_weights": shift_weights}
        return run_eagerly(self._match, x, y, x_mask=x_mask, y_mask=y_mask, **optional)

    def _match(self, x: Any, y: Any, **optional: Any) -> Matching:
        grad = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        # The solver needs autograd, which cannot record inference tensors; copies made in here are ordinary ones.
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            inputs = gather_inputs(x, y, **optional)
            *scales, temperature = learned = self._learned(inputs.x.device)
            chunks = split_batch(inputs, self._options, Scales(*scales), self._effort)
            parts = [ChunkOutputs(chunk, *self._solve(chunk), temperature) for chunk in chunks]
            tensors = [value for value in (*vars(inputs).values(), *learned) if isinstance(value, Tensor)]
            return BatchFields(inputs, parts, tensors).matching()

    def _learned(self, device: torch.device) -> list[Tensor | float]:
        """The scales and the temperature as they are now. An optimiser's step past zero counts as zero."""
        values: list[Tensor | float] = []
        for name in LEARNABLE:
            value = getattr(self, name)
            check_learnable(name, value)
            if isinstance(value, Tensor):
                value = value.to(device, torch.float64).reshape(()).clamp_min(1e-6 if name == "temperature" else 0)
            values.append(value)
        tensors = {name: value for name, value in zip(LEARNABLE, values, strict=True) if isinstance(value, Tensor)}
        if tensors and not all(finite := to_host(torch.stack(list(tensors.values())).isfinite())):
            raise ValueError(f"{list(tensors)[finite.index(False)]} is not finite; lower the learning rate")
        return values

    def _solve(self, chunk: Chunk) -> tuple[Tensor, Tensor | None]:
        if self._options.method == "paper":
            return solve_paper(chunk.problem, self._options.outlier_rounds)[:2]
        return solve_multistart(chunk.problem, chunk.effort), None

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self._options).items())
