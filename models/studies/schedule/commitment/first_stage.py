"""The first stage of a commitment: a mixed-integer linear model on the DC network.

It has the three variables for each unit and period of Garver (1962), and the inequalities for
minimum times of Rajan and Takriti (2005).
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import (
    Binary,
    Constraint,
    ConstraintList,
    NonNegativeReals,
    Objective,
    Param,
    Set,
    UnitInterval,
    Var,
    quicksum,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData

from eciopf.cases import Network
from eciopf.cases.network import PIECEWISE
from eciopf.cases.network.costs import polynomial, segments
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import Term
from eciopf.models.formulation.components import constraints
from eciopf.models.formulation.controls import Controls
from eciopf.models.studies.changes import with_prices
from eciopf.models.studies.schedule.commitment.edits import as_built
from eciopf.models.studies.schedule.dispatch import (
    complete,
    declare_periods,
    declare_reserve,
    with_idle_units,
)
from eciopf.models.studies.schedule.horizon import Horizon, ScheduleModel
from eciopf.models.studies.schedule.periods import Period
from eciopf.models.studies.schedule.ramps import declare_ramps, move_hours, switching_output
from eciopf.models.studies.schedule.switching import SwitchableUnit
from eciopf.solvers.garbage import paused_gc

# A polynomial cost becomes this many tangents. They miss 1/400 of a quadratic term at most.
_TANGENTS = 11
# ``cut_penalty`` counts in this many $. In single dollars its coefficients would be too small.
PENALTY_UNIT = 1e5
# Sums of the periods' lengths are rounded, so times that differ by less than this are equal.
_SAME_HOURS = 1e-6


def first_stage_model(horizon: Horizon, arguments: Mapping[str, Any]) -> ScheduleModel:
    """The model that chooses ``on``. ``arguments`` are those of ``dispatch_model``.

    A user's function that needs an AC network, or a nonlinear solver, is left to the second stage.
    """
    began = time.perf_counter()
    changes = {name: arguments[name] for name in ("customize", "customize_schedule")}
    doubts = []
    while True:
        model = _uncustomized(horizon, arguments["controls"])
        if (refused := _complete_if_linear(model, changes)) is None:
            break
        name, reason = refused
        changes[name] = None
        doubts.append(
            f"{name} holds in the second stage only, so the commitment heeds it only as far as "
            f"its repair does: {reason}"
        )
    model.objective.set_value(
        model.objective.expr + PENALTY_UNIT * quicksum(model.cut_penalty.values())
    )
    model.horizon.weighted_sum, model.horizon.as_built = model.objective.expr, as_built(model)
    model.horizon.warnings += doubts
    model.horizon.second_stage = arguments
    model.horizon.seconds["build"] = time.perf_counter() - began
    return model


def _complete_if_linear(
    model: ScheduleModel, changes: Mapping[str, Callable[[Any], object] | None]
) -> tuple[str, str] | None:
    """Make the user's changes. Returns the first function that does not fit, and why."""
    called: list[str] = []

    def checked(name: str) -> Callable[[BlockData], None] | None:
        if (given := changes[name]) is None:
            return None

        def change(block: BlockData) -> None:
            called.append(name)
            before = set(map(id, _statements(block)))
            given(block)
            for member in _statements(block):
                if member.ctype is Objective or id(member) not in before:
                    term = member.expr if member.ctype is Objective else member.body
                    if term.polynomial_degree() not in (0, 1):
                        raise _NotLinear(f"'{member.name}' is not linear")

        return change

    try:
        complete(model, checked("customize"), checked("customize_schedule"))
    except (AttributeError, _NotLinear) as error:
        if not called:
            raise
        return called[-1], str(error)
    return None


class _NotLinear(Exception):
    pass


def _statements(block: BlockData) -> Iterator[ConstraintData | ObjectiveData]:
    return block.component_data_objects((Constraint, Objective), active=True)


def _uncustomized(horizon: Horizon, controls: Controls | None) -> ScheduleModel:
    available = horizon.available()
    switchable = [unit.gen for unit in horizon.switchable]
    cases = [
        _without_curves(with_idle_units(period.case, available.any(axis=0) & ~row), switchable)
        for period, row in zip(horizon.periods, available, strict=True)
    ]
    controls = controls and Controls(shifts=controls.shifts, shedding=controls.shedding)
    with paused_gc():
        model = declare_periods(horizon, cases, controls=controls, formulation="dc")
        _declare_switching(model)
        _declare_minimum_times(model)
        _declare_output_limits(model)
        _declare_running_costs(model)
        declare_ramps(model, available, undecided=switchable)
        _declare_switching_ramps(model)
        declare_reserve(model)
        _declare_corrections(model)
    return model


