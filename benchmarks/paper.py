"""The paper's experiments, with `method="paper"`, beside the figures that it reports."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean

from tqdm import tqdm

from benchmarks.harness import Run
from benchmarks.peers import QUADRATIC
from benchmarks.scoring import percent
from benchmarks.suites import GAPS, Suite, generated, house, vehicles
from torch_atgm import ATGMLayer, remove_outliers
from torch_atgm.datasets import Pair, gaussian_pair
from torch_atgm.paper.algorithm import solve_paper
from torch_atgm.pipeline.inputs import gather_inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.search.batching import split_batch

_TRIALS = {100: 100, 300: 15, 500: 4, 1000: 1}
_NOISES, _OUTLIER_SHARES = (0.02, 0.04, 0.06, 0.08, 0.1), (0.2, 0.4, 0.6, 0.8, 1.0)
_REPORTED_NOISE = {
    100: (99.1, 94.2, 89.8, 84.2, 73.9),
    300: (96.9, 88.3, 74.4, 60.1, 51.3),
    500: (94.2, 80.0, 62.3, 48.5, 38.7),
    1000: (89.4, 66.3, 45.2, 33.5, 25.3),
}
_REPORTED_OUTLIERS = {
    100: (99.9, 99.8, 99.9, 99.8, 99.6),
    300: (100.0, 99.8, 99.7, 99.7, 99.5),
    500: (99.9, 99.9, 99.6, 98.2, 81.3),
    1000: (99.8, 99.0, 88.4, 78.2, 71.3),
}
_REPORTED_HOUSE = {30: (100.0, 100.0, 100.0), 25: (75.6, 96.3, 98.3), 20: (55.4, 90.0, 91.8)}
# Without and with removal.
_REPORTED_VEHICLES = {
    "Cars": {"ATGM": (None, 71.8), "IPFP": (26.7, 65.6), "RRWM": (53.8, 70.4), "SM": (38.0, 63.6)},
    "Motorbikes": {"ATGM": (None, 74.8), "IPFP": (34.9, 75.8), "RRWM": (65.6, 72.6), "SM": (47.1, 67.4)},
}
_ROUNDS = 5


def _beside(ours: float, reported: float | None) -> str:
    return f"{ours:.1f}" if reported is None else f"{ours:.1f} ({reported})"


def _score(run: Run, pairs: Sequence[Pair], rounds: int = 0) -> float:
    return percent(pairs, run.indices(pairs, method="paper", outlier_rounds=rounds))


def _synthetic(run: Run, n: int, noise: float, outliers: int) -> float:
    suite = Suite(
        f"paper {n} {noise} {outliers}", generated(gaussian_pair, _TRIALS[n], n, noise=noise, outliers=outliers)
    )
    return float(run.figure(suite.name, lambda: _score(run, run.pairs(suite))))


def _synthetic_tables(run: Run) -> None:
    noisy, cluttered = [], []
    for n in tqdm([100] if run.quick else _TRIALS, "paper: synthetic"):
        ours = [_synthetic(run, n, noise, 0) for noise in _NOISES]
        noisy.append([n, _TRIALS[n], *map(_beside, ours, _REPORTED_NOISE[n])])
        ours = [_synthetic(run, n, 0, round(share * n)) for share in _OUTLIER_SHARES]
        cluttered.append([n, _TRIALS[n], *map(_beside, ours, _REPORTED_OUTLIERS[n])])
    run.publish("paper-noise", ["Points", "Trials", *(f"sigma {noise}" for noise in _NOISES)], noisy)
    run.publish("paper-outliers", ["Points", "Trials", *(f"{s:.0%} outliers" for s in _OUTLIER_SHARES)], cluttered)


def _house_stages(pairs: Sequence[Pair]) -> list[float]:
    """Accuracy after F and after G, and the share of rows of the relaxed P with an entry of 0.9 or more."""
    inputs = gather_inputs([pair.x for pair in pairs], [pair.y for pair in pairs])
    (chunk,) = split_batch(inputs, ATGMLayer(method="paper")._options, Settings())
    solution, ordered = solve_paper(chunk.problem, 0), [pairs[k] for k in chunk.pairs]
    stages = chunk.problem.assigner.full(-solution.after_f[:, None])[:, 0], solution.indices
    found = [indices.scatter(1, chunk.rows, chunk.columns.gather(1, indices)) for indices in stages]
    sparsity = 100 * float((solution.relaxed >= 0.9).sum(2).double().mean())
    return [*(percent(ordered, list(indices)) for indices in found), sparsity]


def _house_table(run: Run) -> None:
    rows = []
    for m, reported in tqdm(_REPORTED_HOUSE.items(), "paper: House"):
        suites = [
            Suite(f"paper House {m} {gap}", partial(house, data=run.data, m=m, gaps=[gap], per_gap=100)) for gap in GAPS
        ]
        by_gap = [run.figure(suite.name, partial(_house_stages, run.pairs(suite))) for suite in suites]
        for k, stage in enumerate(("F", "F and G", "sparsity")):
            values = [stages[k] for stages in by_gap]
            rows.append([f"{m}-vs-30, {stage}", *values, _beside(fmean(values), reported[k])])
    run.publish("paper-house", ["Gap", *GAPS, "Mean"], rows)


def _vehicle_scores(run: Run, category: str) -> dict[str, list[float]]:
    pairs = run.pairs(Suite(category, partial(vehicles, data=run.data, category=category)))
    cleaned = [replace(p, target=p.target.take(remove_outliers(p.x, p.y, rounds=_ROUNDS).numpy())) for p in pairs]
    scores = {"ATGM": [_score(run, pairs), _score(run, pairs, _ROUNDS)]}
    for name, peer in QUADRATIC.items():
        # Scored on the original pairs, so that an inlier which was removed counts as missed.
        hits = [
            (found == new.truth)[new.truth >= 0].sum() / len(new.x)
            for found, new in zip(peer(cleaned), cleaned, strict=True)
        ]
        scores[name] = [percent(pairs, peer(pairs)), 100 * fmean(hits)]
    return scores


def _vehicle_table(run: Run) -> None:
    rows = []
    for category, reported in tqdm(_REPORTED_VEHICLES.items(), "paper: removal"):
        scores = run.figure(f"paper removal {category}", partial(_vehicle_scores, run, category))
        for k, label in enumerate(("all points", "after removal")):
            rows.append([f"{category}, {label}", *(_beside(scores[name][k], reported[name][k]) for name in reported)])
    run.publish("paper-removal", ["Suite", *_REPORTED_VEHICLES["Cars"]], rows)


def run_paper(run: Run) -> None:
    _synthetic_tables(run)
    _house_table(run)
    _vehicle_table(run)
