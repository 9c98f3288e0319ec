"""`atgm match --pairs LIST.csv -o FOLDER`."""

import csv
import hashlib
import sys
from argparse import Namespace
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from torch_atgm.atomic import replacing
from torch_atgm.cli import kinds
from torch_atgm.cli.hints import known_files
from torch_atgm.cli.matcher import PairMatcher
from torch_atgm.cli.messages import note, one_line, say
from torch_atgm.cli.output import check_output, identity, may_replace, write
from torch_atgm.cli.pair_files import FilePair, read_pair, result_columns
from torch_atgm.datasets.folder import features_beside
from torch_atgm.files.decoding import read_text
from torch_atgm.files.delimited import numbered_rows
from torch_atgm.files.points import picture_beside

_FIELDS = ("source", "target", "name")
_SUMMARY = ("source", "target", "output", "matches", "evidence", "error")


class _Job(NamedTuple):
    """`stamp` is kept in a file of its own once `output` is written, and tells a rerun whether that is still valid.

    The pair's line of the summary follows it there.
    """

    line: int
    pair: FilePair
    output: Path
    stamp: bytes

    @property
    def stamp_file(self) -> Path:
        return self.output.parent / ".done" / self.output.stem


def _read_list(path: Path, encoding: str | None) -> list[tuple[int, dict[str, str]]]:
    try:
        rows = numbered_rows(read_text(path, encoding))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    rows = [(line, row) for line, row in rows if not row[0].startswith("#")]
    header = next(
        (k for k, (_, row) in enumerate(rows) if {"source", "target"} <= {cell.lower() for cell in row}), None
    )
    fields = _FIELDS if header is None else [cell.lower() for cell in rows[header][1]]
    rows = rows if header is None else rows[header + 1 :]
    if not rows:
        raise ValueError(f"{path}: lists no pairs; write one source,target row for each")
    return [(line, dict(zip(fields, row, strict=False))) for line, row in rows]


def _output_name(row: dict[str, str], used: set[str]) -> str:
    base = row.get("name", "").removesuffix(".csv") or f"{Path(row['source']).stem}__{Path(row['target']).stem}"
    if "/" in base or "\\" in base or base in (".", ".."):
        raise ValueError(f"the name {base!r} must be a plain file name")
    name, copy = base, 1
    while name.casefold() in used:
        copy += 1
        name = f"{base}-{copy}"
    used.add(name.casefold())
    return f"{name}.csv"


def _stamp(settings: str, pair: FilePair, has_model: bool) -> bytes:
    """Of all that the pair's result depends on. A model also reads the features and the picture beside each file."""
    parts: list[object] = [settings, None if pair.known is None else pair.known.tobytes()]
    for path, side in zip(pair.paths, (pair.source, pair.target), strict=True):
        parts += [side.points.tobytes(), side.points.shape, side.rows.tobytes(), side.tags]
        for beside in (features_beside(path), picture_beside(path, side)) if has_model else ():
            parts.append(beside and hashlib.sha256(beside.read_bytes()).digest())
    return hashlib.sha256(repr(parts).encode()).hexdigest().encode()


