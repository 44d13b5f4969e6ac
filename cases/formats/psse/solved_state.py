"""The plants that a solved RAW file shows at a reactive limit.

PSS/E enforces the limits, but saves such a bus with type 2 and the set point that it could not
hold. MATPOWER saves it with type 1, and only so does a power flow return the stored voltages.
To PSS/E, type 1 means that the units are off.
"""

from __future__ import annotations

import numpy as np

from eciopf.cases.network import PV, Network
from eciopf.cases.network.admittance import bus_admittance
from eciopf.cases.network.limits import reactive_limits
from eciopf.cases.network.loads import drawn_loads
from eciopf.cases.network.switches import nodes, with_switches
from eciopf.cases.network.topology import Mask, Topology, regulated_buses, topology

# Files round powers to 0.001 MVAr and voltages to 1e-5 p.u., and PSS/E solves to 0.1 MVA.
_POWER_ROUNDING, _VOLTAGE_ROUNDING, _MISMATCH = 2e-3, 1e-5, 0.1


def limited_buses(network: Network) -> Mask:
    """The type-2 buses whose stored power balances with every unit at a reactive limit.

    The stored voltage must also miss its set point on the side that the limit explains, unless
    another plant holds it.
    """
    bus, gen, topo = network.bus, network.gen, topology(network)
    regulated = regulated_buses(network, topo)
    able = topo.gen_on & (gen.optional("q_fixed") == 0) & (bus.type[topo.gen_bus] == PV)
    at_lower, at_upper = np.abs(gen.qg - reactive_limits(network, gen.pg)) <= _POWER_ROUNDING
    shortfall = gen.vg - bus.vm[regulated]
    held = np.where(shortfall > 0, at_upper, at_lower) & (np.abs(shortfall) > _VOLTAGE_ROUNDING)
    held |= (at_lower | at_upper) & np.isin(regulated, regulated[able & ~at_lower & ~at_upper])
    limited = np.zeros(len(bus), dtype=bool)
    limited[topo.gen_bus[able & held]] = True
    limited[topo.gen_bus[able & ~held]] = False
    return limited & solved_buses(network) if limited.any() else limited


def solved_buses(network: Network) -> Mask:
    """The buses whose stored power balances."""
    # With all angles equal, an idle unit would balance in a file that was never solved.
    if (network.bus.va == network.bus.va[0]).all():
        return np.zeros(len(network.bus), dtype=bool)
    return _is_balanced(network, with_switches(network, topology(network)))


def _is_balanced(network: Network, topo: Topology) -> Mask:
    """Whether the stored power balances at each bus, together with those switched onto it."""
    bus, gen, line = network.bus, network.gen, network.dcline
    admittance = network.base_mva * bus_admittance(network, topo)
    voltage = bus.vm * np.exp(1j * np.radians(bus.va))
    surplus = -drawn_loads(bus, bus.vm) - voltage * (admittance @ voltage).conj()
    for rows, on, power in (
        (topo.gen_bus, topo.gen_on, gen.pg + 1j * gen.qg),
        (topo.dc_from, topo.dcline_on, -line.pf + 1j * line.qf),
        (topo.dc_to, topo.dcline_on, line.pt + 1j * line.qt),
    ):
        np.add.at(surplus, rows[on], power[on])
    node = nodes(network, topo)
    total = np.zeros(len(bus), dtype=complex)
    np.add.at(total, node, surplus)
    allowed = _MISMATCH + _VOLTAGE_ROUNDING * (abs(admittance) @ np.ones(len(bus)))
    return np.abs(total[node]) <= np.bincount(node, allowed)[node]
