"""Read the operating point, and the loads and settings that go with it, from an OPF block."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Expression, Var

from eciopf.cases import CaseError, Network
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.loads import fixed_generation_parts, load_factor, zip_shares
from eciopf.cases.network.taps import with_taps
from eciopf.cases.network.topology import bus_positions
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.polar_voltages import present_voltages
from eciopf.models.formulation.spec import Spec
from eciopf.models.results.verification import OperatingPoint
from eciopf.solvers.pyomo_internals import members_of, numbers_of

_READ_BACK = [
    *("buses", "pd", "qd", "p_demand", "q_demand", "pg", "qg", "tap", "shift", "shunt", "shed"),
    *("dc_p_from", "dc_p_to", "dc_q_from", "dc_q_to"),
]
_VOLTAGES = {"eci": ["e", "f"], "polar": ["vm", "va"]}


def require_components(block: OpfBlock, spec: Spec) -> None:
    names = _READ_BACK + _VOLTAGES[spec.formulation]
    names += ["switch_real", "switch_imag"] if spec.topo.switches else []
    names += ["reactance"] if spec.controls.reactances else []
    for name in names:
        if block.component(name) is None:
            raise CaseError(f"'{name}' was deleted from '{block.name}', and the results need it")


def spread(values: ArrayLike, rows: Ints, size: int, elsewhere: float = 0.0) -> Floats:
    column = np.full(size, elsewhere)
    column[rows] = np.array(values, dtype=float)
    return column


def _values(component: Var | Expression) -> Floats:
    return numbers_of(members_of(component))


def read_point(block: OpfBlock, spec: Spec) -> OperatingPoint:
    network = spec.network

    if spec.formulation == "polar":
        vm, va = (
            spread(_values(v), spec.bus_rows, len(network.bus), np.nan)
            for v in (block.vm, block.va)
        )
    else:
        vm, va = present_voltages(block, spec)
    pg, qg = (spread(_values(v), spec.gen_rows, len(network.gen)) for v in (block.pg, block.qg))
    dc_p_from, dc_q_from, dc_q_to = (
        spread(_values(v), spec.dcline_rows, len(network.dcline))
        for v in (block.dc_p_from, block.dc_q_from, block.dc_q_to)
    )
    point = OperatingPoint(vm, va, pg, qg, dc_p_from, dc_q_from, dc_q_to)
    if not spec.topo.switches:
        return point
    current = _values(block.switch_real) + 1j * _values(block.switch_imag)
    return point._replace(switch_current=current)


def network_as_solved(block: OpfBlock, spec: Spec) -> Network:
    """The case with the demand that was served and the settings that were chosen.

    A load that depends on the voltage is given at 1 p.u., as in the case.
    """
    network, base = spec.network, spec.network.base_mva
    bus, branch = network.bus, network.branch

    def changed(column: Floats, rows: Ints | list[int], per_unit: Floats, factor: float) -> Floats:
        """Values that only went to p.u. and back keep the file's digits."""
        column, new = column.copy(), factor * np.array(per_unit, dtype=float)
        column[rows] = np.where(
            np.isclose(new, column[rows], rtol=1e-14, atol=0), column[rows], new
        )
        return column

    def load(name: str, demand: Expression) -> Floats:
        drawn = _values(demand)
        column = getattr(bus, name)
        current, impedance = fixed_generation_parts(bus, name)
        if np.any([*zip_shares(bus, name), current, impedance]):
            vm = read_point(block, spec).vm
            factor = load_factor(bus, name, vm)[spec.bus_rows]
            drawn -= (current * (vm - 1) + impedance * (vm**2 - 1))[spec.bus_rows] / base
            drawn = np.divide(drawn, factor, out=column[spec.bus_rows] / base, where=factor != 0)
        return changed(column, spec.bus_rows, drawn, base)

    pd, qd = load("pd", block.p_demand), load("qd", block.q_demand)
    bs = changed(bus.bs, bus_positions(network, list(block.shunt)), _values(block.shunt), base)
    tap, shift = (
        changed(column, [k - 1 for k in setting], _values(setting), factor)
        for column, setting, factor in (
            (branch.tap, block.tap, 1.0),
            (branch.shift, block.shift, 180 / math.pi),
        )
    )
    branch = replace(branch, shift=shift)
    if spec.controls.reactances:
        rows = [k - 1 for k in block.reactance]
        branch.x = changed(branch.x, rows, _values(block.reactance), 1.0)
    solved = replace(network, bus=replace(bus, pd=pd, qd=qd, bs=bs), branch=branch)
    rows = [k - 1 for k in block.tap]
    return with_taps(solved, rows, tap[rows]) if rows else solved
