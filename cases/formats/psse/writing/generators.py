"""The records of generators, and the bus types that go with them.

To PSS/E, the units at a bus of type 1 are off. So a bus whose units hold no voltage is written with
type 2, and their records say why they do not: they stand at a limit, or their MVAr is fixed.
"""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict

import numpy as np

from eciopf.cases.formats.psse.generators import (
    AT_POWER_FACTOR,
    INFEED,
    WITHIN_LIMITS,
    WITHIN_POWER_FACTOR,
)
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.solved_state import limited_buses, solved_buses
from eciopf.cases.formats.psse.writing.changes import Ids, Row
from eciopf.cases.formats.psse.writing.job import Job
from eciopf.cases.network import PQ, PV, REFERENCE
from eciopf.cases.network.limits import reactive_limits
from eciopf.cases.network.topology import regulated_buses, topology

_SOLVED_TO = 1e-5  # MW, MVAr or p.u.
_LAST_DIGITS = 1e-9


class Plants:
    """Writes the units. ``types`` is the IDE of each bus, by its number."""

    def __init__(self, job: Job) -> None:
        self.job, network = job, job.network
        bus, topo = network.bus, topology(network)
        self._running = topo.gen_on
        self._regulated = regulated_buses(network, topo)
        self._limits = reactive_limits(network, network.gen.pg)
        idle = np.isin(bus.id, network.gen.bus[topo.gen_on]) & (bus.type == PQ)
        types = np.where(idle, PV, bus.type)
        as_written = dataclasses.replace(network, bus=dataclasses.replace(bus, type=types))
        self._is_solved = solved_buses(network)
        self._idle = idle & ~limited_buses(as_written)
        has_record = np.isin(bus.id, network.gen.bus)
        has_unit = np.isin(topo.island, topo.island[topo.gen_bus[topo.gen_on]])
        # A converter needs no type to hold a voltage, or to balance an island that has no unit.
        needless = ((bus.type == PV) & ~has_record) | ((bus.type == REFERENCE) & ~has_unit)
        for row in job.rows["bus"]:
            if "type" in row.pending and needless[row.index] and (row.element or row["type"] == PV):
                types[row.index] = PQ
            elif row.element and "type" not in row.pending:
                # The file's own type stands, unless its units would then be read as off.
                stated = int(row.element.values["BUS_TYPE"])
                if stated != PQ or not idle[row.index] or self._is_solved[row.index]:
                    types[row.index] = stated
        self._retyped = {row["id"] for row in job.rows["bus"] if "type" in row.pending}
        self.types = dict(zip(bus.id.tolist(), types.tolist(), strict=True))

    def write(self) -> None:
        job, rows = self.job, self.job.rows["gen"]
        ids = Ids((row["bus"], row.circuit) for row in rows if self._has_record(row))
        shares = self._shares_of_solution()
        for row in rows:
            if row.element and not self._has_record(row):
                if self._is_implied(row):
                    continue
                row.renew("gen")
            (record,) = row.entry or job.draft.add("generator")
            if row.take("bus"):
                unit = ids.new(row["bus"], row.circuit)
                job.draft.set(record, {"I": job.number(row["bus"]), "ID": unit})
            self._write_active_power(row, record)
            self._write_voltage(row, record)
            self._write_reactive_power(row, record)
            job.draft.set(record, shares.get(row.index, {}))
            job.write_name(row, record)

    def _shares_of_solution(self) -> dict[int, dict[str, float]]:
        """The fields by which plants that hold one bus divide their MVAr as an optimum does."""
        job, fields = self.job, dict[int, dict[str, float]]()
        groups: defaultdict[int, defaultdict[float, list[Row]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for row in job.rows["gen"]:
            regulates = not row["q_fixed"] and job.buses[row["bus"]]["type"] == PV
            if self._running[row.index] and regulates:
                groups[self._regulated[row.index]][row["bus"]].append(row)
        for plants in (plants for plants in groups.values() if len(plants) > 1):
            has_moved = any("qg" in row.pending for units in plants.values() for row in units)
            if not (has_moved and all(self._is_solved[job.buses[bus].index] for bus in plants)):
                continue
            output = np.array([sum(row["qg"] for row in units) for units in plants.values()])
            weight = np.array([max(row["q_share"] for row in units) for units in plants.values()])
            if np.abs(output - output.sum() * weight / weight.sum()).max() < _SOLVED_TO:
                continue
            are_alike = (output > 0).all() or (output < 0).all()
            job.note(
                "plants that hold one bus are given the RMPCT of their MVAr"
                if are_alike
                else "plants that hold one bus with MVAr of both signs each hold their own instead"
            )
            for (bus, units), reactive in zip(plants.items(), output.tolist(), strict=True):
                values: dict[str, float] = {"IREG": 0, "VS": job.buses[bus]["vm"]}
                if are_alike:
                    values = {"RMPCT": 100 * reactive / float(output.sum())}
                fields |= {row.index: values for row in units}
        return fields

    @staticmethod
    def _has_record(row: Row) -> bool:
        return row.element is not None and "PG" in row.element.record.columns

    def _is_implied(self, row: Row) -> bool:
        """Whether the unit that was added to a swing bus will be added again on reading."""
        bus = self.job.buses[row["bus"]]
        if row.pending - {"pg", "qg", "vg"} or self.types[row["bus"]] != REFERENCE:
            return False
        if abs(row["vg"] - bus["vm"]) > 1e-12:
            return False
        row.pending.clear()
        return True

    def _write_active_power(self, row: Row, record: Record) -> None:
        job = self.job
        # Results have a 0 for a unit that is off, where the file has what it would give.
        if row.element and not self._running[row.index] and row["pg"] == row["qg"] == 0:
            row.take("pg", "qg")
        # A .rop file holds a unit like this, which says nothing of its limits.
        is_held = row.element and row["pmin"] == row["pmax"] == row.element.values["PG"]
        if is_held and row.take("pmin", "pmax"):
            job.note("a unit that is held at its stored MW keeps the limits of its record")
        job.draft.set(record, row.taken(PG="pg", PT="pmax", PB="pmin", MBASE="mbase"))
        if not record.number("MBASE", 1) > 0 and row.element is None:
            job.draft.set(record, {"MBASE": float(job.network.base_mva)})
        if row.take("status") or self.types[row["bus"]] in (PV, REFERENCE):
            job.draft.set(record, {"STAT": int(row["status"] > 0)})

    def _write_voltage(self, row: Row, record: Record) -> None:
        job = self.job
        job.draft.set(record, row.taken(VS="vg", RMPCT="q_share"))
        if row.take("regulated_bus") or row["bus"] in self._retyped:
            named = job.grid.bus_number(record, "IREG", 0)
            is_swing = self.types[row["bus"]] == REFERENCE
            remote = 0 if is_swing else job.number(row["regulated_bus"])
            if row.element and is_swing and not math.isnan(row["regulated_bus"]):
                job.note("a unit at the new swing bus is written as holding its present voltage")
                job.draft.set(record, {"VS": job.buses[row["bus"]]["vm"]})
            if remote or named != job.number(row["bus"]):
                job.draft.set(record, {"IREG": remote})

    def _must_be_fixed(self, row: Row, record: Record) -> bool:
        """Whether a unit at a bus of type 1 must be given fixed MVAr, for want of a better way."""
        bus = self.job.buses[row["bus"]]
        if not (self._idle[bus.index] and self._running[row.index] and row["q_fixed"] == 0):
            return False
        if self.types[row["bus"]] == PQ:
            return False
        regulated = row.element and bus.element and bus.element.values["BUS_TYPE"] != PQ
        if not (regulated or bus["q_limited"]):
            return True
        if self._is_solved[bus.index]:
            voltage = float(self.job.network.bus.vm[self._regulated[row.index]])
            if abs(row["vg"] - voltage) > _SOLVED_TO:
                self.job.note("a unit that holds no voltage is written as holding its present one")
            self.job.draft.set(record, {"VS": voltage})
        # A plant at a limit is read so again, or else regulates as it would in PSS/E.
        return not (bus["q_limited"] or self._is_solved[bus.index])

    def _write_reactive_power(self, row: Row, record: Record) -> None:
        is_edited = row.take("qmin", "qmax", "q_fixed", "q_ratio", "q_ratio_max")
        has_moved = row.take("qg") or (
            row.element and record.number("PG", 0) != row.element.values["PG"]
        )
        qg, ratio, mode = row["qg"], row["q_ratio"], record.integer("WMOD", 0)
        lower, upper = (float(limit[row.index]) for limit in self._limits)
        values: dict[str, float] = {"QG": qg, "QT": upper, "QB": lower}
        keeps_ratio = abs(qg - ratio * row["pg"]) < _SOLVED_TO
        if self._must_be_fixed(row, record) or (is_edited and row["q_fixed"] and not keeps_ratio):
            if lower != upper:
                self.job.note("a unit with fixed MVAr is written with both limits at that value")
            values |= {"QT": qg, "QB": qg, "WMOD": mode * (mode == WITHIN_LIMITS)}
        elif not is_edited:
            values = self._solved_output(row, record, values) if has_moved else {}
            if not (keeps_ratio or math.isnan(ratio)) and self._running[row.index]:
                self.job.note("a unit of WMOD 3 will be read with the MVAr of its power factor")
        elif keeps_ratio:
            values |= {"QT": qg, "QB": qg, "WMOD": AT_POWER_FACTOR, "WPF": power_factor(1, ratio)}
        elif not math.isnan(row["q_ratio_max"]):
            values |= {"WMOD": WITHIN_POWER_FACTOR, "WPF": power_factor(1, row["q_ratio_max"])}
        else:
            values["WMOD"] = mode * (mode == WITHIN_LIMITS)
            if not math.isnan(ratio):
                row.pending.add("q_ratio")
            if lower == upper == qg:  # or the unit would be read as holding no voltage
                values["QG"] += _LAST_DIGITS * max(abs(qg), 1)
        self.job.draft.set(record, values)

    @staticmethod
    def _solved_output(row: Row, record: Record, values: dict[str, float]) -> dict[str, float]:
        """The fields that follow a new QG, in a unit whose limits were not edited."""
        assert row.element is not None
        qg = row["qg"]
        has_new_limits = abs(row["pg"] - row.element.values["PG"]) > _SOLVED_TO
        if has_new_limits and not math.isnan(row["q_ratio_max"]):
            return values
        if not row["q_fixed"] or record.integer("WMOD", 0) == INFEED:
            return {"QG": qg}
        if abs(qg - row.element.values["QG"]) < _SOLVED_TO:
            return {}
        return dict.fromkeys(values, qg)


def power_factor(active: float, reactive: float) -> float:
    """As PSS/E gives it: negative where the two powers differ in sign."""
    if not reactive:
        return 1.0
    return math.copysign(active / math.hypot(active, reactive), active * reactive)
