"""A scenario's Pyomo model, which can take other scenarios of the same structure through Params."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from pyomo.core import Block, Constraint, Param, Var
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from eciopf.cases import Network
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.limits import capability_lines, dispatchable_q_ratio
from eciopf.cases.network.loads import FIXED_GENERATION, demand, fixed_generation_parts, zip_shares
from eciopf.cases.network.topology import topology
from eciopf.models.formulation.block import Customize, OpfModel, Term
from eciopf.models.formulation.controls import Controls, resolve_controls
from eciopf.models.formulation.costs import cost_expression
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import supplied_buses
from eciopf.models.studies.batch.scenario import Scenario
from eciopf.models.studies.changes import Changes
from eciopf.models.workers.job import Job

# The Params that a batch adds, each by generator.
_FACTOR, _LIMITS = "scenario_cost_factor", {"pmin": "scenario_pmin", "pmax": "scenario_pmax"}


class ScenarioModel:
    """``model`` is built for one scenario, and with ``reusable`` it can ``take`` others.

    ``variables`` and ``constraints`` are the members that the user has added.
    """

    def __init__(
        self, job: Job, customize: Customize | None, scenario: Scenario, reusable: bool = False
    ) -> None:
        changes = scenario.changes
        if reusable:  # a price becomes the factor on a curve of 1 $/MWh
            price = None if changes.price is None else np.where(np.isnan(changes.price), np.nan, 1)
            changes = replace(changes, price=price, cost_factor=None)
        network = scenario._replace(changes=changes).applied_to(job.network)
        instead: dict[str, object] = {"controls": _controls(job, changes.branches_out)}
        ours: list[Component] = []
        if callable(objective := job.model_arguments.get("objective")):

            def users_objective(model: OpfModel) -> Term:
                ours.extend(self._prepare(model, scenario, reusable))
                return objective(model)

            instead["objective"] = users_objective
        self.model = model = job.build(network, None, **instead)
        ours = ours or self._prepare(model, scenario, reusable)
        if customize is not None:
            customize(model)
        self.variables, self.constraints = _added_members(model, ours)
        # What the build has changed in the case, such as its voltage bands, holds for all.
        case = job.network
        gen = replace(model.spec.network.gen, pmin=case.gen.pmin, pmax=case.gen.pmax)
        self._case = replace(model.spec.network, gen=gen, gencost=case.gencost)

    def _prepare(self, model: OpfModel, scenario: Scenario, reusable: bool) -> list[Component]:
        """Add the Params, which the user's changes may replace. Returns the components so far."""
        if reusable:
            _add_parameters(model, scenario.changes)
            _set_generators(model, scenario.changes, model.spec.network)
        return list(model.component_map().values())

    def take(self, scenario: Scenario) -> None:
        """Set the Params, and the case that the results are verified against."""
        model, spec = self.model, self.model.spec
        spec.network = network = scenario.applied_to(self._case)
        for name, loads in zip(("pd", "qd"), scenario.loads, strict=False):
            _set(model.component(name), loads[spec.bus_rows] / network.base_mva)
        _set_generators(model, scenario.changes, network)


def _controls(job: Job, branches_out: tuple[int, ...]) -> Controls | None:
    """The job's controls, without those of the branches that are out."""
    controls: Controls | None = job.model_arguments.get("controls")
    if controls is None or not branches_out:
        return controls
    resolved = resolve_controls(controls, job.network, topology(job.network))
    kept = {
        name: {
            k: bounds for k, bounds in getattr(resolved, name).items() if k - 1 not in branches_out
        }
        for name in ("taps", "shifts", "reactances")
    }
    return replace(controls, **kept)


def _add_parameters(model: OpfModel, changes: Changes) -> None:
    spec = model.spec
    if changes.price is not None or changes.cost_factor is not None:
        model.add_component(_FACTOR, factors := Param(model.gens, mutable=True, initialize=1.0))
        model.cost.set_value(cost_expression(model, spec, dict(factors.items())))
    if changes.pmin is not None or changes.pmax is not None:
        for name in _LIMITS.values():
            model.add_component(name, Param(model.gens, mutable=True, initialize=0.0))
        for k, pg in model.pg.items():
            pg.bounds = tuple(model.component(name)[k] for name in _LIMITS.values())


def _set_generators(model: OpfModel, changes: Changes, network: Network) -> None:
    rows, factors = model.spec.gen_rows, np.ones(len(network.gen))
    for factor in (changes.price, changes.cost_factor):
        factors *= 1.0 if factor is None else np.nan_to_num(factor, nan=1.0)
    _set(model.component(_FACTOR), factors[rows])
    for column, name in _LIMITS.items():
        _set(model.component(name), getattr(network.gen, column)[rows] / network.base_mva)


def _set(parameters: Param | None, values: Floats) -> None:
    if parameters is not None:
        for parameter, value in zip(parameters.values(), values.tolist(), strict=True):
            parameter.set_value(value)


def _added_members(
    model: OpfModel, ours: list[Component]
) -> tuple[list[VarData], list[ConstraintData]]:
    known = set(map(id, ours))
    on_demand = {*formulation_of(model.spec).on_demand, *model.spec.declared}
    added = [
        component
        for name, component in model.component_map().items()
        if id(component) not in known and name not in on_demand
    ]

    def members(kind: type) -> Iterator[ComponentData]:
        for component in added:
            if component.ctype is kind:
                yield from component.values()
            for block in component.values() if component.ctype is Block else ():
                yield from block.component_data_objects(kind)

    return list(members(Var)), list(members(Constraint))


class Structures:
    """Tells which scenarios of a job one model can take."""

    def __init__(self, job: Job) -> None:
        self._network = job.network
        self._can_shed = bool((job.model_arguments.get("controls") or Controls()).shedding)
        self._islands: tuple[Hashable, Ints] | None = None

    def key(self, scenario: Scenario) -> Hashable:
        """All that building takes from a scenario, and no Param holds."""
        changes = scenario.changes
        network = scenario._replace(
            changes=replace(changes, price=None, cost_factor=None)
        ).applied_to(self._network)
        bus, unsupplied = network.bus, self._unsupplied_islands(scenario, network)
        live = np.unique(unsupplied[(unsupplied >= 0) & scenario.loads[:2].any(axis=0)])
        fixed: list[Floats] = [live.astype(float)]
        for column, generation in FIXED_GENERATION.items() if len(scenario.loads) > 2 else ():
            fixed += [*zip_shares(bus, column), *fixed_generation_parts(bus, column)]
            fixed += [bus.optional(generation)] * self._can_shed
        if self._can_shed:
            fixed.append(np.sign(demand(bus, "pd")))
        lines = []
        if changes.pmin is not None or changes.pmax is not None:
            fixed.append(dispatchable_q_ratio(network))
            lines = capability_lines(network)
        # Adding 0 makes -0.0 and 0.0 the same bytes.
        return scenario.switching, *((part + 0.0).tobytes() for part in fixed), *lines

    def _unsupplied_islands(self, scenario: Scenario, network: Network) -> Ints:
        """Each bus's island if that has no supply, so that only load keeps it live; else −1."""
        if self._islands is None or self._islands[0] != scenario.switching:
            topo = topology(network)
            is_supplied = np.isin(topo.island, topo.island[supplied_buses(topo)])
            self._islands = scenario.switching, np.where(is_supplied, -1, topo.island)
        return self._islands[1]
