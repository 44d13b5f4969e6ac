"""Generators' costs from a PSS/E optimal power flow data file (``.rop``).

A unit's dispatch record names a dispatch table, and that names a curve of one of three kinds.
"""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from eciopf.cases.errors import quoted
from eciopf.cases.files import PathLike
from eciopf.cases.formats.costs.curves import Curve, UnitCosts, piecewise, polynomial
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.formats.psse.lexer import Doubts, Lines, Record, columns, for_each
from eciopf.cases.formats.psse.sections import Entry
from eciopf.cases.network import POLYNOMIAL

PIECES_PER_QUADRATIC = 20
_MOST_POINTS = 2000
_HIGHEST_EXPONENT = 10
_LIMIT_ROUNDING = 0.01  # MW

_POLYNOMIAL, _LINEAR, _QUADRATIC = "polynomial cost", "linear cost", "quadratic cost"
_CURVE_KINDS = (_POLYNOMIAL, _LINEAR, _QUADRATIC)  # by CTYP
# In the file's order. A section without fields is not modelled.
SECTIONS = {
    "bus voltage constraint": "",
    "adjustable bus shunt": "",
    "bus load": "",
    "adjustable bus load": "",
    "generator dispatch": "BUS GENID DISP DSPTBL",
    "dispatch table": "TBL PMAX PMIN FUELCOST CTYP STATUS CTBL",
    "generator reserve": "",
    "reactive capability": "",
    "adjustable reactance": "",
    _LINEAR: "TBL LABEL NPAIRS",
    _QUADRATIC: "TBL LABEL COST NPAIRS",
    _POLYNOMIAL: "TBL LABEL COST COSTLIN COSTQUAD COSTEXP EXPN",
    "reserve or flow constraint": "",
}
POINT = columns("X Y")
_FIRST_LINE = re.compile(r"[01](?: \d\d(?:\.\d+)?)?")  # the revision may follow the code


def read_rop(path: PathLike, costs: UnitCosts) -> None:
    """Assign the curve of each unit that the file lists."""
    sections = _sections(Lines(path, costs.origin.label), costs.origin.warnings)
    dispatch = _Dispatch(costs, Elements(costs.network), is_whole=_POLYNOMIAL in sections)
    for name in ("dispatch table", *_CURVE_KINDS):
        for entry in sections.get(name, []):
            number = entry[0].integer("TBL")
            if dispatch.tables[name].setdefault(number, entry) is not entry:
                raise entry[0].error(f"the {name} data have a table {number} already")
    units = [entry[0] for entry in sections.get("generator dispatch", [])]
    for unit in units:
        dispatch.members[unit.integer("DSPTBL")].append(unit)
    for_each(dispatch.members.values(), dispatch.assign)
    dispatch.hold_inactive_units()
    costs.origin.warnings += dispatch.doubts.texts()


def _sections(lines: Lines, warnings: list[str]) -> dict[str, list[Entry]]:
    """The records of each section that the file reaches."""
    first = lines.take({})
    if first is not None and not _FIRST_LINE.fullmatch(" ".join(first.fields)):
        raise first.error("this is not a PSS/E .rop file, whose first line is like 0 or 0, 33")
    sections: dict[str, list[Entry]] = {}
    names = list(SECTIONS)
    for name in itertools.chain(names, itertools.repeat(names[-1])):
        if (following := lines.peek()) is None:
            break
        if following.ends_file:
            sections.setdefault(_POLYNOMIAL, [])
            break
        entries = sections.setdefault(name, [])
        for head in lines.section(columns(SECTIONS[name]), name):
            count = (
                head.code("NPAIRS", range(1, _MOST_POINTS + 1)) if "NPAIRS" in head.columns else 0
            )
            entries.append((head, *(lines.continuation(head, POINT) for _ in range(count))))
    warnings += [
        f"{entries[0][0].place}: the {name} data are not modelled: results ignore them"
        for name, entries in sections.items()
        if entries and not SECTIONS[name]
    ]
    return sections


