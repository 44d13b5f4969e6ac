"""Read and verify one model again and again, without what only a ``Solution`` shows."""

from __future__ import annotations

from dataclasses import replace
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
from eciopf.solvers.pyomo_internals import set_values
from eciopf.solvers.result import Result
from eciopf.solvers.sensitivity.refinement import refine


class Reading(NamedTuple):
    """``duals`` are those of the user's own constraints.

    ``doubtful`` is the same reading with NaN for each multiplier that cannot be trusted, or None
    if none was found.
    """

    tables: dict[str, Columns]
    network: Network
    max_violation: float
    duals: Floats
    objective: float
    doubtful: Reading | None = None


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

    def read(self, result: Result) -> Reading:
        model, spec = self._model, self._model.spec
        set_values(self._variables, result.x)
        point = read_point(model, spec)
        network = network_as_solved(model, spec)
        reading = self._examined(network, point, result)
        bus, has_losses = reading.tables["bus"], formulation_of(spec).has_voltages
        bus |= price_parts(network, spec.topo, point, bus["lmp_p"], self._loss_price, has_losses)
        return reading

    def read_refined(self, result: Result, tolerance: float) -> Reading:
        """The exact optimum near this one. If that fails verification, nothing is trusted."""
        exact, of_rows, of_bounds = refine(self.nlp, result)
        if not (reading := self.read(exact)).max_violation < tolerance:
            exact, reading = result, self.read(result)
            of_rows[:] = of_bounds[:] = True
        if not (of_rows.any() or of_bounds.any()):
            return reading
        # A NaN finds its way into every column that the multiplier has a part in.
        marked = replace(
            exact,
            duals=np.where(of_rows, np.nan, exact.duals),
            bound_duals=np.where(of_bounds, np.nan, exact.bound_duals),
        )
        point = read_point(self._model, self._model.spec)
        return reading._replace(doubtful=self._examined(reading.network, point, marked))

    def _examined(self, network: Network, point: OperatingPoint, result: Result) -> Reading:
        multipliers = _ResultMultipliers(self._model, point, self._sense, result, self._places)
        found = self._examiner.examine(network, point, multipliers, list_binding=False)
        duals = np.where(self._constraints < 0, np.nan, multipliers.duals(self._constraints))
        objective = self._sense * result.objective
        return Reading(found.tables, network, found.worst.size, duals, objective)
