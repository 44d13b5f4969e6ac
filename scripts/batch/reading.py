"""Read and verify one model again and again, without what only a ``Solution`` shows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from eciopf.cases.admittance import tap_ratios
from eciopf.cases.network import Floats
from eciopf.models.binding import NEVER_LIFTED, assess, lift_changed_limits, users_components
from eciopf.models.multipliers import Multipliers
from eciopf.models.solution import Columns
from eciopf.models.state import network_as_solved, read_point
from eciopf.models.tables import add_multipliers, state_tables
from eciopf.models.verification import Check, checks


class Reading(NamedTuple):
    tables: dict[str, Columns]
    max_violation: float


class Reader:
    """The tables and the verification of ``read_solution``, for a model whose loads alone change.

    Which limits the user has replaced or added is looked up once.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._lifted: dict[str, Any] = {}
        self._users_own: list[Any] | None = None

    def read(self, sense: float) -> Reading:
        """Read the values and duals that the model holds. ``sense`` is −1 if it maximises."""
        model, spec = self._model, self._model.spec
        network, point = network_as_solved(model, spec), read_point(model, spec)
        multipliers = Multipliers(model, spec, point, sense, ours=True)
        tables = state_tables(network, spec, point, multipliers.prices())
        all_checks = list(checks(network, spec.topo, point, spec.flow_limit))
        if self._users_own is None:
            self._users_own = self._find_changes(all_checks)
        violations: list[Floats] = []
        for check in all_checks:
            violations.append(check.violations())
            if check.name not in NEVER_LIFTED:
                lifted = self._lifted[check.name] & np.isfinite(check.value)
                violations[-1][lifted] = 0.0
                add_multipliers(tables, check, multipliers.of_check(check))
        violations.append(np.array([assess(own, model, multipliers)[0] for own in self._users_own]))

        tables["branch"] |= {"tap": tap_ratios(network), "shift": network.branch.shift}
        tables["bus"]["bs"] = network.bus.bs
        return Reading(tables, float(np.concatenate(violations).max()))

    def _find_changes(self, all_checks: list[Check]) -> list[Any]:
        model, members = self._model, []
        for check in all_checks:
            members += lift_changed_limits(model, model.spec, check)
            self._lifted[check.name] = (check.lower == -np.inf) & (check.upper == np.inf)
        members += users_components(model, model.spec, set(self._lifted))
        return [member for member in members if member is not None]
