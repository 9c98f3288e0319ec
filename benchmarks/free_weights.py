"""A caller's own S and S-bar as free matrices, learned on a shape whose three parts move apart."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from benchmarks.harness import Run, spread
from torch_atgm import ATGMLayer, Matching
from torch_atgm.datasets import moving_parts_pair
from torch_atgm.learning import TemplateWeights

_POINTS, _STEPS, _BATCH, _TEST_PAIRS, _RATE = 12, 60, 24, 200, 0.1
# The method, the field that the loss reads, and the matrices that learn.
_CASES = (
    ("frank_wolfe", "log_probs", ("edge", "shift")),
    ("frank_wolfe", "log_probs", ("edge",)),
    ("paper", "relaxed", ("edge", "shift")),
    ("paper", "assignment", ("edge", "shift")),
    ("multistart", "log_probs", ("edge", "shift")),
)


def learn_weights(method: Any, field: str, kinds: Any, seed: int, steps: int = _STEPS) -> tuple[float, float]:
    """Percent right before and after training."""
    rng, layer = np.random.default_rng(seed), ATGMLayer(method=method, edge_scale=nn.Parameter(torch.ones(())))
    weights = nn.ModuleDict({f"{kind}_weights": TemplateWeights(_POINTS, kind) for kind in kinds})
    optimizer = torch.optim.Adam([*weights.parameters(), *layer.parameters()], _RATE)

    def drawn(count: int) -> Tensor:
        pairs = [moving_parts_pair(rng) for _ in range(count)]
        return torch.tensor(np.array([[pair.x for pair in pairs], [pair.y for pair in pairs]]), dtype=torch.float32)

    def matched(x: Tensor, y: Tensor) -> Matching:
        result: Matching = layer(x, y, **{name: module(x) for name, module in weights.items()})
        return result

    @torch.no_grad()
    def percent_right() -> float:
        return 100 * float((matched(*testing).indices == torch.arange(_POINTS)).float().mean())

    testing = drawn(_TEST_PAIRS)
    before = percent_right()
    for _ in range(steps):
        optimizer.zero_grad()
        (-getattr(matched(*drawn(_BATCH)), field).diagonal(0, 1, 2).mean()).backward()
        optimizer.step()
    return before, percent_right()


def run_free_weights(run: Run) -> None:
    rows = []
    for method, field, kinds in tqdm(_CASES, "free weights"):
        learn = partial(learn_weights, method, field, kinds, steps=1 if run.quick else _STEPS)
        seeds = range(run.seed, run.seed + run.repeats)
        results = [run.figure(f"parts {method} {field} {kinds} {seed}", partial(learn, seed)) for seed in seeds]
        learned = "S and S-bar" if len(kinds) > 1 else "S alone"
        rows.append([f"`{method}`", f"`{field}`", learned, *map(spread, zip(*results, strict=True))])
    run.publish("parts", ["Method", "Loss on", "What learns", "Before", "After"], rows)
