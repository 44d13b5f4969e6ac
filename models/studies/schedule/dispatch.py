"""The model of a schedule: an OPF block for each period, and what ties the periods."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Expression, Objective, Param, Set, Var, quicksum
from pyomo.core.base.objective import ObjectiveData

from eciopf.cases import CaseError, Network
from eciopf.cases.network.elements import flexible_loads, storage_units
from eciopf.cases.network.topology import Mask
from eciopf.models.diagnosis.bounds import hold_firm
from eciopf.models.formulation.block import Customize, OpfModel, Term
from eciopf.models.formulation.components import constraints
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.objectives import declare_objective
from eciopf.models.opf import declare_opf
from eciopf.models.results.wording import set_words
from eciopf.models.studies.changes import with_prices
from eciopf.models.studies.schedule.energy import declare_storage
from eciopf.models.studies.schedule.horizon import CustomizeSchedule, Horizon, ScheduleModel
from eciopf.models.studies.schedule.periods import NO_LIMIT, Period, PeriodName
from eciopf.models.studies.schedule.ramps import declare_ramps
from eciopf.models.studies.schedule.switching import SwitchableUnit
from eciopf.solvers.garbage import paused_gc

# What is 0 in a generator that is off: its outputs, their limits and its capability curve.
_ZERO_WHEN_OFF = ("pg", "qg", "pmin", "pmax", "qmin", "qmax", "pc1", "pc2")


def dispatch_model(
    horizon: Horizon,
    running: Mask,
    *,
    customize: Customize | None = None,
    customize_schedule: CustomizeSchedule | None = None,
    **arguments: Any,
) -> ScheduleModel:
    """The model in which the generators run as ``running`` says, by period and row."""
    began = time.perf_counter()
    periods = [
        period.with_status(row) for period, row in zip(horizon.periods, running, strict=True)
    ]
    in_use = horizon.in_use()
    with paused_gc():
        cases = [with_idle_units(period.case, in_use & ~period.available) for period in periods]
        model = declare_periods(replace(horizon, periods=periods), cases, **arguments)
        if horizon.switchable:
            _declare_held_commitment(model, running)
        declare_ramps(model, running)
        declare_reserve(model)
        complete(model, customize, customize_schedule)
    model.horizon.seconds["build"] = time.perf_counter() - began
    return model


def with_idle_units(network: Network, idle: Mask) -> Network:
    """The case with these generators in service, but without any output, cost or held voltage.

    A unit that is off thus keeps its variables, and users' constraints need no special case.
    """
    if not idle.any():
        return network
    gen, costs = network.gen, network.gencost
    columns = {name: np.where(idle, 0.0, getattr(gen, name)) for name in _ZERO_WHEN_OFF}
    defaults: dict[str, Any] = dict.fromkeys(gen.optional_names())
    unset = replace(gen, **defaults)
    for name, column in gen.optional_columns().items():
        columns[name] = np.where(idle, unset.optional(name), column)
    if costs is not None:
        curves = np.tile(idle, len(costs) // len(gen))
        costs = with_prices(network, np.where(curves, 0.0, np.nan))
    gen = replace(gen, status=np.where(idle, 1.0, gen.status), **columns)
    return replace(network, gen=gen, gencost=costs)


def declare_periods(
    horizon: Horizon,
    cases: Sequence[Network],
    *,
    objective: str | Callable[[OpfModel], Term] = "cost",
    controls: Controls | None = None,
    **model_arguments: Any,
) -> ScheduleModel:
    """A new model with the OPF of each case, their objectives, and the storage."""
    periods = horizon.periods
    model = ScheduleModel(name=horizon.network.name)
    model.horizon = replace(horizon, warnings=[*horizon.warnings], seconds={**horizon.seconds})
    model.periods = Set(initialize=[period.name for period in periods])
    model.hours = Param(model.periods, initialize={p.name: p.hours for p in periods})
    model.period = Block(model.periods)
    set_words(model.period, "period {0}")
    for period, case in zip(periods, cases, strict=True):
        own, block = _with_load_to_shed(controls, period, periods), model.period[period.name]
        declare_opf(block, case, controls=own, **model_arguments)
        # This comes before the storage, which "loadability" must not scale with the loads.
        declare_objective(block, objective)
    declare_storage(model)
    return model


def _with_load_to_shed(
    controls: Controls | None, period: Period, periods: Sequence[Period]
) -> Controls | None:
    """The controls, without the shedding of a load that only this period happens to lack."""
    if controls is None or not controls.shedding or not isinstance(controls.shedding, Mapping):
        return controls
    has_load = period.case.bus.pd > 0
    absent: set[object] = {
        bus
        for row, bus in enumerate(period.case.bus.id.tolist())
        if bus in controls.shedding
        and not has_load[row]
        and any(other.case.bus.pd[row] > 0 for other in periods)
    }
    absent |= set() if has_load.any() else {"all"}
    kept = {bus: price for bus, price in controls.shedding.items() if bus not in absent}
    return replace(controls, shedding=kept)


def _declare_held_commitment(model: ScheduleModel, running: Mask) -> None:
    """``on``, ``start`` and ``stop`` as in the first stage, but fixed."""
    units = model.horizon.switchable
    on = running[:, [unit.gen - 1 for unit in units]]
    before = [u.initial_hours > 0 if u.initial_hours else on[0, k] for k, u in enumerate(units)]
    earlier = np.vstack([before, on[:-1]])
    for name, values in (("on", on), ("start", on & ~earlier), ("stop", earlier & ~on)):
        model.add_component(name, variable := Var(model.periods, [unit.gen for unit in units]))
        for member, number in zip(variable.values(), values.ravel().tolist(), strict=True):
            member.fix(int(number))
        hold_firm(variable)


def reserve_units(period: Period) -> Mask:
    """The generators whose headroom counts while they run: not loads, and not storage."""
    return period.available & ~flexible_loads(period.case) & ~storage_units(period.case)


def declare_reserve(model: ScheduleModel) -> None:
    """``reserve``: the headroom below the Pmax of the running units, in periods that need any."""
    horizon, base = model.horizon, model.horizon.network.base_mva
    if not horizon.has_reserve:
        return
    switchable, needs, unlimited = {unit.gen for unit in horizon.switchable}, {}, set()
    for period in (period for period in horizon.periods if period.reserve):
        t, pmax = period.name, period.case.gen.pmax
        gens = (1 + np.flatnonzero(reserve_units(period))).tolist()
        if without_limit := {k for k in gens if pmax[k - 1] >= NO_LIMIT}:
            unlimited |= without_limit
            continue
        headroom = quicksum(
            float(pmax[k - 1]) / base * (model.on[t, k] if k in switchable else 1)
            - model.period[t].pg[k]
            for k in gens
        )
        needs[t] = period.reserve / base, headroom, None
    model.reserve = constraints(needs)
    set_words(model.reserve, "the reserve in period {0}", "MW", base)
    if unlimited:
        horizon.warnings.append(
            f"generator {min(unlimited)} has no finite Pmax, so it alone meets any reserve"
        )


def switching_cost(model: ScheduleModel, t: PeriodName, unit: SwitchableUnit) -> Term:
    """The cost in $ of a unit's start or stop that leads into a period."""
    return (
        unit.startup_cost * model.start[t, unit.gen] + unit.shutdown_cost * model.stop[t, unit.gen]
    )


