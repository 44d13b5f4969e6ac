"""One scenario's outcome: from a new model, or warm from one that is compiled already."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from pyomo.core.base.component import ComponentData

from eciopf.cases.network import Floats
from eciopf.cases.network.admittance import tap_ratios
from eciopf.cases.network.topology import Mask
from eciopf.models.diagnosis.proofs import prove_infeasible
from eciopf.models.formulation.block import OpfModel
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.results.from_model import read_solution
from eciopf.models.results.solution import Solution
from eciopf.models.results.solution_fields import TABLES, Columns
from eciopf.models.solver_choice import Deadline, Solver, make_solver
from eciopf.models.stepped import round_to_steps
from eciopf.models.studies.batch.outcome import DOUBTFUL, DUALS, VARIABLES, Outcome, Plan
from eciopf.models.studies.batch.repeated_results import Reader, Reading
from eciopf.models.studies.batch.scenario import Scenario
from eciopf.models.studies.batch.scenario_model import ScenarioModel
from eciopf.solvers import Status
from eciopf.solvers.plugins.last_solve import last_solve
from eciopf.solvers.plugins.solvers import NLPSolver
from eciopf.solvers.plugins.sweep import Sweep

# A new model would end in the same way: the first two are reached from the cold start only.
_FINAL = (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT)


def solved(model: OpfModel, plugin: Solver, options: dict[str, object]) -> Solution:
    deadline = Deadline(options)
    plugin.solve(model, solver_options=options)
    round_to_steps(model, plugin, options, deadline)
    solution = read_solution(model)
    if solution.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return solution


def reading_of(solution: Solution, built: ScenarioModel) -> Reading:
    tables = {name: getattr(solution, name) for name in TABLES}
    duals = [built.model.dual.get(member, np.nan) for member in built.constraints]
    return Reading(
        tables,
        solution.network,
        solution.max_violation,
        np.array(duals, dtype=float),
        solution.objective,
    )


def with_settings(reading: Reading) -> dict[str, Columns]:
    """The tables, with columns for the settings that controls choose."""
    tables, network = reading.tables, reading.network
    return tables | {
        "bus": tables["bus"] | {"bs": network.bus.bs},
        "branch": tables["branch"]
        | {"tap": tap_ratios(network), "shift": network.branch.shift, "x": network.branch.x},
    }


class _Optima:
    """Packs one model's readings as the plan's columns. A user's member that it lacks is NaN."""

    def __init__(self, plan: Plan, built: ScenarioModel) -> None:
        def places(table: str, members: Sequence[ComponentData]) -> list[int]:
            by_name = {member.name: k for k, member in enumerate(members)}
            return [by_name.get(name, -1) for name in plan.members.get(table, ())]

        self._columns, self._variables = plan.columns, built.variables
        self._variable_places = places(VARIABLES, built.variables)
        self._dual_places = places(DUALS, built.constraints)

    def outcome(self, position: int, steps: int | None, reading: Reading) -> Outcome:
        values = np.array([*(variable.value for variable in self._variables), None], dtype=float)
        tables = with_settings(reading) | self._duals(reading)
        tables[VARIABLES] = {"value": values[self._variable_places]}
        doubtful = reading.doubtful or reading
        marked = doubtful.tables | self._duals(doubtful)

        def column(table: str, name: str) -> Floats | Mask:
            if not table.startswith(DOUBTFUL):
                return tables[table][name]
            table = table.removeprefix(DOUBTFUL)
            return np.isnan(marked[table][name]) & ~np.isnan(tables[table][name])

        columns = [column(table, name) for table, names in self._columns.items() for name in names]
        return Outcome(
            position,
            "optimal",
            "",
            float(reading.objective),
            steps,
            reading.max_violation,
            losses=float((tables["branch"]["pf"] + tables["branch"]["pt"]).sum()),
            values=np.concatenate(columns, dtype="<f8").tobytes(),
        )

    def _duals(self, reading: Reading) -> dict[str, Columns]:
        return {DUALS: {"dual": np.append(reading.duals, np.nan)[self._dual_places]}}


def _proved_infeasible(model: OpfModel, position: int) -> Outcome | None:
    proof = prove_infeasible(model)
    return Outcome(position, "infeasible", proof["summary"], iterations=0) if proof else None


def solve_afresh(plan: Plan, built: ScenarioModel, position: int) -> Outcome:
    if outcome := _proved_infeasible(built.model, position):
        return outcome
    plugin = make_solver(plan.job.solver)
    solution = solved(built.model, plugin, plan.job.options)
    steps = solution.iterations
    if not solution.optimal:
        return Outcome(
            position, solution.status, solution.message, None, steps, solution.max_violation
        )
    reading, record = reading_of(solution, built), last_solve(built.model)
    if plan.refines and record and (nlp := cast(NLPSolver, plugin)._nlp):
        tolerance = max(VERIFICATION_TOLERANCE, record.tolerance)
        with np.errstate(all="ignore"):
            reading = Reader(nlp, built.constraints).read_refined(record.result, tolerance)
    return _Optima(plan, built).outcome(position, steps, reading)


class CompiledCase:
    """A model that takes one scenario after another."""

    def __init__(self, plan: Plan, built: ScenarioModel) -> None:
        self._plan, self._built, self._model = plan, built, built.model
        solver = cast(NLPSolver, make_solver(plan.job.solver))
        self._sweep = Sweep(solver, built.model, plan.job.options)
        self._reader = Reader(self._sweep.nlp, built.constraints)
        self._optima = _Optima(plan, built)
        self._last_was_optimal = False

    def solve(self, scenario: Scenario) -> Outcome | None:
        """None where the scenarios before this one may be why it failed."""
        position, sweep = scenario.position, self._sweep
        self._built.take(scenario)
        # Failures come in runs, and only there is the search for a proof worth its time.
        if not self._last_was_optimal and (proved := _proved_infeasible(self._model, position)):
            return proved
        result = sweep.solve()
        if self._reader.nlp is not sweep.nlp:
            self._reader = Reader(sweep.nlp, self._built.constraints)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        tolerance = max(VERIFICATION_TOLERANCE, sweep.tolerance)
        with np.errstate(all="ignore"):
            if self._plan.refines and result.status is Status.OPTIMAL:
                reading = self._reader.read_refined(result, tolerance)
            else:
                reading = self._reader.read(result)
        violation, steps = reading.max_violation, result.iterations
        self._last_was_optimal = violation < tolerance and result.status is Status.OPTIMAL
        if self._last_was_optimal:
            return self._optima.outcome(position, steps, reading)
        if result.status not in _FINAL:
            return None
        failure = Outcome(position, str(result.status), result.message, None, steps, violation)
        return _proved_infeasible(self._model, position) or failure
