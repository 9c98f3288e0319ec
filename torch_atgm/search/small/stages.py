"""The stages of the dense search: many starts, each descended, and the energy as the judge.

Every stage runs on the whole batch and counts only for the pairs still in doubt, so a pair's answer is its own.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm import tensors
from torch_atgm.geometry.poses import mirror_signs, spread_poses
from torch_atgm.search.constants import LIKENESS, UNARY
from torch_atgm.search.effort import Effort
from torch_atgm.search.large.seeds import scans
from torch_atgm.search.patterns import Seed, find_patches
from torch_atgm.search.small.candidates import Candidates
from torch_atgm.search.small.descent import Step, descend
from torch_atgm.search.small.edge_term import EdgeTerm
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.posterior import evidence, topped_up, vote
from torch_atgm.search.small.relaxation import graduate
from torch_atgm.tensors import to_device, to_host

_POOL, _SHAKEN = 12, 3
_SETTLE = [Step()] * 3
_TRIM = [Step(caution=0.7)] * 2
_GROW = [Step(caution=1.0)] * 5
_PLACES = 4096
# A seed with these log-odds is no accident, so a winner that it contradicts has missed something.
_SURE_SEED = 3.0


@functools.lru_cache(maxsize=64)
def _noise(m: int, count: int, dim: int, seed: int) -> np.ndarray:
    """(count, m, dim) normal numbers, in which a row's do not depend on how many rows there are."""
    return np.random.default_rng(seed).standard_normal((m, count, dim)).transpose(1, 0, 2).copy()


