"""Hearing the proposers of one pair, the cheap ones first, until one is decisive."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from torch_atgm.geometry.cloud import Floats
from torch_atgm.geometry.maps import Bend, Motion
from torch_atgm.search.constants import JUDGE
from torch_atgm.search.judge import Proposal, Verdict, backing, judge, shape_evidence
from torch_atgm.search.large.refinement import Refined
from torch_atgm.search.pair import HostPair
from torch_atgm.search.proposers import Proposers

# A smooth match that leaves more of the smaller set than this unexplained may have missed a part.
_COVERED = 0.8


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


def _best(pair: HostPair, verdicts: Sequence[Verdict]) -> Verdict:
    """By merit. Among scattered points that means nothing without evidence, and the freest fit is then the best bet."""
    if pair.thin or pair.even:
        return max(verdicts, key=lambda verdict: verdict.merit)
    return max(verdicts, key=lambda one: (one.evidence > 0, one.merit if one.evidence > 0 else _freedom(one)))


def _freedom(verdict: Verdict) -> float:
    return (
        verdict.merit if isinstance(verdict.proposal.fit, Motion) else 1e9 + max(verdict.merit, verdict.proposal.odds)
    )


def _is_shown(pair: HostPair, verdict: Verdict) -> bool:
    return verdict.evidence > JUDGE.decisive and _shares_points(pair, verdict)


def _is_decisive(pair: HostPair, verdict: Verdict) -> bool:
    """A smooth map must be free to follow what a motion leaves, so only growth or a full cover ends that search."""
    if not _is_shown(pair, verdict):
        return False
    exact = verdict.noise < 0.05 * pair.y.spacing and _covered(pair, verdict) > 0.99
    return pair.motion != "smooth" or exact or not isinstance(verdict.proposal.fit, Motion)


def hear(
    pair: HostPair, proposers: Proposers, first: Iterable[Proposal], dense: Callable[[bool], Iterable[Proposal]]
) -> Ruling:
    """After the `first` proposals. `dense` is the dense search, which is told whether a match is at hand."""
    verdicts: list[Verdict] = []

    def heard(*kinds: Iterable[Proposal]) -> Verdict:
        verdicts.extend(filter(None, (judge(pair, proposal) for kind in kinds for proposal in kind)))
        return _best(pair, verdicts)

    def leaves_much(verdict: Verdict) -> bool:
        return not _is_decisive(pair, verdict) or (pair.motion == "smooth" and _covered(pair, verdict) < _COVERED)

    best, grown = heard(proposers.no_motion(), first), False
    for kind in proposers.from_hints, proposers.from_samples:
        best = best if _is_decisive(pair, best) else heard(kind())
    if not _is_decisive(pair, best) or (leaves_much(best) and not isinstance(best.proposal.fit, Refined)):
        # Two samplings of one surface hold no pattern, but a rigid match of its very samples is found without.
        best, grown = (best, False) if pair.thin and pair.motion == "rigid" else (heard(proposers.from_growth()), True)
    if grown and leaves_much(best):
        best = heard(proposers.from_stretched())
    if not _is_shown(pair, best):
        best = heard(proposers.from_closest_points())
    if not _is_shown(pair, best):
        posed = sorted((one for one in verdicts if isinstance(one.proposal.fit, Motion)), key=lambda one: -one.merit)
        best = heard(proposers.from_bending([one.proposal.fit for one in posed]))
    if leaves_much(best):
        best = heard(dense(_is_shown(pair, best)))
    for _ in range(3 * (pair.periodic and not pair.thin)):  # a map is rough far from where it was fitted
        own = isinstance(best.proposal.fit, Motion | Bend | Refined)
        starts = [best.proposal] if own else proposers.from_placement(best.proposal.placed)
        if (before := best) is (best := heard(*map(proposers.from_slips, starts))) or best.merit < before.merit + 1:
            break

    evidence, resampled = best.evidence, pair.thin and not _shares_points(pair, best)
    if resampled:
        evidence = shape_evidence(pair, best.proposal.placed, proposers.decoys(best.proposal))
    return Ruling(best, evidence, backing(pair, best, verdicts), resampled)
