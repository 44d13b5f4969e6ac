"""The second stage of a commitment: the AC schedule of one choice of units, and what it lacks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pyomo.core import Var, quicksum, value

from eciopf.cases.network import Floats
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.topology import Mask, Topology
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.objectives import active_objective
from eciopf.models.formulation.soft_limits import allow_injections
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.results.multipliers import Multipliers
from eciopf.models.results.state import network_as_solved
from eciopf.models.solver_choice import Deadline, Solver, Tee
from eciopf.models.solving import Verdict, solve_model
from eciopf.models.studies.schedule.commitment.edits import Edits
from eciopf.models.studies.schedule.dispatch import dispatch_model, keep_idle_units_off
from eciopf.models.studies.schedule.horizon import Horizon, ScheduleModel
from eciopf.models.studies.schedule.reading import read_schedule
from eciopf.models.studies.schedule.result import Schedule
from eciopf.solvers import Status

_DIRECTIONS = {("p", "source"): 1, ("p", "sink"): -1, ("q", "source"): 1j, ("q", "sink"): -1j}


class State(NamedTuple):
    """One period of a trial, by bus row, with reactive quantities as imaginary parts.

    ``lacking`` and ``losses`` are in p.u., and ``prices`` in $/MWh.
    """

    topo: Topology
    lacking: Complexes
    prices: Complexes
    losses: Floats


class Trial(NamedTuple):
    """A schedule in which each bus may be given power, or be rid of it, at a high price.

    If its solve failed, it has no states.
    """

    running: Mask
    model: ScheduleModel
    verdict: Verdict
    states: list[State]
    objective: float

    @property
    def lack(self) -> float:
        """All that the buses were given, in p.u."""
        return sum(np.abs(s.lacking).sum() for s in self.states) if self.states else np.inf


class SecondStage(NamedTuple):
    """``penalty`` is the price of what a bus lacks, in $/MWh or $/MVArh."""

    horizon: Horizon
    edits: Edits
    plugin: Solver
    options: Mapping[str, object]
    tee: Tee
    deadline: Deadline
    penalty: float

    def model(self, running: Mask) -> ScheduleModel:
        model = dispatch_model(self.horizon, running, **self.horizon.second_stage or {})
        self.edits.carry_into(model)
        keep_idle_units_off(model)
        return model

    def try_out(self, running: Mask) -> Trial:
        model = self.model(running)
        slacks: Mapping[object, Var] = {}
        # A DC network seldom lacks anything, and idle slacks make HiGHS's QP solver cycle.
        is_ac = formulation_of(model.period[model.periods.first()].spec).has_voltages
        if is_ac or (verdict := self._solve(model)).status is not Status.OPTIMAL:
            slacks = price_injections(model, self.penalty)
            verdict = self._solve(model)
        if verdict.status is not Status.OPTIMAL:
            return Trial(running, model, verdict, [], np.inf)
        states = [_state(b, model.hours[t], slacks.get(t, {})) for t, b in model.period.items()]
        return Trial(running, model, verdict, states, value(model.objective))

    def verified(self, running: Mask) -> Schedule:
        """The schedule of these units with no help, which is optimal only if it verifies.

        It may pass the time limit, since a plan that a trial has found would otherwise be lost.
        """
        model = self.model(running)
        return read_schedule(model, self._solve(model, is_timed=False))

    def _solve(self, model: ScheduleModel, is_timed: bool = True) -> Verdict:
        options = {name: setting for name, setting in self.options.items() if name != "time_limit"}
        options = self.deadline.limit(options) if is_timed else options
        verdict = solve_model(model, self.plugin, options=options, tee=self.tee, diagnose=False)
        if verdict.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return verdict


def price_injections(model: ScheduleModel, penalty: float) -> dict[object, Var]:
    """Let every bus of either stage be given power, or be rid of it. Returns the slacks."""
    slacks = {t: allow_injections(block, block.buses) for t, block in model.period.items()}
    energy = quicksum(model.hours[t] * quicksum(slacks[t].values()) for t in slacks)
    objective = active_objective(model)
    assert objective is not None
    objective.set_value(objective.expr + penalty * model.horizon.network.base_mva * energy)
    return slacks


def _state(block: OpfBlock, hours: float, slacks: Var) -> State:
    spec, formulation = block.spec, formulation_of(block.spec)
    topo, count = spec.topo, len(spec.network.bus)
    lacking = np.zeros(count, dtype=complex)
    for (bus, *kind), slack in slacks.items():
        if slack.value > VERIFICATION_TOLERANCE:
            lacking[spec.network.bus.id == bus] += _DIRECTIONS[tuple(kind)] * slack.value
    point = formulation.read_point(block)
    active, reactive = np.nan_to_num(Multipliers(block, spec, point, 1.0, ours=True).prices())
    # Half of each branch's loss is drawn at either end.
    halves = (
        np.nan_to_num(sum(formulation.flows(network_as_solved(block, spec), topo, point)).real) / 2
    )
    losses = np.bincount(topo.from_bus, halves, count) + np.bincount(topo.to_bus, halves, count)
    return State(topo, lacking, (active + 1j * reactive) / hours, losses.astype(float))
