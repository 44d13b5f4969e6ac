"""The optimisations of one state at a given dispatch, where power flows alone do not decide."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.core import NonNegativeReals, Objective, Var, quicksum

from eciopf.cases import Network
from eciopf.cases.formats.outages.outage import LoadChange, Outage, take_out
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.loads import demand
from eciopf.cases.network.topology import bus_positions
from eciopf.models.formulation.block import OpfBlock, OpfModel, Term
from eciopf.models.formulation.components import assign, members, values_of
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.soft_limits import allow_injections, allow_shedding
from eciopf.models.power_flow.outages import Response, State
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.solver_choice import Deadline, Solver, make_solver, tuning
from eciopf.models.studies.security.analysis.actions import REACTIVE_COST, VOLTAGE_COST
from eciopf.models.studies.security.analysis.blocks import (
    Quantities,
    declare_state,
    distance_moved,
    hold_voltages,
    pinned_groups,
    read_point,
    soften,
    with_limits_at,
)
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.response import ResponseTies, settle
from eciopf.models.studies.security.analysis.verification import verified_state
from eciopf.models.workers.job import Job
from eciopf.solvers import Status
from eciopf.solvers.patterns.columns import Column
from eciopf.solvers.patterns.family import constraints_over
from eciopf.solvers.plugins.last_solve import last_solve

# A violation has to be told from verification's 1e-6, whatever tolerance the user chose.
_OPTIONS = {"tol": 1e-7, "max_iter": 200}
_USERS_STOPPING = ("tol", "stopping")
# Less relief than this, in p.u., is a solver's round-off.
_NO_RELIEF = 1e-7
_LOWEST_VOLTAGE = 0.51
# While its actions are made least, a state may pass a limit by this much, in p.u.
_LEEWAY = 4e-7
# Beside 1 for a move of the same size.
_VIOLATION_COST = 300.0
# Beside 1 for a violation.
_DISTANCE_COST = 1e-5


class SolverFailure(Exception):
    """The solver found no optimum. The argument is its message."""


def exact_options(plugin: Solver, options: Mapping[str, object]) -> dict[str, object]:
    """The user's options, with a tolerance at which states can be verified."""
    return tuning(plugin, _OPTIONS) | {k: v for k, v in options.items() if k not in _USERS_STOPPING}


def solve_exactly(job: Job, model: OpfModel, deadline: Deadline, plugin: Solver) -> str | None:
    """The solver's message if it failed."""
    plugin.solve(model, solver_options=deadline.limit(exact_options(plugin, job.options)))
    record = last_solve(model)
    if record is None or record.result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return None if record.result.status is Status.OPTIMAL else record.result.message


class Relief(NamedTuple):
    """Lets a block's load be shed, and the output at a bus with units be spilled."""

    block: OpfBlock
    shed: Var
    loads: dict[int, complex]
    spilled: dict[int, Var]

    @classmethod
    def allow(cls, block: OpfBlock) -> Relief:
        shed, loads = allow_shedding(block)
        for bus, load in loads.items():  # what a bus feeds in is no load to shed
            shed[bus].setub(shed[bus].ub * (load.real >= 0))
        spilled = {}
        for (bus, *way), slack in allow_injections(block, block.gen_buses).items():
            if way == ["p", "sink"]:
                spilled[bus] = slack
            else:
                slack.fix(0.0)
        return cls(block, shed, loads, spilled)

    def total(self) -> Term:
        return quicksum([*self.shed.values(), *self.spilled.values()])

    def start_at(self, relief: Complexes) -> None:
        """Take the values that ``by_bus`` gave."""
        network = self.block.spec.network
        at_loads = relief[bus_positions(network, list(self.loads))]
        shed = np.where(at_loads.real != 0, at_loads.real.clip(0), np.abs(at_loads.imag))
        assign(self.shed, shed / network.base_mva)
        at_units = relief[bus_positions(network, list(self.spilled))].real / network.base_mva
        for variable, size in zip(self.spilled.values(), at_units.tolist(), strict=True):
            variable.set_value(max(-size, 0.0))

    def by_bus(self) -> Complexes:
        """The MW and MVAr by which each bus's demand falls."""
        network = self.block.spec.network
        found = np.zeros(len(network.bus), dtype=complex)
        loads = np.array(list(self.loads.values()), dtype=complex)
        sizes = np.abs(np.where(loads.real != 0, loads.real, loads.imag))
        found[bus_positions(network, list(self.loads))] = loads / sizes * values_of(self.shed)
        found[bus_positions(network, list(self.spilled))] -= [
            v.value for v in self.spilled.values()
        ]
        found[np.abs(found) <= _NO_RELIEF] = 0
        found *= network.base_mva
        return found


class Optimised(NamedTuple):
    """Where ``relief`` was allowed, the ``state`` has so much less demand, in MW and MVAr."""

    state: State
    relief: Complexes | None = None


def with_relief(state: State, relief: Complexes) -> State:
    """The state, in the network whose demand is lower by so much."""
    changes = (LoadChange(int(k), -relief[k].real, -relief[k].imag) for k in np.flatnonzero(relief))
    network = take_out(state.network, Outage("", loads=tuple(changes)))
    return replace(state, response=replace(state.response, network=network))


def all_load(state: State) -> Complexes:
    bus = state.network.bus
    load = demand(bus, "pd") + 1j * demand(bus, "qd")
    return np.where(state.topo.bus_on & (load.real > 0), load, 0)


