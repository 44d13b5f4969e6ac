"""``eciopf secure``."""

from __future__ import annotations

import argparse
import math
import re
import sys
from typing import Any

from eciopf.cases import CaseError, load_case
from eciopf.models import solve_secure_opf
from eciopf.models.studies.security.report.summary import summary
from eciopf.models.studies.security.rules import DEFAULT_RATING, DEFAULT_REDISPATCH
from eciopf.models.workers.dispatch import BatchUnfinished
from eciopf.scripts.arguments import (
    CASE_HELP,
    add_model_arguments,
    add_solver_arguments,
    add_worker_arguments,
    case_of,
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

# No line carries this many times its rating, so such a factor was meant as a percentage.
_IMPLAUSIBLE_FACTOR = 50


def _number(text: str) -> float:
    return float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)


def _redispatch(text: str) -> float:
    try:
        share = _number(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected 10% or 0.1, not {text!r}") from None
    if "%" not in text and 1 < share < math.inf:
        raise argparse.ArgumentTypeError(f"it is a share of Pmax: did you mean {share:g}%?")
    return share


def _rating(text: str) -> float | str:
    try:
        factor = _number(text)
    except ValueError:
        return text
    if "%" not in text and _IMPLAUSIBLE_FACTOR <= factor < math.inf:
        raise argparse.ArgumentTypeError(f"it is a factor on RATE_A: did you mean {factor:g}%?")
    return factor


def _voltage(text: str) -> tuple[float, float] | str:
    if text.strip().lower() == "file":
        return "file"
    try:
        lower, upper = map(_number, re.split("[:,]", text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected 0.9:1.1 or file, not {text!r}") from None
    return lower, upper


def add_rule_arguments(
    parser: argparse._ActionsContainer, emergency_rating: float = DEFAULT_RATING
) -> None:
    """The flags that say what holds after an outage."""
    parser.add_argument(
        "--preventive",
        action="store_true",
        help="nobody acts after an outage: units respond by themselves, up to their limits",
    )
    parser.add_argument(
        "--redispatch",
        type=_redispatch,
        metavar="SHARE",
        help="how far a unit may move after an outage, as a share of its Pmax; with 0 nobody acts "
        "and no unit may reach a limit "
        f"(default: {100 * DEFAULT_REDISPATCH:g}%%)",
    )
    parser.add_argument(
        "--emergency-rating",
        type=_rating,
        default=emergency_rating,
        metavar="FACTOR|RATE_B|RATE_C",
        help=f"the ratings after an outage; a factor is on RATE_A (default: {emergency_rating:g})",
    )
    parser.add_argument(
        "--emergency-voltage",
        type=_voltage,
        metavar="MIN:MAX|file",
        help="the voltage limits after an outage, in p.u. (default: the normal ones)",
    )
    parser.add_argument(
        "--penalty",
        type=float,
        metavar="PRICE",
        help="price each MVA of violation after an outage, in $/h, and so drop no outage",
    )
    parser.add_argument(
        "--participation",
        metavar="apf|pmax|pg|equal|FILE.inl",
        help="how units share the imbalance in a preventive study (default: apf, or else pmax)",
    )


def rule_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those flags as the arguments of ``solve_secure_opf``."""
    if arguments.preventive and arguments.redispatch:
        raise CaseError("nobody acts in a study with --preventive, so it takes no --redispatch")
    names = (
        "preventive",
        "redispatch",
        "penalty",
        "emergency_rating",
        "emergency_voltage",
        "participation",
    )
    return {name: given for name in names if (given := getattr(arguments, name)) is not None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Exit code 0: every outage has its verdict, which may be that it cannot be survived. "
        "1: no dispatch was found, an outage is unresolved, or Ctrl-C ended the study. "
        "2: bad input or usage."
    )
    parser.add_argument("case", metavar="CASE", help=CASE_HELP)
    study = parser.add_argument_group("study")
    study.add_argument(
        "--contingencies",
        default="branches",
        metavar="branches|generators|all|FILE",
        help="FILE is a table, a PSS/E .con file or a MATPOWER change table (default: branches)",
    )
    study.add_argument(
        "--subsystems",
        metavar="FILE.sub",
        help="the subsystems that a .con file names (default: the .sub file beside it)",
    )
    add_rule_arguments(study)
    study.add_argument(
        "--check", action="store_true", help="do not optimise: analyse the case's own dispatch"
    )
    output = parser.add_argument_group("output")
    output.add_argument("-q", "--quiet", action="store_true", help="show no progress bars")
    output.add_argument("-v", "--log", action="store_true", help="show the iteration log")
    output.add_argument("--tables", action="store_true", help="list every outage")
    add_json_argument(output)
    add_xlsx_argument(output)
    add_out_arguments(output)
    output.add_argument("--report", metavar="FILE.html", help="write a page to look at")
    add_worker_arguments(parser, "one for each core, if the study is large")
    add_model_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    inputs = [
        arguments.case,
        arguments.contingencies,
        arguments.subsystems,
        arguments.participation,
    ]
    check_outputs(arguments, inputs, "json", "xlsx", "report", "out")
    if arguments.check and arguments.out is not None:
        raise CaseError("--check changes no dispatch, so there is no case for --out to write")
    with messages(arguments):
        try:
            result = solve_secure_opf(
                # A check starts from the set points as a power flow reads them.
                load_case(arguments.case, costs=arguments.costs)
                if arguments.check
                else case_of(arguments),
                arguments.solver,
                contingencies=arguments.contingencies,
                subsystems=arguments.subsystems,
                check=arguments.check,
                options=solver_options(arguments),
                tee=arguments.log,
                customize=arguments.changes,
                workers=arguments.workers,
                scheduler=arguments.scheduler,
                progress=not arguments.quiet,
                **rule_arguments(arguments),
                **model_arguments(arguments),
            )
        except BatchUnfinished as error:
            print(f"eciopf: {error}", file=sys.stderr)
            return NOT_SOLVED
        warn(result.warnings)
        show(summary(result, full=arguments.tables))
    if arguments.json is not None:
        write_json(result.to_dict(), arguments.json)
    if arguments.xlsx is not None:
        from eciopf.scripts.workbook import write_workbook

        write_workbook(result, arguments.xlsx)
    if arguments.report is not None:
        from eciopf.scripts.report import write_report

        write_report(result, arguments.report)
    if arguments.out is not None:
        write_case(
            result.base.to_network() if result.status in ("optimal", "feasible") else None,
            arguments,
        )
    return SOLVED if result.status in ("optimal", "checked") else NOT_SOLVED
