"""`method="frank_wolfe"`: its cost beside Sinkhorn's, its accuracy beside one LAP's, and what F and G each earn."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.harness import Run, megabytes, race, timed
from benchmarks.peers import cheapest, one_assignment
from benchmarks.scoring import calibration_gap, percent
from benchmarks.suites import Suite, accuracy_suites, hard_suites
from benchmarks.workloads import training_batch, training_step

_SIZES = (32, 20), (8, 128), (2, 1024)
# The deviation of the noise on features of deviation 1.
_FEATURES = {"good": 0.7, "weak": 2.0, "noise": 100.0}
_MOST_PAIRS = 256
_PLAIN = "House 20-vs-30", "Willow", "Cars"


def _peak(run: Run, method: str) -> tuple[float, float]:
    training_step(*training_batch(run, 2, 20, 1), method)
    work = partial(training_step, *training_batch(run, 8, 64 if run.quick else 2048, _FEATURES["good"]), method)
    Path("/proc/self/clear_refs").write_text("5")
    resting = megabytes("VmRSS")
    return timed(work, run.device), (megabytes("VmHWM") - resting) / 1024


def run_step_cost(run: Run) -> None:
    rows: list[list[object]] = []
    for count, size in tqdm(_SIZES[: 1 if run.quick else None], "step cost"):
        ratios = {}
        for name, noise in _FEATURES.items():
            given, methods = (
                training_batch(run, count, size, noise),
                ("sinkhorn", "scores", "frank_wolfe", "multistart"),
            )
            times = race(
                run, {method: partial(training_step, *given, method) for method in methods}, 9 if size < 200 else 3
            )
            ratios[name] = [times[method] / times["sinkhorn"] for method in methods[1:]]
        scores, steps, default = zip(*ratios.values(), strict=True)
        rows.append([f"{count} x {size}", f"{1000 * times['sinkhorn']:.0f}", max(scores), max(steps), *default])
    header = [
        "Batch",
        "Sinkhorn, ms",
        "The steps, `scores`",
        "The steps, `unary`",
        *(f"The default, {name} features" for name in _FEATURES),
    ]
    run.publish("step-cost", header, rows)

    rows = []
    for title, method in (
        ("Sinkhorn", "sinkhorn"),
        ("The steps, `scores`", "scores"),
        ("The steps, `unary`", "frank_wolfe"),
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows.append([title, *fresh.submit(_peak, run, method).result()])
    run.show("step-memory", ["A step at 8 x 2048", "Seconds", "Peak GB"], rows)


def _row(run: Run, suite: Suite) -> list[object]:
    pairs, scores = run.pairs(suite), []
    arguments = suite.arguments(pairs)
    for scales in {"shift_scale": 0}, {"edge_scale": 0}, {}:
        results = run.match(pairs, method="frank_wolfe", **arguments, **scales)
        scores.append(percent(pairs, [out.indices.cpu() for out in results], suite.f1))
    indices, confidence = (
        np.concatenate([getattr(out, name).cpu() for out in results]) for name in ("indices", "confidence")
    )
    right = indices == np.concatenate([pair.truth for pair in pairs])
    plain = list(map(cheapest, arguments["unary"])) if "unary" in arguments else one_assignment(pairs)
    gap = f"{calibration_gap(confidence[indices >= 0], right[indices >= 0]):.3f}"
    return [
        suite.title.removesuffix(", unary x 1"),
        scores[2],
        percent(pairs, plain, suite.f1),
        gap,
        scores[1],
        scores[0],
    ]


def run_steps(run: Run) -> None:
    suites = [
        suite for suite in hard_suites(run.data) if "unary" in suite.given and not suite.name.endswith(("0.1", "512"))
    ]
    suites += [suite for suite in accuracy_suites(run.data) if suite.name in _PLAIN]
    rows = [_row(run, suite) for suite in tqdm(suites[:: 8 if run.quick else 1], "steps")]
    run.publish("steps", ["Suite", "The steps", "One LAP", "Calibration gap", "Without F", "Without G"], rows)


def run_starts(run: Run) -> None:
    """Points alone: the steps beside the search, each in batches of 64, on at most so many pairs of a suite."""
    rows = []
    for suite in tqdm(accuracy_suites(run.data)[:: 12 if run.quick else 1], "starts"):
        pairs = run.pairs(suite)
        pairs = pairs[:: -(-len(pairs) // _MOST_PAIRS)]
        scores, seconds = [], []
        for method in "frank_wolfe", "multistart":
            run.indices(pairs[:1], method=method, **suite.options)  # what loads on first use is not timed
            start = time.perf_counter()
            found = run.indices(pairs, method=method, **suite.options)
            seconds.append((time.perf_counter() - start) / len(pairs))
            scores.append(percent(pairs, found, suite.f1))
        rows.append([suite.name, *scores, seconds[0] / seconds[1]])
    run.publish("starts", ["Suite", "The steps", "The search", "Time over the search's"], rows)
