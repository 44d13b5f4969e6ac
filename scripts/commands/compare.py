"""``eciopf compare``."""

from __future__ import annotations

import argparse
from typing import Any

from eciopf.models import compare_solvers
from eciopf.models.customize_file import load_customizer
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.results.solution import JSON_FORMAT
from eciopf.models.studies.dc_comparison import compare_dc
from eciopf.scripts.arguments import CASE_HELP, add_model_arguments, case_of, model_arguments
from eciopf.scripts.exit_codes import NOT_SOLVED, SOLVED
from eciopf.scripts.output import add_json_argument, check_outputs, messages, warn, write_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cases", nargs="+", metavar="CASE", help=CASE_HELP)
    parser.add_argument("--polar", action="store_true", help="add the polar model with IPOPT")
    parser.add_argument("--decoupled", action="store_true", help="add the decoupled solver")
    parser.add_argument(
        "--dc", action="store_true", help="add the DC OPF, and its dispatch on the AC network"
    )
    parser.add_argument(
        "--tolerance", type=float, default=1e-5, help="relative, on the objective (default 1e-5)"
    )
    add_json_argument(parser)
    add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_outputs(arguments, [*arguments.cases, arguments.changes, arguments.costs], "json")
    networks = [case_of(arguments, case) for case in arguments.cases]
    solvers = ["pcipa", *["pcipa-decoupled"] * arguments.decoupled, "ipopt"]
    found: list[dict[str, Any]] = []
    with messages(arguments):
        customize = load_customizer(arguments.changes)
        for network in networks:
            comparison = compare_solvers(
                network,
                solvers,
                polar=arguments.polar,
                customize=customize,
                tolerance=arguments.tolerance,
                **model_arguments(arguments),
            )
            warn(comparison.solutions["pcipa"].warnings)
            print(f"\n{comparison}" if found else comparison, flush=True)
            found.append(comparison.to_dict())
            is_dc = not formulation_named(arguments.formulation).has_voltages
            if arguments.dc or is_dc:
                chosen = model_arguments(arguments) | ({} if is_dc else {"formulation": "dc"})
                beside = compare_dc(network, customize=customize, **chosen)
                print(f"\n{beside}", flush=True)
                found[-1]["dc"] = beside.to_dict()
    agree = all(entry["agree"] for entry in found)
    write_json({"format": JSON_FORMAT, "agree": agree, "cases": found}, arguments.json)
    return SOLVED if agree else NOT_SOLVED
