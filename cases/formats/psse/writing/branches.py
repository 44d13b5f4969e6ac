"""The records of lines, switching devices and transformers."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.sections import Entry
from eciopf.cases.formats.psse.transformers import (
    PAIRS,
    POWER_CONTROL,
    STATUS_WITHOUT_WINDING,
    VOLTAGE_CONTROL,
    Winding,
)
from eciopf.cases.formats.psse.writing.changes import Ids, Row
from eciopf.cases.formats.psse.writing.draft import CannotEditError
from eciopf.cases.formats.psse.writing.equivalents import IMPEDANCES, SHUNTS
from eciopf.cases.formats.psse.writing.job import Job
from eciopf.cases.network.admittance import (
    TINY_IMPEDANCE,
    Complexes,
    branch_admittances,
    end_shunts,
)
from eciopf.cases.network.limits import ratings
from eciopf.cases.network.taps import tap_positions
from eciopf.cases.network.topology import in_service

_TAP_RANGE, _SHIFT_RANGE = ("tap_min", "tap_max", "tap_step"), ("shift_min", "shift_max")
_TAP_BAND = ("tap_bus", "tap_vmin", "tap_vmax", "tap_direction")
_SHIFT_BAND = ("shift_pmin", "shift_pmax")
_RATINGS = {"RATE1": "rate_a", "RATE2": "rate_b", "RATE3": "rate_c"}
_TRACE = 1e-12  # p.u.
_MOST_POSITIONS = 9999
_TWO_WINDINGS = (None, 3, None, 2)  # the number of fields in each line


def _take(legs: list[Row], *columns: str) -> bool:
    return sum(leg.take(*columns) for leg in legs) > 0


class Branches:
    """Writes the branches, and leaves the shunts that they cannot hold to the buses."""

    def __init__(self, job: Job) -> None:
        self.job, self.draft = job, job.draft
        self._shunts, self._in_service = end_shunts(job.network), in_service(job.network).branch
        self._has_transformers = job.draft.raw.version >= 28
        rows = job.rows["branch"]
        for row in rows:
            if row.element and not self._fits(row):
                self.draft.remove(row.entry)
                row.renew("branch")
        self._ids = Ids((self._place([row]), row.circuit) for row in rows if row.element)

    def write(self) -> None:
        job, rows = self.job, self.job.rows["branch"]
        legs = {k: star for star, members in job.stars.items() for k in members}
        if job.source is None:
            self._write_rating_units()
        for row in rows:
            if row.index in legs:
                members = [rows[k] for k in job.stars[legs[row.index]]]
                if row is members[0]:
                    self._write_three_windings(members, job.buses[legs[row.index]])
            elif len(row.entry) == 5:
                raise CannotEditError("cannot hold a three-winding transformer in its new form")
            elif row["from_bus"] == row["to_bus"]:
                self._write_as_shunt(row)
            elif self._is_transformer(row):
                self._write_two_windings(row)
            else:
                self._write_line(row)

    def _is_transformer(self, row: Row) -> bool:
        if row.element:
            return "WINDV" in row.entry[-1].columns
        start, end = (self.job.buses[row[name]]["base_kv"] for name in ("from_bus", "to_bus"))
        return self._has_transformers and (self._has_turns(row) or start != end)

    @staticmethod
    def _has_turns(row: Row) -> bool:
        has_range = row["tap_min"] < row["tap_max"] or row["shift_min"] < row["shift_max"]
        return row["tap"] not in (0, 1) or row["shift"] != 0 or has_range

    def _fits(self, row: Row) -> bool:
        """Whether the row's record is still of the right kind."""
        if self._is_transformer(row) or not self._has_transformers:
            return True
        is_switch = "R" not in row.entry[0].columns
        needs_line = not row.pending.isdisjoint(("r", *SHUNTS))
        if is_switch and "RSETNAM" in row.entry[0].columns:
            needs_line |= not row.pending.isdisjoint(_RATINGS.values())
        return not self._has_turns(row) and not (is_switch and needs_line)

    @staticmethod
    def _place(legs: list[Row]) -> frozenset[float]:
        return frozenset(leg[end] for leg in legs for end in ("from_bus", "to_bus"))

    def _write_identity(self, legs: list[Row], head: Record, ends: list[float]) -> None:
        if _take(legs, "from_bus", "to_bus"):
            buses = dict(zip("IJK", map(self.job.number, ends), strict=False))
            self.draft.set(head, {**buses, "CKT": self._ids.new(frozenset(ends), legs[0].circuit)})
        self.job.write_name(legs[0], head)

    def _is_closed(self, row: Row) -> bool:
        """PSS/E refuses a branch in service at an isolated bus."""
        return row["status"] != 0 if row.element else bool(self._in_service[row.index])

    def _write_rating_units(self) -> None:
        """The first line says for all transformers, and for all lines, if ratings are currents."""
        rows, is_rated = self.job.rows["branch"], ratings(self.job.network) < np.inf
        for flag, is_transformer in (("XFRRAT", True), ("NXFRAT", False)):
            alike = [row for row in rows if self._is_transformer(row) == is_transformer]
            rated = [row for row in alike if is_rated[row.index]]
            are_currents = bool(rated) and all(row["rates_current"] for row in rated)
            self.draft.set(self.draft.raw.header, {flag: int(are_currents)})
            for row in alike:
                if are_currents or not is_rated[row.index]:
                    row.take("rates_current")

    def _write_ratings(self, row: Row, record: Record) -> None:
        values = row.taken(**_RATINGS)
        if row.take("rate_emergency") and not math.isnan(row["rate_emergency"]):
            self.job.note("an emergency rating is written as the second rating, RATE_B")
            values["RATE2"] = row["rate_emergency"]
        self.draft.set(
            record, {name: rate if rate < np.inf else 0.0 for name, rate in values.items()}
        )

    def _impedance(self, row: Row) -> complex:
        if row["r_asym"] or row["x_asym"]:
            self.job.note("an asymmetric impedance is written as its mean")
        return complex(row["r"] + row["r_asym"] / 2, row["x"] + row["x_asym"] / 2)

    def _end_shunts(self, row: Row, charging: float) -> tuple[complex, complex]:
        """The admittances at the two buses, besides this much of the charging."""
        at_from, behind_tap, at_to = (complex(shunt[row.index]) for shunt in self._shunts)
        half = 0.5j * charging
        return at_from + (behind_tap - half) / (row["tap"] or 1) ** 2, at_to - half

    def _write_as_shunt(self, row: Row) -> None:
        self.job.note("a branch from a bus to itself is written as a fixed shunt")
        self.job.moved_shunts[row["from_bus"]] += complex(self._total_admittances[row.index])
        row.pending.clear()

    @cached_property
    def _total_admittances(self) -> Complexes:
        network = self.job.network
        return np.asarray(network.base_mva * np.sum(branch_admittances(network), axis=0))

    def _write_line(self, row: Row) -> None:
        record = row.entry[0] if row.element else self.draft.add("branch")[0]
        self._write_identity([row], record, [row["from_bus"], row["to_bus"]])
        self._write_ratings(row, record)
        values: dict[str, float] = {"STAT": int(self._is_closed(row))} if row.take("status") else {}
        if row.take(*IMPEDANCES):
            impedance = self._impedance(row)
            # With no resistance at all, so small a reactance would be read as none.
            is_small = 0 < abs(impedance.imag) <= self.draft.raw.zero_impedance_threshold
            least = _TRACE if is_small and "R" in record.columns else 0.0
            values |= {"R": impedance.real or least, "X": impedance.imag}
            self._drop_corrections(row.entry[1:])
        if row.take(*SHUNTS) or (row["g"] and "tap" in row.pending):
            start, end = self._end_shunts(row, row["b"])
            values |= {"B": row["b"], "GI": start.real, "BI": start.imag}
            values |= {"GJ": end.real, "BJ": end.imag}
        if row.take("tap", "shift") and not self._has_transformers:
            values |= {"RATIO": row["tap"] or float(row["shift"] != 0), "ANGLE": row["shift"]}
            self._warn_of_corrections(row.entry[1:])
        self.draft.set(record, values)

    def _write_two_windings(self, row: Row) -> None:
        entry = row.entry or self.draft.add("transformer", _TWO_WINDINGS)
        self._write_identity([row], entry[0], [row["from_bus"], row["to_bus"]])
        if row.take("status"):
            self.draft.set(entry[0], {"STAT": int(self._is_closed(row))})
        if self._write_windings([row], entry):
            impedance = self._impedance(row)
            if not impedance:
                self.job.note(
                    f"an ideal transformer is given a reactance of {TINY_IMPEDANCE:g} p.u."
                )
            self._write_impedance(entry[1], PAIRS[0], impedance or TINY_IMPEDANCE * 1j)
            self.draft.set(entry[3], {"WINDV": 1.0})

    def _write_three_windings(self, legs: list[Row], star: Row) -> None:
        if any(leg.entry != star.entry for leg in legs):
            raise CannotEditError("cannot hold a three-winding transformer in its new form")
        legs.sort(key=lambda leg: leg.old_index)
        entry = legs[0].entry or self.draft.add("transformer")
        self._write_identity(legs, entry[0], [leg["from_bus"] for leg in legs])
        if _take(legs, "status", "transformer"):
            self.draft.set(entry[0], {"STAT": self._status_code(legs)})
        if star.take("vm", "va"):
            self.draft.set(entry[1], {"VMSTAR": star["vm"], "ANSTAR": star["va"]})
        if self._write_windings(legs, entry):
            own = [self._impedance(leg) for leg in legs]
            for k, pair in enumerate(PAIRS):
                self._write_impedance(entry[1], pair, own[k] + own[(k + 1) % 3])

    def _status_code(self, legs: list[Row]) -> int:
        opened = [k for k, leg in enumerate(legs) if not self._is_closed(leg)]
        if len(opened) == 2:
            self.job.note("a transformer with two of its three windings open is written as off")
        return 0 if len(opened) > 1 else STATUS_WITHOUT_WINDING[opened[0]] if opened else 1

    def _write_impedance(self, record: Record, pair: str, impedance: complex) -> None:
        self.draft.set(record, {f"R{pair}": impedance.real, f"X{pair}": impedance.imag})
        if not record.number(f"SBASE{pair}", 0):
            self.draft.set(record, {f"SBASE{pair}": float(self.job.network.base_mva)})

    def _write_windings(self, legs: list[Row], entry: Entry) -> bool:
        """Write the windings' lines, and return whether the caller must write the impedances.

        A new ratio or shift is given in the record's own units. After any other change, the whole
        record is in per unit of the buses and of the system's base.
        """
        head, _, *lines = entry
        ends = [self.job.buses[end] for end in self._place(legs)]
        is_rebased = any(
            end.element and end["base_kv"] != end.element.values["BASE_KV"] for end in ends
        )
        anew = _take(legs, *IMPEDANCES, *SHUNTS) or is_rebased
        anew |= any(not leg.pending.isdisjoint((*_TAP_RANGE, *_SHIFT_RANGE)) for leg in legs)
        if anew:
            self.draft.set(head, {"CW": 1, "CZ": 1, "CM": 1})
            self._drop_corrections(tuple(lines))
            self._write_magnetising(legs, head)
        for leg, line in zip(legs, lines, strict=False):
            self._write_ratings(leg, line)
            if leg.take("tap") or anew:
                self.draft.set(line, {"WINDV": (leg["tap"] or 1.0) / self._unit(leg, line, anew)})
                self._warn_of_corrections((line,))
            if leg.take("shift"):
                self.draft.set(line, {"ANG": leg["shift"]})
                self._warn_of_corrections((line,))
            self._write_control(leg, line, anew)
        return anew

    def _unit(self, leg: Row, line: Record, anew: bool) -> float:
        """The branch's ratio for a WINDV of 1."""
        if anew:
            return 1.0
        head, buses = leg.entry[0], self.job.grid.buses
        units = head.integer("CW", 1)
        unit = Winding(line, buses[int(leg["from_bus"])].values, units).unit
        if len(leg.entry) == 4:
            unit /= Winding(leg.entry[3], buses[int(leg["to_bus"])].values, units).ratio
        return unit

    def _write_magnetising(self, legs: list[Row], head: Record) -> None:
        """A transformer has one shunt, at its first bus."""
        shunts = [(leg, *self._end_shunts(leg, 0)) for leg in legs]
        self.draft.set(head, {"MAG1": shunts[0][1].real, "MAG2": shunts[0][1].imag})
        others = [(leg, leg["from_bus"], shunt) for leg, shunt, _ in shunts[1:]]
        others += [(leg, leg["to_bus"], shunt) for leg, _, shunt in shunts]
        for leg, bus, shunt in others:
            if shunt and self._in_service[leg.index]:
                self.job.moved_shunts[bus] += shunt * self.job.network.base_mva
        if any(shunt for *_, shunt in others):
            self.job.note(
                "a transformer's shunt is written as a fixed one, except at its first bus"
            )

    def _drop_corrections(self, lines: Entry) -> None:
        for line in lines:
            if line.integer("TAB", 0):
                self.job.note("an edited transformer is written without its impedance correction")
                self.draft.set(line, {"TAB": 0})

    def _warn_of_corrections(self, lines: Entry) -> None:
        if any(line.integer("TAB", 0) for line in lines):
            self.job.note(
                "a ratio or shift has moved, and on reading its table TAB will correct the "
                "impedance, so that the stored state is no longer exact"
            )

    def _write_control(self, leg: Row, line: Record, anew: bool) -> None:
        """A winding adjusts either its ratio or its shift. A negative COD suspends the control."""
        values: dict[str, float] = {}
        limits: tuple[str, ...]
        band: tuple[str, ...]
        if 0 < leg["tap_min"] < leg["tap_max"] < np.inf:
            code, limits, band = VOLTAGE_CONTROL, _TAP_RANGE, _TAP_BAND
            count, upper = _MOST_POSITIONS, leg["tap_max"]
            has_few = upper - leg["tap_min"] < (count - 1) * leg["tap_step"]
            positions = tap_positions(self.job.network, leg.index) if has_few else None
            if positions is not None and len(positions) > 1:
                count, upper = len(positions), float(positions[-1])
            ranges = {"RMI": leg["tap_min"], "RMA": upper, "NTP": count}
            if regulated := self.job.number(leg["tap_bus"]):
                side = -1 if leg["tap_direction"] > 0 else 1
                values = {"CONT": side * regulated, "VMI": leg["tap_vmin"], "VMA": leg["tap_vmax"]}
        elif -np.inf < leg["shift_min"] < leg["shift_max"] < np.inf:
            code, limits, band = POWER_CONTROL, _SHIFT_RANGE, _SHIFT_BAND
            ranges = {"RMI": leg["shift_min"], "RMA": leg["shift_max"]}
            if leg["shift_pmin"] <= leg["shift_pmax"]:
                values = {"VMI": leg["shift_pmin"], "VMA": leg["shift_pmax"]}
        else:
            if anew:
                leg.take(*_TAP_RANGE, *_SHIFT_RANGE, *_TAP_BAND, *_SHIFT_BAND, "tap_to_side")
                self.draft.set(line, {"COD": 0, "RMI": 0.9, "RMA": 1.1})
            return
        is_new_range = leg.take(*limits)
        if anew:
            self.draft.set(line, ranges)
        if leg.take(*band) or (is_new_range and abs(line.integer("COD", 0)) != code):
            self.draft.set(line, {"COD": code if values else -code, **values})
