"""Solve scenarios in a worker, on one compiled model for as long as its structure serves."""

from __future__ import annotations

import time
from collections.abc import Hashable, Sequence
from dataclasses import replace

from eciopf.cases import CaseError
from eciopf.models.studies.batch.outages import cut_off
from eciopf.models.studies.batch.outcome import ERROR, SPLITS_NETWORK, Outcome, Plan
from eciopf.models.studies.batch.scenario import Scenario, loads_of
from eciopf.models.studies.batch.scenario_model import ScenarioModel, Structures
from eciopf.models.studies.batch.solving import CompiledCase, solve_afresh
from eciopf.models.workers.residents import resident
from eciopf.solvers.garbage import paused_gc

_MOST_BUSES_NAMED = 10


class Worker:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._customize = plan, plan.job.customizer()
        self._structures = Structures(plan.job)
        self._compiled: dict[Hashable, CompiledCase] = {}

    def solve(self, scenario: Scenario) -> Outcome:
        began = time.perf_counter()
        try:
            with paused_gc():
                outcome = self._solve(scenario)
        except Exception as error:
            self._compiled.clear()
            cause = str(error) if isinstance(error, CaseError) else repr(error)
            outcome = Outcome(scenario.position, ERROR, " ".join(cause.split()))
        return outcome._replace(seconds=round(time.perf_counter() - began, 6))

    def _solve(self, scenario: Scenario) -> Outcome:
        plan, branches = self._plan, scenario.changes.branches_out
        if plan.reusable and (outcome := self._compiled_for(scenario).solve(scenario)):
            return outcome
        if branches and (buses := cut_off(plan.job.network, branches)):
            return Outcome(scenario.position, SPLITS_NETWORK, _splitting(buses))
        built = ScenarioModel(plan.job, self._customize, scenario)
        return solve_afresh(plan, built, scenario.position)

    def _compiled_for(self, scenario: Scenario) -> CompiledCase:
        job, structure = self._plan.job, self._structures.key(scenario)
        if structure not in self._compiled:
            self._compiled.clear()
            # From the case's own loads and limits, the cold start is the same on every worker.
            changes = scenario.changes
            if changes.pmin is not None or changes.pmax is not None:
                changes = replace(changes, pmin=None, pmax=job.network.gen.pmax)
            plain = Scenario(scenario.position, loads_of(job.network.bus), changes)
            source = plain if self._structures.key(plain) == structure else scenario
            built = ScenarioModel(job, self._customize, source, reusable=True)
            self._compiled[structure] = CompiledCase(self._plan, built)
        return self._compiled[structure]


def _splitting(buses: list[int]) -> str:
    names = ", ".join(map(str, buses[:_MOST_BUSES_NAMED]))
    more = len(buses) - _MOST_BUSES_NAMED
    names += f" and {more} more" if more > 0 else ""
    return f"the outage splits the network: it cuts off bus{'es' * (len(buses) > 1)} {names}"


def solve_chunk(plan: Plan, scenarios: Sequence[Scenario]) -> list[Outcome]:
    """The task that executors run."""
    with resident(plan.job, plan.job.token, lambda: Worker(plan)) as worker:
        return [worker.solve(scenario) for scenario in scenarios]


def lost_scenario(scenario: Scenario, message: str) -> Outcome:
    return Outcome(scenario.position, ERROR, message)
