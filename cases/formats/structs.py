"""The step between a ``Network`` and MATPOWER's struct, which every format goes through."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.ppc_extensions import with_optional_fields
from eciopf.cases.formats.unmodelled import (
    encoding_warnings,
    is_known,
    name_warnings,
    named,
    unmodelled_warnings,
)
from eciopf.cases.network import Costs, Floats, Network, Table
from eciopf.cases.network.columns import (
    COST_COLUMNS,
    COST_TABLES,
    LAYOUTS,
    OPTIONAL_FIELDS,
    optional_fields,
    table_from_matrix,
    take_optional_columns,
    to_matrix,
)
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.validation import Purpose, validate

MAX_NESTING = 40
REQUIRED_FIELDS = ("baseMVA", "bus", "gen", "branch")
STANDARD_FIELDS = ("version", *REQUIRED_FIELDS, "gencost", "dcline", "dclinecost")
VERSION_1_OUTPUTS = (*REQUIRED_FIELDS, "areas", "gencost")
# A solver's working data: stale once the case is edited, and MATPOWER would trust `order`.
_SOLVER_STATE = {"order", "internal", "om", "raw"}
_SOLVER_OUTPUT = {"x", "mu", "var", "lin", "nle", "nli", "nln", "qdc", "nlc", "cost", "g", "dg"}
_FIELD_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")


class Opaque:
    """An object, a function handle or the like in a file: it is named in a warning, not kept."""


def network_from_struct(
    struct: Mapping[str, object], name: str, origin: Origin, purpose: Purpose = "all"
) -> Network:
    """Build the network that a MATPOWER struct describes, and validate it for ``purpose``."""
    warnings = list(origin.warnings)
    struct = with_optional_fields(struct)
    problems = [
        f"{origin.label}: the case has no {field}"
        for field in REQUIRED_FIELDS
        if struct.get(field) is None
    ]
    matrices = {}
    for field in ("baseMVA", *LAYOUTS, *COST_TABLES):
        try:
            matrices[field] = _matrix(field, struct.get(field), origin)
        except CaseError as error:
            problems += error.problems
    if problems:
        raise CaseError(*problems)
    if matrices["baseMVA"].size != 1:
        raise CaseError(f"{origin.where('baseMVA')}: baseMVA must be one number")

    if _version(struct, matrices["gen"], origin) == 1:
        _upgrade_version_1(matrices, warnings)
    extra_fields = _extra_fields(struct, warnings)
    if origin.guessed_encoding:
        warnings += encoding_warnings(extra_fields)
    tables = {field: table_from_matrix(LAYOUTS[field], matrices[field]) for field in LAYOUTS}
    columns = [field for field in extra_fields if _is_column(field, extra_fields[field], tables)]
    take_optional_columns(tables, {field: extra_fields.pop(field) for field in columns})
    network = Network(
        base_mva=matrices["baseMVA"].item(),
        name=name,
        gencost=_costs(matrices["gencost"]),
        dclinecost=_costs(matrices["dclinecost"]),
        extra_fields=extra_fields,
        warnings=warnings + unmodelled_warnings(extra_fields),
        raw_source=origin.raw_source,
        **tables,
    )
    validate(network, origin, purpose)
    network.warnings += name_warnings(network)
    return network


def _is_column(field: str, value: object, tables: Mapping[str, Table]) -> bool:
    """Whether a field has the name of an optional column, and a number for each row."""
    if field not in OPTIONAL_FIELDS or not isinstance(value, float | np.ndarray):
        return False
    rows, shape = len(tables[OPTIONAL_FIELDS[field][0]]), np.atleast_2d(value).shape
    return shape[0] == rows if field == "bus_bs_levels" else shape in ((rows, 1), (1, rows))


def case_in_variables(variables: Mapping[str, Any], label: str) -> tuple[str, dict[str, Any]]:
    """The case among a workspace's variables, and its struct's name ("" for loose matrices)."""
    if isinstance(variables.get("mpc"), dict):
        return "mpc", variables["mpc"]
    structs = [name for name, v in variables.items() if isinstance(v, dict) and "bus" in v]
    if len(structs) > 1:
        names = ", ".join(map(quoted, structs[:10]))
        raise CaseError(f"{label}: there are several cases ({names}); name the one to use mpc")
    if structs:
        return structs[0], variables[structs[0]]
    if "bus" not in variables:
        found = ", ".join(map(quoted, list(variables)[:10])) or "no variables"
        raise CaseError(
            f"{label}: there is no case struct, and no baseMVA, bus, gen and branch; found {found}"
        )
    return "", {
        name: v for name, v in variables.items() if name in STANDARD_FIELDS or is_known(name)
    }


def struct_from_network(network: Network) -> dict[str, Any]:
    """The network as a version 2 struct, with its extra fields as ``plain_value`` gives them."""
    struct: dict[str, Any] = {"version": "2", "baseMVA": float(network.base_mva)}
    for field in STANDARD_FIELDS[2:]:
        table = getattr(network, field)
        if table is not None and (len(table) or field in REQUIRED_FIELDS):
            struct[field] = to_matrix(table)
    for field, value in (network.extra_fields | optional_fields(network)).items():
        try:
            if field in STANDARD_FIELDS:
                raise ValueError("that is the name of a standard field")
            struct.update(plain_value({field: value}))
        except ValueError as error:
            raise CaseError(f"cannot write the extra field {quoted(field)}: {error}") from None
    return struct


def plain_value(value: object, depth: int = 0) -> Any:
    """A field in the form that all formats share, or ``ValueError`` if it has none.

    That is a float, a str, a 2-D float array (dense or sparse), a list of str (a cell array of
    names), a list of rows (any other cell array) or a dict (a struct).
    """
    if depth > MAX_NESTING:
        raise ValueError(f"it is nested more than {MAX_NESTING} deep")
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Mapping):
        for key in value:
            if not (isinstance(key, str) and _FIELD_NAME.fullmatch(key)):
                raise ValueError(f"{quoted(key)} is not a MATLAB field name")
        return {key: plain_value(item, depth + 1) for key, item in value.items()}
    if hasattr(value, "tocoo"):
        return value.tocoo().real.astype(np.float64)
    cells = _cell_rows(value)
    if cells is not None:
        rows = [[plain_value(item, depth + 1) for item in row] for row in cells]
        flat = [item for row in rows for item in row]
        is_vector = len(rows) == 1 or len(flat) == len(rows)
        return flat if is_vector and all(isinstance(item, str) for item in flat) else rows
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        raise ValueError("it is not text, a real matrix, a cell array or a struct")
    if array.size == 1:
        return float(array.item())
    return array.astype(np.float64).reshape(-1, 1) if array.ndim == 1 else array.astype(np.float64)


def cell_rows(cells: list[Any]) -> list[list[Any]]:
    """The rows of a plain cell array; a list of names is a column."""
    return [[row] if isinstance(row, str) else row for row in cells]


def _cell_rows(value: object) -> list[list[Any]] | None:
    """The rows of a value that holds more than numbers; None for any other."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU" and 1 <= value.ndim <= 2:
        return (value if value.ndim == 2 else value[:, None]).tolist()
    if not isinstance(value, list | tuple):
        return None
    rows = [list(row) if isinstance(row, list | tuple) else [row] for row in value]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("its rows differ in length")
    numbers = rows and all(isinstance(x, int | float | np.number) for row in rows for x in row)
    return None if numbers else rows


