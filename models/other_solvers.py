"""Any Pyomo solver behind the interface of our own, so that every study can use it.

Like ours, it returns its status where Pyomo would raise, leaves duals with our sign in the
Suffixes, and keeps the record that ``read_solution`` looks for.
"""

from __future__ import annotations

import math
import re
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TextIO, TypeAlias

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.core import Reals, SOSConstraint, Suffix, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData

from eciopf.models.formulation.objectives import active_objective
from eciopf.models.results.from_model import ENDINGS, status_of
from eciopf.models.verification import VERIFICATION_TOLERANCE
from eciopf.solvers import ModelError, OptionError, Result, Status
from eciopf.solvers.arrays import Floats
from eciopf.solvers.autodiff.changes import SolvedProblem
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.options import Options
from eciopf.solvers.plugins.last_solve import SolveRecord, keep_record
from eciopf.solvers.plugins.result_loader import ResultLoader
from eciopf.solvers.pyomo_internals import numbers_of

# Pyomo's solvers have several interfaces, which share no base class.
PyomoSolver: TypeAlias = Any
# Whether to show a solver's log, or the streams to write it to.
Tee: TypeAlias = bool | TextIO | Sequence[TextIO]
Duals: TypeAlias = Mapping[ConstraintData, float] | None

_FRACTIONAL = 1e-4
_QP_ITERATIONS = 50  # for each variable and each constraint
# What each solver calls its relative gap, by a part of the solver's name.
_GAP_OPTIONS = {
    "highs": "mip_rel_gap",
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
    "scip": "limits/gap",
    "cbc": "ratioGap",
    "glpk": "mipgap",
}
# The share of a gradient's entry that duals may leave unexplained.
_MISFIT = 1e-4
_BOUND_SUFFIXES = ("ipopt_zL_out", "ipopt_zU_out")


class _Outcome(NamedTuple):
    """One run. If it ``has_point``, the model holds that point."""

    ending: str
    has_point: bool
    duals: Duals = None
    bound: float | None = None
    iterations: int = 0

    @property
    def status(self) -> Status:
        return status_of(self.ending)


class MipOutcome(NamedTuple):
    """If it ``has_point``, the model holds that point. ``bound`` is on the objective."""

    status: Status
    has_point: bool
    bound: float | None


