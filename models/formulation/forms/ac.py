"""What the formulations with voltages share: their devices, their point and its verification."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

from pyomo.core import Expression
from pyomo.core.expr.numeric_expr import SumExpression

from eciopf.cases.network import Floats, Network
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.topology import Topology
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import assign, spread, values_of
from eciopf.models.formulation.devices import (
    declare_active_devices,
    declare_controls,
    declare_converter_limits,
    declare_reactive_devices,
)
from eciopf.models.formulation.protocol import DualsByBus
from eciopf.models.formulation.spec import Spec
from eciopf.models.verification import Check, OperatingPoint, checks
from eciopf.solvers.pyomo_internals import members_of

_DC_TERMINALS = ("dc_p_from", "dc_q_from", "dc_q_to")


def declare_losses(block: OpfBlock, spec: Spec) -> None:
    """``losses`` in MW: the active power that the branches absorb."""
    flows = SumExpression(members_of(block.p_from) + members_of(block.p_to))
    block.losses = Expression(expr=spec.network.base_mva * flows)


class AcFormulation(ABC):
    has_voltages = True
    is_relaxation = False

    @abstractmethod
    def declare_network(self, block: OpfBlock, spec: Spec) -> None:
        """The voltages, the flows, the balances (14) and the limits (15)."""

    @abstractmethod
    def read_voltages(self, block: OpfBlock) -> tuple[Floats, Floats]:
        """|V| and θ by bus row; NaN at a removed bus."""

    @abstractmethod
    def load_voltages(self, block: OpfBlock, vm: Floats, va: Floats) -> None:
        """|V| and θ are in the order of ``block.buses``."""

    def declare(self, block: OpfBlock, spec: Spec) -> None:
        self.declare_controls(block, spec)  # tap, shift, shunt, reactance, shed
        declare_active_devices(block, spec)  # pd, p_demand, pg, dc_p_from, dc_p_to
        declare_reactive_devices(block, spec)  # qd, q_demand, qg, dc_q_from, dc_q_to
        self.declare_network(block, spec)
        declare_converter_limits(block, spec)
        declare_losses(block, spec)

    def declare_controls(self, block: OpfBlock, spec: Spec) -> None:
        declare_controls(block, spec)

    def read_point(self, block: OpfBlock) -> OperatingPoint:
        spec, network = block.spec, block.spec.network
        pg, qg = (
            spread(values_of(v), spec.gen_rows, len(network.gen)) for v in (block.pg, block.qg)
        )
        p_from, q_from, q_to = (
            spread(values_of(block.component(name)), spec.dcline_rows, len(network.dcline))
            for name in _DC_TERMINALS
        )
        point = OperatingPoint(*self.read_voltages(block), pg, qg, p_from, q_from, q_to)
        if not spec.topo.switches or self.is_relaxation:
            return point
        current = values_of(block.switch_real) + 1j * values_of(block.switch_imag)
        return point._replace(switch_current=current)

    def load_point(self, block: OpfBlock, point: OperatingPoint) -> None:
        spec = block.spec
        self.load_voltages(block, point.vm[spec.bus_rows], point.va[spec.bus_rows])
        assign(block.pg, point.pg[spec.gen_rows])
        assign(block.qg, point.qg[spec.gen_rows])
        for name in _DC_TERMINALS:
            assign(block.component(name), getattr(point, name)[spec.dcline_rows])
        if point.switch_current is not None and not self.is_relaxation:
            assign(block.switch_real, point.switch_current.real)
            assign(block.switch_imag, point.switch_current.imag)

    def prices(self, duals: DualsByBus, point: OperatingPoint) -> Complexes:
        return -(duals("p_balance") + 1j * duals("q_balance"))

    def flows(
        self, network: Network, topo: Topology, point: OperatingPoint
    ) -> tuple[Complexes, Complexes]:
        return point.flows(network, topo)

    def recover(
        self, block: OpfBlock, network: Network, point: OperatingPoint
    ) -> OperatingPoint | None:
        return point

    def checks(
        self, network: Network, topo: Topology, point: OperatingPoint, flow_limit: str
    ) -> Iterator[Check]:
        return checks(network, topo, point, flow_limit)
