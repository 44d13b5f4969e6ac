"""The command line of ``eciopf batch``."""

from __future__ import annotations

import argparse
import sys

from eciopf.cases import CaseError
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.results.summary import DC_NOTE
from eciopf.models.studies.batch.folder import SUMMARY
from eciopf.models.studies.batch.running import run_batch
from eciopf.models.studies.batch.sampling import DEFAULT_OUTAGE_PROBABILITY, DEFAULT_SPREAD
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
from eciopf.scripts.output import warn

_DRAWS = {
    "spread": "factors on the loads, for the system and for each bus, are uniform from 1-F to 1+F "
    f"(default {DEFAULT_SPREAD})",
    "q_spread": "a further such factor on each bus's reactive load",
    "cost_spread": "such a factor on each unit's cost curve",
    "availability_spread": "a factor from 1-F to 1 on each unit's Pmax",
    "outage_probability": f"that a scenario has an outage (default {DEFAULT_OUTAGE_PROBABILITY})",
}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``eciopf batch``.

    Args:
        parser: The parser that gets them.
    """
    parser.epilog = "Exit code 0: every scenario has its row. 1: unfinished. 2: bad input or usage."
    parser.add_argument("case", metavar="CASE", help=CASE_HELP)
    parser.add_argument(
        "--out", metavar="DIR", required=True, help="a new folder, or that of an unfinished run"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    parser.add_argument(
        "--no-refine", action="store_true", help="save time: do not make the multipliers exact"
    )
    scenarios = parser.add_argument_group("scenarios")
    scenarios.add_argument(
        "--loads", metavar="FILE", help="a table of changes: scenario, and scale, pd:BUS and so on"
    )
    scenarios.add_argument(
        "--outages",
        action="store_true",
        help="take out each branch in turn; with --sample, at random",
    )
    scenarios.add_argument("--unit-outages", action="store_true", help="the same for generators")
    scenarios.add_argument("--sample", type=int, metavar="N", help="draw N random scenarios")
    sample = parser.add_argument_group("what a sample draws")
    sample.add_argument("--seed", type=int, metavar="S", help="of the sample (default 0)")
    for name, purpose in _DRAWS.items():
        sample.add_argument(_flag(name), type=float, metavar="F", help=purpose)
    add_worker_arguments(parser, "one for each core")
    add_model_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run ``eciopf batch``.

    Args:
        arguments: What a parser with ``add_arguments`` has read.

    Returns:
        The exit code.

    Raises:
        CaseError: An input is not valid, or the folder cannot be used.
    """
    sampling = {
        name: value for name in ("seed", *_DRAWS) if (value := getattr(arguments, name)) is not None
    }
    if sampling and arguments.sample is None:
        raise CaseError(f"{_flag(next(iter(sampling)))} applies to --sample only")
    has_others = arguments.outages or arguments.unit_outages or arguments.sample is not None
    if (arguments.loads is not None) == has_others:
        raise CaseError(
            "give either --loads, or one or more of --sample, --outages and --unit-outages"
        )
    try:
        result = run_batch(
            case_of(arguments),
            arguments.out,
            loads=arguments.loads,
            outages=arguments.outages,
            unit_outages=arguments.unit_outages,
            sample=arguments.sample,
            refine=not arguments.no_refine,
            workers=arguments.workers,
            scheduler=arguments.scheduler,
            solver=arguments.solver,
            options=solver_options(arguments),
            customize=arguments.changes,
            progress=not arguments.quiet,
            on_warning=lambda message: warn([message]),
            **sampling,
            **model_arguments(arguments),
        )
    except (BatchUnfinished, KeyboardInterrupt) as error:
        print(f"eciopf: {str(error) or 'interrupted'}", file=sys.stderr)
        print("eciopf: what is solved is kept; the same command does the rest", file=sys.stderr)
        return NOT_SOLVED
    total = sum(result.counts.values())
    counts = ", ".join(f"{count} {status}" for status, count in result.counts.items())
    earlier = f" ({result.resumed} from an earlier run)" if result.resumed else ""
    print(f"{total} scenario{'s' * (total != 1)}{earlier}: {counts}")
    if not formulation_named(arguments.formulation).has_voltages:
        print(DC_NOTE)
    print(f"Results: {result.folder / SUMMARY}, and the Parquet tables beside it")
    return SOLVED