class _Run:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.matcher = arguments, PairMatcher(arguments)
        self.matched = self.skipped = self.failed = 0
        self.summary: dict[int, dict[str, object]] = {}

    def report(self, line: int, error: Exception) -> None:
        self.failed += 1
        self.summary[line] |= {"error": one_line(error)}
        say(f"error: {self.arguments.pairs}, line {line}: {one_line(error)}")

    def pending_jobs(self) -> list[_Job]:
        arguments, folder = self.arguments, self.arguments.pairs.parent
        rows = _read_list(arguments.pairs, arguments.encoding)
        inputs = [
            arguments.pairs,
            arguments.model,
            *known_files(arguments),
            *(folder / row.get(side, "") for _, row in rows for side in _FIELDS[:2]),
        ]
        taken = {identity(path) for path in inputs if path}
        settings = hashlib.sha256(repr((version("torch-atgm"), self.matcher.options)).encode())
        settings.update(arguments.model.read_bytes() if arguments.model else b"")
        jobs, used = [], set[str]()
        # A result may have the summary's name, and the summary may never replace an input or another file.
        named = {row.get("name", "").removesuffix(".csv").casefold() for _, row in rows}
        paths = (arguments.output / f"{'_' * k}summary.csv" for k in count() if f"{'_' * k}summary" not in named)
        self.summary_path = next(
            path for path in paths if identity(path) not in taken and may_replace(path, kinds.SUMMARY)
        )
        for line, row in rows:
            self.summary[line] = {side: row.get(side, "") for side in _FIELDS[:2]}
            try:
                if not (row.get("source") and row.get("target")):
                    raise ValueError("needs a source and a target")
                output = arguments.output / _output_name(row, used)
                check_output(output, kinds.MATCHES, taken)
                pair = read_pair(folder / row["source"], folder / row["target"], arguments)
                stamp = _stamp(settings.hexdigest(), pair, arguments.model is not None)
            except (ValueError, OSError) as error:
                self.report(line, error)
                continue
            for description in pair.describe():
                note(arguments, description)
            job = _Job(line, pair, output, stamp)
            kept = job.stamp_file.read_bytes().split() if output.exists() and job.stamp_file.exists() else []
            if len(kept) == 3 and kept[0] == job.stamp:
                self.skipped += 1
                self.record(job, int(kept[1]), float(kept[2]))
            else:
                jobs.append(job)
        return sorted(jobs, key=lambda job: (job.pair.source.points.shape[::-1], len(job.pair.target.points)))

    def record(self, job: _Job, matches: int, evidence: float) -> None:
        self.summary[job.line] |= {"output": job.output.name, "matches": matches, "evidence": round(evidence, 1)}
        if evidence <= 0:
            doubt = self.matcher.doubt(evidence).partition(", or --auto")[0]
            say(f"warning: {self.arguments.pairs}, line {job.line}: {doubt}")

    def solve(self, jobs: list[_Job]) -> None:
        try:
            results = [
                (out.indices.tolist(), out.confidence.tolist(), float(out.evidence))
                for out in self.matcher([job.pair for job in jobs])
            ]
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            if len(jobs) == 1:
                self.report(jobs[0].line, error)
            else:  # halve until the pair at fault stands alone
                self.solve(jobs[: len(jobs) // 2])
                self.solve(jobs[len(jobs) // 2 :])
            return
        for job, (indices, confidence, evidence) in zip(jobs, results, strict=True):
            try:
                job.stamp_file.unlink(missing_ok=True)
                write(result_columns(job.pair, indices, confidence), job.output)
                matches = sum(index >= 0 for index in indices)
                with replacing(job.stamp_file) as file:
                    file.write(f"{job.stamp.decode()} {matches} {evidence}".encode())
                self.record(job, matches, evidence)
                self.matched += 1
            except OSError as error:
                self.report(job.line, error)


def run_pairs(arguments: Namespace) -> int:
    if arguments.output.exists() and not arguments.output.is_dir():
        raise ValueError(f"{arguments.output} is a file; with --pairs, -o names a folder")
    run = _Run(arguments)
    jobs = run.pending_jobs()
    with tqdm(total=len(jobs), unit="pair", disable=not jobs or arguments.quiet) as bar:
        for first in range(0, len(jobs), arguments.batch_size):
            batch = jobs[first : first + arguments.batch_size]
            run.solve(batch)
            bar.update(len(batch))
    write({name: [row.get(name, "") for row in run.summary.values()] for name in _SUMMARY}, run.summary_path)
    print(f"{run.matched} matched, {run.skipped} already done, {run.failed} failed", file=sys.stderr)
    return 1 if run.failed else 0
