"""Storage units: those of the user's table, and those that the case has as generators."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.formats.tabular import SHARE, Column, Record, TableLike, UserTable
from eciopf.cases.network.elements import storage_units
from eciopf.cases.network.labels import element_name, labels
from eciopf.cases.network.topology import Mask
from eciopf.models.studies.changes import Elements

_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")
_ENERGIES = ("min_mwh", "initial_mwh", "final_mwh")
_COLUMNS = (
    Column("name", text=True),
    Column("bus", required=True, text=True),
    Column("power_mw", "MW", required=True),
    Column("energy_mwh", "MWh", required=True),
    Column("min_mwh", "MWh", aliases=("minimum_mwh", "min_energy_mwh", "minimum_energy_mwh")),
    Column("initial_mwh", "MWh"),
    Column("final_mwh", "MWh", aliases=("final_energy_mwh",)),
    *(Column(name, SHARE) for name in _EFFICIENCIES),
    Column("self_discharge", SHARE, aliases=("self_discharge_per_hour",), small=True),
    Column("reactive_mvar", "MVAr"),
)


class StorageUnit(NamedTuple):
    """Powers are measured at the bus, and energies in the store.

    ``self_discharge`` is the share of its energy that the unit loses in an hour. ``gen`` is the
    generator, counted from 1, that a unit of the case is; a unit of the table has none.
    """

    name: str
    bus: int
    power_mw: float
    energy_mwh: float
    initial_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    reactive_mvar: float
    min_mwh: float = 0.0
    final_mwh: float | None = None
    self_discharge: float = 0.0
    gen: int | None = None

    @property
    def is_lossless(self) -> bool:
        """Whether charging and discharging at once would waste nothing."""
        return self.charge_efficiency == self.discharge_efficiency == 1

    @property
    def least_final_mwh(self) -> float:
        """What the unit must hold at the end of the horizon."""
        return self.initial_mwh if self.final_mwh is None else self.final_mwh

    def kept(self, hours: float) -> float:
        """The share of its energy that self-discharge leaves after this time."""
        return float((1 - self.self_discharge) ** hours)

    def label(self, number: int) -> str:
        """What messages call the unit in this row, counted from 1."""
        return f"storage unit {number} (bus {self.bus}{f', {self.name}' * bool(self.name)})"


def read_storage(network: Network, source: TableLike) -> tuple[list[StorageUnit], list[str]]:
    """The units in the table's order, and warnings. Raises ``CaseError`` for a bad table."""
    table, buses = UserTable(source, _COLUMNS, "storage", network.base_mva), Elements(network)
    absent = [name for name in ("initial_mwh", *_EFFICIENCIES) if name not in table.headings]
    units = []
    for record in table:
        try:
            bus = int(network.bus.id[buses.in_cell(record, "bus")])
        except CaseError as error:
            record.complain(f"bus: {error}")
            continue
        least = record.number("min_mwh", 0.0)
        assumed = {name: least if name == "initial_mwh" else 1.0 for name in absent}
        defaults = assumed | {"min_mwh": least, "self_discharge": 0.0, "reactive_mvar": 0.0}
        names = (column.name for column in _COLUMNS[2:] if column.name != "final_mwh")
        numbers = {name: record.number(name, defaults.get(name)) for name in names}
        if record.text("final_mwh", ""):
            numbers["final_mwh"] = record.number("final_mwh")
        _check_ranges(numbers, record)
        units.append(StorageUnit(record.text("name", ""), bus, **numbers))  # type: ignore[arg-type]
    empty = "min_mwh" if "min_mwh" in table.headings else "0"
    doubts = [
        f"there is no column {name}, so it is {empty if name == 'initial_mwh' else 1}"
        for name in absent
    ]
    doubts = doubts if units else ["there is no storage unit under the header"]
    return units, table.warnings + [f"{table.label}: {doubt}" for doubt in doubts]


def _check_ranges(numbers: dict[str, float], record: Record) -> None:
    """A cell that could not be read is NaN and passes, since it has been reported already."""
    most, least = numbers["energy_mwh"], numbers["min_mwh"]
    for name, number in numbers.items():
        if name in _EFFICIENCIES and (number <= 0 or number > 1):
            problem = f"it must be above 0 and at most 1, as in 0.95 or 95%, not {number:g}"
        elif number < 0:
            problem = f"it must be 0 or more, not {number:g}"
        elif name == "self_discharge" and number >= 1:
            problem = f"it is the share lost in an hour, as in 0.001 or 0.1%, not {number:g}"
        elif name in _ENERGIES and number > most >= 0:
            problem = f"{number:g} is more than the {most:g} MWh that the unit holds"
        elif name in _ENERGIES and number < least <= most:
            problem = f"{number:g} is less than its min_mwh of {least:g}"
        else:
            continue
        record.complain(f"{name}: {problem}")


def storage_of_case(network: Network, in_use: Mask) -> tuple[list[StorageUnit], list[str]]:
    """Those of the generators ``in_use`` that are storage, and warnings."""
    gen, texts = network.gen, labels(network, "gen")
    units, warnings = [], []
    for row in np.flatnonzero(storage_units(network) & in_use).tolist():
        names = ("max", "min", "initial")
        most, least, initial = (float(gen.optional(f"energy_{name}")[row]) for name in names)
        element = element_name(network, "gen", row)
        start = least if math.isnan(initial) else min(max(initial, least), most)
        if start != initial:
            why = "is not given" if math.isnan(initial) else f"of {initial:g} MWh is out of range"
            warnings.append(f"the initial energy {why} for {element}: it starts at {start:g} MWh")
        if gen.pmin[row] >= 0:
            warnings.append(
                f"{element} is storage that its limits forbid to charge: Pmin is not below 0, "
                "which in a pandapower net is a max_p_mw that is not above 0"
            )
        charging, discharging = (float(gen.optional(name)[row]) for name in _EFFICIENCIES)
        units.append(
            StorageUnit(
                name=next(filter(None, (texts[kind][row] for kind in texts)), ""),
                bus=int(gen.bus[row]),
                power_mw=float(max(gen.pmax[row], -gen.pmin[row])),
                energy_mwh=most,
                initial_mwh=start,
                charge_efficiency=charging,
                discharge_efficiency=discharging,
                reactive_mvar=0.0,
                min_mwh=least,
                self_discharge=float(gen.optional("self_discharge")[row]),
                gen=row + 1,
            )
        )
    return units, warnings
