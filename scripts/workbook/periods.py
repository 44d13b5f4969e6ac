"""The sheets of a schedule: a row for each period, or for each period and element."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from eciopf.cases.network import Floats
from eciopf.models.studies.schedule.fields import PeriodResult
from eciopf.models.studies.schedule.result import Schedule
from eciopf.models.studies.schedule.summary import price_range, remedy_sections
from eciopf.scripts.workbook.sheets import MOST_COLUMNS, Column, Sheet
from eciopf.scripts.workbook.solution import (
    Item,
    binding_sheet,
    remedies_sheet,
    state_sheets,
    summary_sheet,
)
from eciopf.scripts.workbook.state import at_buses, identity

_POWERS = {
    "load_mw": "Net load",
    "generation_mw": "Generation",
    "storage_mw": "Storage output",
    "losses_mw": "Losses",
    "shed_mw": "Shed load",
}


def schedule_sheets(plan: Schedule) -> Iterator[Sheet]:
    network, periods = plan.network, plan.periods
    is_solved = plan.status in ("optimal", "feasible")
    yield summary_sheet(_items(plan, is_solved), plan.warnings)
    if not is_solved:
        yield remedies_sheet(remedy_sections(plan))
        return
    yield _totals(plan)
    units = [*identity(network, "gen"), *at_buses(network, network.gen.bus)]
    yield _by_period(plan, "Dispatch", units, plan.series("gen", "pg"), "MW")
    if plan.commitment:
        yield _by_period(plan, "Commitment", units, plan.series("gen", "status"), "", decimals=0)
    prices = plan.series("bus", "lmp_p")
    yield _by_period(plan, "Prices", identity(network, "bus"), prices, plan.price_unit)
    states = ([_storage(plan, period), *state_sheets(period.solution)] for period in periods)
    for sheets in zip(*states, strict=True):
        yield _stacked(plan, sheets)
    yield binding_sheet("Limits between periods", plan.binding, plan.objective_unit)


def _items(plan: Schedule, is_solved: bool) -> Iterator[Item]:
    hours = np.array([period.hours for period in plan.periods])
    yield from [
        ("Case", plan.network.name, ""),
        ("Study", "schedule", ""),
        ("Status", plan.status, ""),
        ("Message", plan.message, ""),
        ("Solver", plan.solver, ""),
        ("Formulation", plan.formulation, ""),
        ("Periods", len(hours), ""),
        ("Horizon", float(hours.sum()), "h"),
    ]
    if not is_solved:
        return
    yield from [("Objective", plan.objective, plan.objective_unit), ("Cost", plan.cost, "$")]
    if plan.commitment:
        yield "Bound of the commitment, which is a heuristic", plan.commitment.bound, "$"
    totals = [period.totals() for period in plan.periods]
    for key, title in _POWERS.items():
        yield title, float(hours @ [total[key] for total in totals]), "MWh"


def _totals(plan: Schedule) -> Sheet:
    totals, (lowest, highest) = [period.totals() for period in plan.periods], price_range(plan)
    loading = np.fmax.reduce(plan.series("branch", "loading"), axis=1, initial=0.0)
    columns = [
        Column("Period", [period.name for period in plan.periods]),
        Column("Length", [period.hours for period in plan.periods], "h"),
        Column("Cost", [total["cost"] for total in totals], "$", 2),
        *(Column(title, [t[key] for t in totals], "MW", 3) for key, title in _POWERS.items()),
        Column("Lowest price", lowest, plan.price_unit, 3),
        Column("Highest price", highest, plan.price_unit, 3),
        Column("Highest loading", np.where(loading > 0, 100 * loading, np.nan), "%", 2),
    ]
    if plan.reserve:
        columns += [
            Column("Reserve", plan.reserve["reserve_mw"], "MW", 3),
            Column("Headroom", plan.reserve["headroom_mw"], "MW", 3),
            Column("Price of the reserve", plan.reserve["reserve_price"], plan.price_unit, 3),
        ]
    return Sheet("Periods", columns)


def _by_period(
    plan: Schedule, title: str, elements: list[Column], series: Floats, unit: str, decimals: int = 3
) -> Sheet:
    """A column for each period. If Excel has too few, the stacked sheets hold the same values."""
    if len(elements) + len(series) > MOST_COLUMNS:
        return Sheet(title, [])
    periods = zip(plan.periods, series, strict=True)
    return Sheet(title, elements + [Column(str(p.name), row, unit, decimals) for p, row in periods])


def _storage(plan: Schedule, period: PeriodResult) -> Sheet:
    table = period.storage
    columns = [
        Column("Unit", table["index"]),
        Column("Name", [unit.name for unit in plan.units]),
        *at_buses(plan.network, table["bus"]),
        Column("Charge", table["charge"], "MW", 3),
        Column("Discharge", table["discharge"], "MW", 3),
        Column("Q", table["q"], "MVAr", 3),
        Column("Energy at the end", table["energy"], "MWh", 3),
        Column("State of charge", 100 * table["soc"], "%", 1),
        Column("Value of stored energy", table["energy_value"], plan.price_unit, 3),
    ]
    return Sheet("Storage", columns)


def _stacked(plan: Schedule, sheets: Sequence[Sheet]) -> Sheet:
    """The periods' sheets below each other, behind a column that names the period."""
    counts = [len(sheet.columns[0].values) for sheet in sheets]
    names = [p.name for p, count in zip(plan.periods, counts, strict=True) for _ in range(count)]
    columns = [
        parts[0]._replace(values=list(chain.from_iterable(part.cells() for part in parts)))
        for parts in zip(*(sheet.columns for sheet in sheets), strict=True)
    ]
    return Sheet(sheets[0].title, [Column("Period", names), *columns], frozen=2)
