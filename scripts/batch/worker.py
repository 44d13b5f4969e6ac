"""Solve scenarios in a worker, on one compiled model for as long as its structure serves."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Objective

from eciopf.cases import CaseError, Network
from eciopf.cases.extras import require
from eciopf.cases.network import Floats
from eciopf.cases.topology import topology
from eciopf.models import Controls, read_solution
from eciopf.models.controls import resolve_controls
from eciopf.models.reading import VERIFICATION_TOLERANCE
from eciopf.models.solving import make_solver
from eciopf.models.spec import supplied_buses
from eciopf.scripts.batch.job import (
    ERROR,
    SPLITS_NETWORK,
    Job,
    Outcome,
    installed_version,
    set_loads,
    with_loads,
)
from eciopf.scripts.batch.reading import Reader, Reading
from eciopf.scripts.batch.scenarios import Scenario, case_loads
from eciopf.solvers import Status
from eciopf.solvers.compiler import paused_gc
from eciopf.solvers.record import SolveRecord, last_solve

# PCIPA reaches these from its cold start, whatever was solved before.
_FINAL = ("optimal", "infeasible", "unbounded", "time_limit")
_MOST_BUSES_NAMED = 10


class Session:
    """A model with the solver that has compiled it."""

    def __init__(self, job: Job, model: Any) -> None:
        self.model = model
        self._job, self._solver, self._reader = job, make_solver(job.solver), Reader(model)
        objective = next(model.component_data_objects(Objective, active=True), None)
        self._sense = 1.0 if objective is None or objective.is_minimizing() else -1.0

    def run(self, options: dict[str, Any]) -> SolveRecord:
        self._solver.solve(self.model, solver_options=options)
        record = last_solve(self.model)
        assert record is not None
        if record.result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return record

    def read(self) -> Reading:
        with np.errstate(all="ignore"):
            return self._reader.read(self._sense)

    def solve(self, position: int) -> Outcome:
        record = self.run(self._job.options)
        result, (tables, violation) = record.result, self.read()
        status, message = str(result.status), result.message
        if status == "optimal" and not violation < max(VERIFICATION_TOLERANCE, record.tolerance):
            solution = read_solution(self.model)  # it names what is violated
            status, message, violation = solution.status, solution.message, solution.max_violation
        outcome = Outcome(position, status, message, iterations=result.iterations)
        if status != "optimal":
            return outcome._replace(max_violation=violation if math.isfinite(violation) else None)
        columns = [tables[t][name] for t, names in self._job.columns.items() for name in names]
        return outcome._replace(
            message="",
            objective=float(record.objective),
            max_violation=violation,
            losses=float((tables["branch"]["pf"] + tables["branch"]["pt"]).sum()),
            values=np.concatenate(columns).astype("<f8").tobytes(),
        )


class Worker:
    def __init__(self, job: Job) -> None:
        if job.version != installed_version():
            raise CaseError(f"a worker has eciopf {installed_version()}, the client {job.version}")
        self.job, self._customize = job, job.customizer()
        make_solver(job.solver).available()  # loads its libraries, and with them their BLAS
        threadpoolctl = require(
            "threadpoolctl", package="threadpoolctl", extra="batch", purpose="A batch worker"
        )
        self.blas = threadpoolctl.ThreadpoolController()
        network = job.network
        self._topo = topo = topology(network)
        self._controls = job.model_arguments.get("controls") or Controls()
        supplied = topo.island[supplied_buses(topo)]
        self._unsupplied = topo.bus_on & ~np.isin(topo.island, supplied)
        self._case_structure = self._structure(case_loads(network))
        self._sessions: dict[bytes, Session] = {}

    def solve(self, scenario: Scenario) -> Outcome:
        began = time.perf_counter()
        try:
            with paused_gc():
                if scenario.outage is None:
                    outcome = self._solve_loads(scenario)
                else:
                    outcome = self._solve_outage(scenario.position, scenario.outage)
        except Exception as error:
            self._sessions.clear()
            cause = str(error) if isinstance(error, CaseError) else repr(error)
            outcome = Outcome(scenario.position, ERROR, " ".join(cause.split()))
        return outcome._replace(seconds=round(time.perf_counter() - began, 6))

    def _structure(self, loads: Floats) -> bytes:
        """What the loads decide of the model: which islands are live, and who can shed."""
        live = np.unique(self._topo.island[self._unsupplied & loads.any(axis=0)])
        signs = np.sign(loads[0]).astype(np.int8) if self._controls.shedding else np.zeros(0)
        return signs.tobytes() + live.tobytes()

    def _afresh(self, network: Network, **instead: Any) -> Session:
        return Session(self.job, self.job.build(network, self._customize, **instead))

    def _solve_loads(self, scenario: Scenario) -> Outcome:
        network = with_loads(self.job.network, scenario.loads)
        if self.job.reusable:
            structure = self._structure(scenario.loads)
            if structure not in self._sessions:
                self._sessions.clear()
                is_usual = structure == self._case_structure
                self._sessions[structure] = self._afresh(self.job.network if is_usual else network)
            session = self._sessions[structure]
            set_loads(session.model, scenario.loads)
            outcome = session.solve(scenario.position)
            if outcome.status != "optimal" and self.job.solver == "ipopt":
                self._sessions.clear()  # IPOPT has no cold retry, and would go on from this point
            elif outcome.status in _FINAL:
                return outcome
        return self._afresh(network).solve(scenario.position)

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
            for name in ("taps", "shifts")
        }
        return self._afresh(reduced, controls=replace(self._controls, **kept)).solve(position)


def _cut_off(buses: list[int]) -> str:
    names = ", ".join(map(str, buses[:_MOST_BUSES_NAMED]))
    more = len(buses) - _MOST_BUSES_NAMED
    names += f" and {more} more" if more > 0 else ""
    return f"the outage splits the network: it cuts off bus{'es' * (len(buses) > 1)} {names}"


# Pyomo and IPOPT keep global state, so the threads of a process take turns at one model.
_turn = threading.Lock()
_workers: dict[str, Worker] = {}
_MOST_JOBS = 2


def solve_chunk(job: Job, scenarios: Sequence[Scenario]) -> list[Outcome]:
    """The task that executors run."""
    with _turn:
        worker = _workers.pop(job.token, None) or Worker(job)
        _workers[job.token] = worker
        if len(_workers) > _MOST_JOBS:
            del _workers[next(iter(_workers))]
        with worker.blas.limit(limits=1):
            return [worker.solve(scenario) for scenario in scenarios]


def forget(job: Job) -> None:
    """Free the job's model in this process."""
    _workers.pop(job.token, None)
