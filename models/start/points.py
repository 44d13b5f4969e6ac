"""Start points."""

from __future__ import annotations

import numpy as np
from pyomo.core import value

from eciopf.cases import CaseError
from eciopf.cases.network import Floats, Network
from eciopf.cases.network.admittance import tap_ratios
from eciopf.cases.network.limits import voltage_limits
from eciopf.cases.network.switches import balancing_currents
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import assign
from eciopf.models.formulation.forms import formulation_named, formulation_of
from eciopf.models.formulation.spec import Spec, check_choice, spec_of
from eciopf.models.results.solution_fields import SolutionFields
from eciopf.models.results.state import read_point
from eciopf.models.start.fitted_voltages import fitted_voltages
from eciopf.models.verification import OperatingPoint, power_mismatch
from eciopf.solvers.plugins.warm_start import mark_start
from eciopf.solvers.pyomo_internals import members_of, numbers_of

STARTS = ("fitted", "flat", "file", "power_flow")
# A limit of more than this many times the whole load says nothing of where a unit will run.
_REACH = 10


def set_start(block: OpfBlock, kind: str | SolutionFields = "fitted") -> None:
    """Give the free variables of one OPF block a start.

    Args:
        block: A model from ``build_opf``, or a block from ``declare_opf``.
        kind: "fitted" is a dispatch that meets the load, with voltages that follow it, the taps
            and the shifts. "flat" is the middle of every variable's limits, at the reference
            angle. "file" is the voltages and the dispatch in the case, and "power_flow" is the
            case's power flow. A ``Solution`` of a case with the same buses and units gives its
            point and settings, and PCIPA then starts warm from them.

    Raises:
        CaseError: The kind is unknown, the block holds no OPF, the power flow fails, or the
            solution is of another network.
    """
    spec = spec_of(block)
    if isinstance(kind, SolutionFields):
        point, network = _solved_point(block, spec, kind), kind.network
        shed = {
            c["number"]: c["value"] / c["upper"]
            for c in kind.controls
            if c["control"] == "shed" and c["upper"]
        }
    else:
        check_choice("start", kind, STARTS)
        point, network, shed = _computed_point(block, spec, kind), spec.network, {}
    formulation_of(spec).load_point(block, point)
    _start_devices(block, spec, network)
    assign(block.shed, [shed.get(bus, 0.0) for bus in block.shed])
    if spec.topo.switches and "switch_real" in formulation_of(spec).network_variables:
        _start_switches(block, spec, balanced=kind != "flat")
    # A solution without voltages, as of the DC model, is too far from an AC optimum.
    mark_start(
        block,
        isinstance(kind, SolutionFields)
        and (
            formulation_named(kind.formulation).has_voltages
            or not formulation_of(spec).has_voltages
        ),
    )


def _solved_point(block: OpfBlock, spec: Spec, solution: SolutionFields) -> OperatingPoint:
    """The solution's point, filled in from the fitted one where it lacks a value."""
    own, other, base = spec.network, solution.network, spec.network.base_mva
    if not (
        np.array_equal(own.bus.id, other.bus.id)
        and np.array_equal(own.gen.bus, other.gen.bus)
        and (len(own.branch), len(own.dcline)) == (len(other.branch), len(other.dcline))
    ):
        raise CaseError(
            f"the solution of '{other.name}' cannot start '{own.name}': "
            "their buses, generators, branches or DC lines differ"
        )
    bus, gen, line = solution.bus, solution.gen, solution.dcline
    fitted = _computed_point(block, spec, "fitted")

    def filled(given: Floats, otherwise: Floats) -> Floats:
        return np.where(np.isfinite(given), given, otherwise)

    return OperatingPoint(
        filled(bus["vm"], fitted.vm),
        filled(np.radians(bus["va"]), fitted.va),
        filled(gen["pg"] / base, fitted.pg),
        filled(gen["qg"] / base, fitted.qg),
        *(np.nan_to_num(line[key]) / base for key in ("pf", "qf", "qt")),
    )


