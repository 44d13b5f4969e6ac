"""Transformers of two and three windings, in all of PSS/E's units.

PSS/E puts an ideal ratio between each winding's bus and the impedance, and the magnetising
admittance outside the ratio. The impedance is in per unit of the windings' own voltages, so NOMV
does not enter it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from eciopf.cases.errors import quoted
from eciopf.cases.formats.psse.branches import SELF_LOOP, ratings
from eciopf.cases.formats.psse.grid import Element, Grid
from eciopf.cases.formats.psse.lexer import Record, columns, parse_number
from eciopf.cases.formats.psse.sections import Entry
from eciopf.cases.network import ISOLATED, PQ, Floats
from eciopf.cases.network.admittance import Complexes

STAR_VOLTAGE_LIMITS = {"VMAX": 1.5, "VMIN": 0.5}  # a star point has no limits of its own
_PER_UNIT_OF_BUS, _KILOVOLTS = 1, 2  # of CW; 3 is per unit of NOMV
_SYSTEM_BASE, _LOAD_LOSS = 1, 3  # of CZ; 2 is per unit of the winding's MVA
_ADMITTANCE = 1  # of CM; 2 is the no-load loss and the exciting current
VOLTAGE_CONTROL, POWER_CONTROL = 1, 3  # of COD
_RATIO_CONTROLS, _ANGLE_CONTROLS = (1, 2), (3, 5)
STATUS_WITHOUT_WINDING = (4, 2, 3)
_LARGEST_RATIO = 2
PAIRS = ("1-2", "2-3", "3-1")


class Winding:
    """One winding's line, with its ratio in per unit of its bus's base voltage."""

    def __init__(self, record: Record, bus: dict[str, float], units: int) -> None:
        self.record, self.bus = record, bus
        self.shift = record.number("ANG", 0)
        self.control = abs(record.integer("COD", 0))  # a minus sign only suspends the control
        if units == _PER_UNIT_OF_BUS:
            self.unit = 1.0
        elif units == _KILOVOLTS:
            self.unit = 1 / self._base_kv("WINDV is in kV")
        else:
            self.unit = self.nominal_voltage()
        # Left out, a voltage in kV is the bus's own.
        self.neutral = 1 / self.unit if units == _KILOVOLTS else 1.0
        # MATPOWER's save2psse writes its 0 for a nominal ratio.
        is_given = record.number("WINDV", 0) != 0
        self.ratio = (record.positive("WINDV") if is_given else self.neutral) * self.unit

    def nominal_voltage(self) -> float:
        """NOMV in per unit of the bus's base voltage, which is what a NOMV of 0 stands for."""
        if self.record.number("NOMV", 0) == 0:
            return 1.0
        return self.record.positive("NOMV") / self._base_kv("NOMV is in kV")

    def _base_kv(self, reason: str) -> float:
        if self.bus["BASE_KV"] <= 0:
            raise self.record.error(f"{reason}, but bus {self.bus['BUS_I']:g} has no BASKV")
        return self.bus["BASE_KV"]

    def adjustment(self, grid: Grid, far_ratio: float, ends: list[float]) -> dict[str, float]:
        """The range of the branch's ratio or shift, and what it regulates.

        ``ends`` are the buses of all the transformer's windings.
        """
        record = self.record
        if record.integer("COD", 0) not in (VOLTAGE_CONTROL, *_ANGLE_CONTROLS, *range(-5, 1)):
            grid.doubt(record, "the winding does not regulate: only COD 1, 3 and 5 are modelled")
        if self.control in _RATIO_CONTROLS:
            name, scale = "tap", self.unit / far_ratio
            lower = record.number("RMI", 0.9 * self.neutral)
            upper = record.number("RMA", 1.1 * self.neutral)
        elif self.control in _ANGLE_CONTROLS:
            name, scale = "shift", 1.0
            lower, upper = record.number("RMI", 0), record.number("RMA", 0)
        else:
            return {}
        if lower > upper or (name == "tap" and lower <= 0):
            grid.doubt(record, "RMI and RMA are no range, so the winding is not adjustable")
            return {}
        if lower == upper:
            return {}
        values = {f"{name}_min": lower * scale, f"{name}_max": upper * scale}
        # PSS/E moves a phase shifter continuously, whatever its number of positions.
        if name == "tap" and "STEP" in record.columns:
            values["tap_step"] = abs(record.number("STEP", 0.00625))
        elif name == "tap" and (positions := record.integer("NTP", 33)) > 1:
            values["tap_step"] = (upper - lower) * scale / (positions - 1)
        return values | self._regulation(grid, ends)

    def _regulation(self, grid: Grid, ends: list[float]) -> dict[str, float]:
        record, control = self.record, self.record.integer("COD", 0)
        if control in _ANGLE_CONTROLS and (band := grid.band(record, "VMI", "VMA", 0.9, 1.1)):
            return {"shift_pmin": band[0], "shift_pmax": band[1]}
        if control != VOLTAGE_CONTROL or not (regulated := grid.regulated_bus(record, "CONT")):
            return {}
        if not (band := grid.band(record, "VMI", "VMA", 0.9, 1.1)):
            return {}
        # For a bus further away, a minus sign says that it is on this winding's side.
        is_near = regulated == self.bus["BUS_I"] or (
            regulated not in ends and record.text("CONT").startswith("-")
        )
        limits = {"tap_vmin": band[0], "tap_vmax": band[1]}
        return {"tap_bus": regulated, "tap_direction": 1 if is_near else -1, **limits}


