"""The record of what is solved. It also is the lock on the folder.

SQLite makes each write all or nothing, its key admits a scenario once, and the operating system
frees its lock however the process ends.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from eciopf.cases import CaseError
from eciopf.models.studies.batch.outcome import Outcome

_SCHEMA = """
CREATE TABLE IF NOT EXISTS outcome (position INTEGER PRIMARY KEY, status TEXT, message TEXT,
    objective REAL, iterations INTEGER, max_violation REAL, losses REAL, seconds REAL);
CREATE TABLE IF NOT EXISTS unexported (position INTEGER PRIMARY KEY, tables BLOB);
CREATE TABLE IF NOT EXISTS exported (part INTEGER PRIMARY KEY);
"""
_WITHIN = "position >= ? AND position < ?"


class Journal:
    """Outcomes stay; their tables are kept only until their part is in Parquet for good."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._reporting():
            self._db = sqlite3.connect(path, timeout=0)
            try:
                self._db.executescript(
                    "PRAGMA locking_mode = EXCLUSIVE; PRAGMA secure_delete = OFF"
                )
                self._db.executescript("BEGIN EXCLUSIVE; COMMIT")
                # A power cut may then undo the last writes, but cannot damage the file.
                self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
                self._db.executescript(_SCHEMA)
            except BaseException:
                self._db.close()
                raise

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith("SQLITE_BUSY"):
                raise CaseError(f"another run is using {self._path.parent}") from None
            if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                advice = "delete it to solve every scenario again"
                raise CaseError(f"{self._path} is damaged: {advice}") from None
            raise CaseError(f"cannot write {self._path}: {error}") from error

    def _query(self, statement: str, *values: int) -> Iterator[tuple]:
        with self._reporting():
            yield from self._db.execute(statement, values)

    def add(self, outcomes: list[Outcome]) -> None:
        tables = [(outcome.position, outcome.values) for outcome in outcomes if outcome.values]
        with self._reporting(), self._db:
            self._db.executemany(
                "INSERT INTO outcome VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (o[:-1] for o in outcomes)
            )
            self._db.executemany("INSERT INTO unexported VALUES (?, ?)", tables)

    def solved(self, span: range) -> list[int]:
        query = f"SELECT position FROM outcome WHERE {_WITHIN} ORDER BY position"
        return [position for (position,) in self._query(query, span.start, span.stop)]

    def count_optimal(self, span: range) -> int:
        query = f"SELECT COUNT(*) FROM outcome WHERE status = 'optimal' AND {_WITHIN}"
        return next(self._query(query, span.start, span.stop))[0]

    def tables(self, span: range) -> dict[int, bytes]:
        query = f"SELECT position, tables FROM unexported WHERE {_WITHIN} ORDER BY position"
        return dict(self._query(query, span.start, span.stop))

    def outcomes(self) -> Iterable[Outcome]:
        return (Outcome(*row) for row in self._query("SELECT * FROM outcome ORDER BY position"))

    def counts(self) -> dict[str, int]:
        query = "SELECT status, COUNT(*) FROM outcome GROUP BY status ORDER BY 2 DESC, 1"
        return dict(self._query(query))

    def exported(self) -> set[int]:
        return {part for (part,) in self._query("SELECT part FROM exported")}

    def begun(self, part_size: int) -> set[int]:
        return {p for (p,) in self._query("SELECT DISTINCT position / ? FROM outcome", part_size)}

    def mark_exported(self, part: int, span: range) -> None:
        with self._reporting(), self._db:
            self._db.execute("INSERT INTO exported VALUES (?)", (part,))
            self._db.execute(f"DELETE FROM unexported WHERE {_WITHIN}", (span.start, span.stop))

    def forget(self, part: int, span: range) -> None:
        with self._reporting(), self._db:
            self._db.execute("DELETE FROM exported WHERE part = ?", (part,))
            self._db.execute(f"DELETE FROM outcome WHERE {_WITHIN}", (span.start, span.stop))

    def shrink(self) -> None:
        """Give back the room of the exported tables."""
        with self._reporting():
            if self._db.execute("PRAGMA freelist_count").fetchone()[0]:
                self._db.execute("VACUUM")

    def close(self) -> None:
        self._db.close()
