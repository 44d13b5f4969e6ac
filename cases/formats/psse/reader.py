"""From a RAW file to MATPOWER's struct."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from eciopf.cases.errors import CaseError
from eciopf.cases.formats.psse import buses, dc_lines, generators
from eciopf.cases.formats.psse.branches import add_line
from eciopf.cases.formats.psse.fields import RAW_FIELDS, UNMODELLED_SECTIONS
from eciopf.cases.formats.psse.grid import AbsentBusError, Grid
from eciopf.cases.formats.psse.lexer import Lines, Record, for_each, parse_number
from eciopf.cases.formats.psse.sections import Entry, RawFile, read_sections
from eciopf.cases.formats.psse.shunts import SwitchedShunts
from eciopf.cases.formats.psse.solved_state import limited_buses, solved_buses
from eciopf.cases.formats.psse.transformers import Transformers
from eciopf.cases.formats.structs import network_from_struct
from eciopf.cases.network import PQ
from eciopf.cases.network.columns import LAYOUTS
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.topology import bus_positions, in_service


def read_raw(path: Path, origin: Origin) -> dict[str, object]:
    """The case in a RAW file. ``origin`` is given its lines, its warnings and the file itself."""
    lines = Lines(path, origin.label)
    origin.guessed_encoding = lines.guessed_encoding
    raw = read_sections(lines, origin.warnings)
    grid, struct = read_records(raw)
    _warn_of_repeats(grid)
    _warn_of_unmodelled(grid, raw)
    origin.warnings += grid.doubts.texts()
    for table, elements in grid.tables.items():
        origin.lines[table] = [element.record.line for element in elements]
    origin.raw_source = zlib.compress(lines.data, level=1)
    return struct


def read_records(raw: RawFile) -> tuple[Grid, dict[str, object]]:
    """The struct of a file's records, and the grid that ties each row to its record."""
    grid = Grid(raw.header.positive("SBASE", 100))
    with np.errstate(all="ignore"):  # validation names the values that are not finite
        struct = _fill(grid, raw)
        struct = {"version": "2", "baseMVA": grid.base_mva, **grid.fields(), **struct}
        _follow_stored_state(grid, struct)
    return grid, struct


def _fill(grid: Grid, raw: RawFile) -> dict[str, object]:
    """Convert every record, and return the fields that are no column of the grid's tables."""

    def single(add: Callable[[Record], None]) -> Callable[[Entry], None]:
        return lambda entry: add(entry[0])

    # The other records name buses, so a faulty bus would make their errors misleading.
    for_each(raw.sections["bus"], single(partial(buses.add_bus, grid)))
    loads, shunts, areas = buses.Loads(grid), SwitchedShunts(grid), dict[int, str]()
    transformers = Transformers(grid, complex_corrections=raw.version >= 34)
    rating_sets = {record.text("NAME").upper(): record for (record,) in raw.sections["rating set"]}
    line = partial(add_line, grid, threshold=raw.zero_impedance_threshold, rating_sets=rating_sets)
    converters: dict[str, Callable[[Entry], None]] = {
        "bus" if raw.version == 23 else "load": single(loads.add),
        "fixed shunt": single(partial(buses.add_fixed_shunt, grid)),
        "generator": single(partial(generators.add_generator, grid)),
        "branch": single(line),
        "switching device": single(line),
        "impedance correction": transformers.add_correction,
        "transformer adjustment": single(transformers.add_adjustment),
        "transformer": transformers.add,
        "area": single(lambda area: areas.update({area.integer("I", 0): area.text("NAME")})),
        "two-terminal DC": partial(dc_lines.add_line_commutated, grid),
        "VSC DC": partial(dc_lines.add_voltage_source, grid),
        "switched shunt": single(shunts.add),
    }
    problems = []
    for section, convert in converters.items():
        try:
            for_each(raw.sections[section], partial(_unless_dangling, grid, convert))
        except CaseError as error:
            problems += error.problems
    if problems:
        raise CaseError(*problems)
    generators.share_reactive_power(grid)
    generators.add_missing_swing_units(grid)
    fields = loads.put_on_buses()
    if (levels := shunts.put_on_buses()) is not None:
        fields["bus_bs_levels"] = levels
    if any(areas.values()):
        fields |= {"area_number": np.array(list(areas), float), "area_name": list(areas.values())}
    return fields