@dataclass
class _Dispatch:
    costs: UnitCosts
    elements: Elements
    is_whole: bool  # whether the file has all its curves, and is not cut short
    tables: defaultdict[str, dict[int, Entry]] = field(default_factory=lambda: defaultdict(dict))
    members: defaultdict[int, list[Record]] = field(default_factory=lambda: defaultdict(list))
    doubts: Doubts = field(default_factory=Doubts)
    rows: defaultdict[int, list[int]] = field(default_factory=lambda: defaultdict(list))

    def assign(self, units: list[Record]) -> None:
        """Assign the curve of one dispatch table, whose units share its MW and its cost."""
        number = units[0].integer("DSPTBL")
        if number not in self.tables["dispatch table"]:
            raise units[0].error(f"DSPTBL is {number}, but there is no such dispatch table")
        (table,) = self.tables["dispatch table"][number]
        entry = self._curve_entry(table)
        curve, fuel_cost = self._curve(entry), table.number("FUELCOST", 1)
        weights = [unit.positive("DISP", 1) for unit in units] if len(units) > 1 else [1.0]
        if len(units) > 1:
            text = "units that share a dispatch table each get their share of it, and move freely"
            self.doubts.add(table, text)
        total = sum(weights)
        for unit, weight in zip(units, weights, strict=True):
            bus, unit_id = unit.integer("BUS"), unit.text("GENID", "1")
            if not (rows := self.elements.generators(bus, unit_id)):
                raise unit.error(f"the case has no unit {quoted(unit_id)} at bus {bus}")
            for row in rows:
                if row in self.costs.curves:
                    raise unit.error(f"unit {quoted(unit_id)} at bus {bus} is listed twice")
                self.costs.assign(row, _scaled(curve, weight / total, fuel_cost), entry[0].line)
                self._compare_limits(table, row, weight / total)
            self.rows[number] += rows

    def hold_inactive_units(self) -> None:
        """The Grid Optimization Competition writes STATUS 0 throughout, and means nothing by it."""
        tables = {number: self.tables["dispatch table"][number][0] for number in self.rows}
        inactive = [number for number, table in tables.items() if not table.in_service("STATUS")]
        gen = self.costs.network.gen
        for number in inactive:
            text = "every dispatch table has STATUS 0, so all are taken to be in service"
            if len(inactive) < len(tables):
                text = "the dispatch table has STATUS 0, so its units are held at their stored MW"
                rows = self.rows[number]
                gen.pmin[rows] = gen.pmax[rows] = gen.pg[rows]
            self.doubts.add(tables[number], text)

    def _curve_entry(self, table: Record) -> Entry:
        """Some writers leave CTYP at its default of 1, in a file that has no polynomial."""
        kind, number = _CURVE_KINDS[table.code("CTYP", range(1, 4), 1) - 1], table.integer("CTBL")
        holders = [name for name in _CURVE_KINDS if number in self.tables[name]]
        if kind == _POLYNOMIAL and len(holders) == 1 and self.is_whole and not self.tables[kind]:
            kind = holders[0]
            self.doubts.add(table, f"there is no polynomial table, so CTBL is read as a {kind} one")
        if kind not in holders:
            cut = "" if self.is_whole else "; is the file cut short?"
            raise table.error(f"CTBL is {number}, but there is no such {kind} table{cut}")
        return self.tables[kind][number]

    def _curve(self, entry: Entry) -> Curve:
        head, *lines = entry
        points = [(line.number("X"), line.number("Y")) for line in lines]
        if not points:
            return _polynomial(head)
        if "COST" not in head.columns:
            return piecewise(points)
        if len(points) > 2:
            text = (
                f"each piece of a quadratic cost is taken as {PIECES_PER_QUADRATIC} straight ones"
            )
            self.doubts.add(head, text)
        return _integral(head, points)

    def _compare_limits(self, table: Record, row: int, share: float) -> None:
        gen = self.costs.network.gen
        upper, lower = table.number("PMAX", np.inf), table.number("PMIN", -np.inf)
        excess = max(gen.pmax[row] - upper * share, lower * share - gen.pmin[row])
        if gen.status[row] > 0 and excess > _LIMIT_ROUNDING:
            text = "a dispatch table has tighter limits than its unit, but the case's limits hold"
            self.doubts.add(table, text)


def _polynomial(record: Record) -> Curve:
    rising = [record.number(name, 0) for name in ("COST", "COSTLIN", "COSTQUAD")]
    if factor := record.number("COSTEXP", 0):
        exponent = record.code("EXPN", range(_HIGHEST_EXPONENT + 1), 0)
        rising += [0.0] * (exponent + 1 - len(rising))
        rising[exponent] += factor
    return polynomial(rising[::-1])


def _integral(head: Record, points: list[tuple[float, float]]) -> Curve:
    """The cost whose slope runs straight between the points, and which is COST at the first."""
    power, slope = np.array(points).T
    if len(points) < 2 or (np.diff(power) < 0).any() or power[0] == power[-1]:
        raise head.error("a quadratic cost table needs two or more points, with rising MW")
    start = head.number("COST", 0)
    if len(points) == 2:
        (x0, y0), (x1, y1) = points
        square = (y1 - y0) / (x1 - x0) / 2
        return polynomial([square, y0 - 2 * square * x0, start - y0 * x0 + square * x0**2])
    knots = np.arange(len(points))
    places = np.linspace(0, knots[-1], PIECES_PER_QUADRATIC * knots[-1] + 1)
    power, slope = np.interp(places, knots, power), np.interp(places, knots, slope)
    areas = np.diff(power) * (slope[1:] + slope[:-1]) / 2
    return piecewise(zip(power.tolist(), np.cumsum([start, *areas]).tolist(), strict=True))


def _scaled(curve: Curve, share: float, factor: float) -> Curve:
    """The curve of P that is factor · share · curve(P / share)."""
    values = curve[4:]
    if curve[0] == POLYNOMIAL:
        degrees = range(len(values))[::-1]
        return polynomial(
            [c * factor * share ** (1 - n) for c, n in zip(values, degrees, strict=True)]
        )
    points = zip(values[0::2], values[1::2], strict=True)
    return piecewise((power * share, cost * share * factor) for power, cost in points)
