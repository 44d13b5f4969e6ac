"""The DC OPF: voltages of 1 p.u., small angles, no losses and no reactive power.

A branch carries (θfrom − θto − shift) / X. MATPOWER's X is x·tap. That of PGLib's baseline is
(r² + x²) / x, and it has no shifts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from pyomo.core import Var

from eciopf.cases import CaseError
from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import TINY_IMPEDANCE, Complexes, ideal, tap_ratios
from eciopf.cases.network.factors import switch_laws
from eciopf.cases.network.limits import angle_limits, converter_limits, dc_flow_limits, ratings
from eciopf.cases.network.topology import Topology
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import (
    absent,
    assign,
    constraints,
    members,
    product,
    spread,
    values_of,
)
from eciopf.models.formulation.devices import (
    active_supply,
    declare_active_devices,
    declare_controls,
)
from eciopf.models.formulation.protocol import DualsByBus
from eciopf.models.formulation.spec import Spec
from eciopf.models.verification import (
    Check,
    Checker,
    Flows,
    OperatingPoint,
    dc_delivery,
    power_mismatch,
)
from eciopf.solvers.patterns.columns import Column, as_column, between, replaced, sum_by
from eciopf.solvers.patterns.family import constraints_over, expressions_over

_Reactance = TypeVar("_Reactance", Floats, Column)
_ABSENT = {
    **absent("the DC model takes every voltage as 1 p.u.", "vm vm2 vg2 e f"),
    **absent("the DC model takes every voltage as 1 p.u.", "voltage_limit voltage_deviation"),
    **absent("the DC model has no reactive power", "qg qd q_demand q_from q_to q_balance"),
    **absent("the DC model has no reactive power", "dc_q_from dc_q_to capability power_factor"),
    **absent("the DC model balances power in 'p_balance'", "current_real current_imag"),
    **absent("the branches of the DC model lose nothing", "losses"),
}


@dataclass(frozen=True)
class Dc:
    is_pglib: bool

    has_voltages = False
    is_relaxation = False
    network_variables = ("va", "switch_flow")
    on_demand = _ABSENT
    decoupling = None

    def reactances(self, network: Network, topo: Topology) -> Floats:
        """X of each branch; infinite where it carries nothing."""
        with np.errstate(all="ignore"):
            found = self._reactance(network, np.arange(len(network.branch)), network.branch.x)
        return np.where(topo.branch_on, np.where(ideal(network), 0.0, found), np.inf)

    def shifts(self, network: Network, topo: Topology) -> Floats:
        """In radians."""
        return np.where(topo.branch_on & (not self.is_pglib), np.radians(network.branch.shift), 0.0)

    def _reactance(self, network: Network, rows: Ints, x: _Reactance) -> _Reactance:
        if self.is_pglib:
            return x + network.branch.r[rows] ** 2 / x
        return x * tap_ratios(network)[rows]

    def declare(self, block: OpfBlock, spec: Spec) -> None:
        self._check_controls(spec)
        declare_controls(block, spec)
        declare_active_devices(block, spec)
        network, topo, size = spec.network, spec.topo, len(spec.bus_rows)
        block.va = Var(block.buses)
        start, end = (spec.bus_places(at[spec.branch_rows]) for at in (topo.from_bus, topo.to_bus))
        va = members(block.va)

        flow = self._declare_flows(block, spec, va[start] - va[end])
        block.p_from = expressions_over(block.branches, flow)
        block.p_to = expressions_over(block.branches, -flow)
        leaving = members(block.p_demand) + network.bus.gs[spec.bus_rows] / network.base_mva
        rating = ratings(network)[spec.branch_rows] / network.base_mva
        rated = np.flatnonzero(np.isfinite(rating))
        for name, at in (("from", start), ("to", end)):
            flow = members(block.component(f"p_{name}"))
            leaving += sum_by(at, flow, size)
            limits = constraints_over(
                (spec.branch_rows[rated] + 1).tolist(), (flow <= rating)[rated]
            )
            block.add_component(f"flow_limit_{name}", limits)
        block.p_balance = constraints_over(block.buses, leaving - active_supply(block, spec) == 0)

        rows = topo.references
        block.reference_angle = constraints_over(
            spec.bus_ids(rows), va[spec.bus_places(rows)] == np.radians(network.bus.va[rows])
        )
        lower, upper = np.radians(angle_limits(network))[:, spec.branch_rows]
        limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        block.angle_limit = constraints_over(
            (spec.branch_rows[limited] + 1).tolist(),
            between(lower, va[start] - va[end], upper)[limited],
        )
        _declare_converter_limits(block, spec)

    def _check_controls(self, spec: Spec) -> None:
        if spec.controls.taps or spec.controls.shunts:
            raise CaseError(
                "taps and shunts control voltages, which the DC model takes as 1 p.u.: "
                "leave these controls out, or use an AC formulation"
            )
        if spec.controls.shifts and self.is_pglib:
            raise CaseError("PGLib's DC model has no phase shifts: use the formulation 'dc'")

    def _declare_flows(self, block: OpfBlock, spec: Spec, across: Column) -> Column:
        """The flow of each branch. That of a switch is a variable, with a law of its own."""
        network, rows = spec.network, spec.branch_rows
        reactance, given = self.reactances(network, spec.topo), self.shifts(network, spec.topo)
        shift = as_column(given[rows], len(rows))
        if shifters := spec.controls.shifts:
            shift = replaced(shift, spec.branch_places(shifters), members(block.shift))
        controlled = spec.branch_places(spec.controls.reactances)
        is_switch = np.abs(reactance[rows]) < TINY_IMPEDANCE
        is_switch[controlled] = False
        drop = across - shift if shifters or given.any() else across
        flow = 1 / np.where(is_switch | (reactance[rows] == 0), np.inf, reactance[rows]) * drop
        if len(controlled):
            chosen = self._reactance(network, rows[controlled], members(block.reactance))
            flow = replaced(flow, controlled, drop[controlled] / chosen)

        block.switch_flow = Var((rows[is_switch] + 1).tolist())
        if is_switch.any():
            laws = switch_laws(network, spec.topo, rows[is_switch], reactance, given)
            block.switch_law = constraints_over(
                block.switch_flow.index_set(),
                product(laws.by_angle[:, spec.bus_rows], members(block.va))
                + product(laws.by_flow, members(block.switch_flow))
                + product(laws.by_shift, shift[is_switch])
                == 0,
            )
            flow = replaced(flow, np.flatnonzero(is_switch), members(block.switch_flow))
        return flow

    def read_point(self, block: OpfBlock) -> OperatingPoint:
        """Its ``branch_power`` holds the flows of the switches, and NaN for other branches."""
        spec, network = block.spec, block.spec.network
        va = spread(values_of(block.va), spec.bus_rows, len(network.bus), np.nan)
        pg = spread(values_of(block.pg), spec.gen_rows, len(network.gen))
        dc = spread(values_of(block.dc_p_from), spec.dcline_rows, len(network.dcline))
        rows = np.array(list(block.switch_flow), dtype=np.int64) - 1
        through = np.full(len(network.branch), np.nan, dtype=complex)
        through[rows] = values_of(block.switch_flow)
        vm, no_q = np.where(spec.topo.bus_on, 1.0, np.nan), np.zeros(len(dc))
        return OperatingPoint(
            vm, va, pg, np.zeros(len(pg)), dc, no_q, no_q, branch_power=(through, -through)
        )

    def load_point(self, block: OpfBlock, point: OperatingPoint) -> None:
        spec, through = block.spec, np.zeros(len(block.spec.network.branch))
        if point.branch_power is not None:
            through = np.nan_to_num(point.branch_power[0].real)
        assign(block.va, point.va[spec.bus_rows])
        assign(block.pg, point.pg[spec.gen_rows])
        assign(block.dc_p_from, point.dc_p_from[spec.dcline_rows])
        assign(block.switch_flow, through[[k - 1 for k in block.switch_flow]])

    def prices(self, duals: DualsByBus, point: OperatingPoint) -> Complexes:
        return -duals("p_balance").astype(complex)

    def flows(self, network: Network, topo: Topology, point: OperatingPoint) -> Flows:
        drop = point.va[topo.from_bus] - point.va[topo.to_bus] - self.shifts(network, topo)
        with np.errstate(all="ignore"):
            flow = np.where(topo.branch_on, drop / self.reactances(network, topo), 0.0) + 0j
        if point.branch_power is not None:
            flow = np.where(np.isnan(point.branch_power[0]), flow, point.branch_power[0])
        return flow, 0 - flow

    def recover(self, block: OpfBlock, network: Network, point: OperatingPoint) -> None:
        return None

    def checks(
        self, network: Network, topo: Topology, point: OperatingPoint, flow_limit: str
    ) -> Iterator[Check]:
        check, flows = Checker(network, topo), self.flows(network, topo, point)
        mismatch = power_mismatch(network, topo, point, flows).real
        yield check("p_balance", "active power balance", "bus", "MW", mismatch, 0.0, 0.0)
        if point.branch_power and (is_switch := ~np.isnan(point.branch_power[0])).any():
            rows, shifts = np.flatnonzero(is_switch), self.shifts(network, topo)
            laws = switch_laws(network, topo, rows, self.reactances(network, topo), shifts)
            residual = np.zeros(len(is_switch))
            residual[rows] = laws.by_angle @ np.where(topo.bus_on, point.va, 0.0)
            residual[rows] += laws.by_flow @ flows[0].real[rows] + laws.by_shift @ shifts[rows]
            names = "switch_law", "angle equation", "branch", "p.u."
            yield check(*names, residual, 0.0, 0.0, only=is_switch)
        yield check.reference_angles(point.va - np.radians(network.bus.va))
        rating = ratings(network)
        for end, flow in zip(("from", "to"), flows, strict=True):
            names = f"flow_limit_{end}", f"flow at the {end} end", "branch", "MW"
            yield check(*names, flow.real, -np.inf, rating, only=np.isfinite(rating))
        yield check.angles(point.va[topo.from_bus] - point.va[topo.to_bus], *angle_limits(network))
        gen, line = network.gen, network.dcline
        yield check("pg", "active power", "gen", "MW", point.pg, gen.pmin, gen.pmax)
        sent = point.dc_p_from
        yield check("dc_p_from", "active power", "dcline", "MW", sent, *dc_flow_limits(line))
        if limits := converter_limits(network):
            power = {"from": sent, "to": dc_delivery(network, topo, point)}
            found = check.converters([power[limit.end][limit.line] for limit in limits])
            found.lower = -found.upper
            yield found


def _declare_converter_limits(block: OpfBlock, spec: Spec) -> None:
    relations = {}
    for limit in converter_limits(spec.network):
        rating = limit.mva / spec.network.base_mva
        relations[limit.key] = -rating, block.component(f"dc_p_{limit.end}")[limit.line + 1], rating
    if relations:
        block.converter_limit = constraints(relations)


DC, DC_PGLIB = Dc(is_pglib=False), Dc(is_pglib=True)
