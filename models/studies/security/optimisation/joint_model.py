"""The user's OPF, with a block for each of some outages."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from pyomo.core import Any as AnyKey
from pyomo.core import Block, Objective, Var, quicksum, sqrt
from pyomo.core.expr.visitor import identify_variables

from eciopf.cases import CaseError, Network
from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.loads import fixed_generation_parts, zip_shares
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import OpfBlock, OpfModel, Term
from eciopf.models.formulation.components import constraints
from eciopf.models.formulation.controls import KINDS
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.objectives import active_objective
from eciopf.models.power_flow.outages import State
from eciopf.models.power_flow.outages.single import unsolved
from eciopf.models.results.state import network_as_solved, require_components
from eciopf.models.studies.security.analysis.analyst import Analyst
from eciopf.models.studies.security.analysis.blocks import (
    Quantities,
    declare_band,
    declare_state,
    hold_voltages,
    pinned_groups,
    read_point,
    soften,
    unbound,
)
from eciopf.models.studies.security.analysis.dispatch import (
    Dispatch,
    make_dispatch,
    with_regulating_units,
)
from eciopf.models.studies.security.analysis.examination import Relief, with_relief
from eciopf.models.studies.security.analysis.response import ResponseTies
from eciopf.models.studies.security.analysis.verification import verified_state
from eciopf.models.studies.security.rules import Rules
from eciopf.models.workers.job import Job

# The limits of devices are theirs in every state, so a user's change of one carries over.
_DEVICE_LIMITS = (("pg", "pmin", "pmax"), ("qg", "qmin", "qmax"))


class JointModel:
    """``model`` is the state before the outages, and ``model.outage[name]`` a state after one.

    With ``every_demand``, the blocks also follow later changes of the model's loads.
    """

    def __init__(self, job: Job, model: OpfModel, rules: Rules, every_demand: bool = False) -> None:
        require_components(model, model.spec)
        if model.component("outage") is not None:
            raise CaseError("the model has a component named 'outage', which the study needs")
        self.job, self.model, self.rules = job, model, rules
        self._has_voltages = formulation_of(model.spec).has_voltages
        objective = active_objective(model)
        self.sense = 1 if objective is None else int(objective.sense)
        self._own_variables = list(model.component_data_objects(Var))
        self._demands = self._demands_to_follow(every_demand)
        self._before = Quantities.of_block(model)
        self.outages: dict[str, Outage] = {}
        self.ties: dict[str, ResponseTies] = {}
        self.reliefs: dict[str, Relief] = {}
        self.own_objective: Term | None = None
        model.outage = Block(AnyKey)

    def values(self) -> list[float | None]:
        """Those of the user's model, without the blocks."""
        return [variable.value for variable in self._own_variables]

    def restore(self, values: list[float | None]) -> None:
        for variable, number in zip(self._own_variables, values, strict=True):
            variable.set_value(number, skip_validation=True)

    def dispatch(self) -> Dispatch:
        """The state before the outages, at the model's present values."""
        model, spec = self.model, self.model.spec
        network, given = network_as_solved(model, spec), spec.network.bus
        # Before a solve, a user's device may have no value, and then its bus's demand has none.
        for demand, load in ((network.bus.pd, given.pd), (network.bus.qd, given.qd)):
            np.copyto(demand, load, where=~np.isfinite(demand))
        network = _with_device_limits(network, model)
        network = with_regulating_units(network) if self._has_voltages else network
        return make_dispatch(network, spec.topo, read_point(model, spec.topo), self.rules)

    def analyst(self) -> Analyst:
        return Analyst(self.job, self.dispatch())

    def add(
        self,
        state: State,
        dispatch: Dispatch,
        network: Network | None = None,
        confined: Mask | bool = False,
    ) -> OpfBlock:
        """Require an outage to be survived, from its ``state`` at the model's present ``dispatch``.

        ``network`` is the state's, with fewer limits. ``confined`` is as in ``ResponseTies``.
        """
        name, rules, response = state.outage.name, self.rules, state.response
        self.outages[name], block = state.outage, self.model.outage[name]
        declare_state(block, state, rules, network, self.model.spec.controls)
        self._hold_controls(block)
        self._follow_demands(block, dispatch.network)
        if rules.is_corrective:
            declare_band(block, self._before, rules)
            if self._has_voltages and len(pinned := pinned_groups(state)):
                hold_voltages(block, self._before, response.held_bus[pinned])
        else:
            self.ties[name] = ResponseTies(block, self._before, state, rules, confined)
        return block

    def add_with_relief(
        self, state: State, relief: Complexes, analyst: Analyst, confined: bool
    ) -> Term:
        """A soft block whose operators choose the relief too. Returns its violation."""
        whole = replace(state, response=analyst.response(state.outage))
        block = self.add(whole, analyst.dispatch, confined=confined)
        violation = soften(block, self.rules)[0]
        allowed = self.reliefs[state.outage.name] = Relief.allow(block)
        allowed.start_at(relief)
        return violation + allowed.total()

    def penalise(self, violations: list[Term]) -> Term:
        """The new objective: the user's own plus the price of these violations in p.u."""
        model = self.model
        if (objective := active_objective(model)) is None:
            objective = model.eciopf_objective = Objective(expr=0.0)
        if self.own_objective is None:
            self.own_objective = objective.expr
        price = self.sense * (self.rules.penalty or 0.0) * model.spec.network.base_mva
        objective.set_value(self.own_objective + price * quicksum(violations))
        return cast(Term, objective.expr)

    def remove(self, name: str) -> None:
        del self.model.outage[name], self.outages[name]
        self.ties.pop(name, None)
        self.reliefs.pop(name, None)

    def revise(self, confine_all: bool) -> bool:
        """After a solve: whether some block broke the rules, and so has new regimes."""
        if not (self.ties and self.rules.preventive):
            return False
        analyst = self.analyst()
        responses = {name: analyst.response(self.outages[name]) for name in self.ties}
        revised = [ties.revise(responses[name], confine_all) for name, ties in self.ties.items()]
        for ties in self.ties.values() if confine_all and any(revised) else ():
            ties.confine()
        return any(revised)

    def state_after(self, name: str, analyst: Analyst, relief: Complexes | None = None) -> State:
        """The block's point, in the network that the outage leaves at the analyst's dispatch."""
        response = analyst.response(self.outages[name])
        if relief is not None:
            response = with_relief(unsolved(response, ""), relief).response
        point = read_point(self.model.outage[name], response.topo)
        return verified_state(response, point, self.rules)

    def _hold_controls(self, block: OpfBlock) -> None:
        """Taps, shifts, shunts and reactances keep the settings that they had before the outage."""
        for name, kind in KINDS.items():
            if numbers := list(getattr(block.spec.controls, kind.field)):
                after, before = block.component(name), self.model.component(name)
                ties = constraints({number: after[number] == before[number] for number in numbers})
                block.add_component(f"held_{name}", ties)
                unbound(after, ties)
                for number in numbers:
                    after[number].set_value(before[number].value)

    def _demands_to_follow(self, every: bool) -> dict[tuple[str, int], Term]:
        """The model's demands at 1 p.u., by "p" or "q" and row: all, or those that vary."""
        model, spec, found = self.model, self.model.spec, {}
        bus, base = spec.network.bus, spec.network.base_mva
        for letter in "pq" if self._has_voltages else "p":
            parts = np.array(fixed_generation_parts(bus, f"{letter}d")) / base
            is_zip = self._has_voltages & (np.any(zip_shares(bus, f"{letter}d"), 0) | parts.any(0))
            demands = model.component(f"{letter}_demand")
            for row, (number, demand) in zip(spec.bus_rows.tolist(), demands.items(), strict=True):
                if not is_zip[row]:
                    if every or not demand.is_fixed():
                        found[letter, row] = demand
                elif every or _variables(demand) - _variables(vm2 := model.vm2[number]):
                    vm2, (current, impedance) = model.vm2[number], parts[:, row].tolist()
                    rest = current * (sqrt(vm2) - 1) + impedance * (vm2 - 1)
                    found[letter, row] = (demand - rest) / self._load_factor(model, letter, row)
        return found

    def _follow_demands(self, block: OpfBlock, present: Network) -> None:
        """What is shed, scaled or added to a bus before the outage stays so after it."""
        for (letter, row), demand in self._demands.items():
            if block.spec.topo.bus_on[row]:
                change = demand - float(getattr(present.bus, f"{letter}d")[row]) / present.base_mva
                drawn = block.component(f"{letter}_demand")[int(present.bus.id[row])]
                drawn.set_value(drawn.expr + change * self._load_factor(block, letter, row))

    def _load_factor(self, block: OpfBlock, letter: str, row: int) -> Term:
        bus = block.spec.network.bus
        current, impedance = (float(shares[row]) for shares in zip_shares(bus, f"{letter}d"))
        if not (self._has_voltages and (current or impedance)):
            return 1
        vm2 = block.vm2[int(bus.id[row])]
        return 1 - current - impedance + current * sqrt(vm2) + impedance * vm2


def _variables(expression: Term) -> set[int]:
    return set(map(id, identify_variables(expression, include_fixed=False)))


def _with_device_limits(network: Network, model: OpfBlock) -> Network:
    columns, rows = {}, model.spec.gen_rows
    for name, *sides in _DEVICE_LIMITS[: 1 + formulation_of(model.spec).has_voltages]:
        bounds = np.array([v.bounds for v in model.component(name).values()], float).reshape(-1, 2)
        bounds = network.base_mva * np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        for side, bound in zip(sides, bounds, strict=True):
            column = columns[side] = getattr(network.gen, side).copy()
            # A limit that only went to p.u. and back keeps the file's digits.
            column[rows] = np.where(np.isclose(bound, column[rows], 1e-12, 0), column[rows], bound)
    return replace(network, gen=replace(network.gen, **columns))
