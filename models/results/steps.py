"""The variables of the controls that move in steps, and whether they stand on one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from eciopf.cases.network import Floats
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.controls import KINDS, Steps
from eciopf.models.formulation.forms import formulation_of

# In the variable's units. It does not grow with the solver's tolerance, since steps can be small.
ON_STEP = 1e-6
# Where the rounding leaves the relaxation's optimum, among the statistics of its solve.
RELAXED_OBJECTIVE = "relaxed_objective"


class SteppedControl(NamedTuple):
    """``positions`` rise, and are in the variable's units."""

    variable: VarData
    positions: Floats

    def nearest(self) -> int:
        """The index of the position that is nearest to the variable's value."""
        return int(np.abs(self.positions - self.variable.value).argmin())

    def offset(self) -> float:
        """By how much the variable's value is above the nearest position."""
        return float(self.variable.value - self.positions[self.nearest()])


def stepped_controls(block: OpfBlock) -> Iterator[SteppedControl]:
    """Those of one OPF block. A variable that the user has fixed is no longer a control."""
    spec = block.spec
    for name, kind in () if formulation_of(spec).is_relaxation else KINDS.items():
        for number, setting in getattr(spec.controls, kind.field).items():
            if isinstance(setting, Steps) and not (variable := getattr(block, name)[number]).fixed:
                factor = kind.factor(spec.network.base_mva)
                yield SteppedControl(variable, np.array(setting.positions) / factor)


def between_steps(block: OpfBlock) -> list[VarData]:
    """The variables of stepped controls whose values are not among their positions."""
    return [
        control.variable
        for control in stepped_controls(block)
        if control.variable.value is not None and abs(control.offset()) > ON_STEP
    ]
