"""The Pyomo solvers ``pcipa``, ``pcipa_decoupled`` and ``eciopf_ipopt``, in both factories."""

from __future__ import annotations

import datetime
import io
import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TextIO, TypeVar

import numpy as np
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.staleflag import StaleFlagManager

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.autodiff.changes import SolvedProblem
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.errors import SolverUnavailable
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.ipopt import import_cyipopt, solve_with_ipopt
from eciopf.solvers.options import Options
from eciopf.solvers.pcipa.solver import Pcipa
from eciopf.solvers.plugins.last_solve import SolveRecord, keep_record
from eciopf.solvers.plugins.legacy import LegacyInterface
from eciopf.solvers.plugins.result_loader import ResultLoader
from eciopf.solvers.plugins.warm_start import ipopt_multipliers, pcipa_multipliers
from eciopf.solvers.problem.early_verdicts import result_without_variables, violations
from eciopf.solvers.result import Result, Status
from eciopf.solvers.version import VERSION

# The decoupled method is imported on its first use, so that other solves start sooner.
if TYPE_CHECKING:
    from eciopf.solvers.decoupled.partition import Partition
    from eciopf.solvers.decoupled.solver import DecoupledOptions

_ENDINGS = {
    Status.OPTIMAL: (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    Status.INFEASIBLE: (TerminationCondition.locallyInfeasible, SolutionStatus.infeasible),
    Status.UNBOUNDED: (TerminationCondition.unbounded, SolutionStatus.unknown),
    Status.ITERATION_LIMIT: (TerminationCondition.iterationLimit, SolutionStatus.unknown),
    Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.unknown),
    Status.INTERRUPTED: (TerminationCondition.interrupted, SolutionStatus.unknown),
    Status.NUMERICAL_FAILURE: (TerminationCondition.error, SolutionStatus.unknown),
}


def _config() -> SolverConfig:
    config = SolverConfig()
    # A failed solve returns its status and its last iterate.
    config.get("raise_exception_on_nonoptimal_result").set_default_value(False)
    config.raise_exception_on_nonoptimal_result = False
    return config


def _is_feasible(nlp: CompiledNLP, x: Floats, tolerance: float) -> bool:
    with np.errstate(all="ignore"):
        return largest(violations(nlp, x)) <= tolerance


class NLPSolver(SolverBase):
    """Compiles the model, or refreshes the last compilation, and reports the result."""

    CONFIG = _config()
    _nlp: CompiledNLP | None = None

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in VERSION.split(".")[:3])

    def _tolerance(self, options: dict[str, object]) -> float:
        """The violation that these options accept. Bad options fail here, before any work."""
        raise NotImplementedError

    def _run(
        self, nlp: CompiledNLP, options: dict[str, object], streams: Sequence[TextIO]
    ) -> Result:
        raise NotImplementedError

    def _result(
        self, nlp: CompiledNLP, options: dict[str, object], streams: Sequence[TextIO]
    ) -> Result:
        if nlp.n_primals():
            return self._run(nlp, options, streams)
        return result_without_variables(nlp, self._tolerance(options))

    def solve(self, model: BlockData, **kwds: object) -> Results:
        """Solve a model or a Block; ``kwds`` override the solver's ``config`` for this call.

        A failed solve returns its status and loads its last iterate. A model that cannot be
        compiled raises ``ModelError``, and a bad option ``OptionError``.
        """
        started, began = datetime.datetime.now(datetime.UTC), time.perf_counter()
        config = self.config(value=kwds, preserve_implicit=True)
        options = self.config.solver_options.value() | config.solver_options.value()
        if config.time_limit is not None:
            options["time_limit"] = config.time_limit
        tolerance, log = self._tolerance(options), io.StringIO()
        with paused_gc():
            nlp = self._compile(model)
            compiled = time.perf_counter()
            result = self._result(nlp, options, [*config.tee, log])
            seconds = {"compile": compiled - began, "solve": time.perf_counter() - compiled}
            results = self._report(nlp, result, tolerance, seconds)
            results.solver_log = log.getvalue()
            StaleFlagManager.mark_all_as_stale()
            is_optimal = results.solution_status is SolutionStatus.optimal
            if config.raise_exception_on_nonoptimal_result and not is_optimal:
                raise NoOptimalSolutionError(results.extra_info.message)
            if config.load_solutions:
                results.solution_loader.load_solution()
        results.solver_config = config
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = time.perf_counter() - began
        return results

    def _compile(self, model: BlockData) -> CompiledNLP:
        # Until this succeeds there is nothing to reuse.
        nlp, self._nlp = self._nlp, None
        if nlp is None or nlp.pyomo_model() is not model or not nlp.refresh():
            nlp = CompiledNLP(model, lift_sums=True)
        self._nlp = nlp
        return nlp

    def _report(
        self, nlp: CompiledNLP, result: Result, tolerance: float, seconds: dict[str, float]
    ) -> Results:
        found, result = result, nlp.in_model_terms(result)
        is_feasible = result.status is Status.OPTIMAL or (
            found.status not in (Status.OPTIMAL, Status.INFEASIBLE)
            and _is_feasible(nlp, found.x, tolerance)
        )
        objective, owner = nlp.sense * result.objective, nlp.get_pyomo_objective()
        variables, loader = nlp.get_pyomo_variables(), ResultLoader(nlp, result)
        problem = SolvedProblem(nlp.structure, tolerance)
        record = SolveRecord(
            self.name, result, objective, tolerance, seconds, variables, problem, loader
        )
        keep_record(nlp.pyomo_model(), record)
        results = Results()
        results.termination_condition, results.solution_status = _ENDINGS[result.status]
        if is_feasible and result.status is not Status.OPTIMAL:
            results.solution_status = SolutionStatus.feasible
        if owner is not None:
            results.incumbent_objective = objective if is_feasible else None
            results.objective_bound = -nlp.sense * math.inf
        results.solution_loader = loader
        results.solver_name, results.solver_version = self.name, self.version()
        results.timing_info.compile, results.timing_info.solve = seconds.values()
        results.extra_info.message = result.message
        results.extra_info.iteration_count = result.iterations
        results.extra_info.history = tuple(result.history)
        results.extra_info.statistics = dict(result.statistics)
        return results


