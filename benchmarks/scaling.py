"""Time and peak memory against the number of points. Linux only: it reads the kernel's record of the peak."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.harness import Run, megabytes
from benchmarks.peers import MOST_CANDIDATES, PEERS, QUADRATIC, Matcher
from benchmarks.suites import Suite, generated
from torch_atgm.cli.plots import save
from torch_atgm.datasets import gaussian_pair

_SIZES = (10, 30, 100, 300, 1000, 3000, 10_000, 100_000, 1_000_000)
# A peer that took longer than this does not try the next size.
_PATIENCE_SECONDS = 2.5
_MOST_DENSE = 3000


def _measure(run: Run, name: str) -> list[tuple[int, float, float]]:
    """Size, seconds and megabytes above the warmed-up process. Sizes rise, so each peak is the latest size's."""
    matcher: Matcher = PEERS.get(name) or partial(run.indices, method="paper" if "paper" in name else "multistart")
    matcher(Suite("", generated(gaussian_pair, 1, 10, noise=0.3)).pairs(0))
    if name == "torch-atgm":
        matcher(Suite("", generated(gaussian_pair, 1, 300)).pairs(0))
    Path("/proc/self/clear_refs").write_text("5")
    resting, points = megabytes("VmRSS"), []
    for n in _SIZES[:2] if run.quick else _SIZES:
        if (name in QUADRATIC and n * n > MOST_CANDIDATES) or (name != "torch-atgm" and n > _MOST_DENSE):
            break
        pairs = Suite("", generated(gaussian_pair, 1, n, noise=0.1 / n**0.5)).pairs(run.seed)
        start = time.perf_counter()
        matcher(pairs)
        points.append((n, time.perf_counter() - start, megabytes("VmHWM") - resting))
        if name != "torch-atgm" and points[-1][1] > _PATIENCE_SECONDS:
            break
    return points


def run_scaling(run: Run) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    times, memory = figure.subplots(1, 2)
    rows = []
    for name in tqdm(["torch-atgm"] if run.quick else ["torch-atgm", "torch-atgm, paper", *PEERS], "scaling"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            sizes, seconds, peaks = zip(*fresh.submit(_measure, run, name).result(), strict=True)
        width = 2.5 if name == "torch-atgm" else 1.2
        times.loglog(sizes, seconds, "o-", label=name, linewidth=width, markersize=4)
        memory.loglog(sizes, [max(1, value) for value in peaks], "o-", linewidth=width, markersize=4)
        rows.append([name, sizes[-1], seconds[-1], round(peaks[-1])])
    for axes, label in (times, "seconds"), (memory, "peak MB above the import"):
        axes.set(xlabel="points in each set", ylabel=label)
        axes.grid(alpha=0.25)
    times.legend(frameon=False)
    save(figure, run.picture("scaling"))
    run.publish("scaling", ["Matcher", "Largest size run", "Seconds", "Peak MB"], rows)
