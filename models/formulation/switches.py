"""The currents and the equations of closed switches, which ECI and polar share."""

from __future__ import annotations

from typing import NamedTuple

from pyomo.core import Var, cos, quicksum, sin

from eciopf.cases.network import Ints
from eciopf.cases.network.switches import Forest
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.branches import ratios
from eciopf.models.formulation.components import constraints
from eciopf.models.formulation.phasors import Phasor
from eciopf.models.formulation.spec import Spec
from eciopf.solvers.patterns.columns import column_of


class SwitchCurrents(NamedTuple):
    """What J adds to the current into one end of the switches at these places of ``branches``."""

    places: Ints
    current: Phasor


def declare_switches(block: OpfBlock, spec: Spec) -> dict[str, SwitchCurrents]:
    """V_from/N − V_to = z·J for each switch, or Σ z·J = 0 for one that closes a loop.

    Returns the currents at the "from" ends and at the "to" ends, or nothing without switches.
    """
    if not spec.topo.switches:
        return {}
    into: dict[str, dict[int, Phasor]] = {"from": {}, "to": {}}
    branch, keys = spec.network.branch, [row + 1 for row in spec.topo.switches]
    block.switch_real = Var(keys)
    block.switch_imag = Var(keys)
    current = {k: Phasor(block.switch_real[k], block.switch_imag[k]) for k in keys}
    loops, laws = Forest(spec.network, spec.topo.switch_rows).loop_laws(), {}
    for k, (tap, shift) in ratios(block, spec, keys).items():
        c, s = cos(shift) / tap, sin(shift) / tap
        into["from"][k], into["to"][k] = current[k].times(Phasor(c, s)), current[k].times(-1)
        if k - 1 in loops:
            terms = [current[row + 1].times(share) for row, share in loops[k - 1].items()]
        else:
            start, end = int(branch.from_bus[k - 1]), int(branch.to_bus[k - 1])
            terms = [
                Phasor(block.e[start], block.f[start]).times(Phasor(c, -s)),
                Phasor(block.e[end], block.f[end]).times(-1),
                current[k].times(-complex(branch.r[k - 1], branch.x[k - 1])),
            ]
        laws[k] = Phasor(*map(quicksum, zip(*terms, strict=True)))
    block.switch_law_real = constraints({k: law.real == 0 for k, law in laws.items()})
    block.switch_law_imag = constraints({k: law.imag == 0 for k, law in laws.items()})
    return {
        end: SwitchCurrents(
            spec.branch_places(side), Phasor(*map(column_of, zip(*side.values(), strict=True)))
        )
        for end, side in into.items()
    }
