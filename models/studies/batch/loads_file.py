"""Loads from a user's table. All of it is checked first; a batch's numbers then wait on disk."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.errors import quoted
from eciopf.cases.files import reporting
from eciopf.cases.formats.tabular import SHARE, Column, Record, TableLike, UserTable
from eciopf.cases.network import ISOLATED, Floats
from eciopf.models.studies.batch.scenarios import Scenario, Scenarios, case_loads

_LOAD_COLUMNS = (Column("scale", SHARE), Column("pd:BUS", "MW"), Column("qd:BUS", "MVAr"))


class LoadsTable:
    """Named rows of loads: ``scale`` multiplies the case's, and a bus's own column replaces it.

    ``key`` is the column that names the rows. The caller reads any ``further`` columns itself.
    """

    def __init__(
        self, network: Network, source: TableLike, key: str, further: Sequence[Column] = ()
    ) -> None:
        self._key, self._loads = key, case_loads(network)
        columns = [Column(key, required=True, text=True, indexes=True), *_LOAD_COLUMNS, *further]
        self.table = table = UserTable(source, columns, "loads", network.base_mva)
        headings = table.number_headings
        if not headings:
            table.complain("the header needs at least one of scale, pd:BUS and qd:BUS")
        bus_rows = {number: row for row, number in enumerate(network.bus.id.tolist())}
        self._is_scale = np.array([heading == "scale" for heading in headings], dtype=bool)
        self._is_load = np.array([heading[:3] in ("pd:", "qd:") for heading in headings], bool)
        self._targets = []
        for heading in np.array(headings)[self._is_load].tolist():
            bus = int(heading[3:])
            if (row := bus_rows.get(bus)) is None:
                table.complain(f"{heading}: {network.name} has no bus {bus}")
            elif network.bus.type[row] == ISOLATED:
                table.complain(f"{heading}: bus {bus} is out of service (type 4)")
            else:
                self._targets.append(row + len(bus_rows) * heading.startswith("qd"))
        table.check()

    def rows(self) -> Iterator[tuple[str, Floats, Record]]:
        """Each row's name, its values under the table's ``number_headings``, and its record."""
        first_line: dict[str, int] = {}
        for record in self.table:
            name = record.text(self._key)
            if name and first_line.setdefault(name, record.line) != record.line:
                record.complain(f"{self._key} {quoted(name)} repeats row {first_line[name]}")
            values = record.numbers()
            for scale in values[self._is_scale & (values < 0)]:
                record.complain(f"scale: it must be 0 or more, not {scale:g}")
            yield name, values, record
        if not first_line:
            raise CaseError(f"{self.table.label}: there is no {self._key} under the header")

    def loads(self, values: Floats) -> Floats:
        """Pd over Qd by bus row, for the values of one row."""
        loads = self._loads * values[self._is_scale].prod()
        loads.flat[self._targets] = values[self._is_load]
        return loads


class LoadsFile(Scenarios):
    """The scenarios of a loads table."""

    def __init__(self, network: Network, source: TableLike) -> None:
        loads = LoadsTable(network, source, "scenario")
        self._names: list[str] = []
        self._row_bytes = 8 * len(loads.table.number_headings)
        digest = hashlib.sha256(repr(loads.table.number_headings).encode())
        with reporting(tempfile.gettempdir(), "write"):
            self._spool = tempfile.TemporaryFile()  # noqa: SIM115
            try:
                for name, values, _ in loads.rows():
                    self._names.append(name)
                    self._spool.write(values.tobytes())
                    digest.update(repr(name).encode() + values.tobytes())
                self._spool.flush()
            except BaseException:
                self.close()
                raise
        self.identity = {"loads": len(self._names), "sha256": digest.hexdigest()}
        self.warnings = loads.table.warnings
        loads.table.close()
        self._loads = loads.loads

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, position: int) -> Scenario:
        self._spool.seek(position * self._row_bytes)
        return Scenario(position, self._loads(np.frombuffer(self._spool.read(self._row_bytes))))

    def name(self, position: int) -> str:
        return self._names[position]

    def close(self) -> None:
        self._spool.close()
