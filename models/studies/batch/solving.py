"""One scenario's outcome: from a new model, or warm from one that is compiled already."""

from __future__ import annotations

import numpy as np

from eciopf.cases.network import Floats
from eciopf.cases.network.admittance import tap_ratios
from eciopf.models.diagnosis.proofs import prove_infeasible
from eciopf.models.formulation.block import OpfModel
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.results.from_model import read_solution
from eciopf.models.results.solution import Solution
from eciopf.models.results.solution_fields import TABLES, Columns
from eciopf.models.solver_choice import Deadline, make_solver
from eciopf.models.stepped import round_to_steps
from eciopf.models.studies.batch.outcome import Outcome
from eciopf.models.studies.batch.repeated_results import Reader, Reading
from eciopf.models.studies.batch.scenarios import Scenario
from eciopf.models.workers.job import Job
from eciopf.solvers import Status
from eciopf.solvers.plugins.sweep import Sweep

# A new model would end in the same way: the first two are reached from the cold start only.
_FINAL = (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT)


def set_loads(model: OpfModel, loads: Floats) -> None:
    spec = model.spec
    per_unit = (loads[:, spec.bus_rows] / spec.network.base_mva).tolist()
    for parameters, values in zip((model.pd, model.qd), per_unit, strict=True):
        for parameter, value in zip(parameters.values(), values, strict=True):
            parameter.set_value(value)


def solved(job: Job, model: OpfModel, **options: object) -> Solution:
    plugin, options = make_solver(job.solver), job.options | options
    deadline = Deadline(options)
    plugin.solve(model, solver_options=options)
    round_to_steps(model, plugin, options, deadline)
    solution = read_solution(model)
    if solution.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return solution


def reading_of(solution: Solution) -> Reading:
    tables = {name: getattr(solution, name) for name in TABLES}
    return Reading(tables, solution.network, solution.max_violation)


def with_settings(reading: Reading) -> dict[str, Columns]:
    """The tables, with columns for the settings that controls choose."""
    tables, network, _ = reading
    return tables | {
        "bus": tables["bus"] | {"bs": network.bus.bs},
        "branch": tables["branch"]
        | {"tap": tap_ratios(network), "shift": network.branch.shift, "x": network.branch.x},
    }


def _optimum(
    job: Job, position: int, objective: float, steps: int | None, reading: Reading
) -> Outcome:
    tables = with_settings(reading)
    columns = [tables[table][name] for table, names in job.columns.items() for name in names]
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


def solve_afresh(job: Job, model: OpfModel, position: int) -> Outcome:
    if outcome := _proved_infeasible(model, position):
        return outcome
    solution = solved(job, model)
    steps = solution.iterations
    if solution.optimal:
        return _optimum(job, position, solution.objective, steps, reading_of(solution))
    return Outcome(position, solution.status, solution.message, None, steps, solution.max_violation)


class CompiledCase:
    """A model that takes one scenario's loads after another."""

    def __init__(self, job: Job, model: OpfModel) -> None:
        self._job, self._model = job, model
        self._sweep = Sweep(make_solver(job.solver), model, job.options)
        self._reader = Reader(self._sweep.nlp)
        self._last_was_optimal = False

    def solve(self, scenario: Scenario) -> Outcome | None:
        """None where the scenarios before this one may be why it failed."""
        position, sweep = scenario.position, self._sweep
        set_loads(self._model, scenario.loads)
        # Failures come in runs, and only there is the search for a proof worth its time.
        if not self._last_was_optimal and (proved := _proved_infeasible(self._model, position)):
            return proved
        result = sweep.solve()
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        with np.errstate(all="ignore"):
            reading = self._reader.read(result, scenario.loads)
        violation, steps = reading.max_violation, result.iterations
        is_verified = violation < max(VERIFICATION_TOLERANCE, sweep.tolerance)
        self._last_was_optimal = is_verified and result.status is Status.OPTIMAL
        if self._last_was_optimal:
            return _optimum(self._job, position, sweep.nlp.sense * result.objective, steps, reading)
        if result.status not in _FINAL:
            return None
        failure = Outcome(position, str(result.status), result.message, None, steps, violation)
        return _proved_infeasible(self._model, position) or failure
