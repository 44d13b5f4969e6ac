"""From a ``Network`` to the bytes of a RAW file."""

from __future__ import annotations

import itertools
import zlib

import numpy as np

from eciopf.cases.formats.psse.grid import Grid
from eciopf.cases.formats.psse.layouts import layouts
from eciopf.cases.formats.psse.lexer import Lines
from eciopf.cases.formats.psse.reader import read_records
from eciopf.cases.formats.psse.sections import read_sections
from eciopf.cases.formats.psse.writing.branches import Branches
from eciopf.cases.formats.psse.writing.buses import write_buses
from eciopf.cases.formats.psse.writing.dc_lines import write_dc_lines
from eciopf.cases.formats.psse.writing.draft import CannotEditError, Draft
from eciopf.cases.formats.psse.writing.equivalents import in_raw_form, on_usual_base
from eciopf.cases.formats.psse.writing.generators import Plants
from eciopf.cases.formats.psse.writing.job import Job
from eciopf.cases.formats.psse.writing.loads import write_loads
from eciopf.cases.formats.psse.writing.shunts import write_shunts
from eciopf.cases.formats.structs import network_from_struct
from eciopf.cases.network import Network
from eciopf.cases.network.labels import LABEL_FIELDS, LOAD_TABLE
from eciopf.cases.network.origin import Origin

NEW_VERSION = 33
STAMP = "written by eciopf"
# PSS/E's words for the sections, where they are not ours.
_TITLES = {"VSC DC": "VSC DC LINE", "GNE device": "GNE"}
_KEPT_FIELDS = {*LABEL_FIELDS, LOAD_TABLE, "area_number", "area_name"}
_LONGEST_TITLE = 60


def raw_bytes(network: Network) -> tuple[bytes, list[str]]:
    """The file of a valid network, and a warning for each kind of thing that it cannot hold.

    Raises:
        CaseError: A value is so far out that the file could not be read again.
    """
    with np.errstate(all="ignore"):
        data, notes = _edited_or_new(in_raw_form(network))
    read_records(read_sections(Lines(data, f"the RAW file of {network.name}"), []))
    return data, notes


def _edited_or_new(network: Network) -> tuple[bytes, list[str]]:
    notes = []
    if network.raw_source is not None:
        try:
            return _edit_source(network, Draft(zlib.decompress(network.raw_source)))
        except CannotEditError as error:
            notes.append(
                f"the case's own RAW file {error}, so it is written anew as version "
                f"{NEW_VERSION}, without the records and fields that eciopf does not model"
            )
    on_usual_base(network)
    data, more = _write(Job(network, Draft(_empty_file(network)), Grid(network.base_mva), None))
    lost = [name for name in ("gencost", "dclinecost") if getattr(network, name) is not None]
    tables = (name for name, value in network.extra_fields.items() if not isinstance(value, str))
    if lost := lost + sorted(set(tables) - _KEPT_FIELDS):
        notes.append(
            f"a RAW file has no place for these fields, so they are left out: {', '.join(lost)}"
        )
    return data, notes + more


def _edit_source(network: Network, draft: Draft) -> tuple[bytes, list[str]]:
    grid, struct = read_records(draft.raw)
    if grid.base_mva != network.base_mva:
        raise CannotEditError("has another MVA base")
    source = network_from_struct(struct, network.name, Origin(network.name), purpose="storage")
    return _write(Job(network, draft, grid, in_raw_form(source)))


def _empty_file(network: Network) -> bytes:
    """A network has no frequency, and a power flow needs none, but other readers demand one."""
    title = "".join(c if c.isascii() and c.isalnum() else "_" for c in network.name)
    lines = [f"0, {float(network.base_mva)!r}, {NEW_VERSION}, 0, 0, 60.0 / {STAMP}"]
    lines += [f"Case {title}"[:_LONGEST_TITLE], STAMP]
    names = [_TITLES.get(name, name.upper()) for name in layouts(NEW_VERSION)]
    lines += [f"0 / END OF {a} DATA, BEGIN {b} DATA" for a, b in itertools.pairwise(names)]
    return "\n".join([*lines, f"0 / END OF {names[-1]} DATA", "Q", ""]).encode()


def _write(job: Job) -> tuple[bytes, list[str]]:
    plants = Plants(job)
    bus_records = write_buses(job, plants.types)
    plants.write()
    Branches(job).write()
    write_dc_lines(job)
    write_shunts(job, bus_records, reloaded=write_loads(job, bus_records))
    notes = [text + f" ({count} times)" * (count > 1) for text, count in job.draft.notes.items()]
    for table, rows in job.rows.items():
        if left := {column for row in rows for column in row.pending}:
            columns = ", ".join(f"{table}.{column}" for column in sorted(left))
            notes.append(
                f"a RAW file has no place for these columns, so they are left out: {columns}"
            )
    return job.draft.data(), notes
