"""Put a struct together from named sheets: the files of a CSV folder, or those of a workbook."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.mfile.reader import read_statements
from eciopf.cases.formats.sheets.names import (
    BASE_KEYS,
    INFO,
    OTHER_FIELDS,
    TABLES,
    affixes,
    key_of,
    standard_name,
)
from eciopf.cases.formats.sheets.row_order import follow_tables, misaligned_costs
from eciopf.cases.formats.sheets.tables import SheetTable, is_number, text_of
from eciopf.cases.formats.sheets.units import Bases
from eciopf.cases.formats.structs import STANDARD_FIELDS
from eciopf.cases.formats.tabular.cells import is_blank
from eciopf.cases.formats.tabular.sheet import Sheet
from eciopf.cases.formats.unmodelled import NAME_LISTS, named
from eciopf.cases.network import Floats
from eciopf.cases.network.columns import LAYOUTS
from eciopf.cases.network.origin import Origin

_FIELD_PATH = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*){0,20}", re.ASCII)
_MOST_TITLE_ROWS = 20
_BASE_KV = LAYOUTS["bus"].inputs.index("BASE_KV")

Opener = Callable[[], Sheet]


def struct_from_sheets(
    openers: Mapping[str, Opener], origin: Origin, chosen: str | None = None
) -> dict[str, Any]:
    """Read the case. Where there are several, ``chosen`` names one of its sheets."""
    openers = _one_case(openers, origin, chosen)
    struct: dict[str, Any] = {}
    tables: dict[str, SheetTable] = {}
    problems: list[str] = []
    seen: dict[str, str] = {}
    labels: dict[str, list[str]] = {}
    bases = Bases()
    # Converting a table's units may take baseMVA, and then the buses' base voltages.
    ranks: dict[str | None, int] = {name: 1 if name == "bus" else 2 for name in TABLES}
    for name in sorted(openers, key=lambda name: ranks.get(standard_name(name), 0)):
        standard = standard_name(name)
        try:
            if standard and seen.setdefault(standard, name) != name:
                raise CaseError(
                    f"{origin.label}: {quoted(seen[standard])} and {quoted(name)} are both the "
                    f"{standard} table"
                )
            if standard in TABLES:
                table = tables[standard] = SheetTable(
                    standard, _open(openers[name], origin), origin
                )
                bases.mva = struct.get("baseMVA")
                matrix = struct[standard] = table.read(bases)
                if standard == "bus":
                    bases.kv = dict(matrix[:, [0, _BASE_KV]].tolist())
                struct |= table.fields
                origin.files[standard] = table.sheet.label
                origin.lines[standard] = [row.line for row in table.rows]
            else:
                labels[name] = _read_other(name, openers[name], struct, origin)
        except CaseError as error:
            problems += error.problems
    if "baseMVA" not in struct and not problems:
        problems.append(f"{origin.label}: there is no `info` table with a row such as baseMVA,100")
    problems += misaligned_costs(tables)
    if problems:
        raise CaseError(*problems)
    follow_tables(struct, tables, labels, origin.warnings)
    return struct | {"version": "2"}  # the headers settle what each column means


def _open(opener: Opener, origin: Origin) -> Sheet:
    sheet = opener()
    origin.guessed_encoding |= sheet.guessed_encoding
    return sheet


def _one_case(
    openers: Mapping[str, Opener], origin: Origin, chosen: str | None
) -> dict[str, Opener]:
    def inner(name: str, affix: tuple[str, str]) -> str | None:
        prefix, suffix = affix
        fits = name.lower().startswith(prefix) and name.lower().endswith(suffix)
        return name[len(prefix) : len(name) - len(suffix)] if fits else None

    cases = affixes(openers)
    if not cases:
        found = ", ".join(map(quoted, list(openers)[:10])) or "none"
        raise CaseError(
            f"{origin.label}: a case needs the tables info, bus, gen and branch; found {found}"
        )
    if chosen is not None:
        cases = [affix for affix in cases if standard_name(inner(chosen, affix) or "")]
        if not cases:
            raise CaseError(f"{origin.label}: {quoted(chosen)} is not one of a case's tables")
    if len(cases) > 1 and cases[0] != ("", ""):
        names = ", ".join(quoted(f"{prefix}bus{suffix}") for prefix, suffix in cases[:10])
        raise CaseError(
            f"{origin.label}: there are several cases ({names}); "
            "give the path of one bus file, or keep one case in a workbook"
        )
    return {stem: opener for name, opener in openers.items() if (stem := inner(name, cases[0]))}


def _read_other(name: str, opener: Opener, struct: dict[str, Any], origin: Origin) -> list[str]:
    """Read a sheet that is no standard table, and return its row labels if it has any."""
    standard = standard_name(name)
    if standard == INFO or key_of(name) in BASE_KEYS:
        _read_info(_open(opener, origin), struct, origin)
    elif standard == OTHER_FIELDS:
        sheet = _open(opener, origin)
        lines = ("".join(str(c).strip()[1:-1] for c in row.cells[1:]) for row in sheet.rows[1:])
        _merge(struct, read_statements("\n" + "\n".join(lines), sheet.label), sheet.label)
    else:
        try:
            sheet = _open(opener, origin)
            values, labels = extra_field(name, sheet)
            _put(struct, name, values, sheet.label)
            return labels
        except CaseError as error:
            origin.warnings.append(f"table {named(name)} is neither modelled nor kept: {error}")
    return []


def _read_info(sheet: Sheet, struct: dict[str, Any], origin: Origin) -> None:
    """Rows of a name and a number; or names in one row and numbers in the next."""
    for k, row in enumerate(sheet.rows):
        cells = [cell for cell in row.cells if not is_blank(cell)]
        keys = [key_of(cell) for cell in row.cells]
        name = str(cells[0]).strip()
        if "BASEMVA" in keys:
            column = keys.index("BASEMVA")
            found = row.cells[column + 1 :] or row.cells[:column][-1:]
            if not any(is_number(sheet, cell) for cell in found) and k + 1 < len(sheet.rows):
                below = sheet.rows[k + 1].cells[column : column + 1]
                found = below if below and is_number(sheet, below[0]) else found
            origin.files["baseMVA"], origin.lines["baseMVA"] = sheet.label, [row.line]
            if sum(is_number(sheet, cell) for cell in found) > 1:
                raise CaseError(f"{origin.where('baseMVA')}: baseMVA must be one number")
            try:
                struct["baseMVA"] = sheet.number(found[0] if found else "")
            except ValueError as error:
                raise CaseError(f"{origin.where('baseMVA')}: baseMVA: {error}") from None
        elif len(cells) == 2 and _is_extra(name) and is_number(sheet, cells[1]):
            _put(struct, name, sheet.number(cells[1]), sheet.label)


def _is_extra(name: str) -> bool:
    root = name.partition(".")[0]
    return bool(_FIELD_PATH.fullmatch(name)) and root not in STANDARD_FIELDS


def extra_field(name: str, sheet: Sheet) -> tuple[Floats | list[str], list[str]]:
    """A matrix under the headings ``name, 0, 1...``, or a list of names under ``name, name``.

    Its row labels come second. Only a well-known list may be laid out more freely: a user's own
    table must not pass for one.
    """
    key = key_of(name)
    for k, row in enumerate(sheet.rows[:_MOST_TITLE_ROWS] if _is_extra(name) else []):
        keys = [key_of(cell) for cell in row.cells]
        if keys == [key, *map(str, range(len(keys) - 1))] and len(keys) > 1:
            labels = [text_of(sheet, below.cells[0]) for below in sheet.rows[k + 1 :]]
            return _matrix(sheet, k, len(keys)), labels
        if keys == [key, key] or (key in keys and name in NAME_LISTS):
            return _names(sheet, k, len(keys) - 1 - keys[::-1].index(key))
    raise CaseError(f"{sheet.label} is not laid out as a matrix or a list of names")


def _names(sheet: Sheet, header: int, column: int) -> tuple[list[str], list[str]]:
    """The names, and the labels just before them. An empty name counts only in a numbered row."""
    names, labels = [], []
    for _, cells in sheet.rows[header + 1 :]:
        name = cells[column] if column < len(cells) else ""
        if not is_blank(name) or any(is_number(sheet, cell) for cell in cells):
            names.append(text_of(sheet, name))
            labels.append(text_of(sheet, cells[column - 1]) if 0 < column <= len(cells) else "")
    return names, labels if all(labels) else []


def _matrix(sheet: Sheet, header: int, width: int) -> Floats:
    rows = []
    for line, cells in sheet.rows[header + 1 :]:
        if len(cells) > width or width > 100 * len(cells):
            raise CaseError(f"{sheet.label}: row {line} does not fit the header")
        try:
            values = [np.nan if is_blank(cell) else sheet.number(cell) for cell in cells[1:]]
        except ValueError as error:
            raise CaseError(f"{sheet.label}: in row {line}, {error}") from None
        rows.append(values + [np.nan] * (width - len(cells)))
    return np.array(rows, dtype=np.float64).reshape(-1, width - 1)


def _put(struct: dict[str, Any], path: str, value: object, label: str) -> None:
    root, *inner = path.split(".")
    for field in reversed(inner):
        value = {field: value}
    _merge(struct, {root: value}, label)


def _merge(struct: dict[str, Any], fields: dict[str, Any], label: str) -> None:
    for field, value in fields.items():
        if field not in struct:
            struct[field] = value
        elif isinstance(value, dict) and isinstance(struct[field], dict):
            _merge(struct[field], value, label)
        else:
            raise CaseError(f"{label}: the field {quoted(field)} is given twice")
