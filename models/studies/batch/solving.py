"""One scenario's outcome: from a new model, or warm from one that is compiled already."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from pyomo.core.base.component import ComponentData

from eciopf.cases.network.admittance import tap_ratios
from eciopf.models.diagnosis.proofs import prove_infeasible
from eciopf.models.formulation.block import OpfModel
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.results.from_model import read_solution
from eciopf.models.results.solution import Solution
from eciopf.models.results.solution_fields import TABLES, Columns
from eciopf.models.solver_choice import Deadline, make_solver
from eciopf.models.stepped import round_to_steps
from eciopf.models.studies.batch.outcome import DUALS, VARIABLES, Outcome, Plan
from eciopf.models.studies.batch.repeated_results import Reader, Reading
from eciopf.models.studies.batch.scenario import Scenario
from eciopf.models.studies.batch.scenario_model import ScenarioModel
from eciopf.models.workers.job import Job
from eciopf.solvers import Status
from eciopf.solvers.plugins.solvers import NLPSolver
from eciopf.solvers.plugins.sweep import Sweep

# A new model would end in the same way: the first two are reached from the cold start only.
_FINAL = (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT)


def solved(job: Job, model: OpfModel, **options: object) -> Solution:
    plugin, options = make_solver(job.solver), job.options | options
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
    return Reading(tables, solution.network, solution.max_violation, np.array(duals, dtype=float))


def with_settings(reading: Reading) -> dict[str, Columns]:
    """The tables, with columns for the settings that controls choose."""
    tables, network = reading.tables, reading.network
    return tables | {
        "bus": tables["bus"] | {"bs": network.bus.bs},
        "branch": tables["branch"]
        | {"tap": tap_ratios(network), "shift": network.branch.shift, "x": network.branch.x},
    }


class _OwnTables:
    """The plan's rows of the user's own members, with NaN for those that a model lacks."""

    def __init__(self, plan: Plan, built: ScenarioModel) -> None:
        def places(table: str, members: Sequence[ComponentData]) -> list[int]:
            by_name = {member.name: k for k, member in enumerate(members)}
            return [by_name.get(name, -1) for name in plan.members.get(table, ())]

        self._variables = built.variables
        self._variable_places = places(VARIABLES, built.variables)
        self._dual_places = places(DUALS, built.constraints)

    def read(self, reading: Reading) -> dict[str, Columns]:
        values = np.array([*(variable.value for variable in self._variables), None], dtype=float)
        return {
            VARIABLES: {"value": values[self._variable_places]},
            DUALS: {"dual": np.append(reading.duals, np.nan)[self._dual_places]},
        }


def _optimum(
    plan: Plan,
    own: _OwnTables,
    position: int,
    objective: float,
    steps: int | None,
    reading: Reading,
) -> Outcome:
    tables = with_settings(reading) | own.read(reading)
    columns = [tables[table][name] for table, names in plan.columns.items() for name in names]
    return Outcome(
        position,
        "optimal",
        "",
        float(objective),
        steps,
        reading.max_violation,
        losses=float((tables["branch"]["pf"] + tables["branch"]["pt"]).sum()),
        values=np.concatenate(columns, dtype="<f8").tobytes(),
    )


def _proved_infeasible(model: OpfModel, position: int) -> Outcome | None:
    proof = prove_infeasible(model)
    return Outcome(position, "infeasible", proof["summary"], iterations=0) if proof else None


def solve_afresh(plan: Plan, built: ScenarioModel, position: int) -> Outcome:
    if outcome := _proved_infeasible(built.model, position):
        return outcome
    solution = solved(plan.job, built.model)
    steps = solution.iterations
    if solution.optimal:
        own, reading = _OwnTables(plan, built), reading_of(solution, built)
        return _optimum(plan, own, position, solution.objective, steps, reading)
    return Outcome(position, solution.status, solution.message, None, steps, solution.max_violation)


class CompiledCase:
    """A model that takes one scenario after another."""

    def __init__(self, plan: Plan, built: ScenarioModel) -> None:
        self._plan, self._built, self._model = plan, built, built.model
        solver = cast(NLPSolver, make_solver(plan.job.solver))
        self._sweep = Sweep(solver, built.model, plan.job.options)
        self._reader, self._own = (
            Reader(self._sweep.nlp, built.constraints),
            _OwnTables(plan, built),
        )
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
        with np.errstate(all="ignore"):
            reading = self._reader.read(result)
        violation, steps = reading.max_violation, result.iterations
        is_verified = violation < max(VERIFICATION_TOLERANCE, sweep.tolerance)
        self._last_was_optimal = is_verified and result.status is Status.OPTIMAL
        if self._last_was_optimal:
            objective = sweep.nlp.sense * result.objective
            return _optimum(self._plan, self._own, position, objective, steps, reading)
        if result.status not in _FINAL:
            return None
        failure = Outcome(position, str(result.status), result.message, None, steps, violation)
        return _proved_infeasible(self._model, position) or failure
