"""The paper's hybrid current-power network model in rectangular voltages."""

from __future__ import annotations

from dataclasses import replace
from types import MappingProxyType

import numpy as np
from pyomo.core import Var, sqrt

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.admittance import Complexes, bus_admittance
from eciopf.cases.network.topology import bus_positions
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.branches import End, branch_ends, controlled_branches
from eciopf.models.formulation.components import assign, members
from eciopf.models.formulation.defined_variables import defined_variable
from eciopf.models.formulation.devices import follow_voltage, supply
from eciopf.models.formulation.forms.ac import AcFormulation
from eciopf.models.formulation.forms.polar_voltages import angles, magnitudes, present_voltages
from eciopf.models.formulation.limits import (
    declare_angle_limits,
    declare_flow_limits,
    declare_voltage_limits,
)
from eciopf.models.formulation.phasors import (
    Phasor,
    active_power,
    angle_between,
    reactive_power,
    squared_magnitude,
)
from eciopf.models.formulation.protocol import Decoupling, DualsByBus
from eciopf.models.formulation.spec import Spec, supplied_buses
from eciopf.models.formulation.switches import declare_switches
from eciopf.models.verification import OperatingPoint
from eciopf.solvers.patterns.columns import Column, replaced, sum_by
from eciopf.solvers.patterns.family import constraints_over, expressions_over


def load_current(p: Column, q: Column, v: Phasor, vm2: Column) -> Phasor:
    """(7): the current (P − jQ)/V* that a constant-power load draws."""
    return Phasor((p * v.real + q * v.imag) / vm2, (p * v.imag - q * v.real) / vm2)


def branch_current(end: End, v: Phasor) -> Phasor:
    """(2) and (3), with taps and shifts."""
    near, far = v.at(end.bus), v.at(end.far)
    return near.times(Phasor(end.g, end.b)).plus(far.times(Phasor(end.g_far, end.b_far)))


def _declare_network(block: OpfBlock, spec: Spec) -> None:
    block.e = Var(block.buses)  # (1)
    block.f = Var(block.buses)
    block.vg2 = Var(block.gen_buses)  # the generator voltage |V_G|², a control
    v = Phasor(members(block.e), members(block.f))
    block.vm2 = expressions_over(block.buses, squared_magnitude(v))
    vm2 = members(block.vm2)
    follow_voltage(block, spec, lambda bus: sqrt(block.vm2[bus]))
    switches = declare_switches(block, spec)

    ends = branch_ends(block, spec)
    controlled = spec.branch_places(controlled_branches(spec))
    injected = _bus_currents(block, spec, v)
    for name, end in ends.items():
        current = branch_current(end, v)
        injected = injected.plus_at(end.bus[controlled], current.at(controlled))
        if switches:
            places, through = switches[name]
            current = current.plus_at(places, through)
            injected = injected.plus_at(end.bus[places], through)
        _declare_flows(block, spec, name, v.at(end.bus), vm2[end.bus], current)

    gen_places = np.flatnonzero(supplied_buses(spec.topo)[spec.bus_rows])
    _declare_balances(block, spec, v, vm2, injected, gen_places)
    _declare_references(block, spec, v)
    declare_voltage_limits(block, spec, replaced(vm2, gen_places, members(block.vg2)))

    def difference(places: Ints, centre: Floats) -> Column:
        start, end = ends["from"].bus[places], ends["to"].bus[places]
        return angle_between(v.at(start), v.at(end), vm2[start] * vm2[end], centre)

    declare_angle_limits(block, spec, difference)


def _declare_flows(
    block: OpfBlock, spec: Spec, end: str, v: Phasor, vm2: Column, i: Phasor
) -> None:
    block.add_component(f"p_{end}", expressions_over(block.branches, active_power(v, i)))
    block.add_component(f"q_{end}", expressions_over(block.branches, reactive_power(v, i)))
    i2 = squared_magnitude(i)
    declare_flow_limits(block, spec, end, squared_power=vm2 * i2, squared_current=i2)


