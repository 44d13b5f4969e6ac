"""Solve one study with both solvers, and judge PCIPA's answer without taking its word."""

from __future__ import annotations

import math
import time
from typing import NamedTuple, cast

from pyomo.core import Constraint, Objective, Var, maximize, value
from pyomo.core.base.block import BlockData

from eciopf.models.solver_choice import make_solver
from eciopf.models.studies.local_optima import optimum_near
from eciopf.scripts.bench.studies.families import Study
from eciopf.solvers import Status
from eciopf.solvers.plugins.last_solve import SolveRecord, last_solve

MOST_VIOLATION = 1e-6
MATERIAL = 1e-4  # a difference of objectives, relative to 1 + |objective|
_MOST_ITERATIONS = 500


class Answer(NamedTuple):
    """One solver's one try. ``objective`` is negated where the model maximises."""

    status: str
    objective: float | None
    violation: float | None
    iterations: int
    seconds: float

    @property
    def is_feasible(self) -> bool:
        return self.violation is not None and self.violation <= MOST_VIOLATION

    @property
    def solved(self) -> bool:
        return self.status == Status.OPTIMAL and self.is_feasible


class Trial(NamedTuple):
    """``nearby`` is the best objective that a second solve finds close to PCIPA's answer."""

    study: Study
    grid: str
    pcipa: Answer
    ipopt: Answer
    nearby: float | None

    @property
    def is_falsely_optimal(self) -> bool:
        claimed = self.pcipa.status == Status.OPTIMAL
        return claimed and (not self.pcipa.solved or is_below(self.nearby, self.pcipa.objective))

    @property
    def is_falsely_infeasible(self) -> bool:
        return self.pcipa.status == Status.INFEASIBLE and self.ipopt.is_feasible

    @property
    def is_missed(self) -> bool:
        return self.ipopt.solved and not self.pcipa.solved

    @property
    def is_faulty(self) -> bool:
        return self.is_missed or self.is_falsely_optimal or self.is_falsely_infeasible


def is_below(objective: float | None, other: float | None) -> bool:
    """Whether the first objective is materially lower."""
    if objective is None or other is None:
        return False
    return objective < other - MATERIAL * (1 + abs(other))


def run_trial(study: Study, time_limit: float) -> Trial:
    """Each solver gets one try from the same start, with no diagnosis and no restart."""
    model = study.build()
    options = {"max_iter": _MOST_ITERATIONS, "time_limit": time_limit}
    rival = model.clone()
    ipopt = _answer(rival, "ipopt", options | {"bound_relax_factor": 0})
    pcipa = _answer(model, "pcipa", options)
    nearby = (
        _best_nearby(model, rival if ipopt.solved else model, time_limit) if pcipa.solved else None
    )
    return Trial(study, study.grid, pcipa, ipopt, nearby)


def _answer(model: BlockData, solver: str, options: dict[str, float]) -> Answer:
    began = time.perf_counter()
    make_solver(solver).solve(model, solver_options=options)
    seconds = time.perf_counter() - began
    record = cast(SolveRecord, last_solve(model))
    if record.result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    numbers = _sign(model) * record.objective, largest_violation(model)
    objective, violation = (number if math.isfinite(number) else None for number in numbers)
    return Answer(
        record.result.status.value, objective, violation, record.result.iterations, seconds
    )


def _sign(model: BlockData) -> float:
    objective = next(model.component_data_objects(Objective, active=True))
    return -1.0 if objective.sense == maximize else 1.0


def largest_violation(model: BlockData) -> float:
    """By Pyomo's own evaluation, which shares no code with either solver's."""
    constraints = model.component_data_objects(Constraint, active=True)
    rows = [(row.lb, value(row.body, exception=False), row.ub) for row in constraints]
    variables = model.component_data_objects(Var)
    rows += [(v.lb, v.value, v.ub) for v in variables if v.value is not None and not v.fixed]
    worst = 0.0
    for lower, number, upper in rows:
        if number is None or not math.isfinite(number):
            return math.inf
        worst = max(worst, 0 if lower is None else lower - number)
        worst = max(worst, 0 if upper is None else number - upper)
    return worst


def _point(model: BlockData) -> dict[str, float]:
    variables = model.component_data_objects(Var)
    return {v.name: v.value for v in variables if v.value is not None and not v.fixed}


def _best_nearby(model: BlockData, rival: BlockData, time_limit: float) -> float | None:
    """The box reaches towards the rival's point, which gives it a size in any unit."""
    found = [
        optimum_near(model, _point(model), _point(rival), solver, time_limit)
        for solver in ("pcipa", "ipopt")
    ]
    return min((_sign(model) * number for number in found if number is not None), default=None)
