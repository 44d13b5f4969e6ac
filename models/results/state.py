"""Read the operating point, and the loads and settings that go with it, from an OPF block."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from pyomo.core import Expression

from eciopf.cases import CaseError, Network
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.loads import fixed_generation_parts, load_factor, zip_shares
from eciopf.cases.network.taps import with_taps
from eciopf.cases.network.topology import bus_positions
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import values_of
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec
from eciopf.models.verification import OperatingPoint

# The results are read from these, so they have to be the ones that the equations hold.
_READ_BACK = [
    *("buses", "pd", "qd", "p_demand", "q_demand", "pg", "qg", "tap", "shift", "shunt", "shed"),
    *("reactance", "dc_p_from", "dc_p_to", "dc_q_from", "dc_q_to"),
]


def require_components(block: OpfBlock, spec: Spec) -> None:
    """Refuse the edits that cannot reach the equations, which were written at the build."""
    for name in (*_READ_BACK, *formulation_of(spec).network_variables):
        if (declared := spec.components.get(name)) is None:
            continue
        if block.component(name) is None:
            raise CaseError(f"'{name}' was deleted from '{block.name}', and the results need it")
        if block.component(name) is not declared:
            raise CaseError(
                f"'{name}' was replaced in '{block.name}', but the equations still hold the old "
                "one: change its members instead"
            )
    rows = spec.bus_rows, spec.gen_rows, spec.branch_rows, spec.dcline_rows
    for name, in_service in zip(("buses", "gens", "branches", "dclines"), rows, strict=True):
        if name in spec.components and len(spec.components[name]) != len(in_service):
            raise CaseError(
                f"the Set '{name}' of '{block.name}' was edited, which does not change the "
                "network: set the element's status in the case, and build the model again"
            )


def read_point(block: OpfBlock, spec: Spec) -> OperatingPoint:
    return formulation_of(spec).read_point(block)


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
        drawn = values_of(demand)
        column = getattr(bus, name)
        current, impedance = fixed_generation_parts(bus, name)
        if np.any([*zip_shares(bus, name), current, impedance]):
            vm = read_point(block, spec).vm
            factor = load_factor(bus, name, vm)[spec.bus_rows]
            drawn -= (current * (vm - 1) + impedance * (vm**2 - 1))[spec.bus_rows] / base
            drawn = np.divide(drawn, factor, out=column[spec.bus_rows] / base, where=factor != 0)
        return changed(column, spec.bus_rows, drawn, base)

    pd = load("pd", block.p_demand)
    qd = load("qd", block.q_demand) if formulation_of(spec).has_voltages else bus.qd
    bs = changed(bus.bs, bus_positions(network, list(block.shunt)), values_of(block.shunt), base)
    tap, shift = (
        changed(column, [k - 1 for k in setting], values_of(setting), factor)
        for column, setting, factor in (
            (branch.tap, block.tap, 1.0),
            (branch.shift, block.shift, 180 / math.pi),
        )
    )
    branch = replace(branch, shift=shift)
    if spec.controls.reactances:
        rows = [k - 1 for k in block.reactance]
        branch.x = changed(branch.x, rows, values_of(block.reactance), 1.0)
    solved = replace(network, bus=replace(bus, pd=pd, qd=qd, bs=bs), branch=branch)
    rows = [k - 1 for k in block.tap]
    return with_taps(solved, rows, tap[rows]) if rows else solved
