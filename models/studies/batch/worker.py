"""Solve scenarios in a worker, on one compiled model for as long as its structure serves."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.network import Floats
from eciopf.cases.network.topology import topology
from eciopf.models.formulation.controls import Controls, resolve_controls
from eciopf.models.formulation.spec import supplied_buses
from eciopf.models.studies.batch.outcome import ERROR, SPLITS_NETWORK, Outcome
from eciopf.models.studies.batch.scenarios import Scenario, case_loads, with_loads
from eciopf.models.studies.batch.solving import CompiledCase, solve_afresh
from eciopf.models.workers.job import Job
from eciopf.models.workers.residents import resident
from eciopf.solvers.garbage import paused_gc

_MOST_BUSES_NAMED = 10


class Worker:
    def __init__(self, job: Job) -> None:
        self.job, self._customize = job, job.customizer()
        network = job.network
        self._topo = topo = topology(network)
        self._controls = job.model_arguments.get("controls") or Controls()
        supplied = topo.island[supplied_buses(topo)]
        self._unsupplied = topo.bus_on & ~np.isin(topo.island, supplied)
        self._case_structure = self._structure(case_loads(network))
        self._compiled: dict[bytes, CompiledCase] = {}

    def solve(self, scenario: Scenario) -> Outcome:
        began = time.perf_counter()
        try:
            with paused_gc():
                if scenario.outage is None:
                    outcome = self._solve_loads(scenario)
                else:
                    outcome = self._solve_outage(scenario.position, scenario.outage)
        except Exception as error:
            self._compiled.clear()
            cause = str(error) if isinstance(error, CaseError) else repr(error)
            outcome = Outcome(scenario.position, ERROR, " ".join(cause.split()))
        return outcome._replace(seconds=round(time.perf_counter() - began, 6))

    def _structure(self, loads: Floats) -> bytes:
        """What the loads decide of the model: which islands are live, and who can shed."""
        live = np.unique(self._topo.island[self._unsupplied & loads.any(axis=0)])
        signs = np.sign(loads[0]).astype(np.int8) if self._controls.shedding else np.zeros(0)
        return signs.tobytes() + live.tobytes()

    def _afresh(self, position: int, network: Network, **instead: Any) -> Outcome:
        return solve_afresh(self.job, self.job.build(network, self._customize, **instead), position)

    def _solve_loads(self, scenario: Scenario) -> Outcome:
        job, network = self.job, with_loads(self.job.network, scenario.loads)
        if job.reusable:
            structure = self._structure(scenario.loads)
            if structure not in self._compiled:
                self._compiled.clear()
                # From the case's own loads, the cold start is the same on every worker.
                source = job.network if structure == self._case_structure else network
                self._compiled[structure] = CompiledCase(job, job.build(source, self._customize))
            if outcome := self._compiled[structure].solve(scenario):
                return outcome
        return self._afresh(scenario.position, network)

    def _solve_outage(self, position: int, row: int) -> Outcome:
        network, before = self.job.network, self._topo
        status = network.branch.status.copy()
        status[row] = 0
        reduced = replace(network, branch=replace(network.branch, status=status))
        island = topology(reduced).island
        ends = island[[before.to_bus[row], before.from_bus[row]]]
        if ends[0] != ends[1]:
            smaller = min((network.bus.id[island == end].tolist() for end in ends), key=len)
            return Outcome(position, SPLITS_NETWORK, _cut_off(smaller))
        controls = resolve_controls(self._controls, network, before)
        kept = {
            name: {k: bounds for k, bounds in getattr(controls, name).items() if k != row + 1}
            for name in ("taps", "shifts", "reactances")
        }
        return self._afresh(position, reduced, controls=replace(self._controls, **kept))


def _cut_off(buses: list[int]) -> str:
    names = ", ".join(map(str, buses[:_MOST_BUSES_NAMED]))
    more = len(buses) - _MOST_BUSES_NAMED
    names += f" and {more} more" if more > 0 else ""
    return f"the outage splits the network: it cuts off bus{'es' * (len(buses) > 1)} {names}"


def solve_chunk(job: Job, scenarios: Sequence[Scenario]) -> list[Outcome]:
    """The task that executors run."""
    with resident(job, job.token, lambda: Worker(job)) as worker:
        return [worker.solve(scenario) for scenario in scenarios]


def lost_scenario(scenario: Scenario, message: str) -> Outcome:
    return Outcome(scenario.position, ERROR, message)
