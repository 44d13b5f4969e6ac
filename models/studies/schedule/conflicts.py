"""Conflicts in a schedule that show without any solve, each named with its period.

They are read from the model's bounds, so that a user's own changes count.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Var, value
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import replace_expressions

from eciopf.cases.network import Floats
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.limits import voltage_limits
from eciopf.models.diagnosis.findings import Finding, make_diagnosis, some
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.results.wording import quantity
from eciopf.models.solving import Verdict
from eciopf.models.studies.schedule.dispatch import reserve_units
from eciopf.models.studies.schedule.horizon import ScheduleModel
from eciopf.models.studies.schedule.periods import Period
from eciopf.solvers import Status

# Losses can take up a surplus, but no plan burns more than this share of the units' Pmin and
# this share of their Pmax together. Grids lose 1% to 5% of their load.
_MOST_LOSSES = 0.1, 0.01
_MARGIN = 1e-5  # p.u.
# For each cause, the kind and the description of its items.
_FINDINGS = {
    "capacity": ("shortage", "shortage of power"),
    "minimum_generation": ("surplus", "surplus of power"),
    "reserve": ("shortage", "shortage of reserve"),
    "ramp_limits": ("constraint", "move beyond a ramp"),
    "storage_limits": ("shortage", "shortage of stored energy"),
}


class Conflict(NamedTuple):
    """``sentence`` follows "in period 3". ``is_decisive`` is false if a solve may yet succeed."""

    cause: str
    period: Period
    sentence: str
    amount: float
    unit: str = "MW"
    is_decisive: bool = True


def find_conflicts(model: ScheduleModel) -> list[Conflict]:
    """The conflicts of one cause, in the order of the periods. Decisive ones come first."""
    found = [c for period in model.horizon.periods for c in _of_balance(model, period)]
    found += [*_of_ramps(model), *_of_storage(model)]
    first = min(found, key=lambda c: (not c.is_decisive, c.cause != "capacity"), default=None)
    alike = [conflict for conflict in found if first and conflict.cause == first.cause]
    return sorted(alike, key=lambda conflict: conflict is not first)


def as_verdict(model: ScheduleModel, conflicts: list[Conflict]) -> Verdict:
    first, *others = conflicts
    kind, what = _FINDINGS[first.cause]
    summary = f"infeasible: in period {first.period.name} {first.sentence}"
    if names := [*dict.fromkeys(c.period.name for c in others if c.period is not first.period)]:
        summary += f". The like holds in period{'s' * (len(names) > 1)} {some(names, 8)}"
    if first.cause == "minimum_generation":
        summary += (
            ". Let more units be switched"
            if model.horizon.switchable
            else ". Switch units off, with --commitment or with status:ROW columns"
        )
    items = (
        Finding(kind, "period", c.period.name, what, c.amount, c.unit).inside(block)
        for c, block in ((c, model.period[c.period.name]) for c in conflicts)
    )
    is_certain = first.is_decisive and first.cause != "minimum_generation"
    return Verdict(
        Status.INFEASIBLE, summary, make_diagnosis(first.cause, summary, items, is_certain)
    )


def _range(variable: VarData) -> tuple[float, float]:
    if variable.fixed:
        return variable.value, variable.value
    lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _outputs(model: ScheduleModel, period: Period) -> dict[int, tuple[float, float]]:
    """The range of each generator's output in p.u., whatever is left to switch."""
    ranges = {k: _range(pg) for k, pg in model.period[period.name].pg.items()}
    for unit in model.horizon.switchable:
        (lower, upper), k = ranges[unit.gen], unit.gen
        if (on := model.on[period.name, k]).fixed:
            pmin = period.case.gen.pmin[k - 1] / period.case.base_mva
            needs_pmin = on.value and model.horizon.second_stage is not None
            ranges[k] = (max(lower, pmin) if needs_pmin else lower), upper if on.value else 0.0
    return ranges


def _demand(block: OpfBlock) -> Floats:
    """The least and the most that the buses can draw within their voltage limits, in p.u."""
    spec, total = block.spec, np.zeros(2)
    network = spec.network
    limits = np.column_stack(voltage_limits(network)).clip(0, 2)[spec.bus_rows]
    is_ac = block.component("vm2") is not None
    vm = Var()
    vm.construct()
    for (bus, demand), band in zip(block.p_demand.items(), limits.tolist(), strict=True):
        if demand.is_fixed():
            total += value(demand)
            continue
        expression, vm.bounds = demand.expr, band
        if is_ac:
            by_voltage = {id(block.vm2[bus]): vm**2}
            if (own := block.component("vm")) is not None and bus in own:
                by_voltage[id(own[bus])] = vm
            expression = replace_expressions(expression, by_voltage)
        try:
            lower, upper = compute_bounds_on_expr(expression)
        except Exception:  # the solver names whatever is wrong with a user's expression
            lower = upper = None
        total += -math.inf if lower is None else lower, math.inf if upper is None else upper
    shunts = network.bus.gs[spec.bus_rows, None] / network.base_mva * (limits**2 if is_ac else 1)
    return total + np.sort(shunts).sum(axis=0)


