"""A case as a folder of CSV files, one for each table."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from eciopf.cases.errors import CaseError
from eciopf.cases.files import PathLike, reporting, temporary_name
from eciopf.cases.formats.mfile.writer import number_text
from eciopf.cases.formats.sheets.names import affixes, standard_name
from eciopf.cases.formats.sheets.notes import notes_in_sheets
from eciopf.cases.formats.sheets.reader import extra_field, struct_from_sheets
from eciopf.cases.formats.sheets.writer import Grid
from eciopf.cases.formats.tabular.cells import text_cell
from eciopf.cases.formats.tabular.sheet import read_delimited
from eciopf.cases.network.origin import Origin

_NEEDS_QUOTES = re.compile(r'[",;|\t]')


def read_folder(path: Path, origin: Origin) -> dict[str, object]:
    """The case in a folder. ``path`` is the folder, or the file of one of its tables."""
    with reporting(path, "read"):
        folder = path if path.is_dir() else path.parent
        openers = {file.stem: partial(read_delimited, file) for file in _csv_files(folder)}
    return struct_from_sheets(openers, origin, chosen=None if path == folder else path.stem)


def holds_case(folder: Path) -> bool:
    """Whether a folder has a bus table."""
    return bool(affixes([file.stem for file in _csv_files(folder)]))


def table_files(folder: Path) -> list[Path]:
    """The files that saving a case into the folder replaces or removes."""
    return list(filter(_is_table, _csv_files(folder)))


def notes_in_folder(folder: Path) -> list[str]:
    """The words for what a user has added to the tables in a folder."""
    with reporting(folder, "read"):
        return notes_in_sheets({f.stem: partial(read_delimited, f) for f in table_files(folder)})


def check_replaceable(path: PathLike) -> None:
    """Outside a case, a file such as ``info.csv`` is the user's own and must not be replaced."""
    with reporting(path, "write"):
        files = _csv_files(Path(path)) if os.path.isdir(path) else []
        is_case = any(standard_name(file.stem) == "bus" for file in files)
        if not is_case and (own := next(filter(_is_table, files), None)):
            raise CaseError(f"cannot write {path}: it holds {own.name}, but no case to replace")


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
    text = "".join(",".join(map(_cell, row)) + "\n" for row in grid)
    with open(path, "wb") as file:
        # Excel takes a file for UTF-8 only if it has the mark.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
        file.flush()
        os.fsync(file.fileno())


def _cell(value: str | float) -> str:
    """Text is quoted if any separator is in it, since a spreadsheet's depends on its locale."""
    if not isinstance(value, str):
        return number_text(value)
    text = text_cell(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _exchange(staging: Path, target: Path) -> None:
    """Move the old tables out and the new ones in, and undo both if either fails."""
    new = sorted(staging.iterdir())
    names = {file.name.lower() for file in new}
    old = table_files(target)
    for file in _csv_files(target):
        if file.name.lower() in names and file not in old:
            raise CaseError(f"cannot write {target}: that would overwrite your own {file.name}")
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
    """Whether the file would be read as a part of its folder's case."""
    if standard_name(file.stem):
        return True
    try:
        extra_field(file.stem, read_delimited(file))
    except CaseError:
        return False
    return True
