"""A case as an Excel workbook, one sheet for each table."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from eciopf.cases.errors import CaseError
from eciopf.cases.formats.mfile.writer import number_text
from eciopf.cases.formats.sheets.names import affixes
from eciopf.cases.formats.sheets.notes import notes_in_sheets
from eciopf.cases.formats.sheets.reader import Opener, struct_from_sheets
from eciopf.cases.formats.sheets.writer import Grid
from eciopf.cases.formats.tabular.sheet import Sheet
from eciopf.cases.formats.tabular.sources import require_openpyxl, workbook_errors, workbook_sheets
from eciopf.cases.formats.xlsx import new_workbook
from eciopf.cases.network.origin import Origin

# The parts of a workbook's archive that hold more than cells.
_ADDITIONS = {
    "comments": re.compile(r"xl/(?:threaded)?comments", re.IGNORECASE),
    "charts and pictures": re.compile(r"xl/(?:charts|media)/"),
}
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


def read_workbook(path: Path, origin: Origin) -> dict[str, object]:
    """The case in a workbook."""
    origin.line_word = "row"
    return struct_from_sheets(_openers(path), origin)


def notes_in_workbook(path: Path) -> list[str]:
    """The words for what a user has added to the case in a workbook."""
    openers = _openers(path)
    if not affixes(openers):
        raise CaseError("it has no bus sheet")
    found = notes_in_sheets(openers)
    with workbook_errors(path), zipfile.ZipFile(path) as archive:
        parts = archive.namelist()
        found += [what for what, start in _ADDITIONS.items() if any(map(start.match, parts))]
        sheets = (archive.read(part) for part in parts if part.startswith("xl/worksheets/"))
        return found + ["formulas"] * any(map(_FORMULA.search, sheets))


def _openers(path: Path) -> dict[str, Opener]:
    return {sheet.title: partial(Sheet, sheet) for sheet in workbook_sheets(path)}


def write_workbook(grids: Mapping[str, Grid], path: Path) -> None:
    """Write each grid as a sheet. Text stays text, and numbers keep every digit."""
    openpyxl = require_openpyxl()

    def cell(sheet: object, value: str | float) -> object:
        if not isinstance(value, str) and math.isfinite(value) and float(f"{value:.16g}") == value:
            return value
        # Left to itself, openpyxl makes a formula of "=x" and rounds numbers to 16 digits.
        if isinstance(value, str):
            text, kind = value, "s"
        else:
            text, kind = number_text(value), "n" if math.isfinite(value) else "s"
        typed = openpyxl.cell.WriteOnlyCell(sheet, text)
        typed.data_type = kind
        return typed

    with new_workbook(path) as workbook:
        for name, grid in grids.items():
            sheet = workbook.create_sheet(name)
            sheet.freeze_panes = "B2"
            for row in grid:
                sheet.append([cell(sheet, value) for value in row])
            sheet.close()
