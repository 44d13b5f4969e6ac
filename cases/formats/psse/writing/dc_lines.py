"""The records of DC lines. A line that the source file lacks is written as a VSC line."""

from __future__ import annotations

import math

import numpy as np

from eciopf.cases.formats.psse.dc_lines import (
    HOLDS_AC_VOLTAGE,
    HOLDS_DC_VOLTAGE,
    HOLDS_POWER,
    HOLDS_POWER_FACTOR,
)
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.writing.changes import Row
from eciopf.cases.formats.psse.writing.generators import power_factor
from eciopf.cases.formats.psse.writing.job import Job
from eciopf.cases.network.topology import topology

_STATE = ("status", "pf", "pt", "qf", "qt", "vf", "vt")
_ENDS = (("from", "f"), ("to", "t"))
_SOLVED_TO = 1e-4  # MW or MVAr
_SOME_KILOVOLTS = 100.0  # with no resistance, the DC voltage changes nothing


def write_dc_lines(job: Job) -> None:
    topo = topology(job.network)
    # Results have no flow on a line between islands that have no unit.
    supplied = np.isin(topo.island, topo.island[topo.gen_bus[topo.gen_on]])
    running = topo.dcline_on & (supplied[topo.dc_from] | supplied[topo.dc_to])
    for row in job.rows["dcline"]:
        if row.element and running[row.index] and _is_edited(row):
            job.note("an edited DC line is written anew, as a VSC line with a fixed loss")
            job.draft.remove(row.entry)
            row.renew("dcline")
        if row.element is None:
            _write_new(job, row)
            continue
        head, *converters = row.entry
        if row.take("status") and row["status"] <= 0:
            job.draft.set(head, {"MDC": 0})
        for converter in converters if running[row.index] else []:
            _follow_voltage(job, row, converter)
        row.take(*_STATE)
        job.write_name(row, head)


def _is_edited(row: Row) -> bool:
    """Whether more has changed than a solution changes."""
    assert row.element is not None
    fixed = ["pf", *(f"q{end}" for side, end in _ENDS if row[f"q_fixed_{side}"])]
    moves = (abs(row[name] - row.element.values.get(name.upper(), 0)) for name in fixed)
    return bool(row.pending - set(_STATE[1:])) or max(moves) > _SOLVED_TO


def _follow_voltage(job: Job, row: Row, converter: Record) -> None:
    if "IBUS" in converter.columns:
        bus = job.grid.bus_number(converter, "IBUS")
        side, end = _ENDS[bus != row["from_bus"]]
        is_local = job.grid.bus_number(converter, "VSREG", 0) in (0, bus)
        if f"v{end}" in row.pending and is_local and not row[f"q_fixed_{side}"]:
            job.draft.set(converter, {"ACSET": row[f"v{end}"]})
        return
    # The tap keeps the voltage at the valves, and so the MVAr that the solution assumed.
    old = job.grid.bus(converter, "IP")
    change = job.buses[old["BUS_I"]]["vm"] / old["VM"] if old["VM"] > 0 else 1.0
    if change > 0 and change != 1 and converter.number("NB"):
        tap, step = converter.number("TAP", 1) * change, converter.number("STP", 0.00625)
        job.draft.set(converter, {"TAP": tap})
        lower, upper = converter.number("TMN", 0.51), converter.number("TMX", 1.5)
        if not lower - step <= tap <= upper + step:
            job.note("a converter needs a TAP outside its range to draw the MVAr of the solution")


def _write_new(job: Job, row: Row) -> None:
    head, sender, receiver = job.draft.add("VSC DC")
    job.draft.set_name(head, row.name or f"DC {row.index + 1}")
    loss = row["loss0"] + row["loss1"] * row["pf"]
    kilovolts = max(job.buses[row["to_bus"]]["base_kv"], 0) or _SOME_KILOVOLTS
    job.draft.set(head, {"MDC": int(row["status"] > 0)})
    job.draft.set(sender, {"TYPE": HOLDS_POWER, "DCSET": -row["pf"]})
    job.draft.set(receiver, {"TYPE": HOLDS_DC_VOLTAGE, "DCSET": kilovolts})
    job.draft.set(receiver, {"ALOSS": 1000 * loss, "MINLOSS": 1000 * min(loss, 0.0)})
    _write_converter(job, row, sender, "from", -row["pf"])
    _write_converter(job, row, receiver, "to", row["pf"] - loss)
    row.take(*_STATE, "loss0", "loss1")
    if row["pmin"] == row["pmax"]:
        row.take("pmin", "pmax")


def _write_converter(job: Job, row: Row, record: Record, side: str, power: float) -> None:
    """``power`` is what the converter feeds into its bus."""
    end, bus = side[0], job.buses[row[f"{side}_bus"]]
    row.take(f"{side}_bus", f"q_fixed_{side}")
    values = {"IBUS": job.number(bus["id"]), "MODE": HOLDS_AC_VOLTAGE, "ACSET": row[f"v{end}"]}
    values |= row.taken(MINQ=f"qmin{end}", MAXQ=f"qmax{end}", SMAX=f"smax_{side}")
    if bus["base_kv"] > 0 and row.take(f"imax_{side}"):
        values["IMAX"] = 1000 * row[f"imax_{side}"] / math.sqrt(3) / bus["base_kv"]
    if row[f"q_fixed_{side}"]:
        reactive = row[f"q{end}"]
        if power or not reactive:
            values |= {"MODE": HOLDS_POWER_FACTOR, "ACSET": power_factor(power, reactive)}
        else:
            job.note("a converter with fixed MVAr and no MW is written as holding its voltage")
            values |= {"ACSET": bus["vm"], "MINQ": reactive, "MAXQ": reactive}
    job.draft.set(record, values)
