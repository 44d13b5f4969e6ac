"""Check an operating point against the network data, in power form and without Pyomo."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import Complexes, branch_flows
from eciopf.cases.network.labels import element_name as element_name
from eciopf.cases.network.limits import (
    angle_windows,
    capability_lines,
    converter_limits,
    dc_flow_limits,
    dispatchable_q_ratio,
    limits_current,
    ratings,
    voltage_limits,
)
from eciopf.cases.network.loads import drawn_loads
from eciopf.cases.network.switches import switch_matrices
from eciopf.cases.network.topology import Mask, Topology

VERIFICATION_TOLERANCE = 1e-6
FLOW_UNITS = {"mva": "MVA", "mw": "MW", "current": "MVA at 1 p.u."}
# The checks that are physics, and no limit that could be relaxed.
EQUATIONS = (
    *("p_balance", "q_balance", "power_factor"),
    *("switch_law", "switch_law_real", "switch_law_imag", "branch_law"),
)
# The power into each branch at its from end and at its to end.
Flows: TypeAlias = tuple[Complexes, Complexes]
_NO_FLOW = 1e-5  # p.u.


class OperatingPoint(NamedTuple):
    """One value for each row of the network's tables, in p.u. and radians."""

    vm: Floats
    va: Floats
    pg: Floats
    qg: Floats
    dc_p_from: Floats
    dc_q_from: Floats
    dc_q_to: Floats
    switch_current: Complexes | None = None  # in the order of the topology's switches
    branch_power: Flows | None = None  # in a formulation whose voltages do not tell the flows

    @property
    def voltage(self) -> Complexes:
        return self.vm * np.exp(1j * self.va)

    def flows(self, network: Network, topo: Topology) -> Flows:
        """Complex power into each branch at its from and its to end."""
        return branch_flows(network, self.voltage, topo, self.switch_current)


@dataclass(eq=False)
class Check:
    """lower ≤ value ≤ upper at some rows of a table, in p.u. or radians.

    ``name`` is the model's component for it, and ``keys`` are that component's indices.
    ``factor`` converts to ``unit``. ``squared`` says that the model states the limit on the square.
    ``is_band`` says that the value is the magnitude of what the model limits on both sides.
    """

    name: str
    quantity: str
    table: str
    rows: Ints
    keys: Sequence[int | tuple[int, str]]
    value: Floats
    lower: Floats
    upper: Floats
    unit: str
    factor: float
    squared: bool = False
    is_band: bool = False

    def violations(self) -> Floats:
        """A value that is not a number violates everything."""
        with np.errstate(invalid="ignore"):
            excess = np.maximum(np.maximum(self.lower - self.value, self.value - self.upper), 0.0)
        return np.where(np.isfinite(self.value), excess, np.inf)


def dc_delivery(network: Network, topo: Topology, point: OperatingPoint) -> Floats:
    line = network.dcline
    delivered = (1 - line.loss1) * point.dc_p_from - line.loss0 / network.base_mva
    return np.where(topo.dcline_on, delivered, 0.0)


def power_mismatch(
    network: Network, topo: Topology, point: OperatingPoint, flows: Flows | None = None
) -> Complexes:
    """At each bus, the power that is fed in less what leaves. ``flows`` default to the AC ones."""
    bus = network.bus
    from_flow, to_flow = flows or point.flows(network, topo)
    shunts = (bus.gs - 1j * bus.bs) * point.vm**2
    mismatch = -(drawn_loads(bus, point.vm) + shunts) / network.base_mva
    for where, power in (
        (topo.gen_bus, point.pg + 1j * point.qg),
        (topo.from_bus, -from_flow),
        (topo.to_bus, -to_flow),
        (topo.dc_from, -point.dc_p_from + 1j * point.dc_q_from),
        (topo.dc_to, dc_delivery(network, topo, point) + 1j * point.dc_q_to),
    ):
        np.add.at(mismatch, where, power)
    return mismatch


