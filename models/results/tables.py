"""The tables of a solution, from the operating point and its multipliers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from pyomo.core import value

from eciopf.cases import Network
from eciopf.cases.network import Branches, DcLines, Floats, Ints
from eciopf.cases.network.admittance import tap_ratios
from eciopf.cases.network.costs import evaluate
from eciopf.cases.network.limits import capability_lines, ratings
from eciopf.cases.network.loads import drawn_loads
from eciopf.cases.network.topology import bus_positions
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import spread
from eciopf.models.formulation.controls import KINDS, Range, Setting
from eciopf.models.formulation.costs import priced_outputs
from eciopf.models.formulation.devices import own_demand
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec
from eciopf.models.results.solution_fields import Columns
from eciopf.models.verification import Check, OperatingPoint, dc_delivery, limited_flows

# The columns that take a check's multipliers, at its upper and at its lower limit.
_MULTIPLIER_COLUMNS = {
    "voltage_limit": ("mu_vmax", "mu_vmin"),
    "pg": ("mu_pmax", "mu_pmin"),
    "qg": ("mu_qmax", "mu_qmin"),
    "flow_limit_from": ("mu_sf",),
    "flow_limit_to": ("mu_st",),
    "angle_limit": ("mu_angmax", "mu_angmin"),
    "dc_p_from": ("mu_pmax", "mu_pmin"),
    "dc_q_from": ("mu_qmaxf", "mu_qminf"),
    "dc_q_to": ("mu_qmaxt", "mu_qmint"),
}
_TABLE_OF = {
    "voltage": "bus",
    "pg": "gen",
    "qg": "gen",
    "flow": "branch",
    "angle": "branch",
    "dc": "dcline",
}


def state_tables(
    network: Network, spec: Spec, point: OperatingPoint, prices: tuple[Floats, Floats]
) -> dict[str, Columns]:
    topo, base = spec.topo, network.base_mva
    flows = formulation_of(spec).flows(network, topo, point)
    from_flow, to_flow = (base * flow for flow in flows)
    flow = base * np.maximum(*limited_flows(network, topo, point, spec.flow_limit, flows))
    rating, load = ratings(network), drawn_loads(network.bus, point.vm)
    if not formulation_of(spec).has_voltages:
        load.imag = 0.0

    def ends(table: Branches | DcLines) -> Columns:
        return {"index": np.arange(1, len(table) + 1), "from": table.from_bus, "to": table.to_bus}

    return {
        "bus": {
            "id": network.bus.id,
            "vm": point.vm,
            "va": np.degrees(point.va),
            "lmp_p": prices[0],
            "lmp_q": prices[1],
            "pd": np.where(topo.bus_on, load.real, np.nan),
            "qd": np.where(topo.bus_on, load.imag, np.nan),
        },
        "gen": {
            "index": np.arange(1, len(network.gen) + 1),
            "bus": network.gen.bus,
            "pg": base * point.pg,
            "qg": base * point.qg,
        },
        "branch": {
            **ends(network.branch),
            "pf": from_flow.real,
            "qf": from_flow.imag,
            "pt": to_flow.real,
            "qt": to_flow.imag,
            "loading": np.where(
                topo.branch_on, np.where(rating < np.inf, flow / rating, np.nan), 0
            ),
        },
        "dcline": {
            **ends(network.dcline),
            "pf": base * point.dc_p_from,
            "pt": base * dc_delivery(network, topo, point),
            "qf": base * point.dc_q_from,
            "qt": base * point.dc_q_to,
        },
    }


def add_multipliers(
    tables: dict[str, Columns], check: Check, gain: Floats, network: Network
) -> None:
    """Fill the columns that MATPOWER calls MU_*, by its rules."""
    table = tables[check.table]
    if check.name == "capability":
        _add_capability_multipliers(table, check, gain, network)
    elif check.name == "dc_p_from":  # a negative limit is on the flow at the to end
        line, rows = network.dcline, check.rows
        limit = np.where(gain > 0, line.pmax[rows], line.pmin[rows])
        gain = gain / np.where(limit < 0, 1 - line.loss1[rows], 1.0)
    size, absent = len(next(iter(table.values()))), np.nan if check.table == "bus" else 0.0
    for name, sign in zip(_MULTIPLIER_COLUMNS.get(check.name, ()), (1, -1), strict=False):
        total = np.bincount(check.rows, np.maximum(sign * gain, 0.0), size)  # a row may repeat
        table[name] = spread(total[check.rows], check.rows, size, absent)


def add_absent_multipliers(tables: dict[str, Columns]) -> None:
    """A limit that the formulation lacks binds nothing, so every result has the same columns."""
    for name, columns in _MULTIPLIER_COLUMNS.items():
        table = tables[_TABLE_OF[name.partition("_")[0]]]
        zeros = 0.0 * table["vm"] if "vm" in table else np.zeros(len(table["index"]))
        for column in columns:
            table.setdefault(column, zeros.copy())


def _add_capability_multipliers(gen: Columns, check: Check, gain: Floats, network: Network) -> None:
    """A sloped line's multiplier is shared between the P and the Q limits."""
    slopes = np.array([(line.p_coef, line.q_coef) for line in capability_lines(network)])
    for letter, slope in zip("pq", slopes.reshape(-1, 2).T, strict=True):
        upper, lower = f"mu_{letter}max", f"mu_{letter}min"
        net = gen[upper] - gen[lower] + np.bincount(check.rows, slope * gain, len(network.gen))
        gen[upper], gen[lower] = np.maximum(net, 0.0), np.maximum(-net, 0.0)


