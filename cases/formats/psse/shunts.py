"""Switched shunts."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from eciopf.cases.formats.mfile.values import MAX_ELEMENTS
from eciopf.cases.formats.psse.grid import Grid
from eciopf.cases.formats.psse.layouts import SHUNT_BLOCKS
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.network import Floats

MOST_SHUNT_LEVELS = 200
LOCKED, STEPPED, CONTINUOUS = 0, 1, 2  # of MODSW; the higher ones regulate other devices' MVAr


@dataclass
class Range:
    """The MVAr that switched shunts can stand at. With no levels, it is continuous."""

    lower: float
    upper: float
    levels: list[float] | None


def shunt_range(record: Record) -> Range | None:
    """The range of one shunt; None if it is locked or has no blocks."""
    mode, blocks = record.code("MODSW", range(7), STEPPED), _blocks(record)
    if mode == LOCKED or not blocks:
        return None
    return Range(
        sum(count * min(step, 0) for count, step in blocks),
        sum(count * max(step, 0) for count, step in blocks),
        None if mode == CONTINUOUS else _levels(blocks, any_order=record.integer("ADJM", 0) == 1),
    )


@dataclass
class SwitchedShunts:
    """Switched shunts stand at their present value, and give their bus a range of Bs."""

    grid: Grid
    ranges: dict[int, Range] = field(default_factory=dict)  # as changes of the present MVAr

    def add(self, record: Record) -> None:
        bus, present = self.grid.bus(record, "I"), record.number("BINIT", 0)
        if any(record.field(name).startswith("'") for name in ("RMPCT", "BINIT")):
            raise record.error("RMIDNT is out of place; is the version in the first line right?")
        own = shunt_range(record)
        if not record.in_service():
            return
        bus["BS"] += present
        if own is None:
            return
        self._regulate(record, bus)
        known = self.ranges.setdefault(int(bus["BUS_I"]), Range(0, 0, [0]))
        known.lower += own.lower - present
        known.upper += own.upper - present
        had_steps = known.levels is not None and record.integer("MODSW", STEPPED) != CONTINUOUS
        known.levels = _sums(known.levels, own.levels and [level - present for level in own.levels])
        if had_steps and known.levels is None:
            text = f"a bus with over {MOST_SHUNT_LEVELS} shunt positions has a continuous range"
            self.grid.doubt(record, text)

    def _regulate(self, record: Record, bus: dict[str, float]) -> None:
        if record.integer("MODSW", STEPPED) not in (STEPPED, CONTINUOUS):
            text = "MODSW 3 to 6 are not modelled: the shunt has its range, but does not regulate"
            self.grid.doubt(record, text)
        elif band := self.grid.band(record, "VSWLO", "VSWHI", 1, 1):
            regulated = self.grid.regulated_bus(record, "SWREG") or bus["BUS_I"]
            control = {"bs_bus": regulated, "bs_vmin": band[0], "bs_vmax": band[1]}
            if {name: bus.setdefault(name, value) for name, value in control.items()} != control:
                self.grid.doubt(record, "the shunts of one bus all regulate as the first one does")

    def put_on_buses(self) -> Floats | None:
        """Set the ranges, and return the table of levels if a bus has uneven steps."""
        uneven = {}
        for number, known in self.ranges.items():
            bus = self.grid.buses[number].values
            bus["bs_min"], bus["bs_max"] = bus["BS"] + known.lower, bus["BS"] + known.upper
            steps = np.diff(known.levels or [])
            if len(steps) and np.allclose(steps, steps[0]):
                bus["bs_step"] = (known.upper - known.lower) / len(steps)
            elif len(steps):
                uneven[number] = np.clip(
                    np.add(known.levels or [], bus["BS"]), bus["bs_min"], bus["bs_max"]
                )
        if not uneven:
            return None
        shape = len(self.grid.tables["bus"]), max(map(len, uneven.values()))
        if math.prod(shape) > MAX_ELEMENTS:
            bus_record = self.grid.buses[next(iter(uneven))].record
            self.grid.doubt(bus_record, "shunts with uneven steps are too many, so are continuous")
            return None
        table = np.full(shape, np.nan)
        for row, number in enumerate(self.grid.buses):
            if number in uneven:
                table[row, : len(uneven[number])] = uneven[number]
        return table


def _blocks(record: Record) -> list[tuple[int, float]]:
    """The number of steps and the MVAr of one, for each block in service. A zero ends the list."""
    blocks = []
    for k in SHUNT_BLOCKS:
        count, step = record.integer(f"N{k}", 0), record.number(f"B{k}", 0)
        if count <= 0 or step == 0:
            break
        if record.in_service(f"S{k}"):
            blocks.append((count, step))
    return blocks


def _levels(blocks: list[tuple[int, float]], *, any_order: bool) -> list[float] | None:
    """The MVAr that a shunt can stand at, or None if there are too many."""
    if sum(count for count, _ in blocks) > MOST_SHUNT_LEVELS:
        return None
    if any_order:
        levels: list[float] | None = [0.0]
        for count, step in blocks:
            levels = _sums(levels, [k * step for k in range(count + 1)])
        return levels
    # Reactors and capacitors are each switched on in the file's order, and never together.
    steps = [step for count, step in blocks for _ in range(count)]
    return [
        0.0,
        *itertools.accumulate(step for step in steps if step < 0),
        *itertools.accumulate(step for step in steps if step > 0),
    ]


def _sums(first: list[float] | None, second: list[float] | None) -> list[float] | None:
    if first is None or second is None:
        return None
    sums = np.unique(np.add.outer(first, second).round(9))
    return sums.tolist() if len(sums) <= MOST_SHUNT_LEVELS else None
