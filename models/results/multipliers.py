"""Turn the model's duals into prices and limit multipliers in users' units."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from pyomo.core import Var
from pyomo.core.base.component import ComponentData

from eciopf.cases.network import Floats
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import spread
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec
from eciopf.models.results.edits import own_variable
from eciopf.models.results.stationarity import Suffixes, fitting_duals, suffixes_of
from eciopf.models.verification import Check, OperatingPoint
from eciopf.solvers.pyomo_internals import members_at, suffix_values

Members = Sequence[ComponentData | None]


class Multipliers:
    """The duals of one OPF block; NaN where the solver left none, or none that can be trusted.

    ``sense`` is −1 to maximise. ``ours`` says that one of eciopf's solvers left the duals, so that
    their sign is known. ``doubt`` is a reason to take none of them.
    """

    def __init__(
        self,
        block: OpfBlock,
        spec: Spec,
        point: OperatingPoint,
        sense: float,
        ours: bool,
        doubt: str = "",
    ) -> None:
        self._block, self._spec, self._point, self._sense = block, spec, point, sense
        suffixes, self._sign = suffixes_of(block)[0], 1.0
        if not (ours or doubt) and len(suffixes.dual):
            suffixes, self._sign, doubt = fitting_duals(block)
        self._dual, self._at_lower, self._at_upper = Suffixes({}, {}, {}) if doubt else suffixes
        self.warnings = [f"there are no prices: {doubt}"] if doubt else []

    def _members(self, name: str, keys: Iterable[Hashable]) -> Members:
        return members_at(self._block.component(name), keys)

    def duals(self, constraints: Members) -> Floats:
        """The objective's change per unit rise of each constraint's bound; 0 for a None."""
        if not len(self._dual):
            return np.full(len(constraints), np.nan)
        return self._sign * suffix_values(self._dual, constraints)

    def bound_duals(self, variables: Members) -> Floats:
        """The objective's change per unit rise of the bound at which each variable stands."""
        if not len(self._at_lower) + len(self._at_upper):
            return np.full(len(variables), np.nan)
        lower, upper = (suffix_values(side, variables) for side in (self._at_lower, self._at_upper))
        return self._sense * (np.abs(lower) - np.abs(upper))

    def prices(self) -> tuple[Floats, Floats]:
        """The objective's change for one more MW, and one more MVAr, of load at each bus."""
        block, spec = self._block, self._spec

        def by_bus(name: str) -> Floats:
            duals = self.duals(self._members(name, block.buses))
            return spread(duals, spec.bus_rows, len(spec.network.bus), np.nan)

        price = formulation_of(spec).prices(by_bus, self._point) / spec.network.base_mva
        return price.real, price.imag

    def of_check(self, check: Check) -> Floats:
        """The gain from one more ``check.unit`` of room: above 0 at an upper limit, else below."""
        members = self._members(check.name, check.keys)
        is_variable = isinstance(self._block.component(check.name), Var)
        gain = -self._sense * (self.bound_duals if is_variable else self.duals)(members)
        if check.squared:
            gain = gain * 2 * check.value
        elif check.is_band:
            gain = np.abs(gain)
        return gain / check.factor

    def of_voltage_bounds(self, check: Check) -> Floats:
        """The same gain, from the bounds that a user has put on ``vm`` and ``vg2``."""
        gain = np.zeros(len(check.keys))
        for name, slope in (("vm", 1.0), ("vg2", 2 * check.value)):
            if own_variable(self._block, name) is not None:
                gain -= self._sense * slope * self.bound_duals(self._members(name, check.keys))
        return gain
