"""The split of an OPF into the active and the voltage subproblem of Section IV."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyomo.core import Suffix
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from eciopf.cases.network.admittance import bus_admittance
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec, spec_of

_ACTIVE = ("pg", "p_balance", "reference_angle", "shift", "shed", "dc_p_from", "reactance")
_VOLTAGE = ("qg", "q_balance", "tap", "shunt", "dc_q_from", "dc_q_to")


def declare_partition(block: OpfBlock, spec: Spec) -> None:
    """The Suffixes that ``pcipa_decoupled`` reads: a few entries, whatever the network's size."""
    if (decoupling := formulation_of(spec).decoupling) is None:
        return
    for name in ("subproblem", "subproblem_frames", "subproblem_slopes"):
        block.add_component(name, Suffix(direction=Suffix.LOCAL, datatype=None))
    sides = {"active": _ACTIVE + decoupling.active, "voltage": _VOLTAGE + decoupling.voltage}
    for side, names in sides.items():
        for name in filter(spec.components.__contains__, names):
            block.subproblem.set_value(block.component(name), side, expand=False)
    for first, second in decoupling.frames:
        frame = block.component(second), block.e, block.f
        block.subproblem_frames.set_value(block.component(first), frame, expand=False)
    block.subproblem_slopes.set_value(block.p_balance, constant_slopes, expand=False)


def constant_slopes(block: OpfBlock) -> Iterator[tuple[ConstraintData, VarData, float]]:
    """The entries of (29) as constraint, variable and derivative, with the signs of our balances.

    Phase shifts are left out: they turn the voltages behind them, and the local frames with them.
    """
    spec = spec_of(block)
    if (decoupling := formulation_of(spec).decoupling) is None:
        return
    network, rows = spec.network, spec.bus_rows
    unshifted = replace(network.branch, shift=np.zeros(len(network.branch)))
    y = bus_admittance(replace(network, branch=unshifted), spec.topo)[rows][:, rows].tocoo()
    ends = (spec.bus_ids(rows[y.row]), spec.bus_ids(rows[y.col]))
    entries = list(zip(*ends, y.data.imag.tolist(), strict=True))
    for name, variable, sign in decoupling.susceptances:
        balance, variables = dict(getattr(block, name, {}).items()), block.component(variable)
        yield from ((balance[i], variables[j], sign * b) for i, j, b in entries if i in balance)
    for name, variable, derivative in decoupling.diagonals:
        for bus, constraint in getattr(block, name, {}).items():
            yield constraint, block.component(variable)[bus], derivative
