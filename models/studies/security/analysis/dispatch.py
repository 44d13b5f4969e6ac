"""The state before any outage, against which the outages are analysed."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field, replace

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network import PQ, PV
from eciopf.cases.network.elements import flexible_loads
from eciopf.cases.network.topology import Topology
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.spec import make_spec
from eciopf.models.studies.security.rules import Rules, with_emergency_limits
from eciopf.models.verification import OperatingPoint


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The ``network`` has the limits that hold after an outage.

    Workers keep what they derive from a dispatch by its ``token``.
    """

    network: Network
    topo: Topology
    point: OperatingPoint
    rules: Rules
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


def make_dispatch(
    network: Network, topo: Topology, point: OperatingPoint, rules: Rules
) -> Dispatch:
    """``network`` has the loads, the settings and the normal limits that go with the point."""
    # A branch whose reactance was a control is no switch in the model, but may be one now.
    plain = make_spec(replace(network, extra_fields={}), "eci", "mva", Controls()).topo
    network = with_emergency_limits(replace(network, warnings=[]), rules)
    if rules.frees_converters:  # so they hold no voltage
        fixed = np.ones(len(network.dcline))
        network = replace(
            network, dcline=replace(network.dcline, q_fixed_from=fixed, q_fixed_to=fixed)
        )
    return Dispatch(network, plain, carried(point, topo, plain), rules)


def with_regulating_units(network: Network) -> Network:
    """An OPF chooses the Q of every unit that has a range, so each then holds its voltage."""
    gen, bus = network.gen, network.bus
    is_tied = flexible_loads(network) | (gen.optional("q_fixed") != 0)
    regulates = (gen.status > 0) & (gen.qmin < gen.qmax) & ~is_tied
    kinds = np.where((bus.type == PQ) & np.isin(bus.id, gen.bus[regulates]), PV, bus.type)
    return replace(network, bus=replace(bus, type=kinds))


def carried(point: OperatingPoint, source: Topology, target: Topology) -> OperatingPoint:
    """The same point, for the same elements of which others are switches."""
    by_row = np.zeros(len(source.branch_on), dtype=complex)
    by_row[source.switch_rows] = 0 if point.switch_current is None else point.switch_current
    return point._replace(switch_current=by_row[target.switch_rows] if target.switches else None)
