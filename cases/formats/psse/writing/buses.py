"""The records of buses and areas."""

from __future__ import annotations

import itertools

from eciopf.cases.formats.psse.lexer import Record
from eciopf.cases.formats.psse.transformers import STAR_VOLTAGE_LIMITS
from eciopf.cases.formats.psse.writing.changes import Row
from eciopf.cases.formats.psse.writing.draft import CannotEditError
from eciopf.cases.formats.psse.writing.job import Job
from eciopf.cases.network.lookup import area_names

_GROUP_NUMBERS = frozenset(range(1, 10_000))  # of areas and zones


def write_buses(job: Job, types: dict[float, int]) -> dict[float, Record]:
    """Write each bus but the star points with its type, and return its record by its number."""
    records, spare = {}, {name: _spare_number(job, name) for name in ("area", "zone")}
    for row in job.rows["bus"]:
        if row["id"] in job.stars:
            _pass_star(row)
            continue
        if len(row.entry) > 1:
            raise CannotEditError("cannot connect anything else to a transformer's star point")
        (record,) = row.entry or job.draft.add("bus")
        records[row["id"]] = record
        row.take("type", "q_limited")
        values: dict[str, float] = {"IDE": types[row["id"]]}
        if row.take("id"):
            values["I"] = job.number(row["id"])
        for name, number in row.taken(AREA="area", ZONE="zone").items():
            values[name] = int(number) if number in _GROUP_NUMBERS else spare[name.lower()]
        values |= row.taken(BASKV="base_kv", VM="vm", VA="va", NVHI="vmax", NVLO="vmin")
        for field, limit in (("EVHI", "vmax"), ("EVLO", "vmin")):
            own = row[f"{limit}_emergency"]
            if row.take(f"{limit}_emergency"):
                values[field] = own if own == own else row[limit]
        job.draft.set(record, values)
        job.write_name(row, record)
    _write_areas(job, spare["area"])
    if job.removed_buses:
        job.note("buses were removed, and the records that eciopf does not model may name them")
    return records


def _pass_star(row: Row) -> None:
    """A star point has its voltage in the transformer's record, and takes the rest from there."""
    row.take("id", "type", "internal", "area", "zone", "base_kv")
    if row.element is None or (row["vmax"], row["vmin"]) == tuple(STAR_VOLTAGE_LIMITS.values()):
        row.take("vmax", "vmin")


def _spare_number(job: Job, column: str) -> int:
    """The number for the buses whose area or zone PSS/E cannot take, such as 0."""
    used = set(getattr(job.network.bus, column).tolist())
    spare = next(k for k in itertools.count(1) if k not in used)
    odd = [row for row in job.rows["bus"] if not row.element and row[column] not in _GROUP_NUMBERS]
    if odd and len(used) > 1:
        job.note(f"any {column} whose number is not from 1 to 9999 is written as {column} {spare}")
    return spare


def _write_areas(job: Job, spare: int) -> None:
    records = {record.integer("I", 0): record for (record,) in job.draft.raw.sections["area"]}
    old = area_names(job.source) if job.source else {}
    for area, name in area_names(job.network).items():
        number = int(area) if area in _GROUP_NUMBERS else spare
        if job.source and name in ("", old.get(area)):
            continue
        if number not in records:
            (records[number],) = job.draft.add("area")
            job.draft.set(records[number], {"I": number})
        job.draft.set_name(records[number], name)