class Stages:
    """One run of the search. The pairs that an accelerator has `handed_over` are left unfinished."""

    def __init__(self, energy: Energy, effort: Effort) -> None:
        self.energy, self.problem, self.effort = energy, energy.problem, effort
        self._signs = self._tensor(
            mirror_signs(energy.dim, self.problem.mirror, math.radians(self.problem.max_rotation))
        )
        self._most = energy.most[:, 0]
        self._active = torch.ones_like(self._most, dtype=torch.bool)
        self.handed_over: list[int] = []
        self._seeds: dict[int, list[Seed]] = {}
        unclear = ((self._most - effort.pinning_points) / 2).clamp(0, effort.few_unclear)
        self._settled = (1 - 1e-6 - unclear / self._most).clamp_max(effort.settled - 1e-6)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return to_device(values, self.problem.x)

    def _annealing(self, first: float, last: float, count: int, reach: float = 1.0) -> list[Step]:
        stiffnesses = (first * (last / first) ** (step / (count - 1)) for step in range(count))
        return [Step(value, reach * self.effort.reach * max(value, 0.2) ** (1 / 3)) for value in stiffnesses]

    def _descend(self, start: Candidates, steps: list[Step], **options: Tensor | int) -> Candidates:
        return descend(self.energy, start, steps, self._active, **options)  # type: ignore[arg-type]

    def _again(self, start: Candidates, steps: list[Step]) -> Candidates:
        """Descend from candidates that have been scored. The unscored among them stay so."""
        found = self._descend(start, steps)
        return found._replace(energy=found.energy.masked_fill(start.energy.isinf(), torch.inf))

    def _keep(self, *found: Candidates) -> None:
        self.pool: Candidates = self.pool.joined(*found).best(_POOL)

    def _in_doubt(self, suspect: Tensor | bool = False) -> list[bool]:
        """Retires the pairs that are settled and not `suspect`, and says which are left to search here."""
        strays = self.pool.inliers[:, 0].sum(1) < self._most
        self._active = self._active & (strays | (self.pool.clear[:, 0] < self._settled) | suspect)
        doubtful, x, y = list(to_host(self._active)), self.problem.x, self.problem.y
        if tensors.on_accelerator(x) and 0 < sum(doubtful) * x.shape[1] * y.shape[1] <= self.effort.host_entries:
            self.handed_over = sorted({*self.handed_over, *np.flatnonzero(doubtful).tolist()})
            return [False] * len(doubtful)
        return doubtful

    def answer(self) -> Tensor:
        energy = self.energy
        if energy.fitted is not None:  # features lead their own starts; those from poses are geometry's alone
            energy.reweigh(energy.fitted.trusting)
        if self.problem.unary is None:
            self._explore()
        elif any(self._from_unary()):
            unconfirmed = self._active
            self._explore()
            alone = energy.unary_alone(self._signs[:1])
            self._keep(alone._replace(energy=alone.energy.masked_fill(~unconfirmed[:, None], torch.inf)))
        indices = self.pool.indices[:, 0] if self.pool.energy.shape[1] == 1 else vote(energy, self.pool)
        return topped_up(energy, indices) if energy.partial and energy.fitted is not None else indices

    def _from_unary(self) -> list[bool]:
        """The warp behind the unary's own match. A pair ends here if that is settled, and keeps most of the match."""
        start = self._unary_start()
        self.pool = self._descend(start, [Step(), *_SETTLE]).best(_POOL)
        kept = ((self.pool.indices[:, 0] == start.indices[:, 0]) & self.pool.inliers[:, 0]).sum(1)
        return self._in_doubt(kept <= (self._most / 2).clamp_min(self.effort.pinning_points))

    def _unary_start(self) -> Candidates:
        return Candidates.of(self.energy.preferred.expand(-1, len(self._signs), -1), self._signs, 1.0)

    def _explore(self) -> None:
        energy, effort, poses, unconfirmed = self.energy, self.effort, self._poses(), self._active
        hinted = self._from_hints()
        if energy.fitted is not None:
            hinted = [self._at_slope(energy.fitted.doubting, hinted[0].joined(*hinted[1:]))]
        # Among twice as many points, a bent warp finds clear partners by chance, so only seeds can settle such a pair.
        crowded = 2 * self._most <= torch.maximum(energy.rows, energy.columns)[:, 0]
        # With a mirror, a good match may have a rival as good, so no pair stops at the first poses.
        if effort.first_poses < poses.shape[2] and not self.problem.mirror:
            glance = self._from_poses(poses[:, :, : effort.first_poses], 1, _SETTLE[:2], refits=1)
            self.pool = glance.joined(*hinted).best(_POOL)
            if any(self._in_doubt(crowded)):
                self._keep(self._from_poses(poses, effort.survivors, _SETTLE))
            elif energy.fitted is None:
                return
        else:
            self.pool = self._from_poses(poses, effort.survivors, _SETTLE).joined(*hinted).best(_POOL)
        if energy.fitted is not None:
            self._active = unconfirmed
            self._choose_slope(hinted)
        doubtful, unsettled = self._in_doubt(crowded), self._active
        if not any(doubtful):
            return
        self._from_seeds(doubtful)
        self._shake()
        self._active = unsettled
        if self.problem.unary is None and effort.likeness:
            self._from_likeness()
        if energy.edges is not None:
            self._from_edges(energy.edges)

    def _from_edges(self, edges: EdgeTerm) -> None:
        """The descent does not see F, so F gets moves of its own: from every candidate, and relaxed from the best."""
        energy, effort, found = self.energy, self.effort, self.pool
        for _ in range(effort.edge_steps):
            indices = self.problem.assign(energy.with_unary(edges.local_costs(found.indices), -1))
            found = self._again(Candidates.of(indices, found.signs, 1.0)._replace(energy=found.energy), [])
            self._keep(found)
        if effort.frank_wolfe_steps:
            indices = graduate(energy, edges, self.pool.first(1), effort.frank_wolfe_steps)
            self._keep(self._descend(Candidates.of(indices, self.pool.signs[:, :1], 1.0), []))

    def _poses(self) -> Tensor:
        """(B, flips, poses, m, d)."""
        problem, count = self.problem, max(1, self.effort.poses)
        return spread_poses(problem.x[:, None] * self._signs[:, None], count, problem.shape, problem.max_rotation)

    def _from_poses(self, poses: Tensor, survivors: int, settle: list[Step], refits: int = 2) -> Candidates:
        """Anneal every start a little, and the best of them fully."""
        placed, steps = poses.flatten(1, 2), self._annealing(15, 0.2, 6)
        none = torch.full(placed.shape[:3], -1, device=placed.device)
        start = Candidates.of(none, self._signs.repeat_interleave(poses.shape[2], 0), 1.0)
        early = self._descend(start, steps[:3], placed=placed, refits=0).best(survivors)
        return self._descend(early, steps[3:] + settle, refits=refits)

    def _from_hints(self) -> list[Candidates]:
        """The warps behind the match that the unary prefers, with and without its misfits, and behind known pairs."""
        problem, found, flips = self.problem, [], len(self._signs)
        if problem.unary is not None:
            found += [self.pool, self._descend(self._unary_start(), [_TRIM[0], *_TRIM, *_SETTLE])]
        if problem.known is not None:
            start = Candidates.of(problem.known[:, None].expand(-1, flips, -1), self._signs, 0.03)
            found += [self._descend(start, steps + _SETTLE) for steps in (_GROW, self._annealing(2, 0.1, 4))]
        return found

    def _at_slope(self, slope: Tensor, found: Candidates) -> Candidates:
        """Set the unary's `slope`, and return the candidates with their energies at it."""
        energy, scored = self.energy, found.energy.isfinite()
        geometry = found.energy - energy.node_energy(found.indices)
        energy.reweigh(slope)
        return found._replace(energy=(geometry + energy.node_energy(found.indices)).masked_fill(~scored, torch.inf))

    def _choose_slope(self, hinted: list[Candidates]) -> None:
        """Give a fitted unary the weight that it and geometry together speak for, and settle the best at that."""
        energy, fitted, active = self.energy, self.energy.fitted, self._active
        assert fitted is not None
        pool = self.pool.joined(*hinted)
        geometry = -energy.warp_odds(pool)
        indices = torch.cat([pool.indices, energy.preferred], 1)
        slope = fitted.best_slope(indices, pad(geometry, (0, 1), value=UNARY.no_geometry), self.problem.shape)
        slope = torch.where(active[:, None, None], slope, fitted.trusting)
        self.pool = self._at_slope(slope, pool).best(_POOL)
        self._active, start = active & (slope != fitted.doubting)[:, 0, 0], self.pool.first(_SHAKEN)
        self._keep(self._again(start, _SETTLE))
        self._active = active

    def _from_seeds(self, doubtful: list[bool]) -> None:
        """Grow from patches that recur in both sets, which finds parts, small overlaps and any turn."""
        problem, energy, count = self.problem, self.energy, self.effort.seeds
        if (
            count == 0
            or energy.dim not in (2, 3)
            or max(problem.x.shape[1], problem.y.shape[1]) <= self.effort.seeded_above
        ):
            return
        # One copy to the host holds the points, their counts and the limit of the turn.
        host = torch.cat([problem.x.flatten(1), problem.y.flatten(1), energy.rows, energy.columns, energy.limit], 1)
        rows = np.array(to_host(host))
        indices, signs = np.full((len(rows), count, problem.x.shape[1]), -1), np.ones((len(rows), count, energy.dim))
        for pair in np.flatnonzero(doubtful):
            m, n, limit = int(rows[pair, -3]), int(rows[pair, -2]), min(rows[pair, -1] + 1e-6, math.pi)
            if max(m, n) > self.effort.seeded_above:
                points = rows[pair, :-3].reshape(-1, energy.dim)
                x, y = points[:m], points[problem.x.shape[1] :][:n]
                seeds = [
                    s
                    for scan in scans(m, n, energy.dim)
                    for s in find_patches(x, y, scan, limit, problem.mirror, 0, _PLACES)
                ]
                self._seeds[int(pair)] = seeds = sorted(seeds, key=lambda seed: -seed.score)
                for place, seed in enumerate(seeds[:count]):
                    indices[pair, place, seed.rows], signs[pair, place] = seed.columns, seed.signs
        start = Candidates.of(self._tensor(indices), self._tensor(signs), 0.03)
        found = self._descend(start, _GROW + _SETTLE)
        self._keep(found._replace(energy=found.energy.masked_fill(~start.inliers.any(2), torch.inf)))

    def _shake(self) -> None:
        """Kick the best candidates and let them settle, which finds warps that descent cannot reach."""
        effort, (batch, m, dim) = self.effort, self.problem.x.shape
        # The prior averages the kicks, so more points need harder ones.
        force = effort.kick * (self.energy.rows[..., None, None] / 8).sqrt()
        force = force * self._tensor(np.geomspace(1, effort.widest_kick / effort.kick, effort.shakes))[:, None, None]
        order = (torch.arange(effort.shakes, device=force.device) % min(_SHAKEN, self.pool.energy.shape[1])).expand(
            batch, -1
        )
        patience = (self._most / 25).round()
        for turn in range(effort.rounds if effort.shakes else 0):
            if not any(self._in_doubt()):
                return
            before, kicks = self.pool.energy[:, 0], force * self._tensor(_noise(m, effort.shakes, dim, turn))
            start = self.pool.take(order * self.pool.energy.gather(1, order).isfinite())
            steps = self._annealing(0.5, 0.05, 4, 1 if self.energy.partial else 4) + _SETTLE[:2]
            self._keep(self._descend(start, steps, kicks=kicks), self._descend(start.first(2), _TRIM + _SETTLE))
            patience = patience - (self.pool.energy[:, 0] > before - 0.1).to(patience.dtype)
            self._active = self._active & (patience >= 0)

    def _from_likeness(self) -> None:
        """Where no warp stands far out from chance, the likeness of single points joins the energy and leads starts."""
        energy, best = self.energy, self.pool.first(1)
        odds = energy.warp_odds(best) / energy.geometry
        # In whole nats, so that it is flat under small changes.
        looseness = (LIKENESS.odds - odds[:, 0] / self._most).nan_to_num(0).ceil().clamp(0, LIKENESS.loosest)
        self._active = self._active & (looseness > 0) & (evidence(energy, best) <= 0)
        if not any(to_host(self._active)):
            return
        before, scored = energy.node_energy(self.pool.indices), self.pool.energy.isfinite()
        energy.loosen(looseness * self._active)
        gains = (energy.node_energy(self.pool.indices) - before).masked_fill(~scored, 0)
        self.pool = self.pool._replace(energy=self.pool.energy + gains)
        self._keep(
            self._again(self.pool, _SETTLE),
            *(self._descend(self._unary_start(), steps + _SETTLE) for steps in ([Step()], self._annealing(2, 0.2, 3))),
        )

    def unexplained(self) -> dict[int, int]:
        sure = {pair: [seed for seed in seeds if seed.score > _SURE_SEED] for pair, seeds in self._seeds.items()}
        if not any(sure.values()):
            return {}
        winners = np.array(to_host(self.pool.indices[:, 0].masked_fill(~self.pool.inliers[:, 0], -1)))
        return {
            int(pair): int((winners[pair] >= 0).sum())
            for pair, seeds in sure.items()
            if any((winners[pair, seed.rows] == seed.columns).mean() < 0.3 for seed in seeds)
        }