def _matrix(field: str, value: object, origin: Origin) -> Floats:
    """A standard field as a 2-D float array that is wide enough."""
    place = origin.where(field)
    if value is None:
        return np.empty((0, 0))
    try:
        array = np.atleast_2d(np.asarray(value))
        if array.dtype.kind == "O":
            array = array.astype(np.complex128)
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or array.dtype.kind not in "biufc" or array.ndim != 2:
        kind = "a number" if field == "baseMVA" else "a table of numbers with rows of equal length"
        raise CaseError(f"{place}: {field} must be {kind}")
    if array.dtype.kind == "c" and np.nan_to_num(array.imag).any():
        row, column = np.argwhere(np.nan_to_num(array.imag))[0]
        raise CaseError(
            f"{place}: {field} row {row + 1}, column {column + 1} is {array[row, column]}, "
            "but must be real"
        )
    matrix = array.real.astype(np.float64)
    if matrix.size == 0:
        return np.empty((0, 0))
    if field == "baseMVA":
        return matrix
    names = LAYOUTS[field].inputs[: LAYOUTS[field].required] if field in LAYOUTS else COST_COLUMNS
    if matrix.shape[1] == 1 and len(matrix) >= len(names):
        matrix = matrix.T  # one row that was saved as a vector
    if matrix.shape[1] < len(names):
        raise CaseError(
            f"{place}: {field} has {matrix.shape[1]} columns, but needs at least {len(names)} "
            f"({' '.join(names)})"
        )
    return matrix


