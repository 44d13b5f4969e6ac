"""Two-terminal DC lines, as transfers that are fixed at their schedule.

Voltages are in kV, currents in kA and resistances in ohms, so that products are in MW.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from eciopf.cases.formats.psse.generators import reactive_ratio
from eciopf.cases.formats.psse.grid import Element, Grid
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.sections import Entry

_POWER_ORDER = 1  # of MDC; 2 orders a current
HOLDS_DC_VOLTAGE, HOLDS_POWER = 1, 2  # of TYPE
HOLDS_AC_VOLTAGE, HOLDS_POWER_FACTOR = 1, 2  # of MODE
_ANGLE_ROUNDING = 0.5  # degrees
_BRIDGE = 3 * math.sqrt(2) / math.pi  # a bridge's DC voltage at no load, per kV of AC
_LOSS_PASSES = 30


class _Bridges:
    """A line-commutated converter, at the stored voltage of its bus and its stored tap."""

    def __init__(self, grid: Grid, record: Record, *, rectifies: bool) -> None:
        self.grid, self.record = grid, record
        self.count, self.no_load = abs(record.number("NB")), 0.0
        if self.count:
            turns = record.positive("TR", 1) / record.positive("TAP", 1)
            ac_voltage = grid.bus(record, "IP")["VM"] * record.positive("EBAS") * turns
            self.no_load = self.count * _BRIDGE * ac_voltage
        else:
            grid.doubt(record, "NB is 0, so the converter is taken as an ideal one, at ANMN")
        self.smallest_angle = math.radians(min(abs(record.number("ANMN")), 89))
        # Per kA, the DC voltage that the overlap of the valves and the resistance each take.
        self.overlap = self.count * 3 / math.pi * abs(record.number("XC"))
        self.resistance = self.count * 2 * record.number("RC") * (1 if rectifies else -1)

    def highest_voltage(self) -> _Source:
        """The DC voltage at the smallest firing or extinction angle."""
        return _Source(self.no_load * math.cos(self.smallest_angle), self.overlap + self.resistance)

    def ac_power(self, dc_voltage: float, current: float) -> tuple[float, float]:
        """The MW on the AC side, and the MVAr that the converter draws."""
        inner, drop = dc_voltage + self.resistance * current, self.overlap * current
        no_load = max(self.no_load, (abs(inner) + drop) / math.cos(self.smallest_angle))
        start, end = (math.acos(min((inner + side * drop) / no_load, 1)) for side in (1, -1))
        if current and math.degrees(start) > self.record.number("ANMX", 90) + _ANGLE_ROUNDING:
            self.grid.doubt(self.record, "the converter's angle is above ANMX, as its TAP is kept")
        # The fundamental of the AC current, which Kimbark's "Direct Current Transmission" derives.
        if end - start < 1e-6:
            factor = math.sin(start)
        else:
            factor = 2 * (end - start) + math.sin(2 * start) - math.sin(2 * end)
            factor /= 4 * (math.cos(start) - math.cos(end))
        return inner * current, no_load * current * factor


class _Source(NamedTuple):
    """A DC voltage that falls with the current."""

    no_load: float
    resistance: float

    def at(self, current: float) -> float:
        return self.no_load - self.resistance * current

    def beyond(self, resistance: float) -> _Source:
        return _Source(self.no_load, self.resistance + resistance)

    def current(self, power: float) -> float | None:
        """The smaller current at which the source gives this power, if there is one."""
        discriminant = self.no_load**2 - 4 * self.resistance * power
        if discriminant < 0 or self.no_load <= 0:
            return None
        return 2 * power / (self.no_load + math.sqrt(discriminant))


def add_line_commutated(grid: Grid, entry: Entry) -> None:
    """Add a line whose converters draw the reactive power that they do at the stored voltages."""
    head, *converters = entry
    values = _ends(*(grid.bus(converter, "IP") for converter in converters))
    values |= {"q_fixed_from": 1, "q_fixed_to": 1}
    if head.code("MDC", range(3), 0):
        rectifier = _Bridges(grid, converters[0], rectifies=True)
        inverter = _Bridges(grid, converters[1], rectifies=False)
        received, current = _operating_point(grid, head, rectifier, inverter)
        taken, reactive_from = rectifier.ac_power(received + head.number("RDC") * current, current)
        given, reactive_to = inverter.ac_power(received, current)
        if head.integer("MDC") == _POWER_ORDER and received < head.number("VCMOD", 0):
            grid.doubt(head, "the DC voltage is below VCMOD, but the order of power is kept")
        values |= _transfer(taken, given, 0.0)
        values |= dict.fromkeys(("QF", "QMINF", "QMAXF"), -reactive_from)
        values |= dict.fromkeys(("QT", "QMINT", "QMAXT"), -reactive_to)
    grid.tables["dcline"].append(Element(entry, values, head.text("NAME")))


def _operating_point(
    grid: Grid, head: Record, rectifier: _Bridges, inverter: _Bridges
) -> tuple[float, float]:
    """The inverter's DC voltage and the current that meet the order.

    The voltage is the scheduled one, unless a converter at its smallest angle cannot reach that.
    """
    order, resistance = head.number("SETVL"), head.number("RDC")

    def point(at_inverter: _Source) -> tuple[float, float] | None:
        current: float | None = abs(order) / 1000
        if head.integer("MDC") == _POWER_ORDER:  # a negative order is met at the inverter
            current = at_inverter.beyond(-resistance * (order > 0)).current(abs(order))
        if current is None or at_inverter.at(current) <= 0:
            return None
        return at_inverter.at(current), current

    scheduled = point(_Source(head.positive("VSCHD"), head.number("RCOMP", 0)))
    if scheduled is None:
        raise head.error("VSCHD and RCOMP leave the inverter no DC voltage at the order SETVL")
    if not (rectifier.count and inverter.count):
        return scheduled
    by_rectifier = point(rectifier.highest_voltage().beyond(resistance))
    by_inverter = point(inverter.highest_voltage())
    if by_rectifier is None or by_inverter is None:
        grid.doubt(head, "the converters' AC voltages are too low for the order, which is kept")
        return scheduled
    if by_rectifier < min(scheduled, by_inverter) and head.number("DELTI", 0):
        grid.doubt(head, "the rectifier is at its smallest angle, but DELTI does not cut the order")
    return min(scheduled, by_rectifier, by_inverter)


def add_voltage_source(grid: Grid, entry: Entry) -> None:
    """Add a line of voltage source converters. Its from end is the one that takes power."""
    head, *converters = entry
    kinds = [converter.code("TYPE", range(3)) for converter in converters]
    transfer: dict[str, float] = {}
    is_on = head.in_service("MDC") and all(kinds)
    if is_on and sorted(kinds) != [HOLDS_DC_VOLTAGE, HOLDS_POWER]:
        grid.doubt(head, "the DC line is left out of service: it needs a TYPE 1 and a TYPE 2 end")
    elif is_on:
        holder, orderer = converters if kinds[0] == HOLDS_DC_VOLTAGE else converters[::-1]
        order = orderer.number("DCSET")
        balance = _balancing_power(grid, head, holder, orderer)
        converters = [orderer, holder] if order <= 0 else [holder, orderer]
        taken, given = (-order, balance) if order <= 0 else (-balance, order)
        transfer = _transfer(taken, given, _loss(holder, 0) + _loss(orderer, 0))
        transfer |= _reactive(grid, converters[0], "F", -taken)
        transfer |= _reactive(grid, converters[1], "T", given)
    values = _ends(*(grid.bus(converter, "IBUS") for converter in converters)) | transfer
    grid.tables["dcline"].append(Element((head, *converters), values, head.text("NAME")))


def _balancing_power(grid: Grid, head: Record, holder: Record, orderer: Record) -> float:
    """The MW that the converter which holds the DC voltage feeds into its bus."""
    at_orderer = _Source(holder.positive("DCSET"), head.number("RDC"))
    current = 0.0  # towards the converter that orders the power
    for _ in range(_LOSS_PASSES):
        power = orderer.number("DCSET") + _loss(orderer, current)
        found = at_orderer.current(power)
        current = power / at_orderer.no_load if found is None else found
    if found is None:
        grid.doubt(head, "RDC is left out, since the DC line could not carry its order with it")
    return -at_orderer.no_load * current - _loss(holder, current)


def _loss(converter: Record, current: float) -> float:
    kilowatts = converter.number("ALOSS", 0) + converter.number("BLOSS", 0) * 1000 * abs(current)
    return max(kilowatts, converter.number("MINLOSS", 0)) / 1000


def _reactive(grid: Grid, converter: Record, end: str, power: float) -> dict[str, float]:
    """The columns of the end ``F`` or ``T``, whose converter feeds ``power`` into its bus."""
    bus, side = grid.bus(converter, "IBUS"), "from" if end == "F" else "to"
    voltage = bus["VM"]
    if converter.code("MODE", range(1, 3), HOLDS_AC_VOLTAGE) != HOLDS_AC_VOLTAGE:
        lower = upper = power * reactive_ratio(converter, "ACSET")
        values = {f"q_fixed_{side}": 1, f"Q{end}": lower}
    else:
        lower, upper = converter.number("MINQ", -9999), converter.number("MAXQ", 9999)
        if grid.bus_number(converter, "VSREG", 0) in (0, bus["BUS_I"]):
            voltage = converter.number("ACSET", 1)
        else:
            text = "a converter holds its own bus's stored voltage, not a remote bus's"
            grid.doubt(converter, text)
        values = {f"V{end}": voltage}
    # A rating of 0 is no limit. IMAX is in amperes, and becomes MVA at 1 p.u.
    apparent = max(converter.number("SMAX", 0), 0) or math.inf
    current = max(converter.number("IMAX", 0), 0) * math.sqrt(3) * bus["BASE_KV"] / 1000 or math.inf
    if current == math.inf and converter.number("IMAX", 0) > 0:
        grid.doubt(converter, "IMAX is left out, since the converter's bus has no BASKV")
    rating = min(apparent, current * voltage)
    if math.hypot(power, max(lower, -upper, 0)) > rating:
        grid.doubt(converter, "SMAX and IMAX are left out, since the order alone is beyond them")
    else:
        ratings = {f"smax_{side}": apparent, f"imax_{side}": current}
        values |= {name: limit for name, limit in ratings.items() if limit < math.inf}
        reach = math.sqrt(rating**2 - power**2)
        lower, upper = max(lower, -reach), min(upper, reach)
    return values | {f"QMIN{end}": lower, f"QMAX{end}": upper}


def _ends(start: dict[str, float], end: dict[str, float]) -> dict[str, float]:
    return {"F_BUS": start["BUS_I"], "T_BUS": end["BUS_I"], "VF": start["VM"], "VT": end["VM"]}


def _transfer(taken: float, given: float, idle_loss: float) -> dict[str, float]:
    """The columns of a fixed transfer. The loss beyond ``idle_loss`` is a share of the power."""
    return {
        "BR_STATUS": 1,
        **dict.fromkeys(("PF", "PMIN", "PMAX"), taken),
        "PT": given,
        "LOSS0": idle_loss if taken else -given,
        "LOSS1": (taken - given - idle_loss) / taken if taken else 0.0,
    }
