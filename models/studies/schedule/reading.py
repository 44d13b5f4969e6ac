"""From a solved schedule model to a verified ``Schedule``."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from eciopf.cases.network import Floats
from eciopf.cases.network.topology import in_service
from eciopf.models.diagnosis.findings import Diagnosis, some
from eciopf.models.formulation.objectives import (
    UNKNOWN_UNIT,
    active_objective,
    objective_unit,
    price_unit,
)
from eciopf.models.formulation.spec import holds_opf
from eciopf.models.results.binding import BindingLimit, assess
from eciopf.models.results.examination import VERIFICATION_TOLERANCE, Violation
from eciopf.models.results.from_model import read_solutions
from eciopf.models.results.multipliers import Multipliers
from eciopf.models.results.solution import Solution
from eciopf.models.results.solution_fields import TABLES, Columns
from eciopf.models.results.state import read_point
from eciopf.models.results.wording import describe, quantity
from eciopf.models.solver_choice import solver_name
from eciopf.models.solving import Verdict
from eciopf.models.studies.schedule.dispatch import reserve_units, switching_cost
from eciopf.models.studies.schedule.fields import PeriodResult
from eciopf.models.studies.schedule.horizon import ScheduleModel
from eciopf.models.studies.schedule.periods import NO_LIMIT, Period, PeriodName
from eciopf.models.studies.schedule.result import Schedule
from eciopf.solvers.plugins.last_solve import last_solve

_STORAGE_VARIABLES = ("charge", "discharge", "stored", "storage_q")
_CAUSES = {
    "ramp": "ramp_limits",
    **dict.fromkeys(_STORAGE_VARIABLES, "storage_limits"),
}
# For each unit of a period's objective, the unit of its sum over hours.
_TIMES_HOURS = {"$/h": "$", "MW": "MWh", f"{UNKNOWN_UNIT}/h": UNKNOWN_UNIT}
# An interior point leaves a trace of the unused direction. This share of the rating is more.
_BOTH_WAYS = 1e-3


def read_failure(model: ScheduleModel, solver: str, verdict: Verdict) -> Schedule:
    """The result when the cause of a failure is known, with or without a solve."""
    schedule = read_schedule(model, verdict)
    ending: dict[str, Any] = {
        "status": schedule.status,
        "message": schedule.message,
        "solver": solver_name(solver),
        "iterations": schedule.iterations or 0,
    }
    periods = [p._replace(solution=replace(p.solution, **ending)) for p in schedule.periods]
    return replace(schedule, periods=periods, **ending)


@np.errstate(all="ignore")  # a failed solve may hold anything
def read_schedule(model: ScheduleModel, verdict: Verdict) -> Schedule:
    """Verify each period and all that ties them, after ``solve_model`` gave this verdict."""
    began, horizon = time.perf_counter(), model.horizon
    unit, objectives = _period_objectives(model)
    diagnosis = verdict.diagnosis and _in_periods(verdict.diagnosis, model)
    if diagnosis and verdict.diagnosis and verdict.message == verdict.diagnosis["summary"]:
        verdict = verdict._replace(message=diagnosis["summary"])
    solutions = read_solutions(model, model.period.values())
    periods = []
    for period, solution, objective in zip(_periods(model), solutions, objectives, strict=True):
        hourly = replace(
            _with_status(_per_hour(solution, period.hours), model, period),
            objective=objective,
            objective_unit=unit,
            price_unit=_price_unit(unit),
            relaxed_objective=None,
            diagnosis=diagnosis,
        )
        storage = _storage_table(model, period.name, hourly)
        periods.append(PeriodResult(period.name, period.hours, hourly, storage))
    worst, binding = _examine_ties(model)
    status, message = _ending(model, verdict, periods, worst)
    warnings = horizon.warnings + _warnings_by_period(periods)
    first, record = solutions[0], last_solve(model)
    seconds = horizon.seconds | (record.seconds if record else {})
    seconds |= {} if verdict.seconds is None else {"diagnose": verdict.seconds}
    return Schedule(
        status=status,
        message=message,
        solver=first.solver,
        formulation=first.formulation,
        objective=first.objective,
        objective_unit=_TIMES_HOURS.get(unit, f"{unit}·h"),
        price_unit=_price_unit(unit),
        cost=sum(period.totals()["cost"] for period in periods),
        iterations=first.iterations,
        max_violation=max(worst.size, *(solution.max_violation for solution in solutions)),
        seconds=seconds | {"verify": time.perf_counter() - began},
        warnings=warnings + (_both_ways(model, periods) if status == "optimal" else []),
        network=horizon.network,
        units=horizon.units,
        periods=periods,
        binding=binding,
        relaxed_objective=first.relaxed_objective,
        diagnosis=diagnosis,
        reserve=_reserve(model, periods),
    )


def _periods(model: ScheduleModel) -> Sequence[Period]:
    """A model that an earlier release pickled has them only in its blocks."""
    return model.horizon.periods or [
        Period(t, model.hours[t], block.spec.network) for t, block in model.period.items()
    ]


def _with_status(solution: Solution, model: ScheduleModel, period: Period) -> Solution:
    """The model keeps a unit that is off within limits of 0. The result has it out of service."""
    running, case, t = period.available, period.case, period.name
    is_idle = in_service(solution.network).gen & ~running
    gen = {
        name: np.where(is_idle, 0.0, column) if name.startswith(("pg", "qg", "mu_")) else column
        for name, column in solution.gen.items()
    }
    gen["status"] = running.astype(np.int64)
    if units := model.horizon.switchable:
        gen["switching_cost"] = np.zeros(len(running))
        for unit in units:
            gen["switching_cost"][unit.gen - 1] = value(switching_cost(model, t, unit))
    network = solution.network
    if is_idle.any():
        network = replace(network, gen=case.gen, gencost=case.gencost).copy()
    return replace(solution, network=network, gen=gen)


def _reserve(model: ScheduleModel, results: list[PeriodResult]) -> Columns | None:
    periods, base = model.horizon.periods, model.horizon.network.base_mva
    if not model.horizon.has_reserve:
        return None
    held, prices = [], []
    for period, result in zip(periods, results, strict=True):
        t, pmax = period.name, period.case.gen.pmax
        headroom = np.where(pmax < NO_LIMIT, pmax, np.inf) - result.solution.gen["pg"]
        held.append(headroom[reserve_units(period)].sum())
        dual = model.dual.get(model.reserve[t], math.nan) if t in model.reserve else 0.0
        prices.append(dual / base / period.hours)
    columns = {"reserve_mw": [p.reserve for p in periods], "headroom_mw": held}
    return {name: np.array(rows) for name, rows in (columns | {"reserve_price": prices}).items()}


def _period_objectives(model: ScheduleModel) -> tuple[str, list[float]]:
    """The unit of the periods' objectives and their values, which a user's own total lacks."""
    objective, own = active_objective(model), model.horizon.period_objectives
    total = None if objective is None else objective.expr
    if total is model.horizon.weighted_sum:
        units = set(map(objective_unit, own))
        return units.pop() if len(units) == 1 else UNKNOWN_UNIT, [_level(term) for term in own]
    if total is not None and total is model.component("cost"):
        return "$/h", [_level(block.cost) for block in model.period.values()]
    return f"{UNKNOWN_UNIT}/h", [math.nan] * len(own)


def _price_unit(unit: str) -> str:
    return f"{unit[:-2]}/MWh" if unit.endswith("/h") else price_unit(unit)


def _level(term: object) -> float:
    try:
        return float(value(term, exception=False))
    except (ArithmeticError, TypeError, ValueError):  # a failed solve may hold anything
        return math.nan


def _per_hour(solution: Solution, hours: float) -> Solution:
    """The model's multipliers are for the whole period, and prices are for an hour of it."""
    tables = {
        table: {
            name: column / hours if name.startswith(("lmp_", "mu_")) else column
            for name, column in getattr(solution, table).items()
        }
        for table in TABLES
    }
    binding = [replace(limit, dual=limit.dual / hours) for limit in solution.binding]
    return replace(solution, binding=binding, **tables)  # type: ignore[arg-type]


