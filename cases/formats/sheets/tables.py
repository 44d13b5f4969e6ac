"""Read one of MATPOWER's tables from a sheet, by the names in its header row."""

from __future__ import annotations

import re

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.mfile.values import MAX_ELEMENTS
from eciopf.cases.formats.mfile.writer import number_text
from eciopf.cases.formats.sheets.names import key_of
from eciopf.cases.formats.sheets.units import (
    Bases,
    converted,
    is_per_power,
    is_percent,
    is_unit,
    needs_voltage,
    split_heading,
)
from eciopf.cases.formats.tabular.cells import (
    TOO_MANY_CELLS,
    UNSAVED,
    Cell,
    Percentage,
    Row,
    cell_text,
    is_blank,
    is_rule,
)
from eciopf.cases.formats.tabular.sheet import Sheet
from eciopf.cases.network import PIECEWISE, Floats
from eciopf.cases.network.columns import (
    COST_COLUMNS,
    COST_TABLES,
    DEFAULTS,
    FLOWS,
    LAYOUTS,
    result_count,
)
from eciopf.cases.network.origin import Origin

# The names in the comments of MATPOWER's own case files, which people copy.
_ALIASES = {
    "bus": {"BUS": "BUS_I", "TYPE": "BUS_TYPE", "AREA": "BUS_AREA"},
    "gen": {"BUS": "GEN_BUS", "STATUS": "GEN_STATUS"},
    "branch": {
        **{"R": "BR_R", "X": "BR_X", "B": "BR_B"},
        **{"RATIO": "TAP", "ANGLE": "SHIFT", "STATUS": "BR_STATUS"},
    },
    "dcline": {"STATUS": "BR_STATUS"},
    **{name: {"N": "NCOST"} for name in COST_TABLES},
}
_INDEX_HEADERS = {"", "INDEX", "UNNAMED0", "GENNAME", *map(str.upper, _ALIASES)}
_UNUSED = re.compile(r"BUS_AREA|BASE_KV|ZONE|MBASE|RATE_[BC]|RAMP_.*|APF")  # may be left empty
_COST_VALUE = re.compile(r"(C|X|Y|COST)(\d{1,6})")
_OWN_COLUMN = re.compile(r"EXTRA\d{1,6}")
POINT_COSTS = "the cost at a point is in $/h, which is the price times the MW"
_MOST_PROBLEMS = 1000
# The columns that name the buses whose base voltage a column is measured in.
_BUSES_OF = {"VG": ["GEN_BUS"], "VF": ["F_BUS"], "VT": ["T_BUS"]}


def text_of(sheet: Sheet, cell: str | float) -> str:
    """A cell as a name."""
    if not isinstance(cell, str):
        return number_text(cell)
    return (cell_text(cell) if sheet.separator else cell).strip()


def is_number(sheet: Sheet, cell: str | float) -> bool:
    try:
        sheet.number(cell)
    except ValueError:
        return False
    return True


