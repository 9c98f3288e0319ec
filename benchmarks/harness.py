"""What the benchmarks share: settings, timing and tables."""

import json
import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median, stdev
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_atgm import Matching, match_many
from torch_atgm.atomic import replacing

if TYPE_CHECKING:  # `gpu` runs without the packages that read data
    from benchmarks.suites import Suite
    from torch_atgm.datasets import Pair

ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Run:
    data: Path
    output: Path
    device: torch.device
    seed: int
    quick: bool
    resume: bool
    update_docs: bool
    repeats: int = 3

    def pairs(self, suite: "Suite") -> list["Pair"]:
        return suite.pairs(self.seed)[: 1 if self.quick else None]

    def tensor(self, points: np.ndarray) -> torch.Tensor:
        return (
            torch.from_numpy(points) if self.device.type == "cpu" else torch.from_numpy(points).float().to(self.device)
        )

    def match(self, pairs: Sequence["Pair"], **options: Any) -> list[Matching]:
        xs, ys = ([self.tensor(getattr(pair, side)) for pair in pairs] for side in "xy")
        return match_many(xs, ys, **options)

    def indices(self, pairs: Sequence["Pair"], **options: Any) -> list[np.ndarray]:
        return [result.indices.cpu().numpy() for result in self.match(pairs, **options)]

    def figure(self, name: str, measure: Callable[[], Any]) -> Any:
        """Measure and keep a figure; with `resume`, one that was kept is not measured again."""
        key = re.sub(r"\W+", "-", f"{name} {self.seed} {'quick' if self.quick else 'full'}")
        path = self.output / "figures" / f"{key}.json"
        if not (self.resume and path.exists()):
            value = measure()
            with replacing(path) as file:
                file.write(json.dumps(value).encode())
        return json.loads(path.read_bytes())

    def show(self, name: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
        """Print and save a table."""
        table = markdown(header, rows)
        print(f"\n{name}\n{table}")
        with replacing(self.output / f"{name}.md") as file:
            file.write(table.encode())
        return table

    def publish(self, name: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        """The same; with `update_docs`, also put it between its markers in the docs."""
        table = self.show(name, header, rows)
        if self.update_docs:
            pages = sorted((ROOT / "docs" / "benchmarks").glob("*.md"))
            marked = (page for page in pages if f"<!-- table: {name} -->" in page.read_text(encoding="utf-8"))
            replace_table(next(marked, pages[0]), name, table)

    def picture(self, name: str) -> Path:
        return (ROOT / "docs" / "images" if self.update_docs else self.output) / f"{name}.png"


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return "".join("| " + " | ".join(map(_cell, line)) + " |\n" for line in (header, ["---"] * len(header), *rows))


def replace_table(page: Path, name: str, table: str) -> None:
    before, opening, rest = page.read_text(encoding="utf-8").partition(f"<!-- table: {name} -->\n")
    old, closing, after = rest.partition("<!-- end -->")
    if not closing or "<!--" in old:
        raise ValueError(f"{page} needs <!-- table: {name} --> and then <!-- end --> where that table goes")
    with replacing(page) as file:
        file.write((before + opening + table + closing + after).encode())


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)


def spread(values: Sequence[float]) -> str:
    return f"{fmean(values):.1f}" + (f" ± {stdev(values):.1f}" if len(values) > 1 else "")


def timed(work: Callable[[], Any], device: torch.device) -> float:
    start = time.perf_counter()
    work()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def race(run: Run, works: dict[str, Callable[[], Any]], repeats: int = 9) -> dict[str, float]:
    """Median seconds. Contenders take turns, so that a slow spell of the machine hits them alike."""
    count = 1 if run.quick else 1 + repeats
    laps = [{name: timed(work, run.device) for name, work in works.items()} for _ in range(count)]
    return {name: median(lap[name] for lap in laps[-repeats:]) for name in works}


def megabytes(entry: str) -> float:
    """An entry of Linux's record of this process's memory."""
    return int(re.findall(rf"{entry}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