def _has_only_losses(block: OpfBlock) -> bool:
    """Whether no branch or DC line can create power, as one of negative resistance does."""
    network, topo = block.spec.network, block.spec.topo
    branch, line = network.branch, network.dcline
    sinks = [branch.r, *map(branch.optional, ("g", "g_from", "g_to"))]
    uneven = list(map(branch.optional, ("r_asym", "x_asym", "g_asym")))
    creates = np.any(np.less(sinks, 0), axis=0) | np.any(uneven, axis=0)
    line_creates = (line.loss0 < 0) | (line.loss1 < 0) | ((line.loss1 > 0) & (line.pmin < 0))
    return not (creates[topo.branch_on].any() or line_creates[topo.dcline_on].any())


def _most_losses(block: OpfBlock, floor: float, capacity: float) -> float:
    """The largest surplus that any sensible plan burns, in MW."""
    network, topo = block.spec.network, block.spec.topo
    conductance = np.abs(sum(map(network.branch.optional, ("g", "g_from", "g_to"))))
    no_load = network.base_mva * conductance[topo.branch_on].sum()
    no_load += np.abs(network.dcline.loss0[topo.dcline_on]).sum()
    return float(np.dot(_MOST_LOSSES, np.abs([floor, capacity])) + 2 * no_load)


def _of_balance(model: ScheduleModel, period: Period) -> Iterator[Conflict]:
    t, base = period.name, period.case.base_mva
    block, outputs = model.period[t], _outputs(model, period)
    least, most = base * _demand(block)
    floor, capacity = base * np.array([*outputs.values(), (0.0, 0.0)]).sum(axis=0)
    margin, is_proof = base * _MARGIN, _has_only_losses(block)
    if least > capacity + margin:
        sentence = (
            f"the load is {quantity(least, 'MW')}, but at most {quantity(capacity, 'MW')} can be "
            f"supplied: at least {quantity(least - capacity, 'MW')} is missing"
        )
        yield Conflict("capacity", period, sentence, least - capacity, "MW", is_proof)
    elif floor > most + margin:
        sentence = (
            f"the load is below the sum of Pmin: the units that run give at least "
            f"{quantity(floor, 'MW')}, and at most {quantity(most, 'MW')} can be drawn"
        )
        is_too_much = floor - most > _most_losses(block, floor, capacity)
        yield Conflict("minimum_generation", period, sentence, floor - most, "MW", is_too_much)
    elif period.reserve and t in model.reserve and model.reserve[t].active:
        counted = reserve_units(period)
        own = [outputs[k + 1][0] for k in np.flatnonzero(counted).tolist()]
        others = [upper for k, (_, upper) in outputs.items() if not counted[k - 1]]
        output = max(least - base * sum(others), base * sum(own))
        headroom, asked = period.case.gen.pmax[counted].sum() - output, base * model.reserve[t].lb
        if asked > headroom + margin:
            sentence = (
                f"the reserve of {quantity(asked, 'MW')} cannot be kept: the load leaves at most "
                f"{quantity(headroom, 'MW')} of headroom"
            )
            yield Conflict("reserve", period, sentence, asked - headroom, "MW", is_proof)


def _of_ramps(model: ScheduleModel) -> Iterator[Conflict]:
    """Follow the range that each unit can reach, until its limits in a period lie outside it."""
    periods, base = model.horizon.periods, model.horizon.network.base_mva
    ramp = model.component("ramp")
    for k in model.horizon.ramps or ():
        low, high = -math.inf, math.inf
        for t, period in enumerate(periods):
            name, pg = period.name, model.period[period.name].pg
            if k not in pg:
                break
            runs_on = t and period.available[k - 1] and periods[t - 1].available[k - 1]
            limit = ramp[name, k] if runs_on and (name, k) in ramp else None
            if limit is not None and limit.active and limit.has_lb() and limit.has_ub():
                low, high = low + limit.lb, high + limit.ub
            else:
                low, high = -math.inf, math.inf
            lower, upper = _range(pg[k])
            if (gap := max(lower - high, low - upper)) > _MARGIN:
                side, needed, reached = (
                    ("least", lower, high) if lower > high else ("most", upper, low)
                )
                sentence = (
                    f"{element_name(period.case, 'gen', k - 1)} must give at {side} "
                    f"{quantity(base * needed, 'MW')}, but its ramp takes it only to "
                    f"{quantity(base * reached, 'MW')}"
                )
                yield Conflict("ramp_limits", period, sentence, base * gap)
                break
            low, high = max(low, lower), min(high, upper)


def _of_storage(model: ScheduleModel) -> Iterator[Conflict]:
    """A unit that charges all that it can may still fall short of what it must hold."""
    base = model.horizon.network.base_mva
    for k, unit in enumerate(model.horizon.units, 1):
        most = unit.initial_mwh / base
        for period in model.horizon.periods:
            t, hours = period.name, period.hours
            balance = model.energy_balance[t, k]
            if not balance.active:
                break
            most *= unit.kept(hours)
            most += hours * unit.charge_efficiency * _range(model.charge[t, k])[1]
            lower, upper = _range(model.stored[t, k])
            if lower > most + _MARGIN:
                sentence = (
                    f"{unit.label(k)} must hold {quantity(base * lower, 'MWh')}, but can reach at "
                    f"most {quantity(base * most, 'MWh')}"
                )
                yield Conflict("storage_limits", period, sentence, base * (lower - most), "MWh")
                break
            most = min(most, upper)
