"""Users' own tables, such as loads, storage units or outages, read as people save them.

A table is a CSV file in any encoding and dialect, a sheet of an ``.xlsx`` workbook, or a pandas
DataFrame. It may have a title above its header, pandas' index column, remarks, and units in its
headings. A column that might be misspelt data is never passed over in silence.
"""

from __future__ import annotations

import contextlib
import difflib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.tabular.cells import UNSAVED, Cell, Percentage, Row, cell_text, is_rule
from eciopf.cases.formats.tabular.columns import (
    REMARKS,
    SHARE,
    SWITCH,
    Column,
    Heading,
    Vocabulary,
    is_unit,
    plain_key,
    unit_factor,
)
from eciopf.cases.formats.tabular.numbers import NumberFormat, WholeNumbers
from eciopf.cases.formats.tabular.sources import Source, TableLike, sources
from eciopf.cases.network import Floats

_ROWS_ABOVE_HEADER = 20
_MOST_PROBLEMS = 1000
_INDEX = re.compile(r"|index|level\d|unnamed\d+")
_LOOKS_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s*(?:%|[kMG]?[WV]\w*)?")
_WITH_UNIT = re.compile(r"(.{0,60}\d)\s*(%|[^\W\d_]{1,8}|p\.u\.)")
_ONES = str.maketrans("23456789", "1" * 8)
_INNER_ZERO = re.compile(r"0(?<=\d0)")
_SUMMARY = re.compile(
    r"((grand|sub|daily)\W?)?((totals?|sum|summe|gesamt)\b.*|(average|avg|mean)\W*([(\[].*)?)", re.I
)
_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*([(\[].*)?", re.I)
_EXTREME = re.compile(r"(max|min|maximum|minimum|peak)\W*([(\[].*)?", re.I)
_SWITCHES = {"on": "1", "true": "1", "yes": "1", "off": "0", "false": "0", "no": "0"}
_LARGEST_DOUBTFUL_PERCENTAGE = 0.02


class _Typed(str):
    """A number that the source held as a number, so that its decimal point is beyond doubt."""


def _as_text(cell: Cell) -> str:
    """A cell that shows 95% holds 0.95. It is read as it is shown, whatever its heading says."""
    if isinstance(cell, Percentage):
        return f"{100 * cell:.14e}%"
    return str(cell) if isinstance(cell, str | bool) else _Typed(str(cell).removesuffix(".0"))


def _texts(source: Source, rows: Iterable[Row[Cell]]) -> Iterator[Row[str]]:
    if source.separator:
        return cast("Iterator[Row[str]]", iter(rows))
    return (Row(row.line, list(map(_as_text, row.cells))) for row in rows)


class UserTable:
    """A table whose header has been checked. Iterate over it for its ``Record``s.

    what: the table's name in messages, such as "loads". In a workbook where several sheets would
        fit, the sheet of this name is taken.
    base_mva: lets powers be given in p.u.
    max_rows: a table with more rows under its header is refused before they are parsed.
    summaries: whether rows named Total, Average and the like are left out, with a warning.

    ``headings`` are the columns present, in the file's order, and ``number_headings`` those among
    them that hold numbers. Problems are collected, so that one ``CaseError`` lists them all: it is
    raised when an iteration ends, and by ``check``. ``warnings`` are for the user to see.
    """

    def __init__(
        self,
        source: TableLike,
        columns: Sequence[Column],
        what: str,
        base_mva: float | None = None,
        *,
        max_rows: int | None = None,
        summaries: bool = False,
    ) -> None:
        self._columns, self._vocabulary, self._base_mva = columns, Vocabulary(columns), base_mva
        self._problems: list[str] = []
        self.warnings: list[str] = []
        self._source, self._header = self._find_header(sources(source, what), what)
        self.label = self._source.label
        self._positions: dict[str, int] = {}
        self._column_of: dict[str, Column] = {}
        self._factors: dict[str, float] = {}
        self._whole_numbers: dict[str, WholeNumbers] = {}
        self._summaries = summaries
        top = list(_texts(self._source, self._source.head(_ROWS_ABOVE_HEADER + 2)))
        self._units_row = self._find_units_row(top)
        self._last_header_line = max(self._header.line, self._units_row.line)
        above = sum(row.line <= self._last_header_line for row in top)
        if max_rows is not None and self._source.row_count() - above > max_rows:
            raise CaseError(
                f"{self.label}: the table is longer than the limit of {max_rows:,} rows"
            )
        self._read_header()
        self.headings = list(self._positions)
        self.number_headings = [h for h in self.headings if not self._column_of[h].text]
        self._number_positions = [self._positions[h] for h in self.number_headings]
        self._number_factors = np.array([self._factors[h] for h in self.number_headings])
        self._is_switch = np.array(
            [self._column_of[h].unit == SWITCH for h in self.number_headings], bool
        )

    def complain(self, problem: str, line: int | None = None) -> None:
        """Note a problem of a row, or without ``line`` of the header."""
        line = self._header.line if line is None else line
        self._problems.append(f"{self.label}, row {line}: {problem}")
        if len(self._problems) >= _MOST_PROBLEMS:
            self.check()

    def warn(self, doubt: str, line: int | None = None) -> None:
        """Note a doubt about a row, or without ``line`` about the table. Each is noted once."""
        warning = f"{self.label}{'' if line is None else f', row {line}'}: {doubt}"
        if len(self.warnings) < _MOST_PROBLEMS and warning not in self.warnings:
            self.warnings.append(warning)

    def check(self) -> None:
        """Raise a ``CaseError`` with the problems noted so far, if there are any."""
        if self._problems:
            raise CaseError(*self._problems)

    def close(self) -> None:
        """Release the file's text. The rows cannot be read after this."""
        del self._source
        self._whole_numbers.clear()

    def __iter__(self) -> Iterator[Record]:
        self.check()
        width = len(self._header.cells)
        percentages = [
            heading
            for heading, column in self._column_of.items()
            if column.unit == SHARE and self._factors[heading] < 1 and not column.small
        ]
        for row in self._body():
            if self._is_ragged(row.cells):
                hint = "; is a decimal comma, or a comma in a name, not in quotes?"
                hint *= self._source.separator == ","
                self.complain(f"it has more cells than the header{hint}", row.line)
            else:
                record = Record(self, row.line, row.cells + [""] * (width - len(row.cells)))
                percentages = [h for h in percentages if not self._doubts_percentage(record, h)]
                yield record
        for doubt in self._format[0].doubts:
            self.warn(doubt)
        self.check()

    def _doubts_percentage(self, record: Record, heading: str) -> bool:
        cell = record._cell(heading).strip()
        with contextlib.suppress(ValueError):
            value = self._number(heading, cell)
            if 0 < value < _LARGEST_DOUBTFUL_PERCENTAGE and not _split_unit(cell)[1]:
                record.warn(f"{heading} is headed %, so {cell} is read as {cell}%, or {value:g}")
                return True
        return False

    def _is_ragged(self, cells: list[str]) -> bool:
        """Remarks in the last column may run on, but a number there has slipped from the left."""
        beyond = cells[len(self._header.cells) :]
        if not REMARKS.match(self._header.cells[-1]) or not beyond:
            return bool(beyond)
        return _looks_numeric(cells[len(self._header.cells) - 1])

    def _body(self) -> Iterator[Row[str]]:
        """The rows under the header, without its repetitions and lines that start with #."""
        names = [k for heading, k in self._positions.items() if self._column_of[heading].text]
        name_position = min(names, default=0)
        has_data = has_summary = False
        for row in _texts(self._source, self._source.rows()):
            is_remark = len(row.cells) == 1 and row.cells[0].lstrip().startswith(("#", "```"))
            if row.line <= self._last_header_line or row.cells == self._header.cells or is_remark:
                continue
            name = "".join(row.cells[name_position:][:1]).strip() if has_data else ""
            is_summary = _SUMMARY.fullmatch(name) or (has_summary and _EXTREME.fullmatch(name))
            if is_summary and self._summaries:
                has_summary = True
                self.warn(f"the row {quoted(name)} is taken for a summary, and is left out")
            else:
                if is_summary and _TOTAL.fullmatch(name):
                    self.warn(f"the row {quoted(name)} is read like the others, not as their sum")
                has_data = True
                yield row

    def _cells(self, positions: Sequence[int]) -> Iterator[list[str]]:
        return ([row.cells[k] for k in positions if k < len(row.cells)] for row in self._body())

    def _find_header(self, places: list[Source], what: str) -> tuple[Source, Row[str]]:
        """The header names the most columns. It tells the separator, and where a title ends."""
        found = []
        for source in places:
            scored = []
            try:
                head = source.head(_ROWS_ABOVE_HEADER + 1)
            except CaseError:
                if not source.separator:
                    raise
                head = []  # under the wrong separator, a wide row is one overlong cell
            for row in _texts(source, head):
                named = [h for h in map(self._vocabulary.meaning, row.cells) if h]
                lacking = self._lacking({h.column for h in named}, row)
                scored.append(((not lacking, len(named), -row.line), source, row))
            found += [max(scored, key=lambda entry: entry[0])] if scored else []
        fitting = [entry for entry in found if entry[1].title and entry[0][0] and entry[0][1]]
        if len(fitting) > 1:
            found = [entry for entry in fitting if plain_key(entry[1].title) == plain_key(what)]
            if not found:
                names = ", ".join(quoted(source.title) for _, source, _ in fitting)
                raise CaseError(
                    f"{fitting[0][1].label}: each of the sheets {names} could be the {what} "
                    f"table; name the right one {what!r}"
                )
        best = max(found, key=lambda entry: entry[0], default=None)
        if best is None or not best[0][1]:
            label = places[0].label.removesuffix(f", sheet {places[0].title}")
            raise CaseError(
                f"{label}: no header row names any of {self._choices()}, with commas, semicolons "
                "or tabs between the columns"
            )
        return best[1], best[2]

    def _find_units_row(self, top: list[Row[str]]) -> Row[str]:
        """The row under the header if it holds units and no numbers; else a row with no cells."""
        row = next((r for r in top if r.line > self._header.line), Row(0, []))
        units = [cell.strip().strip("()[]") for cell in row.cells]
        headings = map(self._vocabulary.meaning, self._header.cells)
        stated = [u for u, h in zip(units, headings, strict=False) if u and h and not h.column.text]
        return (
            Row(row.line, units)
            if is_rule(units) or (stated and all(map(is_unit, stated)))
            else Row(0, [])
        )

    def _lacking(self, present: set[Column], header: Row[str]) -> list[Column]:
        has_index = not header.cells[0].strip()
        needed = (c for c in self._columns if c.required and not (c.indexes and has_index))
        return [column for column in needed if column not in present]

    def _choices(self) -> str:
        *others, last = (column.name for column in self._columns)
        return f"{', '.join(others)} or {last}" if others else last

    def _read_header(self) -> None:
        unknown = []
        for position, cell in enumerate(self._header.cells):
            if heading := self._vocabulary.meaning(cell):
                self._take(heading, position)
            elif not REMARKS.match(cell):
                unknown.append(position)
        for column in self._lacking(set(self._column_of.values()), self._header):
            self._problems.append(f"{self.label}: no header row names a column {column.name!r}")
        leading = list(
            itertools.takewhile(
                lambda k: _INDEX.fullmatch(plain_key(self._header.cells[k])),
                range(len(self._header.cells)),
            )
        )
        for column in self._columns:
            if column.indexes and column.name not in self._positions and leading:
                self._take(Heading(column, column.name, ()), leading[-1])
        self._judge([position for position in unknown if position not in leading])
        self.check()

    def _take(self, heading: Heading, position: int) -> None:
        column, name, units = heading
        units += tuple(unit for unit in self._units_row.cells[position:][:1] if unit.strip("-"))
        if self._positions.setdefault(name, position) != position:
            self.complain(f"the column {name} appears twice")
        self._column_of[name], self._factors[name] = column, 1.0
        try:
            factors = {unit_factor(u, column, self._base_mva) for u in units if not column.text}
        except ValueError as error:
            self.complain(f"{name}: {error}")
            return
        if len(factors) > 1:
            self.complain(f"{quoted(self._header.cells[position])} states two different units")
        self._factors[name] = min(factors, default=1.0)

    def _judge(self, unknown: list[int]) -> None:
        """An unknown column of words is left out with a warning. One of numbers is refused."""
        filled, numeric = dict.fromkeys(unknown, 0), dict.fromkeys(unknown, 0)
        for row in self._body() if unknown else ():
            for position in unknown:
                if position < len(row.cells) and row.cells[position].strip():
                    filled[position] += 1
                    numeric[position] += _looks_numeric(row.cells[position])
        absent = {k: c for k, c in self._vocabulary.names.items() if c.name not in self._positions}
        for position in filter(filled.get, unknown):
            cell = self._header.cells[position].strip()
            what = f"column {position + 1} " + (
                f"is called {quoted(cell)}" if cell else "has no name"
            )
            near = difflib.get_close_matches(plain_key(cell[:100]), absent, 1, 0.8)
            if near or 2 * numeric[position] >= filled[position]:
                meant = absent[near[0]].name if near else self._choices()
                self.complain(f"{what}; call it {meant}, or start its name with # to leave it out")
            else:
                self.warn(f"{what} and holds words, so it is left out")

    @cached_property
    def _format(self) -> tuple[NumberFormat, bool]:
        """How the table writes numbers, and whether ``float`` reads every one.

        The patterns of the digits tell both, and they are few however long the table is.
        """
        patterns: set[str] = set()
        for cells in self._cells(self._number_positions) if self._number_positions else ():
            text = "\0".join(cell for cell in cells if type(cell) is str).translate(_ONES)
            patterns.update(_INNER_ZERO.sub("1", text).split("\0"))
        bare = {_split_unit(pattern)[0] for pattern in patterns} - {""}
        numbers = NumberFormat(bare, self._source.separator)
        try:
            return numbers, all(numbers.read(pattern) == float(pattern) for pattern in bare)
        except ValueError:
            return numbers, False

    def _number(self, heading: str, cell: str) -> float:
        """A cell's own unit, as in 95% or 20 kW, takes the place of its heading's."""
        column = self._column_of[heading]
        if column.unit == SWITCH:
            cell = _SWITCHES.get(cell.strip().casefold(), cell)
        text, unit = _split_unit(cell.strip().strip("$€£") if "$" in column.unit else cell)
        if not text:
            raise ValueError("the cell is empty")
        factor = self._factors[heading]
        if unit:
            try:
                factor = unit_factor(unit, column, self._base_mva)
            except ValueError as error:
                raise ValueError(f"{quoted(cell.strip())} is not a number: {error}") from None
        value = float(cell) if isinstance(cell, _Typed) else self._format[0].read(text)
        if not math.isfinite(value):
            raise ValueError(f"{quoted(text)} is not a finite number")
        if column.unit == SWITCH and value not in (0, 1):
            raise ValueError(f"it must be 0 or 1, not {value:g}")
        return float(_converted(value, factor))


class Record:
    """One row of a ``UserTable``. A bad cell is noted with the table, and reads as NaN or ""."""

    def __init__(self, table: UserTable, line: int, cells: list[str]) -> None:
        self._table, self.line, self._cells = table, line, cells

    def complain(self, problem: str) -> None:
        self._table.complain(problem, self.line)

    def warn(self, doubt: str) -> None:
        self._table.warn(doubt, self.line)

    def _cell(self, heading: str) -> str:
        position = self._table._positions.get(heading)
        return "" if position is None else self._cells[position]

    def text(self, heading: str, default: str | None = None) -> str:
        """The cell as a name. Without a ``default``, an empty or absent cell is a problem."""
        table, text = self._table, self._cell(heading).strip()
        if not text and default is None:
            self.complain(f"{heading}: the cell is empty")
        if text == UNSAVED:
            self.complain(f"{heading}: the cell is {UNSAVED}")
        if table._source.guessed_encoding and not text.isascii():
            warning = f"{table.label} is not UTF-8: its {heading} names are read as Windows-1252"
            table.warnings += [warning] * (warning not in table.warnings)
        return (cell_text(text) if table._source.separator else text) or default or ""

    def number(self, heading: str, default: float | None = None) -> float:
        """The cell's finite value in the column's unit. ``default`` is as for ``text``."""
        cell = self._cell(heading)
        if default is not None and not cell.strip():
            return default
        try:
            return self._table._number(heading, cell)
        except ValueError as error:
            self.complain(f"{heading}: {error}")
            return math.nan

    def integer(self, heading: str) -> int | None:
        """A whole number, such as a bus or a row; None after a problem."""
        value = self.number(heading)
        if value.is_integer() and abs(value) < 2**53:
            return int(value)
        if not math.isnan(value):
            self.complain(f"{heading}: {value:g} is not a whole number")
        return None

    def whole_numbers(
        self, heading: str, exists: Callable[[int], bool] = lambda _: True, single: bool = False
    ) -> list[int] | None:
        """The numbers of the elements in a text cell, or None if it holds something else.

        ``exists`` tells which numbers there are, and ``single`` that no list is wanted. Both help
        to read a cell such as ``1,234``. An empty cell, or one with a problem, has no numbers.
        """
        table, text = self._table, self.text(heading, "")
        if not text:
            return []
        if heading not in table._whole_numbers:
            rows = table._cells([table._positions[heading]])
            column = (cell.strip() for cells in rows for cell in cells)
            table._whole_numbers[heading] = WholeNumbers(column, table._source.separator)
        try:
            return table._whole_numbers[heading].read(text, exists, single)
        except ValueError as error:
            self.complain(f"{heading}: {error}")
            return []

    def numbers(self) -> Floats:
        """The values under all of the table's ``number_headings``, none of which may be empty."""
        table = self._table
        if table._format[1]:
            with contextlib.suppress(ValueError):
                values = np.array([float(self._cells[k]) for k in table._number_positions])
                switches = values[table._is_switch]
                if np.isfinite(values).all() and ((switches == 0) | (switches == 1)).all():
                    return _converted(values, table._number_factors)
        return np.array([self.number(heading) for heading in table.number_headings])


def _converted(value: float | Floats, factor: float | Floats) -> Floats:
    """Dividing keeps the digits: 35 / 100 is 0.35, and 35 * 0.01 is not."""
    return np.where(factor < 1, value / (1 / factor), value * factor)


def _split_unit(cell: str) -> tuple[str, str]:
    text = cell.strip()
    match = _WITH_UNIT.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def _looks_numeric(cell: str) -> bool:
    """A date such as 31.12.2030 is words."""
    text = cell.strip()[:100]
    return bool(_LOOKS_NUMERIC.fullmatch(text)) and not re.match(r"\d\d?\.\d\d?\.\d", text)
