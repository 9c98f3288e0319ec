"""The default method, which reads from the device.

It runs the steps on the whole padded batch. It then searches the pairs that they leave in doubt, and
takes the search's answer where its evidence outweighs the steps' odds against it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_atgm.matching import Matching
from torch_atgm.modes import to_host, without_autocast
from torch_atgm.options import Options, warn
from torch_atgm.pipeline.faults import checked, checked_settings
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.pipeline.step_fields import StepFields, is_tracked
from torch_atgm.pipeline.stepping import check_bytes, take_steps
from torch_atgm.pose.method import MotionFields
from torch_atgm.search.batching import split_batch, working_dtype
from torch_atgm.search.constants import VERIFICATION
from torch_atgm.search.fields import DefaultFields, OverruledMotionFields, SearchFields
from torch_atgm.search.interrupts import interruptible
from torch_atgm.search.parts import Part, Searched, in_chunk_order
from torch_atgm.search.priors import search_under_priors
from torch_atgm.search.repeats import same_place
from torch_atgm.search.run import search
from torch_atgm.search.settling import are_settled, follows_unary
from torch_atgm.steps.matcher import Outcome
from torch_atgm.tensors import take_rows, to_device

# Comparing more descriptors than this would take minutes. The search reads only a sample of them.
_MOST_ENTRIES = 1 << 32
# On a large pair the steps weigh good descriptors better than the search, which must expect so many times as much.
_MARGIN = 1.25
# No match counts as surer than this against the other method's.
_SUREST = 0.99


@contextmanager
def solving(inputs: Inputs, options: Options, settings: Settings) -> Iterator[tuple[Inputs, Settings]]:
    """Gives the checked `inputs` and `settings`, in the mode in which a method on the host solves."""
    grad = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    given = [*inputs.tensors().values(), *settings.scales, settings.temperature]
    given += settings.network.tensors() if settings.network else []
    tensors = [value for value in given if isinstance(value, Tensor)]
    # The solver needs autograd, which cannot record inference tensors; copies made in here are ordinary ones.
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        tracked = any((grad and value.requires_grad) or unpack_dual(value).tangent is not None for value in tensors)
        # Without a graph to build, inference mode is a quarter faster.
        mode = nullcontext() if tracked or options.method == "paper" else torch.inference_mode()
        with mode, without_autocast(inputs.x.device), interruptible():
            settings = checked_settings(settings, inputs.x, working_dtype(inputs, options), True)
            yield checked(inputs, options, True), settings


def run_default(inputs: Inputs, options: Options, settings: Settings) -> Matching:
    if _suits_consensus(inputs, options, settings):
        return _run_with_motion(inputs, options, settings)
    with solving(inputs, options, settings) as (inputs, settings):
        steps = None if inputs.is_empty else _first_steps(inputs, options, settings)
        searched = _default(inputs, options, settings, steps)
    if steps is None or options.motion != "smooth":  # the steps gave only hints
        return SearchFields(inputs, options, settings, searched).matching()
    return DefaultFields(inputs, options, settings, steps, searched).matching()


def _has_unary(inputs: Inputs, settings: Settings) -> bool:
    """A unary in the caller's own nats belongs to the search's model."""
    return settings.fit_unary and (inputs.unary is not None or inputs.x_features is not None)


def _suits_consensus(inputs: Inputs, options: Options, settings: Settings) -> bool:
    """Only the search holds a pose within `max_shift`, or lets known pairs lift `max_rotation`."""
    if options.motion in ("smooth", "projective") or options.max_shift is not None or inputs.known is not None:
        return False
    return _has_unary(inputs, settings) and not inputs.is_empty and _fits(MotionFields, inputs, options, settings)


def _fits(fields: type[StepFields], inputs: Inputs, options: Options, settings: Settings) -> bool:
    """Whether the steps can take each pair. A batch that is too large is refused, lest its size change an answer."""
    (count, m), n, limit = inputs.x.shape[:2], inputs.y.shape[1], options.memory_limit_gb
    needed = fields.bytes_for(inputs, is_tracked(inputs, settings))
    if needed > count * limit * 2**30 or m * n > _MOST_ENTRIES:
        return False
    check_bytes(needed, count, m, n, False, limit)
    return True


def _run_with_motion(inputs: Inputs, options: Options, settings: Settings) -> Matching:
    with solving(inputs, options, settings) as (inputs, settings):
        steps = MotionFields.solve(inputs, options, settings)
        doubtful = [pair for pair, in_doubt in enumerate(to_host(steps.evidence() <= 0)) if in_doubt]
        found = _searched(inputs, options, settings, doubtful, steps.indices()) if doubtful else Searched([])
        # Where neither shows anything, the search is the stronger on small pairs, and the consensus on large ones.
        small = [pair for part in found.parts if not part.chunk.problem.large for pair in part.members]
        is_small = to_device(torch.tensor([pair in small for pair in range(len(inputs.x))]), inputs.x)
        found = found._replace(overruled=is_small | (found.field("geometric_evidence", inputs) > 0))
    if not any(to_host(found.overruled)):  # type: ignore[arg-type]
        return MotionFields(inputs, options, settings, steps).matching()
    return OverruledMotionFields(inputs, options, settings, steps, found).matching()


def _first_steps(inputs: Inputs, options: Options, settings: Settings) -> Outcome | None:
    if _has_unary(inputs, settings) and _fits(StepFields, inputs, options, settings):
        return take_steps(inputs, options, settings)
    if settings.network is not None:
        warn("learn_weights has no effect here, since only the search ran; use method='frank_wolfe' to train it")
    return None


def _default(inputs: Inputs, options: Options, settings: Settings, steps: Outcome | None) -> Searched:
    if steps is None or options.motion != "smooth":
        return _searched(inputs, options, settings, None, None if steps is None else steps.indices())

    settled = to_host(are_settled(inputs, steps))
    doubtful = [pair for pair, is_settled in enumerate(settled) if not is_settled]
    found = _searched(inputs, options, settings, doubtful, steps.indices()) if doubtful else Searched([])
    if not found.parts:
        return found

    large = [pair for part in found.parts if part.chunk.problem.large for pair in part.members]
    is_large = to_device(torch.tensor([pair in large for pair in range(len(settled))]), inputs.x)
    evidence, confidence = found.field("geometric_evidence", inputs), found.field("confidence", inputs)
    against = _odds_against(steps, found.field("indices", inputs), confidence)
    surer = confidence.sum(1) > _MARGIN * steps.confidence().detach().sum(1)
    outweighs = (evidence - against > VERIFICATION.decisive) & (~is_large | surer)
    # Steps that do not follow the features rest on geometry, where the search is the stronger.
    return found._replace(overruled=torch.where(follows_unary(steps), outweighs, evidence > VERIFICATION.decisive))


def _odds_against(steps: Outcome, others: Tensor, confidence: Tensor) -> Tensor:
    """(B,) nats by which the features side with the steps, against the (B, m) `others` partners of this `confidence`.

    Where the two answers differ, each counts its matches that the features chose as well. Keypoints that nearly
    coincide are one place, and a choice between those is no difference.
    """

    def nats(sure: Tensor, counted: Tensor) -> Tensor:
        return -(-sure.detach().clamp_max(_SUREST) * counted).log1p().sum(1)

    y, partners = steps.pairs.y.detach(), steps.indices()
    apart = (take_rows(y, others) - take_rows(y, partners)).norm(dim=2)
    differs = (others >= 0) & ((partners < 0) | (apart > same_place(steps.pairs)))
    own, theirs = nats(steps.confidence(), differs & steps.is_best()), nats(confidence, differs & steps.is_best(others))
    return (own - theirs).clamp_min(0)


def _searched(
    inputs: Inputs, options: Options, settings: Settings, members: list[int] | None, hints: Tensor | None
) -> Searched:
    """The search's answers for these `members` of the batch, or for all. `hints` are (B, m) likely partners or -1."""

    def parts_of(own: Options, pairs: list[int] | None) -> list[Part]:
        parts = []
        for chunk in split_batch(inputs, own, settings, pairs):
            own_hints = None if hints is None else in_chunk_order(chunk, hints, inputs.y.shape[1])
            found = search(chunk.problem, own, chunk.effort, settings.temperature, own_hints)
            parts += [Part(chunk, places, outputs) for places, outputs in found]
        return parts

    return search_under_priors(parts_of, inputs, options, members)
