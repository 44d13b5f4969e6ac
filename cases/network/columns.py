"""MATPOWER's column layout, and the step between typed tables and plain matrices."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, MutableMapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from eciopf.cases.network.tables import (
    Branches,
    Buses,
    Costs,
    DcLines,
    Floats,
    Generators,
    Network,
    Table,
)

AnyTable = TypeVar("AnyTable", bound=Table)


class Layout(NamedTuple):
    """One MATPOWER table: the names of its input columns and of the results that follow them."""

    table: Any
    inputs: list[str]
    results: list[str]
    required: int  # the leading columns that have no default
    integers: tuple[str, ...]

    @property
    def attributes(self) -> list[str]:
        """The table's attribute for each input column."""
        return [field.name for field in dataclasses.fields(self.table) if not field.kw_only]


def _names(text: str) -> list[str]:
    return text.split()


LAYOUTS = {
    "bus": Layout(
        Buses,
        _names("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"),
        _names("LAM_P LAM_Q MU_VMAX MU_VMIN"),
        required=13,
        integers=("id", "type"),
    ),
    "gen": Layout(
        Generators,
        _names(
            "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 "
            "QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
        ),
        _names("MU_PMAX MU_PMIN MU_QMAX MU_QMIN"),
        required=10,
        integers=("bus",),
    ),
    "branch": Layout(
        Branches,
        _names("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"),
        _names("PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"),
        required=11,
        integers=("from_bus", "to_bus"),
    ),
    "dcline": Layout(
        DcLines,
        _names(
            "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
        ),
        _names("MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT"),
        required=17,
        integers=("from_bus", "to_bus"),
    ),
}
# The field of a struct that holds each optional column, with that table and column.
OPTIONAL_FIELDS = {
    f"{table}_{column}": (table, column)
    for table, layout in LAYOUTS.items()
    for column in layout.table.optional_names()
}
COST_TABLES = ("gencost", "dclinecost")
COST_COLUMNS = _names("MODEL STARTUP SHUTDOWN NCOST")
DEFAULTS = {"ANGMIN": -360.0, "ANGMAX": 360.0}  # any other absent column is 0
FLOWS = _names("PF QF PT QT")  # a power flow leaves these on a branch, and no multipliers


def layout_of(table: Table) -> Layout:
    """The layout that describes this table."""
    return next(layout for layout in LAYOUTS.values() if isinstance(table, layout.table))


def table_from_matrix(layout: Layout, matrix: Floats) -> Any:
    """Split a matrix into columns, padding a short one. Integer columns are still floats."""
    rows, width = matrix.shape
    columns = [
        matrix[:, k].copy() if k < width else np.full(rows, DEFAULTS.get(name, 0.0))
        for k, name in enumerate(layout.inputs)
    ]
    extra = matrix[:, len(columns) :].copy() if width > len(columns) else None
    return layout.table(*columns, extra=extra)


def to_matrix(table: Table | Costs) -> Floats:
    """The table as MATPOWER holds it."""
    if isinstance(table, Costs):
        columns = [table.model, table.startup, table.shutdown, table.count, table.values]
    else:
        columns = [getattr(table, name) for name in layout_of(table).attributes]
        if table.extra is not None:
            columns.append(table.extra)
    return np.column_stack(columns).astype(np.float64)


def result_width(table: Table) -> int:
    """How many of the ``extra`` columns are results."""
    return result_count(layout_of(table), 0 if table.extra is None else table.extra.shape[1])


def result_count(layout: Layout, width: int) -> int:
    """How many of ``width`` columns after the inputs are results.

    MATPOWER writes results in whole sets, so fewer columns than a set are the user's own.
    """
    full = len(layout.results)
    if width >= full:
        return full
    return width if layout.table is Branches and width == len(FLOWS) else 0


def column_names(table: Table) -> list[str]:
    """A name for every column of ``to_matrix(table)``."""
    layout = layout_of(table)
    results = result_width(table)
    own = 0 if table.extra is None else table.extra.shape[1] - results
    return [*layout.inputs, *layout.results[:results], *(f"EXTRA_{k + 1}" for k in range(own))]


def with_results(table: AnyTable, columns: Mapping[str, ArrayLike]) -> AnyTable:
    """A table with these result columns in place of all old ones; input columns are shared.

    ``columns`` maps MATPOWER's names (LAM_P, MU_PMAX, PF...) to a value for each row. A result
    that is left out is 0. The user's own further columns move behind a full set of results.
    """
    layout = layout_of(table)
    rows = len(getattr(table, layout.attributes[0]))
    results = np.zeros((rows, len(layout.results)))
    for name, values in columns.items():
        if name not in layout.results:
            raise ValueError(f"{name} is not one of the results {' '.join(layout.results)}")
        if np.shape(values) != (rows,):
            raise ValueError(f"{name} has shape {np.shape(values)}, but the table has {rows} rows")
        results[:, layout.results.index(name)] = values
    own = np.empty((rows, 0)) if table.extra is None else table.extra[:, result_width(table) :]
    updated = dataclasses.replace(table, extra=own if own.shape[1] else None)
    flows_only = isinstance(table, Branches) and set(columns) <= set(FLOWS)
    if columns and flows_only and updated.extra is None:
        updated.extra = results[:, : len(FLOWS)]
    elif columns or result_width(updated):
        updated.extra = np.hstack([results, own])
    return updated


def take_optional_columns(tables: Mapping[str, Table], fields: MutableMapping[str, object]) -> None:
    """Move the optional columns out of ``fields``, onto their tables. ``validate`` checks them."""
    for field in OPTIONAL_FIELDS.keys() & fields.keys():
        name, column = OPTIONAL_FIELDS[field]
        values = np.atleast_2d(np.asarray(fields.pop(field), dtype=object))
        if column != "bs_levels" and 1 in values.shape:
            values = values.ravel()
        if values.size:
            setattr(tables[name], column, values)


def optional_fields(network: Network) -> dict[str, Floats]:
    """The optional columns that are set, as matrices with a row for each row of their table."""
    return {
        f"{name}_{column}": np.array(values, dtype=np.float64).reshape(len(values), -1)
        for name in LAYOUTS
        for column, values in getattr(network, name).optional_columns().items()
        if len(values)
    }
