"""A user's table of outages. Rows that share a name are one outage."""

from __future__ import annotations

import re
from decimal import Decimal

from eciopf.cases.errors import quoted
from eciopf.cases.formats.outages.outage import Element, Outage, outage_of
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.formats.tabular import Column, Record, TableLike, UserTable
from eciopf.cases.network import Network

_COLUMNS = (
    Column("name", aliases=("contingency", "outage", "label", "scenario"), text=True),
    Column("branch", aliases=("branches", "line", "lines"), text=True),
    Column("gen", aliases=("gens", "generator", "generators", "unit", "units"), text=True),
    Column("dcline", aliases=("dclines",), text=True),
    Column("from_bus", aliases=("from", "fbus"), text=True),
    Column("to_bus", aliases=("to", "tbus"), text=True),
    Column("circuit", aliases=("ckt",), text=True),
)
_BY_ROW = ("branch", "gen", "dcline")
# pandas writes whole numbers with gaps as 3.0, or 3,0 with a decimal comma, and NumPy as 3.0e+00.
_NUMBER = re.compile(r"\d{1,18}(?:[.,]0+)?|\d(?:[.,]\d{1,20})?[eE]\+?0?\d")
_BETWEEN = re.compile(r"[\s;&|]+|(?<![eE])\+|,(?!0+\b|\d+[eE])")


def read_table(source: TableLike, network: Network) -> tuple[list[Outage], list[str]]:
    """The outages, and warnings. ``CaseError`` lists every faulty cell."""
    table = UserTable(source, _COLUMNS, "outages")
    has = set(table.headings)
    if not has & {*_BY_ROW, "from_bus"} or ("from_bus" in has) != ("to_bus" in has):
        table.complain("the header needs branch, gen or dcline, or both from_bus and to_bus")
    table.check()
    by_buses = Elements(network)
    found: dict[str, list[Element]] = {}
    for record in table:
        elements = [(kind, row) for kind in _BY_ROW for row in _rows(record, kind, network)]
        between = _between_buses(record, by_buses)
        if any(kind == "branch" for kind, _ in elements):
            if between and not set(between) & set(elements):
                record.complain("branch and from_bus, to_bus name different branches")
        elif len(between) > 1:
            record.complain(f"{len(between)} branches join these buses: give the circuit")
        else:
            elements += between
        if not any(record.text(heading, "") for heading in (*_BY_ROW, "from_bus", "to_bus")):
            record.complain("the row names no element")
        name = record.text("name", "") or "+".join(f"{kind}_{row + 1}" for kind, row in elements)
        found.setdefault(name, []).extend(elements)
    return [outage_of(name, elements) for name, elements in found.items()], table.warnings


def _numbers(record: Record, heading: str) -> list[int]:
    cell = record.text(heading, "")
    words = [word for word in _BETWEEN.split(cell.strip("[]()")) if word]
    numbers = [Decimal(word.replace(",", ".")) for word in words if _NUMBER.fullmatch(word)]
    whole = [int(number) for number in numbers if number == int(number)]
    if len(whole) < len(words):
        record.complain(f"{heading}: {quoted(cell)} is not a whole number, or a list of them")
    return whole


def _rows(record: Record, table: str, network: Network) -> list[int]:
    count, numbers = len(getattr(network, table)), _numbers(record, table)
    for number in numbers:
        if not 1 <= number <= count:
            record.complain(f"{table}: {network.name} has the rows 1 to {count}, and no {number}")
    return [number - 1 for number in numbers]


def _between_buses(record: Record, elements: Elements) -> list[Element]:
    """The branches that fit the row's buses, and its circuit if it has one."""
    start, end = _numbers(record, "from_bus"), _numbers(record, "to_bus")
    if not start and not end:
        return []
    if len(start) != 1 or len(end) != 1:
        record.complain("from_bus and to_bus need one bus number each")
        return []
    if circuit := record.text("circuit", "").removesuffix(".0"):
        rows = elements.branches(start[0], end[0], circuit)
    else:
        branch = elements.network.branch
        forward = (branch.from_bus == start[0]) & (branch.to_bus == end[0])
        backward = (branch.from_bus == end[0]) & (branch.to_bus == start[0])
        rows = (forward | backward).nonzero()[0].tolist()
    if not rows:
        of = f" with circuit {quoted(circuit)}" if circuit else ""
        record.complain(f"{elements.network.name} has no branch {start[0]}-{end[0]}{of}")
    return [("branch", row) for row in rows]
