"""Read and verify one model again and again, without what only a ``Solution`` shows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network import Floats, Ints
from eciopf.models.binding import NEVER_LIFTED, assess, lift_changed_limits, users_components
from eciopf.models.multipliers import Multipliers
from eciopf.models.solution import Columns
from eciopf.models.state import network_as_solved, read_point
from eciopf.models.tables import add_multipliers, state_tables
from eciopf.models.verification import Check, OperatingPoint, checks
from eciopf.scripts.batch.job import with_loads
from eciopf.solvers.nlp import CompiledNLP
from eciopf.solvers.result import Result


class Reading(NamedTuple):
    tables: dict[str, Columns]
    network: Network
    max_violation: float


class _Places:
    """Where the model's members are in the solver's vectors; −1 for one that is not there."""

    def __init__(self, nlp: CompiledNLP) -> None:
        vectors = nlp.get_pyomo_variables(), nlp.get_pyomo_constraints()
        self._by_id = {id(member): k for members in vectors for k, member in enumerate(members)}
        self.by_component: dict[tuple[str, int], Ints] = {}

    def of(self, members: Any) -> Ints:
        if isinstance(members, np.ndarray):
            return members
        return np.array([self._by_id.get(id(member), -1) for member in members], dtype=np.int64)


class _ResultMultipliers(Multipliers):
    """Takes the duals from the solver's vectors, where Suffixes would be slow to fill and ask."""

    def __init__(
        self, model: Any, point: OperatingPoint, sense: float, result: Result, places: _Places
    ) -> None:
        super().__init__(model, model.spec, point, sense, ours=True)
        self._places = places
        self._of_rows = np.append(-sense * result.duals, 0.0)
        self._of_bounds = np.append(-sense * result.bound_duals, 0.0)

    def _members(self, name: str, keys: Any) -> Any:
        known, key = self._places.by_component, (name, len(keys))
        if key not in known:
            known[key] = self._places.of(super()._members(name, keys))
        return known[key]

    def duals(self, constraints: Any) -> Floats:
        return self._of_rows[self._places.of(constraints)]

    def bound_duals(self, variables: Any) -> Floats:
        return self._of_bounds[self._places.of(variables)]


class Reader:
    """The tables and the verification of ``read_solution``, for a model whose loads alone change.

    Which limits the user has replaced or added is looked up once.
    """

    def __init__(self, nlp: CompiledNLP) -> None:
        self._model = model = nlp.pyomo_model()
        self._sense, self._variables = nlp.sense, nlp.get_pyomo_variables()
        self._places = _Places(nlp)
        self._lifted: dict[str, Any] = {}
        self._users_own: list[Any] | None = None
        self._has_devices = any(map(len, (model.tap, model.shift, model.shunt))) or any(
            demand[bus].expr is not load[bus]
            for demand, load in ((model.p_demand, model.pd), (model.q_demand, model.qd))
            for bus in model.buses
        )

    def read(self, result: Result, loads: Floats) -> Reading:
        model, spec = self._model, self._model.spec
        for variable, value in zip(self._variables, result.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        point = read_point(model, spec)
        network = (
            network_as_solved(model, spec) if self._has_devices else with_loads(spec.network, loads)
        )
        multipliers = _ResultMultipliers(model, point, self._sense, result, self._places)
        tables = state_tables(network, spec, point, multipliers.prices())
        all_checks = list(checks(network, spec.topo, point, spec.flow_limit))
        if self._users_own is None:
            self._users_own = self._find_changes(all_checks)
        violations = [np.array([assess(own, model, multipliers)[0] for own in self._users_own])]
        for check in all_checks:
            if len(check.rows):
                lifted = self._lifted[check.name] & np.isfinite(check.value)
                violations.append(check.violations()[~lifted])
            if check.name not in NEVER_LIFTED:
                add_multipliers(tables, check, multipliers.of_check(check), network)
        return Reading(tables, network, float(np.concatenate(violations).max()))

    def _find_changes(self, all_checks: list[Check]) -> list[Any]:
        model, members = self._model, []
        for check in all_checks:
            members += lift_changed_limits(model, model.spec, check)
            self._lifted[check.name] = (check.lower == -np.inf) & (check.upper == np.inf)
        members += users_components(model, model.spec, set(self._lifted))
        return [member for member in members if member is not None]
