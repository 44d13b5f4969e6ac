"""The tables that a RAW file's records fill, one element at a time."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.psse.lexer import Doubts, Record, parse_number
from eciopf.cases.formats.psse.sections import Entry
from eciopf.cases.network import Floats
from eciopf.cases.network.columns import DEFAULTS, LAYOUTS

_NAME_WIDTH = 12  # in an extended bus name, the base voltage follows this many characters


class AbsentBusError(CaseError):
    """A record names a bus that the file does not have."""


@dataclass
class Element:
    """A row of a table. ``values`` holds MATPOWER's columns in capitals, and our optional ones."""

    entry: Entry
    values: dict[str, float]
    name: str = ""
    circuit: str = ""

    @property
    def record(self) -> Record:
        return self.entry[0]


@dataclass
class Grid:
    """What has been read so far."""

    base_mva: float
    tables: dict[str, list[Element]] = field(default_factory=lambda: {name: [] for name in LAYOUTS})
    buses: dict[int, Element] = field(default_factory=dict)
    loads: list[Record] = field(default_factory=list)  # the record of each single load
    _by_name: dict[tuple[str, float | None], int] = field(default_factory=dict)
    doubts: Doubts = field(default_factory=Doubts)

    def add_bus(self, bus: Element) -> None:
        number = int(bus.values["BUS_I"])
        if number in self.buses:
            raise bus.record.error(f"bus {number} is also in line {self.buses[number].record.line}")
        self.buses[number] = bus
        self._by_name[bus.name.upper(), bus.values["BASE_KV"]] = number
        self.tables["bus"].append(bus)

    def add_star(self, star: Element) -> None:
        """Add a transformer's star point, which no record may name."""
        self.tables["bus"].append(star)

    def bus_number(self, record: Record, name: str, default: int | None = None) -> int:
        """The number in a field, or that of the extended bus name in it.

        A minus sign only marks a metered end or a side, and is dropped.
        """
        text = record.field(name)[1:].removeprefix("-")
        if not record.field(name).startswith("'") or parse_number(text.strip() or "0") is not None:
            return abs(record.integer(name, default))
        key = text[:_NAME_WIDTH].strip().upper(), parse_number(text[_NAME_WIDTH:].strip())
        if key not in self._by_name:
            raise AbsentBusError(
                f"{record.place}: {name} is {quoted(text)}, but no bus has that name and voltage"
            )
        return self._by_name[key]

    def bus(self, record: Record, name: str) -> dict[str, float]:
        """The values of the bus that a field names."""
        number = self.bus_number(record, name)
        if number not in self.buses:
            raise AbsentBusError(
                f"{record.place}: {name} is {number}, which is not in the bus data"
            )
        return self.buses[number].values

    def regulated_bus(self, record: Record, name: str) -> int:
        """The number of the bus that a device regulates, or 0 if the field names none."""
        number = self.bus_number(record, name, 0)
        if number and number not in self.buses:
            self.doubt(record, f"{name} is not in the bus data, so it is taken to be 0")
            return 0
        return number

    def band(self, record: Record, lower: str, upper: str, *defaults: float) -> list[float] | None:
        """The band within which a device regulates, unless its limits are in the wrong order."""
        band = list(map(record.number, (lower, upper), defaults))
        if band[0] > band[1]:
            self.doubt(record, f"{lower} is above {upper}, so the device does not regulate")
            return None
        return band

    def doubt(self, record: Record, text: str) -> None:
        self.doubts.add(record, text)

    def fields(self) -> dict[str, Floats | list[str]]:
        """The tables as fields of a struct, with the optional columns and labels that they use."""
        fields: dict[str, Floats | list[str]] = {}
        for table, elements in self.tables.items():
            defaults = [(name, DEFAULTS.get(name, 0.0)) for name in LAYOUTS[table].inputs]
            fields[table] = np.array([[e.values.get(*pair) for pair in defaults] for e in elements])
            for label in ("name", "circuit"):
                if any(texts := [getattr(element, label) for element in elements]):
                    fields[f"{table}_{label}"] = texts
            for column in dataclasses.fields(LAYOUTS[table].table):
                default = column.metadata.get("default")
                values = [element.values.get(column.name, default) for element in elements]
                if default is not None and values.count(default) < len(values):
                    fields[f"{table}_{column.name}"] = np.array(values)
        return fields
