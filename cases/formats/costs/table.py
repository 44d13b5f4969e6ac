"""Generators' costs from a table: MATPOWER's ``gencost``, coefficients, or points."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import zip_longest

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.costs.curves import Curve, UnitCosts, piecewise, polynomial
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.formats.psse.lexer import for_each
from eciopf.cases.formats.sheets.tables import POINT_COSTS, SheetTable, is_number, text_of
from eciopf.cases.formats.sheets.units import Bases
from eciopf.cases.formats.tabular.cells import Cell, Row, is_blank
from eciopf.cases.formats.tabular.columns import REMARKS, ROWS_NOT_INDICES
from eciopf.cases.formats.tabular.numbers import WholeNumbers
from eciopf.cases.formats.tabular.sheet import Sheet, likeliest_split
from eciopf.cases.formats.tabular.sources import TableLike, sources
from eciopf.cases.network.labels import labels
from eciopf.cases.network.lookup import ElementIndex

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
_UNIT = "(?P<unit>(?:IN|PER|USD|EUR|GBP|CHF|CAD|AUD|(?:MW|HOUR|HR|H)[2-9]?)*)"
# What the unit in a heading must not look like, and what it should be.
_WRONG_UNITS = {
    r"y\d+": ("MW", POINT_COSTS),
    "c0": ("MW", "a constant cost is in $/h"),
    "c1": (r"\d|^(?!.*MW).*(?<!C)H", "a linear cost is in $/MWh"),
    r"x\d+|mw": ("USD|EUR|GBP|PER", "a power is in MW"),
}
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
            _Table(sheet, *_with_units(header, rows), costs).read()
            return
    first = sheet.rows[0].cells if sheet.rows else []
    if len(first) > 4 and first[0] in (1, 2, "1", "2") and all(is_number(sheet, c) for c in first):
        _read_gencost(sheet, costs)
        return
    raise CaseError(f"{sheet.label}: no header names a cost in $ and MW; {_ADVICE}")


def _with_units(header: Row[Cell], rows: list[Row[Cell]]) -> tuple[Row[Cell], list[Row[Cell]]]:
    """A row of units under the header becomes part of its headings."""
    units = [str(cell).strip("()[]-– ") for cell in rows[0].cells] if rows else ["none"]
    if not all(re.match(r"$|[kM]?[$€£¢]|[kMG]W|USD|EUR|GBP|CHF|p\.?u", unit) for unit in units):
        return header, rows
    pairs = zip_longest(header.cells, units, fillvalue="")
    return Row(header.line, [f"{h} ({unit})" if unit else h for h, unit in pairs]), rows[1:]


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
    return _meaning_and_unit(cell)[0]


def _meaning_and_unit(cell: str | float) -> tuple[str | None, str]:
    key = _key(cell)
    for meaning, pattern in _KEYS.items():
        if re.fullmatch(pattern, key):
            return meaning, ""
    for meaning, pattern in _VALUES.items():
        if match := re.fullmatch(f"(?:{pattern}){_UNIT}", key):
            return meaning + "".join(match.groups()[:-1]), match["unit"]
    return None, ""


class _Table:
    """The rows under a header, and the position of each column that has a meaning."""

    def __init__(
        self, sheet: Sheet, header: Row[Cell], rows: list[Row[Cell]], costs: UnitCosts
    ) -> None:
        self.sheet, self.header, self.costs = sheet, header, costs
        self.elements, self.index = Elements(costs.network), ElementIndex(costs.network)
        self.labels = labels(costs.network, "gen")
        self._buses = set(costs.network.bus.id.tolist())
        self._whole_numbers: dict[str, WholeNumbers] = {}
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
        words = self._columns_of_words()
        if not self.columns.keys() & {"gen", "id", "name"}:
            # Whatever its heading, a column of the generators' names says whose the costs are.
            for position in words:
                if all(self._named(str(self._at(row, position))) for row in self.rows):
                    self.columns["name"] = position
        has_names = bool(self.labels.keys() & {"name", "source"})
        keys = self.columns.keys() & {"gen", "bus", "id", *(["name"] if has_names else [])}
        if not keys and repeated:
            raise self._error(self.header, "points need a column gen, or bus and id")
        if not keys:
            return self._owners_in_order(words)
        owners: list[int] = []
        seen: Counter[str] = Counter()
        totals = Counter(self._text(row, "bus") for row in self.rows)

        def find(row: Row[Cell]) -> None:
            units = self._candidates(row, has_names)
            bus = self._text(row, "bus")
            # A bus's rows are taken in the order of its units, if there is one for each.
            if len(units) > 1 and (repeated or totals[bus] != len(units) or not bus):
                raise self._error(row, f"{len(units)} generators fit; add a column gen or id")
            if len(units) > 1 and words:
                self._warn_of_order(words)
            owners.append(units[seen[bus] if len(units) > 1 else 0])
            seen[bus] += 1

        for_each(self.rows, find)
        return owners

    def _columns_of_words(self) -> list[int]:
        """The columns that may be meant to name the generators, though no rule reads them so."""
        read = {k for meaning, k in self.columns.items() if meaning not in ("index", "name", "gen")}
        return [
            position
            for position, heading in enumerate(self.header.cells)
            if position not in read
            and not REMARKS.match(str(heading))
            and any(
                re.search(r"[^\W\d_]", cell) and not is_number(self.sheet, cell)
                for cell in self._texts(position)
            )
        ]

    def _warn_of_order(self, words: list[int]) -> None:
        heading = quoted(self.header.cells[words[0]])
        self._warn(
            self.header,
            f"the column {heading} does not hold the names of the case's generators, so the order "
            "of the rows counts; add a column gen, or bus and id",
        )

    def _named(self, name: str) -> list[int]:
        return [element.row for element in self.index.matches(name, "gen")]

    def _candidates(self, row: Row[Cell], has_names: bool) -> list[int]:
        gen = self.costs.network.gen
        number, unit_id = self._text(row, "gen"), self._text(row, "id")
        bus = self._whole(row, "bus", self._buses.__contains__) if "bus" in self.columns else None
        if bus is None and "bus" in self.columns:
            raise self._error(row, f"bus: {quoted(self._cell(row, 'bus'))} is no bus number")
        # Beside a bus, "unit" is the machine's id; without one, an id can only count the units.
        counting = "gen"
        if bus is not None and not unit_id and self._heading("gen").startswith("UNIT"):
            counting, number, unit_id = "", "", number
        elif bus is None and not number and not (has_names and "name" in self.columns):
            counting, number = "id", unit_id
        place = self._whole(row, counting, lambda n: 1 <= n <= len(gen))
        name = number if number and place is None else self._text(row, "name")
        named = self._named(name)
        if bus is not None and (unit_id or place is None):
            units = self.elements.generators(bus, unit_id or None)
            units = units or [unit for unit in self._named(unit_id) if gen.bus[unit] == bus]
            units = [unit for unit in units if unit in named] or units
            wanted = f"{f'with id {quoted(unit_id)} ' * bool(unit_id)}at bus {bus}"
        elif place is not None:
            units = [place - 1] if 1 <= place <= len(gen) else []
            wanted = f"{place}; they are counted from 1 to {len(gen)}"
            if units and bus not in (None, gen.bus[units[0]]):
                raise self._error(row, f"generator {place} is at bus {gen.bus[units[0]]}")
            if "source" in self.labels and bus is None:
                self._warn(self.header, ROWS_NOT_INDICES.format("gen"))
        else:
            units, wanted = named, f"named {quoted(name)}"
        if not units:
            raise self._error(row, f"the case has no generator {wanted}")
        if named and set(named).isdisjoint(units):
            other = f"generator {named[0] + 1}, at bus {gen.bus[named[0]]}"
            raise self._error(row, f"{quoted(name)} is {other}, which the other cells do not fit")
        return units

    def _whole(self, row: Row[Cell], name: str, exists: Callable[[int], bool]) -> int | None:
        """The number of a bus or a generator; None if the cell is empty or holds words."""
        if name not in self.columns:
            return None
        if name not in self._whole_numbers:
            column = self._texts(self.columns[name])
            self._whole_numbers[name] = WholeNumbers(column, self.sheet.separator)
        try:
            text = text_of(self.sheet, self._cell(row, name))
            numbers = self._whole_numbers[name].read(text, exists, single=True) or []
        except ValueError as error:
            raise self._error(row, f"{name}: {error}") from None
        return numbers[0] if len(numbers) == 1 else None

    def _owners_in_order(self, words: list[int]) -> list[int]:
        count = len(self.costs.network.gen)
        if len(self.rows) != count:
            raise CaseError(
                f"{self.sheet.label}: there are {len(self.rows)} rows of costs for {count} "
                "generators; give one for each, or add a column gen, or bus and id"
            )
        # An index from pandas or a spreadsheet stays with its row when the table is sorted.
        index = [self._text(row, "index") for row in self.rows]
        for start in (0, 1):
            if set(index) == set(map(str, range(start, start + count))):
                return [int(text) - start for text in index]
        if unused := words or [
            self.columns[k]
            for k in ("name", "index")
            if any(self._text(row, k) for row in self.rows)
        ]:
            self._warn_of_order(unused)
        return list(range(count))

    def _read_points(self) -> None:
        points = defaultdict(list)
        lines: dict[int, int] = {}
        for row, owner in zip(self.rows, self.owners(repeated=True), strict=True):
            points[owner].append((self._number(row, "mw"), self._number(row, "cost")))
            lines.setdefault(owner, row.line)
        for owner, line in lines.items():
            self.costs.assign(owner, piecewise(sorted(points[owner])), line)

    def _curve(self, row: Row[Cell]) -> Curve:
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
                self._check_unit(cell)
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

    def _check_unit(self, heading: Cell) -> None:
        meaning, unit = _meaning_and_unit(heading)
        if meaning not in _KEYS and re.search("[¢%]", str(heading)):
            raise self._error(self.header, f"{quoted(heading)} is no cost in MW and hours")
        for meanings, (wrong, advice) in _WRONG_UNITS.items():
            if re.fullmatch(meanings, str(meaning)) and re.search(wrong, unit):
                raise self._error(self.header, f"{quoted(heading)}: {advice}")

    def _is_remark(self, row: Row[Cell]) -> bool:
        first = row.cells[0]
        if len(row.cells) > 1 or len(self.header.cells) == 1 or is_number(self.sheet, first):
            return False
        self._warn(row, f"{quoted(first)} is taken as a remark")
        return True

    def _heading(self, name: str) -> str:
        return _key(self.header.cells[self.columns[name]]) if name in self.columns else ""

    def _cell(self, row: Row[Cell], name: str) -> str | float:
        return self._at(row, self.columns.get(name, len(row.cells)))

    def _at(self, row: Row[Cell], position: int) -> Cell:
        return row.cells[position] if position < len(row.cells) else ""

    def _texts(self, position: int) -> Iterator[str]:
        return (text_of(self.sheet, self._at(row, position)) for row in self.rows)

    def _text(self, row: Row[Cell], name: str) -> str:
        """A cell as a name, in which a spreadsheet's 1.0 is 1."""
        return re.sub(r"^(\d+)[.,]0+$", r"\1", text_of(self.sheet, self._cell(row, name)))

    def _number(self, row: Row[Cell], name: str) -> float:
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

    def _place(self, row: Row[Cell]) -> str:
        return f"{self.sheet.label}, {self.costs.origin.line_word} {row.line}"

    def _error(self, row: Row[Cell], text: str) -> CaseError:
        return CaseError(f"{self._place(row)}: {text}")

    def _warn(self, row: Row[Cell], text: str) -> None:
        warning, warnings = f"{self._place(row)}: {text}", self.costs.origin.warnings
        warnings += [warning] * (warning not in warnings[-2:])