def _unless_dangling(grid: Grid, convert: Callable[[Entry], None], entry: Entry) -> None:
    try:
        convert(entry)
    except AbsentBusError:
        if not entry[0].is_switched_off:
            raise
        grid.doubt(entry[0], "a record that is out of service names an absent bus, and is left out")


def _follow_stored_state(grid: Grid, struct: dict[str, object]) -> None:
    """Settle the roles of the units, where the bus types alone do not."""
    try:
        network = network_from_struct(struct, "", Origin(""), purpose="storage")
    except CaseError:
        return  # the caller's validation names the problems, with their lines
    at = bus_positions(network, network.gen.bus)
    at_load_bus = in_service(network).gen & (network.bus.type[at] == PQ)
    supplied = solved_buses(network)[at] if at_load_bus.any() else at_load_bus
    np.asarray(struct["gen"]).reshape(-1, len(LAYOUTS["gen"].inputs))[
        at_load_bus & ~supplied, LAYOUTS["gen"].inputs.index("GEN_STATUS")
    ] = 0
    for row in np.flatnonzero(at_load_bus):
        grid.doubt(
            grid.tables["gen"][row].record,
            "the file was solved with this unit at a bus of type 1, so it is kept in service, and "
            "holds no voltage"
            if supplied[row]
            else "a unit at a bus of type 1 is out of service, as in PSS/E",
        )
    limited = limited_buses(network)
    np.asarray(struct["bus"])[limited, LAYOUTS["bus"].inputs.index("BUS_TYPE")] = PQ
    if limited.any():
        struct["bus_q_limited"] = limited.astype(float)
    for row in np.flatnonzero(limited):
        grid.doubt(
            grid.tables["bus"][row].record,
            "the file was solved with this bus's units at a reactive limit, so it is read as "
            "type 1: a plain power flow keeps their MVAr, not their voltage",
        )


def _warn_of_repeats(grid: Grid) -> None:
    """PSS/E would keep only the last, but other programs write parallel elements like this."""
    for table, ends in (("gen", ["GEN_BUS"]), ("branch", ["F_BUS", "T_BUS"])):
        seen = set()
        for element in grid.tables[table]:
            key = frozenset(element.values[end] for end in ends), element.circuit.upper()
            if key in seen:
                grid.doubt(
                    element.record, "an earlier record has the same buses and id; both count"
                )
            seen.add(key)


def _warn_of_unmodelled(grid: Grid, raw: RawFile) -> None:
    if raw.header.integer("IC", 0):
        grid.doubt(raw.header, "IC 1 marks changes to another case, but they are read as a case")
    for flag, is_transformer in (("XFRRAT", True), ("NXFRAT", False)):
        branches = (
            e.values for e in grid.tables["branch"] if ("TAP" in e.values) == is_transformer
        )
        if raw.header.number(flag, 0) > 0 and any(values["RATE_A"] for values in branches):
            grid.doubt(
                raw.header,
                f"{flag} marks ratings as currents; an OPF takes them so with --flow-limit current",
            )
    for (area,) in raw.sections["area"]:
        if area.text("PDES").strip("-+0.Ee") and area.text("ISW").strip("0"):
            grid.doubt(area, "the area's scheduled interchange is not modelled: results ignore it")
    for name in UNMODELLED_SECTIONS:
        for entry in raw.sections[name][:1]:
            grid.doubt(entry[0], f"the {name} data are not modelled: results ignore them")
    _warn_of_set_fields(grid, raw)


def _warn_of_set_fields(grid: Grid, raw: RawFile) -> None:
    for section, groups in RAW_FIELDS.items():
        running = [entry for entry in raw.sections[section] if not entry[0].is_switched_off]
        for fields in (group for group in groups if group.unset):
            names = fields.names.split()
            for record in (record for entry in running for record in entry):
                if any(parse_number(record.text(name, "0")) not in fields.unset for name in names):
                    grid.doubt(record, f"{' or '.join(names)} is set, but {fields.text}")
