"""The rows of a CSV file, a workbook's sheet or a DataFrame, without those that are blank."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.extras import require
from eciopf.cases.files import MAX_FILE_BYTES, TOO_LARGE, PathLike, read_bytes, read_text
from eciopf.cases.formats.mfile.values import MAX_ELEMENTS
from eciopf.cases.formats.tabular.cells import (
    MAX_ROWS,
    TOO_MANY_CELLS,
    UNSAVED,
    Cell,
    Percentage,
    Row,
    trimmed,
)

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from pandas import DataFrame

TableLike: TypeAlias = "PathLike | DataFrame"

_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_FILLED_LINE = re.compile(r'[^\s,;|"][^\r\n]*')
_QUOTED_FORMAT = re.compile(r'"[^"]*"|\\.')
# A formula whose result is an empty text has the type "str".
_UNSAVED_FORMULA = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


class Source(Protocol):
    """One place where a table may be. Only a text has a ``separator``, and a sheet a ``title``."""

    label: str
    separator: str = ""
    title: str = ""
    guessed_encoding: bool = False

    def rows(self) -> Iterator[Row[Cell]]:
        """All rows, from the top at each call."""

    def head(self, count: int) -> list[Row[Cell]]:
        """The first rows."""
        return list(islice(self.rows(), count))

    def row_count(self) -> int:
        """The number of rows, found without parsing them."""

    def cell_count(self) -> int:
        """The number of cells, roughly, found without parsing them."""


def sources(table: TableLike, what: str) -> list[Source]:
    """The ways to read a table. ``what`` names one that has no file name."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(table, pandas.DataFrame):
        return [_Frame(table, f"the {what} table")]
    if not isinstance(table, str | os.PathLike):
        kind = type(table).__name__
        raise CaseError(f"the {what} table must be a file's path or a DataFrame, not a {kind}")
    suffix = os.path.splitext(table)[1].lower()
    if suffix in (".xlsx", ".xlsm"):
        return workbook_sheets(table)
    if suffix in (".xls", ".xlsb", ".ods", ".numbers", ".parquet"):
        raise CaseError(f"{table}: a {suffix} file cannot be read; save it as .xlsx or CSV")
    text, guessed = read_text(table)
    declared = _DECLARED.match(text)  # Excel's own first line
    marks, text = (declared[1], text[declared.end() :]) if declared else (_SEPARATORS, text)
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise CaseError(f"{table}: {TOO_MANY_CELLS}")
    return [_Text(text, str(table), mark, guessed) for mark in marks]


class _Text(Source):
    def __init__(self, text: str, label: str, separator: str, guessed_encoding: bool) -> None:
        self._text, self.label = text, label
        self.separator, self.guessed_encoding = separator, guessed_encoding

    def rows(self) -> Iterator[Row[Cell]]:
        """One at a time: a year of hours has too many cells to hold them all as strings."""
        lines = (match[0] for match in _LINE.finditer(self._text))
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if trimmed(cells):
                    yield Row(line, cast("list[Cell]", cells))
                line = reader.line_num + 1
        except csv.Error as error:
            raise CaseError(f"{self.label}, line {line}: {error}; is a quote left open?") from None

    def row_count(self) -> int:
        return sum(1 for _ in _FILLED_LINE.finditer(self._text))

    def cell_count(self) -> int:
        return self._text.count(self.separator)


class _Frame(Source):
    def __init__(self, frame: DataFrame, label: str) -> None:
        self._frame, self.label = frame, label

    def rows(self) -> Iterator[Row[Cell]]:
        """The index comes first, as in the frame's CSV file. The header is row 0."""
        frame = self._frame
        levels = [k for k, name in enumerate(frame.index.names) if name not in frame.columns]
        yield Row(0, [*(_cell(frame.index.names[k]) for k in levels), *map(_cell, frame.columns)])
        index = [frame.index.get_level_values(k).tolist() for k in levels]
        rows = zip(frame.itertuples(index=False), frame.isna().to_numpy(), strict=True)
        for position, (values, gaps) in enumerate(rows):
            cells = ["" if gap else _cell(value) for value, gap in zip(values, gaps, strict=True)]
            if cells := trimmed([_cell(level[position]) for level in index] + cells):
                yield Row(position + 1, cells)

    def row_count(self) -> int:
        return len(self._frame) + 1

    def cell_count(self) -> int:
        return int(self._frame.size)