def _costs(matrix: Floats) -> Costs | None:
    if not len(matrix):
        return None
    model, startup, shutdown, count = matrix[:, :4].T.copy()
    return Costs(model, startup, shutdown, count, matrix[:, 4:].copy())


def _version(struct: Mapping[str, object], gen: Floats, origin: Origin) -> int:
    """The format's version. MATPOWER tells an unmarked one by the generator table's width."""
    wide = gen.shape[1] >= len(LAYOUTS["gen"].inputs) or not len(gen)
    version = struct.get("version")
    if version is None:
        return 2 if wide else 1
    if isinstance(version, np.ndarray) and version.size == 1:
        version = version.item()
    text = str(version).strip().removesuffix(".0")
    if text not in ("1", "2"):
        raise CaseError(
            f"{origin.where('version')}: version is {quoted(version)}, but must be '1' or '2'"
        )
    if text == "1" and wide:
        return 2  # version 1 has at most 14 columns, so the label is out of date
    return int(text)


def _upgrade_version_1(matrices: dict[str, Floats], warnings: list[str]) -> None:
    """Version 1 has results where version 2 has capability curves and angle limits."""
    gen, branch = matrices["gen"], matrices["branch"]
    angles = branch[:, 11:13]
    meant_as_limits = (branch.shape[1] == 13 and (np.abs(angles) % 360 != 0).any()) or (
        gen.shape[1] > 14 and gen[:, 10:12].any()
    )
    if meant_as_limits:
        warnings.append(
            "the case is read as version 1, as MATPOWER reads it, so its angle limits and "
            "capability curves are ignored; set version = '2' to use them"
        )
    if gen.shape[1] == 14:
        matrices["gen"] = np.hstack([gen[:, :10], np.zeros((len(gen), 11)), gen[:, 10:]])
    else:
        matrices["gen"] = gen[:, :10]
    if branch.shape[1] in (15, 17):
        no_limits = np.tile([-360.0, 360.0], (len(branch), 1))
        multipliers = np.zeros((len(branch), branch.shape[1] - 15))
        matrices["branch"] = np.hstack([branch[:, :11], no_limits, branch[:, 11:], multipliers])
    else:
        matrices["branch"] = branch[:, :11]


def _extra_fields(struct: Mapping[str, object], warnings: list[str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    dropped = _SOLVER_STATE | _SOLVER_OUTPUT if _SOLVER_STATE & struct.keys() else set()
    for field, value in struct.items():
        if field in STANDARD_FIELDS or field in dropped or value is None:
            continue
        try:
            fields.update(plain_value({field: value}))
        except ValueError as error:
            warnings.append(f"field {named(field)} is neither modelled nor kept: {error}")
    return fields
