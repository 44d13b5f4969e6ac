"""The output folder: whose it is, what is left to solve, and when its files are written.

Scenarios fall into *parts* of consecutive positions. Outcomes go to the journal as they come. A
part is written to Parquet from there, so writing it twice does no harm, and only after that does
the journal drop its tables.
"""

from __future__ import annotations

import heapq
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eciopf.cases import CaseError, Network, save_case
from eciopf.cases.files import PathLike, atomic_write, check_writable, reporting
from eciopf.cases.network.labels import labels
from eciopf.models.diagnosis.findings import some
from eciopf.models.studies.batch.export import (
    FORMAT,
    is_whole,
    part_file,
    write_summary,
    write_table,
)
from eciopf.models.studies.batch.identity import same_sums
from eciopf.models.studies.batch.journal import Journal
from eciopf.models.studies.batch.ordering import in_solving_order
from eciopf.models.studies.batch.outcome import Outcome
from eciopf.models.studies.batch.preflight import Prepared
from eciopf.models.studies.batch.scenario import Scenario
from eciopf.models.studies.batch.scenarios import Scenarios
from eciopf.models.studies.batch.stored_inputs import CASE, ELEMENTS, input_tables
from eciopf.models.studies.batch.worker import solve_chunk

MANIFEST, JOURNAL, SUMMARY = "batch.json", "journal.sqlite", "summary.csv"
_JOURNAL_FILES = (JOURNAL, f"{JOURNAL}-wal", f"{JOURNAL}-journal")
_TEMPORARY = ".eciopf-"
_VALUES_IN_A_PART = 2**20
_SMALLEST_PART, _LARGEST_PART = 8, 1024
_DIFFERENCES = {
    "case": "case data",
    "changes": "--with",
    "options": "solver options",
    "refine": "--no-refine",
}
_SCENARIOS_COMPARED = 3


def _is_converted(network: Network) -> bool:
    """Whether the case came from a RAW file or a pandapower net, and not from MATPOWER's tables."""
    return not labels(network, "gen").keys().isdisjoint(("circuit", "source"))


