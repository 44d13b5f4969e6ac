"""``python -m eciopf.scripts.batch.benchmark``: a batch against a loop that solves afresh."""

from __future__ import annotations

import argparse
import csv
import functools
import math
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from eciopf.cases import load_case
from eciopf.cases.extras import require
from eciopf.models import solve_opf
from eciopf.models.studies.batch.export import import_arrow
from eciopf.models.studies.batch.folder import SUMMARY
from eciopf.models.studies.batch.running import run_batch
from eciopf.models.studies.batch.scenarios import DEFAULT_SPREAD, Sample, with_loads
from eciopf.models.workers.processes import available_cores

_SEED = 1
Objectives = list[float | None]


def _loop(case: str, count: int) -> Objectives:
    network = load_case(case)
    sample = Sample(network, count, _SEED, DEFAULT_SPREAD)
    solutions = (
        solve_opf(with_loads(network, sample[k].loads), diagnose=False) for k in range(count)
    )
    return [solution.objective if solution.optimal else None for solution in solutions]


def _call(case: str, count: int, workers: int, out: Path) -> None:
    run_batch(case, out, sample=count, seed=_SEED, workers=workers)


def _command(case: str, count: int, workers: int, out: Path) -> None:
    flags = {"--sample": count, "--seed": _SEED, "--workers": workers, "--out": out}
    command = [sys.executable, "-m", "eciopf.scripts", "batch", case, "--quiet"]
    command += [f"{flag}={value}" for flag, value in flags.items()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def _batch(how: Callable[..., None], workers: int, case: str, count: int) -> tuple[float, Any]:
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = _timed(how, case, count, workers, Path(folder))
        with open(Path(folder, SUMMARY), encoding="utf-8", newline="") as file:
            cells = [row["objective"] for row in csv.DictReader(file)]
    return seconds, [float(cell) if cell else None for cell in cells]


def _difference(found: Objectives, expected: Objectives) -> float:
    """The largest relative one; infinite if a scenario is optimal on one side only."""
    return max(
        (0.0 if a is b else math.inf) if a is None or b is None else abs(a - b) / max(abs(b), 1)
        for a, b in zip(found, expected, strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="pglib_opf_case118_ieee")
    parser.add_argument("--scenarios", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    arguments = parser.parse_args()
    case, count = arguments.case, arguments.scenarios
    runs: dict[str, Callable[..., Any]] = {"loop of `solve_opf`": functools.partial(_timed, _loop)}
    for label, how in (("`run_batch`", _call), ("`eciopf batch`", _command)):
        runs[f"{label}, 1 worker"] = functools.partial(_batch, how, 1)
        runs[f"{label}, 2 workers"] = functools.partial(_batch, how, 2)

    import_arrow()
    blas = require("threadpoolctl", package="threadpoolctl", extra="batch", purpose="A batch")
    with blas.threadpool_limits(1):
        _loop(case, 1)  # late imports count for none of them
        rounds = [[run(case, count) for run in runs.values()] for _ in range(arguments.repeats)]
    seconds = [statistics.median(s for s, _ in results) for results in zip(*rounds, strict=True)]
    expected = rounds[0][0][1]
    print(
        f"{count} scenarios of {case}, median of {arguments.repeats}; {available_cores()} cores "
        f"({platform.machine()}), {platform.system()}, Python {platform.python_version()}.\n"
    )
    print("| | seconds | scenarios/s | × the loop | × 1 worker | optimal | objectives differ by |")
    print("| --- |" + " ---: |" * 6)
    for k, label in enumerate(runs):
        found = rounds[-1][k][1]
        gain = f"{seconds[k - 1] / seconds[k]:.2f}" if label.endswith("2 workers") else ""
        print(
            f"| {label} | {seconds[k]:.2f} | {count / seconds[k]:.1f} "
            f"| {seconds[0] / seconds[k]:.2f} | {gain} | {count - found.count(None)} "
            f"| {_difference(found, expected):.0e} |"
        )


if __name__ == "__main__":
    main()