def _computed_point(block: OpfBlock, spec: Spec, kind: str) -> OperatingPoint:
    network, topo = spec.network, spec.topo
    bus, gen, base = network.bus, network.gen, network.base_mva
    demand = np.zeros(len(bus))
    demand[spec.bus_rows] = base * numbers_of(members_of(block.pd))
    size = float(np.abs(demand).sum()) or base
    p_limits = _within_reach(gen.pmin, gen.pmax, size)
    pg, qg = _middle(*p_limits, base), _middle(*_within_reach(gen.qmin, gen.qmax, size), base)
    if kind == "fitted":
        pg = _balanced_dispatch(*p_limits, topo.gen_on, demand.sum(), size)
        supply = np.bincount(topo.gen_bus[topo.gen_on], pg[topo.gen_on], len(bus))
        vm, va = fitted_voltages(spec, _middle_voltages(spec), (supply - demand) / base)
    elif kind == "flat":
        island_angle = np.zeros(len(bus))
        island_angle[topo.island[topo.references]] = np.radians(bus.va[topo.references])
        vm, va = _middle_voltages(spec), island_angle[topo.island]
    elif kind == "file":
        vm, va = np.where(bus.vm > 0, bus.vm, 1.0), np.radians(bus.va)
        pg = np.where(np.isfinite(gen.pg), gen.pg, pg)
        qg = np.where(np.isfinite(gen.qg), gen.qg, qg)
    else:
        from eciopf.models.power_flow.run import base_case  # other starts need no power flow

        vm, va, pg, qg = base_case(spec)

    idle = np.zeros(len(network.dcline))
    return OperatingPoint(vm, va, pg / base, qg / base, idle, idle, idle)


def _start_devices(block: OpfBlock, spec: Spec, network: Network) -> None:
    """At the settings that the network has."""
    shunts = dict(zip(network.bus.id.tolist(), network.bus.bs / network.base_mva, strict=True))
    assign(block.shift, np.radians(network.branch.shift[[k - 1 for k in block.shift]]))
    if not formulation_of(spec).is_relaxation:  # there they follow from the voltages
        assign(block.tap, tap_ratios(network)[[k - 1 for k in block.tap]])
        assign(block.shunt, [shunts[bus] for bus in block.shunt])
    if spec.controls.reactances:
        # The file's reactance may be 0, or across 0 from the range, where there is no admittance.
        given = network.branch.x[[k - 1 for k in block.reactance]]
        assign(block.reactance, np.clip(given, *np.transpose([*spec.controls.reactances.values()])))
    if spec.network.gencost is not None:
        assign(block.piecewise_cost, np.zeros(len(block.piecewise_cost)))
        for (name, index, _), segment in block.cost_segment.items():
            height = block.piecewise_cost[name, index]
            height.value += max(0.0, segment.lb - value(segment.body))


def _start_switches(block: OpfBlock, spec: Spec, balanced: bool) -> None:
    """No current, or the currents that balance the buses at the rest of the start."""
    network, topo = spec.network, spec.topo
    current = np.zeros(len(topo.switches), dtype=complex)
    if balanced:
        point = read_point(block, spec)._replace(switch_current=current)
        with np.errstate(all="ignore"):
            surplus = np.conj(power_mismatch(network, topo, point) / point.voltage)
        current = balancing_currents(network, topo, np.where(np.isfinite(surplus), surplus, 0))
    assign(block.switch_real, current.real)
    assign(block.switch_imag, current.imag)


def _within_reach(lower: Floats, upper: Floats, load: float) -> tuple[Floats, Floats]:
    """The limits, with infinity for those that only stand for "no limit", such as ±1e9."""
    far = _REACH * load
    return np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper)


def _middle(lower: Floats, upper: Floats, reach: float) -> Floats:
    """Midway between the limits, or the point nearest 0 where they are far apart or missing."""
    with np.errstate(invalid="ignore"):
        middle = (lower + upper) / 2
        return np.where(upper - lower < 100 * reach, middle, np.clip(0.0, lower, upper))


def _middle_voltages(spec: Spec) -> Floats:
    vmin, vmax = voltage_limits(spec.network)
    return np.clip((np.clip(vmin, 0.8, None) + np.clip(vmax, None, 1.2)) / 2, vmin, vmax)


def _balanced_dispatch(
    lower: Floats, upper: Floats, on: Mask, demand: float, load: float
) -> Floats:
    """Every unit at the same share of its range, which is cut to twice the ``load``."""
    lower = np.maximum(np.where(np.isfinite(lower), lower, 0.0), -load).clip(max=upper)
    span = np.minimum(upper - lower, 2 * load)
    share = (demand - lower[on].sum()) / max(span[on].sum(), 1e-9)
    # Units start inside their limits. Many unlimited ones must not flood the network for that.
    unlimited = np.isinf(upper)
    least = np.where(unlimited, 0.1 / max(int(np.count_nonzero(unlimited & on)), 1), 0.1)
    return lower + np.clip(share, least, 0.9) * span