class OtherSolver:
    """``time_limit`` means the same for every solver. All other options are the solver's own."""

    def __init__(self, solver: PyomoSolver, name: str) -> None:
        self.name, self._solver = name, solver
        self._repeated: BlockData | None = None

    def available(self) -> bool:
        return True

    def check_options(self, options: Mapping[str, object]) -> None:
        Options.parse({"time_limit": options.get("time_limit", math.inf)})
        if "highs" not in self.name:
            return
        import highspy

        # Pyomo does not look at HiGHS's answer, so a misspelt option would pass unnoticed.
        highs = highspy.Highs()
        highs.silent()
        for name, setting in options.items():
            if highs.setOptionValue(name, _typed(setting)) != highspy.HighsStatus.kOk:
                raise OptionError(f"HiGHS has no option '{name}' that can be {setting!r}")

    def solve(
        self, model: BlockData, solver_options: Mapping[str, object] | None = None, tee: Tee = False
    ) -> Results:
        """Solve, and if there are integer variables, solve again with them held, for the duals.

        Raises:
            ModelError: The solver refuses the model.
            OptionError: An option is not valid.
        """
        began = time.perf_counter()
        options = {name: _typed(setting) for name, setting in (solver_options or {}).items()}
        self.check_options(options)
        limit = Options.parse({"time_limit": options.pop("time_limit", math.inf)}).time_limit
        integers = [v for v in model.component_data_objects(Var) if not v.is_continuous()]
        with _continuous([*integers, *model.component_data_objects(SOSConstraint, active=True)]):
            nlp = CompiledNLP(model)
        if "highs" in self.name:  # its method for quadratic costs can cycle without end
            size = nlp.n_primals() + nlp.n_constraints()
            options = {"qp_iteration_limit": _QP_ITERATIONS * size} | options
        run, statistics = partial(self._run, model, options, tee), {}
        if all(variable.fixed for variable in integers):
            with _held(integers):
                outcome = run(limit, wants_duals=True)
        else:
            self._require_integer_support(model)
            outcome = run(limit, wants_duals=False)
            if outcome.bound is not None and math.isfinite(outcome.bound):
                statistics["objective_bound"] = outcome.bound
            if outcome.has_point:
                with _held(integers):
                    outcome = outcome._replace(duals=run(math.inf, wants_duals=True).duals)
        return self._report(nlp, outcome, statistics, time.perf_counter() - began)

    def solve_mip(self, model: BlockData, gap: float, time_limit: float, tee: Tee) -> MipOutcome:
        """One of many solves of a changing model, for its values alone: no duals, and no record.

        A solver whose name for the gap is not known keeps its own.
        """
        self._require_integer_support(model)
        options: dict[str, object] = {
            o: gap for name, o in _GAP_OPTIONS.items() if name in self.name
        }
        # HiGHS counts a time limit from its first run of a model.
        is_loaded = self._repeated is model and time_limit == math.inf
        self._repeated = model if time_limit == math.inf else None
        outcome = self._run(model, options, tee, time_limit, False, is_loaded)
        return MipOutcome(outcome.status, outcome.has_point, outcome.bound)

    def _require_integer_support(self, model: BlockData) -> None:
        """IPOPT would take the variables as continuous, and HiGHS fail without a reason."""
        objective = active_objective(model)
        if "ipopt" in self.name:
            raise ModelError("IPOPT takes no integer variables: use a solver such as highs")
        if "highs" in self.name and objective is not None and objective.polynomial_degree() == 2:
            raise ModelError(
                "HiGHS takes integer variables only with a linear objective. Give the units "
                "linear or piecewise linear costs, or use a solver such as gurobi or scip"
            )

    def _run(
        self,
        model: BlockData,
        options: dict[str, object],
        tee: Tee,
        limit: float,
        wants_duals: bool,
        is_loaded: bool = False,
    ) -> _Outcome:
        solver = self._solver
        try:
            with _keeping_interrupts():
                if not isinstance(solver, SolverBase):
                    return _run_legacy(solver, model, options, limit, tee, wants_duals)
                if solver.is_persistent() and not is_loaded:
                    solver.set_instance(model)  # it would keep its last run's options and clock
                return _run_new(solver, model, options, limit, tee, wants_duals)
        except KeyboardInterrupt:
            return _Outcome("interrupted", False)
        except MemoryError:
            raise
        except Exception as error:  # each interface has errors of its own
            reason = " ".join(str(error).split())[:200] or type(error).__name__
            message = f"the solver '{self.name}' cannot solve this model: {reason.rstrip('.')}"
            if re.search("nonlinear|degree|quadratic", reason, re.IGNORECASE):
                message += ". The formulation 'dc' is linear, but for its costs"
            raise ModelError(message) from error

    def _report(
        self, nlp: CompiledNLP, outcome: _Outcome, statistics: dict[str, float], seconds: float
    ) -> Results:
        status, variables = outcome.status, nlp.get_pyomo_variables()
        message, x = f"{self.name} reports {outcome.ending}", numbers_of(variables)
        point = nlp.init_primals().copy()
        point[: len(x)] = x = np.where(np.isnan(x), point[: len(x)], x)
        nlp.set_primals(point)
        duals, bound_duals = _multipliers(nlp, outcome.duals)
        objective = nlp.get_pyomo_objective()
        level = 0.0 if objective is None else value(objective, exception=False)
        level = math.nan if level is None else float(level)
        result = Result(
            status,
            message,
            x,
            nlp.sense * level,
            duals[: len(nlp.get_pyomo_constraints())],
            bound_duals[: len(x)],
            outcome.iterations,
            [],
            statistics,
        )
        results, tolerance = Results(), VERIFICATION_TOLERANCE
        results.solution_loader = loader = ResultLoader(nlp, result)
        loader.load_solution()
        problem, spent = SolvedProblem(nlp.structure, tolerance), {"solve": seconds}
        record = SolveRecord(self.name, result, level, tolerance, spent, variables, problem, loader)
        keep_record(nlp.pyomo_model(), record)
        results.solver_name = self.name
        results.termination_condition = TerminationCondition.__members__.get(
            outcome.ending, TerminationCondition[ENDINGS.get(status, ["error"])[0]]
        )
        if outcome.has_point:
            is_optimal = status is Status.OPTIMAL
            results.solution_status = SolutionStatus["optimal" if is_optimal else "feasible"]
            results.incumbent_objective, results.objective_bound = level, outcome.bound
        results.extra_info.message = message
        results.extra_info.iteration_count = outcome.iterations
        return results


def is_available(solver: PyomoSolver) -> bool:
    with LoggingIntercept(module="pyomo"):
        try:
            return bool(solver.available())
        except Exception:  # the legacy interfaces raise where the new ones answer
            return False


