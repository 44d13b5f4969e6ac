"""Sheets as columns with headings, and how they are laid out in a workbook."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._write_only import WriteOnlyWorksheet

MOST_ROWS, MOST_COLUMNS = 1_048_576, 16_384  # Excel's limits
_LONGEST_TEXT = 16_000  # a cell holds 32,767 UTF-16 units
_UNFIT_FOR_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WIDTHS = (11, 70)
_ROWS_THAT_SET_THE_WIDTH = 200
_OVERLOADED = 100.005  # the least that two decimals show as above 100

Values = Sequence[object] | NDArray[np.generic]


class Column(NamedTuple):
    """Numbers keep their digits, and are shown with ``decimals``. NaN is an empty cell."""

    title: str
    values: Values
    unit: str = ""
    decimals: int | None = None

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title

    def cells(self) -> list[object]:
        return self.values.tolist() if isinstance(self.values, np.ndarray) else list(self.values)


class Sheet(NamedTuple):
    """The first ``frozen`` columns stay in view."""

    title: str
    columns: list[Column]
    frozen: int = 1


def sheet_of_rows(title: str, columns: Sequence[Column], rows: Iterable[Sequence[object]]) -> Sheet:
    """``columns`` give the headings, and ``rows`` their values."""
    rows = list(rows)
    return Sheet(title, [c._replace(values=[r[k] for r in rows]) for k, c in enumerate(columns)])


def add_sheet(workbook: Workbook, sheet: Sheet) -> None:
    """Add what has content. Rows past Excel's limit go on in sheets such as "Buses 2"."""
    columns = [column._replace(values=column.cells()) for column in sheet.columns]
    columns = [column for column in columns if not all(map(_is_blank, column.values))]
    for part, start in enumerate(range(0, len(columns[0].values) if columns else 0, MOST_ROWS - 1)):
        worksheet = workbook.create_sheet(f"{sheet.title} {part + 1}" if part else sheet.title)
        rows = slice(start, start + MOST_ROWS - 1)
        shown = [column._replace(values=column.values[rows]) for column in columns]
        _lay_out(worksheet, shown, sheet.frozen)
        for row in _rows(worksheet, shown):
            worksheet.append(row)
        worksheet.close()


def _is_blank(value: object) -> bool:
    return value is None or value == "" or (isinstance(value, float) and not math.isfinite(value))


def _lay_out(worksheet: WriteOnlyWorksheet, columns: list[Column], frozen: int) -> None:
    from openpyxl.formatting.rule import CellIsRule
    from openpyxl.styles import PatternFill
    from openpyxl.utils import get_column_letter

    last_row = len(columns[0].values) + 1
    worksheet.freeze_panes = f"{get_column_letter(frozen + 1)}2"
    worksheet.auto_filter.ref = f"A1:{get_column_letter(len(columns))}{last_row}"
    for number, column in enumerate(columns, 1):
        letter = get_column_letter(number)
        sample = islice(column.values, _ROWS_THAT_SET_THE_WIDTH)
        longest = max((len(value) + 2 for value in sample if isinstance(value, str)), default=0)
        # A heading wraps, and shares its cell with the button of the filter.
        heading = max(map(len, column.heading.split())) + 4
        worksheet.column_dimensions[letter].width = int(np.clip(max(longest, heading), *_WIDTHS))
        if column.title.endswith("oading"):
            red = PatternFill(bgColor="FFC7CE")
            rule = CellIsRule("greaterThan", [str(_OVERLOADED)], fill=red)
            worksheet.conditional_formatting.add(f"{letter}2:{letter}{last_row}", rule)


def _rows(worksheet: WriteOnlyWorksheet, columns: list[Column]) -> Iterator[list[object]]:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font

    def text(value: str) -> WriteOnlyCell:
        """Left to itself, openpyxl makes a formula of "=x" and an error of "#N/A"."""
        cell = WriteOnlyCell(worksheet, _UNFIT_FOR_XML.sub("\ufffd", value[:_LONGEST_TEXT]))
        cell.data_type = "s"
        if value.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # so that it stays text when it is edited
        return cell

    def shown(value: object, number: WriteOnlyCell) -> object:
        if _is_blank(value):
            return None
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, int | float):
            return text(str(value))
        number.value = value
        return number

    headings = [text(column.heading) for column in columns]
    for cell in headings:
        cell.font, cell.alignment = Font(bold=True), Alignment(wrap_text=True, vertical="top")
    yield list(headings)
    # A row is written as it is appended, so one styled cell serves a whole column.
    numbers = [WriteOnlyCell(worksheet) for _ in columns]
    for cell, column in zip(numbers, columns, strict=True):
        if column.decimals is not None:
            cell.number_format = f"{0:.{column.decimals}f}"
    for row in zip(*(column.values for column in columns), strict=True):
        yield list(map(shown, row, numbers))
