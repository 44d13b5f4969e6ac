"""The solvers, by the names that users give them, and one time limit for several solves."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TextIO, TypeAlias

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.block import BlockData

from eciopf.cases import CaseError
from eciopf.cases.extras import require
from eciopf.models.results.from_model import SOLVER_NAMES
from eciopf.solvers.errors import SolverUnavailable
from eciopf.solvers.options import Options
from eciopf.solvers.plugins.solvers import IpoptSolver, NLPSolver

if TYPE_CHECKING:
    from eciopf.models.other_solvers import OtherSolver

# Whether to show a solver's log, or the streams to write it to.
Tee: TypeAlias = bool | TextIO | Sequence[TextIO]
_PLUGINS = {name: plugin for plugin, name in SOLVER_NAMES.items()}
# Before a name, this asks for Pyomo's solver of that name where we have one too.
_PYOMOS_OWN = "pyomo:"


class PyomoSolver(Protocol):
    """A solver object from any of Pyomo's interfaces."""

    def solve(self, *args: Any, **kwargs: Any) -> object: ...


SolverLike: TypeAlias = str | PyomoSolver


class Solver(Protocol):
    """It returns its status, loads the values and the duals, and leaves a ``SolveRecord``."""

    name: str

    def available(self) -> object: ...

    def solve(self, model: BlockData, *, solver_options: Any = ..., tee: Any = ...) -> Results: ...


def make_solver(solver: SolverLike) -> Solver:
    """A solver by its name, here or in Pyomo's factories, or from a Pyomo solver object.

    Raises:
        CaseError: There is no such solver.
        SolverUnavailable: The solver is not installed.
    """
    if isinstance(solver, str) and SOLVER_NAMES.get(solver, solver) in _PLUGINS:
        return SolverFactory(_PLUGINS.get(solver, solver))
    if not isinstance(solver, NLPSolver):
        return _other_solver(solver)
    if not isinstance(solver, LegacySolverWrapper):
        return solver
    plugin = SolverFactory(solver.name)
    plugin.config.solver_options.set_value(solver.config.solver_options.value())
    return plugin


def _other_solver(solver: SolverLike) -> OtherSolver:
    from eciopf.models.other_solvers import OtherSolver, is_available

    if isinstance(solver, OtherSolver):
        return solver
    found = _from_factories(solver.removeprefix(_PYOMOS_OWN)) if isinstance(solver, str) else solver
    if isinstance(found, type) or not callable(getattr(found, "solve", None)):
        raise CaseError(f"the solver must be a name or a Pyomo solver object, not {solver!r}")
    name = solver_name(solver)
    if not is_available(found):
        raise SolverUnavailable(f"Pyomo cannot find the solver '{name}': is it installed?")
    return OtherSolver(found, name)


def _from_factories(name: str) -> PyomoSolver:
    import pyomo.environ  # this registers Pyomo's solvers

    if name == "highs":
        require("highspy", package="highspy", extra="commitment", purpose="The solver 'highs'")
    if name.partition(":")[0] in pyomo.environ.SolverFactory:  # as in "asl:bonmin"
        return pyomo.environ.SolverFactory(name)
    raise CaseError(
        f"unknown solver {name!r}; choose from {', '.join(_PLUGINS)}, or name one of Pyomo's, "
        "such as highs or gurobi"
    )


def solver_name(solver: SolverLike) -> str:
    """The name that results show. ``make_solver`` takes it too, if Pyomo's factory knows it."""
    if isinstance(solver, str):
        return SOLVER_NAMES.get(solver, solver)
    name = str(getattr(solver, "name", type(solver).__name__.lower()))
    return _PYOMOS_OWN + name if name in _PLUGINS.keys() - SOLVER_NAMES else solver_name(name)


def portable(solver: SolverLike) -> SolverLike:
    """The solver in a form that can be sent to other processes.

    Raises:
        CaseError: It is an object that cannot be pickled.
    """
    if isinstance(solver, str):
        return solver_name(solver)
    try:
        pickle.dumps(solver)
    except Exception as error:
        raise CaseError(
            f"the solver object cannot be sent to the workers ({error}): give its name, "
            f"{solver_name(solver)!r}, and its settings as options"
        ) from error
    return solver


def check_options(plugin: Solver, options: Mapping[str, object]) -> None:
    """Raise the ``OptionError`` of a bad option before any work is done."""
    if isinstance(plugin, NLPSolver):
        plugin._tolerance(dict(options))
    else:
        _other_solver(plugin).check_options(options)


def tuning(plugin: Solver, options: Mapping[str, object]) -> dict[str, object]:
    """Options that are meant for our own solvers, and so none for any other."""
    return dict(options) if isinstance(plugin, NLPSolver) else {}


def restart_options(plugin: Solver) -> dict[str, object]:
    """The options with which a solver starts from the model's values, and stays near them."""
    if isinstance(plugin, IpoptSolver):
        return {"bound_push": 1e-6, "bound_frac": 1e-6, "mu_init": 1e-3}
    return tuning(plugin, {"warm_start": False})


class Deadline:
    """The end of the options' ``time_limit``, counted from now."""

    def __init__(self, options: Mapping[str, object]) -> None:
        limit = Options.parse({"time_limit": options.get("time_limit", math.inf)}).time_limit
        self._end = time.perf_counter() + limit

    def has_passed(self) -> bool:
        return time.perf_counter() >= self._end

    def limit(self, options: Mapping[str, object]) -> dict[str, object]:
        """The options of a solve that may take what time is left."""
        return {**options, "time_limit": max(self._end - time.perf_counter(), 0.0)}
