"""The records of fixed and switched shunts, which together make a bus's GS and BS."""

from __future__ import annotations

import itertools
import math

import numpy as np

from eciopf.cases.formats.psse.layouts import SHUNT_BLOCKS
from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.shunts import (
    CONTINUOUS,
    MOST_SHUNT_LEVELS,
    STEPPED,
    Range,
    shunt_range,
)
from eciopf.cases.formats.psse.writing.changes import Ids, Row
from eciopf.cases.formats.psse.writing.job import Job
from eciopf.cases.network import Network

_STEPS_PER_BLOCK = 9
_IDLE_BAND = {"VSWLO": 0.5, "VSWHI": 1.5}  # for a shunt that has a range, but regulates nothing
_ROUNDING = 1e-9  # MVAr
_ON_LEVEL = 1e-6  # MVAr

Blocks = list[tuple[int, float]]


def write_shunts(job: Job, bus_records: dict[float, Record], reloaded: set[float]) -> None:
    """At the ``reloaded`` buses, a part of the shunt may have stood for a load's admittance."""
    fixed, switched = map(job.records_by_bus, ("fixed shunt", "switched shunt"))
    ids = Ids((bus, record.text("ID", "1")) for bus in fixed for record in fixed[bus])
    for gone in job.removed_buses:
        job.draft.remove((*fixed[gone], *switched[gone]))
    for bus, bus_record in bus_records.items():
        row, shunts = job.buses[bus], [record for record in switched[bus] if record.in_service()]
        holders = [record for record in fixed[bus] if record.in_service()]
        holders += [bus_record] * ("BL" in bus_record.columns)
        is_set = "bs" in row.pending
        if _range_has_changed(job, row):
            job.draft.remove(tuple(filter(shunt_range, shunts)))
            shunts = [record for record in shunts if not shunt_range(record)]
            shunts += _new_switched_shunt(job, row, ids)
        elif is_set and row["bs_min"] - _ON_LEVEL <= row["bs"] <= row["bs_max"] + _ON_LEVEL:
            assert row.element is not None  # or its range would have changed
            _switch(job, shunts, row["bs"] - row.element.values["BS"])
        elif not (row.take("gs", "bs") or bus in reloaded or bus in job.moved_shunts):
            _write_regulation(job, row, shunts)
            continue
        row.take("gs", "bs")
        _write_regulation(job, row, shunts)
        rest = complex(row["gs"], row["bs"]) + job.moved_shunts.get(bus, 0)
        rest -= sum(complex(r.number("GL", 0), r.number("BL", 0)) for r in holders)
        rest -= 1j * sum(record.number("BINIT", 0) for record in shunts)
        if abs(rest) > _ROUNDING:
            (record,) = holders[:1] or job.draft.add("fixed shunt")
            if not holders:
                job.draft.set(record, {"I": job.number(bus), "ID": ids.new(bus)})
            rest += complex(record.number("GL", 0), record.number("BL", 0))
            job.draft.set(record, {"GL": round(rest.real, 12), "BL": round(rest.imag, 12)})


def _uneven_levels(network: Network | None, index: int) -> list[float]:
    table = network.bus.bs_levels if network and index >= 0 else None
    return [] if table is None else np.unique(table[index][~np.isnan(table[index])]).tolist()


def _range_has_changed(job: Job, row: Row) -> bool:
    if math.isinf(row["bs_max"] - row["bs_min"]):
        return False
    levels = _uneven_levels(job.network, row.index), _uneven_levels(job.source, row.old_index)
    return row.take("bs_min", "bs_max", "bs_step") or levels[0] != levels[1]


def _switch(job: Job, shunts: list[Record], change: float) -> None:
    """Move the shunts by ``change`` MVAr in all, to the nearest positions that give it, if any."""
    ranges = [(record, own) for record in shunts if (own := shunt_range(record))]
    present = [record.number("BINIT", 0) for record, _ in ranges]
    chosen = _positions([own for _, own in ranges], present, sum(present) + change)
    for k, (record, own) in enumerate(ranges):
        value = chosen[k] if chosen else min(max(present[k] + change, own.lower), own.upper)
        change -= value - present[k]
        job.draft.set(record, {"BINIT": round(value, 10)})


def _positions(ranges: list[Range], present: list[float], total: float) -> list[float]:
    """A level of each range, so that they add up to ``total``; none if they cannot."""
    best: dict[float, tuple[float, list[float]]] = {0.0: (0.0, [])}
    for own, start in zip(ranges, present, strict=True):
        if own.levels is None or len(best) > MOST_SHUNT_LEVELS:
            return []
        options = sorted(
            (moved + abs(level - start), [*levels, level])
            for moved, levels in best.values()
            for level in own.levels
        )
        best = {round(sum(option[1]), 9): option for option in reversed(options)}
    return next((levels for key, (_, levels) in best.items() if abs(key - total) < _ON_LEVEL), [])


def _new_switched_shunt(job: Job, row: Row, ids: Ids) -> list[Record]:
    """The record for a bus's range, if it has one. Its position nearest 0 is a fixed shunt."""
    lower, upper, step = row["bs_min"], row["bs_max"], row["bs_step"]
    if not lower < upper:
        return []
    levels = _uneven_levels(job.network, row.index)
    if not levels and step > 0 and (count := (upper - lower) / step + 1e-6) < MOST_SHUNT_LEVELS:
        levels = [lower + k * step for k in range(int(count) + 1)]
    base = min(levels, key=abs, default=0.0)
    mode, blocks = STEPPED, _blocks(levels, base)
    if not 0 < len(blocks) <= len(SHUNT_BLOCKS):
        if levels or step > 0:
            job.note("a shunt with more steps than PSS/E's blocks hold is written as continuous")
        base = min(max(lower, 0), upper)
        mode, blocks = CONTINUOUS, [(1, end - base) for end in (lower, upper) if end != base]
    (record,) = job.draft.add("switched shunt")
    job.draft.set(record, {"I": job.number(row["id"]), "MODSW": mode, "BINIT": row["bs"] - base})
    if "ID" in record.columns:
        job.draft.set(record, {"ID": ids.new(row["id"], "S")})
    for k, (steps, size) in enumerate(blocks, 1):
        job.draft.set(record, {f"N{k}": steps, f"B{k}": size})
    row.pending.add("bs_bus")
    return [record]


def _blocks(levels: list[float], base: float) -> Blocks:
    """The reactors and then the capacitors, in the order in which they are switched on."""
    blocks: Blocks = []
    for side in ([x for x in levels[::-1] if x <= base], [x for x in levels if x >= base]):
        for size, equal in itertools.groupby(np.diff(side).round(9).tolist()):
            full, rest = divmod(len(list(equal)), _STEPS_PER_BLOCK)
            blocks += [(_STEPS_PER_BLOCK, size)] * full + [(rest, size)] * (rest > 0)
    return blocks


def _write_regulation(job: Job, row: Row, shunts: list[Record]) -> None:
    if not row.take("bs_bus", "bs_vmin", "bs_vmax"):
        return
    values: dict[str, float] = {"SWREG": 0, **_IDLE_BAND}
    if regulated := job.number(row["bs_bus"]):
        remote = regulated * (row["bs_bus"] != row["id"])
        values = {"SWREG": remote, "VSWLO": row["bs_vmin"], "VSWHI": row["bs_vmax"]}
    for record in filter(shunt_range, shunts):
        job.draft.set(record, values)
