"""The solvers behind Pyomo's legacy ``SolverFactory``."""

from __future__ import annotations

import math
import os
import re
import shlex
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TextIO, TypeAlias

from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import (
    Results,
    legacy_solution_status_map,
    legacy_solver_status_map,
    legacy_termination_condition_map,
)
from pyomo.core import Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.label import NameLabeler, NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolverResults, SolverStatus

from eciopf.solvers.errors import OptionError
from eciopf.solvers.plugins.result_loader import ResultLoader
from eciopf.solvers.pyomo_internals import USES_PRIVATE_NAMES

LegacyOptions: TypeAlias = Mapping[str, object] | ConfigDict | str | None
# These steer the file that Pyomo writes for an executable, and no such file is written here.
_FOR_PROBLEM_FILES = {"solver_io", "file_determinism", "io_options", "writer_config"}


def _as_dict(options: LegacyOptions) -> dict[str, object]:
    """Options from a mapping, or from text such as "tol=1e-8 max_iter=50"."""
    if isinstance(options, str):
        words = shlex.split(options)
        for word in (word for word in words if "=" not in word):
            raise OptionError(f"an option is written name=value, not '{word}'")
        return {name: setting for name, _, setting in (word.partition("=") for word in words)}
    given = options.value() if isinstance(options, ConfigDict) else dict(options or {})
    given["time_limit"] = given.pop("timelimit", None) or given.get("time_limit")
    return {name: setting for name, setting in given.items() if setting is not None}


def _fill(
    solution: Solution, loader: ResultLoader, suffixes: list[str], symbols: SymbolMap
) -> None:
    """Put the values, and the multipliers whose names match one of ``suffixes``, in a solution."""
    for variable, number in loader.get_vars().items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": number}
    for name, (components, values) in loader.multipliers().items():
        if any(re.fullmatch(pattern, name) for pattern in suffixes):
            entries = solution.constraint if name == "dual" else solution.variable
            key = name[0].upper() + name[1:]
            for component, number in zip(components, values.tolist(), strict=True):
                entries.setdefault(symbols.getSymbol(component), {})[key] = number


def _attach(results: SolverResults, symbols: SymbolMap | None) -> None:
    """``load_from`` finds the components by these symbols, and without them by their names."""
    results._smap = symbols
    results._smap_id = None if symbols is None else id(symbols)


class LegacyInterface(LegacySolverWrapper):
    """Pyomo's wrapper, but with all the legacy arguments, and each kept to its own call."""

    fills_model_solutions = False

    def __init__(self, *, solver_io: str | None = None, **config: object) -> None:
        super().__init__(**config)

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: LegacyOptions) -> None:
        for name, setting in _as_dict(options).items():
            self.options[name] = setting

    def solve(
        self,
        model: BlockData,
        tee: bool | TextIO = False,
        load_solutions: bool = True,
        logfile: str | Path | None = None,
        solnfile: str | Path | None = None,
        timelimit: float | None = None,
        *,
        options: LegacyOptions = None,
        options_string: str | None = None,
        solver_options: LegacyOptions = None,
        suffixes: Iterable[str] | None = None,
        warmstart: bool = False,
        keepfiles: bool = False,
        report_timing: bool = False,
        symbolic_solver_labels: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        **for_problem_files: object,
    ) -> SolverResults:
        """Solve a model or a Block; docs/pyomo.md describes the arguments.

        A failed solve returns its status and loads its last iterate. A model that cannot be
        compiled raises ``ModelError``, and a bad option ``OptionError``.
        """
        for name in for_problem_files.keys() - _FOR_PROBLEM_FILES:
            raise TypeError(f"solve() got an unexpected keyword argument '{name}'")
        if keepfiles and logfile is None:
            handle, logfile = tempfile.mkstemp(suffix=f".{self.name}.log")
            os.close(handle)
            print(f"Solver log file: '{logfile}'")
        self._log_file = logfile  # ``pyomo solve --log`` prints it
        for path in filter(None, (logfile, solnfile)):
            Path(path).write_text("")  # a bad path should fail before the work is done
        results = super(LegacySolverWrapper, self).solve(
            model,
            tee=tee or self.config.tee,
            load_solutions=load_solutions,
            time_limit=self.config.time_limit if timelimit is None else timelimit,
            solver_options=_as_dict(options) | _as_dict(options_string) | _as_dict(solver_options),
            raise_exception_on_nonoptimal_result=raise_exception_on_nonoptimal_result,
        )
        if logfile:
            Path(logfile).write_text(results.solver_log, encoding="utf-8")
        if report_timing:
            print(f"{results.timing_info.compile:8.2f} seconds to compile the model")
            print(f"{results.timing_info.solve:8.2f} seconds to solve it")
        legacy, solution = self._legacy_results(model, results)
        if solnfile or self.fills_model_solutions or not load_solutions:
            declared = model.component_objects(Suffix, active=True)
            wanted = [suffix.local_name for suffix in declared if suffix.import_enabled()]
            by_name = solnfile or symbolic_solver_labels or not USES_PRIVATE_NAMES
            symbols = SymbolMap(NameLabeler() if by_name else NumericLabeler("x"))
            _attach(legacy, symbols)
            _fill(solution, results.solution_loader, [*wanted, *(suffixes or ())], symbols)
            legacy.solution.insert(solution)
        if solnfile:
            is_json = Path(solnfile).suffix == ".json"
            legacy.write(filename=str(solnfile), format="json" if is_json else "yaml")
        if load_solutions:
            if self.fills_model_solutions and legacy.solver.status != SolverStatus.error:
                model.solutions.load_from(legacy)
            legacy.solution.clear()
            _attach(legacy, None)
        return legacy

    def _legacy_results(self, model: BlockData, results: Results) -> tuple[SolverResults, Solution]:
        legacy, solution, ending = SolverResults(), Solution(), results.termination_condition
        legacy.solver.status = legacy_solver_status_map[ending]
        legacy.solver.termination_condition = legacy_termination_condition_map[ending]
        solution.status, solution.gap = legacy_solution_status_map(results), None
        objectives = list(model.component_data_objects(Objective, active=True))
        problem, bounds = legacy.problem, (results.objective_bound, results.incumbent_objective)
        problem.number_of_objectives = len(objectives)
        problem.number_of_constraints = problem.number_of_variables = math.nan
        for objective in objectives:
            problem.sense = objective.sense
            problem.lower_bound, problem.upper_bound = bounds[:: int(objective.sense)]
        legacy.solver.name = results.solver_name
        legacy.solver.message = legacy.solver.termination_message = results.extra_info.message
        legacy.solver.iterations = results.extra_info.iteration_count
        legacy.solver.time = legacy.solver.wallclock_time = results.timing_info.wall_time
        legacy.timing_info = results.timing_info.value()
        return legacy, solution