def complete(
    model: ScheduleModel, customize: Customize | None, customize_schedule: CustomizeSchedule | None
) -> None:
    """Declare the horizon's cost and objective, and make the user's changes."""
    switching: list[Term] = []
    if units := model.horizon.switchable:
        costs = {t: quicksum(switching_cost(model, t, u) for u in units) for t in model.periods}
        model.switching_cost = Expression(model.periods, initialize=costs)
        switching += model.switching_cost.values()
    if all(block.spec.network.gencost is not None for block in model.period.values()):
        running = (model.hours[t] * block.cost for t, block in model.period.items())
        model.cost = Expression(expr=quicksum([*running, *switching]))
    if customize is not None:
        for block in model.period.values():
            customize(block)
    _declare_weighted_objective(model, switching)
    if customize_schedule is not None:
        customize_schedule(model)
    keep_idle_units_off(model)


def keep_idle_units_off(model: ScheduleModel) -> None:
    """A bound that the user has set for all periods is meant for a unit that runs."""
    for period, block in zip(model.horizon.periods, model.period.values(), strict=True):
        idle = np.flatnonzero(block.spec.topo.gen_on & ~period.available) + 1
        for outputs in map(block.component, ("pg", "qg")):
            for k in () if outputs is None else idle.tolist():
                outputs[k].bounds, outputs[k].fixed = (0.0, 0.0), False


def _declare_weighted_objective(model: ScheduleModel, switching: list[Term]) -> None:
    """Each period's objective is deactivated and becomes a term, weighted by its hours."""
    own: list[ObjectiveData] = []
    for t, block in model.period.items():
        active = list(block.component_data_objects(Objective, active=True))
        if len(active) != 1:
            raise CaseError(f"period {t} must have one active objective, but it has {len(active)}")
        own += active
        active[0].deactivate()
    if len({objective.sense for objective in own}) > 1:
        raise CaseError("the objectives of the periods must all minimise, or all maximise")
    terms = (model.hours[t] * objective for t, objective in zip(model.periods, own, strict=True))
    model.objective = Objective(expr=quicksum([*terms, *switching]), sense=own[0].sense)
    model.horizon.weighted_sum = model.objective.expr
    model.horizon.period_objectives = own
