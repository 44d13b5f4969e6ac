"""Read and verify one model again and again, without what only a ``Solution`` shows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from eciopf.cases import Network
from eciopf.cases.network import Floats, Ints
from eciopf.models.formulation.block import OpfModel
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.objectives import loss_price
from eciopf.models.results.examination import Examiner
from eciopf.models.results.multipliers import Multipliers
from eciopf.models.results.price_parts import price_parts
from eciopf.models.results.solution_fields import Columns
from eciopf.models.results.state import network_as_solved, read_point
from eciopf.models.verification import OperatingPoint
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.result import Result


class Reading(NamedTuple):
    """``duals`` are those of the user's own constraints."""

    tables: dict[str, Columns]
    network: Network
    max_violation: float
    duals: Floats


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
        self, model: OpfModel, point: OperatingPoint, sense: float, result: Result, places: _Places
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
    """The tables and the verification of ``read_solution``, for one scenario after another."""

    def __init__(self, nlp: CompiledNLP, constraints: list[ConstraintData]) -> None:
        self.nlp = nlp
        self._model = model = nlp.pyomo_model()
        self._sense, self._variables = nlp.sense, nlp.get_pyomo_variables()
        self._places = _Places(nlp)
        self._constraints = self._places.of(constraints)
        self._examiner = Examiner(model, nlp.sense)
        self._loss_price = loss_price(nlp.get_pyomo_objective(), model)
        self._has_devices = any(vars(model.spec.controls).values()) or any(
            demand[bus].expr is not model.component(f"{part}d")[bus]
            for part in "pq"
            if (demand := model.component(f"{part}_demand")) is not None
            for bus in model.buses
        )

    def read(self, result: Result) -> Reading:
        model, spec = self._model, self._model.spec
        for variable, value in zip(self._variables, result.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        point = read_point(model, spec)
        network = network_as_solved(model, spec) if self._has_devices else spec.network
        multipliers = _ResultMultipliers(model, point, self._sense, result, self._places)
        found = self._examiner.examine(network, point, multipliers, list_binding=False)
        prices = found.tables["bus"]["lmp_p"]
        found.tables["bus"] |= price_parts(
            network, spec.topo, point, prices, self._loss_price, formulation_of(spec).has_voltages
        )
        duals = np.where(self._constraints < 0, np.nan, multipliers.duals(self._constraints))
        return Reading(found.tables, network, found.worst.size, duals)
