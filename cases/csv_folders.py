"""A case as a folder of CSV files, one for each table."""

from __future__ import annotations

import csv
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eciopf.cases.delimited import Sheet, read_delimited, text_cell
from eciopf.cases.errors import CaseError
from eciopf.cases.files import PathLike, reporting, temporary_name
from eciopf.cases.m_writer import number_text
from eciopf.cases.sheet_writer import Grid


def write_folder(grids: Mapping[str, Grid], path: PathLike) -> None:
    """Write every table, or none. An older case's tables go; other files in the folder stay."""
    target = Path(os.path.realpath(path))
    with reporting(path, "write"):
        exists = target.exists()
        staging = (target if exists else target.parent) / temporary_name()
        staging.mkdir()
        try:
            for name, grid in grids.items():
                _write_grid(grid, staging / f"{name}.csv")
            if exists:
                _exchange(staging, target)
            else:
                os.replace(staging, target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _write_grid(grid: Grid, path: Path) -> None:
    def cell(value: Any) -> str:
        return text_cell(value) if isinstance(value, str) else number_text(value)

    rows = [[cell(value) for value in row] for row in grid]
    # Excel takes a file for UTF-8 only if it has the mark.
    encoding = "utf-8" if all("".join(row).isascii() for row in rows) else "utf-8-sig"
    # Where a spreadsheet splits on semicolons, "a;=b" must not leave =b in a cell of its own.
    has_text = any(isinstance(value, str) for row in grid[1:] for value in row)
    with open(path, "w", encoding=encoding, newline="") as file:
        csv.writer(file).writerow(rows[0])
        if has_text:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerows(
                [text_cell(value) if isinstance(value, str) else value for value in row]
                for row in grid[1:]
            )
        else:
            csv.writer(file).writerows(rows[1:])
        file.flush()
        os.fsync(file.fileno())


def _exchange(staging: Path, target: Path) -> None:
    """Move the old tables out and the new ones in, and undo both if either fails."""
    new = sorted(staging.iterdir())
    names = {file.name.lower() for file in new}
    old = [file for file in _csv_files(target) if file.name.lower() in names or _is_table(file)]
    backup = target / temporary_name()
    backup.mkdir()
    moves = [(file, backup / file.name) for file in old] + [(f, target / f.name) for f in new]
    done = []
    try:
        for source, destination in moves:
            os.replace(source, destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            os.replace(destination, source)
        backup.rmdir()
        raise
    shutil.rmtree(backup)


def _csv_files(folder: Path) -> list[Path]:
    """Hidden files and the lock files of spreadsheet programs are left out."""
    files = (file for file in folder.iterdir() if not file.name.startswith((".", "~$")))
    return sorted(file for file in files if file.suffix.lower() == ".csv" and file.is_file())


def _is_table(file: Path) -> bool:
    return False
