"""``python -m eciopf.scripts.schedule.benchmark``: how a schedule's time grows with its periods.

"day" sets a day with storage against a single solve of each of its hours. "week" sets a week
against its first day.
"""

from __future__ import annotations

import argparse
import functools
import gc
import math
import platform
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eciopf.cases import Network, load_case
from eciopf.models import Schedule, Solution, solve_opf, solve_schedule
from eciopf.models.studies.schedule.periods import read_periods
from eciopf.models.workers.processes import available_cores

_CASES = {"day": "pglib_opf_case1354_pegase", "week": "pglib_opf_case118_ieee"}
_DAYS_OF_A_WEEK = (1.0, 0.99, 0.98, 0.99, 0.97, 0.92, 0.9)
_UNITS = 10


class Timing(NamedTuple):
    wall: float
    cpu: float
    iterations: int
    is_optimal: bool


def _write_loads(path: Path, hours: int) -> Path:
    """The load runs from 80% of the case's at 4:00 to all of it at 16:00, on the first day."""
    scales = (
        _DAYS_OF_A_WEEK[hour // 24] * (0.9 - 0.1 * math.cos((hour - 4) * math.pi / 12))
        for hour in range(hours)
    )
    rows = (f"{hour},{scale:.4f}\n" for hour, scale in enumerate(scales))
    path.write_text("period,scale\n" + "".join(rows), encoding="utf-8")
    return path


def _write_storage(path: Path, network: Network) -> Path:
    """Units at the largest loads. Together they can supply 5% of the load for four hours."""
    buses = network.bus.id[np.argsort(-network.bus.pd, kind="stable")[:_UNITS]]
    power = 0.05 * network.bus.pd.sum() / len(buses)
    header = "bus,power_mw,energy_mwh,initial_mwh,charge_efficiency,discharge_efficiency\n"
    rows = (f"{bus},{power:.2f},{4 * power:.2f},{2 * power:.2f},0.95,0.95\n" for bus in buses)
    path.write_text(header + "".join(rows), encoding="utf-8")
    return path


Run = Callable[[], list[Solution] | list[Schedule]]


def _runs(test: str, network: Network, ramp: float | None, folder: Path) -> dict[str, Run]:
    """The yardstick, and then the schedule that is set against it."""
    day, units = _write_loads(folder / "day.csv", 24), _write_storage(folder / "units.csv", network)

    def schedule(loads: Path) -> list[Schedule]:
        return [solve_schedule(network, loads, units, ramp, diagnose=False)]

    runs: dict[str, Run] = {"schedule of 24 hours": functools.partial(schedule, day)}
    if test == "week":
        week = _write_loads(folder / "week.csv", 168)
        return runs | {"schedule of 168 hours": functools.partial(schedule, week)}
    hours = [period.case for period in read_periods(network, day)[0]]
    return {"24 single solves": lambda: [solve_opf(h, diagnose=False) for h in hours], **runs}


def _timed(run: Run) -> Timing:
    """Each run pays for freeing its own models."""
    gc.collect()
    wall, cpu = time.perf_counter(), time.process_time()
    results = run()
    gc.collect()
    seconds = time.perf_counter() - wall, time.process_time() - cpu
    iterations = max(result.iterations or 0 for result in results)
    return Timing(*seconds, iterations, all(result.optimal for result in results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", choices=list(_CASES))
    parser.add_argument("--case", help=f"in place of {' or '.join(_CASES.values())}")
    parser.add_argument("--ramp", type=float, help="a share of Pmax per hour, such as 0.15")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    arguments = parser.parse_args()
    network = load_case(arguments.case or _CASES[arguments.test])
    solve_opf(network)  # late imports count for neither side
    with tempfile.TemporaryDirectory() as folder:
        runs = _runs(arguments.test, network, arguments.ramp, Path(folder))
        rounds = [[_timed(run) for run in runs.values()] for _ in range(arguments.repeats)]
    timings = list(zip(*rounds, strict=True))
    wall = [statistics.median(timing.wall for timing in same) for same in timings]
    cpu = [statistics.median(timing.cpu for timing in same) for same in timings]
    print(
        f"{network.name}, median of {arguments.repeats}; {available_cores()} cores "
        f"({platform.machine()}), {platform.system()}, Python {platform.python_version()}.\n"
    )
    print("| | seconds | ratio | CPU seconds | ratio | most iterations | all optimal |")
    print("| --- |" + " ---: |" * 6)
    for k, (label, same) in enumerate(zip(runs, timings, strict=True)):
        is_optimal = all(timing.is_optimal for timing in same)
        print(
            f"| {label} | {wall[k]:.2f} | {wall[k] / wall[0]:.2f} | {cpu[k]:.2f} "
            f"| {cpu[k] / cpu[0]:.2f} | {same[0].iterations} | {'yes' if is_optimal else 'no'} |"
        )


if __name__ == "__main__":
    main()
