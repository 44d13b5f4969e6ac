"""The plain data in a file of ``pandapower.to_json``.

The file names a module and a class for each object, and pandapower's own loader imports them.
Here those names are only ever compared, so a file can make nothing be imported or run.
"""

from __future__ import annotations

import contextlib
import json
from pathlib import Path
from typing import NamedTuple

from eciopf.cases.errors import CaseError
from eciopf.cases.files import read_text

MAX_ROWS, MAX_COLUMNS = 1_000_000, 1000
OLD_COST_TABLES = ("polynomial_cost", "piecewise_linear_cost")  # those of pandapower 1


class SavedObject(NamedTuple):
    """A controller or a characteristic: the name of its class, and its attributes."""

    kind: str
    attributes: dict[str, object]


class SavedTable(NamedTuple):
    """A DataFrame: its index, its cells by column, and the dtypes that the file names."""

    labels: list[object]
    columns: dict[str, list[object]]
    dtypes: dict[str, object]


def parse_net(path: Path, label: str) -> dict[str, object]:
    """The net's entries by name. Its tables are still text, for ``parse_table``."""
    document = _parsed(read_text(path)[0], f"{label}: the file")
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = document.get("_object")
        if isinstance(document, str):
            document = _parsed(document, f"{label}: the net")
    if not (isinstance(document, dict) and _is_bus_table(document.get("bus"))):
        raise CaseError(
            f"{label}: a .json case must be a pandapower net, as pandapower.to_json saves it, "
            "and this file is not one"
        )
    match document.get("parameters"):
        case {"parameter": dict(settings)}:  # versions 1.4 and 1.5
            return document | settings
    return document


def _is_bus_table(entry: object) -> bool:
    return isinstance(entry, dict) and (
        entry.get("_class") in ("DataFrame", "GeoDataFrame") or isinstance(entry.get("vn_kv"), dict)
    )


def _from_columns(columns: dict[str, object], place: str) -> SavedTable:
    """Before version 1.6, a table is a dictionary of columns, each with its cells by index."""
    cells = {name: column for name, column in columns.items() if isinstance(column, dict)}
    index = list(next(iter(cells.values()), ()))
    _check_size(len(index), len(columns), place)
    if len(cells) < len(columns) or any(column.keys() != set(index) for column in cells.values()):
        raise CaseError(f"{place} is damaged: its columns do not have the same index")
    labels: list[object] = [int(key) if key.isdecimal() and len(key) < 19 else key for key in index]
    return SavedTable(labels, {name: [c[key] for key in index] for name, c in cells.items()}, {})


def _check_size(rows: int, columns: int, place: str) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise CaseError(f"{place} passes the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS} columns")


def parse_table(entry: object, place: str) -> SavedTable:
    """A saved DataFrame. ``place`` starts the messages."""
    if isinstance(entry, dict) and not any(key.startswith("_") for key in entry):
        return _from_columns(entry, place)
    content = entry.get("_object") if isinstance(entry, dict) else None
    match _parsed(content, place) if isinstance(content, str) else content, entry:
        case {"columns": list(names), "index": list(index), "data": list(rows)}, dict(header):
            dtypes = header.get("dtype")
        case _:
            raise CaseError(f"{place} is not a table with columns, an index and data")
    _check_size(len(rows), len(names), place)
    if len(index) != len(rows) or not all(
        isinstance(row, list) and len(row) == len(names) for row in rows
    ):
        raise CaseError(f"{place} is damaged: its rows do not match its index and its columns")
    columns = {str(name): [row[k] for row in rows] for k, name in enumerate(names)}
    return SavedTable(index, columns, dtypes if isinstance(dtypes, dict) else {})


def parse_object(cell: object) -> SavedObject:
    """A saved object's plain attributes. One that cannot be read has none."""
    match cell:
        case {"_class": str(kind), "_object": content}:
            with contextlib.suppress(ValueError, RecursionError):
                state = json.loads(content) if isinstance(content, str) else content
                if isinstance(state, dict):
                    # A spline keeps its settings in a dictionary of their own.
                    if isinstance(settings := state.get("kwargs"), dict):
                        state = state | settings
                    return SavedObject(kind, {name: plain(item) for name, item in state.items()})
    return SavedObject("", {})


def plain(value: object, depth: int = 3) -> object:
    """A number, a text or a list of them, out of its wrapper. Any other object becomes None."""
    if isinstance(value, dict):
        wraps_data = value.get("_module") in ("numpy", "builtins") and depth > 0
        inner = value.get("_object") if wraps_data else None
        if inner in ("true", "false") and value.get("_class") in ("bool", "bool_"):
            return inner == "true"
        return None if isinstance(inner, dict) else plain(inner, depth)
    if isinstance(value, list):
        return [plain(item, depth - 1) for item in value] if depth > 0 else None
    return value


def _parsed(text: str, what: str) -> object:
    try:
        return json.loads(text)
    except RecursionError:
        raise CaseError(f"{what} is nested too deeply to be read") from None
    except ValueError as error:
        raise CaseError(f"{what} is not valid JSON: {error}") from None
