"""``python -m eciopf.scripts.schedule.benchmark``: the time that a schedule takes.

"day" sets a day with storage against a single solve of each of its hours. "week" sets a week
against its first day. "commitment" sets a whole commitment against one solve of its first stage.
"""

from __future__ import annotations

import argparse
import functools
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from eciopf.cases import Network, load_case
from eciopf.cases.formats.tabular import TableLike
from eciopf.models import Schedule, Solution, build_schedule, solve_opf, solve_schedule
from eciopf.models.solver_choice import make_solver
from eciopf.models.studies.schedule.commitment.search import DEFAULT_GAP
from eciopf.models.studies.schedule.periods import read_periods
from eciopf.scripts.bench.harness import add_repeats_argument, print_ratios, take_turns
from eciopf.scripts.schedule.rts import rts_day
from eciopf.solvers.garbage import paused_gc

_CASES = {"day": "pglib_opf_case1354_pegase", "week": "pglib_opf_case118_ieee"}
_DAYS_OF_A_WEEK = (1.0, 0.99, 0.98, 0.99, 0.97, 0.92, 0.9)
_UNITS = 10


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


_Contestant = Callable[[], list[Solution] | list[Schedule]]


def _runs(test: str, network: Network, ramp: float | None, folder: Path) -> dict[str, _Contestant]:
    """The yardstick, and then the schedule that is set against it."""
    day, units = _write_loads(folder / "day.csv", 24), _write_storage(folder / "units.csv", network)

    def schedule(loads: Path) -> list[Schedule]:
        return [solve_schedule(network, loads, units, ramp, diagnose=False)]

    runs: dict[str, _Contestant] = {"schedule of 24 hours": functools.partial(schedule, day)}
    if test == "week":
        week = _write_loads(folder / "week.csv", 168)
        return runs | {"schedule of 168 hours": functools.partial(schedule, week)}
    hours = [period.case for period in read_periods(network, day)[0]]
    return {"24 single solves": lambda: [solve_opf(h, diagnose=False) for h in hours], **runs}


def _dispatch(arguments: argparse.Namespace) -> None:
    network = load_case(arguments.case or _CASES[arguments.test])
    with tempfile.TemporaryDirectory() as folder:
        runs = _runs(arguments.test, network, arguments.ramp, Path(folder))
        timings = take_turns(runs, arguments.repeats, lambda: solve_opf(network))
    print_ratios(
        f"{network.name}, median of {arguments.repeats}",
        timings,
        {
            "most iterations": lambda t: max(result.iterations or 0 for result in t.outcome),
            "all optimal": lambda t: "yes" if all(r.optimal for r in t.outcome) else "no",
        },
    )


def _commitment(
    title: str, network: Network, loads: TableLike, units: TableLike, repeats: int
) -> None:
    """Both sides read the tables and build the first stage, and solve it to the same gap."""

    def first_stage() -> str:
        with paused_gc():
            model = build_schedule(network, loads, commitment=units)
            outcome = make_solver("highs").solve_mip(model, DEFAULT_GAP, math.inf, False)  # type: ignore[attr-defined]
        return f"bound {outcome.bound:,.0f}"

    def whole() -> str:
        plan = solve_schedule(network, loads, commitment=units, commitment_gap=DEFAULT_GAP)
        rounds = plan.commitment.rounds if plan.commitment else 0
        return f"{plan.status}, {plan.objective:,.0f} after {rounds} rounds"

    contestants = {"first stage": first_stage, "verified commitment": whole}
    timings = take_turns(
        contestants, repeats, lambda: solve_opf(network, formulation="dc", solver="highs")
    )
    print_ratios(f"{title}, median of {repeats}", timings, {"result in $": lambda t: t.outcome})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", choices=[*_CASES, "commitment"])
    parser.add_argument("--case", help=f"in place of {', '.join(_CASES.values())} or RTS-GMLC")
    parser.add_argument("--ramp", type=float, help="a share of Pmax per hour, such as 0.15")
    parser.add_argument(
        "--days",
        nargs="+",
        default=["2020-01-27", "2020-04-03", "2020-08-12"],
        help="for a commitment: dates of PGLib-UC, or with --case a loads table for each day",
    )
    parser.add_argument("--commitment", default="all", help="with --case: the table of units")
    add_repeats_argument(parser)
    arguments = parser.parse_args()
    if arguments.test != "commitment":
        _dispatch(arguments)
        return
    for day in arguments.days:
        tables = (
            (load_case(arguments.case), day, arguments.commitment)
            if arguments.case
            else rts_day(day)
        )
        _commitment(Path(day).stem, *tables, arguments.repeats)


if __name__ == "__main__":
    main()
