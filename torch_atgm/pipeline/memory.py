"""Upper estimates of the steps' working memory, fitted to measured peaks."""

import torch
from torch import Tensor

from torch_atgm.options import Options
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.steps.levels import MOST_LEVELS, level_count
from torch_atgm.tensors import is_exporting, readable

# Comparing more descriptors than this would take minutes. The search reads only a sample of them.
_MOST_ENTRIES = 1 << 32
# Floats, without and with gradients: for each entry of m x n with points alone, and with a given unary.
_PLAIN, _UNARY = (16, 64), (12, 32)
# The same for each entry of the caller's weights, and for each point.
_WEIGHT, _POINT = (8, 12), (3000, 12000)
# For each entry of two graphs of one size, and for each of their levels. A gradient keeps both directions apart.
_GRAPH, _LEVEL = (36, 380), (17, 80)


def graph_bytes(m: int, n: int, tracked: bool = False, levels: int = 1, directed: bool = False) -> int:
    floats = _GRAPH[tracked] + _LEVEL[tracked] * levels * (2 if tracked and directed else 1)
    return 4 * floats * (m * n + m * m + n * n) // 3


def _kind_of_graphs(inputs: Inputs) -> tuple[int, bool]:
    """How many levels their edges take, and whether any is directed. The worst, where that cannot be read."""
    sides = [edges.detach().nan_to_num() for edges in (inputs.x_edges, inputs.y_edges) if edges is not None]
    if inputs.is_empty or not readable(sides[0]):
        return MOST_LEVELS, True
    is_weighted = any(((edges != 0) & (edges != edges.max())).any() for edges in sides)
    levels = int(level_count(sides[0], inputs.x_mask).max()) if is_weighted else 1
    return levels, any(not torch.equal(edges, edges.mT) for edges in sides)


def _step_bytes(inputs: Inputs, tracked: bool) -> int:
    """For one pair."""
    m, n = inputs.x.shape[1], inputs.y.shape[1]
    width = 0 if inputs.x_features is None else inputs.x_features.shape[2]
    floats = (_POINT[tracked] + 20 * (1 + 4 * tracked) * width) * (m + n)
    if inputs.x_edges is not None:
        floats += graph_bytes(m, n, tracked, *_kind_of_graphs(inputs)) // 4
    elif inputs.x_features is None:
        floats += (_PLAIN if inputs.unary is None else _UNARY)[tracked] * m * n
    floats += _WEIGHT[tracked] * m * m * ((inputs.edge_weights is not None) + (inputs.shift_weights is not None))
    return inputs.step_dtype.itemsize * floats


def steps_can_take(inputs: Inputs, options: Options) -> bool:
    fits = _step_bytes(inputs, torch.is_grad_enabled()) <= options.memory_limit_gb * 2**30
    return fits and inputs.x.shape[1] * inputs.y.shape[1] <= _MOST_ENTRIES


def check_step_memory(inputs: Inputs, options: Options, settings: Settings) -> None:
    if is_exporting():  # a check would fix the sizes
        return
    given = *inputs.tensors().values(), settings.temperature, *settings.scales
    learns = settings.network is not None or any(isinstance(value, Tensor) and value.requires_grad for value in given)
    needed = _step_bytes(inputs, torch.is_grad_enabled() and learns)
    check_bytes(needed, inputs.x.shape[1], inputs.y.shape[1], inputs.x_edges is not None, options.memory_limit_gb)


def check_bytes(needed: int, m: int, n: int, has_edges: bool, limit_gb: float) -> None:
    if needed > limit_gb * 2**30:
        cure = "raise the limit" if has_edges else "use the default method, thin the points or raise the limit"
        raise ValueError(
            f"x and y, {m} and {n} {'nodes' if has_edges else 'points'}, would need about {needed / 2**30:.3g} GB, "
            f"above memory_limit_gb={limit_gb:g}; {cure}"
        )
