"""Hearing the proposers of one pair, the cheap ones first, until one is decisive."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from torch_atgm.geometry.cloud import Floats
from torch_atgm.geometry.maps import Motion
from torch_atgm.search.constants import JUDGE
from torch_atgm.search.judge import Proposal, Verdict, backing, judge, shape_evidence
from torch_atgm.search.large.refinement import Refined
from torch_atgm.search.pair import HostPair
from torch_atgm.search.proposers import Proposers

# A smooth match that leaves more of the smaller set than this unexplained may have missed a part.
_COVERED = 0.8
# A map is rough far from where it was fitted, so a long slip on a lattice takes several goes.
_SLIPS = 3


class Ruling(NamedTuple):
    """The `winner`, the `evidence` that the sets are related, each point's `backing` among the rivals, and whether
    the sets are `resampled`: of one shape, with no point in common."""

    winner: Verdict
    evidence: float
    backing: Floats
    resampled: bool


def _shares_points(pair: HostPair, verdict: Verdict) -> bool:
    """On a surface any pose gains a little from each point, so it takes more."""
    return verdict.evidence > (pair.thin * 0.3 * min(verdict.near, len(pair.y)))


def _covered(pair: HostPair, verdict: Verdict) -> float:
    fit = verdict.proposal.fit
    if verdict.proposal.contested:
        return 0.0
    return (len(fit.anchors.rows) if isinstance(fit, Refined) else verdict.near * verdict.share) / pair.fewer


def _rank(pair: HostPair, verdict: Verdict) -> tuple[int, float]:
    """By merit. Among scattered points that means nothing without evidence, and a smooth fit is then the best bet."""
    if pair.thin or pair.even or verdict.evidence > 0:
        return 2, verdict.merit
    if isinstance(verdict.proposal.fit, Motion):
        return 0, verdict.merit
    return 1, max(verdict.merit, verdict.proposal.odds)


def _is_shown(pair: HostPair, verdict: Verdict) -> bool:
    return verdict.evidence > JUDGE.decisive and _shares_points(pair, verdict)


def _is_decisive(pair: HostPair, verdict: Verdict) -> bool:
    """A smooth map must be free to follow what a motion leaves, so only growth or a full cover ends that search."""
    if not _is_shown(pair, verdict):
        return False
    exact = verdict.noise < 0.05 * pair.y.spacing and _covered(pair, verdict) > 0.99
    return pair.motion != "smooth" or exact or not isinstance(verdict.proposal.fit, Motion)


def _leaves_much(pair: HostPair, verdict: Verdict) -> bool:
    return not _is_decisive(pair, verdict) or (pair.motion == "smooth" and _covered(pair, verdict) < _COVERED)


def _needs_growth(pair: HostPair, verdict: Verdict) -> bool:
    if pair.thin and pair.motion == "rigid":  # closest points find that, whether or not the samples are the same
        return False
    return not _is_decisive(pair, verdict) if isinstance(verdict.proposal.fit, Refined) else _leaves_much(pair, verdict)


def hear(
    pair: HostPair, proposers: Proposers, first: Iterable[Proposal], dense: Callable[[bool], Iterable[Proposal]]
) -> Ruling:
    """After the `first` proposals. `dense` is the dense search, which is told whether a match is at hand."""
    verdicts: list[Verdict] = []

    def best_with(*kinds: Iterable[Proposal]) -> Verdict:
        verdicts.extend(filter(None, (judge(pair, proposal) for kind in kinds for proposal in kind)))
        return max(verdicts, key=lambda verdict: _rank(pair, verdict))

    best = best_with(proposers.no_motion(), first)
    if not _is_decisive(pair, best):
        best = best_with(proposers.from_hints())
    if pair.unary is None or pair.reach < math.inf or not _is_decisive(pair, best):
        best = best_with(proposers.from_drift())
    if not _is_decisive(pair, best):
        best = best_with(proposers.from_samples())
    if _needs_growth(pair, best):
        best = best_with(proposers.from_growth())
        if _leaves_much(pair, best):
            best = best_with(proposers.from_stretched())
    if not _is_shown(pair, best):
        best = best_with(proposers.from_closest_points())
    if not _is_shown(pair, best):
        posed = max((one for one in verdicts if isinstance(one.proposal.fit, Motion)), key=lambda one: one.merit)
        best = best_with(proposers.from_bending(posed.proposal.fit))
    if _leaves_much(pair, best):
        best = best_with(dense(_is_shown(pair, best)))
    for _ in range(_SLIPS if pair.periodic and not pair.thin else 0):
        before, best = best, best_with(proposers.from_slips(best.proposal))
        if best.merit < before.merit + 1:
            break

    evidence, resampled = best.evidence, pair.thin and not _shares_points(pair, best)
    if resampled:
        evidence = shape_evidence(pair, best.proposal.placed, proposers.decoys(best.proposal))
    return Ruling(best, evidence, backing(pair, best, verdicts), resampled)
