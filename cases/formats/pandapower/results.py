"""A solved state as a net's ``res_*`` tables, which pandapower's own code derives from it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias, cast, get_args

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.results import _extract_results, get_relevant_elements, init_element, init_results

from eciopf.cases.errors import CaseError
from eciopf.cases.formats.pandapower.conversion import FIXED_KINDS, UNLIMITED, Conversion, convert
from eciopf.cases.formats.pandapower.dc_lines import runs_backwards
from eciopf.cases.formats.pandapower.keys import PURPOSE_FIELD
from eciopf.cases.formats.pandapower.loads import drawn_powers
from eciopf.cases.formats.pandapower.regulation import Regulation
from eciopf.cases.formats.pandapower.working_copy import (
    BUS_COLUMNS,
    FLEXIBLE,
    in_pandapower,
    numbers,
)
from eciopf.cases.network import PV, Floats, Ints, Network
from eciopf.cases.network.columns import LAYOUTS
from eciopf.cases.network.labels import labels
from eciopf.cases.network.single_loads import single_loads
from eciopf.cases.network.topology import bus_positions, in_service
from eciopf.cases.network.validation import Purpose

Tables: TypeAlias = Mapping[str, Mapping[str, Floats]]
_LABEL = "to_pandapower"
_FLOWS = {"pf": idx_brch.PF, "qf": idx_brch.QF, "pt": idx_brch.PT, "qt": idx_brch.QT}
_PRICES = {"lmp_p": idx_bus.LAM_P, "lmp_q": idx_bus.LAM_Q}
_POWERS = ["p_mw", "q_mvar"]
_NEGLIGIBLE_MVA = 1e-9


def fill_results(net: pandapowerNet, network: Network, tables: Tables, cost: float | None) -> None:
    """Replace the net's results. If anything fails, the net stays as it was."""
    purpose = network.extra_fields.get(PURPOSE_FIELD)
    if not isinstance(purpose, str) or purpose not in get_args(Purpose):
        raise CaseError(f"{_LABEL}: {network.name} was not loaded from a pandapower net")
    with in_pandapower(_LABEL):
        conversion = convert(net, _LABEL, cast(Purpose, purpose))
        _check_same_elements(conversion, network)
        work = conversion.work
        given = conversion.bus[conversion.bus_rows]
        loads = drawn_powers(conversion)
        # Our angles run on past ±180° behind phase shifts, and pandapower's wrap round.
        va = np.angle(np.exp(1j * np.radians(tables["bus"]["va"])), deg=True)
        tables = {**tables, "bus": {**tables["bus"], "va": va}}
        if cost is None:
            tables = _shared_as_runpp(conversion, network, tables)
        _put_state(conversion, network, tables, is_opf=cost is not None)
        work._ppc["obj"] = cost
        work._options.update(
            mode="pf" if cost is None else "opf", voltage_depend_loads=conversion.voltage_dependent
        )
        init_results(work)
        _extract_results(work, work._ppc)
        drawn = _add_changes_of_loads(conversion, network, *loads)
        given[:, [idx_bus.PD, idx_bus.QD]] = drawn
        _add_changes_at_buses(conversion, network, given, tables["bus"]["vm"])
        # pandapower fuses the buses of an ideal switch, and so has no results for it.
        work.res_switch.loc[conversion.ideal_switches] = np.nan
        for kind in get_relevant_elements():
            if kind in ("bus", *BUS_COLUMNS) and kind != "dcline":
                work[f"res_{kind}"].index = net[kind].index.copy()
            else:
                work[kind] = net[kind]
                init_element(work, kind)
        _fill_dc_lines(conversion, network, tables)
        taps = [
            (element.table, conversion.index(element), position)
            for element, position in Regulation(conversion).moved_taps(network.branch)
        ]
    net.update({f"res_{kind}": work[f"res_{kind}"] for kind in get_relevant_elements()})
    net.update(converged=cost is None, OPF_converged=cost is not None)
    net.pop("res_cost", None)
    net.pop("res_tap", None)
    if taps:  # the net keeps its own tap_pos
        net["res_tap"] = pd.DataFrame(taps, columns=["et", "element", "tap_pos"])
    if cost is not None:
        net["res_cost"] = cost