@dataclass
class Transformers:
    """Adds transformers to a grid whose buses are complete."""

    grid: Grid
    complex_corrections: bool
    corrections: dict[int, tuple[Floats, Complexes]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Star points are numbered on from the next power of ten, as MATPOWER numbers them.
        self._last_star = 10 ** len(str(max(self.grid.buses, default=0)))
        self._lines: dict[tuple[frozenset[float], str], Element] = {}

    def add_correction(self, entry: Entry) -> None:
        """Read a table of the factors on an impedance, by ratio or by phase shift."""
        first, width = entry[0], 3 if self.complex_corrections else 2
        numbers = []
        for record in entry:
            for text in record.fields[record is first :]:
                if (number := parse_number(text or "0")) is None:
                    raise record.error(f"{quoted(text)} is not a number")
                numbers.append(number)
        settings, factors = [], []
        for start in range(0, len(numbers), width):
            setting, *factor = numbers[start : start + width]
            if not any(factor):
                break
            settings.append(setting)
            factors.append(complex(*factor))
        if settings != sorted(settings):
            raise first.error("the ratios or angles of an impedance correction table must rise")
        if settings:
            self.corrections[first.integer("I")] = np.array(settings), np.array(factors)

    def add(self, entry: Entry) -> None:
        head, impedances, *lines = entry
        units = head.code("CW", range(1, 4), _PER_UNIT_OF_BUS)
        windings = [
            Winding(line, self.grid.bus(head, end), units)
            for line, end in zip(lines, "IJK", strict=False)
        ]
        if len({winding.bus["BUS_I"] for winding in windings}) < len(windings):
            if len(windings) == 3:
                raise head.error("two windings of the transformer are at the same bus")
            self.grid.doubt(head, SELF_LOOP)
            return
        if len(windings) == 2:
            branches = [self._two_windings(head, impedances, *windings)]
        else:
            branches = self._three_windings(entry, windings)
        admittance = self._magnetising(head, impedances, windings[0])
        branches[0] |= {"g_from": admittance.real, "b_from": admittance.imag}
        for values in branches:
            element = Element(entry, values, head.text("NAME"), head.text("CKT", "1"))
            self.grid.tables["branch"].append(element)

    def add_adjustment(self, record: Record) -> None:
        """Up to version 27, a record of its own gives a branch with a RATIO its control."""
        if not self._lines:
            self._lines = {
                (frozenset((e.values["F_BUS"], e.values["T_BUS"])), e.circuit.upper()): e
                for e in self.grid.tables["branch"]
            }
        ends: list[float] = [self.grid.bus_number(record, end) for end in "IJ"]
        line = self._lines.get((frozenset(ends), record.text("CKT", "1").upper()))
        if line is None or "TAP" not in line.values:
            self.grid.doubt(record, "the adjustment is left out: its branch is no transformer")
            return
        values = line.values
        turns = record.number("RMI", 0.9) > 0 and record.number("RMA", 1.1) <= _LARGEST_RATIO
        control = (VOLTAGE_CONTROL if turns else POWER_CONTROL) * (
            1 if record.in_service("CNTRL") else -1
        )
        # With the fields that later versions add to it, the record is a winding's.
        completed = replace(
            record,
            fields=[str(values["TAP"]), str(values["SHIFT"]), str(control), *record.fields],
            columns=columns(f"WINDV ANG COD {' '.join(record.columns)}"),
        )
        winding = Winding(completed, self.grid.buses[int(values["F_BUS"])].values, _PER_UNIT_OF_BUS)
        factor = self.correction(winding).real
        values |= {"BR_R": values["BR_R"] * factor, "BR_X": values["BR_X"] * factor}
        values |= winding.adjustment(self.grid, 1.0, ends)
        line.entry += (record,)

    def _two_windings(
        self, head: Record, impedances: Record, first: Winding, second: Winding
    ) -> dict[str, float]:
        impedance = self._impedance(head, impedances, "1-2") * self.correction(first)
        values = self._branch(first, second.bus["BUS_I"], impedance, second.ratio)
        values |= first.adjustment(self.grid, second.ratio, [second.bus["BUS_I"]])
        return values | {"BR_STATUS": head.in_service()}

    def _three_windings(self, entry: Entry, windings: list[Winding]) -> list[dict[str, float]]:
        head, impedances = entry[:2]
        between = [self._impedance(head, impedances, pair) for pair in PAIRS]
        factors = [self.correction(winding) for winding in windings]
        if head.code("ZCOD", range(2), 0):  # the tables correct the impedances between the buses
            between, factors = [z * f for z, f in zip(between, factors, strict=True)], [1, 1, 1]
        status = head.code("STAT", range(5), 1)
        closed = [status not in (0, without) for without in STATUS_WITHOUT_WINDING]
        is_fed = any(
            on and winding.bus["BUS_TYPE"] != ISOLATED
            for on, winding in zip(closed, windings, strict=True)
        )
        star = self._add_star(entry, windings, is_fed)
        ends = [winding.bus["BUS_I"] for winding in windings]
        branches = []
        for k, winding in enumerate(windings):
            leg = (between[k] + between[k - 1] - between[k - 2]) / 2
            if abs(leg) < 1e-9 * max(map(abs, between)):  # what rounding leaves of a leg of zero
                leg = 0
            values = self._branch(winding, star, leg * factors[k], 1.0)
            values |= winding.adjustment(self.grid, 1.0, ends)
            branches.append(values | {"BR_STATUS": closed[k], "transformer": star})
        return branches

    def _add_star(self, entry: Entry, windings: list[Winding], is_fed: bool) -> int:
        head, impedances = entry[:2]
        self._last_star += 1
        vm, va = impedances.number("VMSTAR", 1), impedances.number("ANSTAR", 0)
        if vm <= 0 or (vm, va) == (1, 0):  # the defaults may be far from the voltages around
            first = windings[0]
            vm, va = first.bus["VM"] / first.ratio, first.bus["VA"] - first.shift
        values = {
            **{name: windings[0].bus[name] for name in ("BUS_AREA", "ZONE", "BASE_KV")},
            **STAR_VOLTAGE_LIMITS,
            "BUS_I": self._last_star,
            "BUS_TYPE": PQ if is_fed else ISOLATED,
            "VM": vm,
            "VA": va,
            "internal": 1,
        }
        ends = "-".join(f"{winding.bus['BUS_I']:.0f}" for winding in windings)
        self.grid.add_star(Element(entry, values, f"star {ends} {head.text('CKT', '1')}"))
        return self._last_star

    def _branch(
        self, winding: Winding, far_bus: float, impedance: complex, far_ratio: float
    ) -> dict[str, float]:
        """A branch has one ratio. Moving the far one across scales the impedance by its square."""
        return {
            "F_BUS": winding.bus["BUS_I"],
            "T_BUS": far_bus,
            "BR_R": impedance.real * far_ratio**2,
            "BR_X": impedance.imag * far_ratio**2,
            "TAP": winding.ratio / far_ratio,
            "SHIFT": winding.shift,
            **ratings(winding.record),
        }

    def _impedance(self, head: Record, record: Record, pair: str) -> complex:
        """The impedance between two windings, on the system's MVA base."""
        units = head.code("CZ", range(1, 4), _SYSTEM_BASE)
        resistance, reactance = record.number(f"R{pair}", 0), record.number(f"X{pair}")
        if units == _SYSTEM_BASE:
            return complex(resistance, reactance)
        base = record.positive(f"SBASE{pair}", self.grid.base_mva)
        if units == _LOAD_LOSS:
            resistance /= 1e6 * base
            if abs(reactance) < abs(resistance):
                raise record.error(
                    f"with CZ 3, R{pair} is a loss in W that gives a resistance of {resistance:g} "
                    f"p.u., but X{pair}, the whole impedance, is only {reactance:g}"
                )
            reactance = math.copysign(math.sqrt(reactance**2 - resistance**2), reactance)
        return complex(resistance, reactance) * self.grid.base_mva / base

    def _magnetising(self, head: Record, impedances: Record, first: Winding) -> complex:
        """The magnetising admittance, on the system's MVA base and the first bus's voltage."""
        given = complex(head.number("MAG1", 0), head.number("MAG2", 0))
        if head.code("CM", range(1, 3), _ADMITTANCE) == _ADMITTANCE or not given:
            return given
        loss = given.real / 1e6
        apparent = abs(given.imag) * impedances.positive("SBASE1-2", self.grid.base_mva)
        if 0 < apparent < abs(loss):
            text = "the exciting current is too small for the no-load loss; only the loss is kept"
            self.grid.doubt(head, text)
        reactive = math.sqrt(max(apparent**2 - loss**2, 0))
        return complex(loss, -reactive) / self.grid.base_mva / first.nominal_voltage() ** 2

    def correction(self, winding: Winding) -> complex:
        """The factor on the impedance at the winding's present ratio or shift."""
        number = winding.record.integer("TAB", 0)
        if number not in self.corrections:
            if number:
                text = "TAB names no impedance correction table, so none is applied"
                self.grid.doubt(winding.record, text)
            return 1
        settings, factors = self.corrections[number]
        are_ratios = settings[0] > 0 and settings[-1] <= _LARGEST_RATIO
        by_angle = winding.control in _ANGLE_CONTROLS or not are_ratios
        return complex(np.interp(winding.shift if by_angle else winding.ratio, settings, factors))
