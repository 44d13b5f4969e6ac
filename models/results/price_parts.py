"""Split each price into energy, losses and congestion, against the reference bus of its island.

The loss factor of a bus is the rise of the losses when the reference supplies one more MW there,
in a power flow at the solved point. All factors come from one solve with the transposed Jacobian
of that power flow. The rest of the price is what the limits add, and is called congestion.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import Complexes, bus_admittance
from eciopf.cases.network.limits import dispatchable_q_ratio
from eciopf.cases.network.loads import load_parts
from eciopf.cases.network.topology import Mask, Topology, components
from eciopf.models.results.binding import is_near
from eciopf.models.results.solution_fields import Columns, SolutionFields
from eciopf.models.verification import OperatingPoint
from eciopf.solvers.kkt.square import solve_square

_Solution = TypeVar("_Solution", bound=SolutionFields)


class LossFactors(NamedTuple):
    """MW per MW of load at each bus; NaN at a removed bus, or if the power flow is singular.

    ``total`` also counts what shunts and voltage-dependent loads draw, beside the branches' losses.
    """

    total: Floats
    in_branches: Floats


def reference_rows(topo: Topology) -> Ints:
    """The row of each island's first reference bus, in the order of the islands."""
    return topo.references[np.unique(topo.island[topo.references], return_index=True)[1]]


def price_parts(
    network: Network,
    topo: Topology,
    point: OperatingPoint,
    prices: Floats,
    loss_price: float,
    has_losses: bool = True,
) -> Columns:
    """The columns ``PRICE_PARTS`` and ``loss_factor``.

    ``loss_price`` is what the objective itself charges for one MW that the branches lose.
    """
    none = np.where(topo.bus_on, 0.0, np.nan)
    factors = loss_factors(network, topo, point) if has_losses else LossFactors(none, none)
    energy = np.where(topo.bus_on, prices[reference_rows(topo)[topo.island]], np.nan)
    loss = energy * factors.total + loss_price * factors.in_branches + 0.0
    return {
        "lmp_energy": energy,
        "lmp_loss": loss,
        "lmp_congestion": prices - energy - loss,
        "loss_factor": factors.total,
    }


def with_prices(solution: _Solution, topo: Topology, lmp_p: Floats, lmp_q: Floats) -> _Solution:
    """The solution with other prices at the same point, and their parts."""
    bus = solution.bus
    energy = np.where(topo.bus_on, lmp_p[reference_rows(topo)[topo.island]], np.nan)
    loss = bus["lmp_loss"] + (energy - bus["lmp_energy"]) * bus["loss_factor"]
    parts = {"lmp_energy": energy, "lmp_loss": loss, "lmp_congestion": lmp_p - energy - loss}
    return replace(solution, bus=bus | {"lmp_p": lmp_p, "lmp_q": lmp_q} | parts)


def loss_factors(network: Network, topo: Topology, point: OperatingPoint) -> LossFactors:
    """For a power flow in which each unit that has reactive power to spare holds its voltage."""
    count, node = _nodes(topo)
    slope = _load_slope(network, topo, point.vm)
    references = node[reference_rows(topo)]
    removed = node[~topo.bus_on]
    # Equation k is the P balance of node k and goes with its angle; then Q and the magnitude.
    known = np.zeros(2 * count, dtype=bool)
    known[references] = known[removed] = True
    known[count + node[_holds_voltage(network, topo, point)]] = known[count + removed] = True

    equations, variables, entries = _jacobian(network, topo, point, slope, node, count)
    kept, fixed = ~known[variables], np.flatnonzero(known)
    rows, columns = (np.concatenate([side[kept], fixed]) for side in (variables, equations))
    entries = np.concatenate([entries[kept], np.ones(len(fixed))])
    transposed = sparse.csc_array((entries, (rows, columns)), shape=(2 * count, 2 * count))
    # The first column gives the reference's rise of output, the second what the buses draw more.
    sides = np.zeros((2 * count, 2))
    sides[references, 0] = 1.0
    drawn = slope.real + 2 * network.bus.gs / network.base_mva * point.vm**2
    sides[count:, 1] = -np.bincount(node[topo.bus_on], drawn[topo.bus_on], count) * ~known[count:]
    supplied, drawn = np.where(topo.bus_on, solve_square(transposed, sides)[node].T, np.nan)
    supplied[np.isin(node, references)], drawn[np.isin(node, references)] = 1.0, 0.0  # no round-off
    return LossFactors(supplied - 1, supplied - 1 - drawn)


def _nodes(topo: Topology) -> tuple[int, Ints]:
    """Buses that switches join are one node: their angles and log-magnitudes move together."""
    node = components(
        len(topo.bus_on), topo.from_bus[topo.switch_rows], topo.to_bus[topo.switch_rows]
    )
    return int(node.max()) + 1, node


def _holds_voltage(network: Network, topo: Topology, point: OperatingPoint) -> Mask:
    gen, line, base = network.gen, network.dcline, network.base_mva
    is_free = topo.gen_on & np.isnan(dispatchable_q_ratio(network))
    holds = np.zeros(len(network.bus), dtype=bool)
    for at, on, q, lower, upper in (
        (topo.gen_bus, is_free, point.qg, gen.qmin, gen.qmax),
        (topo.dc_from, topo.dcline_on, point.dc_q_from, line.qminf, line.qmaxf),
        (topo.dc_to, topo.dcline_on, point.dc_q_to, line.qmint, line.qmaxt),
    ):
        holds[at[on & ~is_near(q, lower / base) & ~is_near(q, upper / base)]] = True
    # One bus of each island has to, or the level of the voltages would be all but undetermined.
    references = reference_rows(topo)
    holds[references[~np.isin(topo.island[references], topo.island[holds])]] = True
    return holds


def _load_slope(network: Network, topo: Topology, vm: Floats) -> Complexes:
    """The derivative of each bus's load by the logarithm of its voltage, in p.u."""
    parts = []
    for column in ("pd", "qd"):
        _, current, impedance = load_parts(network.bus, column)
        parts.append(current * vm + 2 * impedance * vm**2)
    return np.where(topo.bus_on, (parts[0] + 1j * parts[1]) / network.base_mva, 0j)


def _jacobian(
    network: Network,
    topo: Topology,
    point: OperatingPoint,
    slope: Complexes,
    node: Ints,
    count: int,
) -> tuple[Ints, Ints, Floats]:
    """The triplets of the nodes' P and Q by their angles and log-magnitudes; repeats add up."""
    y, voltage = bus_admittance(network, topo).tocoo(), point.voltage
    # Each term V_i·(Y_ij·V_j)* depends on bus i as on bus j, but for the sign of the angle.
    term = voltage[y.row] * np.conj(y.data * voltage[y.col])
    at = node[np.concatenate([y.row, y.row, np.arange(len(node))])]
    by = node[np.concatenate([y.row, y.col, np.arange(len(node))])]
    by_angle = np.concatenate([1j * term, -1j * term, np.zeros(len(node))])
    by_magnitude = np.concatenate([term, term, slope])
    return (
        np.concatenate([at, at + count, at, at + count]),
        np.concatenate([by, by, by + count, by + count]),
        np.concatenate([by_angle.real, by_angle.imag, by_magnitude.real, by_magnitude.imag]),
    )
