"""``save_case``: from a ``Network`` to a file, in the format that its name asks for."""

from __future__ import annotations

import itertools
import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.files import PathLike, atomic_write, check_writable, reporting
from eciopf.cases.formats.matfile.writer import mat_bytes
from eciopf.cases.formats.mfile.writer import function_name, m_text
from eciopf.cases.formats.psse.lexer import Lines, Record
from eciopf.cases.formats.psse.sections import read_sections
from eciopf.cases.formats.sheets.csv_folders import check_replaceable, table_files, write_folder
from eciopf.cases.formats.sheets.workbooks import require_openpyxl, write_workbook
from eciopf.cases.formats.sheets.writer import grids_from_struct
from eciopf.cases.formats.structs import struct_from_network
from eciopf.cases.network import Network
from eciopf.cases.network.columns import COST_COLUMNS, COST_TABLES, LAYOUTS, column_names
from eciopf.cases.network.plain import plain_matpower
from eciopf.cases.network.validation import validate
from eciopf.cases.overwriting import additions, has_content

_FOLDER = "folder"
_MATPOWER_FORMATS = (".m", ".mat")
_MOST_NAMED = 5

_Writer = Callable[[PathLike], None]


def save_case(network: Network, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a case, with its names, extra fields and result columns.

    What MATPOWER does not model is written to ``.m`` and ``.mat`` as its closest equivalent, with
    a warning. To ``.raw``, a case from a RAW file is written as that file with its changes,
    and any other as version 33. A failed write leaves the old file as it was.

    Args:
        network: The case.
        path: A ``.m``, ``.mat``, ``.raw`` or ``.xlsx`` file or, with no extension, a folder of
            CSV files.
        overwrite: Replace whatever file is at ``path``. Otherwise a file that is not a case is
            refused, and a case with a user's comments or sheets is first copied to a backup.

    Raises:
        CaseError: The case is not valid, or cannot be written there.
        TypeError: ``network`` is not a ``Network``.
    """
    if not isinstance(network, Network):
        raise TypeError(f"save_case takes a Network and then a path, not {type(network).__name__}")
    dropped = check_case_path(path, overwrite=overwrite)
    validate(network, purpose="storage")
    kind = _format(path)
    try:
        if kind == ".raw":
            write, notes = _raw_writer(network)
            dropped = "" if overwrite else _raw_additions(network, path)
        else:
            write, notes = _struct_writer(network, kind, Path(path).stem)
        if dropped:
            notes.append(
                f"the new case lacks {dropped}, so the old one is kept as {_back_up(path)}"
            )
        write(path)
    except UnicodeEncodeError as error:
        bad = quoted(error.object[error.start : error.end])
        raise CaseError(f"cannot write {path}: {bad} is not valid text") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)


def check_case_path(path: PathLike, *, overwrite: bool = False) -> str:
    """Raise now what ``save_case`` would raise about ``path``, such as before a long solve.

    Returns the words for what a user has added to the case at ``path``, or "" if there is nothing.
    """
    kind = _format(path)
    check_writable(path, folder=kind == _FOLDER)
    if kind == _FOLDER:
        check_replaceable(path)
    if kind == ".xlsx":
        require_openpyxl()
    if kind == ".raw":  # what a RAW file would lose depends on the case that replaces it
        if not overwrite and has_content(path):
            _raw_header(path)
        return ""
    found = [] if overwrite else additions(path, kind)
    return ", ".join(found[:_MOST_NAMED]) + " and more" * (len(found) > _MOST_NAMED)


def _format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in (".m", ".mat", ".raw", ".xlsx") and not os.fspath(path).endswith(("/", os.sep)):
        return suffix
    if suffix in ("", ".csv") or os.fspath(path).endswith(("/", os.sep)) or os.path.isdir(path):
        return _FOLDER
    raise CaseError(
        f"cannot write {path}: {quoted(suffix)} is not a case format that eciopf writes; "
        "use .m, .mat, .raw, .xlsx, or no extension for a folder of CSV files"
    )


def _back_up(path: PathLike) -> Path:
    """Copy a case to a name that is free. A folder's tables go into a folder within it."""
    old = Path(path)
    names = (
        old / f"backup{k}" if old.is_dir() else old.with_stem(f"{old.stem}_backup{k}")
        for k in itertools.count(1)
    )
    backup = next(name for name in names if not os.path.lexists(name))
    with reporting(backup, "write"):
        if old.is_dir():
            backup.mkdir()
        for file in table_files(old) if old.is_dir() else [old]:
            shutil.copy2(file, backup)
    return backup


def _raw_header(path: PathLike) -> Record:
    """The first line of the RAW file that is to be replaced."""
    try:
        return read_sections(Lines(path, str(path)), []).header
    except CaseError as error:
        raise CaseError(
            f"cannot write {path}: that would overwrite a file which is not a case "
            f"({error.problems[0]}); choose another name"
        ) from None


def _raw_additions(network: Network, path: PathLike) -> str:
    from eciopf.cases.formats.psse.writing.writer import STAMP

    if network.raw_source is None and has_content(path) and STAMP not in _raw_header(path).comment:
        return "the fields of a RAW file that eciopf does not model"
    return ""


def _raw_writer(network: Network) -> tuple[_Writer, list[str]]:
    from eciopf.cases.formats.psse.writing.writer import raw_bytes

    data, notes = raw_bytes(network)

    def write(path: PathLike) -> None:
        with atomic_write(path) as temporary:
            temporary.write_bytes(data)

    return write, notes


def _struct_writer(network: Network, kind: str, stem: str) -> tuple[_Writer, list[str]]:
    notes: list[str] = []
    if kind in _MATPOWER_FORMATS:
        network, notes = plain_matpower(network)
    headers = {field: column_names(getattr(network, field)) for field in LAYOUTS}
    headers |= dict.fromkeys(COST_TABLES, COST_COLUMNS)
    if kind == ".m" and (name := function_name(stem)) != stem:
        notes.append(f"MATLAB cannot call a file of this name; rename it, as to {name}.m")
    return partial(_write_struct, struct_from_network(network), headers, kind), notes


def _write_struct(
    struct: Mapping[str, object], headers: dict[str, list[str]], kind: str, path: PathLike
) -> None:
    if kind == _FOLDER:
        write_folder(grids_from_struct(struct, headers), path)
        return
    with atomic_write(path) as temporary:
        if kind == ".m":
            temporary.write_bytes(m_text(struct, Path(path).stem, headers).encode())
        elif kind == ".mat":
            temporary.write_bytes(mat_bytes(struct))
        else:
            write_workbook(grids_from_struct(struct, headers), temporary)
