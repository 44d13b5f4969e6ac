"""Generators, and the voltages that their plants hold."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict

from eciopf.cases.formats.psse.grid import Element, Grid
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.network import PQ, PV, REFERENCE

UNLIMITED = 9999.0
WITHIN_LIMITS, WITHIN_POWER_FACTOR, AT_POWER_FACTOR, INFEED = 1, 2, 3, 4  # of WMOD


def add_generator(grid: Grid, record: Record) -> None:
    bus = grid.bus(record, "I")
    values = {
        "GEN_BUS": bus["BUS_I"],
        "PG": record.number("PG", 0),
        "QG": record.number("QG", 0),
        "QMAX": record.number("QT", UNLIMITED),
        "QMIN": record.number("QB", -UNLIMITED),
        "VG": record.number("VS", 1),
        "MBASE": record.number("MBASE", grid.base_mva),
        "GEN_STATUS": record.in_service(),
        "PMAX": record.number("PT", UNLIMITED),
        "PMIN": record.number("PB", -UNLIMITED),
    }
    values |= _reactive_mode(grid, record, values)
    if bus["BUS_TYPE"] == PV:
        # As in PSS/E, a unit that points at a swing bus or an isolated one regulates its own.
        regulated = grid.regulated_bus(record, "IREG")
        is_remote = regulated not in (0, bus["BUS_I"])
        if is_remote and grid.buses[regulated].values["BUS_TYPE"] in (PQ, PV):
            values["regulated_bus"] = regulated
    unit = Element((record,), values, record.text("NAME"), record.text("ID", "1"))
    grid.tables["gen"].append(unit)


def _reactive_mode(grid: Grid, record: Record, values: dict[str, float]) -> dict[str, float]:
    """The columns that WMOD sets."""
    mode, power = record.integer("WMOD", 0), values["PG"]
    if mode == INFEED:
        return _fixed(values["QG"])
    # Any other QG shows that the file's writer, unlike PSS/E, let such a unit hold its voltage.
    if mode in (0, WITHIN_LIMITS) and values["QMIN"] == values["QMAX"] == values["QG"]:
        return _fixed(values["QG"])
    if mode not in (WITHIN_POWER_FACTOR, AT_POWER_FACTOR):
        if mode not in (0, WITHIN_LIMITS):
            grid.doubt(record, "WMOD is not 0 to 4, so the unit is read as a conventional one")
        return {}
    ratio = reactive_ratio(record, "WPF")
    if ratio == 0:
        return _fixed(0.0)
    reach = abs(ratio) * max(abs(power), abs(values["PMAX"]), abs(values["PMIN"]))
    if mode == AT_POWER_FACTOR:
        return _fixed(ratio * power) | {"QMAX": reach, "QMIN": -reach, "q_ratio": ratio}
    # A least power factor on both sides of 0 MW would be no convex limit.
    if power < 0 or -UNLIMITED < values["PMIN"] < 0:
        text = "WMOD is 2 and the unit can draw power, so its MVAr limits stay those at PG"
        grid.doubt(record, text)
        return {"QMAX": abs(ratio * power), "QMIN": -abs(ratio * power)}
    return {"QMAX": reach, "QMIN": -reach, "q_ratio_max": abs(ratio)}


def _fixed(reactive: float) -> dict[str, float]:
    return {"q_fixed": 1, **dict.fromkeys(("QG", "QMAX", "QMIN"), reactive)}


def reactive_ratio(record: Record, name: str) -> float:
    """Q/P for the power factor in a field, which is negative where their signs differ."""
    factor = record.number(name, 1)
    if not 0 < abs(factor) <= 1:
        raise record.error(f"{name} is {factor:g}, but a power factor is from -1 to 1, and not 0")
    return math.sqrt(1 - factor**2) / factor


def share_reactive_power(grid: Grid) -> None:
    """Give RMPCT to the units that hold a remote bus, and to those that stand at such a bus."""
    units = grid.tables["gen"]
    shared = {unit.values.get("regulated_bus") for unit in units}
    for unit in units:
        if unit.values.get("regulated_bus", unit.values["GEN_BUS"]) in shared:
            if (share := unit.record.number("RMPCT", 100)) > 0:
                unit.values["q_share"] = share
            else:
                grid.doubt(unit.record, "RMPCT is not positive, so it is left out")


def add_missing_swing_units(grid: Grid) -> None:
    """PSS/E balances at a swing bus even if no unit there can, but our power flow needs one.

    The unit's limits on MW are 0, so that an OPF gains no power from it.
    """
    plants = defaultdict(list)
    for unit in grid.tables["gen"]:
        plants[unit.values["GEN_BUS"]].append(unit)
    for number, bus in grid.buses.items():
        if bus.values["BUS_TYPE"] != REFERENCE:
            continue
        running = [unit.values for unit in plants[number] if unit.values["GEN_STATUS"]]
        if all("q_fixed" in values for values in running):
            for values in running:  # the swing bus holds its voltage all the same
                del values["q_fixed"]
        if not running:
            grid.doubt(bus.record, "the swing bus has no unit in service, so one of 0 MW is added")
            values = {"GEN_BUS": number, "VG": bus.values["VM"], "MBASE": grid.base_mva}
            values |= {"GEN_STATUS": 1, "QMAX": UNLIMITED, "QMIN": -UNLIMITED}
            taken = {unit.circuit for unit in plants[number]}
            free = next(str(k) for k in itertools.count(1) if str(k) not in taken)
            grid.tables["gen"].append(Element(bus.entry, values, circuit=free))
