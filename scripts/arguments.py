"""Arguments that several subcommands share."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from eciopf.cases import Network, load_case
from eciopf.models.formulation.controls import Controls, Key, Setting
from eciopf.models.formulation.forms import FORMULATIONS
from eciopf.models.formulation.objectives import OBJECTIVE_UNITS
from eciopf.models.formulation.spec import FLOW_LIMITS, VOLTAGE_BANDS
from eciopf.models.results.from_model import SOLVER_NAMES
from eciopf.models.start.points import STARTS

CASE_HELP = "a case file or folder, or a name from 'eciopf cases'"


# The flags of the controls: the field of ``Controls``, the form of a value, and the help.
_RANGE = "MIN:MAX[:STEP]"
_CONTROL_FLAGS = {
    "tap": ("taps", f"[ROWS=]{_RANGE}", "tap ratios, as in 0.9:1.1 or 0.9:1.1:0.0125"),
    "shift": ("shifts", f"[ROWS=]{_RANGE}", "phase shifts in degrees, as in -20:20"),
    "shunt": ("shunts", f"[BUSES=]{_RANGE}", "shunts in MVAr at 1 p.u., as in 5,24=-10:30:5"),
    "reactance": ("reactances", f"[ROWS=]{_RANGE}", "series reactances in p.u., as in 8=0.1:0.2"),
    "shed": ("shedding", "[BUSES=]PRICE", "load shedding in $/MWh, as in 1000"),
}


def _setting(form: str, text: str) -> dict[Key, Setting | float]:
    """The entries for ``Controls`` that one value of a flag gives."""
    elements, _, setting = text.rpartition("=")
    is_range = form.endswith(_RANGE)
    try:
        keys = ["all"] if elements in ("", "all") else list(map(int, elements.split(",")))
        if is_range and setting == "file":
            return dict.fromkeys(keys, "file")
        numbers = tuple(map(float, setting.split(":")))
    except ValueError:
        numbers = ()
    if len(numbers) not in ((2, 3) if is_range else (1,)):
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")
    return dict.fromkeys(keys, numbers if is_range else numbers[0])


def add_costs_argument(parser: argparse._ActionsContainer) -> None:
    """``--costs``, for a command that does not call ``add_model_arguments``."""
    parser.add_argument(
        "--costs", metavar="FILE", help="generator costs: a PSS/E .rop file or a table"
    )


def case_of(arguments: argparse.Namespace, case: str | None = None) -> Network:
    """Load a command's case, or the given one of its several, with the costs of ``--costs``."""
    return load_case(arguments.case if case is None else case, costs=arguments.costs, purpose="opf")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model")
    add_costs_argument(model)
    model.add_argument(
        "--formulation", choices=FORMULATIONS, default="eci", help="the network's equations"
    )
    model.add_argument(
        "--objective", choices=OBJECTIVE_UNITS, default="cost", help="what to optimise"
    )
    model.add_argument(
        "--flow-limit", choices=FLOW_LIMITS, default="mva", help="what ratings limit"
    )
    model.add_argument("--start", choices=STARTS, default="fitted", help="the start point")
    model.add_argument(
        "--voltage-bands",
        choices=VOLTAGE_BANDS,
        default="file",
        help="paper: ±5%% at load buses and ±10%% at generator buses",
    )
    model.add_argument(
        "--with",
        dest="changes",
        metavar="FILE.py",
        help="run this file's customize(model) before the solve",
    )
    controls = parser.add_argument_group(
        "controls",
        "Each may be repeated. ROWS and BUSES are numbers with commas between them, or 'all' "
        "(the default) for every tap, shift, shunt, reactance or load in the case. With a STEP, "
        "a control takes only the values MIN, MIN + STEP, and so on. The word 'file' in place of "
        "MIN:MAX takes the case's own ranges and steps of taps, shifts or switched shunts.",
    )
    for flag, (_, form, purpose) in _CONTROL_FLAGS.items():
        kind = partial(_setting, form)
        controls.add_argument(f"--{flag}", type=kind, action="append", metavar=form, help=purpose)


def model_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for ``build_opf``. The case and its costs come from ``case_of``."""
    tables = {
        name: {
            key: setting for one in getattr(arguments, flag) or () for key, setting in one.items()
        }
        for flag, (name, _, _) in _CONTROL_FLAGS.items()
    }
    names = ("formulation", "objective", "flow_limit", "start", "voltage_bands")
    return {name: getattr(arguments, name) for name in names} | {"controls": Controls(**tables)}


def _option(text: str) -> tuple[str, str]:
    name, equals, setting = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), setting.strip()


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    solver = parser.add_argument_group("solver")
    solver.add_argument(
        "--solver",
        default="pcipa",
        metavar="NAME",
        help=f"{', '.join(SOLVER_NAMES.values())}, or one of Pyomo's, such as highs",
    )
    solver.add_argument("--tol", type=float, help="the convergence tolerance")
    solver.add_argument("--max-iter", type=int, metavar="N", help="the iteration limit")
    solver.add_argument("--time-limit", type=float, metavar="SECONDS", help="the time limit")
    solver.add_argument(
        "--option",
        type=_option,
        action="append",
        metavar="NAME=VALUE",
        help="any other option of the solver; may be repeated",
    )


def solver_options(arguments: argparse.Namespace) -> dict[str, str | float]:
    named = {name: getattr(arguments, name) for name in ("tol", "max_iter", "time_limit")}
    return dict(arguments.option or ()) | {k: v for k, v in named.items() if v is not None}


def add_worker_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    """``default`` says how many processes the command starts without ``--workers``."""
    where = parser.add_argument_group("workers").add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help=f"local processes (default: {default})"
    )
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:8786"
    )