def _storage_table(model: ScheduleModel, t: PeriodName, solution: Solution) -> Columns:
    units, base = model.horizon.units, model.horizon.network.base_mva
    keys = [(t, k) for k in model.storage_units]

    def values(variable: Var) -> Floats:
        return base * np.array([variable[k].value if k in variable else 0 for k in keys], float)

    charge, discharge, energy = map(values, (model.charge, model.discharge, model.stored))
    # Without losses only the difference counts, and the solver leaves both in mid-range.
    shared = np.minimum(charge, discharge) * [unit.is_lossless for unit in units]
    sizes = np.array([unit.energy_mwh or math.nan for unit in units])
    duals = [model.dual.get(model.energy_balance[key], math.nan) for key in keys]
    return {
        "index": np.arange(1, len(units) + 1),
        "bus": np.array([unit.bus for unit in units], dtype=np.int64),
        "gen": np.array([unit.gen or 0 for unit in units], dtype=np.int64),
        "charge": charge - shared,
        "discharge": discharge - shared,
        "p": discharge - charge,
        "q": values(model.storage_q)
        + [solution.gen["qg"][u.gen - 1] if u.gen else 0 for u in units],
        "energy": energy,
        "soc": energy / sizes,
        "energy_value": -np.array(duals, dtype=float) / base,
    }


