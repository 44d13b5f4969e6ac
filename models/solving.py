"""``solve_opf``: build, solve and verify in one call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base.block import BlockData

from eciopf.models.opf import build_opf
from eciopf.models.reading import SOLVER_NAMES, read_solution
from eciopf.models.solution import Solution
from eciopf.models.spec import check_choice, spec_of

_PLUGINS = {name: plugin for plugin, name in SOLVER_NAMES.items()}


def make_solver(name: str) -> Any:
    """A new solver object, by its name on the command line or in Pyomo's factories."""
    check_choice("solver", SOLVER_NAMES.get(name, name), _PLUGINS)
    return SolverFactory(_PLUGINS.get(name, name))


def model_of(case: Any, customize: Callable[[Any], Any] | None, arguments: dict[str, Any]) -> Any:
    """The customised model of a case; a model stands for itself."""
    if not isinstance(case, BlockData):
        case = build_opf(case, **arguments)
    elif arguments:
        raise TypeError(f"the model is already built, so {', '.join(arguments)} cannot apply")
    if customize is not None:
        customize(case)
    return case


def solve_opf(
    case: Any,
    solver: str = "pcipa",
    *,
    options: Mapping[str, Any] | None = None,
    tee: Any = False,
    customize: Callable[[Any], Any] | None = None,
    **model_arguments: Any,
) -> Solution:
    """Solve a case (a name, a path, a ``Network``) or a model that ``build_opf`` made.

    solver: "pcipa", "pcipa-decoupled" or "ipopt"; ``options`` go to it, and ``tee`` shows its log.
    customize: a function that changes the model before the solve.
    Other arguments go to ``build_opf``. A failed solve returns a Solution that says why.
    """
    plugin = make_solver(solver)
    model = model_of(case, customize, model_arguments)
    spec_of(model)
    plugin.solve(model, solver_options=dict(options or {}), tee=tee)
    return read_solution(model)