_Solver = TypeVar("_Solver", bound=type[NLPSolver])


def register(name: str, doc: str) -> Callable[[_Solver], _Solver]:
    """Put a solver class into both of Pyomo's factories."""

    def decorator(cls: _Solver) -> _Solver:
        legacy = type(f"Legacy{cls.__name__}", (LegacyInterface, cls), {})
        return SolverFactory.register(name, doc=doc)(cls, legacy)

    return decorator


@register("pcipa", "Predictor-corrector interior point algorithm")
class PcipaSolver(NLPSolver):
    _method: tuple[CompiledNLP, Pcipa] | None = None

    def _options(self, given: dict[str, object]) -> Options:
        return Options.parse(given)

    def _new_method(self, nlp: CompiledNLP) -> Pcipa:
        return Pcipa(nlp)

    def _tolerance(self, options: dict[str, object]) -> float:
        return self._options(options).accepted_error

    def _run(
        self, nlp: CompiledNLP, options: dict[str, object], streams: Sequence[TextIO]
    ) -> Result:
        def log(line: str) -> None:
            for stream in streams:
                print(line, file=stream, flush=True)

        if self._method is None or self._method[0] is not nlp:
            self._method = nlp, self._new_method(nlp)
        return self._method[1].solve(
            self._options(options), log if streams else None, pcipa_multipliers(nlp)
        )


@register("pcipa_decoupled", "PCIPA on an active and a voltage subproblem")
class DecoupledSolver(PcipaSolver):
    _partition: Partition

    def _options(self, given: dict[str, object]) -> DecoupledOptions:
        from eciopf.solvers.decoupled.solver import DecoupledOptions

        return DecoupledOptions.parse(given)

    def _new_method(self, nlp: CompiledNLP) -> Pcipa:
        from eciopf.solvers.decoupled.solver import decoupled_pcipa

        return decoupled_pcipa(nlp, self._partition)

    def _run(
        self, nlp: CompiledNLP, options: dict[str, object], streams: Sequence[TextIO]
    ) -> Result:
        from eciopf.solvers.decoupled.partition import read_partition, with_internal_members

        parsed = self._options(options)
        partition = read_partition(nlp, parsed.local_frames, not parsed.refresh_blocks)
        partition = with_internal_members(partition, nlp)
        if self._method is None or not partition.equals(self._partition):
            self._method = None
        self._partition = partition
        return super()._run(nlp, options, streams)


@register("eciopf_ipopt", "IPOPT, through cyipopt, on eciopf's NLP")
class IpoptSolver(NLPSolver):
    def available(self) -> Availability:
        try:
            import_cyipopt()
        except SolverUnavailable:
            return Availability.NotFound
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(import_cyipopt().IPOPT_VERSION) if self.available() else ()

    def _tolerance(self, options: dict[str, object]) -> float:
        import_cyipopt()
        return 2 * Options.parse({"tol": options.get("constr_viol_tol", 5e-7)}).tol

    def _run(
        self, nlp: CompiledNLP, options: dict[str, object], streams: Sequence[TextIO]
    ) -> Result:
        start = ipopt_multipliers(nlp) if "warm_start_init_point" in options else None
        return solve_with_ipopt(nlp, options, streams, start)
