"""Buses, with their loads and fixed shunts."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from eciopf.cases.formats.psse.grid import Element, Grid
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.network import ISOLATED, PQ
from eciopf.cases.network.labels import LOAD_TABLE
from eciopf.cases.network.single_loads import bus_load_fields

LOAD_FIELDS = ("PL", "QL", "IP", "IQ", "YP", "YQ")


def add_bus(grid: Grid, record: Record) -> None:
    number = record.integer("I")
    if number <= 0:
        raise record.error(f"I is {number}, but a bus number must be positive")
    values = {
        "BUS_I": number,
        "BUS_TYPE": record.code("IDE", range(PQ, ISOLATED + 1), PQ),
        "GS": record.number("GL", 0),
        "BS": record.number("BL", 0),
        "BUS_AREA": record.integer("AREA", 1),
        "VM": record.number("VM", 1),
        "VA": record.number("VA", 0),
        "BASE_KV": record.number("BASKV", 0),
        "ZONE": record.integer("ZONE", 1),
        "VMAX": record.number("NVHI", 1.1),
        "VMIN": record.number("NVLO", 0.9),
    }
    if record.text("EVHI") or record.text("EVLO"):
        lower, upper = record.number("EVLO", 0.9), record.number("EVHI", 1.1)
        if 0 <= lower <= upper and upper > 0:
            values |= {"vmin_emergency": lower, "vmax_emergency": upper}
        elif lower or upper:
            grid.doubt(record, "EVLO and EVHI are no band, so the normal limits hold after outages")
    grid.add_bus(Element((record,), values, record.text("NAME")))


def add_fixed_shunt(grid: Grid, record: Record) -> None:
    bus, conductance, susceptance = grid.bus(record, "I"), *map(record.number, ("GL", "BL"), (0, 0))
    if record.in_service():
        bus["GS"] += conductance
        bus["BS"] += susceptance


@dataclass
class Loads:
    """The loads in service. A bus holds only their sum, so each is also kept under its id."""

    grid: Grid
    rows: list[list[float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._areas = {bus.values["BUS_AREA"] for bus in self.grid.buses.values()}

    def add(self, record: Record) -> None:
        """Add a load record, or the load in a bus record of version 23."""
        bus, parts = self.grid.bus(record, "I"), load_parts(record)
        if not record.in_service() or ("ID" not in record.columns and not any(parts)):
            return
        if record.integer("AREA", 0) in self._areas - {bus["BUS_AREA"]}:
            self.grid.doubt(record, "the load counts in its bus's area, not in its own AREA")
        if record.integer("SCALE", 1) == 0 and parts[0] > 0:
            self.grid.doubt(record, "SCALE is 0, but a study scales this load like any other")
        self._append(record, [bus["BUS_I"], *parts, is_generation(record)])
        if any(generation := distributed_generation(record)):
            self._append(record, [bus["BUS_I"], -generation[0], -generation[1], 0, 0, 0, 0, True])

    def _append(self, record: Record, row: list[float]) -> None:
        self.rows.append(row)
        self.grid.loads.append(record)

    def put_on_buses(self) -> dict[str, object]:
        """Set the buses' loads, and return the struct's other fields about loads."""
        if not self.rows:
            return {}
        table, buses = np.array(self.rows, dtype=float), self.grid.tables["bus"]
        fields = bus_load_fields([bus.values["BUS_I"] for bus in buses], table)
        for name in ("pd", "qd", "gs", "bs"):
            for bus, value in zip(buses, fields.pop(name).tolist(), strict=True):
                bus.values[name.upper()] = bus.values.get(name.upper(), 0.0) + value
        labels = {"load_circuit": [record.text("ID", "1") for record in self.grid.loads]}
        if any(names := [r.text("NAME") if "ID" in r.columns else "" for r in self.grid.loads]):
            labels["load_name"] = names
        return {**fields, LOAD_TABLE: table, **labels}


def load_parts(record: Record) -> list[float]:
    """The MW and MVAr that a load draws at 1 p.u.: in all, as a current and as an impedance."""
    pl, ql, ip, iq, yp, yq = (record.number(name, 0) for name in LOAD_FIELDS)
    # YQ is an admittance, and so is negative where the load draws reactive power.
    return [pl + ip + yp, ql + iq - yq, ip, iq, yp, -yq]


def is_generation(record: Record) -> bool:
    """Before version 34, fixed generation is a negative load that is not to be scaled."""
    return record.integer("SCALE", 1) == 0 and load_parts(record)[0] <= 0


def distributed_generation(record: Record) -> tuple[float, float]:
    """The MW and MVAr that are generated behind a load."""
    is_on = record.integer("DGENF", 0) != 0
    return record.number("DGENP", 0) * is_on, record.number("DGENQ", 0) * is_on
