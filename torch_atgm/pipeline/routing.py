"""What solves a chunk: the paper's method, the search, or the steps and then the search where they are in doubt."""

import torch
from torch import Tensor

from torch_atgm.options import Options, Settings
from torch_atgm.paper.algorithm import solve_paper
from torch_atgm.pipeline.batching import Chunk
from torch_atgm.pipeline.dense_outputs import DenseOutputs
from torch_atgm.pipeline.outputs import Outputs
from torch_atgm.pipeline.searching import searched
from torch_atgm.pipeline.step_outputs import Overruled, StepOutputs
from torch_atgm.search.constants import VERIFICATION
from torch_atgm.search.effort import FALLBACK_ENTRIES
from torch_atgm.steps.solve import step_bytes
from torch_atgm.tensors import to_host

# The steps have settled a pair if they are this sure of the average point, and match this share of the smaller set,
# mostly as the features would by themselves. On geometry alone, the search is the stronger.
_SURE, _MATCHED = 0.85, 0.3
# Or if they expect so many matches right: the search would grow from the same ones, and end where they did.
_PLENTY = 60


def solve_chunk(chunk: Chunk, options: Options, settings: Settings, step_dtype: torch.dtype) -> list[Outputs]:
    """The outputs of a chunk's pairs. Where two cover one pair, the later stands."""
    temperature = settings.temperature
    if options.method == "paper":
        indices, relaxed, _ = solve_paper(chunk.problem, options.outlier_rounds)
        return [DenseOutputs(chunk, indices, temperature, relaxed=relaxed)]
    if not _takes_steps(chunk, options):
        return searched(chunk, options, temperature)

    steps = StepOutputs(chunk, options, settings, step_dtype)
    if options.motion != "smooth" or options.max_shift is not None:  # only the search can hold those
        return searched(chunk, options, temperature, steps.indices)
    if not (doubtful := [place for place, settled in enumerate(to_host(_settled(steps))) if not settled]):
        return [steps]
    found = searched(chunk.some(doubtful), options, temperature, steps.indices[doubtful])
    if chunk.large:
        steps.explain_by(found[0])
    return [steps, *_overruling(steps, found)]


def _takes_steps(chunk: Chunk, options: Options) -> bool:
    """A unary in the caller's own nats belongs to the search's model, and a huge pair has no room for m x n."""
    problem, m, n = chunk.problem, chunk.rows.shape[1], chunk.columns.shape[1]
    if not problem.fit_unary or (problem.unary is None and problem.features is None):
        return False
    return not chunk.large or (
        m * n <= FALLBACK_ENTRIES and step_bytes(m, n, False, True) <= options.memory_limit_gb * 2**30
    )


@torch.no_grad()
def _settled(steps: StepOutputs) -> Tensor:
    assigner, expected = steps.problem.assigner, steps.confidence().sum(1)
    fewer = torch.minimum(assigner.rows, assigner.columns)
    sure = (expected >= _SURE * (steps.indices >= 0).sum(1)) & (expected >= _MATCHED * fewer)
    return steps.led & (sure | (expected >= _PLENTY))


def _overruling(steps: StepOutputs, found: list[Outputs]) -> list[Outputs]:
    """Those of the search's answers that geometry is decisive about."""
    last = {pair: part for part in found for pair in part.chunk.members}
    standing: list[Outputs] = []
    for part in found:
        places = [steps.chunk.members.index(pair) for pair in part.chunk.members]
        with torch.no_grad():
            wins = part.geometric_evidence() > VERIFICATION.decisive
            if steps.chunk.large:  # there the steps weigh good descriptors better than the search does
                wins &= ~steps.led | (part.confidence().sum(1) > 1.25 * steps.confidence().sum(1))
        stands = [k for k, won in enumerate(to_host(wins)) if won and last[part.chunk.members[k]] is part]
        standing += [Overruled(part, steps, places, stands)] if stands else []
    return standing
