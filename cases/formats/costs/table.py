"""Generators' costs from a table: MATPOWER's ``gencost``, coefficients, or points."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.costs.curves import Curve, UnitCosts, piecewise, polynomial
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.formats.psse.lexer import for_each
from eciopf.cases.formats.sheets.tables import SheetTable, is_number, text_of
from eciopf.cases.formats.sheets.units import Bases
from eciopf.cases.formats.tabular.cells import Row, is_blank
from eciopf.cases.formats.tabular.sheet import Sheet, likeliest_split
from eciopf.cases.formats.tabular.sources import TableLike, sources
from eciopf.cases.network.labels import labels

# Headings without case and punctuation. These say whose cost a row holds.
_KEYS = {
    "gen": "(?:GEN|GENERATOR|UNIT|ROW|GENROW)(?:NO|NUMBER)?",
    "bus": "(?:GEN)?BUS(?:I|ID|NO|NUM|NUMBER)?",
    "id": "(?:GEN|GENERATOR|UNIT|MACHINE)?(?:ID|CIRCUIT)",
    "name": "(?:GEN|GENERATOR|UNIT)?NAME",
    "index": "|INDEX|UNNAMED0",
}
# These hold the cost, and may be followed by a unit. A group gives a degree or a point's number.
_VALUES = {
    "c": r"CP?(\d)",
    "c2": "QUADRATIC(?:COST)?|COSTQUAD",
    "c1": "LINEAR(?:COST)?|COSTLIN|MARGINALCOST|VARIABLECOST|PRICE",
    "c0": "CONSTANT(?:COST)?|FIXED(?:COST)?|NOLOAD(?:COST)?",
    "x": r"(?:X|P|MW|POWER)([1-9]\d{0,3})",
    "y": r"(?:Y|F|COST)([1-9]\d{0,3})",
    "mw": "MW|P|POWER|OUTPUT",
    "cost": "COST",
}
_UNIT = "(?:IN|PER|USD|EUR|GBP|CHF|CAD|AUD|(?:MW|HOUR|HR|H)[2-9]?)*"
_MOST_TITLE_ROWS = 20
_ADVICE = "name columns c2, c1, c0; or mw, cost; or MODEL, STARTUP, SHUTDOWN, NCOST"


def find_sheet(source: TableLike) -> Sheet:
    """The rows of a CSV file, a DataFrame, or a workbook's only sheet or its sheet of costs."""
    places = sources(source, "costs")
    if places[0].separator:
        return Sheet(likeliest_split(places))
    found = [place for place in places if place.head(1)]
    named = [place for place in found if "COST" in _key(place.title)]
    named = [place for place in named if _key(place.title) != "DCLINECOST"]
    if len(found) != 1 and len(named) != 1:
        raise CaseError(f"{source}: it needs one sheet with rows, or one that is named costs")
    return Sheet(found[0] if len(found) == 1 else named[0])


def read_cost_table(sheet: Sheet, costs: UnitCosts) -> None:
    """Assign the curves in a sheet's rows."""
    if any(_key(cell) == "MODEL" for row in sheet.rows[:_MOST_TITLE_ROWS] for cell in row.cells):
        _read_gencost(sheet, costs)
        return
    for k, header in enumerate(sheet.rows[:_MOST_TITLE_ROWS]):
        meanings = set(map(_meaning, header.cells)) - {None}
        is_title = len(header.cells) == 1 and any(len(r.cells) > 1 for r in sheet.rows[k + 1 :][:1])
        if meanings - _KEYS.keys() and not is_title:
            rows = [row for row in sheet.rows[k + 1 :] if row.cells != header.cells]
            _Table(sheet, header, rows, costs).read()
            return
    first = sheet.rows[0].cells if sheet.rows else []
    if len(first) > 4 and first[0] in (1, 2, "1", "2") and all(is_number(sheet, c) for c in first):
        _read_gencost(sheet, costs)
        return
    raise CaseError(f"{sheet.label}: no header names a cost in $ and MW; {_ADVICE}")


def _read_gencost(sheet: Sheet, costs: UnitCosts) -> None:
    gencost = SheetTable("gencost", sheet, costs.origin)
    curves = gencost.read(Bases(costs.network.base_mva)).tolist()
    units = len(costs.network.gen)
    # A second block of rows prices the reactive power, for the units in the same order.
    blocks = 2 if len(curves) == 2 * units else 1
    size = len(curves) // blocks
    for block in range(blocks):
        rows = gencost.rows[block * size : (block + 1) * size]
        if not block:
            owners = _Table(sheet, gencost.header, rows, costs).owners()
        for owner, row, curve in zip(owners, rows, curves[block * size :], strict=False):
            costs.assign(block * units + owner, curve, row.line)


