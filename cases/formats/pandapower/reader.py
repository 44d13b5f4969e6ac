"""MATPOWER's struct of a pandapower net."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from pandapower import pandapowerNet
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from eciopf.cases.formats.pandapower import facts
from eciopf.cases.formats.pandapower.conversion import UNLIMITED, Conversion, Element, convert
from eciopf.cases.formats.pandapower.costs import cost_tables
from eciopf.cases.formats.pandapower.dc_lines import dc_line_matrix
from eciopf.cases.formats.pandapower.keys import PURPOSE_FIELD
from eciopf.cases.formats.pandapower.loads import SHARE_COLUMNS, load_fields
from eciopf.cases.formats.pandapower.regulation import Regulation
from eciopf.cases.formats.pandapower.remarks import remarks
from eciopf.cases.formats.pandapower.working_copy import in_pandapower, numbers, texts
from eciopf.cases.network import REFERENCE, Floats, Ints
from eciopf.cases.network.elements import JUST_ABOVE_ZERO
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.validation import Purpose

_BRANCH_COLUMNS = {
    "g": idx_brch.BR_G,
    "r_asym": idx_brch.BR_R_ASYM,
    "x_asym": idx_brch.BR_X_ASYM,
    "g_asym": idx_brch.BR_G_ASYM,
    "b_asym": idx_brch.BR_B_ASYM,
}
_LIMITS = [idx_gen.QMAX, idx_gen.QMIN, idx_gen.PMAX, idx_gen.PMIN]
_OPEN_BAND = (0.0, 2.0)  # what pandapower puts for voltage limits that are not given
# The columns in which runpp and runopp may see one net differently, and the cause.
_DIFFERENCES = {
    "several slacks in one island": ("bus", [idx_bus.BUS_TYPE]),
    "fixed sgens beyond their limits": ("bus", [idx_bus.PD, idx_bus.QD]),
    "reactive capability curves": ("gen", [idx_gen.QMAX, idx_gen.QMIN]),
    "user_pf_options": ("branch", list(range(idx_brch.BR_R, idx_brch.BR_STATUS + 1))),
    "the losses of DC lines": ("dcline", [-1]),
}


def struct_of_net(
    net: pandapowerNet, origin: Origin, purpose: Purpose, own_costs: bool
) -> dict[str, object]:
    """The struct for a purpose. What is doubtful goes to the warnings of ``origin``."""
    with in_pandapower(origin.label):
        conversion = convert(net, origin.label, purpose)
        tables = _tables(conversion, origin)
        if purpose not in ("power_flow", "q_limits"):
            tables |= cost_tables(conversion, origin.label, own_costs, origin.warnings)
        regulation = Regulation(conversion)
        origin.warnings += [*regulation.warnings, *remarks(conversion)]
        if purpose in ("all", "storage"):
            for_opf = _tables(convert(net, origin.label, "opf"), Origin(origin.label))
            origin.warnings += _differences(tables, for_opf)
        struct: dict[str, object] = {"version": "2", "baseMVA": net.sn_mva, PURPOSE_FIELD: purpose}
        struct |= facts.put_areas(conversion, tables["bus"]) | regulation.fields
        struct |= facts.bus_facts(conversion) | facts.generator_facts(conversion)
        for table, elements in conversion.elements.items():
            if elements:
                origin.elements[table] = struct[f"{table}_source"] = conversion.sources(table)
                if any(names := _names(net, elements)):
                    struct[f"{table}_name"] = names
    origin.elements["gencost"] = 2 * conversion.sources("gen")
    origin.elements["dclinecost"] = conversion.sources("dcline")
    return struct | tables


def _tables(conversion: Conversion, origin: Origin) -> dict[str, Floats]:
    index = conversion.net.bus.index.to_numpy(dtype=np.int64)
    ids = np.append(index, index.max() + 1 + np.arange(len(conversion.bus_rows) - len(index)))
    bus = _buses(conversion, ids)
    tables = {
        "bus": bus,
        "gen": _generators(conversion, ids),
        **_branches(conversion, ids),
        "dcline": dc_line_matrix(conversion, origin.warnings),
    }
    return tables | load_fields(conversion, bus, origin)


def _buses(conversion: Conversion, ids: Ints) -> Floats:
    bus = conversion.bus[conversion.bus_rows, : idx_bus.VMIN + 1]
    bus[:, idx_bus.BUS_I] = ids
    unit_buses = conversion.our_buses(conversion.gen[conversion.gen_rows, idx_gen.GEN_BUS])
    if conversion.purpose != "opf":  # only runopp frees the angles of an island's further slacks
        bus[unit_buses[conversion.slack_units()], idx_bus.BUS_TYPE] = REFERENCE

    # pandapower has put the voltages that units hold in place of their buses' limits.
    net, lower, upper = conversion.net, bus[:, idx_bus.VMIN], bus[:, idx_bus.VMAX]
    lower[: len(net.bus)] = numbers(net.bus, "min_vm_pu", _OPEN_BAND[0])
    upper[: len(net.bus)] = numbers(net.bus, "max_vm_pu", _OPEN_BAND[1])
    rows, positions = conversion.rows_of("gen", "gen")
    free = conversion.work.gen.controllable.to_numpy()[positions]
    at, gens = unit_buses[rows][free], net.gen.iloc[positions[free]]
    np.fmax.at(lower, at, numbers(gens, "min_vm_pu"))
    np.fmin.at(upper, at, numbers(gens, "max_vm_pu"))
    return bus


def _generators(conversion: Conversion, ids: Ints) -> Floats:
    units = conversion.gen[conversion.gen_rows]
    gen = units[:, : idx_gen.APF + 1].copy()
    gen[:, idx_gen.GEN_BUS] = ids[conversion.our_buses(gen[:, idx_gen.GEN_BUS])]
    gen[:, idx_gen.APF] = np.nan_to_num(units[:, idx_gen.SL_FAC])
    gen[np.isnan(gen[:, idx_gen.MBASE]), idx_gen.MBASE] = conversion.net.sn_mva
    rows, positions = conversion.rows_of("gen", "gen")
    fixed = ~conversion.work.gen.controllable.to_numpy()[positions]
    scaling = numbers(conversion.work.gen, "scaling", 1.0)[positions[fixed]]
    gen[np.ix_(rows[fixed], _LIMITS[2:])] *= scaling[:, None]
    limits = gen[:, _LIMITS]
    gen[:, _LIMITS] = np.where(np.abs(limits) < UNLIMITED, limits, np.copysign(np.inf, limits))
    if conversion.purpose == "q_limits":  # runpp holds no slack to its limits
        gen[np.ix_(conversion.slack_units(), _LIMITS[:2])] = np.inf, -np.inf
    q_max, q_min, p_max, p_min = gen[:, _LIMITS].T
    gen[(p_min < 0) & (p_max == 0) & ((q_min == 0) != (q_max == 0)), idx_gen.PMAX] = JUST_ABOVE_ZERO
    return gen


def _branches(conversion: Conversion, ids: Ints) -> dict[str, Floats]:
    branch = conversion.branch[:, : idx_brch.ANGMAX + 1].copy()
    for end in (idx_brch.F_BUS, idx_brch.T_BUS):
        branch[:, end] = ids[conversion.our_buses(branch[:, end])]
    rating = branch[:, idx_brch.RATE_A]
    rating[~np.isfinite(rating)] = 0.0
    # MATPOWER marks a line by a ratio of 0, and Controls finds the transformers that way.
    is_line = [not element.kind.startswith("trafo") for element in conversion.elements["branch"]]
    branch[np.array(is_line, dtype=bool), idx_brch.TAP] = 0.0
    columns = {name: conversion.branch[:, k].copy() for name, k in _BRANCH_COLUMNS.items()}
    fields = facts.branch_facts(conversion)
    is_rated = rating.any() or "branch_rate_emergency" in fields
    columns["rates_current"] = np.full(len(branch), float(is_rated))
    return {"branch": branch} | fields | {f"branch_{k}": v for k, v in columns.items() if v.any()}


def _names(net: pandapowerNet, elements: list[Element]) -> list[str]:
    names = {table: texts(net[table], "name") for table in {element.table for element in elements}}
    return [names[element.table][element.position] for element in elements]


def _differences(tables: Mapping[str, Floats], for_opf: Mapping[str, Floats]) -> Iterator[str]:
    """One network cannot be both what runpp and what runopp make of a net, if those differ."""

    def differs(table: str, columns: list[int]) -> bool:
        ours, other = tables[table][:, columns], for_opf[table][:, columns]
        return ours.shape != other.shape or not np.allclose(ours, other, 1e-9, 1e-9, True)

    causes = [cause for cause, place in _DIFFERENCES.items() if differs(*place)]
    if any(f"bus_{name}" in tables for name in SHARE_COLUMNS):
        causes.append("voltage-dependent loads")
    if causes:
        yield (
            f"runpp and runopp read this net differently ({'; '.join(causes)}), and this case "
            "follows runpp; for runopp's problem, pass the net itself to the OPF, or load it with "
            "purpose='opf'"
        )
