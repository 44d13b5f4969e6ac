"""``eciopf solve``."""

from __future__ import annotations

import argparse

from eciopf.cases import load_case
from eciopf.models import solve_opf
from eciopf.models.customize_file import load_customizer
from eciopf.models.results.summary import summary
from eciopf.scripts.arguments import (
    CASE_HELP,
    add_model_arguments,
    add_solver_arguments,
    model_arguments,
    solver_options,
)
from eciopf.scripts.exit_codes import NOT_SOLVED, SOLVED
from eciopf.scripts.output import (
    add_json_argument,
    add_out_arguments,
    add_xlsx_argument,
    check_outputs,
    messages,
    show,
    warn,
    write_case,
    write_json,
)
from eciopf.solvers.garbage import paused_gc


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=CASE_HELP)
    output = parser.add_argument_group("output")
    output.add_argument("-v", "--log", action="store_true", help="show the iteration log")
    output.add_argument("--tables", action="store_true", help="print the full tables")
    add_json_argument(output)
    add_out_arguments(output)
    add_xlsx_argument(output)
    output.add_argument("--report", metavar="FILE.html", help="write a page to look at")
    output.add_argument(
        "--no-diagnosis", action="store_true", help="do not look for the cause of a failure"
    )
    output.add_argument(
        "--bound", action="store_true", help="prove how far the optimum can be from the best"
    )
    add_model_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_outputs(arguments, [arguments.case], "json", "report", "xlsx", "out")
    with messages(arguments), paused_gc():
        solution = solve_opf(
            load_case(arguments.case, costs=arguments.costs, purpose="opf"),
            arguments.solver,
            options=solver_options(arguments),
            tee=arguments.log,
            customize=load_customizer(arguments.changes),
            diagnose=not arguments.no_diagnosis,
            bound=arguments.bound,
            **model_arguments(arguments),
        )
        warn(solution.warnings)
        show(summary(solution, full=arguments.tables))
    if arguments.json is not None:
        write_json(solution.to_dict(), arguments.json)
    if arguments.report is not None:
        from eciopf.scripts.report import write_report

        write_report(solution, arguments.report)
    if arguments.xlsx is not None:
        from eciopf.scripts.workbook import write_workbook

        write_workbook(solution, arguments.xlsx)
    if arguments.out is not None:
        is_operating_point = solution.optimal and solution.exact is not False
        write_case(solution.to_network() if is_operating_point else None, arguments)
    return SOLVED if solution.optimal else NOT_SOLVED
