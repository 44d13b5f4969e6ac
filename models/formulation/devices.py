"""What the formulations connect to the network: loads, generators, DC lines and controls."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from pyomo.core import Set

from eciopf.cases.network.limits import (
    capability_lines,
    converter_limits,
    dc_flow_limits,
    dispatchable_q_ratio,
)
from eciopf.cases.network.loads import FIXED_GENERATION, fixed_generation_parts, zip_shares
from eciopf.cases.network.topology import bus_positions
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.components import bounded_variables, constraints, members, plus_at
from eciopf.models.formulation.spec import Spec, supplied_buses
from eciopf.solvers.patterns.columns import Column, sum_by
from eciopf.solvers.patterns.family import expressions_over
from eciopf.solvers.pyomo_internals import new_parameters


def declare_sets(block: OpfBlock, spec: Spec) -> None:
    supplied = supplied_buses(spec.topo)[spec.bus_rows]
    block.buses = Set(initialize=spec.bus_ids(spec.bus_rows))
    block.gen_buses = Set(initialize=spec.bus_ids(spec.bus_rows[supplied]))
    block.load_buses = Set(initialize=spec.bus_ids(spec.bus_rows[~supplied]))
    block.gens = Set(initialize=(spec.gen_rows + 1).tolist())
    block.branches = Set(initialize=(spec.branch_rows + 1).tolist())
    block.dclines = Set(initialize=(spec.dcline_rows + 1).tolist())


def declare_controls(block: OpfBlock, spec: Spec) -> None:
    """``tap`` is a ratio, ``shift`` in radians, ``shed`` a share of the load, the others in p.u."""
    controls = spec.controls
    for name, ranges, unit in (
        ("tap", controls.taps, 1.0),
        ("shift", controls.shifts, math.pi / 180),
        ("shunt", controls.shunts, 1 / spec.network.base_mva),
        ("shed", dict.fromkeys(controls.shedding, (0.0, 1.0)), 1.0),
    ):
        lower, upper = unit * np.array(list(ranges.values())).reshape(-1, 2).T
        block.add_component(name, bounded_variables(list(ranges), lower, upper))
    if ranges := controls.reactances:  # other models leave the name to their users
        block.reactance = bounded_variables(list(ranges), *zip(*ranges.values(), strict=True))


def declare_active_devices(block: OpfBlock, spec: Spec) -> None:
    """The active power of the loads, of the generators with the limits of (15), and of DC lines."""
    network, base = spec.network, spec.network.base_mva
    _declare_loads(block, spec, "p")
    gen, rows = network.gen, spec.gen_rows
    block.pg = bounded_variables(block.gens, gen.pmin[rows] / base, gen.pmax[rows] / base)
    line, rows = network.dcline, spec.dcline_rows
    limits = (limit[rows] / base for limit in dc_flow_limits(line))
    block.dc_p_from = bounded_variables(block.dclines, *limits)
    received = (1 - line.loss1[rows]) * members(block.dc_p_from) - line.loss0[rows] / base
    block.dc_p_to = expressions_over(block.dclines, received)


def declare_reactive_devices(block: OpfBlock, spec: Spec) -> None:
    """Their reactive power, with the limits of Section V."""
    _declare_loads(block, spec, "q")
    _declare_reactive_outputs(block, spec)
    line, rows, base = spec.network.dcline, spec.dcline_rows, spec.network.base_mva
    for end, lower, upper in (("from", line.qminf, line.qmaxf), ("to", line.qmint, line.qmaxt)):
        variables = bounded_variables(block.dclines, lower[rows] / base, upper[rows] / base)
        block.add_component(f"dc_q_{end}", variables)


def _declare_loads(block: OpfBlock, spec: Spec, letter: str) -> None:
    """``p_demand`` and ``q_demand`` are what the balances see: users add their devices there."""
    name = f"{letter}d"
    given = getattr(spec.network.bus, name)[spec.bus_rows] / spec.network.base_mva
    block.add_component(name, load := new_parameters(block.buses, given))
    block.add_component(f"{letter}_demand", demand := expressions_over(block.buses, members(load)))
    for number, share in block.shed.items():
        demand[number] = load[number] - share * own_demand(block, spec, name, number)


def own_demand(block: OpfBlock, spec: Spec, column: str, number: int) -> Term:
    """A bus's "pd" or "qd" before its fixed generation is taken off. This is what can be shed."""
    network, load = spec.network, block.component(column)[number]
    if (generation := getattr(network.bus, FIXED_GENERATION[column])) is None:
        return load
    return load + float(generation[spec.row_of_bus[number]]) / network.base_mva


