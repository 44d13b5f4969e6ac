"""A case as an Excel workbook, one sheet for each table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from eciopf.cases.extras import require
from eciopf.cases.m_writer import number_text
from eciopf.cases.sheet_writer import Grid


def require_openpyxl() -> ModuleType:
    """The openpyxl package, or an error that says how to install it."""
    return require("openpyxl", package="openpyxl", extra="excel", purpose="An .xlsx case")


def write_workbook(grids: Mapping[str, Grid], path: Path) -> None:
    """Write each grid as a sheet. Text stays text, and numbers keep every digit."""
    openpyxl = require_openpyxl()
    workbook = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str) and math.isfinite(value) and float(f"{value:.16g}") == value:
            return value
        # Left to itself, openpyxl makes a formula of "=x" and rounds numbers to 16 digits.
        is_text = isinstance(value, str)
        typed = openpyxl.cell.WriteOnlyCell(sheet, value if is_text else number_text(value))
        typed.data_type = "s" if is_text or not math.isfinite(value) else "n"
        return typed

    for name, grid in grids.items():
        sheet = workbook.create_sheet(name)
        sheet.freeze_panes = "B2"
        for row in grid:
            sheet.append([cell(sheet, value) for value in row])
    workbook.save(path)