def _typed(setting: Any) -> Any:
    """A command line gives numbers as text."""
    if isinstance(setting, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(setting)
    return setting


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """HiGHS stops at a Ctrl-C, but swallows the exception and reports an error of its own."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def note(*_: object) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt


@contextmanager
def _continuous(discrete: Sequence[VarData | SOSConstraintData]) -> Iterator[None]:
    """Integer variables become real ones, and ordered sets are switched off."""
    with ExitStack() as undo:
        for member in discrete:
            if isinstance(member, VarData):
                undo.callback(setattr, member, "domain", member.domain)
                member.domain = Reals
            else:
                undo.callback(member.activate)
                member.deactivate()
        yield


@contextmanager
def _held(integers: list[VarData]) -> Iterator[None]:
    """A solver gives no duals while a variable is integer, even a fixed one."""
    with _continuous(integers), ExitStack() as undo:
        for variable in integers:
            if not (variable.fixed or variable.value is None):
                whole = round(variable.value)
                if abs(variable.value - whole) > _FRACTIONAL and not variable.stale:
                    raise ModelError(f"the solver took the integer '{variable.name}' as continuous")
                undo.callback(variable.unfix)
                variable.fix(whole)
        yield


def _run_new(
    solver: SolverBase,
    model: BlockData,
    options: dict[str, object],
    limit: float,
    tee: Tee,
    wants_duals: bool,
) -> _Outcome:
    # A legacy wrapper has the new interface underneath, with the options that its user set.
    inner: PyomoSolver = (
        super(LegacySolverWrapper, solver) if isinstance(solver, LegacySolverWrapper) else solver
    )
    # A constraint that the writer presolves away would have no dual.
    has_presolve = "linear_presolve" in getattr(solver.config, "writer_config", ())
    results = inner.solve(
        model,
        **{"writer_config": {"linear_presolve": False}} if has_presolve else {},
        solver_options=solver.config.solver_options.value() | options,
        time_limit=solver.config.time_limit if limit == math.inf else limit,
        tee=tee,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    extra = results.extra_info.value()
    outcome = _Outcome(
        results.termination_condition.name,
        results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible),
        bound=results.objective_bound,
        iterations=sum(max(n or 0, 0) for key, n in extra.items() if "iteration_count" in key),
    )
    if outcome.has_point:
        results.solution_loader.load_vars()
    if wants_duals and outcome.status is Status.OPTIMAL:
        with suppress(Exception):  # each interface has its own way to say that it has none
            outcome = outcome._replace(duals=results.solution_loader.get_duals())
    return outcome


def _run_legacy(
    solver: PyomoSolver,
    model: BlockData,
    options: dict[str, object],
    limit: float,
    tee: Tee,
    wants_duals: bool,
) -> _Outcome:
    arguments: dict[str, object] = {"options": options} if options else {}
    if limit < math.inf:
        arguments["timelimit"] = max(math.ceil(limit), 1)
    with ExitStack() as stack:
        duals = stack.enter_context(_importing_only_duals(model, wants_duals))
        stack.enter_context(LoggingIntercept(module="pyomo.core"))  # it warns of every failure
        if tee and tee is not True:
            streams = tee if isinstance(tee, Sequence) else [tee]
            stack.enter_context(capture_output(TeeStream(*streams)))
        if hasattr(solver, "set_instance"):
            solver.set_instance(model)
        results = solver.solve(model, tee=bool(tee), load_solutions=False, **arguments)
        outcome = _Outcome(results.solver.termination_condition.name, False)
        if outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED) or not len(results.solution):
            return outcome
        with suppress(ValueError):  # Pyomo loads nothing from a solver that ended with an error
            model.solutions.load_from(results)
            outcome = outcome._replace(has_point=True)
    objective = active_objective(model)
    side = "lower_bound" if objective is None or objective.is_minimizing() else "upper_bound"
    bound = getattr(results.problem, side)
    outcome = outcome._replace(bound=bound if isinstance(bound, int | float) else None)
    return outcome._replace(duals=dict(duals.items()) if outcome.status is Status.OPTIMAL else None)


@contextmanager
def _importing_only_duals(model: BlockData, wants_duals: bool) -> Iterator[Suffix]:
    """A legacy solver refuses a model with an import Suffix that it does not know."""
    ours = {name: model.component(name) for name in ("dual", *_BOUND_SUFFIXES)}
    aside = {name: suffix for name, suffix in ours.items() if suffix is not None}
    for name in aside:
        model.del_component(name)
    model.dual = duals = Suffix(direction=Suffix.IMPORT if wants_duals else Suffix.LOCAL)
    try:
        yield duals
    finally:
        model.del_component(duals)
        for name, suffix in aside.items():
            model.add_component(name, suffix)


def _multipliers(nlp: CompiledNLP, duals: Duals) -> tuple[Floats, Floats]:
    """Those of ``Result``, for the rows and the bounds; NaN unless the duals fit the point.

    Solvers differ in the sign of their duals, and few give reduced costs. Both follow from
    stationarity: what the duals leave of the gradient must press against a variable's bound.
    """
    constraints, x = nlp.get_pyomo_constraints(), nlp.get_primals()
    unknown = np.full(nlp.n_constraints(), np.nan), np.full(len(x), np.nan)
    if not duals or nlp.n_constraints() > len(constraints):  # the compiler's own rows have none
        return unknown
    given = -nlp.sense * np.array([duals.get(constraint, 0.0) for constraint in constraints])
    gradient, jacobian = nlp.evaluate_grad_objective(), nlp.evaluate_jacobian()
    size = np.abs(gradient).max(initial=1.0) + abs(jacobian).T @ np.abs(given)
    integers = np.flatnonzero([not v.is_continuous() for v in nlp.get_pyomo_variables()])
    for rows in (given, -given):
        bounds = -gradient - jacobian.T @ rows
        distance = np.where(bounds > 0, nlp.primals_ub() - x, x - nlp.primals_lb())
        distance[integers] = 0.0
        if (np.abs(bounds) * np.minimum(distance, 1.0) <= _MISFIT * size).all():
            return rows, bounds
    return unknown
