"""|V| and θ in the ECI model: as numbers, and as the variables ``vm`` and ``va``.

The variables are declared when they are first used, each with the equation that defines it. They
start at the block's present voltages, so they can also be asked for after a solve. A value that
the user writes to one moves ``e`` and ``f`` along, so that it is a start.
"""

from __future__ import annotations

import cmath
import math
from functools import partial

import numpy as np
from pyomo.core import NonNegativeReals, Reals
from pyomo.core.base.var import VarData
from scipy import sparse

from eciopf.cases.network import Floats
from eciopf.cases.network.limits import angle_windows
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import members, values_of
from eciopf.models.formulation.defined_variables import DefinedVariable
from eciopf.models.formulation.phasors import Phasor, angle_of
from eciopf.models.formulation.spec import Spec
from eciopf.solvers.patterns.columns import Column, Relation

# Values that agree so well, as those of an answer do, are restored without moving each other.
_AGREEMENT = 1e-6


def present_voltages(block: OpfBlock, spec: Spec) -> tuple[Floats, Floats]:
    """|V| and θ by bus row, from the values of ``e`` and ``f``; NaN at a removed bus."""
    e, f = np.full((2, len(spec.network.bus)), np.nan)
    for column, variables in ((e, block.e), (f, block.f)):
        column[spec.bus_rows] = values_of(variables)
    return np.hypot(e, f), unwrapped_angles(np.arctan2(f, e), spec)


def unwrapped_angles(va: Floats, spec: Spec) -> Floats:
    """Add whole turns, so that angles run on from the references as polar ones would."""
    topo, rows, count = spec.topo, spec.branch_rows, len(va)
    start, end = topo.from_bus[rows], topo.to_bus[rows]
    turns = np.round((angle_windows(spec.network)[2][rows] - va[start] + va[end]) / math.tau)
    own = np.round((np.radians(spec.network.bus.va) - va)[topo.references] / math.tau)
    if not np.isfinite(va[spec.bus_rows]).all() or not (turns.any() or own.any()):
        return va
    # Walk a spanning tree from an extra node that is tied to every reference.
    ties = np.full(len(own), count)
    tails, heads = np.concatenate([end, ties]), np.concatenate([start, topo.references])
    edges = zip(tails.tolist(), heads.tolist(), strict=True)
    rise = dict(zip(edges, np.concatenate([turns, own]).tolist(), strict=True))
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (count + 1, count + 1))
    order, parents = sparse.csgraph.breadth_first_order(graph, count, directed=False)
    total = np.zeros(count + 1)
    for bus, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        step = rise[parent, bus] if (parent, bus) in rise else -rise[bus, parent]
        total[bus] = total[parent] + step
    return va + math.tau * total[:count]


class _PolarPart(VarData):
    """Solvers load their answers without validation, and that leaves ``e`` and ``f`` alone."""

    __slots__ = ()

    def _replaced(self, voltage: complex, number: float) -> complex:
        raise NotImplementedError

    def set_value(self, val: float | None, skip_validation: bool = False) -> None:
        super().set_value(val, skip_validation)
        if not skip_validation:
            self._move_rectangular()

    def _write(self, number: float | None) -> None:
        super().set_value(number, skip_validation=True)
        self._move_rectangular()

    value = property(VarData.value.fget, _write)

    def _move_rectangular(self) -> None:
        block, bus = self.parent_block(), self.index()
        e, f = block.e[bus], block.f[bus]
        if self.value is None or e.value is None or f.value is None:
            return
        old = complex(e.value, f.value)
        new = self._replaced(old, self.value)
        if abs(new - old) > _AGREEMENT:
            followers = [(e, new.real), (f, new.imag)]
            followers += [(block.vg2[bus], abs(new) ** 2)] if bus in block.vg2 else []
            for variable, number in followers:
                if not variable.fixed:
                    variable.set_value(number, skip_validation=True)


class _Magnitude(_PolarPart):
    __slots__ = ()

    def _replaced(self, voltage: complex, number: float) -> complex:
        return cmath.rect(number, cmath.phase(voltage))


class _Angle(_PolarPart):
    __slots__ = ()

    def _replaced(self, voltage: complex, number: float) -> complex:
        return cmath.rect(abs(voltage), number)


def magnitudes(block: OpfBlock) -> DefinedVariable:
    def definition(vm: Column, _: Floats) -> Relation:
        return vm**2 - members(block.vm2) == 0

    present = partial(_present, block, 0, otherwise=1.0)
    return DefinedVariable(block, "vm", NonNegativeReals, present, definition, _Magnitude)


def angles(block: OpfBlock) -> DefinedVariable:
    """Rectangular voltages leave whole turns open, so θ is within half a turn of its start."""

    def definition(va: Column, start: Floats) -> Relation:
        v = Phasor(members(block.e), members(block.f))
        return va - angle_of(v, members(block.vm2), start) == 0

    return DefinedVariable(block, "va", Reals, partial(_present, block, 1, 0.0), definition, _Angle)


def _present(block: OpfBlock, part: int, otherwise: float) -> Floats:
    values = present_voltages(block, block.spec)[part][block.spec.bus_rows]
    return np.where(np.isfinite(values), values, otherwise)
