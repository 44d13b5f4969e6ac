"""Lay a struct out as named grids of cells, as matpowercaseframes does for CSV and Excel."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from eciopf.cases.formats.mfile.writer import assignments
from eciopf.cases.formats.sheets.names import BASE_KEYS, INFO, OTHER_FIELDS, key_of, standard_name
from eciopf.cases.formats.unmodelled import NAME_LISTS
from eciopf.cases.network import PIECEWISE, Floats
from eciopf.cases.network.columns import COST_COLUMNS, COST_TABLES, OPTIONAL_FIELDS

Grid = list[list[str | float]]  # a header row, then the rows of values

_LONGEST_SHEET_NAME = 31
_LONGEST_CELL = 16_000  # Excel holds 32,767 UTF-16 units
_UNFIT_FOR_A_CELL = re.compile(r"[\x00-\x1f\ufffe\uffff]|^\s|\s$")


def grids_from_struct(
    struct: Mapping[str, object], headers: Mapping[str, list[str]]
) -> dict[str, Grid]:
    """A grid for each table and list of names, and ``info`` for the single numbers.

    What a grid cannot hold exactly goes into ``other_fields`` as MATLAB statements.
    """
    grids: dict[str, Grid] = {INFO: [["", "INFO"], ["version", 2]]}
    taken = {*BASE_KEYS}
    statements: list[str] = []
    struct, headers = _with_optional_columns(struct, headers)
    for name, value in _leaves(struct):
        fits = len(name) <= _LONGEST_SHEET_NAME and not (
            key_of(name) in taken or standard_name(name)
        )
        taken.add(key_of(name))
        if name in headers:
            columns = _cost_header(value) if name in COST_TABLES else headers[name]
            grids[name] = _numbered([name, *columns], value.tolist())
        elif name == "version":
            continue
        elif isinstance(value, float) and (fits or name == "baseMVA"):
            grids[INFO].append([name, value])
        elif fits and isinstance(value, np.ndarray) and value.size:
            grids[name] = _numbered([name, *range(value.shape[1])], value.tolist())
        elif fits and _is_names(value):
            header = ["" if name in NAME_LISTS else name, name]
            grids[name] = _numbered(header, [[text] for text in value])
        else:
            statements += "\n".join(assignments(f"mpc.{name}", value)).split("\n")
    if statements:
        grids[OTHER_FIELDS] = _numbered(["", OTHER_FIELDS], [_pieces(s) for s in statements])
    return grids


def _with_optional_columns(
    struct: Mapping[str, Any], headers: Mapping[str, list[str]]
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Move each optional column into its table, where sorting the rows takes it along."""
    struct, headers = dict(struct), dict(headers)
    for field, (table, column) in OPTIONAL_FIELDS.items():
        if field in struct and table in struct and column != "bs_levels":
            values = struct[field]
            if isinstance(values, float | np.ndarray) and np.size(values) == len(struct[table]):
                struct[table] = np.column_stack([struct[table], np.ravel(struct.pop(field))])
                headers[table] = [*headers[table], column.upper()]
    return struct, headers


def _leaves(struct: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for field, value in struct.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{field}.")
        else:
            yield prefix + field, value


def _numbered(header: Sequence[str | float], rows: Sequence[Sequence[str | float]]) -> Grid:
    return [list(header), *([k, *row] for k, row in enumerate(rows, 1))]


def _cost_header(costs: Floats) -> list[str]:
    width = costs.shape[1] - len(COST_COLUMNS)
    if (costs[:, 0] == PIECEWISE).all():
        names = [f"{'XY'[k % 2]}{k // 2 + 1}" for k in range(width)]
    elif ((costs[:, 0] != PIECEWISE) & (costs[:, 3] == width)).all():
        names = [f"C{degree}" for degree in reversed(range(width))]
    else:  # a column means different things in different rows
        names = [f"COST_{k + 1}" for k in range(width)]
    return [*COST_COLUMNS, *names]


def _is_names(value: object) -> bool:
    def fits(text: object) -> bool:
        return (
            isinstance(text, str)
            and len(text) <= _LONGEST_CELL
            and not _UNFIT_FOR_A_CELL.search(text)
        )

    return isinstance(value, list) and bool(value) and all(map(fits, value))


def _pieces(line: str) -> list[str]:
    """A line cut to fit cells. The bars keep spaces at the cuts from being trimmed."""
    line = line.strip()
    return [f"|{line[k : k + _LONGEST_CELL]}|" for k in range(0, len(line), _LONGEST_CELL)]
