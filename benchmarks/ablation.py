"""What each move of the search and each term of the energy earns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

from benchmarks.harness import Run, percent
from benchmarks.suites import Suite, accuracy_suites
from torch_atgm import ATGMLayer, Matching
from torch_atgm.datasets import Pair
from torch_atgm.learning.batches import collate_side
from torch_atgm.paper.shape_context import shape_context_cost

_SUITES = ("House 20-vs-30", "Cars", "Motorbikes", "Willow+5", "Fish def 5", "Fish outlier 3", "15 of 60, 2D, local")
Variant = Callable[[dict[str, Any], list[torch.Tensor]], torch.Tensor]


def _solve(options: dict[str, Any], batch: list[torch.Tensor], effort: dict[str, Any], **inputs: Any) -> Matching:
    layer = ATGMLayer(**options)
    layer._effort = replace(layer._effort, **effort)
    result: Matching = layer(*batch, **inputs)
    return result


def _without(**effort: int) -> Variant:
    return lambda options, batch: _solve(options, batch, effort).indices


def _scaled(**scales: float) -> Variant:
    return lambda options, batch: _solve(options | scales, batch, {}).indices


def _with_shape_context(options: dict[str, Any], batch: list[torch.Tensor]) -> torch.Tensor:
    return _solve(options, batch, {}, unary=0.5 * shape_context_cost(*batch)).indices


def _with_paper_candidate(options: dict[str, Any], batch: list[torch.Tensor]) -> torch.Tensor:
    own, paper = _solve(options, batch, {}), _solve(options | {"method": "paper"}, batch, {})
    return torch.where((paper.energy < own.energy)[:, None], paper.indices, own.indices)


_VARIANTS: dict[str, Variant] = {
    "The default": _without(),
    "One pose, not the spread": _without(poses=0),
    "No anchored starts": _without(anchors=0),
    "No melting": _without(soft_steps=0),
    "No shaking": _without(shakes=0),
    "No Frank-Wolfe polish": _without(relax_steps=0),
    "No F": _scaled(edge_scale=0),
    "No G": _scaled(shift_scale=0),
    "No prior in the energy": _scaled(prior_scale=0),
    "Plus Shape Context as the unary": _with_shape_context,
    "Plus the paper's answer as a candidate": _with_paper_candidate,
}


def _score(run: Run, suite: Suite, pairs: Sequence[Pair], variant: Variant) -> float:
    x, y = (collate_side([getattr(pair, side) for pair in pairs], None).to(run.device) for side in ("source", "target"))
    found = variant(suite.options, [x.points, y.points, x.mask, y.mask]).cpu()
    return percent(pairs, [indices[: len(pair.x)] for indices, pair in zip(found, pairs, strict=True)])


def run_ablation(run: Run) -> None:
    suites = [(suite, run.pairs(suite)) for suite in accuracy_suites(run.data) if suite.name in _SUITES]
    suites = suites[:1] if run.quick else suites
    rows = [
        [
            name,
            *(run.figure(f"ablation {name} {s.name}", partial(_score, run, s, pairs, variant)) for s, pairs in suites),
        ]
        for name, variant in tqdm(_VARIANTS.items(), "ablation")
    ]
    run.publish("ablation", ["Variant", *(suite.name for suite, _ in suites)], rows)