def _key(cell: str | float) -> str:
    return re.sub(r"[\W_]", "", str(cell).upper().replace("²", "2"))


def _meaning(cell: str | float) -> str | None:
    """What a heading stands for, such as "bus", "c2" or "x1"."""
    key = _key(cell)
    for meaning, pattern in _KEYS.items():
        if re.fullmatch(pattern, key):
            return meaning
    for meaning, pattern in _VALUES.items():
        if match := re.fullmatch(f"(?:{pattern}){_UNIT}", key):
            return meaning + "".join(match.groups())
    return None


class _Table:
    """The rows under a header, and the position of each column that has a meaning."""

    def __init__(self, sheet: Sheet, header: Row, rows: list[Row], costs: UnitCosts) -> None:
        self.sheet, self.header, self.costs = sheet, header, costs
        self.elements = Elements(costs.network)
        self.columns: dict[str, int] = {}
        for position, meaning in enumerate(map(_meaning, header.cells)):
            if meaning in self.columns and meaning != "index":
                raise self._error(header, f"{quoted(header.cells[position])} repeats a column")
            if meaning is not None:
                self.columns.setdefault(meaning, position)
        self.rows = [row for row in rows if not self._is_remark(row)]

    def read(self) -> None:
        self._check_columns()
        values = self.columns.keys() - _KEYS.keys()
        kinds = {name.rstrip("0123456789") for name in values}
        if kinds == {"mw", "cost"} and "MW" not in self._heading("cost"):
            self._read_points()
            return
        if kinds == {"cost"} or (kinds == {"cost", "c"} and "c1" not in values):
            if self._heading("cost") != "COST" and "MW" not in self._heading("cost"):
                raise self._error(self.header, f"a cost per hour needs its MW; {_ADVICE}")
            self.columns["c1"] = self.columns.pop("cost")
        elif kinds not in ({"c"}, {"x", "y"}, {"c", "x", "y"}):
            raise self._error(self.header, f"the columns make no cost curve; {_ADVICE}")
        for_each(
            zip(self.rows, self.owners(), strict=True),
            lambda pair: self.costs.assign(pair[1], self._curve(pair[0]), pair[0].line),
        )

    def owners(self, *, repeated: bool = False) -> list[int]:
        """The generator of each row. With ``repeated``, a generator may have several rows."""
        names = labels(self.costs.network, "gen").get("name", [])
        by_name = defaultdict(list)
        for row, name in enumerate(names):
            by_name[name.upper()].append(row)
        keys = self.columns.keys() & {"gen", "bus", "id", *(["name"] if names else [])}
        if not keys and repeated:
            raise self._error(self.header, "points need a column gen, or bus and id")
        if not keys:
            return self._owners_in_order()
        owners: list[int] = []
        seen: Counter[str] = Counter()
        totals = Counter(self._text(row, "bus") for row in self.rows)

        def find(row: Row) -> None:
            units = self._candidates(row, by_name)
            bus = self._text(row, "bus")
            # A bus's rows are taken in the order of its units, if there is one for each.
            if len(units) > 1 and (repeated or totals[bus] != len(units) or not bus):
                raise self._error(row, f"{len(units)} generators fit; add a column gen or id")
            owners.append(units[seen[bus] if len(units) > 1 else 0])
            seen[bus] += 1

        for_each(self.rows, find)
        return owners

    def _candidates(self, row: Row, by_name: dict[str, list[int]]) -> list[int]:
        gen = self.costs.network.gen
        number, unit_id = self._text(row, "gen"), self._text(row, "id")
        bus = self._number(row, "bus") if "bus" in self.columns else None
        # Beside a bus, "unit" is the machine's id; without one, an id can only count the units.
        if bus is not None and not unit_id and self._heading("gen").startswith("UNIT"):
            number, unit_id = "", number
        elif bus is None and not number and not (by_name and "name" in self.columns):
            number = unit_id
        if bus is not None and (unit_id or not number.isdecimal()):
            units = self.elements.generators(int(bus), unit_id or None) if bus == int(bus) else []
            named = by_name.get((number or self._text(row, "name")).upper(), [])
            units = [unit for unit in units if unit in named] or units
            wanted = f"{f'with id {quoted(unit_id)} ' * bool(unit_id)}at bus {bus:.15g}"
        elif number.isdecimal() and len(number) < 10:
            units = [int(number) - 1] if 1 <= int(number) <= len(gen) else []
            wanted = f"{number}; they are counted from 1 to {len(gen)}"
            if units and bus not in (None, gen.bus[units[0]]):
                raise self._error(row, f"generator {number} is at bus {gen.bus[units[0]]}")
        else:
            name = number or self._text(row, "name")
            units, wanted = by_name.get(name.upper(), []) if name else [], f"named {quoted(name)}"
        if not units:
            raise self._error(row, f"the case has no generator {wanted}")
        return units

    def _owners_in_order(self) -> list[int]:
        count = len(self.costs.network.gen)
        if len(self.rows) != count:
            raise CaseError(
                f"{self.sheet.label}: there are {len(self.rows)} rows of costs for {count} "
                "generators; give one for each, or add a column gen, or bus and id"
            )
        if "name" in self.columns:
            self._warn(self.header, "the case's generators have no names, so the order counts")
        # An index from pandas or a spreadsheet stays with its row when the table is sorted.
        index = [self._text(row, "index") for row in self.rows]
        for start in (0, 1):
            if set(index) == set(map(str, range(start, start + count))):
                return [int(text) - start for text in index]
        return list(range(count))

    def _read_points(self) -> None:
        points = defaultdict(list)
        lines: dict[int, int] = {}
        for row, owner in zip(self.rows, self.owners(repeated=True), strict=True):
            points[owner].append((self._number(row, "mw"), self._number(row, "cost")))
            lines.setdefault(owner, row.line)
        for owner, line in lines.items():
            self.costs.assign(owner, piecewise(sorted(points[owner])), line)

    def _curve(self, row: Row) -> Curve:
        given = [name for name in self.columns if name not in _KEYS and self._text(row, name)]
        degrees = {int(name[1:]): self._number(row, name) for name in given if name[0] == "c"}
        points = sorted({int(name[1:]) for name in given if name[0] != "c"})
        if bool(degrees) == bool(points):
            fault = "both coefficients and points" if points else "no cost; write 0 for none"
            raise self._error(row, f"the row has {fault}")
        if points:
            return piecewise(
                (self._number(row, f"x{k}"), self._number(row, f"y{k}")) for k in points
            )
        return polynomial([degrees.get(n, 0.0) for n in range(max(degrees), -1, -1)])

    def _check_columns(self) -> None:
        """Refuse a cost in an unknown unit and a row that is too long; warn of unused numbers."""
        for position, cell in enumerate(self.header.cells):
            if position in self.columns.values():
                continue
            stem = re.split(r"[(\[/$€£]|[\s_](?i:per|in|pu|kw)", str(cell))[0]
            if _meaning(stem) not in (None, *_KEYS):
                raise self._error(self.header, f"{quoted(cell)} is no cost in MW and hours")
            cells = (row.cells[position] for row in self.rows if position < len(row.cells))
            if any(not is_blank(c) and is_number(self.sheet, c) for c in cells):
                self._warn(self.header, f"the column {quoted(cell)} is ignored")
        width = len(self.header.cells)
        for row in self.rows:
            if len(row.cells) > width:
                hint = "; a decimal comma needs quotes here" * (self.sheet.separator == ",")
                raise self._error(row, f"{len(row.cells)} cells, but the header has {width}{hint}")

    def _is_remark(self, row: Row) -> bool:
        first = row.cells[0]
        if len(row.cells) > 1 or len(self.header.cells) == 1 or is_number(self.sheet, first):
            return False
        self._warn(row, f"{quoted(first)} is taken as a remark")
        return True

    def _heading(self, name: str) -> str:
        return _key(self.header.cells[self.columns[name]]) if name in self.columns else ""

    def _cell(self, row: Row, name: str) -> str | float:
        position = self.columns.get(name, len(row.cells))
        return row.cells[position] if position < len(row.cells) else ""

    def _text(self, row: Row, name: str) -> str:
        """A cell as a name, in which a spreadsheet's 1.0 is 1."""
        return re.sub(r"^(\d+)[.,]0+$", r"\1", text_of(self.sheet, self._cell(row, name)))

    def _number(self, row: Row, name: str) -> float:
        cell = self._cell(row, name)
        try:
            if is_blank(cell):
                raise ValueError("the cell is empty")
            value = self.sheet.number(cell.strip().strip("$€£") if isinstance(cell, str) else cell)
            if not math.isfinite(value):
                raise ValueError(f"{quoted(cell)} is not a finite number")
        except ValueError as error:
            raise self._error(row, f"{name}: {error}") from None
        return value

    def _place(self, row: Row) -> str:
        return f"{self.sheet.label}, {self.costs.origin.line_word} {row.line}"

    def _error(self, row: Row, text: str) -> CaseError:
        return CaseError(f"{self._place(row)}: {text}")

    def _warn(self, row: Row, text: str) -> None:
        self.costs.origin.warnings.append(f"{self._place(row)}: {text}")
