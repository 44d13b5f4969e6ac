"""``eciopf pf``."""

from __future__ import annotations

import argparse

from eciopf.models import solve_power_flow
from eciopf.models.power_flow.participation import RULES
from eciopf.models.power_flow.result import summary
from eciopf.models.power_flow.solving import METHODS
from eciopf.scripts.arguments import CASE_HELP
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=CASE_HELP)
    parser.add_argument("--q-limits", action="store_true", help="enforce the reactive limits")
    parser.add_argument(
        "--controls",
        action="store_true",
        help="let plants reach and leave their reactive limits, and taps and shunts regulate",
    )
    parser.add_argument(
        "--distributed-slack",
        choices=RULES,
        help="share the missing MW among the generators by this column, or in equal parts",
    )
    parser.add_argument(
        "--method", choices=METHODS, default="auto", help="auto: ECI, then Newton if that stalls"
    )
    parser.add_argument("--tol", type=float, help="the largest mismatch in p.u.")
    parser.add_argument("--max-iter", type=int, metavar="N", help="the iteration limit")
    output = parser.add_argument_group("output")
    output.add_argument("--tables", action="store_true", help="print the full tables")
    add_json_argument(output)
    add_xlsx_argument(output)
    add_out_arguments(output)


def run(arguments: argparse.Namespace) -> int:
    check_outputs(arguments, [arguments.case], "json", "xlsx", "out")
    names = ("q_limits", "controls", "distributed_slack", "method", "tol", "max_iter")
    named = {name: getattr(arguments, name) for name in names}
    with messages(arguments):
        flow = solve_power_flow(arguments.case, **{k: v for k, v in named.items() if v is not None})
        warn(flow.warnings)
        show(summary(flow, full=arguments.tables))
    if arguments.json is not None:
        write_json(flow.to_dict(), arguments.json)
    if arguments.xlsx is not None:
        from eciopf.scripts.workbook import write_workbook

        write_workbook(flow, arguments.xlsx)
    if arguments.out is not None:
        write_case(flow.to_network() if flow.converged else None, arguments)
    return SOLVED if flow.converged else NOT_SOLVED
