"""The Pyomo block of a state after an outage, and what ties it to the state before."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.core import Constraint, Var, quicksum

from eciopf.cases import Network
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.topology import Mask, Topology
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.components import members
from eciopf.models.formulation.controls import KINDS, Controls
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.soft_limits import RATINGS, soften_limits
from eciopf.models.opf import declare_opf
from eciopf.models.power_flow.outages import State
from eciopf.models.power_flow.units import by_unit, units_in_service
from eciopf.models.studies.security.analysis.dispatch import carried
from eciopf.models.studies.security.analysis.violations import MVA_PER_RADIAN, MVA_PER_VOLTAGE
from eciopf.models.studies.security.rules import Rules
from eciopf.models.verification import OperatingPoint
from eciopf.solvers.patterns.columns import Column, between, column_of
from eciopf.solvers.patterns.family import constraints_over

_NETWORK_LIMITS = (RATINGS, "voltage_limit", "angle_limit", "capability", "converter_limit")
_Q_LIMITS = ("qg", "dc_q_from", "dc_q_to")
# Beside 1 for an overload. Without a penalty, it only decides which violation names the cause.
_UNIT_PRICE = 3.0
# A voltage that has moved by less than this, in p.u., is still held.
_HELD = 1e-6
_NONE = np.zeros(0, dtype=np.int64)


class Quantities(NamedTuple):
    """Of a state's elements in service, as variables or as numbers. Use the methods, by row."""

    topo: Topology
    all_pg: Column
    all_dc_p: Column
    all_q: Column
    all_vm2: Column

    @classmethod
    def of_block(cls, block: OpfBlock) -> Quantities:
        q, vm2 = column_of([]), column_of([])
        if formulation_of(block.spec).has_voltages:
            q, vm2 = column_of(reactive_variables(block)), members(block.vm2)
        return cls(block.spec.topo, members(block.pg), members(block.dc_p_from), q, vm2)

    @classmethod
    def of_point(cls, topo: Topology, point: OperatingPoint) -> Quantities:
        q = by_unit(point.qg, point.dc_q_from, point.dc_q_to)[units_in_service(topo)]
        known = (
            point.pg[topo.gen_on],
            point.dc_p_from[topo.dcline_on],
            q,
            point.vm[topo.bus_on] ** 2,
        )
        return cls(topo, *(column_of(values.tolist()) for values in known))

    def pg(self, rows: Ints) -> Column:
        return self.all_pg[places(self.topo.gen_on, rows)]

    def dc_p(self, rows: Ints) -> Column:
        return self.all_dc_p[places(self.topo.dcline_on, rows)]

    def q(self, units: Ints) -> Column:
        return self.all_q[places(units_in_service(self.topo), units)]

    def vm2(self, rows: Ints) -> Column:
        return self.all_vm2[places(self.topo.bus_on, rows)]


def reactive_variables(block: OpfBlock) -> list[Var]:
    """The Q of the units in service: the generators, and both ends of the DC lines."""
    return [*block.qg.values(), *block.dc_q_from.values(), *block.dc_q_to.values()]


def places(on: Mask, rows: Ints) -> Ints:
    """Where some rows stand among those in service."""
    return (np.cumsum(on) - 1)[rows]


def declare_state(
    block: OpfBlock,
    state: State,
    rules: Rules,
    network: Network | None = None,
    of: Controls | None = None,
) -> None:
    """An OPF block without costs at the state's point, with those controls ``of`` that survive.

    ``network`` is the state's, with other limits.
    """
    network, topo, of = network or state.network, state.topo, of or Controls()
    alive = {
        "bus": set(network.bus.id[topo.bus_on]),
        "branch": set(np.flatnonzero(topo.branch_on) + 1),
    }
    ranges = {
        kind.field: {
            number: tuple(bounds)
            for number, bounds in getattr(of, kind.field).items()
            if number in alive[kind.element]
        }
        for kind in KINDS.values()
    }
    gen = replace(network.gen, v_held=None)
    declare_opf(
        block,
        replace(network, gen=gen, gencost=None, dclinecost=None),
        formulation=rules.formulation,
        controls=Controls(
            ranges["taps"], ranges["shifts"], ranges["shunts"], reactances=ranges["reactances"]
        ),
        flow_limit=rules.flow_limit,
        start="flat",
    )
    load_point(block, state.point, topo)


