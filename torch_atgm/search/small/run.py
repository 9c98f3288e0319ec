"""The dense search of a batch of small pairs. It runs on the CPU, wherever the pairs are."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.search.constants import POSTERIOR
from torch_atgm.search.effort import Effort
from torch_atgm.search.patterns import Seed
from torch_atgm.search.problem import Problem
from torch_atgm.search.small import stages
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.pool import Pool
from torch_atgm.search.small.posterior import warp_evidence
from torch_atgm.search.unary import FittedUnary
from torch_atgm.tensors import to_device

# A seed with these log-odds is no accident, so a winner that it contradicts has missed something.
_SURE_SEED = 3.0


class DenseAnswer(NamedTuple):
    """(B, m) partners, the best candidates, how loose each pair is, the `slope` of its fitted unary, and the pairs that
    one warp leaves `unexplained`. A pair is `settled` if an early stage left no doubt. `evidence` is that of
    each pair's best warp, if a stage needed it; a loose pair's answer has less."""

    indices: Tensor
    pool: Pool
    looseness: Tensor | None
    slope: Tensor | None
    unexplained: list[int]
    settled: list[bool]
    evidence: Tensor | None


class _Explored(NamedTuple):
    """The (B,) `active` pairs went through the later stages."""

    energy: Energy
    pool: Pool
    active: Tensor
    seeds: dict[int, list[Seed]]
    evidence: Tensor | None = None


def dense_search(problem: Problem, effort: Effort) -> DenseAnswer:
    with torch.inference_mode():  # small operations are a quarter faster
        host = problem.on_host()
        unary = FittedUnary(host.unary, host.allowed) if host.unary is not None and host.fit_unary else None
        energy = Energy(host, slope=None if unary is None else unary.first_slope)
        energy, pool, active, seeds, evidence = _explored(energy, effort)
        if unary is not None:
            energy, pool = stages.with_refitted_unary(energy, unary, pool)
        if (barred := stages.are_barred(pool)).any():
            pool, active = stages.within_limits(energy, pool, barred), active | barred
            evidence = None if evidence is None else warp_evidence(energy, pool.first(1)).where(barred, evidence)
        unexplained = [pair for pair, found in seeds.items() if _contradicted(pool, pair, found)]

    def returned(values: Tensor) -> Tensor:
        return to_device(values.clone(), problem.x)  # inference tensors must not reach the caller's graph

    rivals = Pool(*map(returned, pool.first(POSTERIOR.rivals)))
    parts = energy.looseness, energy.slope, evidence
    looseness, slope, evidence = (None if part is None else returned(part) for part in parts)
    return DenseAnswer(rivals.indices[:, 0], rivals, looseness, slope, unexplained, (~active).tolist(), evidence)


def _explored(energy: Energy, effort: Effort) -> _Explored:
    """Each stage goes on with the pairs that those before it have not settled."""
    problem, active, found = energy.problem, torch.ones(len(energy.most), dtype=torch.bool), []
    if problem.unary is not None:
        pool, active = stages.from_unary(energy, effort, active)
        if not active.any():
            return _Explored(energy, pool, active, {})
        alone = energy.unary_alone(stages.flips(energy)[:1])
        found.append(pool)
        last = [alone._replace(energy=alone.energy.masked_fill(~active[:, None], torch.inf))]
    else:
        last = []
    found += stages.from_hints(energy, effort, active)

    # Among twice as many points, a bent warp finds clear partners by chance, so only seeds can settle such a pair.
    crowded = (2 * energy.most <= torch.maximum(energy.rows, energy.columns))[:, 0]
    # With a mirror, a good match may have a rival as good, so no pair exits early.
    for early_exit in (True, False) if effort.first_poses < effort.poses and not problem.mirror else (False,):
        pool = stages.pooled(*found, stages.from_poses(energy, effort, active, early_exit))
        found, active = [pool], active & (crowded | stages.unsettled(energy, effort, pool))
        if not active.any():
            return _Explored(energy, stages.pooled(pool, *last), active, {})

    if seeds := stages.find_seeds(energy, effort, active):
        pool = stages.pooled(pool, stages.from_seeds(energy, effort, active, seeds))
    pool = stages.perturbed(energy, effort, active, pool)
    evidence = None
    if problem.unary is None and effort.shape_descriptors:
        evidence = warp_evidence(energy, pool.first(1))
        energy, pool = stages.with_shape_descriptors(energy, effort, active & (evidence <= 0), pool)
    if energy.edges is not None:
        pool = stages.with_edges(energy, effort, active, pool)
    return _Explored(energy, stages.pooled(pool, *last), active, seeds, evidence)


def _contradicted(pool: Pool, pair: int, seeds: list[Seed]) -> bool:
    winner = pool.indices[pair, 0].masked_fill(~pool.inliers[pair, 0], -1).numpy()
    return any((winner[seed.rows] == seed.columns).mean() < 0.3 for seed in seeds if seed.score > _SURE_SEED)
