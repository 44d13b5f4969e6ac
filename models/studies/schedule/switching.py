"""The units that a commitment may switch, from the user's table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.formats.tabular import Column, Record, TableLike, UserTable
from eciopf.cases.network.elements import storage_units
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.topology import Mask
from eciopf.models.studies.changes import Elements
from eciopf.models.studies.schedule.periods import NO_LIMIT, Period, no_load_cost

_COLUMNS = (
    Column("gen", aliases=("generator", "unit"), required=True, text=True),
    Column("min_up_hours", "h", aliases=("min_up", "min_up_time")),
    Column("min_down_hours", "h", aliases=("min_down", "min_down_time")),
    Column("ramp_mw_per_hour", "MW/h", aliases=("ramp",)),
    Column("startup_cost", "$"),
    Column("shutdown_cost", "$"),
    Column("initial_hours", "h"),
)


class SwitchableUnit(NamedTuple):
    """``gen`` counts from 1. ``initial_hours`` is positive if the unit is on before the horizon."""

    gen: int
    startup_cost: float
    shutdown_cost: float
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    ramp_mw_per_hour: float | None = None
    initial_hours: float | None = None


def read_switchable(
    network: Network, periods: Sequence[Period], source: TableLike
) -> tuple[list[SwitchableUnit], list[str]]:
    """The units of a table, or for "all" those that can gain from being off; and warnings."""
    in_use = np.any([period.available for period in periods], axis=0)
    obstacles = _obstacles(network, periods)
    if isinstance(source, str) and source == "all":
        rows = np.flatnonzero(gains_from_being_off(periods)).tolist()
        units = [_with_costs_of_case(network, row) for row in rows if row not in obstacles]
        reason = "no unit has a Pmin above 0 or a no-load cost, so none is switched off"
        return units, [] if units else [f"commitment: {reason}"]
    table, gens = UserTable(source, _COLUMNS, "commitment"), Elements(network)
    units, first_line = [], dict[int, int]()
    for record in table:
        try:
            row = gens.in_cell(record, "gen")
        except CaseError as error:
            record.complain(f"gen: {error}")
            continue
        name = element_name(network, "gen", row)
        if first_line.setdefault(row, record.line) != record.line:
            record.complain(f"{name} repeats row {first_line[row]}")
        elif not in_use[row]:
            record.warn(f"{name} is out of service in every period, so it stays off")
        elif row in obstacles:
            record.complain(f"{name} cannot be switched: {obstacles[row]}")
        else:
            units.append(_unit(record, _with_costs_of_case(network, row)))
    if not first_line:
        raise CaseError(f"{table.label}: there is no unit under the header")
    return units, table.warnings


def gains_from_being_off(periods: Sequence[Period]) -> Mask:
    """Which generators must give some power, or cost something at 0 MW, in some period."""
    gains = np.zeros(len(periods[0].case.gen), dtype=bool)
    for period in periods:
        for row in np.flatnonzero(period.available & ~gains).tolist():
            gains[row] = period.case.gen.pmin[row] > 0 or no_load_cost(period.case, row) > 0
    return gains


def _obstacles(network: Network, periods: Sequence[Period]) -> dict[int, str]:
    """Why a generator cannot be switched, by its 0-based row."""
    gens = [period.case.gen for period in periods]
    reasons = {
        "it has no finite Pmax": np.any([gen.pmax >= NO_LIMIT for gen in gens], axis=0),
        "its Pmin is below 0": np.any([gen.pmin < 0 for gen in gens], axis=0),
        "it is storage": storage_units(network),
    }
    return {row: why for why, rows in reasons.items() for row in np.flatnonzero(rows).tolist()}


def _with_costs_of_case(network: Network, row: int) -> SwitchableUnit:
    if (costs := network.gencost) is None:
        return SwitchableUnit(row + 1, 0.0, 0.0)
    return SwitchableUnit(
        row + 1, *np.nan_to_num([costs.startup[row], costs.shutdown[row]]).tolist()
    )


def _unit(record: Record, default: SwitchableUnit) -> SwitchableUnit:
    names = (column.name for column in _COLUMNS[1:])
    given = {name: record.number(name) for name in names if record.text(name, "")}
    for name, number in given.items():
        if name == "initial_hours" and number == 0:
            record.complain(f"{name}: it must be above 0 for a unit that is on, or below 0 for off")
        elif name != "initial_hours" and number < 0:
            record.complain(f"{name}: it must be 0 or more, not {number:g}")
    return default._replace(**given)  # type: ignore[arg-type]
