"""Rows and cells, and text that a spreadsheet cannot take for a formula."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from eciopf.cases.formats.mfile.values import MAX_ELEMENTS

MAX_ROWS = 2**21
TOO_MANY_CELLS = f"past the limit of {MAX_ROWS:,} rows or {MAX_ELEMENTS:,} cells"
# It stands in a workbook's cell that no spreadsheet program has computed yet.
UNSAVED = "a formula with no saved value"

Cell: TypeAlias = str | float
_Cell = TypeVar("_Cell", bound=Cell)
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@])")


class Percentage(float):
    """A workbook's number that is shown in per cent: 0.95 for 95%."""


class Row(NamedTuple, Generic[_Cell]):
    """A row's 1-based line in the file, and its cells with their blanks."""

    line: int
    cells: list[_Cell]


def trimmed(cells: list[_Cell]) -> list[_Cell]:
    """Drop a row's trailing blank cells, in place."""
    while cells and is_blank(cells[-1]):
        cells.pop()
    return cells


def is_blank(cell: object) -> bool:
    """Whether a cell shows nothing."""
    return isinstance(cell, str) and not cell.strip()


def is_rule(cells: Sequence[Cell]) -> bool:
    """Whether a row holds only dashes, as one of units does where no column has any."""
    return all(isinstance(cell, str) and not cell.strip("-–— ") for cell in cells)


def text_cell(text: str) -> str:
    """The text for a CSV cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def cell_text(cell: str) -> str:
    """The inverse of ``text_cell``."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
