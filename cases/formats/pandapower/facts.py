"""What a net knows of its elements beyond MATPOWER's columns, as fields of the struct."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower.pypower import idx_bus

from eciopf.cases.formats.pandapower.conversion import Conversion
from eciopf.cases.formats.pandapower.working_copy import BUS_COLUMNS, FLEXIBLE, numbers, texts
from eciopf.cases.network import Floats

# pandapower's contingency module spells the rating in both ways.
EMERGENCY_LOADING = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")
_LEGS = ("hv", "mv", "lv")


def bus_facts(conversion: Conversion) -> dict[str, Floats]:
    """Which buses are internal, and the voltage limits after an outage."""
    buses, count = conversion.net.bus, len(conversion.bus_rows)
    internal = (np.arange(count) >= len(buses)).astype(float)
    fields = {"bus_internal": internal} if internal.any() else {}
    for side in ("min", "max"):
        if not np.isnan(limit := numbers(buses, f"{side}_vm_nminus1_pu")).all():
            fields[f"bus_v{side}_emergency"] = np.r_[limit, np.full(count - len(buses), np.nan)]
    return fields


def put_areas(conversion: Conversion, bus: Floats) -> dict[str, Floats | list[str]]:
    """Fill BUS_AREA from the buses' ``area``, or else their ``zone``, and return the names.

    Names are numbered from 1 as they come. A bus without an area is in area 0.
    """
    buses = conversion.net.bus
    given = next((c for name in ("area", "zone") if any(c := texts(buses, name))), None)
    if given is None:
        return {}
    number = np.where(given == "", 0.0, pd.to_numeric(given, errors="coerce"))
    fields: dict[str, Floats | list[str]] = {}
    if not (number % 1 == 0).all():
        codes, names = pd.factorize(pd.Series(given).mask(given == ""))
        number = codes + 1.0
        fields = {"area_number": np.arange(1.0, len(names) + 1), "area_name": names.tolist()}
    # An internal bus is in the area of its element's first bus.
    internal = conversion.elements["bus"][len(buses) :]
    at = [conversion.work[e.table][BUS_COLUMNS[e.table][0]].iloc[e.position] for e in internal]
    bus[:, idx_bus.BUS_AREA] = np.r_[number, number[at]]
    return fields


def generator_facts(conversion: Conversion) -> dict[str, Floats]:
    """Which units hold a voltage or have a fixed Q, and the energies of storage."""
    kinds = np.array([unit.kind for unit in conversion.elements["gen"]])
    held = np.zeros(len(kinds))
    for kind in ("ext_grid", "gen"):
        rows, positions = conversion.rows_of("gen", kind)
        held[rows] = ~conversion.work[kind].controllable.to_numpy()[positions]
    flags = {"gen_v_held": held, "gen_q_fixed": np.isin(kinds, FLEXIBLE).astype(float)}
    fields = {name: values for name, values in flags.items() if values.any()}
    rows, positions = conversion.rows_of("gen", "storage")
    for name, (values, default) in _storage(conversion.net.storage.iloc[positions]).items():
        if len(rows):
            fields[f"gen_{name}"] = np.full(len(kinds), default)
            fields[f"gen_{name}"][rows] = values
    return fields


def _storage(units: pd.DataFrame) -> dict[str, tuple[Floats, float]]:
    """Each column, and its value for other units. The losses are in SimBench's columns."""
    most = numbers(units, "max_e_mwh", np.inf)
    initial = numbers(units, "soc_percent") / 100 * np.where(most < np.inf, most, np.nan)
    efficiency = numbers(units, "efficiency_percent", 1.0)
    efficiency = np.where(efficiency > 1, efficiency / 100, efficiency)  # SimBench gives a share
    daily = numbers(units, "self-discharge_percent_per_day", 0.0) / 100
    return {
        "energy_max": (most, np.nan),
        "energy_min": (numbers(units, "min_e_mwh", 0.0), 0.0),
        "energy_initial": (initial, np.nan),
        "charge_efficiency": (efficiency, 1.0),
        "discharge_efficiency": (efficiency, 1.0),
        "self_discharge": (1 - (1 - daily) ** (1 / 24), 0.0),
    }


def branch_facts(conversion: Conversion) -> dict[str, Floats]:
    """The ratings after an outage, and which rows are one transformer."""
    net = conversion.net
    rating, transformer = np.full((2, len(conversion.branch)), np.nan)
    kv = numbers(net.bus, "vn_kv")[conversion.work.line.from_bus.to_numpy(dtype=np.int64)]
    full_loads = {
        "line": (net.line, np.sqrt(3) * kv * numbers(net.line, "max_i_ka")),
        "trafo": (net.trafo, numbers(net.trafo, "sn_mva")),
        **{f"trafo3w_{s}": (net.trafo3w, numbers(net.trafo3w, f"sn_{s}_mva")) for s in _LEGS},
    }
    for kind, (table, mva) in full_loads.items():
        rows, positions = conversion.rows_of("branch", kind)
        percent, other = (numbers(table, column) for column in EMERGENCY_LOADING)
        share = np.where(np.isnan(percent), other, percent) / 100
        if table is net.trafo3w:
            transformer[rows] = table.index[positions]
        else:
            share *= numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
        rating[rows] = (share * mva)[positions]
    fields = {"branch_rate_emergency": rating, "branch_transformer": transformer}
    return {name: values for name, values in fields.items() if not np.isnan(values).all()}