def follow_voltage(block: OpfBlock, spec: Spec, magnitude: Callable[[int], Term]) -> None:
    """Multiply each ZIP load by its factor, given the expression of |V| at a bus."""
    for column, demand in (("pd", block.p_demand), ("qd", block.q_demand)):
        current, impedance = zip_shares(spec.network.bus, column)
        rows = np.flatnonzero(spec.topo.bus_on & ((current != 0) | (impedance != 0)))
        shares = current[rows].tolist(), impedance[rows].tolist()
        for n, i, z in zip(spec.bus_ids(rows), *shares, strict=True):
            demand[n] = demand[n].expr * (1 - i - z + i * magnitude(n) + z * block.vm2[n])
        parts = np.array(fixed_generation_parts(spec.network.bus, column)) / spec.network.base_mva
        rows = np.flatnonzero(spec.topo.bus_on & parts.any(axis=0))
        for n, (i, z) in zip(spec.bus_ids(rows), parts.T[rows].tolist(), strict=True):
            demand[n] = demand[n].expr + i * (magnitude(n) - 1) + z * (block.vm2[n] - 1)


def _declare_reactive_outputs(block: OpfBlock, spec: Spec) -> None:
    """``qg``, and what ties a unit's Q to its P."""
    network, rows = spec.network, spec.gen_rows
    gen, base = network.gen, network.base_mva
    ratio = dispatchable_q_ratio(network)
    block.qg = bounded_variables(block.gens, gen.qmin[rows] / base, gen.qmax[rows] / base)
    # With Q fixed at 0 by its bounds, a ratio of 0 would say the same thing twice.
    tied = rows[np.isfinite(ratio[rows]) & (ratio[rows] != 0)].tolist()
    block.power_factor = constraints(
        {k + 1: block.qg[k + 1] - float(ratio[k]) * block.pg[k + 1] == 0 for k in tied}
    )
    block.capability = constraints(
        {
            (k + 1, side): float(p) * block.pg[k + 1] + float(q) * block.qg[k + 1] <= bound / base
            for k, side, p, q, bound in capability_lines(network)
            if spec.topo.gen_on[k]
        }
    )


def declare_converter_limits(block: OpfBlock, spec: Spec) -> None:
    """|S| ≤ rating, as S²/(2·rating) + rating/2, which is smooth at 0 and has the same dual."""
    line, relations = spec.network.dcline, {}
    for limit in converter_limits(spec.network):
        p, q = (block.component(f"dc_{name}_{limit.end}")[limit.line + 1] for name in "pq")
        square, rating = p**2 + q**2, limit.mva / spec.network.base_mva
        if limit.on_current:
            square /= block.vm2[int(getattr(line, f"{limit.end}_bus")[limit.line])]
        relations[limit.key] = square / (2 * rating) + rating / 2 <= rating
    if relations:  # other models leave the name to their users
        block.converter_limit = constraints(relations)


def supply(block: OpfBlock, spec: Spec) -> tuple[Column, Column]:
    """The active and reactive power that generators and DC lines feed in at each bus."""
    reactive = _fed_in(spec, *map(members, (block.qg, block.dc_q_from, block.dc_q_to)))
    return active_supply(block, spec), reactive


def active_supply(block: OpfBlock, spec: Spec) -> Column:
    return _fed_in(spec, members(block.pg), -members(block.dc_p_from), members(block.dc_p_to))


def _fed_in(spec: Spec, by_units: Column, at_from_ends: Column, at_to_ends: Column) -> Column:
    count, topo = len(spec.bus_rows), spec.topo
    total = sum_by(spec.bus_places(topo.gen_bus[spec.gen_rows]), by_units, count)
    if len(rows := spec.dcline_rows):
        for buses, power in ((topo.dc_from, at_from_ends), (topo.dc_to, at_to_ends)):
            total += sum_by(spec.bus_places(buses[rows]), power, count)
    return total


def shunt_and_load_powers(
    block: OpfBlock, spec: Spec, vm2: Column, of_controlled: Column
) -> tuple[Column, Column]:
    """What each bus draws, given the reactive power that the controlled shunts give."""
    bus, base = spec.network.bus, spec.network.base_mva
    controlled = spec.bus_places(bus_positions(spec.network, list(spec.controls.shunts)))
    g, b = bus.gs[spec.bus_rows] / base, bus.bs[spec.bus_rows] / base
    b[controlled] = 0.0
    p = plus_at(members(block.p_demand), np.flatnonzero(g), (g * vm2)[g != 0])
    q = plus_at(members(block.q_demand), np.flatnonzero(b), (-b * vm2)[b != 0])
    return p, plus_at(q, controlled, -of_controlled)
