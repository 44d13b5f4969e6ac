"""What one line within a contingency of a ``.con`` file does."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.outages.outage import Element, LoadChange, Outage, outage_of
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.network import Network
from eciopf.cases.network.elements import whole_elements
from eciopf.cases.network.loads import demand
from eciopf.cases.network.single_loads import SingleLoads, single_loads

_OPEN = r"(?:OPEN|TRIP|DISCONNECT)"
_NUMBER = r"(\d{1,18})"
_TO = rf"TO (?:BUS )?{_NUMBER}"
_ID = r"""('[^']*'|"[^"]*"|[^\s/]+)"""
_CIRCUIT = rf"(?: (?:CIRCUIT|CKT) {_ID})?"
_AMOUNT = r"([-+]?(?:\d{1,15}\.?\d*|\.\d+)(?:E[-+]?\d{1,2})?) ?(MW|MVAR|PERCENT|%)"
_RISES = {"INCREASE": 1, "RAISE": 1, "CHANGE": 1, "DECREASE": -1, "REDUCE": -1}
_BRANCH, _ENDS, _WINDING, _UNIT, _WHOLE_BUS, _LOAD, _LOAD_BY, _LOAD_TO = (
    re.compile(rf"{pattern}(?:/.*)?", re.IGNORECASE)
    for pattern in (
        rf"{_OPEN} (?:BRANCH |LINE )?FROM BUS {_NUMBER} {_TO}(?: {_TO})?{_CIRCUIT}",
        rf"(?:FROM )?(?:BUS )?{_NUMBER} {_TO}(?: {_TO})?{_CIRCUIT}",
        rf"{_OPEN} THREEWINDING AT BUS {_NUMBER} {_TO} {_TO}{_CIRCUIT}",
        rf"(?:REMOVE|TRIP) (?:UNIT|MACHINE) {_ID} (?:FROM|AT) BUS {_NUMBER}",
        rf"{_OPEN} BUS {_NUMBER}",
        rf"(?:REMOVE|TRIP) LOAD (?:{_ID} )?(?:FROM|AT) BUS {_NUMBER}",
        rf"({'|'.join(_RISES)}) BUS {_NUMBER} LOAD BY {_AMOUNT}",
        rf"(SET) BUS {_NUMBER} LOAD TO {_AMOUNT}",
    )
)
_KNOWN = (
    "OPEN BRANCH, OPEN THREEWINDING, REMOVE UNIT, REMOVE LOAD, DISCONNECT BUS, and INCREASE, "
    "DECREASE or SET BUS … LOAD, with bus numbers"
)


@dataclass
class Contingency:
    """One that is being read."""

    name: str
    elements: list[Element] = field(default_factory=list)
    loads: list[LoadChange] = field(default_factory=list)

    def outage(self) -> Outage:
        return outage_of(self.name, self.elements)._replace(loads=tuple(self.loads))


class Events:
    def __init__(self, network: Network) -> None:
        self._network, self._elements = network, Elements(network)
        self._bus_rows = {number: row for row, number in enumerate(network.bus.id.tolist())}
        self._demand = demand(network.bus, "pd") + 1j * demand(network.bus, "qd")

    def add(self, event: str, to: Contingency) -> None:
        if match := _BRANCH.fullmatch(event):
            to.elements += [("branch", row) for row in self._whole_branch(match)]
        elif match := _WINDING.fullmatch(event):
            to.elements.append(("branch", self._branches(*match.groups())[0]))
        elif match := _UNIT.fullmatch(event):
            if not (rows := self._elements.generators(int(match[2]), match[1])):
                raise CaseError(f"{self._network.name} has no unit {match[1]} at bus {match[2]}")
            to.elements += [("gen", row) for row in rows]
        elif match := _WHOLE_BUS.fullmatch(event):
            to.elements.append(("bus", self._bus(match[1])))
        elif match := _LOAD.fullmatch(event):
            to.loads += self._removed_loads(match[2], match[1], to.loads)
        elif match := _LOAD_BY.fullmatch(event) or _LOAD_TO.fullmatch(event):
            verb, bus, amount, unit = (word.upper() for word in match.groups())
            to.loads.append(self._changed_load(verb, bus, float(amount), unit, to.loads))
        else:
            raise CaseError(f"{quoted(event)} is not among the events that are read: {_KNOWN}")

    def skipped_branches(self, line: str) -> list[int]:
        """The rows that a line of a SKIP block names."""
        if not (match := _ENDS.fullmatch(line)):
            raise CaseError(f"{quoted(line)} is no branch, such as 1 TO 2 CIRCUIT 1")
        return self._whole_branch(match)

    def _bus(self, number: str) -> int:
        if (row := self._bus_rows.get(int(number))) is None:
            raise CaseError(f"{self._network.name} has no bus {number}")
        return row

    def _whole_branch(self, match: re.Match[str]) -> list[int]:
        rows = self._branches(*match.groups())
        is_plain = self._network.branch.transformer is None
        return rows if is_plain else whole_elements(self._network, rows).tolist()

    def _branches(self, i: str, j: str, k: str | None, circuit: str | None) -> list[int]:
        if rows := self._elements.branches(int(i), int(j), circuit or "1", int(k or 0)):
            return rows
        ends = "-".join(filter(None, (i, j, k)))
        raise CaseError(f"{self._network.name} has no branch {ends} with circuit {circuit or 1}")

    @cached_property
    def _single_loads(self) -> SingleLoads:
        return single_loads(self._network)

    def _removed_loads(
        self, bus: str, load_id: str | None, earlier: list[LoadChange]
    ) -> list[LoadChange]:
        """In a case that does not list its loads one by one, a bus's demand is its load 1."""
        loads, row = self._single_loads, self._bus(bus)
        if load_id is None or (not len(loads) and load_id.strip("'\" ") == "1"):
            return [self._changed_load("SET", bus, 0.0, "PERCENT", earlier)]
        if not (rows := self._elements.loads(int(bus), load_id)):
            raise CaseError(f"{self._network.name} has no load {load_id} in service at bus {bus}")
        if any(change.bus == row and change.single is None for change in earlier):
            raise CaseError(f"remove single loads at bus {bus} before its whole load is changed")
        gone = {change.single for change in earlier}
        return [
            LoadChange(row, -float(loads.pd[k]), -float(loads.qd[k]), k)
            for k in rows
            if k not in gone
        ]

    def _changed_load(
        self, verb: str, bus: str, amount: float, unit: str, earlier: list[LoadChange]
    ) -> LoadChange:
        """MW and per cent keep the power factor of the demand, as earlier events have left it."""
        row = self._bus(bus)
        old = complex(self._demand[row]) + sum(
            complex(change.mw, change.mvar)
            for change in earlier
            if change.bus == row
            and not (change.single is not None and self._single_loads.generates[change.single])
        )
        if unit == "MVAR":
            one, present = 1j, old.imag
        elif unit == "MW":
            one, present = old / old.real if old.real else 1 + 0j, old.real
        else:
            one, present = old / 100, 100.0
        change = one * (amount - present if verb == "SET" else _RISES[verb] * amount)
        if old.real >= 0 > old.real + change.real + 1e-9:
            raise CaseError(f"bus {bus} has {old.real:g} MW of load, which cannot fall below 0")
        return LoadChange(row, change.real + 0.0, change.imag + 0.0)