def _check_same_elements(conversion: Conversion, network: Network) -> None:
    def refuse(cause: str) -> CaseError:
        return CaseError(
            f"{_LABEL}: this is not the net that was solved, or it has changed: {cause}"
        )

    for table in LAYOUTS:
        ours, solved = conversion.sources(table), labels(network, table).get("source", [])
        if ours != solved:
            for source in sorted(set(ours) ^ set(solved)):
                raise refuse(f"{source} is {'not' if source in ours else 'only'} in the solution")
            raise refuse(f"the rows of the {table} table are in another order")
    ends = conversion.branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]]
    solved_ends = bus_positions(network, np.c_[network.branch.from_bus, network.branch.to_bus])
    changed = (conversion.our_buses(ends) != solved_ends).any(axis=1)
    # A branch that the solution lacks is an outage that was studied, and is reported as idle.
    changed |= in_service(network).branch & (conversion.branch[:, idx_brch.BR_STATUS] == 0)
    for row in np.flatnonzero(changed):
        raise refuse(f"{conversion.sources('branch')[row]} is connected differently")


def _put_state(conversion: Conversion, network: Network, tables: Tables, is_opf: bool) -> None:
    """Write the voltages, prices, outputs and flows where pandapower's solvers leave them."""
    bus, rows = conversion.bus, conversion.bus_rows
    bus[rows, idx_bus.VM], bus[rows, idx_bus.VA] = tables["bus"]["vm"], tables["bus"]["va"]
    for name, column in _PRICES.items() if is_opf else ():
        bus[rows, column] = np.where(in_service(network).bus, tables["bus"][name], 0.0)
    for name, column in _FLOWS.items():
        conversion.branch[:, column] = np.nan_to_num(tables["branch"][name])
    for name, column in (("pg", idx_gen.PG), ("qg", idx_gen.QG)):
        conversion.gen[conversion.gen_rows, column] = np.nan_to_num(tables["gen"][name])


def _shared_as_runpp(conversion: Conversion, network: Network, tables: Tables) -> Tables:
    """A power flow fixes only the total of the units at a bus. Divide it as ``runpp`` does.

    There the ends of a DC line are units too.
    """
    gen, line, on, kinds = network.gen, network.dcline, in_service(network), conversion.elements
    at_ends = [tables["dcline"][name] for name in ("qf", "qt")] if len(line) else []
    active = np.nan_to_num(tables["gen"]["pg"])
    reactive = np.nan_to_num(np.concatenate([tables["gen"]["qg"], *at_ends]))
    node = conversion.nodes()[bus_positions(network, np.r_[gen.bus, line.from_bus, line.to_bus])]
    holds_voltage = np.array([unit.kind not in FLEXIBLE for unit in kinds["gen"]])
    regulating = np.r_[holds_voltage & on.gen, on.dcline, on.dcline]
    slack = np.pad(conversion.slack_units(), (0, 2 * len(line)))
    is_grid = np.array([unit.kind == "ext_grid" for unit in kinds["gen"]])
    limited = tables["bus"]["type"] != network.bus.type
    keeps_limits = conversion.purpose == "q_limits" or (limited & (network.bus.type == PV)).any()
    lower, upper = (
        np.r_[np.where(is_grid, 0.0, conversion.gen[conversion.gen_rows, column]), *of_ends].clip(
            -UNLIMITED, UNLIMITED
        )
        for column, of_ends in (
            (idx_gen.QMIN, (line.qminf, line.qmint)),
            (idx_gen.QMAX, (line.qmaxf, line.qmaxt)),
        )
    )
    for shared in np.flatnonzero(np.bincount(node[regulating]) > 1):
        units = np.flatnonzero(regulating & (node == shared))
        if not keeps_limits:
            spans = upper[units] - lower[units]
            floor = lower[units] if spans.sum() > 0 else np.zeros(len(units))
            reactive[units] = floor + _shares(spans) * (reactive[units].sum() - floor.sum())
        units = units[slack[units]]
        moved = active[units] - gen.pg[units]
        if np.count_nonzero(np.abs(moved) > _NEGLIGIBLE_MVA) == 1:  # no distributed slack
            start = gen.pg[units] if gen.apf[units].sum() > 0 else np.zeros(len(units))
            active[units] = start + _shares(gen.apf[units]) * (active[units].sum() - start.sum())
    qg, qf, qt = np.split(reactive, [len(gen), len(gen) + len(line)])
    lines = {**tables.get("dcline", {}), "qf": qf, "qt": qt}
    return {**tables, "gen": {"pg": active, "qg": qg}, "dcline": lines}