def switch_residuals(network: Network, topo: Topology, point: OperatingPoint) -> Complexes:
    """By branch row, how far each switch is from its equation; 0 for the other branches."""
    residuals = np.zeros(len(network.branch), dtype=complex)
    if topo.switches:
        _, by_voltage, by_current = switch_matrices(network, topo)
        residuals[topo.switch_rows] = by_voltage @ point.voltage + by_current @ point.switch_current
    return residuals


def dc_line_warnings(network: Network, topo: Topology, point: OperatingPoint) -> list[str]:
    """The loss LOSS0 + LOSS1·PF is MATPOWER's, and holds only for a flow from the from end."""
    line, flow = network.dcline, network.base_mva * point.dc_p_from
    backwards = topo.dcline_on & (line.loss1 > 0) & (point.dc_p_from < -_NO_FLOW)
    warnings = []
    for row in np.flatnonzero(backwards).tolist():
        loss = line.loss0[row] + line.loss1[row] * flow[row]
        effect = f"creates {-loss:.4g} MW" if loss < 0 else f"loses only {loss:.4g} MW"
        warnings.append(
            f"{element_name(network, 'dcline', row)} carries {-flow[row]:.4g} MW backwards and so "
            f"{effect}, since its loss is LOSS0 + LOSS1·PF; for true losses, enter one line for "
            "each direction, with PMIN = 0"
        )
    return warnings


def limited_flows(
    network: Network,
    topo: Topology,
    point: OperatingPoint,
    kind: str,
    flows: Flows | None = None,
) -> list[Floats]:
    """What the rating limits, at both ends of each branch. ``flows`` default to the AC ones."""
    flows = point.flows(network, topo) if flows is None else flows
    if kind == "mw":
        return [np.abs(flow.real) for flow in flows]
    on_current = limits_current(network, kind)
    near = (np.where(on_current, point.vm[end], 1.0) for end in (topo.from_bus, topo.to_bus))
    return [np.abs(flow) / vm for flow, vm in zip(flows, near, strict=True)]