class SheetTable:
    """The rows under a sheet's header. ``read`` turns them into MATPOWER's matrix."""

    def __init__(self, name: str, sheet: Sheet, origin: Origin) -> None:
        self.name, self.sheet, self.origin = name, sheet, origin
        self.problems: list[str] = []
        self.fields: dict[str, Floats | list[str]] = {}  # the columns that MATPOWER does not have
        self.index: list[str] = []
        layout = LAYOUTS.get(name)
        self.inputs = layout.inputs if layout else COST_COLUMNS
        self.results = layout.results if layout else []
        self.required = self.inputs[: layout.required] if layout else COST_COLUMNS
        self.header, self.rows = self._header_and_rows()
        headings = [split_heading(cell) for cell in self.header.cells]
        self.keys, self.units = [key for key, _ in headings], [unit for _, unit in headings]
        self._take_row_of_units()
        self.bases = Bases()
        self.unread = set(range(len(self.keys)))

    def place(self, line: int) -> str:
        return f"{self.sheet.label}, {self.origin.line_word} {line}"

    def read(self, bases: Bases) -> Floats:
        """The matrix, with each column converted from the unit that its heading states."""
        self.bases = bases
        self._check_shape()
        positions = {name: self._position(name) for name in self.inputs + self.results}
        missing = [name for name in self.required if positions[name] is None]
        if missing:
            self.problems.append(
                f"{self.place(self.header.line)}: the header has no {', '.join(missing)}"
            )
        if self.problems:
            raise CaseError(*self.problems)
        columns = [self._standard(name, positions[name]) for name in self.inputs]
        if self.name in COST_TABLES:
            columns += self._cost_values(model=columns[0], count=columns[3])
        else:
            columns += self._results_and_own(positions)
            self._optional_columns()
        self._other_columns()
        self.origin.warnings += self.sheet.warnings
        if self.problems:
            raise CaseError(*self.problems)
        return np.column_stack(columns)

    def _header_and_rows(self) -> tuple[Row[Cell], list[Row[Cell]]]:
        sheet = self.sheet
        known = {*map(key_of, self.inputs), *_ALIASES[self.name]}
        for k, row in enumerate(sheet.rows):
            if len(known.intersection(split_heading(cell)[0] for cell in row.cells)) >= 3:
                return row, [r for r in sheet.rows[k + 1 :] if self._is_data(r, row)]
            if len(row.cells) >= len(self.required) and all(is_number(sheet, c) for c in row.cells):
                return self._standard_header(row), sheet.rows[k:]
        if not sheet.rows:
            return Row(1, list(self.required)), []
        raise CaseError(f"{sheet.label}: there is no header row with {' '.join(self.required)}")

    def _take_row_of_units(self) -> None:
        """The units may stand in a row of their own, under the headings."""
        cells = self.rows[0].cells[: len(self.keys)] if self.rows else []
        texts = [str(cell).strip().strip("()[]").strip("-–") for cell in cells]
        is_of_units = any(map(is_unit, texts)) or (cells and is_rule(cells))
        if is_of_units and not any(is_number(self.sheet, cell) for cell in cells):
            if any(new and old for new, old in zip(texts, self.units, strict=False)):
                self._report(self.rows[0], "the headings above this row state units too")
            for k, text in enumerate(texts):
                self.units[k] = self.units[k] or text
            del self.rows[0]

    def _standard_header(self, first: Row[Cell]) -> Row[Cell]:
        self.origin.warnings.append(
            f"{self.sheet.label} has no header row, so its columns are taken in MATPOWER's order"
        )
        width = max(len(row.cells) for row in self.sheet.rows)
        names = self.inputs + (self.results if width >= len(self.inputs + self.results) else [])
        stem = "COST" if self.name in COST_TABLES else "EXTRA"
        headings: list[Cell] = [*names, *(f"{stem}{k + 1}" for k in range(width))]
        return Row(first.line, headings[:width])

    def _is_data(self, row: Row[Cell], header: Row[Cell]) -> bool:
        """A repeated header is no data, and neither is a remark: one cell, with no digit first."""
        if row.cells == header.cells:
            return False
        if len(row.cells) > 1 or not re.match(r"\s*(?:[#%`*]|[^\W\d])", str(row.cells[0])):
            return True
        self.origin.warnings.append(
            f"{self.place(row.line)}: {quoted(row.cells[0])} is taken as a remark"
        )
        return False

    def _check_shape(self) -> None:
        width = len(self.keys)
        if len(self.rows) * width > MAX_ELEMENTS:
            raise CaseError(f"{self.sheet.label}: {TOO_MANY_CELLS}")
        if self.name in COST_TABLES and self.keys[-1] in ("NCOST", "COST"):
            return  # the values run on under one heading
        hint = "; a decimal comma needs quotes here" if self.sheet.separator == "," else ""
        for row in self.rows:
            if len(row.cells) > width:
                self._report(row, f"{len(row.cells)} cells, but the header has {width}{hint}")

    def _report(self, row: Row[Cell], text: str) -> None:
        if len(self.problems) < _MOST_PROBLEMS:
            self.problems.append(f"{self.place(row.line)}: {text}")

    def _position(self, name: str) -> int | None:
        aliases = [alias for alias, meant in _ALIASES[self.name].items() if meant == name]
        for key in (key_of(name), *aliases):
            found = [k for k, other in enumerate(self.keys) if other == key]
            # Beside "Pd", a "Pd (kW)" is the user's own column, and so is "Pd (old)" beside that.
            plain = [k for k in found if not self.units[k]]
            found = plain or [k for k in found if is_unit(self.units[k])] or found
            if len(found) > 1:
                self._report(self.header, f"the header has {name} more than once")
            if found:
                self.unread.discard(found[0])
                return found[0]
        return None

    def _cells(self, position: int) -> list[str | float]:
        return [row.cells[position] if position < len(row.cells) else "" for row in self.rows]

    def _standard(self, name: str, position: int | None) -> Floats:
        optional = name not in self.required
        if position is None or (optional and all(map(is_blank, self._cells(position)))):
            return np.full(len(self.rows), DEFAULTS.get(name, 0.0))
        may_be_empty = name in self.results or bool(_UNUSED.fullmatch(name))
        return self._in_our_unit(self._numbers(name, position, may_be_empty), name, position)

    def _optional_columns(self) -> None:
        table = LAYOUTS[self.name].table
        for name in table.optional_names():
            if name != "bs_levels" and (position := self._position(name.upper())) is not None:
                values = self._in_our_unit(self._numbers(name, position), name.upper(), position)
                empty = np.array([is_blank(cell) for cell in self._cells(position)], dtype=bool)
                values[empty] = table.__dataclass_fields__[name].metadata["default"]
                self.fields[f"{self.name}_{name}"] = values

    def _in_our_unit(self, values: Floats, name: str, position: int) -> Floats:
        if not (unit := self.units[position]):
            return values
        if is_percent(unit):  # a cell that shows 95% holds 0.95
            shown = [isinstance(cell, Percentage) for cell in self._cells(position)]
            values = np.where(shown, 100 * values, values)
        kv = self._base_kv(name) if needs_voltage(unit) else np.empty(0)
        try:
            with np.errstate(all="ignore"):  # validation names the values that are not finite
                return converted(values, name, unit, self.bases.mva, kv)
        except ValueError as error:
            self._report(self.header, f"{name}: {error}")
            return values

    def _base_kv(self, name: str) -> Floats:
        if name == "BASE_KV" or self.name in COST_TABLES:
            return np.empty(0)
        if self.name == "bus":
            return self._standard("BASE_KV", self._position("BASE_KV"))
        ends = _BUSES_OF.get(name, self.inputs[: 1 if self.name == "gen" else 2])
        positions = [k for k in map(self._position, ends) if k is not None]
        return self.bases.kv_at(*(self._numbers(self.keys[k], k) for k in positions))

    def _numbers(self, name: str, position: int, may_be_empty: bool = True) -> Floats:
        """An empty cell is NaN, which is how pandas writes one."""
        self.unread.discard(position)
        cells = self._cells(position)
        if name in self.results or _UNUSED.fullmatch(name):
            cells = ["" if cell == UNSAVED else cell for cell in cells]
        values, faults = {}, {}
        for cell in set(cells):
            try:
                values[cell] = np.nan if is_blank(cell) else self.sheet.number(cell)
            except ValueError as error:
                faults[cell] = f"{name}: {error}"
            if is_blank(cell) and not may_be_empty:
                faults[cell] = f"{name} is empty"
        for k, cell in enumerate(cells if faults else []):
            if cell in faults:
                self._report(self.rows[k], f"{self.name} row {k + 1}: {faults[cell]}")
        return np.array([values.get(cell, np.nan) for cell in cells], dtype=np.float64)

    def _results_and_own(self, positions: dict[str, int | None]) -> list[Floats]:
        own = [k for k, key in enumerate(self.keys) if _OWN_COLUMN.fullmatch(key)]
        given = [name for name in self.results if positions[name] is not None]
        if given:
            whole_set = bool(own) or given != FLOWS
        else:  # with nothing before them, own columns might pass for results
            whole_set = result_count(LAYOUTS[self.name], len(own)) > 0
        results = [self._standard(n, positions[n]) for n in (self.results if whole_set else given)]
        return results + [self._numbers(self.keys[k], k) for k in own]

    def _cost_values(self, model: Floats, count: Floats) -> list[Floats]:
        """The values in MATPOWER's order: a row takes its first NCOST, whatever the headings."""
        named = {k: m for k in sorted(self.unread) if (m := _COST_VALUE.fullmatch(self.keys[k]))}
        letters = {match[1] for match in named.values()}
        if letters == {"C"}:
            order = sorted(named, key=lambda k: -int(named[k][2]))
        elif letters in ({"X", "Y"}, {"COST"}):
            order = sorted(named, key=lambda k: (int(named[k][2]), named[k][1]))
        else:
            start = max(set(range(len(self.keys))) - self.unread) + 1
            order = list(range(start, max((len(row.cells) for row in self.rows), default=0)))
        if len(order) * len(self.rows) > MAX_ELEMENTS:
            raise CaseError(f"{self.sheet.label}: {TOO_MANY_CELLS}")
        if letters == {"C"} and [int(named[k][2]) for k in order] != list(range(len(order)))[::-1]:
            self._report(self.header, "the coefficients must run down to C0, each named once")
        columns = [self._numbers(f"cost value {n}", k) for n, k in enumerate(order, 1)]
        for k, position in enumerate(order):
            name = self.keys[position] if position in named else "COST"
            columns[k] = self._in_our_unit(columns[k], name, position)
            is_point_cost = k % 2 and letters != {"C"} and (model == PIECEWISE).all()
            if is_point_cost and is_per_power(self.units[position]):
                self._report(self.header, f"{quoted(self.header.cells[position])}: {POINT_COSTS}")
        needed = np.where(model == PIECEWISE, 2, 1) * count
        unused = np.zeros(len(count), dtype=bool)
        for k, column in enumerate(columns):
            column[(k >= needed) & np.isnan(column)] = 0.0
            unused |= (k >= needed) & (column != 0)
        if letters == {"C"} and unused.any():
            self.origin.warnings.append(
                f"{self.place(self.rows[unused.argmax()].line)}: as in MATPOWER, the first NCOST "
                "values are the cost, whatever their headings; the later ones are ignored"
            )
        return columns

    def _other_columns(self) -> None:
        """Keep each column that is not MATPOWER's as a field, such as ``bus_name``."""
        first_read = min(set(range(len(self.keys))) - self.unread)
        for k in sorted(self.unread):
            cells, key = self._cells(k), key_of(self.header.cells[k])
            if all(is_blank(cell) or cell == UNSAVED for cell in cells):
                continue
            texts = [text_of(self.sheet, cell) for cell in cells]
            is_name = key in ("NAME", f"{self.name.upper()}NAME")
            if key in _INDEX_HEADERS and (key or k < first_read):
                # pandas may have put an index of its own before the labels that were written.
                if not self.index or key == self.name.upper():
                    self.index = texts
                if not is_name:
                    continue
            label = re.sub(r"[^a-z0-9]+", "_", str(self.header.cells[k]).lower()).strip("_")
            field = f"{self.name}_{'name' if is_name else label[:40] or f'column_{k + 1}'}"
            field += f"_{k + 1}" if field in self.fields else ""
            if not is_name and all(is_blank(c) or is_number(self.sheet, c) for c in set(cells)):
                self.fields[field] = self._numbers(key, k)
            else:
                self.fields[field] = texts