def _ties(block: BlockData) -> Iterator[ConstraintData | VarData]:
    """The constraints and variables that are in no period."""
    yield from block.component_data_objects(Constraint, active=True, descend_into=False)
    yield from block.component_data_objects(Var, descend_into=False)
    for child in block.component_data_objects(Block, active=True, descend_into=False):
        if not holds_opf(child):
            yield from _ties(child)


def _examine_ties(model: ScheduleModel) -> tuple[Violation, list[BindingLimit]]:
    """The worst violation outside the periods, and the ramps and user's limits there that bind."""
    block, base = model.period[model.periods.first()], model.horizon.network.base_mva
    objective = active_objective(model)
    sense = 1.0 if objective is None or objective.is_minimizing() else -1.0
    multipliers = Multipliers(block, block.spec, read_point(block, block.spec), sense, ours=True)
    worst, binding = Violation(0.0, ""), []
    for member in _ties(model):
        size, limit = assess(member, model, multipliers)
        if size > worst.size:
            worst = Violation(size, describe(member))
        owner = member.parent_component().name
        if limit is None or owner in (*_STORAGE_VARIABLES, "energy_balance", "storage_output"):
            continue
        if owner == "ramp" or (owner == "reserve" and model.horizon.has_reserve):
            amounts = base * limit.value, base * limit.limit, "MW", limit.dual / base
            limit = BindingLimit(limit.name, owner, describe(member), limit.side, *amounts)
        binding.append(limit)
    binding.sort(key=lambda limit: (limit.kind != "user", -abs(np.nan_to_num(limit.dual))))
    return worst, binding


def _ending(
    model: ScheduleModel, verdict: Verdict, periods: list[PeriodResult], worst: Violation
) -> tuple[str, str]:
    if verdict.status != "optimal":
        return str(verdict.status), verdict.message
    for name, _, solution, _ in periods:
        if not solution.optimal:
            return solution.status, f"in period {name}, {solution.message}"
    record = last_solve(model)
    if not worst.size < max(VERIFICATION_TOLERANCE, record.tolerance if record else 0.0):
        return "unverified", f"verification failed: {worst.where} is violated by {worst.size:.3g}"
    return "optimal", verdict.message


def _in_periods(diagnosis: Diagnosis, model: ScheduleModel) -> Diagnosis:
    """The diagnosis with each item's period, and with what ties periods as causes of their own."""
    period_of = {block.name: t for t, block in model.period.items()}
    causes = _CAUSES | ({"reserve": "reserve"} if model.horizon.has_reserve else {})
    for name in causes:
        members = getattr(model, name, {}).items()
        period_of |= {m.name: key[0] if isinstance(key, tuple) else key for key, m in members}
    items = [
        item | {"period": period_of.get(item["block"], period_of.get(item["id"]))}
        for item in diagnosis["items"]
    ]
    cause, summary = diagnosis["cause"], diagnosis["summary"]
    if cause == "user_constraints":
        cause = causes.get(str(items[0]["id"]).partition("[")[0], cause)
    remedies = [item for item in items if item["remedy"] and item["period"] is not None]
    if remedies:
        # A limit may give way in any period that a ramp reaches, but load is shed where it hurts.
        fault = next((item for item in remedies if item["kind"] == "shed"), remedies[0])
        summary = summary.replace("infeasible", f"infeasible in period {fault['period']}", 1)
    return {**diagnosis, "cause": cause, "summary": summary, "items": items}


def _warnings_by_period(periods: list[PeriodResult]) -> list[str]:
    """Each warning once, with its periods unless it holds in all."""
    names: dict[str, list[PeriodName]] = defaultdict(list)
    for period in periods:
        for warning in dict.fromkeys(period.solution.warnings):
            names[warning].append(period.name)
    return [
        warning if len(where) == len(periods) else f"in {_named(where)}: {warning}"
        for warning, where in names.items()
    ]


def _named(periods: list[PeriodName]) -> str:
    return f"period{'s' * (len(periods) > 1)} {some(periods, 5)}"


def _both_ways(model: ScheduleModel, periods: list[PeriodResult]) -> list[str]:
    """A warning for each unit that charges and discharges in the same period."""
    overlap = np.array([np.minimum(p.storage["charge"], p.storage["discharge"]) for p in periods])
    noise = VERIFICATION_TOLERANCE * model.horizon.network.base_mva
    warnings = []
    for k, (unit, both) in enumerate(zip(model.horizon.units, overlap.T, strict=True), 1):
        when = np.flatnonzero(both > max(_BOTH_WAYS * unit.power_mw, noise))
        if len(when):
            warnings.append(
                f"{unit.label(k)} charges and discharges at once in "
                f"{_named([periods[t].name for t in when])}, by up to "
                f"{quantity(both.max(), 'MW')}. That wastes energy, which pays only where power is "
                "worth nothing or less; a real unit may be unable to follow this plan"
            )
    return warnings
