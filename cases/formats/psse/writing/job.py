"""What the writers of the records share."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np

from eciopf.cases.formats.psse.grid import Grid
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.writing.changes import Row, TableName, compare
from eciopf.cases.formats.psse.writing.draft import CannotEditError, Draft
from eciopf.cases.formats.psse.writing.equivalents import star_points
from eciopf.cases.network import Network

TABLES: tuple[TableName, ...] = ("bus", "gen", "branch", "dcline")
_HIGHEST_BUS = 999_997


class Job:
    """A network, the draft of its file, and ``source``: what that file reads as, if anything."""

    def __init__(self, network: Network, draft: Draft, grid: Grid, source: Network | None) -> None:
        self.network, self.draft, self.grid, self.source = network, draft, grid, source
        self.rows: dict[str, list[Row]] = {}
        for table in TABLES:
            self.rows[table], gone = compare(network, source, table, grid.tables[table])
            for element in gone:
                # A unit that the reader added to a swing bus has no record of its own.
                if table != "gen" or "PG" in element.record.columns:
                    draft.remove(element.entry)
        self.buses = {row["id"]: row for row in self.rows["bus"]}
        self.removed_buses = grid.buses.keys() - self.buses.keys()
        # The legs of each transformer that can be one record, by the number of its star point.
        self.stars = star_points(network) if draft.raw.version >= 28 else {}
        # The shunts of branches that only a bus can hold, in MW + j·MVAr by its number.
        self.moved_shunts: defaultdict[float, complex] = defaultdict(complex)

    def note(self, text: str) -> None:
        self.draft.notes[text] += 1

    def number(self, bus: float) -> int:
        """What the file calls a bus. NaN, for no bus, is 0."""
        return self._numbers.get(bus, 0)

    @cached_property
    def _numbers(self) -> dict[float, int]:
        rows = [row for row in self.rows["bus"] if row["id"] not in self.stars]
        old = new = np.array([row["id"] for row in rows], dtype=np.int64)
        if any(not row.element and not 1 <= row["id"] <= _HIGHEST_BUS for row in rows):
            if self.source:
                raise CannotEditError(f"cannot take a bus number outside 1 to {_HIGHEST_BUS}")
            if old.max() < _HIGHEST_BUS:
                new, text = (
                    old + 1,
                    "every bus number is written 1 higher, because PSS/E has no bus 0",
                )
            else:
                new = np.arange(1, len(old) + 1)
                text = (
                    f"the buses are numbered in their order, because PSS/E's end at {_HIGHEST_BUS}"
                )
            self.note(text)
        return dict(zip(old.tolist(), new.tolist(), strict=True))

    def write_name(self, row: Row, record: Record) -> None:
        if row.name != (row.element.name if row.element else ""):
            self.draft.set_name(record, row.name)

    def records_by_bus(self, section: str) -> defaultdict[float, list[Record]]:
        """The source's records of loads or shunts, in service or not."""
        records = defaultdict[float, list[Record]](list)
        for (record,) in self.draft.raw.sections[section]:
            if record.in_service() or not record.field("I").startswith("'"):
                records[self.grid.bus_number(record, "I")].append(record)
        return records