def _is_curved(network: Network, row: int) -> bool:
    costs = network.gencost
    assert costs is not None
    return costs.model[row] != PIECEWISE and any(polynomial(costs, row)[:-2])


def _without_curves(network: Network, switchable: list[int]) -> Network:
    """The case without the costs and the Pmin that this module states by itself."""
    rows = np.arange(len(network.gen))
    is_switchable = np.isin(rows + 1, switchable)
    is_restated = is_switchable | [_is_curved(network, row) for row in rows.tolist()]
    gen = replace(network.gen, pmin=np.where(is_switchable, 0.0, network.gen.pmin))
    costs = with_prices(network, np.where(is_restated, 0.0, np.nan))
    return replace(network, gen=gen, gencost=costs)


def _declare_switching(model: ScheduleModel) -> None:
    """``on``, and the ``start`` and ``stop`` that lead into each period."""
    periods, units = model.horizon.periods, model.horizon.switchable
    model.switchable = Set(initialize=[unit.gen for unit in units])
    model.on = Var(model.periods, model.switchable, within=Binary, initialize=0)
    model.start = Var(model.periods, model.switchable, within=UnitInterval, initialize=0)
    model.stop = Var(model.periods, model.switchable, within=UnitInterval, initialize=0)
    could_run = [period.available & _has_power(model, period) for period in periods]
    transitions = {}
    for unit in units:
        k, history = unit.gen, unit.initial_hours
        before: Term | None = None if history is None else int(history > 0)
        least = unit.min_up_hours if before else unit.min_down_hours
        hours_left = 0.0 if history is None else least - abs(history)
        for period, may_run in zip(periods, could_run, strict=True):
            t, on = period.name, model.on[period.name, k]
            if not may_run[k - 1]:  # an outage also ends what is left of a minimum up time
                on.fix(0)
                hours_left *= (history or 0) < 0
            elif history and hours_left > _SAME_HOURS:
                on.fix(int(history > 0))
            hours_left -= period.hours
            if before is None:
                model.start[t, k].fix(0)
                model.stop[t, k].fix(0)
            else:
                transitions[t, k] = on - before == model.start[t, k] - model.stop[t, k]
            before = on
    model.transition = constraints(transitions)


def _has_power(model: ScheduleModel, period: Period) -> Mask:
    """A unit whose availability has fallen to 0 cannot run. A condenser never had any."""
    return (period.case.gen.pmax > 0) | (model.horizon.network.gen.pmax <= 0)


def _declare_minimum_times(model: ScheduleModel) -> None:
    """A unit is on if it started less than its minimum up time ago, and likewise off."""
    names = list(model.periods)
    begins = np.cumsum([0.0, *(model.hours[t] for t in names)])[:-1]

    def recent(events: Var, unit: SwitchableUnit, hours: float) -> Iterator[tuple[Any, Term]]:
        firsts = np.searchsorted(begins, begins - hours + _SAME_HOURS).tolist()
        for last, first in enumerate(firsts):
            window = names[min(first, last) : last + 1]
            yield (names[last], unit.gen), quicksum(events[t, unit.gen] for t in window)

    units = model.horizon.switchable
    starts = (pair for unit in units for pair in recent(model.start, unit, unit.min_up_hours))
    stops = (pair for unit in units for pair in recent(model.stop, unit, unit.min_down_hours))
    model.min_up = constraints({key: count <= model.on[key] for key, count in starts})
    model.min_down = constraints({key: count <= 1 - model.on[key] for key, count in stops})


def _declare_output_limits(model: ScheduleModel) -> None:
    base, least, most = model.horizon.network.base_mva, {}, {}
    for period in model.horizon.periods:
        t, pg, gen = period.name, model.period[period.name].pg, period.case.gen
        for k in model.switchable:
            least[t, k] = pg[k] >= float(gen.pmin[k - 1]) / base * model.on[t, k]
            most[t, k] = pg[k] <= float(gen.pmax[k - 1]) / base * model.on[t, k]
    model.min_output, model.max_output = constraints(least), constraints(most)


