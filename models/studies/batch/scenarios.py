"""What a batch varies. Scenarios are made on demand, by their 0-based position in the input."""

from __future__ import annotations

import hashlib
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eciopf.cases import Network
from eciopf.cases.files import reporting
from eciopf.cases.formats.tabular import TableLike
from eciopf.models.studies.batch.outages import Outages
from eciopf.models.studies.batch.scenario import Scenario, load_columns, loads_of
from eciopf.models.studies.changes import Changes, ChangesTable


class Scenarios(ABC):
    """``identity`` is plain data that differs whenever the scenarios do."""

    identity: dict[str, object]
    detail_names: tuple[str, ...] = ()
    warnings: Sequence[str] = ()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, position: int) -> Scenario: ...

    @abstractmethod
    def name(self, position: int) -> str: ...

    def details(self, position: int) -> list[int | None]:
        """The scenario's own columns of the summary, as ``detail_names`` lists them."""
        return []

    def close(self) -> None:  # noqa: B027
        """Release what holds the scenarios."""


class EachOutage(Scenarios):
    """Each outage in turn, at the case's own loads."""

    def __init__(self, network: Network, outages: Outages) -> None:
        self._outages, self._loads = outages, loads_of(network.bus)
        self.detail_names = outages.columns
        self.identity = {"outages": len(outages.listed)}
        if "gen" in outages.columns:
            self.identity["columns"] = list(outages.columns)

    def __len__(self) -> int:
        return len(self._outages.listed)

    def __getitem__(self, position: int) -> Scenario:
        return Scenario(
            position, self._loads, self._outages.changes(self._outages.listed[position])
        )

    def name(self, position: int) -> str:
        return self._outages.listed[position].name

    def details(self, position: int) -> list[int | None]:
        return self._outages.details(self._outages.listed[position])


class TableRows(Scenarios):
    """The rows of a table of changes. All are checked first, and their numbers wait on disk."""

    def __init__(self, network: Network, source: TableLike) -> None:
        self._network, self._table = network, ChangesTable(network, source, "scenario")
        table = self._table.table
        self._names: list[str] = []
        self._row_bytes = 8 * len(table.number_headings)
        digest = hashlib.sha256(repr(table.number_headings).encode())
        with reporting(tempfile.gettempdir(), "write"):
            self._spool = tempfile.TemporaryFile()  # noqa: SIM115
            try:
                for name, values, _ in self._table.rows():
                    self._names.append(name)
                    self._spool.write(values.tobytes())
                    digest.update(repr(name).encode() + values.tobytes())
                self._spool.flush()
            except BaseException:
                self.close()
                raise
        self.identity = {"loads": len(self._names), "sha256": digest.hexdigest()}
        if network.bus.optional("pg_fixed").any() or network.bus.optional("qg_fixed").any():
            # A folder whose table also changed the fixed generation must not be continued.
            self.identity["changes"] = "demand"
        self.warnings = table.warnings
        table.close()

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, position: int) -> Scenario:
        self._spool.seek(position * self._row_bytes)
        changes = self._table.changes(np.frombuffer(self._spool.read(self._row_bytes)))
        bus = Changes(changes.demand, changes.single_loads).applied_to(self._network).bus
        loads = loads_of(bus, load_columns(self._network.bus))
        return Scenario(position, loads, replace(changes, demand=None, single_loads=None))

    def name(self, position: int) -> str:
        return self._names[position]

    def close(self) -> None:
        self._spool.close()
