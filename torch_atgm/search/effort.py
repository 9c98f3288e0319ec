"""The search's tuned constants: how much of each move it makes."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

# Above this many entries in m x n, an assignment from a wrong pose is too slow to try many.
LARGE_ENTRIES = 200 * 200
# Above the first, every answer of the dense search is verified against other hypotheses.
# Above the second nothing builds an m x n array unasked.
VERIFIED_ENTRIES, FALLBACK_ENTRIES = 50 * 50, 1200 * 1200
_WIDE_TURN = 60


@dataclass(frozen=True)
class Effort:
    """For the dense search. More of each finds more, in more time; the benchmark's ablation turns them off."""

    # Poses to start from. The first few go alone, and an easy pair ends there.
    poses: int = 32
    first_poses: int = 4
    survivors: int = 8
    # Patches to grow from, for pairs with more than `seeded_above` points on a side.
    seeds: int = 6
    seeded_above: int = 24
    # Each round of iterated local search perturbs the best few candidates so many times. Sizes are in RMS radii.
    rounds: int = 12
    perturbations: int = 18
    least_perturbation: float = 0.08
    largest_perturbation: float = 0.4
    # How far a point reaches for a partner at stiffness 1, in RMS radii times n^(1/d). Less suits sets that lack
    # many partners, and more suits strong bends.
    reach: float = 3.5
    # A pair is settled once it has no outliers, and this share of its points have no rival nearby.
    settled: float = 0.9
    # Once more points than these pin the warp, a few may be unclear. A longer run could have slid along a contour.
    pinning_points: int = 10
    few_unclear: int = 5
    # Given edge weights: assignments on F's local costs.
    edge_steps: int = 4
    shape_descriptors: bool = True

    def fitted(self, m: int, n: int, dim: int, max_rotation: float, partial: bool) -> Self:
        """The effort for one pair."""
        turns = 1 if max_rotation <= _WIDE_TURN else 2 if dim <= 2 else 4
        effort = replace(self, poses=self.poses * max(turns, 1 + partial))
        if turns > 1:  # a good match may then have a rival as good, far away
            effort = replace(effort, first_poses=effort.poses)
        if LARGE_ENTRIES < m * n <= 4 * LARGE_ENTRIES:
            return replace(effort, poses=effort.poses // 2, survivors=3, rounds=min(2, self.rounds))
        if m * n > 4 * LARGE_ENTRIES:
            return replace(effort, poses=turns**2, first_poses=1, survivors=1, seeds=min(2, self.seeds), rounds=0)
        return effort


def is_large(m: int, n: int) -> bool:
    """The dense search also compares each set with itself, so one long side is enough."""
    return m * n > LARGE_ENTRIES or max(m, n) ** 2 > FALLBACK_ENTRIES


def dense_bytes(m: int, n: int, dim: int, effort: Effort, mirror: bool) -> int:
    """An upper estimate of the memory that the dense search of one pair takes, fitted to measured peaks."""
    starts = effort.poses * (1 + mirror * min(dim, 3))
    return 8 * (
        3 * m * m + 30 * m * max(m, n) + 3 * n * n + 1000 * n + starts * m * (3 * min(m, 48) + 3 * n + 16 * dim)
    )


class GrowthConstants(NamedTuple):
    """For large pairs. Noise is in spacings of y."""

    # The noise that growth may believe in. A wider range follows rougher pairs, and runs on further into clutter.
    least_noise: float = 0.02
    most_noise: float = 0.22
    # How much of each point's own error goes into the noise that it hands on.
    noise_step: float = 0.15
    # How much the local map changes from one ring to the next. More follows sharper bends; less averages more noise.
    drift: float = 0.07
    # The log-chance that a point inside an object has no partner. Lower stops sooner in clutter.
    miss_merit: float = -1.2
    # How many times likelier than all else a partner must be.
    clarity: float = 1.5
    # An object that gains so many points is kept, however little each says.
    sure_size: int = 150


GROWTH = GrowthConstants()
