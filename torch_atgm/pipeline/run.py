"""One call of the layer, from its arguments to its result."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_atgm.matching import Matching
from torch_atgm.options import LEARNABLE, Options, Settings, check_learnable
from torch_atgm.pipeline.batching import split_batch, working_dtype
from torch_atgm.pipeline.fields import BatchFields, in_custom_function
from torch_atgm.pipeline.inputs import gather_inputs
from torch_atgm.pipeline.interrupts import interruptible
from torch_atgm.pipeline.routing import solve_chunk
from torch_atgm.pipeline.stepping import match_by_steps
from torch_atgm.search.effort import Effort
from torch_atgm.search.problem import Scales
from torch_atgm.tensors import readable, to_host, without_autocast


def run_steps(
    options: Options, learned: Sequence[Any], network: Tensor | None, x: Any, y: Any, **optional: Any
) -> Matching:
    """Through the steps alone. `learned` are the values of the `LEARNABLE` settings."""
    cut_off = not torch.compiler.is_compiling() and in_custom_function()
    inputs = gather_inputs(x, y, **optional)
    with without_autocast(inputs.x.device):
        settings = _settings(learned, network, inputs.x, inputs.step_dtype, readable(inputs.x))
        return match_by_steps(inputs, options, settings, cut_off)


def run_match(
    options: Options, effort: Effort, learned: Sequence[Any], network: Tensor | None, x: Any, y: Any, **optional: Any
) -> Matching:
    """Through the search, or the paper's method."""
    grad, cut_off = torch.is_grad_enabled() and not torch.is_inference_mode_enabled(), in_custom_function()
    # The solver needs autograd, which cannot record inference tensors; copies made in here are ordinary ones.
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        inputs = gather_inputs(x, y, **optional)
        tensors = [value for value in (*vars(inputs).values(), *learned, network) if isinstance(value, Tensor)]
        tracked = any((grad and value.requires_grad) or unpack_dual(value).tangent is not None for value in tensors)
        # Without a graph to build, inference mode is a quarter faster.
        mode = nullcontext() if tracked or options.method == "paper" else torch.inference_mode()
        with mode, without_autocast(inputs.x.device), interruptible():
            settings = _settings(learned, network, inputs.x, working_dtype(inputs, options), True)
            chunks = split_batch(inputs, options, settings.scales, effort, settings.fit_unary)
            if network is not None and network.requires_grad:
                chunks = [replace(chunk, tracked=True) for chunk in chunks]
            parts = [part for chunk in chunks for part in solve_chunk(chunk, options, settings, inputs.step_dtype)]
        return BatchFields(inputs, parts, tensors, options.memory_limit_gb).matching(cut_off)


def _settings(
    learned: Sequence[Any], network: Tensor | None, like: Tensor, dtype: torch.dtype, check: bool
) -> Settings:
    """The scales and the temperature as they are now. An optimiser's step past zero counts as zero."""
    values: list[Tensor | float] = []
    for name, value in zip(LEARNABLE, learned, strict=True):
        if check:
            check_learnable(name, value)
        if isinstance(value, Tensor):
            value = value.to(dtype).to(like.device).reshape(()).clamp_min(1e-6 if name == "temperature" else 0)
        values.append(1.0 if isinstance(value, str) else value)
    named = {name: value for name, value in zip(LEARNABLE, values, strict=True) if isinstance(value, Tensor)}
    if network is not None:
        named["a weight of the network for S"] = network.sum().to(dtype).to(like.device)
    if check and named and not all(finite := to_host(torch.stack(list(named.values())).isfinite())):
        raise ValueError(f"{list(named)[finite.index(False)]} is not finite; lower the learning rate")
    return Settings(Scales(*values[:-1]), values[-1], isinstance(learned[0], str), network)
