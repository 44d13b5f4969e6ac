"""The storage units in the model: their powers, and the energy that ties the periods."""

from __future__ import annotations

from pyomo.core import Set, Var

from eciopf.models.diagnosis.bounds import hold_firm
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.components import constraints
from eciopf.models.results.wording import set_words
from eciopf.models.studies.schedule.horizon import ScheduleModel
from eciopf.models.studies.schedule.storage import StorageUnit


def declare_storage(model: ScheduleModel) -> None:
    """Powers are in p.u. at the bus. ``stored`` is in p.u. times hours, at the end of a period."""
    units, base = dict(enumerate(model.horizon.units, 1)), model.horizon.network.base_mva
    model.storage_units = Set(initialize=list(units))
    has_q = model.period[model.periods.first()].component("q_demand") is not None
    reactive = [k for k, unit in units.items() if unit.reactive_mvar and has_q]
    for name, words, unit_of_measure in (
        ("charge", "the charging of {} in period {}", "MW"),
        ("discharge", "the discharging of {} in period {}", "MW"),
        ("stored", "the energy in {} at the end of period {}", "MWh"),
        ("storage_q", "the reactive power of {} in period {}", "MVAr"),
    ):
        rows = reactive if name == "storage_q" else list(units)
        variable = Var(model.periods, rows, initialize=0.0)
        model.add_component(name, variable)
        texts = {(t, k): words.format(units[k].label(k), t) for t, k in variable}
        set_words(variable, texts, unit_of_measure, base)

    balances, outputs = {}, {}
    for k, unit in units.items():
        before: Term = unit.initial_mwh / base
        for t, block in model.period.items():
            charge, discharge, stored = (
                model.charge[t, k],
                model.discharge[t, k],
                model.stored[t, k],
            )
            if unit.gen is None:
                _connect(model, block, k, unit)
            else:
                _limit_as_generator(model, block, k, unit, block.pg[unit.gen])
                outputs[t, k] = block.pg[unit.gen] - discharge + charge == 0
            stored.bounds = unit.min_mwh / base, unit.energy_mwh / base
            stored.value = unit.initial_mwh / base
            hours = model.hours[t]
            inflow = unit.charge_efficiency * charge - discharge / unit.discharge_efficiency
            balances[t, k] = stored - unit.kept(hours) * before - hours * inflow == 0
            before = stored
        model.stored[model.periods.last(), k].setlb(unit.least_final_mwh / base)
        if not any(unit.bus in block.buses for block in model.period.values()):
            model.horizon.warnings.append(f"{unit.label(k)} is idle: its bus is de-energised")
    for name, relations, words, unit_of_measure in (
        ("energy_balance", balances, "the energy balance of {} in period {}", "MWh"),
        ("storage_output", outputs, "the output of {} in period {}", "MW"),
    ):
        if not relations and name == "storage_output":
            continue
        model.add_component(name, equations := constraints(relations))
        texts = {(t, k): words.format(units[k].label(k), t) for t, k in relations}
        set_words(equations, texts, unit_of_measure, base)
        hold_firm(equations)


def _connect(model: ScheduleModel, block: OpfBlock, k: int, unit: StorageUnit) -> None:
    """Add the powers of a unit of the table to the demand at its bus, within their limits."""
    key, base = (block.index(), k), model.horizon.network.base_mva
    is_live = unit.bus in block.buses
    # A unit that holds nothing could still burn power by charging and discharging at once.
    power = unit.power_mw / base if is_live and unit.energy_mwh else 0.0
    model.charge[key].bounds = model.discharge[key].bounds = 0.0, power
    if is_live:
        block.p_demand[unit.bus] += model.charge[key] - model.discharge[key]
    if is_live and key in model.storage_q:
        model.storage_q[key].bounds = -unit.reactive_mvar / base, unit.reactive_mvar / base
        block.q_demand[unit.bus] -= model.storage_q[key]


def _limit_as_generator(
    model: ScheduleModel, block: OpfBlock, k: int, unit: StorageUnit, output: Var
) -> None:
    """A unit of the case has its generator's limits, and can at most be filled in one period."""
    t, base = block.index(), model.horizon.network.base_mva
    filling = unit.energy_mwh / base / model.hours[t] / unit.charge_efficiency
    lower, upper = output.bounds
    charging, discharging = (
        filling if lower is None else -lower,
        filling if upper is None else upper,
    )
    model.charge[t, k].bounds = 0.0, min(max(charging, 0.0), filling)
    model.discharge[t, k].bounds = 0.0, min(max(discharging, 0.0), filling)
