"""One entry of a list of outages."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from eciopf.cases.network import ISOLATED, Network
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.loads import demand, with_demand
from eciopf.cases.network.single_loads import with_single_loads

# The tables whose rows an outage can take out, in the order of the fields of ``Outage``.
TABLES = ("branch", "gen", "dcline", "bus")
# An element, as its table and its 0-based row.
Element = tuple[str, int]


class LoadChange(NamedTuple):
    """A bus row draws so much more. If that is the loss of one load, ``single`` is its row."""

    bus: int
    mw: float
    mvar: float
    single: int | None = None


class Outage(NamedTuple):
    """The 0-based rows that are lost together. A bus takes all that is attached to it."""

    name: str
    branch: tuple[int, ...] = ()
    gen: tuple[int, ...] = ()
    dcline: tuple[int, ...] = ()
    bus: tuple[int, ...] = ()
    loads: tuple[LoadChange, ...] = ()

    def elements(self) -> list[Element]:
        return [(table, row) for table in TABLES for row in getattr(self, table)]

    def describe(self, network: Network) -> str:
        lost = (element_name(network, *element) for element in self.elements())
        changed = (
            f"{change.mw:+.6g} MW and {change.mvar:+.6g} MVAr of load at "
            f"{element_name(network, 'bus', change.bus)}"
            for change in self.loads
        )
        return ", ".join([*lost, *changed])


def outage_of(name: str, elements: Iterable[Element]) -> Outage:
    unique = sorted(set(elements))
    branch, gen, dcline, bus = (tuple(row for of, row in unique if of == t) for t in TABLES)
    return Outage(name, branch, gen, dcline, bus)


def take_out(network: Network, outage: Outage) -> Network:
    """The network after the outage. It shares the columns that do not change."""
    if singles := [change.single for change in outage.loads if change.single is not None]:
        network = with_single_loads(network, singles, 0.0, 0.0)
    if len(singles) < len(outage.loads):
        pd, qd = demand(network.bus, "pd"), demand(network.bus, "qd")
        for row, mw, mvar, single in outage.loads:
            if single is None:
                pd[row] += mw
                qd[row] += mvar
        network = with_demand(network, pd, qd)
    tables = {}
    for name in TABLES:
        if rows := list(getattr(outage, name)):
            table = getattr(network, name)
            column, off = ("type", ISOLATED) if name == "bus" else ("status", 0)
            changed = getattr(table, column).copy()
            changed[rows] = off
            tables[name] = replace(table, **{column: changed})
    return replace(network, **tables)