def _cell(value: object) -> Cell:
    if isinstance(value, Real):
        return cast(float, value)
    return "" if value is None else str(value)


def require_openpyxl() -> ModuleType:
    """The openpyxl package, or an error that says how to install it."""
    return require("openpyxl", package="openpyxl", extra="excel", purpose="An .xlsx file")


@contextlib.contextmanager
def workbook_errors(path: PathLike) -> Iterator[None]:
    """openpyxl has no error of its own: a damaged file raises whatever it runs into."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except CaseError:
        raise
    except Exception as error:
        raise CaseError(
            f"{path}: the workbook is damaged, has a password, or is not .xlsx ({quoted(error)})"
        ) from None


def workbook_sheets(path: PathLike) -> list[Source]:
    """The sheets of a workbook. A formula counts by the value that was saved with it."""
    openpyxl = require_openpyxl()
    content = io.BytesIO(read_bytes(path))
    with workbook_errors(path):
        archive = zipfile.ZipFile(content)
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise CaseError(f"{path}: the workbook unpacks to more than {TOO_LARGE}")
        workbook = openpyxl.load_workbook(content, read_only=True, data_only=True)
        return [_Worksheet(sheet, archive, path) for sheet in workbook.worksheets]


class _Worksheet(Source):
    def __init__(self, sheet: ReadOnlyWorksheet, archive: zipfile.ZipFile, path: PathLike) -> None:
        self._sheet, self._archive, self._path = sheet, archive, path
        self.title, self.label = sheet.title, f"{path}, sheet {sheet.title}"
        sheet.reset_dimensions()  # other programs record them wrongly

    def rows(self) -> Iterator[Row[Cell]]:
        return iter(self._all_rows)

    def head(self, count: int) -> list[Row[Cell]]:
        with workbook_errors(self._path):
            return list(islice(self._parsed(), count))

    def row_count(self) -> int:
        return sum(b"v>" in row or b"is>" in row for row in self._xml().split(b"row>"))

    def cell_count(self) -> int:
        return self._xml().count(b"c>")

    def _xml(self) -> bytes:
        with workbook_errors(self._path):
            return self._archive.read(self._sheet._worksheet_path)

    @cached_property
    def _all_rows(self) -> list[Row[Cell]]:
        check_size(self)
        with workbook_errors(self._path):
            return list(self._parsed())

    @cached_property
    def _unsaved(self) -> set[str]:
        xml = self._xml()
        return set(map(bytes.decode, _UNSAVED_FORMULA.findall(xml))) if b"<f" in xml else set()

    def _parsed(self) -> Iterator[Row[Cell]]:
        count = 0
        for line, row in enumerate(self._sheet.iter_rows(), 1):
            count += len(row) + 1  # the gaps before a far cell take no room in the file
            if count > MAX_ELEMENTS or line > MAX_ROWS:
                raise CaseError(f"{self.label}: {TOO_MANY_CELLS}")
            if cells := trimmed([self._value(cell) for cell in row]):
                yield Row(line, cells)

    def _value(self, cell: ReadOnlyCell) -> Cell:
        value = _cell(cell.value)
        if isinstance(value, str):
            is_unsaved = self._unsaved and getattr(cell, "coordinate", "") in self._unsaved
            return UNSAVED if is_unsaved else value
        shown = cell.number_format
        return Percentage(value) if "%" in shown and "%" in _QUOTED_FORMAT.sub("", shown) else value


def check_size(source: Source) -> None:
    """Refuse a table that is too large to hold as a whole."""
    if source.cell_count() > MAX_ELEMENTS:
        raise CaseError(f"{source.label}: {TOO_MANY_CELLS}")
