"""Running the dense search: on the pairs' device, and on the host for the last few that an accelerator doubts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm.model.problem import Problem
from torch_atgm.search.constants import POSTERIOR
from torch_atgm.search.effort import Effort
from torch_atgm.search.small.candidates import Candidates
from torch_atgm.search.small.energy import Energy
from torch_atgm.search.small.stages import Stages
from torch_atgm.tensors import to_device


class DenseAnswer(NamedTuple):
    """(B, m) partners, the best candidates, the unary's fitted slope, how loose each pair is, and for each pair that
    one warp left `unexplained`, how many inliers it has."""

    indices: Tensor
    pool: Candidates
    slope: Tensor | None
    looseness: Tensor | None
    unexplained: dict[int, int]


def search(energy: Energy, effort: Effort) -> DenseAnswer:
    # Inference mode makes small operations a quarter faster. Its tensors must not reach the caller's graph, so the
    # energy, which caches what it computes, and the results are copied.
    with torch.inference_mode():
        run = Stages(energy.twin(), effort)
        indices = run.answer()
        found = DenseAnswer(
            indices, run.pool.first(POSTERIOR.rivals), run.energy.slope, run.energy.looseness, run.unexplained()
        )
        if run.handed_over:
            found = _finished_on_host(found, run.handed_over, energy.problem, effort)
    if torch.is_inference_mode_enabled():
        return found
    slope, looseness = (None if part is None else part.clone() for part in (found.slope, found.looseness))
    pool = Candidates(*(part.clone() for part in found.pool))
    return DenseAnswer(found.indices.clone(), pool, slope, looseness, found.unexplained)


def _search_on_host(problem: Problem, effort: Effort) -> DenseAnswer:
    return search(Energy(problem), effort)


def _finished_on_host(found: DenseAnswer, pairs: list[int], problem: Problem, effort: Effort) -> DenseAnswer:
    """With the CPU's answers for some `pairs`."""
    rows = to_device(np.array(pairs), problem.x)
    host = _search_on_host(problem.on_host(rows), effort)

    def merged(ours: Tensor, theirs: Tensor) -> Tensor:
        return ours.index_put((rows,), to_device(theirs, problem.x))

    pool = Candidates(*map(merged, found.pool.widened(POSTERIOR.rivals), host.pool.widened(POSTERIOR.rivals)))
    slope = None if found.slope is None or host.slope is None else merged(found.slope, host.slope)
    looseness = found.looseness
    if host.looseness is not None:
        looseness = merged(problem.x.new_zeros(len(problem.x)) if looseness is None else looseness, host.looseness)
    elif looseness is not None:
        looseness = looseness.index_fill(0, rows, 0)
    unexplained = {pair: count for pair, count in found.unexplained.items() if pair not in pairs}
    unexplained |= {pairs[place]: count for place, count in host.unexplained.items()}
    return DenseAnswer(merged(found.indices, host.indices), pool, slope, looseness, unexplained)