class Folder:
    """Made without touching the disk; ``with`` creates it and holds its lock.

    ``warnings`` then say what was found in it, such as damaged files.
    """

    def __init__(self, path: PathLike, prepared: Prepared, scenarios: Scenarios) -> None:
        check_writable(path, folder=True)
        self.path, self._scenarios = Path(path), scenarios
        self._network, self.columns = prepared.plan.job.network, prepared.plan.columns
        self._inputs = {
            name: list(table) for name, table in input_tables(self._network, scenarios[0]).items()
        }
        self._keys = prepared.keys | {name: prepared.keys[ELEMENTS[name]] for name in self._inputs}
        self._sizes = {table: len(next(iter(keys.values()))) for table, keys in self._keys.items()}
        fitting = _VALUES_IN_A_PART // self._width
        self._manifest: dict[str, Any] = {
            "format": FORMAT,
            "made_by": f"eciopf {prepared.plan.job.version}",
            "case": self._network.name,
            "scenarios": len(scenarios),
            "complete": False,
            "inputs": prepared.inputs | {"scenarios": scenarios.identity},
            "model_sums": prepared.model_sums,
            "columns": self.columns,
            "part_size": min(max(fitting, _SMALLEST_PART), _LARGEST_PART),
        }
        self.warnings: list[str] = []
        self._plan, self._is_in_doubt = prepared.plan, False
        self._check_owner()

    @property
    def _width(self) -> int:
        return sum(len(names) * self._sizes[table] for table, names in self.columns.items())

    def _check_owner(self) -> bool:
        """Whether the folder holds this batch already. Anything else in it is an error."""
        with reporting(self.path, "read"):
            names = os.listdir(self.path) if self.path.exists() else []
            if all(name in _JOURNAL_FILES or name.startswith(_TEMPORARY) for name in names):
                return False
            text = (self.path / MANIFEST).read_bytes() if MANIFEST in names else b""
        try:
            theirs = json.loads(text)
            # A batch that was begun with fewer columns goes on with those.
            begun_with = {table: list(names) for table, names in dict(theirs["columns"]).items()}
            is_known = theirs["format"] == FORMAT and all(
                set(names) <= set(self.columns.get(table, ()))
                for table, names in begun_with.items()
            )
            inputs, sums, size = dict(theirs["inputs"]), theirs["model_sums"], theirs["part_size"]
        except (ValueError, KeyError, TypeError):
            if MANIFEST in names and JOURNAL in names:
                raise CaseError(
                    f"{self.path / MANIFEST} is damaged, so it is not known what the batch was "
                    "made from: restore the file, or choose another folder"
                ) from None
            raise CaseError(
                f"{self.path} is not empty, and holds no batch: choose a new or an empty folder"
            ) from None
        ours = self._manifest["inputs"]
        # Only the releases that read some formats differently did not record the voltage bands.
        may_read_otherwise = "voltage_bands" not in inputs and _is_converted(self._network)
        inputs = {name: ours[name] for name in ("voltage_bands", "refine")} | inputs
        other = [name for name in ours if inputs.get(name) != ours[name]]
        self._is_in_doubt = may_read_otherwise and other == ["case"]
        if not other and not same_sums(sums, self._manifest["model_sums"]):
            other = ["changes"]
        if (other and not self._is_in_doubt) or not is_known:
            raise self._refusal(other)
        self._manifest["part_size"] = size
        self.columns = self._manifest["columns"] = begun_with
        return True

    def _refusal(self, differences: list[str]) -> CaseError:
        what = ", ".join(_DIFFERENCES.get(name, name) for name in differences) or "eciopf's version"
        return CaseError(
            f"{self.path} was made from other inputs (what differs: {what}): "
            "repeat the command that made it, or choose another folder"
        )

    def _confirm_case(self) -> None:
        """Where the digests cannot tell, some stored scenarios have to come out as before."""
        outcomes = self._journal.outcomes()
        earlier = heapq.nsmallest(_SCENARIOS_COMPARED, outcomes, lambda o: o.status != "optimal")
        again = solve_chunk(self._plan, [self._scenarios[old.position] for old in earlier])
        before, now = (np.array([o.objective for o in of], dtype=float) for of in (earlier, again))
        if not np.allclose(before, now, rtol=1e-5, atol=1e-6, equal_nan=True):
            raise self._refusal(["case"])
        self.warnings.append(
            f"{self.path} was begun by an earlier release, whose reading of the case is not quite "
            f"this one's; it is continued, since {len(earlier)} of its scenarios came out as before"
        )

    def __enter__(self) -> Folder:
        with reporting(self.path, "write"):
            self.path.mkdir(exist_ok=True)
        self._journal = Journal(self.path / JOURNAL)
        try:
            with reporting(self.path, "write"):
                self._recover()
        except BaseException:
            self._journal.close()
            raise
        return self

    def _recover(self) -> None:
        # Asked again under the lock: another run may have come and gone.
        if not self._check_owner() and self._journal.counts():
            raise CaseError(f"{self.path} has lost its {MANIFEST}: choose another folder")
        if self._is_in_doubt:
            self._confirm_case()
        self._write_manifest()
        damaged: list[Path] = []
        folders = [self._file(table, 0).parent for table in (*self.columns, *self._inputs)]
        for folder in (self.path, *folders):
            folder.mkdir(exist_ok=True, parents=True)
            for leftover in folder.glob(f"{_TEMPORARY}*"):
                leftover.unlink()
        self._write_case()
        for part in sorted(self._journal.exported()):
            if lost := [self._file(t, part) for t in self.columns if not self._is_whole(t, part)]:
                damaged += filter(Path.exists, lost)
                self._journal.forget(part, self._span(part))
                self._write_manifest()
            elif not all(self._is_whole(table, part) for table in self._inputs):
                self._export_inputs(part, self._span(part))
        if damaged:
            names = some(list(map(str, damaged)))
            self.warnings.append(f"the scenarios of these damaged files are solved again: {names}")

    def _write_case(self) -> None:
        case = self.path / CASE
        for leftover in case.parent.glob(f"{_TEMPORARY}*"):
            shutil.rmtree(leftover)
        if not case.exists():
            save_case(self._network, case)

    def _is_whole(self, table: str, part: int) -> bool:
        span = self._span(part)
        scenarios = len(span) if table in self._inputs else self._journal.count_optimal(span)
        columns = ["scenario", *self._keys[table], *(self.columns | self._inputs)[table]]
        return is_whole(self._file(table, part), scenarios * self._sizes[table], columns)

    def __exit__(self, *exception: object) -> None:
        """However the run ends, the files show every scenario that is solved."""
        try:
            begun = self._journal.begun(self._manifest["part_size"])
            for part in sorted(begun - self._journal.exported()):
                self._export(part)
            write_summary(self.path / SUMMARY, self._scenarios, self._journal.outcomes())
            self._write_manifest()
            if self._manifest["complete"]:
                self._journal.shrink()
        finally:
            self._journal.close()

    def _write_manifest(self) -> None:
        exported = sum(len(self._span(part)) for part in self._journal.exported())
        self._manifest["complete"] = exported == len(self._scenarios)
        with atomic_write(self.path / MANIFEST) as temporary:
            temporary.write_text(json.dumps(self._manifest, indent=1) + "\n", encoding="utf-8")

    def _span(self, part: int) -> range:
        size = self._manifest["part_size"]
        return range(part * size, min((part + 1) * size, len(self._scenarios)))

    def _file(self, table: str, part: int) -> Path:
        return part_file(self.path, table, part)

    def counts(self) -> dict[str, int]:
        return self._journal.counts()

    def unsolved(self) -> Iterator[Scenario]:
        """Part by part. The loads rise in one and fall in the next, so that their ends meet."""
        size = self._manifest["part_size"]
        for part, _ in enumerate(range(0, len(self._scenarios), size)):
            span = self._span(part)
            positions = sorted(set(span) - set(self._journal.solved(span)))
            scenarios = map(self._scenarios.__getitem__, positions)
            yield from in_solving_order(self._network, scenarios, falling=part % 2 == 1)

    def add(self, outcomes: list[Outcome]) -> None:
        self._journal.add(outcomes)
        for part in {outcome.position // self._manifest["part_size"] for outcome in outcomes}:
            if len(self._journal.solved(self._span(part))) == len(self._span(part)):
                self._export(part)

    def _export(self, part: int) -> None:
        span, scenarios = self._span(part), self._scenarios
        solved, packed = self._journal.solved(span), self._journal.tables(span)
        names = list(map(scenarios.name, packed))
        matrix = np.frombuffer(b"".join(packed.values()), "<f8").reshape(-1, self._width)
        start = 0
        for table, columns in self.columns.items():
            values = {}
            for column in columns:
                values[column] = matrix[:, start : (start := start + self._sizes[table])]
            write_table(self._file(table, part), names, self._keys[table], values)
        self._export_inputs(part, solved)
        if len(solved) == len(span):
            self._journal.mark_exported(part, span)

    def _export_inputs(self, part: int, positions: Sequence[int]) -> None:
        names = list(map(self._scenarios.name, positions))
        inputs = [input_tables(self._network, self._scenarios[k]) for k in positions]
        for table, columns in self._inputs.items():
            values = {c: np.array([of[table][c] for of in inputs], dtype=float) for c in columns}
            write_table(self._file(table, part), names, self._keys[table], values)
