"""``eciopf schedule``."""

from __future__ import annotations

import argparse

from eciopf.cases import CaseError
from eciopf.models import build_schedule, solve_schedule
from eciopf.models.customize_file import load_functions
from eciopf.models.studies.schedule.profiles import profile_table
from eciopf.models.studies.schedule.ramps import IN_MW
from eciopf.models.studies.schedule.summary import summary
from eciopf.scripts.arguments import (
    CASE_HELP,
    add_model_arguments,
    add_solver_arguments,
    case_of,
    model_arguments,
    solver_options,
)
from eciopf.scripts.exit_codes import NOT_SOLVED, SOLVED
from eciopf.scripts.output import (
    add_json_argument,
    add_xlsx_argument,
    check_outputs,
    messages,
    show,
    warn,
    write_json,
)
from eciopf.solvers.garbage import paused_gc


def _ramp(text: str) -> dict[int | str, float | str]:
    """The entries for ``ramp=`` that one value of the flag gives."""
    rows, _, amount = (part.strip() for part in text.rpartition("="))
    keys = [row.strip() for row in (rows or "all").split(",")]
    return dict.fromkeys(
        keys, amount if amount == "case" or IN_MW.fullmatch(amount) else _share(amount)
    )


def _share(text: str) -> float:
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected 15%, 0.15, 30MW, case or 2,3=15%, not {text!r}"
        ) from None
    if not text.endswith("%") and 1 < number < float("inf"):
        raise argparse.ArgumentTypeError(
            f"it is a share of Pmax per hour: write {number:g}%, or {100 * number:g}% or "
            f"{number:g}MW if so meant"
        )
    return number / 100 if text.endswith("%") else number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=CASE_HELP)
    parser.add_argument(
        "--loads",
        metavar="TABLE",
        help="CSV or .xlsx, a row a period: period, and any of hours, scale, area:N, pd:BUS, "
        "qd:BUS, status:ROW, pmin:ROW, pmax:ROW, price:ROW and reserve",
    )
    parser.add_argument(
        "--profiles",
        metavar="DAY",
        help="take the periods from a pandapower net's profiles: a day such as 2016-05-29, "
        "FIRST/LAST, steps such as 0:96, or all",
    )
    parser.add_argument(
        "--storage",
        metavar="TABLE",
        help="a row a unit: bus, power_mw, energy_mwh, initial_mwh, charge_efficiency, "
        "discharge_efficiency, and optionally name, min_mwh, final_mwh, self_discharge and "
        "reactive_mvar",
    )
    parser.add_argument(
        "--ramp",
        type=_ramp,
        action="append",
        metavar="[ROWS=]RATE",
        help="how far a generator may move in an hour: 15%% of its Pmax, 30MW, or 'case' for the "
        "case's own rates; may be repeated",
    )
    commitment = parser.add_argument_group("commitment")
    commitment.add_argument(
        "--commitment",
        metavar="TABLE|all",
        help="the units that may be switched, a row a unit: gen, and optionally min_up_hours, "
        "min_down_hours, ramp_mw_per_hour, startup_cost, shutdown_cost and initial_hours",
    )
    commitment.add_argument(
        "--commitment-solver",
        metavar="NAME",
        default="highs",
        help="the Pyomo solver that chooses the units (default: highs)",
    )
    commitment.add_argument(
        "--commitment-gap",
        metavar="SHARE",
        type=float,
        help="the relative gap at which that solver stops (default: 0.003)",
    )
    output = parser.add_argument_group("output")
    output.add_argument("-v", "--log", action="store_true", help="show the iteration log")
    output.add_argument(
        "--tables", action="store_true", help="print outputs, storage and prices by period"
    )
    add_json_argument(output)
    add_xlsx_argument(output)
    output.add_argument("--report", metavar="FILE.html", help="write a page to look at")
    output.add_argument(
        "--no-diagnosis", action="store_true", help="do not look for the cause of a failure"
    )
    add_model_arguments(parser)
    add_solver_arguments(parser)
    parser.epilog = (
        "--with FILE.py calls the file's customize(model) on each period, and then its "
        "customize_schedule(model) on the whole schedule. It needs at least one of them."
    )


def run(arguments: argparse.Namespace) -> int:
    check_outputs(arguments, [arguments.case], "json", "xlsx", "report")
    day = arguments.profiles
    if arguments.loads is None and day is None:
        raise CaseError("give the periods by --loads TABLE, or for a pandapower net --profiles DAY")
    with messages(arguments), paused_gc():
        changes = load_functions(arguments.changes, "customize", "customize_schedule")
        model = build_schedule(
            case_of(arguments),
            arguments.loads,
            arguments.storage,
            {row: rate for one in arguments.ramp or () for row, rate in one.items()},
            profiles=None if day is None else profile_table(arguments.case, day),
            commitment=arguments.commitment,
            customize=changes.get("customize"),
            customize_schedule=changes.get("customize_schedule"),
            **model_arguments(arguments),
        )
        schedule = solve_schedule(
            model,
            solver=arguments.solver,
            options=solver_options(arguments),
            tee=arguments.log,
            diagnose=not arguments.no_diagnosis,
            commitment_solver=arguments.commitment_solver,
            commitment_gap=arguments.commitment_gap,
            progress=True,
        )
        warn(schedule.warnings)
        show(summary(schedule, full=arguments.tables))
        document = None if arguments.json is None else schedule.to_dict()
    write_json(document, arguments.json)
    if arguments.xlsx is not None:
        from eciopf.scripts.workbook import write_workbook

        write_workbook(schedule, arguments.xlsx)
    if arguments.report is not None:
        from eciopf.scripts.report import write_report

        write_report(schedule, arguments.report)
    return SOLVED if schedule.optimal else NOT_SOLVED