def _bus_currents(block: OpfBlock, spec: Spec, v: Phasor) -> Phasor:
    """(4): I = Y·V, with the controlled shunts and without the controlled branches."""
    network, rows = spec.network, spec.bus_rows
    branch_on = spec.topo.branch_on.copy()
    branch_on[np.array(controlled_branches(spec), dtype=int) - 1] = False
    bs = np.where(np.isin(network.bus.id, list(block.shunt)), 0.0, network.bus.bs)
    fixed_part = replace(network, bus=replace(network.bus, bs=bs))
    y = bus_admittance(fixed_part, replace(spec.topo, branch_on=branch_on))[rows][:, rows].tocoo()
    i = Phasor(*(sum_by(y.row, terms, len(rows)) for terms in v.at(y.col).times(y.data)))
    if not len(block.shunt):
        return i
    places, b = spec.bus_places(bus_positions(network, list(block.shunt))), members(block.shunt)
    return i.plus_at(places, Phasor(-b * v.imag[places], b * v.real[places]))


def _declare_balances(
    block: OpfBlock, spec: Spec, v: Phasor, vm2: Column, i: Phasor, gen_places: Ints
) -> None:
    """(14): current mismatches at PQ buses; P, |V|² and Q at generator buses."""
    p, q = members(block.p_demand), members(block.q_demand)
    load_places = np.setdiff1d(np.arange(len(spec.bus_rows)), gen_places)
    mismatch = i.plus(load_current(p, q, v, vm2)).at(load_places)
    block.current_real = constraints_over(block.load_buses, mismatch.real == 0)
    block.current_imag = constraints_over(block.load_buses, mismatch.imag == 0)

    pg, qg = supply(block, spec)
    p_mismatch, q_mismatch = active_power(v, i) + p - pg, reactive_power(v, i) + q - qg
    buses = block.gen_buses
    block.p_balance = constraints_over(buses, p_mismatch[gen_places] == 0)
    block.q_balance = constraints_over(buses, q_mismatch[gen_places] == 0)
    block.gen_voltage = constraints_over(buses, vm2[gen_places] - members(block.vg2) == 0)


def _declare_references(block: OpfBlock, spec: Spec, v: Phasor) -> None:
    """V lies on the ray at the file's angle. The line alone would admit −V as well."""
    rows = spec.topo.references
    turned = v.at(spec.bus_places(rows)).times(np.exp(-1j * np.radians(spec.network.bus.va[rows])))
    block.reference_angle = constraints_over(spec.bus_ids(rows), turned.imag == 0)
    block.reference_direction = constraints_over(spec.bus_ids(rows), turned.real >= 0)


class Eci(AcFormulation):
    network_variables = ("e", "f", "vg2", "switch_real", "switch_imag")
    on_demand = MappingProxyType({"vm": magnitudes, "va": angles})
    decoupling = Decoupling(
        active=("f", "current_real"),
        voltage=("e", "current_imag", "vg2", "gen_voltage"),
        susceptances=(
            *(("current_real", "f", -1.0), ("p_balance", "f", -1.0)),
            *(("current_imag", "e", 1.0), ("q_balance", "e", -1.0)),
        ),
        frames=(("e", "f"), ("current_real", "current_imag")),
        diagonals=(("gen_voltage", "e", 2.0),),
    )

    def declare_network(self, block: OpfBlock, spec: Spec) -> None:
        _declare_network(block, spec)

    def read_voltages(self, block: OpfBlock) -> tuple[Floats, Floats]:
        return present_voltages(block, block.spec)

    def load_voltages(self, block: OpfBlock, vm: Floats, va: Floats) -> None:
        assign(block.e, vm * np.cos(va))
        assign(block.f, vm * np.sin(va))
        assign(block.vg2, vm[supplied_buses(block.spec.topo)[block.spec.bus_rows]] ** 2)
        for name, values in (("vm", vm), ("va", va)):
            if (variables := defined_variable(block, name)) is not None:
                assign(variables, values)

    def prices(self, duals: DualsByBus, point: OperatingPoint) -> Complexes:
        """More load S draws the current (S/V)*, so the duals of the currents are turned by V."""
        of_currents = duals("current_real") + 1j * duals("current_imag")
        return super().prices(duals, point) - np.conj(of_currents / point.voltage)


ECI = Eci()