def _wrapped(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Checker:
    """Makes the checks of one network, each over its elements in service."""

    def __init__(self, network: Network, topo: Topology) -> None:
        self._network, self._topo = network, topo

    def __call__(
        self,
        name: str,
        quantity: str,
        table: str,
        unit: str,
        *columns: Floats | float,
        only: Mask | bool = True,
        squared: bool = False,
    ) -> Check:
        """``columns`` are the value in p.u., and its two limits in ``unit``."""
        network, is_on = self._network, getattr(self._topo, f"{table}_on")
        rows = np.flatnonzero(is_on & only)
        keys = (network.bus.id[rows] if table == "bus" else rows + 1).tolist()
        factor = {"p.u.": 1.0, "°": 180 / np.pi}.get(unit, network.base_mva)
        value, lower, upper = (np.broadcast_to(c, is_on.shape)[rows] for c in columns)
        limits = lower / factor, upper / factor
        return Check(name, quantity, table, rows, keys, value, *limits, unit, factor, squared)

    def balances(self, point: OperatingPoint, flows: Flows) -> Iterator[Check]:
        mismatch = power_mismatch(self._network, self._topo, point, flows)
        yield self("p_balance", "active power balance", "bus", "MW", mismatch.real, 0.0, 0.0)
        yield self("q_balance", "reactive power balance", "bus", "MVAr", mismatch.imag, 0.0, 0.0)

    def reference_angles(self, offset: Floats) -> Check:
        only = np.isin(np.arange(len(offset)), self._topo.references)
        return self("reference_angle", "reference angle", "bus", "°", offset, 0.0, 0.0, only=only)

    def angles(self, difference: Floats, lower: Floats, upper: Floats) -> Check:
        """The limits are in degrees."""
        names = "angle_limit", "angle difference", "branch", "°"
        return self(*names, difference, lower, upper, only=np.isfinite(lower) | np.isfinite(upper))

    def voltages_and_flows(self, point: OperatingPoint, flows: Flows, kind: str) -> Iterator[Check]:
        network, rating = self._network, ratings(self._network)
        limits = voltage_limits(network)
        yield self("voltage_limit", "voltage", "bus", "p.u.", point.vm, *limits, squared=True)
        limited = limited_flows(network, self._topo, point, kind, flows)
        for end, flow in zip(("from", "to"), limited, strict=True):
            names = f"flow_limit_{end}", f"flow at the {end} end", "branch", FLOW_UNITS[kind]
            check = self(*names, flow, -np.inf, rating, only=np.isfinite(rating))
            yield replace(check, squared=kind != "mw", is_band=kind == "mw")

    def devices(self, point: OperatingPoint) -> Iterator[Check]:
        network, topo = self._network, self._topo
        gen, line = network.gen, network.dcline
        yield self("pg", "active power", "gen", "MW", point.pg, gen.pmin, gen.pmax)
        yield self("qg", "reactive power", "gen", "MVAr", point.qg, gen.qmin, gen.qmax)
        ratio = dispatchable_q_ratio(network)
        tied, untied_q = np.isfinite(ratio) & (ratio != 0), point.qg - ratio * point.pg
        yield self("power_factor", "power factor", "gen", "MVAr", untied_q, 0.0, 0.0, only=tied)
        yield _capability_check(network, point)

        sent = point.dc_p_from
        yield self("dc_p_from", "active power", "dcline", "MW", sent, *dc_flow_limits(line))
        for name, end, q, limits in (
            ("dc_q_from", "from", point.dc_q_from, (line.qminf, line.qmaxf)),
            ("dc_q_to", "to", point.dc_q_to, (line.qmint, line.qmaxt)),
        ):
            yield self(name, f"reactive power at the {end} end", "dcline", "MVAr", q, *limits)
        if rated := converter_limits(network):
            power = {
                "from": np.hypot(sent, point.dc_q_from),
                "to": np.hypot(dc_delivery(network, topo, point), point.dc_q_to),
            }
            vm = {"from": point.vm[topo.dc_from], "to": point.vm[topo.dc_to]}
            yield self.converters(
                [power[end][k] / (vm[end][k] if current else 1) for k, end, current, _ in rated]
            )

    def converters(self, loadings: Sequence[float]) -> Check:
        """``loadings`` are in the order of ``converter_limits``."""
        limits, base = converter_limits(self._network), self._network.base_mva
        return Check(
            "converter_limit",
            "converter's loading",
            "dcline",
            np.array([limit.line for limit in limits], dtype=np.int64),
            [limit.key for limit in limits],
            np.array(loadings),
            np.full(len(limits), -np.inf),
            np.array([limit.mva / base for limit in limits]),
            "MVA",
            base,
        )


def checks(
    network: Network, topo: Topology, point: OperatingPoint, flow_limit: str
) -> Iterator[Check]:
    """Every equation and limit of the case's AC network."""
    check, flows = Checker(network, topo), point.flows(network, topo)
    yield from check.balances(point, flows)
    if topo.switches:
        law, is_switch = switch_residuals(network, topo, point), np.zeros(len(flows[0]), bool)
        is_switch[topo.switch_rows] = True
        for part, residual in (("real", law.real), ("imag", law.imag)):
            names = f"switch_law_{part}", "voltage equation", "branch", "p.u."
            yield check(*names, residual, 0.0, 0.0, only=is_switch)
    yield check.reference_angles(_wrapped(point.va - np.radians(network.bus.va)))
    yield from check.voltages_and_flows(point, flows, flow_limit)
    lower, upper, centre = angle_windows(network)
    angle = centre + _wrapped(point.va[topo.from_bus] - point.va[topo.to_bus] - centre)
    yield check.angles(angle, np.degrees(lower), np.degrees(upper))
    yield from check.devices(point)


def _capability_check(network: Network, point: OperatingPoint) -> Check:
    lines, base = capability_lines(network), network.base_mva
    return Check(
        "capability",
        "capability curve",
        "gen",
        np.array([line.gen for line in lines], dtype=np.int64),
        [(line.gen + 1, line.side) for line in lines],
        np.array([p * point.pg[k] + q * point.qg[k] for k, _, p, q, _ in lines]),
        np.full(len(lines), -np.inf),
        np.array([line.bound / base for line in lines]),
        "MVA",
        base,
    )
