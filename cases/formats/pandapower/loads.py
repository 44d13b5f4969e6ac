"""A net's loads, sgens and other fixed injections, singly and summed by bus."""

from __future__ import annotations

import copy

import numpy as np
from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
from pandapower.pypower import idx_bus

from eciopf.cases.errors import CaseError
from eciopf.cases.formats.pandapower.conversion import FIXED_KINDS, Conversion
from eciopf.cases.formats.pandapower.working_copy import named, numbers
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.labels import LOAD_TABLE
from eciopf.cases.network.loads import FIXED_GENERATION
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.single_loads import bus_load_fields

SHARE_COLUMNS = {
    "pd_current": "const_i_p_percent",
    "pd_impedance": "const_z_p_percent",
    "qd_current": "const_i_q_percent",
    "qd_impedance": "const_z_q_percent",
}


def drawn_powers(conversion: Conversion) -> tuple[Ints, Floats]:
    """Each single load's bus row, and the MW and MVAr that it draws at 1 p.u.

    pandapower scales them, cuts them to their limits and sums them by bus. To keep them apart,
    each is given a bus of its own.
    """
    work, apart, count = conversion.work, copy.copy(conversion.work), 0
    at, own = np.zeros((2, len(conversion.elements["load"])), dtype=np.int64)
    for kind in FIXED_KINDS:
        rows, positions = conversion.rows_of("load", kind)
        at[rows], own[rows] = work[kind].bus.to_numpy()[positions], count + positions
        apart[kind] = work[kind].assign(bus=count + np.arange(len(work[kind])))
        count += len(work[kind])
    apart["_pd2ppc_lookups"] = work._pd2ppc_lookups | {"bus": np.arange(count)}
    # Only the mode of runpp counts the asymmetric elements.
    apart["_options"] = work._options | {"mode": "pf", "voltage_depend_loads": False}
    ppc = {"bus": np.zeros((count, idx_bus.QD + 1))}
    _calc_pq_elements_and_add_on_ppc(apart, ppc)
    # Its sums are differences of running totals, which spoils the last digits.
    return at, ppc["bus"][own][:, [idx_bus.PD, idx_bus.QD]].round(12) + 0.0


def load_fields(conversion: Conversion, bus: Floats, origin: Origin) -> dict[str, Floats]:
    """Fill PD and QD of ``bus``, and return the single loads and the optional columns."""
    at, drawn = drawn_powers(conversion)
    generates = [FIXED_KINDS[element.kind] for element in conversion.elements["load"]]
    ids = bus[:, idx_bus.BUS_I]
    table = np.column_stack([ids[at], drawn, np.zeros((len(at), 4)), generates])
    sums = bus_load_fields(ids, table)
    bus[:, idx_bus.PD], bus[:, idx_bus.QD] = sums["pd"], sums["qd"]
    fields = {name: values for name, values in sums.items() if name.startswith("bus_")}
    shares = _zip_shares(conversion, sums, origin) if conversion.voltage_dependent else {}
    for name, share in shares.items():
        column, part = name.split("_")
        power = int(column == "qd")
        table[:, (3 if part == "current" else 5) + power] = drawn[:, power] * share[at]
        fields[f"bus_{name}"] = share
        if f"bus_{FIXED_GENERATION[column]}" in fields:
            fields[f"bus_{FIXED_GENERATION[column]}_{part}"] = share
    return fields | ({LOAD_TABLE: table} if len(table) else {})


def _zip_shares(
    conversion: Conversion, load: dict[str, Floats], origin: Origin
) -> dict[str, Floats]:
    """Those of each bus's shares that are in use. ``load`` has its "pd" and "qd".

    ``runpp`` takes the plain mean of the shares of a bus's loads, and applies it to all the fixed
    power there. Among fused buses, the one that it visits last decides for all.
    """
    net, loads, node = conversion.net, conversion.work.load, conversion.nodes()
    shares = {name: numbers(loads, column, 0.0) / 100 for name, column in SHARE_COLUMNS.items()}
    for power in ("pd", "qd"):
        if (excess := shares[f"{power}_current"] + shares[f"{power}_impedance"] > 1 + 1e-12).any():
            raise CaseError(
                f"{origin.label}: {named('load', net.load.index[excess])}: the shares of constant "
                "current and impedance add up to more than 100%"
            )
    on, at = loads.in_service.to_numpy(), loads.bus.to_numpy()
    count = np.bincount(at, on, len(node))
    deciding = np.zeros(len(node), dtype=np.int64)
    deciding[node] = np.arange(len(node))
    for bus in net.bus.index.get_indexer(list(set(net.load.bus))):
        if count[bus]:
            deciding[node[bus]] = bus

    fields, blurred = {}, np.zeros(len(node), dtype=bool)
    drawing = conversion.work._is_elements["load"] * numbers(loads, "scaling")
    for name, share in shares.items():
        mean = (np.bincount(at, share * on, len(node)) / np.maximum(count, 1))[deciding[node]]
        if mean.any():
            fields[name] = mean
        size = drawing * numbers(loads, "p_mw" if name.startswith("p") else "q_mvar")
        of_loads = np.bincount(node[at], share * size, len(node))
        of_buses = np.bincount(node, mean * load[name[:2]], len(node))
        blurred |= ~np.isclose(of_buses, of_loads, atol=1e-9)[node]
    if (shown := blurred[: len(net.bus)] & (count[: len(net.bus)] > 0)).any():
        origin.warnings.append(
            f"at {named('bus', net.bus.index[shown])}, the mean voltage dependence of the loads "
            "applies to all loads and sgens, as in runpp, so res_load does not add up to the flows"
        )
    return fields