def control_settings(block: OpfBlock, spec: Spec, network: Network) -> list[dict[str, Any]]:
    """Each control's chosen value beside the file's, in the units of ``Controls``."""
    original, controls = spec.network, spec.controls
    settings = []

    def add(
        control: str,
        element: str,
        ranges: Mapping[int, Setting],
        unit: str,
        rows: Ints | list[int] | slice,
        *columns: Floats,
    ) -> None:
        chosen, given = (column[rows].tolist() for column in columns)
        for (number, bounds), new, old in zip(ranges.items(), chosen, given, strict=True):
            lower, upper = cast(Range, bounds)  # as ``resolve_controls`` leaves them
            entry = {"control": control, "element": element, "number": number, "value": new}
            settings.append(entry | {"file": old, "lower": lower, "upper": upper, "unit": unit})

    rows = [k - 1 for k in controls.taps]
    add("tap", "branch", controls.taps, "", rows, tap_ratios(network), tap_ratios(original))
    rows = [k - 1 for k in controls.shifts]
    add("shift", "branch", controls.shifts, "°", rows, network.branch.shift, original.branch.shift)
    at = bus_positions(network, list(controls.shunts))
    add("shunt", "bus", controls.shunts, "MVAr", at, network.bus.bs, original.bus.bs)
    rows, unit = [k - 1 for k in controls.reactances], KINDS["reactance"].unit
    add("reactance", "branch", controls.reactances, unit, rows, network.branch.x, original.branch.x)
    loads = {
        bus: network.base_mva * value(own_demand(block, spec, "pd", bus))
        for bus in controls.shedding
    }
    shed = np.array([load * block.shed[bus].value for bus, load in loads.items()])
    add(
        "shed",
        "bus",
        {bus: (0.0, load) for bus, load in loads.items()},
        "MW",
        slice(None),
        shed,
        0 * shed,
    )
    return settings


def total_cost(spec: Spec, point: OperatingPoint, settings: list[dict[str, Any]]) -> float:
    """The cost in $/h from the case's curves, with the price of shed load; NaN without curves."""
    if spec.network.gencost is None:
        return math.nan
    base, prices = spec.network.base_mva, spec.controls.shedding
    return sum(
        evaluate(costs, row, base * getattr(point, name)[index - 1])
        for name, index, costs, row in priced_outputs(spec)
    ) + sum(prices[s["number"]] * s["value"] for s in settings if s["control"] == "shed")
