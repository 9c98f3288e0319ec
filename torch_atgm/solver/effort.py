"""How much of each move the default search makes."""

from dataclasses import dataclass, replace
from typing import Self

# Above this many entries in m x n, an assignment from a wrong pose is too slow to try many.
_LARGE = 200 * 200
# The size of the thinned copy on which a large pair that stays in doubt gets the full search after all.
COARSE_ENTRIES = 340 * 340
_WIDE_TURN = 60


@dataclass(frozen=True)
class Effort:
    """The benchmark's ablation turns these off one by one."""

    poses: int = 32
    anchors: int = 8
    survivors: int = 10
    finalists: int = 3
    soft_steps: int = 8
    shakes: int = 10
    rounds: int = 5
    relax_steps: int = 2
    graduated_steps: int = 6
    large: bool = False

    def fitted(self, m: int, n: int, dim: int, max_rotation: float, partial: bool) -> Self:
        """The effort for one pair. Anchors only pay where the spread poses cannot cover every placement."""
        turns = 1 if max_rotation <= _WIDE_TURN else 2 if dim <= 2 else 4
        large = m * n > _LARGE
        anchored = partial or large or turns > 1 or 2 * min(m, n) <= max(m, n)
        return replace(
            self,
            poses=self.poses * max(turns, 1 + partial),
            anchors=self.anchors * anchored * (2 * (1 + partial) if large else 1),
            graduated_steps=0 if large else self.graduated_steps,
            large=large,
        )
