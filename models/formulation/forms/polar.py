"""The polar power-mismatch network model, the paper's P_OPF.

But for those of switches, it shares no network equation with the ECI model,
so each is a check on the other.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType

import numpy as np
from pyomo.core import NonNegativeReals, Var
from pyomo.core.base.component import Component

from eciopf.cases.network import Floats
from eciopf.cases.network.topology import bus_positions
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.branches import End, branch_ends
from eciopf.models.formulation.components import assign, members, plus_at, spread, values_of
from eciopf.models.formulation.devices import follow_voltage, shunt_and_load_powers, supply
from eciopf.models.formulation.forms.ac import AcFormulation
from eciopf.models.formulation.limits import (
    declare_angle_limits,
    declare_flow_limits,
    declare_voltage_limits,
)
from eciopf.models.formulation.phasors import Phasor, active_power, reactive_power
from eciopf.models.formulation.protocol import Decoupling
from eciopf.models.formulation.spec import Spec
from eciopf.models.formulation.switches import SwitchCurrents, declare_switches
from eciopf.solvers.patterns.columns import Column, cos, sin, sum_by
from eciopf.solvers.patterns.family import constraints_over, expressions_over


def branch_power(end: End, vm: Column, va: Column) -> tuple[Column, Column]:
    """P and Q into the branches at one end."""
    near, angle = vm[end.bus], va[end.bus] - va[end.far]
    squared, product, c, s = near**2, near * vm[end.far], cos(angle), sin(angle)
    return (
        end.g * squared + product * (end.g_far * c + end.b_far * s),
        -end.b * squared + product * (end.g_far * s - end.b_far * c),
    )


def _declare_network(block: OpfBlock, spec: Spec) -> None:
    block.vm = Var(block.buses, within=NonNegativeReals)
    block.va = Var(block.buses)
    vm, va = members(block.vm), members(block.va)
    block.e = expressions_over(block.buses, vm * cos(va))
    block.f = expressions_over(block.buses, vm * sin(va))
    block.vm2 = expressions_over(block.buses, vm**2)
    vm2 = members(block.vm2)
    follow_voltage(block, spec, block.vm.__getitem__)
    switches = declare_switches(block, spec)

    shunts = spec.bus_places(bus_positions(spec.network, list(block.shunt)))
    p_out, q_out = shunt_and_load_powers(block, spec, vm2, members(block.shunt) * vm2[shunts])
    ends = branch_ends(block, spec)
    for name, end in ends.items():
        p, q = branch_power(end, vm, va)
        if switches:
            p, q = _with_switches(block, end, p, q, switches[name])
        p, q = _declare_flows(block, spec, name, p, q, vm2[end.bus])
        p_out, q_out = p_out + sum_by(end.bus, p, len(vm)), q_out + sum_by(end.bus, q, len(vm))
    pg, qg = supply(block, spec)
    block.p_balance = constraints_over(block.buses, p_out - pg == 0)
    block.q_balance = constraints_over(block.buses, q_out - qg == 0)

    rows = spec.topo.references
    block.reference_angle = constraints_over(
        spec.bus_ids(rows), va[spec.bus_places(rows)] == np.radians(spec.network.bus.va[rows])
    )
    declare_voltage_limits(block, spec, vm2)
    start, far = ends["from"].bus, ends["from"].far
    declare_angle_limits(block, spec, lambda places, _: va[start[places]] - va[far[places]])


def _with_switches(
    block: OpfBlock, end: End, p: Column, q: Column, switches: SwitchCurrents
) -> tuple[Column, Column]:
    places, current = switches
    near = Phasor(members(block.e), members(block.f)).at(end.bus[places])
    return (
        plus_at(p, places, active_power(near, current)),
        plus_at(q, places, reactive_power(near, current)),
    )


def _declare_flows(
    block: OpfBlock, spec: Spec, end: str, p: Column, q: Column, vm2: Column
) -> tuple[Column, Column]:
    """Returns the columns of the new members, through which the balances see a user's edit."""
    block.add_component(f"p_{end}", expressions_over(block.branches, p))
    block.add_component(f"q_{end}", expressions_over(block.branches, q))
    p, q = (members(block.component(f"{letter}_{end}")) for letter in "pq")
    s2 = p**2 + q**2
    declare_flow_limits(block, spec, end, squared_power=s2, squared_current=s2 / vm2)
    return p, q


class Polar(AcFormulation):
    network_variables = ("vm", "va", "switch_real", "switch_imag")
    on_demand: Mapping[str, Callable[[OpfBlock], Component]] = MappingProxyType({})
    decoupling = Decoupling(
        active=("va",),
        voltage=("vm",),
        susceptances=(("p_balance", "va", -1.0), ("q_balance", "vm", -1.0)),
    )

    def declare_network(self, block: OpfBlock, spec: Spec) -> None:
        _declare_network(block, spec)

    def read_voltages(self, block: OpfBlock) -> tuple[Floats, Floats]:
        rows, size = block.spec.bus_rows, len(block.spec.network.bus)
        vm, va = (spread(values_of(v), rows, size, np.nan) for v in (block.vm, block.va))
        return vm, va

    def load_voltages(self, block: OpfBlock, vm: Floats, va: Floats) -> None:
        assign(block.vm, vm)
        assign(block.va, va)


POLAR = Polar()