class Examination:
    """Its methods raise ``SolverFailure``."""

    def __init__(self, job: Job, dispatch: Dispatch, deadline: Deadline) -> None:
        self._job, self._dispatch, self.deadline = job, dispatch, deadline
        self._before = Quantities.of_point(dispatch.topo, dispatch.point)

    def least_violation(self, start: State) -> Optimised:
        """Where there is a choice. If the start is no power flow, relief is one of the means.

        It weighs what it counts in the violation. At any higher price, set points far past their
        limits would take its place.
        """
        model, rules = self._with_choices(start), self._dispatch.rules
        objective = soften(model, rules)[0] + _DISTANCE_COST * distance_moved(model, rules)
        if start.solved:
            self._minimise(model, objective)
            return Optimised(self._state(model, start.response))
        relief = Relief.allow(model)
        self._minimise(model, objective + relief.total())
        found = relief.by_bus()
        return Optimised(self._state(model, with_relief(start, found).response), found)

    def least_actions(self, start: State, is_firm: bool) -> State:
        """The state nearest to the dispatch, of those with about the least violation.

        If it ``is_firm`` it passes no limit. That is harder to solve where few such states exist.
        """
        model, response, before = self._with_choices(start), start.response, self._before
        violation, slacks = soften(model, self._dispatch.rules)
        for variables in slacks if is_firm else ():
            variables.setub(_LEEWAY)
        after, spec = Quantities.of_block(model), model.spec
        changes = [
            (1.0, after.pg(spec.gen_rows) - before.pg(spec.gen_rows)),
            (1.0, after.dc_p(spec.dcline_rows) - before.dc_p(spec.dcline_rows)),
        ]
        if formulation_of(spec).has_voltages:
            buses, fixed = response.held_bus, np.flatnonzero(response.on & (response.q_share == 0))
            changes += [
                (VOLTAGE_COST / 2, after.vm2(buses) - before.vm2(buses)),
                (REACTIVE_COST, after.q(fixed) - before.q(fixed)),
            ]
        self._minimise(model, quicksum([_VIOLATION_COST * violation, *_absolute(model, changes)]))
        return self._state(model, start.response)

    def least_relief(self, start: State) -> tuple[State, Complexes]:
        """What has to be shed for a power flow in which nobody acts, and the optimiser's state."""
        model, rules, network = OpfModel(), self._dispatch.rules, start.network
        declare_state(model, start, rules, _off_collapse(with_limits_at(network)))
        for name in ("pg", "qg", "dc_q_from", "dc_q_to"):
            for variable in (model.component(name) or {}).values():
                if variable.lb != variable.ub:
                    variable.bounds = None, None
        if formulation_of(model.spec).has_voltages:
            model.capability.deactivate()
        ties, relief = (
            ResponseTies(model, self._before, start, rules, False),
            Relief.allow(model),
        )
        model.objective = Objective(expr=relief.total())
        settle(lambda: self._solve(model), lambda last: ties.revise(start.response, last))
        response = with_relief(start, found := relief.by_bus()).response
        return verified_state(response, read_point(model, start.topo), rules), found

    def _state(self, model: OpfModel, response: Response) -> State:
        state = verified_state(response, read_point(model, response.topo), self._dispatch.rules)
        if not state.mismatch < VERIFICATION_TOLERANCE:
            raise SolverFailure("its state did not pass verification")
        return state

    def _with_choices(self, start: State) -> OpfModel:
        model, response = OpfModel(), start.response
        declare_state(model, start, rules := self._dispatch.rules)
        if not rules.is_corrective:
            ResponseTies(model, self._before, start, rules, True)
            return model
        gen, base, band = start.network.gen, start.network.base_mva, self._dispatch.rules.band
        reach = response.before.pg - band, response.before.pg + band
        bounds = np.clip(np.array([gen.pmin, gen.pmax]) / base, *reach)[:, model.spec.gen_rows]
        for variable, (lower, upper) in zip(model.pg.values(), bounds.T.tolist(), strict=True):
            variable.bounds = lower, upper
        if formulation_of(model.spec).has_voltages:
            hold_voltages(model, self._before, start.response.held_bus[pinned_groups(start)])
        return model

    def _minimise(self, model: OpfModel, objective: Term) -> None:
        model.objective = Objective(expr=objective)
        self._solve(model)

    def _solve(self, model: OpfModel) -> bool:
        if failure := solve_exactly(self._job, model, self.deadline, make_solver(self._job.solver)):
            raise SolverFailure(failure)
        return True


def _off_collapse(network: Network) -> Network:
    """The equations also have solutions near a voltage of 0, at which no grid runs."""
    lowest = np.full(len(network.bus), _LOWEST_VOLTAGE)
    return replace(network, bus=replace(network.bus, vmin=lowest))


def _absolute(model: OpfModel, changes: list[tuple[float, Column]]) -> Iterator[Term]:
    """Each cost times the sum of its changes' sizes, which are a rise and a fall."""
    for number, (cost, change) in enumerate(changes):
        if keys := list(range(len(change))):
            parts = {
                way: Var(keys, within=NonNegativeReals, initialize=0.0) for way in ("rise", "fall")
            }
            for way, part in parts.items():
                model.add_component(f"{way}_{number}", part)
                yield cost * quicksum(part.values())
            net = members(parts["rise"]) - members(parts["fall"])
            model.add_component(f"change_{number}", constraints_over(keys, change - net == 0))