def cost_lines(network: Network, row: int) -> list[tuple[float, float]]:
    """The slope and intercept of lines whose highest is a generator's cost, or just below it."""
    costs, gen = network.gencost, network.gen
    assert costs is not None
    if costs.model[row] == PIECEWISE:
        return segments(costs, row)
    curve = np.poly1d(polynomial(costs, row))
    if curve.order < 2:
        return [(float(curve[1]), float(curve[0]))]
    reach = 2 * max(float(np.abs(network.bus.pd).sum()), abs(gen.pmin[row].clip(0)), 1.0)
    powers = np.linspace(max(gen.pmin[row], -reach), min(gen.pmax[row], reach), _TANGENTS)
    slopes = curve.deriv()(powers)
    if np.diff(slopes).min() < 0:  # where a curve is not convex, tangents would lie above it
        slopes = np.array([(curve(powers[-1]) - curve(powers[0])) / (powers[-1] - powers[0])])
    intercepts = (curve(powers) - slopes[:, None] * powers).min(axis=1)
    return list(dict.fromkeys(zip(slopes.tolist(), intercepts.tolist(), strict=True)))


def _declare_running_costs(model: ScheduleModel) -> None:
    """``running_cost`` in $/h lies above each line, whose intercept counts only while on."""
    base, lines = model.horizon.network.base_mva, {}
    for period in model.horizon.periods:
        t, block = period.name, model.period[period.name]
        for k in (1 + np.flatnonzero(period.available)).tolist():
            if k in model.switchable or _is_curved(period.case, k - 1):
                on = model.on[t, k] if k in model.switchable else 1
                lines[t, k] = [
                    slope * base * block.pg[k] + intercept * on
                    for slope, intercept in cost_lines(period.case, k - 1)
                ]
    curves = {key: terms for key, terms in lines.items() if len(terms) > 1}
    model.running_cost = Var(list(curves), initialize=0.0)
    model.running_cost_line = constraints(
        {
            (*key, number): model.running_cost[key] >= term
            for key, terms in curves.items()
            for number, term in enumerate(terms, start=1)
        }
    )
    for t, block in model.period.items():
        keys = ((t, k) for k in block.gens if (t, k) in lines)
        own = (model.running_cost[key] if key in curves else lines[key][0] for key in keys)
        block.cost.set_value(block.cost.expr + quicksum(own))


def _declare_switching_ramps(model: ScheduleModel) -> None:
    """``ramp_up`` and ``ramp_down``, where they can bind, for the units that may be switched."""
    horizon, base = model.horizon, model.horizon.network.base_mva
    ups, downs = {}, {}

    def limit_rise(k: int, low: Period, high: Period, most: float, into: Var, out: Var) -> Term:
        """From ``low`` to ``high``. A fall is a rise backwards in time, and a stop a start."""
        rise = model.period[high.name].pg[k] - model.period[low.name].pg[k]
        jump, pmin = switching_output(high, k, most), float(low.case.gen.pmin[k - 1])
        allowed = most * model.on[high.name, k] + (jump - most) * into - pmin * out
        return rise <= allowed / base

    for unit in horizon.switchable:
        k, first = unit.gen, horizon.periods[0]
        if (rate := (horizon.ramps or {}).get(k)) is None:
            continue
        if (unit.initial_hours or 0) < 0:
            most = switching_output(first, k, rate * first.hours)
            ups[first.name, k] = model.period[first.name].pg[k] <= most / base
        for before, period in zip(horizon.periods, horizon.periods[1:], strict=False):
            t, most = period.name, rate * move_hours(before, period)
            start, stop = model.start[t, k], model.stop[t, k]
            if most < period.case.gen.pmax[k - 1]:
                ups[t, k] = limit_rise(k, before, period, most, start, stop)
            if most < before.case.gen.pmax[k - 1]:
                downs[t, k] = limit_rise(k, period, before, most, stop, start)
    model.ramp_up, model.ramp_down = constraints(ups), constraints(downs)


def _declare_corrections(model: ScheduleModel) -> None:
    """``losses`` and ``cuts``, by which the second stage tells what the DC network leaves out."""
    keys = [(t, bus) for t, block in model.period.items() for bus in block.buses]
    model.losses = Var(model.periods, bounds=(0.0, 0.0), initialize=0.0)
    model.loss_share = Param(keys, initialize=1.0, mutable=True)
    for t, bus in keys:
        model.period[t].p_demand[bus] += model.loss_share[t, bus] * model.losses[t]
    model.cuts = ConstraintList()
    model.cut_penalty = Var(model.periods, within=NonNegativeReals, initialize=0.0)
