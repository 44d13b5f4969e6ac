"""What every benchmark shares: timing in turns, a record that resumes, and the table of ratios."""

from __future__ import annotations

import argparse
import contextlib
import gc
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any, BinaryIO, Generic, TypeVar

from eciopf.cases import CaseError
from eciopf.cases.extras import require
from eciopf.cases.files import reporting
from eciopf.scripts.bench.machine import describe, hardware, versions
from eciopf.scripts.markdown import figure, table

_Outcome = TypeVar("_Outcome")


@dataclass(frozen=True)
class Timing(Generic[_Outcome]):
    """Medians over the repeats, and what the last one returned.

    ``peak_mb`` is that of the process or of its largest worker, so it is the call's own only if
    that was isolated.
    """

    seconds: float
    cpu_seconds: float
    peak_mb: float
    outcome: _Outcome


def add_repeats_argument(parser: argparse.ArgumentParser, default: int = 3) -> None:
    parser.add_argument("--repeats", type=int, default=default, help="the median is reported")


def take_turns(
    contestants: Mapping[str, Callable[[], _Outcome]],
    repeats: int,
    warm_up: Callable[[], object] | None = None,
    isolated: bool = False,
) -> dict[str, Timing[_Outcome]]:
    """Time each call in turn, round after round, with one BLAS thread.

    ``warm_up`` runs first and untimed, so that late imports count for no side. An ``isolated``
    call has a new process each time, so it and ``warm_up`` must be picklable.
    """
    if warm_up and not isolated:
        warm_up()

    def once(call: Callable[[], _Outcome]) -> Timing[_Outcome]:
        if not isolated:
            return _timed(call, None)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(_timed, call, warm_up).result()

    rounds = [[once(call) for call in contestants.values()] for _ in range(max(repeats, 1))]
    return {
        name: Timing(
            median(timing.seconds for timing in timings),
            median(timing.cpu_seconds for timing in timings),
            median(timing.peak_mb for timing in timings),
            timings[-1].outcome,
        )
        for name, timings in zip(contestants, zip(*rounds, strict=True), strict=True)
    }


def _timed(call: Callable[[], _Outcome], warm_up: Callable[[], object] | None) -> Timing[_Outcome]:
    if warm_up:
        warm_up()
    blas = require("threadpoolctl", package="threadpoolctl", extra="bench", purpose="A benchmark")
    with blas.threadpool_limits(1):
        gc.collect()  # no call pays for the garbage of another
        wall, cpu = time.perf_counter(), time.process_time()
        outcome = call()
        return Timing(time.perf_counter() - wall, time.process_time() - cpu, _peak_mb(), outcome)


def _peak_mb() -> float:
    if sys.platform == "win32":
        return math.nan
    import resource

    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    peak = max(resource.getrusage(who).ru_maxrss for who in whose)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def print_ratios(
    title: str,
    timings: Mapping[str, Timing[_Outcome]],
    columns: Mapping[str, Callable[[Timing[_Outcome]], object]] | None = None,
) -> None:
    """Print each time over the first one, which is the yardstick, with further ``columns``."""
    first, columns = next(iter(timings.values())), columns or {}
    rows = (
        [
            name,
            *(figure(timing.seconds), figure(timing.seconds / first.seconds)),
            *(figure(timing.cpu_seconds), figure(timing.cpu_seconds / first.cpu_seconds)),
            *(cell(timing) for cell in columns.values()),
        ]
        for name, timing in timings.items()
    )
    header = ["", "seconds", "ratio", "CPU seconds", "ratio", *columns]
    print(title, table(header, rows), describe(hardware(), versions()), sep="\n\n", end="\n\n")


class Records:
    """A line of JSON for each event, which is on disk as soon as it is appended."""

    def __init__(self, path: Path, file: BinaryIO, what: str) -> None:
        self.path, self._file, self._what = path, file, what

    def read(self, take: Callable[[Any], object]) -> None:
        """Give each event to ``take``. A last line that a crash cut short is removed."""
        self._file.seek(0)
        *lines, torn = self._file.read().split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                take(json.loads(line))
            except (ValueError, TypeError, KeyError):
                raise CaseError(f"{self.path}, line {number}: not {self._what}") from None
        if torn[:1] not in b"{[":
            raise CaseError(f"{self.path}, line {len(lines) + 1}: not {self._what}")
        self._file.truncate(self._file.tell() - len(torn))

    def append(self, *events: object) -> None:
        lines = [json.dumps(event, allow_nan=False) + "\n" for event in events]
        with reporting(self.path, "write"):
            self._file.write("".join(lines).encode())
            self._file.flush()
            os.fsync(self._file.fileno())


@contextlib.contextmanager
def open_records(
    path: Path, benchmark: str = "a benchmark", record: str = "a benchmark record"
) -> Iterator[Records]:
    """The records of a new or an earlier benchmark in their folder, locked against a second one.

    ``benchmark`` and ``record`` are what errors call the folder's content and a line.
    """
    import fcntl

    folder = path.parent
    with reporting(folder, "write"):
        if folder.exists() and not path.exists() and (folder.is_file() or any(folder.iterdir())):
            raise CaseError(f"--out {folder} holds something other than {benchmark}")
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CaseError(f"another benchmark is running in {folder}") from None
        yield Records(path, file, record)