def load_point(block: OpfBlock, point: OperatingPoint, topo: Topology) -> None:
    formulation_of(block.spec).load_point(block, carried(point, topo, block.spec.topo))


def read_point(block: OpfBlock, topo: Topology) -> OperatingPoint:
    return carried(formulation_of(block.spec).read_point(block), block.spec.topo, topo)


def with_limits_at(network: Network, buses: Ints = _NONE, branches: Ints = _NONE) -> Network:
    """The network with the limits of only these rows."""
    bus, branch = network.bus, network.branch
    at_bus, at_branch = (
        np.isin(np.arange(len(bus)), buses),
        np.isin(np.arange(len(branch)), branches),
    )
    limits = {
        name: np.where(at_branch, getattr(branch, name), 0.0)
        for name in ("rate_a", "angmin", "angmax")
    }
    vmin, vmax = np.where(at_bus, bus.vmin, 0.0), np.where(at_bus, bus.vmax, np.inf)
    return replace(
        network, bus=replace(bus, vmin=vmin, vmax=vmax), branch=replace(branch, **limits)
    )


def soften(block: OpfBlock, rules: Rules) -> tuple[Term, list[Var]]:
    """Let the limits be passed. Returns the violation in p.u. of the base power, and its slacks."""
    base = block.spec.network.base_mva
    weights = {"voltage_limit": MVA_PER_VOLTAGE / base, "angle_limit": MVA_PER_RADIAN / base}
    of_units: tuple[str, ...] = () if rules.units_stop else ("pg", *_Q_LIMITS)
    if rules.penalty is None and not rules.preventive:
        of_units = of_units or _Q_LIMITS
        weights |= dict.fromkeys(of_units, _UNIT_PRICE)
    found = soften_limits(block, _NETWORK_LIMITS + of_units)
    terms = [weights.get(s.name, 1.0) * quicksum(s.variables.values()) for s in found]
    return quicksum(terms), [slacks.variables for slacks in found]


def distance_moved(block: OpfBlock, rules: Rules) -> Term:
    """The squared distance of a corrective AC state's units from their present values, in p.u.

    Most of the operators' choices make no difference to a violation, which stalls a solver. A
    small price on this distance decides them.
    """
    if not (rules.is_corrective and formulation_of(block.spec).has_voltages):
        return 0.0
    return quicksum([(x - x.value) ** 2 for x in (*block.pg.values(), *block.qg.values())])


def declare_band(block: OpfBlock, before: Quantities, rules: Rules) -> None:
    """How far a corrective study's units may move."""
    after, gen, rows = Quantities.of_block(block), block.spec.network.gen, block.spec.gen_rows
    rows = rows[(gen.pmin < gen.pmax)[rows]]
    limited, band = rows[(rules.band[rows] > 0) & (rules.band[rows] < np.inf)], rules.band
    within = between(-band[limited], after.pg(limited) - before.pg(limited), band[limited])
    block.band = constraints_over((limited + 1).tolist(), within)
    stays = rows[band[rows] == 0]
    block.held_output = constraints_over(
        (stays + 1).tolist(), after.pg(stays) - before.pg(stays) == 0
    )
    unbound(block.pg, block.held_output)


def pinned_groups(state: State) -> Ints:
    """The groups whose voltage no operator may change, and which still hold it in this state."""
    response = state.response
    is_pinned = (state.network.gen.optional("v_held") != 0) & state.topo.gen_on
    groups = np.unique(response.group[np.flatnonzero(is_pinned)])
    groups = groups[groups >= 0]
    moved: Floats = (state.point.vm - response.before.vm)[response.held_bus[groups]]
    return groups[np.abs(moved) < _HELD]


def hold_voltages(block: OpfBlock, before: Quantities, buses: Ints) -> None:
    change = Quantities.of_block(block).vm2(buses) - before.vm2(buses)
    block.held_voltage = constraints_over(block.spec.bus_ids(buses), change == 0)


def unbound(variables: Var, ties: Constraint) -> None:
    """A copy's bounds would leave no interior while its original is held at one of them."""
    for key in ties:
        variables[key].bounds = (None, None)
