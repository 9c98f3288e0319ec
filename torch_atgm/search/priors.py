"""The search under the defaults' two priors, either of which may be false.

`max_rotation=None` expects an upright pair, and `partial=False` a partner for all of the smaller set. A pair that these
leave in doubt is searched again without them. The other answer is taken only if it has clearly more evidence.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.special import expit

from torch_atgm.modes import to_host
from torch_atgm.options import UPRIGHT, Options
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.search.completion import Completed
from torch_atgm.search.constants import DOUBT
from torch_atgm.search.outputs import Fit
from torch_atgm.search.parts import Part, Searched, assemble
from torch_atgm.tensors import to_device

# The search of some pairs of the batch, or of all, under these options.
Search = Callable[[Options, list[int] | None], list[Part]]


class _Answer(NamedTuple):
    """The `parts` that cover some pairs, and how well each of those `fits`."""

    parts: list[Part]
    fits: dict[int, Fit]

    @classmethod
    def of(cls, parts: list[Part]) -> "_Answer":
        fits = (zip(part.members, part.outputs.fits(), strict=True) for part in parts)
        return cls(parts, {pair: fit for some in fits for pair, fit in some})

    def overruled(self, other: "_Answer", pairs: list[int]) -> "_Answer":
        """With the `other` answer for these `pairs`."""
        parts = self.parts + [own for part in other.parts if (own := part.restricted(pairs)).counted]
        return _Answer(parts, self.fits | {pair: other.fits[pair] for pair in pairs})


def search_under_priors(search: Search, inputs: Inputs, options: Options, members: list[int] | None) -> Searched:
    parts = search(options, members)
    if all(part.outputs.is_settled() for part in parts) or (options.partial and options.max_rotation is not None):
        return Searched(parts)
    upright = _with_missing_partners(search, options, parts)
    doubtful = [pair for pair, fit in upright.fits.items() if fit.is_doubtful and options.max_rotation is None]
    if not (doubtful := doubtful and [pair for pair in _may_turn(inputs, upright.parts) if pair in doubtful]):
        return Searched(upright.parts)

    unlimited = replace(options, max_rotation=180.0)
    turned = _with_missing_partners(search, unlimited, search(unlimited, doubtful))
    leads = {pair: turned.fits[pair].evidence - upright.fits[pair].evidence - DOUBT.turn for pair in doubtful}
    least = DOUBT.least_in_space if inputs.x.shape[2] > 2 else DOUBT.least_in_plane
    won = [pair for pair in doubtful if leads[pair] > 0 and turned.fits[pair].evidence > least]
    # Two animals that face apart fit a little when one is upside down, and better as mirror images. They stay upright.
    if not options.mirror and (weak := [pair for pair in won if turned.fits[pair].evidence < DOUBT.enough]):
        for pair, mirrored in _Answer.of(search(replace(options, mirror=True), weak)).fits.items():
            leads[pair] = min(leads[pair], turned.fits[pair].evidence - mirrored.evidence + DOUBT.mirror)
        won = [pair for pair in won if leads[pair] > 0]

    shares = torch.ones(len(inputs.x))
    for pair, lead in leads.items():
        lead = min(lead, turned.fits[pair].evidence + DOUBT.turn / 2)  # a turn that shows nothing is no rival
        shares[pair] = expit((lead if pair in won else -lead) / DOUBT.temperature)
    # Where the two answers differ, the chosen one has only its share of the probability.
    differs = assemble("indices", inputs, upright.parts) != assemble("indices", inputs, turned.parts)
    support = to_device(shares, differs.new_zeros((), dtype=inputs.result_dtype))[:, None].where(differs, 1)
    return Searched(upright.overruled(turned, won).parts, support=support)


def _may_turn(inputs: Inputs, parts: list[Part]) -> list[int]:
    """The pairs in which a wider limit would allow anything new."""
    found = set[int]()
    for part in parts if inputs.x.shape[2] > 1 else ():
        problem = part.chunk.problem
        flags = torch.ones_like(part.chunk.pairs, dtype=torch.bool)
        if problem.known is not None:  # two known pairs have lifted the limit already
            flags = flags & ((problem.known >= 0).sum(1) < 2)
        if problem.reach is not None:  # the turn moves the usual point of x by this chord
            flags = flags & (problem.reach * problem.radius_ratio > 2 * math.sin(math.radians(UPRIGHT) / 2))[:, 0, 0]
        found |= {pair for pair, flag in zip(part.chunk.members, to_host(flags), strict=True) if flag}
    return sorted(found)


def _with_missing_partners(search: Search, options: Options, parts: list[Part]) -> _Answer:
    """The full match of these `parts`, or else a partial one that is then completed."""
    full = _Answer.of(parts)
    if options.partial or not (doubtful := [pair for pair, fit in full.fits.items() if fit.may_lack_partners]):
        return full
    parts = search(replace(options, partial=True), doubtful)
    partial = _Answer.of([part._replace(outputs=Completed(part.outputs)) for part in parts])
    bars = {pair: max(full.fits[pair].evidence + DOUBT.missing, 0) for pair in doubtful}
    return full.overruled(partial, [pair for pair in doubtful if partial.fits[pair].evidence > bars[pair]])