def _shares(weights: Floats) -> Floats:
    return weights / weights.sum() if weights.sum() > 0 else np.full(len(weights), 1 / len(weights))


def _add_changes_of_loads(
    conversion: Conversion, network: Network, at: Ints, given: Floats
) -> Floats:
    """Put what the single loads draw in the solution in place of the net's ``given`` powers.

    Returns the MW and MVAr that they come to at each bus.
    """
    work, loads = conversion.work, single_loads(network)
    sources = labels(network, "load").get("source", ())
    solved = dict(zip(sources, np.column_stack([loads.pd, loads.qd]), strict=False))
    pairs = zip(conversion.sources("load"), given, strict=True)
    drawn = np.array([solved.get(*pair) for pair in pairs]).reshape(-1, 2)
    change = np.where(np.abs(drawn - given) > _NEGLIGIBLE_MVA, drawn - given, 0.0)
    sums = np.zeros((2, len(network.bus), 2))
    np.add.at(sums[0], at, drawn)
    np.add.at(sums[1], at, change)
    for kind in FIXED_KINDS if change.any() else ():
        rows, positions = conversion.rows_of("load", kind)
        if len(rows):
            sign = -1 if kind.endswith("sgen") else 1
            work[f"res_{kind}"].loc[positions, _POWERS] += sign * change[rows]
    work.res_bus[_POWERS] += sums[1, : len(work.bus)]
    return sums[0]


def _add_changes_at_buses(
    conversion: Conversion, network: Network, given: Floats, vm: Floats
) -> None:
    """A controlled shunt or an edit makes a bus differ from the net's ``given`` one.

    The difference goes to ``res_bus``, and to the bus's fixed loads or its shunts by their size.
    """
    work, bus, count = conversion.work, network.bus, len(conversion.net.bus)
    changes = (
        ("load", "p_mw", bus.pd - given[:, idx_bus.PD]),
        ("load", "q_mvar", bus.qd - given[:, idx_bus.QD]),
        ("shunt", "p_mw", (bus.gs - given[:, idx_bus.GS]) * vm**2),
        ("shunt", "q_mvar", (given[:, idx_bus.BS] - bus.bs) * vm**2),
    )
    for kind, column, change in changes:
        change = np.where(np.isfinite(vm) & (np.abs(change) > _NEGLIGIBLE_MVA), change, 0)[:count]
        if change.any():
            at: Ints = work[kind].bus.to_numpy()
            size = (np.abs(numbers(work[kind], column)) + _NEGLIGIBLE_MVA) * work._is_elements[kind]
            share = np.nan_to_num(size / np.bincount(at, size, count)[at])
            work[f"res_{kind}"][column] += share * change[at]
            work.res_bus[column] += change


def _fill_dc_lines(conversion: Conversion, network: Network, tables: Tables) -> None:
    """pandapower counts power into the line at both ends, and leaves it out of ``res_bus``."""
    if not len(network.dcline):
        return
    line, results, on = tables["dcline"], conversion.work.res_dcline, in_service(network).dcline
    backwards = runs_backwards(conversion.net.dcline)
    ends = bus_positions(network, [network.dcline.from_bus, network.dcline.to_bus])
    by_end = {
        "p_{}_mw": np.array([line["pf"], -line["pt"]]),
        "q_{}_mvar": -np.array([line["qf"], line["qt"]]),
        "vm_{}_pu": tables["bus"]["vm"][ends],
        "va_{}_degree": tables["bus"]["va"][ends],
    }
    for column, (sending, receiving) in by_end.items():
        results[column.format("from")] = np.where(on, np.where(backwards, receiving, sending), 0)
        results[column.format("to")] = np.where(on, np.where(backwards, sending, receiving), 0)
    results["pl_mw"] = results["p_from_mw"] + results["p_to_mw"]
