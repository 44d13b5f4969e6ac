"""The records of loads. A load that is edited on its bus changes that bus's loads in proportion."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.writing.changes import Ids, Row
from eciopf.cases.formats.psse.writing.draft import CannotEditError
from eciopf.cases.formats.psse.writing.job import Job
from eciopf.cases.network import Floats, Network
from eciopf.cases.network.labels import labels
from eciopf.cases.network.loads import FIXED_GENERATION, demand, zip_shares
from eciopf.cases.network.single_loads import single_loads

_SHARES = [f"{column}_{part}" for column in ("pd", "qd") for part in ("current", "impedance")]
_GENERATION = [
    column + part for column in FIXED_GENERATION.values() for part in ("", "_current", "_impedance")
]
_ROUNDING = 1e-10  # MW


@dataclass
class _Load:
    """``parts`` are the MW and MVAr that it draws: in all, as a current and as an impedance."""

    parts: Floats
    generates: bool
    circuit: str = ""
    name: str = ""
    record: Record | None = None
    is_distributed: bool = False  # whether it is the record's DGENP and DGENQ
    is_changed: bool = True


def write_loads(job: Job, bus_records: dict[float, Record]) -> set[float]:
    """Bring the loads up to date, and return the numbers of the buses where they have changed."""
    if job.draft.raw.version == 23:
        return _write_into_bus_records(job, bus_records)
    records, loads = job.records_by_bus("load"), _single_loads(job)
    ids = Ids((bus, record.text("ID", "1")) for bus in records for record in records[bus])
    totals, changed = _totals(job.network), set[float]()
    for gone in job.removed_buses:
        job.draft.remove(tuple(records[gone]))
    for bus, row in job.buses.items():
        is_edited = row.take("pd", "qd", *_SHARES, *_GENERATION)
        if not is_edited and not any(load.is_changed for load in loads[bus]):
            continue
        changed.add(bus)
        for generates in (False, True):
            _add_rest(loads[bus], totals[int(generates), row.index], generates)
        for load in loads[bus]:
            _write(job, load, load.record or _new_record(job, row, load, bus_records, ids))
    return changed


def _write_into_bus_records(job: Job, bus_records: dict[float, Record]) -> set[float]:
    for bus, record in bus_records.items():
        if not job.buses[bus].pending.isdisjoint(_SHARES):
            raise CannotEditError("has only loads of constant power")
        job.draft.set(record, job.buses[bus].taken(PL="pd", QL="qd"))
    return set()


def _parts(network: Network) -> tuple[list[int], list[bool], Floats]:
    loads = single_loads(network)
    columns = (loads.pd, loads.qd, loads.pd_current, loads.qd_current, loads.pd_impedance)
    parts = np.column_stack([*columns, loads.qd_impedance])
    return loads.bus.tolist(), loads.generates.tolist(), parts


def _single_loads(job: Job) -> defaultdict[float, list[_Load]]:
    """The loads by bus, with their records if the network still has the source's list of them."""
    buses, kinds, parts = _parts(job.network)
    texts, records = labels(job.network, "load"), job.grid.loads
    circuits, names = (texts.get(kind, [""] * len(buses)) for kind in ("circuit", "name"))
    loads = list(map(_Load, parts, kinds, circuits, names))
    old_buses, old_kinds, old_parts = _parts(job.source) if job.source else ([], [], parts)
    if records and (buses, kinds) == (old_buses, old_kinds):
        for k, load in enumerate(loads):
            load.record, load.is_distributed = records[k], k > 0 and records[k] is records[k - 1]
            load.is_changed = bool(np.abs(parts[k] - old_parts[k]).max() > _ROUNDING)
    else:
        job.draft.remove(tuple(records))
        for bus in job.buses.keys() & set(old_buses):
            job.buses[bus].pending.add("pd")
    by_bus = defaultdict[float, list[_Load]](list)
    for bus, load in zip(buses, loads, strict=True):
        by_bus[bus].append(load)
    return by_bus


def _totals(network: Network) -> Floats:
    """The parts that each bus row draws: first its demand's, then its fixed generation's."""
    bus = network.bus
    totals = np.zeros((2, len(bus), 6))
    for k, (column, generation) in enumerate(FIXED_GENERATION.items()):
        sums = demand(bus, column), -bus.optional(generation)
        for kind, name in enumerate((column, generation)):
            totals[kind, :, k::2] = (sums[kind] * [np.ones(len(bus)), *zip_shares(bus, name)]).T
    return totals


def _add_rest(loads: list[_Load], total: Floats, generates: bool) -> None:
    """Give what a bus's single loads do not account for to the first of them, or to a new one."""
    alike = [load for load in loads if load.generates == generates]
    rest = total - sum(load.parts for load in alike)
    if np.abs(rest).max() <= _ROUNDING:
        return
    if first := next((load for load in alike if not load.is_distributed), None):
        first.parts, first.is_changed = first.parts + rest, True
    else:
        loads.append(_Load(rest, generates))


def _new_record(job: Job, row: Row, load: _Load, buses: dict[float, Record], ids: Ids) -> Record:
    (record,) = job.draft.add("load")
    place = {name: buses[row["id"]].integer(name, 1) for name in ("I", "AREA", "ZONE")}
    job.draft.set(record, {**place, "ID": ids.new(row["id"], load.circuit)})
    job.draft.set(record, {"SCALE": int(not load.generates)})
    if load.name:
        job.draft.set_name(record, load.name)
    return record


def _write(job: Job, load: _Load, record: Record) -> None:
    if not load.is_changed:
        return
    pd, qd, ip, iq, yp, impedance = load.parts.tolist()
    if load.is_distributed:
        job.draft.set(record, {"DGENP": -pd, "DGENQ": -qd})
    else:
        pl, ql = round(pd - ip - yp, 12), round(qd - iq - impedance, 12)
        job.draft.set(record, {"PL": pl, "QL": ql, "IP": ip, "IQ": iq, "YP": yp, "YQ": -impedance})
