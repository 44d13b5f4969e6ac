"""The second-order cone relaxation of the AC network, in the variables of the branch flow model.

Each pair of joined buses has the power S = V·I* and the squared current ℓ = |I|² that enter the
series impedance of one of its branches, and each bus has w = |V|². Every flow is linear in these.
The one equation that is not, |S|² = w·ℓ, is relaxed to |S|² ≤ w·ℓ. No step needs a sign of r or x.

This is the relaxation of PGLib's baseline under a change of variables. Its W = Vfrom·Vto* would
be multiplied by the admittances, and so would the solver's error in the cone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from types import MappingProxyType

import numpy as np
from pyomo.core import Any, Constraint, Expression, NonNegativeReals, Var, sqrt
from scipy import sparse

from eciopf.cases import CaseError
from eciopf.cases.network import Floats, Network
from eciopf.cases.network.admittance import (
    ideal,
    tap_ratios,
)
from eciopf.cases.network.limits import angle_windows, limits_current, ratings, voltage_limits
from eciopf.cases.network.loads import fixed_generation_parts, zip_shares
from eciopf.cases.network.switches import Forest
from eciopf.cases.network.topology import Mask, Topology
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.components import (
    absent,
    assign,
    constraints,
    members,
    plus_at,
    product,
    spread,
    values_of,
)
from eciopf.models.formulation.controls import Controls, Steps
from eciopf.models.formulation.defined_variables import DefinedVariable, defined_variable
from eciopf.models.formulation.devices import (
    declare_controls,
    follow_voltage,
    shunt_and_load_powers,
    supply,
)
from eciopf.models.formulation.forms.ac import AcFormulation
from eciopf.models.formulation.forms.soc_matrices import LinearNetwork, Nodes, ranges_of
from eciopf.models.formulation.forms.soc_points import SeriesFlows, angles_along_tree
from eciopf.models.formulation.limits import declare_voltage_limits
from eciopf.models.formulation.spec import Spec
from eciopf.models.verification import (
    EQUATIONS,
    VERIFICATION_TOLERANCE,
    Check,
    Checker,
    Flows,
    OperatingPoint,
    checks,
)
from eciopf.solvers.patterns.columns import Column, between, column_of, sum_by
from eciopf.solvers.patterns.family import constraints_over, expressions_over
from eciopf.solvers.pyomo_internals import members_of

_SIDES = ("lower", "upper")
_START_DROP = 0.1  # p.u.; the start has no current that would drop the voltage by more


def _declare_network(block: OpfBlock, spec: Spec) -> None:
    linear, keys = LinearNetwork(spec), spec.branch_rows + 1
    leaders, is_ideal = linear.leaders, linear.is_ideal[linear.leaders]
    block.vm2 = Var(block.buses, within=NonNegativeReals)
    block.tap_vm2 = Var(list(spec.controls.taps), within=NonNegativeReals)
    block.p_series = Var(keys[leaders].tolist())
    block.q_series = Var(keys[leaders].tolist())
    block.squared_current = Var(keys[leaders[~is_ideal]].tolist(), within=NonNegativeReals)
    vm2, p, q = members(block.vm2), members(block.p_series), members(block.q_series)
    w, currents = (
        members_of(block.vm2) + members_of(block.tap_vm2),
        iter(block.squared_current.values()),
    )
    # No quantity depends on the ℓ of a pair without impedance, so anything may take its place.
    x = column_of(
        w
        + members_of(block.p_series)
        + members_of(block.q_series)
        + [w[0] if lacks else next(currents) for lacks in is_ideal]
    )

    apparent = x[linear.nodes.start[leaders[~is_ideal]]] * members(block.squared_current)
    block.cone = constraints_over(
        list(block.squared_current), (p**2 + q**2)[~is_ideal] - apparent <= 0
    )
    in_trees = leaders[~np.isin(keys[leaders], _declare_loop_laws(block, spec))]
    block.voltage_drop = constraints_over(
        keys[in_trees].tolist(), product(linear.voltage_drop[in_trees].real, x) == 0
    )
    _declare_taps(block, spec, linear.nodes)
    _declare_shunts(block, spec)
    declare_voltage_limits(block, spec, vm2)
    _declare_zip_loads(block, spec)

    p_out, q_out = shunt_and_load_powers(block, spec, vm2, members(block.shunt_power))
    for end, buses, power in (
        ("from", spec.topo.from_bus, linear.power_from),
        ("to", spec.topo.to_bus, linear.power_to),
    ):
        at = spec.bus_places(buses[spec.branch_rows])
        p, q = _declare_flows(block, spec, end, power, x, vm2[at])
        p_out, q_out = p_out + sum_by(at, p, len(vm2)), q_out + sum_by(at, q, len(vm2))
    pg, qg = supply(block, spec)
    block.p_balance = constraints_over(block.buses, p_out - pg == 0)
    block.q_balance = constraints_over(block.buses, q_out - qg == 0)
    _declare_angle_limits(block, spec, linear, x)


def _declare_loop_laws(block: OpfBlock, spec: Spec) -> list[int]:
    """Σ c·J = 0 around each loop without impedance, in powers. Returns the closing branches."""
    rows, laws = spec.branch_rows[ideal(spec.network)[spec.branch_rows]], {}
    if len(rows):
        forest = Forest(spec.network, rows)
        level = np.abs(forest.level[spec.topo.to_bus]).tolist()
        for k in forest.closing:
            shares = {row + 1: sign * (level[k] / level[row]) ** 2 for row, sign in forest.loop(k)}
            for letter, power in (("p", block.p_series), ("q", block.q_series)):
                laws[k + 1, letter] = sum(share * power[n] for n, share in shares.items()) == 0
    block.loop_law = constraints(laws)
    return [k for k, _ in laws]


def _declare_taps(block: OpfBlock, spec: Spec, nodes: Nodes) -> None:
    """A tap that may take any ratio of its range is a range on the ratio of two w."""
    ranges: dict[tuple[int, str], object] = {}
    settings, given = {}, tap_ratios(spec.network).tolist()
    buses = spec.bus_ids(spec.bus_rows[nodes.tap_buses])
    for place, (k, bus) in enumerate(zip(spec.controls.taps, buses, strict=True)):
        inner, outer = block.tap_vm2[k], block.vm2[bus]
        ranges |= dict(_proportional(k, inner, outer, *(nodes.tap_ranges[place] ** 2).tolist()))
        settings[k] = given[k - 1] * sqrt(
            inner / outer if nodes.at_to_end[place] else outer / inner
        )
    block.tap_range = constraints(ranges)
    block.del_component("tap")
    block.tap = Expression(list(settings), rule=settings)


def _declare_shunts(block: OpfBlock, spec: Spec) -> None:
    """A shunt that may take any value of its range is a range on its Q, in proportion to w."""
    ranges: dict[tuple[int, str], object] = {}
    block.shunt_power = power = Var(list(spec.controls.shunts))
    for n, limits in zip(
        power, ranges_of(spec.controls.shunts) / spec.network.base_mva, strict=True
    ):
        ranges |= dict(_proportional(n, power[n], block.vm2[n], *limits.tolist()))
    block.shunt_range = constraints(ranges)
    block.del_component("shunt")
    block.shunt = Expression(list(power), rule={n: power[n] / block.vm2[n] for n in power})


def _proportional(
    key: int, amount: Term, w: Term, lower: float, upper: float
) -> Iterator[tuple[tuple[int, str], object]]:
    """lower·w ≤ amount ≤ upper·w."""
    if lower == upper:
        yield (key, "fixed"), amount - lower * w == 0
        return
    if lower > -np.inf:
        yield (key, "lower"), amount - lower * w >= 0
    if upper < np.inf:
        yield (key, "upper"), amount - upper * w <= 0


def _declare_zip_loads(block: OpfBlock, spec: Spec) -> None:
    block.relaxed_vm = Var(block.buses, dense=False, within=NonNegativeReals, initialize=1.0)
    block.below_root, block.above_chord = Constraint(Any), Constraint(Any)
    bus, limits = spec.network.bus, np.maximum(voltage_limits(spec.network), 0)
    shares = (
        f(bus, name)[0] for f in (zip_shares, fixed_generation_parts) for name in ("pd", "qd")
    )
    has_current = np.any(list(shares), axis=0)

    def magnitude(number: int) -> Term:
        row = spec.row_of_bus[number]
        return relaxed_magnitude(block, number, *limits[:, row]) if has_current[row] else 1.0

    follow_voltage(block, spec, magnitude)


def relaxed_magnitude(block: OpfBlock, bus: int, lower: float, upper: float) -> Term:
    """|V| at a bus with these limits: anything from √w down to its chord between the limits."""
    lower, upper = float(lower), float(upper)
    if lower == upper:
        return lower
    if bus not in block.below_root:
        vm, w = block.relaxed_vm[bus], block.vm2[bus]
        block.below_root[bus] = vm**2 - w <= 0
        block.above_chord[bus] = (
            (lower + upper) * vm - w >= lower * upper if upper < np.inf else vm >= lower
        )
    return block.relaxed_vm[bus]


def _declare_flows(
    block: OpfBlock, spec: Spec, end: str, power: sparse.csr_array, x: Column, vm2: Column
) -> tuple[Column, Column]:
    """A rating on the current is S² ≤ rating²·w, which is convex where S²/w is not quadratic."""
    for letter, part in (("p", power.real), ("q", power.imag)):
        block.add_component(f"{letter}_{end}", expressions_over(block.branches, product(part, x)))
    p, q = (members(block.component(f"{letter}_{end}")) for letter in "pq")
    rows = spec.branch_rows
    rating = ratings(spec.network)[rows] / spec.network.base_mva
    if spec.flow_limit == "mw":
        limits = between(-rating, p, rating)
    else:
        on_current = np.flatnonzero(limits_current(spec.network, spec.flow_limit)[rows])
        lack = (rating**2 * (1 - vm2))[on_current]
        limits = plus_at(p**2 + q**2, on_current, lack) <= rating**2
    is_rated = np.isfinite(rating)
    keys = (rows[is_rated] + 1).tolist()
    block.add_component(f"flow_limit_{end}", constraints_over(keys, limits[is_rated]))
    return p, q


def _windows(network: Network, turns: Floats | None = None) -> tuple[Floats, Mask]:
    """Each branch's limits on the angle of W, and whether they are less than half a turn apart.

    A wider window lies in no half plane, so its convex hull says nothing. ``turns`` are how far a
    controlled shift may turn W, down and up.
    """
    limits = np.array(angle_windows(network)[:2]) - (0.0 if turns is None else turns[::-1])
    is_narrow = (limits[1] - limits[0] < np.pi) & ~ideal(network)
    return np.where(is_narrow, limits, 0.0), is_narrow


def _declare_angle_limits(block: OpfBlock, spec: Spec, linear: LinearNetwork, x: Column) -> None:
    """W lies between two rays, and beyond the lifted cuts of Coffrin, Hijazi and Van Hentenryck.

    The distance from a ray is added to the ray's angle, so that near its limit a row is an angle.
    """
    network, nodes, rows = spec.network, linear.nodes, spec.branch_rows
    turns = np.zeros((2, len(network.branch)))
    shifted = [k - 1 for k in spec.controls.shifts]
    turns[:, shifted] = np.radians(
        ranges_of(spec.controls.shifts).T - network.branch.shift[shifted]
    )
    limits, is_narrow = _windows(network, turns)
    limits, is_narrow = limits[:, rows], is_narrow[rows]

    def turned(angle: Floats) -> sparse.csr_array:
        return sparse.diags_array(np.exp(-1j * angle)) @ linear.voltage_product

    def both_sides(is_kept: Mask) -> list[tuple[int, str]]:
        return [(k, side) for side in _SIDES for k in (rows[is_kept] + 1).tolist()]

    places = np.flatnonzero(is_narrow)
    rays = product(sparse.vstack([turned(limit).imag[places] for limit in limits]), x)
    angles, none = limits[:, places], np.full(len(places), np.inf)
    block.angle_limit = constraints_over(
        both_sides(is_narrow),
        between(np.append(angles[0], -none), rays + angles.ravel(), np.append(none, angles[1])),
    )

    is_cut = is_narrow & np.isfinite(nodes.upper[nodes.start] + nodes.upper[nodes.end])
    places, voltages = np.flatnonzero(is_cut), np.array([nodes.lower, nodes.upper])
    at_from, at_to = (np.where(is_cut, voltages[:, end], 1.0) for end in (nodes.start, nodes.end))
    sum_from, sum_to = at_from.sum(axis=0), at_to.sum(axis=0)
    weight = np.cos((limits[1] - limits[0]) / 2) / (sum_from * sum_to)
    along, corners = turned(limits.mean(axis=0)).real, at_from * at_to
    cuts = [
        along
        - linear.squared_voltage(nodes.start, weight * at_to[side] * sum_to)
        - linear.squared_voltage(nodes.end, weight * at_from[side] * sum_from)
        for side in (0, 1)
    ]
    least = (weight * corners * (corners[::-1] - corners))[:, places].ravel()
    block.lifted_cut = constraints_over(
        both_sides(is_cut), product(sparse.vstack([cut[places] for cut in cuts]), x) >= least
    )


def _magnitudes(block: OpfBlock) -> DefinedVariable:
    return DefinedVariable(
        block,
        "vm",
        NonNegativeReals,
        lambda: np.sqrt(values_of(block.vm2)),
        lambda vm, _: vm**2 - members(block.vm2) == 0,
    )


class Soc(AcFormulation):
    """Its point has no angles, and carries its own flows."""

    is_relaxation = True
    network_variables = (
        *("vm2", "tap_vm2", "p_series", "q_series", "squared_current"),
        *("shunt_power", "relaxed_vm"),
    )
    on_demand = MappingProxyType(
        {
            "vm": _magnitudes,
            **absent("the cone relaxation has no angles", "va e f reference_angle"),
            **absent("the squared voltage of every bus is 'vm2'", "vg2"),
        }
    )
    decoupling = None

    def declare(self, block: OpfBlock, spec: Spec) -> None:
        if spec.controls.shifts or spec.controls.reactances:
            raise CaseError(
                "the cone relaxation cannot choose phase shifts or reactances. The bound on an AC "
                "result takes shifts into account"
            )
        ranges = (*spec.controls.taps.values(), *spec.controls.shunts.values())
        if any(isinstance(setting, Steps) for setting in ranges):
            spec.warnings.append("the relaxation takes taps and shunts as continuous, not in steps")
        super().declare(block, spec)

    def declare_controls(self, block: OpfBlock, spec: Spec) -> None:
        """Taps and shunts are expressions of the network's variables, and come with those."""
        declare_controls(block, replace(spec, controls=Controls(shedding=spec.controls.shedding)))

    def declare_network(self, block: OpfBlock, spec: Spec) -> None:
        _declare_network(block, spec)

    def read_voltages(self, block: OpfBlock) -> tuple[Floats, Floats]:
        size, magnitudes = len(block.spec.network.bus), np.sqrt(values_of(block.vm2))
        return spread(magnitudes, block.spec.bus_rows, size, np.nan), np.full(size, np.nan)

    def read_point(self, block: OpfBlock) -> OperatingPoint:
        spec, linear = block.spec, LinearNetwork(block.spec)
        currents = np.zeros(len(linear.leaders))
        currents[~linear.is_ideal[linear.leaders]] = values_of(block.squared_current)
        parts = block.vm2, block.tap_vm2, block.p_series, block.q_series
        x = np.concatenate([*map(values_of, parts), currents])
        flows = np.zeros((2, len(spec.network.branch)), dtype=complex)
        flows[:, spec.branch_rows] = linear.power_from @ x, linear.power_to @ x
        return super().read_point(block)._replace(branch_power=(flows[0], flows[1]))

    def load_voltages(self, block: OpfBlock, vm: Floats, va: Floats) -> None:
        """The flows start at zero, well inside their cones. The optimum depends on no start."""
        spec, linear = block.spec, LinearNetwork(block.spec)
        assign(block.vm2, vm**2)
        assign(block.tap_vm2, vm[linear.nodes.tap_buses] ** 2)
        for variables in (block.p_series, block.q_series, block.shunt_power):
            assign(variables, np.zeros(len(variables)))
        rows = [k - 1 for k in block.squared_current]
        impedance = np.hypot(spec.network.branch.r[rows], spec.network.branch.x[rows])
        assign(block.squared_current, np.minimum(1.0, (_START_DROP / impedance) ** 2))
        if (variables := defined_variable(block, "vm")) is not None:
            assign(variables, vm)

    def flows(self, network: Network, topo: Topology, point: OperatingPoint) -> Flows:
        return point.branch_power or point.flows(network, topo)

    def checks(
        self, network: Network, topo: Topology, point: OperatingPoint, flow_limit: str
    ) -> Iterator[Check]:
        check, flows = Checker(network, topo), self.flows(network, topo, point)
        series = SeriesFlows(network, topo, point.vm, flows)
        yield from check.balances(point, flows)
        yield check("branch_law", "flow equations", "branch", "p.u.", series.residuals(), 0.0, 0.0)
        yield from check.voltages_and_flows(point, flows, flow_limit)
        limits, is_narrow = _windows(network)
        rows = np.flatnonzero(is_narrow & topo.branch_on)
        limits, none = limits[:, rows], np.full(len(rows), np.inf)
        yield Check(
            "angle_limit",
            "angle difference",
            "branch",
            np.tile(rows, 2),
            [(k, side) for side in _SIDES for k in (rows + 1).tolist()],
            (limits + (series.voltage_products()[rows] * np.exp(-1j * limits)).imag).ravel(),
            np.append(limits[0], -none),
            np.append(none, limits[1]),
            "°",
            180 / np.pi,
        )
        yield from check.devices(point)

    def recover(
        self, block: OpfBlock, network: Network, point: OperatingPoint
    ) -> OperatingPoint | None:
        topo, vm = block.spec.topo, point.vm
        series = SeriesFlows(network, topo, vm, self.flows(network, topo, point))
        shift = np.radians(network.branch.shift)
        across = shift + np.angle(series.voltage_products() * np.exp(-1j * shift))
        found = point._replace(va=angles_along_tree(network, topo, across), branch_power=None)
        if topo.switches:
            current = np.conj(series.received / found.voltage[topo.to_bus])
            found = found._replace(switch_current=current[topo.switch_rows])
        # The other limits are the relaxation's own, which its checks verify or its user has lifted.
        errors = [abs(v.value - vm[block.spec.row_of_bus[n]]) for n, v in block.relaxed_vm.items()]
        for check in checks(network, topo, found, block.spec.flow_limit):
            if check.name in (*EQUATIONS, "reference_angle"):
                errors += [check.violations().max(initial=0.0)]
            elif check.name == "angle_limit":
                errors += [check.violations()[~_windows(network)[1][check.rows]].max(initial=0.0)]
        return found if np.max(errors) < VERIFICATION_TOLERANCE else None


SOC = Soc()
