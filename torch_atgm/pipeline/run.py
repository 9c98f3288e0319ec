"""One call of the layer: check the inputs, run the method, and hand its answer to the result.

The default method runs the steps on the whole padded batch. It then searches the pairs that they leave in doubt, and
takes the search's answer where that is decisive.
"""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_atgm.matching import Matching
from torch_atgm.options import Options, warn
from torch_atgm.paper.outputs import paper_outputs
from torch_atgm.pipeline.batching import split_batch, working_dtype
from torch_atgm.pipeline.faults import checked
from torch_atgm.pipeline.fields import Answer, Fields, in_custom_function
from torch_atgm.pipeline.inputs import Inputs, gather_inputs
from torch_atgm.pipeline.interrupts import interruptible
from torch_atgm.pipeline.memory import check_step_memory, steps_can_take
from torch_atgm.pipeline.parts import Part, assemble, in_chunk_order
from torch_atgm.pipeline.settings import LayerState, Settings, read_settings
from torch_atgm.pipeline.step_inputs import step_pairs
from torch_atgm.search.constants import VERIFICATION
from torch_atgm.search.run import search
from torch_atgm.steps.network import shipped_network
from torch_atgm.steps.result import StepResult
from torch_atgm.steps.solve import solve
from torch_atgm.tensors import readable, to_device, to_host, without_autocast

# The steps have settled a pair if they are this sure of the average point, and match this share of the smaller set,
# mostly as the features would by themselves. On geometry alone, the search is the stronger.
_SURE, _MATCHED = 0.85, 0.3
# Or if they are fairly sure, and expect so many matches right. The search would grow from those, and end the same.
_FAIRLY_SURE, _PLENTY = 0.8, 60
# On a large pair the steps weigh good descriptors better than the search, which must expect so many times as much.
_MARGIN = 1.25


def run_steps(options: Options, state: LayerState, x: Any, y: Any, **optional: Any) -> Matching:
    """Through the steps alone. This is plain tensor code, which reads nothing from a device."""
    cut_off = not torch.compiler.is_compiling() and in_custom_function()
    inputs = gather_inputs(x, y, options.feature_dim, **optional)
    with without_autocast(inputs.x.device):
        settings = read_settings(state, inputs.x, inputs.step_dtype, readable(inputs.x))
        check_step_memory(inputs, options, settings)
        inputs, sound, forbidding = checked(inputs, options, readable(inputs.x))
        answer = Answer(_steps(inputs, options, settings, forbidding), sound=sound)
    return Fields(inputs, options, settings, answer).matching(cut_off)


def run_match(options: Options, state: LayerState, x: Any, y: Any, **optional: Any) -> Matching:
    """Through the default method or the paper's, both of which read from the device."""
    grad, cut_off = torch.is_grad_enabled() and not torch.is_inference_mode_enabled(), in_custom_function()
    # The solver needs autograd, which cannot record inference tensors; copies made in here are ordinary ones.
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        inputs = gather_inputs(x, y, **optional)
        given = [*inputs.tensors().values(), *state.values, *(state.network.tensors() if state.network else ())]
        tensors = [value for value in given if isinstance(value, Tensor)]
        tracked = any((grad and value.requires_grad) or unpack_dual(value).tangent is not None for value in tensors)
        # Without a graph to build, inference mode is a quarter faster.
        mode = nullcontext() if tracked or options.method == "paper" else torch.inference_mode()
        with mode, without_autocast(inputs.x.device), interruptible():
            settings = read_settings(state, inputs.x, working_dtype(inputs, options), True)
            inputs, _, forbidding = checked(inputs, options, True)
            if options.method == "paper":
                answer = _paper(inputs, options, settings)
            else:
                answer = _default(inputs, options, settings, forbidding)
        return Fields(inputs, options, settings, answer).matching(cut_off)


def _steps(inputs: Inputs, options: Options, settings: Settings, forbidding: bool) -> StepResult | None:
    if inputs.is_empty:
        return None
    pairs = step_pairs(inputs, options, settings, forbidding)
    network = shipped_network(pairs.x.device, pairs.x.dtype) if settings.network is None else settings.network
    return StepResult(solve(pairs, network, settings.temperature), options.lap, settings.keep, settings.mean_of_dropout)


def _paper(inputs: Inputs, options: Options, settings: Settings) -> Answer:
    parts = [
        Part(chunk, list(range(len(chunk.members))), paper_outputs(chunk.problem, options, settings.temperature))
        for chunk in split_batch(inputs, options, settings)
    ]
    return Answer(None, parts, steps_only=False)


def _default(inputs: Inputs, options: Options, settings: Settings, forbidding: bool) -> Answer:
    # A unary in the caller's own nats belongs to the search's model.
    has_unary = settings.fit_unary and (inputs.unary is not None or inputs.x_features is not None)
    steps = _steps(inputs, options, settings, forbidding) if has_unary and steps_can_take(inputs, options) else None
    if steps is None:
        if settings.network is not None and not inputs.is_empty:
            warn("learn_weights has no effect here, since only the search ran; use method='frank_wolfe' to train it")
        return Answer(None, _searched(inputs, options, settings, None, None), steps_only=False)
    if options.motion != "smooth":  # only the search can hold a motion
        return Answer(None, _searched(inputs, options, settings, None, steps.indices()), steps_only=False)

    expected, follows_unary = steps.confidence().detach().sum(1), steps.follows_unary()
    fewer = torch.minimum(inputs.x_mask.sum(1), inputs.y_mask.sum(1))
    mean = expected / (steps.indices() >= 0).sum(1).clamp_min(1)
    sure, plenty = (mean >= _SURE) & (expected >= _MATCHED * fewer), (mean >= _FAIRLY_SURE) & (expected >= _PLENTY)
    settled = to_host(follows_unary & (sure | plenty))
    doubtful = [pair for pair, is_settled in enumerate(settled) if not is_settled]
    if not (parts := _searched(inputs, options, settings, doubtful, steps.indices()) if doubtful else []):
        return Answer(steps, steps_only=False)

    large = [pair for part in parts if part.chunk.problem.large for pair in part.members]
    decisive = assemble("geometric_evidence", inputs, parts) > VERIFICATION.decisive
    surer = assemble("confidence", inputs, parts).sum(1) > _MARGIN * expected if large else decisive
    is_large = to_device(torch.tensor([pair in large for pair in range(len(settled))]), expected)
    return Answer(steps, parts, decisive & (~is_large | ~follows_unary | surer), steps_only=False)


def _searched(
    inputs: Inputs, options: Options, settings: Settings, members: list[int] | None, hints: Tensor | None
) -> list[Part]:
    """The search's answers for these `members` of the batch, or for all. `hints` are (B, m) likely partners or -1."""
    parts = []
    for chunk in split_batch(inputs, options, settings, members):
        own_hints = None if hints is None else in_chunk_order(chunk, hints, inputs.y.shape[1])
        found = search(chunk.problem, options, chunk.effort, settings.temperature, own_hints)
        parts += [Part(chunk, places, outputs) for places, outputs in found]
    return parts
