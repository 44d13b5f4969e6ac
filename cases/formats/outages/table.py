"""A user's table of outages. Rows that share a name are one outage."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import cached_property

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.outages.outage import Element, Outage, outage_of
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.formats.tabular import Column, Record, TableLike, UserTable
from eciopf.cases.formats.tabular.columns import ROWS_NOT_INDICES
from eciopf.cases.network import Network
from eciopf.cases.network.labels import labels
from eciopf.cases.network.lookup import ElementIndex

MOST_OUTAGES = 1_000_000

_COLUMNS = (
    Column("name", aliases=("contingency", "outage", "label", "scenario"), text=True),
    Column("branch", aliases=("branches",), text=True),
    Column("line", aliases=("lines",), text=True),
    Column("gen", aliases=("gens", "generator", "generators", "unit", "units"), text=True),
    Column("dcline", aliases=("dclines",), text=True),
    Column("from_bus", aliases=("from", "fbus"), text=True),
    Column("to_bus", aliases=("to", "tbus"), text=True),
    Column("circuit", aliases=("ckt",), text=True),
)
# The table of the case that each column refers to.
_TABLES = {"branch": "branch", "line": "branch", "gen": "gen", "dcline": "dcline"}
# For a pandapower net, these columns hold its own indices.
_PANDAPOWER_TABLES = {
    **dict.fromkeys(("line", "trafo", "trafo3w"), "branch"),
    **dict.fromkeys(("sgen", "ext_grid"), "gen"),
}


def read_table(source: TableLike, network: Network) -> tuple[list[Outage], list[str]]:
    """The outages, and warnings. ``CaseError`` lists every faulty cell."""
    own = _PANDAPOWER_TABLES if "source" in labels(network, "branch") else {}
    columns = [*_COLUMNS, *(Column(name, text=True) for name in own if name not in _TABLES)]
    table = UserTable(source, columns, "outages", max_rows=MOST_OUTAGES)
    has = set(table.headings)
    tables = {heading: kind for heading, kind in (_TABLES | own).items() if heading in has}
    if not (tables or "from_bus" in has) or ("from_bus" in has) != ("to_bus" in has):
        table.complain("the header needs branch, gen or dcline, or both from_bus and to_bus")
    table.check()
    finder = _Finder(network, table, set(own))
    found: dict[str, list[Element]] = {}
    has_names = has_gaps = False
    for record in table:
        elements = [
            (kind, row)
            for heading, kind in tables.items()
            for row in finder.rows(record, heading, kind)
        ]
        between = finder.between_buses(record) if "from_bus" in has else []
        if any(kind == "branch" for kind, _ in elements):
            if between and not set(between) & set(elements):
                record.complain("branch and from_bus, to_bus name different branches")
        elif len(between) > 1:
            record.complain(f"{len(between)} branches join these buses: give the circuit")
        else:
            elements += between
        if not elements and not any(record.text(h, "") for h in (*tables, "from_bus", "to_bus")):
            record.complain("the row names no element")
        name = record.text("name", "")
        if has_names and not name and not has_gaps:  # as under a merged cell
            record.warn("a row without a name is an outage of its own; repeat a name to join rows")
            has_gaps = True
        has_names |= bool(name)
        name = name or "+".join(f"{kind}_{row + 1}" for kind, row in elements)
        found.setdefault(name, []).extend(elements)
    return [outage_of(name, elements) for name, elements in found.items()], table.warnings


class _Finder:
    """The 0-based rows that a record names. ``indexed`` columns hold pandapower's indices."""

    def __init__(self, network: Network, table: UserTable, indexed: set[str]) -> None:
        self._network, self._table, self._indexed = network, table, indexed
        self._by_name, self._by_circuit = ElementIndex(network), Elements(network)
        self._buses = set(network.bus.id.tolist())

    def rows(self, record: Record, heading: str, kind: str) -> list[int]:
        count = len(getattr(self._network, kind))
        is_index = heading in self._indexed

        def exists(number: int) -> bool:
            if is_index:
                return bool(self._by_name.matches(f"{heading} {number}", kind))
            return 1 <= number <= count

        numbers = record.whole_numbers(heading, exists)
        if numbers is None:
            return self._named(record, heading, kind, record.text(heading))
        if is_index:
            names = [f"{heading} {number}" for number in numbers]
            return [row for name in names for row in self._named(record, heading, kind, name)]
        for number in numbers:
            if not exists(number):
                case = self._network.name
                record.complain(f"{heading}: {case} has the rows 1 to {count}, and no {number}")
        if numbers and self._indexed and kind != "branch":
            self._table.warn(ROWS_NOT_INDICES.format(kind))
        return [number - 1 for number in numbers]

    def _named(self, record: Record, heading: str, kind: str, text: str) -> list[int]:
        if not re.search(r"[^\W\d_]", text) and not self._by_name.matches(text, kind):
            record.complain(f"{heading}: {quoted(text)} is not a whole number, or a list of them")
            return []
        rows = []
        for name in [text] if self._by_name.matches(text, kind) else re.split("[+;,]", text):
            legs = self._by_name.matches(name, kind) if name.strip().startswith("trafo3w ") else []
            try:
                rows += [element.row for element in legs or [self._by_name.find(name, kind)]]
            except CaseError as error:
                record.complain(f"{heading}: {error}")
                self._table.check()  # the search for a likely spelling is too slow for every row
        return rows

    def between_buses(self, record: Record) -> list[Element]:
        """The branches that fit the row's buses, and its circuit if it has one."""
        start, end = (
            record.whole_numbers(heading, self._buses.__contains__, single=True)
            for heading in ("from_bus", "to_bus")
        )
        if start == end == []:
            return []
        if start is None or end is None or len(start) != 1 or len(end) != 1:
            record.complain("from_bus and to_bus need one bus number each")
            return []
        if circuit := re.sub(r"(?<=\d)[.,]0$", "", record.text("circuit", "")):
            rows = self._by_circuit.branches(start[0], end[0], circuit)
        else:
            rows = self._by_ends.get(frozenset(start + end), [])
        if not rows:
            of = f" with circuit {quoted(circuit)}" if circuit else ""
            record.complain(f"{self._network.name} has no branch {start[0]}-{end[0]}{of}")
        return [("branch", row) for row in rows]

    @cached_property
    def _by_ends(self) -> dict[frozenset[int], list[int]]:
        branch, rows = self._network.branch, defaultdict(list)
        for row, ends in enumerate(
            zip(branch.from_bus.tolist(), branch.to_bus.tolist(), strict=True)
        ):
            rows[frozenset(ends)].append(row)
        return rows
