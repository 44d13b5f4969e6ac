"""The rounds of a commitment: choose units, try them on the AC network, and learn from it."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from eciopf.cases import CaseError
from eciopf.cases.network.topology import Mask
from eciopf.models.diagnosis.findings import Finding, make_diagnosis, some
from eciopf.models.other_solvers import OtherSolver
from eciopf.models.results.wording import quantity
from eciopf.models.solver_choice import Deadline, Solver, SolverLike, Tee, make_solver
from eciopf.models.solving import Verdict
from eciopf.models.studies.schedule.commitment import cuts
from eciopf.models.studies.schedule.commitment.choosing import Choice, Chooser
from eciopf.models.studies.schedule.commitment.edits import Edits
from eciopf.models.studies.schedule.commitment.second_stage import (
    SecondStage,
    Trial,
    price_injections,
)
from eciopf.models.studies.schedule.conflicts import Conflict, as_verdict
from eciopf.models.studies.schedule.fields import Commitment
from eciopf.models.studies.schedule.horizon import ScheduleModel
from eciopf.models.studies.schedule.reading import read_failure
from eciopf.models.studies.schedule.result import Schedule
from eciopf.models.studies.schedule.switching import gains_from_being_off
from eciopf.solvers import Status

DEFAULT_GAP = 3e-3
# A first stage with up to this many binary variables is quickly solved in full, and exactly.
_SMALL, _EXACT = 60, 1e-7
_MOST_ROUNDS = 12
# Without a plan, the search ends after this many rounds that did not lessen what is lacking.
_MOST_STALLS = 3
# A trial whose penalty is above this share of its cost is too far off for a repair by more units.
_FAR = 0.05
_CUT_SHORT = {
    "time_limit": (Status.TIME_LIMIT, "the time limit was reached"),
    "interrupted": (Status.INTERRUPTED, "the search was interrupted"),
}


class Settings(NamedTuple):
    """The arguments of ``solve_schedule`` that steer a commitment."""

    plugin: Solver
    options: Mapping[str, object]
    tee: Tee
    first_solver: SolverLike
    gap: float | None
    progress: bool


def commit(first: ScheduleModel, settings: Settings, conflicts: list[Conflict]) -> Schedule:
    """The best verified schedule that the rounds find for a first stage, or why there is none."""
    search = _Search(first, settings)
    if conflicts and conflicts[0].is_decisive:
        model = search.second.model(first.horizon.available())
        return search.finished(
            read_failure(model, settings.plugin.name, as_verdict(first, conflicts))
        )
    try:
        with _as_given_afterwards(first):
            search.run()
    except KeyboardInterrupt:
        search.ending = "interrupted"
    return search.finished(search.best or search.failure())


@contextmanager
def _as_given_afterwards(first: ScheduleModel) -> Iterator[None]:
    """The user's model keeps the last choice, but not what was learnt on the way to it."""
    bounds = [(v, v.bounds) for v in (*first.on.values(), *first.losses.values())]
    try:
        yield
    finally:
        first.cuts.clear()
        for variable, given in bounds:
            variable.bounds = given


class _Search:
    def __init__(self, first: ScheduleModel, settings: Settings) -> None:
        self._began, self._settings = time.perf_counter(), settings
        self._deadline = deadline = Deadline(settings.options)
        self._is_small = len(first.on) <= _SMALL
        gap = settings.gap
        if gap is None:
            gap = _EXACT if self._is_small else DEFAULT_GAP
        elif isinstance(gap, bool) or not isinstance(gap, Real) or not 0 <= gap < 1:
            raise CaseError(f"the commitment's gap must be a share such as 0.003, not {gap!r}")
        solver = make_solver(settings.first_solver)
        if not isinstance(solver, OtherSolver):
            raise CaseError(
                f"{solver.name} takes no binary variables: give the commitment a solver "
                "such as highs"
            )
        self._gap, self._solver = max(gap, _EXACT), solver
        self._chooser = Chooser(first, self._solver, self._gap, deadline, settings.tee)
        self._penalties, edits = cuts.penalties(first.horizon), Edits(first)
        self.second = SecondStage(
            first.horizon,
            edits,
            settings.plugin,
            settings.options,
            settings.tee,
            deadline,
            self._penalties.lack,
        )
        self.best: Schedule | None = None
        self.ending, self._rounds, self._bound = "converged", 0, math.nan
        self._nearest: Trial | None = None
        self._is_soft, self._seconds = False, {"commit": 0.0}

    def run(self) -> None:
        self._keep_free_units_on()
        self._tell(
            f"{self._solver.name} is choosing among {len(self._chooser.model.switchable)} units on "
            "the DC network, which is the longest step"
        )
        choice = self._choose_freely()
        self._seconds["commit"] = time.perf_counter() - self._began
        if choice is not None and not self._is_soft:
            self._bound = choice.bound
            self._tell(f"no commitment costs less there than {choice.bound:.0f} $")
        stalls, expected = 0, math.inf if choice is None else choice.objective
        while choice is not None:
            self._rounds += 1
            trial = self.second.try_out(choice.running)
            is_nearer = self._nearest is None or trial.lack < 0.99 * self._nearest.lack
            stalls = 0 if is_nearer else stalls + 1
            self._nearest = trial if is_nearer else self._nearest
            self._judge(trial)
            if self._deadline.has_passed() or (self.best is None and stalls == _MOST_STALLS):
                break
            if self._rounds == _MOST_ROUNDS:
                self.ending = "round_limit"
                break
            if not self._is_small and not self._could_gain(expected):
                break
            cuts.learn(self._chooser.model, trial, self._penalties)
            cuts.exclude(self._chooser.model, trial.running)
            if repaired := self._repair(trial, choice):
                choice = repaired
            else:
                choice = self._choose_again(trial)
                expected = math.inf if choice is None else choice.objective
            if choice and self.best and choice.objective >= self.best.objective:
                break
        if self._deadline.has_passed() or (choice is None and self._chooser.ran_out_of_time):
            self.ending = "time_limit"
        elif self.best is None and self._nearest is not None:
            # The penalty is only a price, so a schedule may exist that is dearer still.
            self._verify(self._nearest.running)

    def _could_gain(self, expected: float) -> bool:
        return self.best is None or self.best.objective - expected > self._gap * abs(expected)

    def _keep_free_units_on(self) -> None:
        """The first stage sees no gain in a unit that is free to run, but its MVAr are one."""
        first, edits = self._chooser.model, self.second.edits
        horizon = first.horizon
        if edits.adds_constraints or (horizon.second_stage or {})["customize_schedule"]:
            return
        gen = horizon.network.gen
        is_free = ~gains_from_being_off(horizon.periods) & (gen.qmin <= 0) & (gen.qmax >= 0)
        for unit in horizon.switchable:
            statuses = [first.on[t, unit.gen] for t in first.periods]
            may_run = all(on.value if on.fixed else on.ub for on in statuses)
            if is_free[unit.gen - 1] and may_run and (unit.initial_hours or 0) >= 0:
                for on in statuses:
                    on.setlb(1)

    def _choose_freely(self) -> Choice | None:
        """If nothing meets the DC network's limits, take what comes nearest: the AC one decides."""
        choice = self._chooser.best()
        if choice or self.best or self._is_soft or self._chooser.ran_out_of_time:
            return choice
        self._is_soft, soft = True, self._chooser.model.clone()
        price_injections(soft, self._penalties.lack)
        self._chooser = Chooser(soft, self._solver, self._gap, self._deadline, self._settings.tee)
        return self._chooser.best()

    def _is_far(self, trial: Trial) -> bool:
        base, hours = trial.model.horizon.network.base_mva, trial.model.hours.extract_values()
        energy = base * trial.lack * np.mean(list(hours.values()))
        return bool(self._penalties.lack * energy > _FAR * abs(trial.objective))

    def _repair(self, trial: Trial, choice: Choice) -> Choice | None:
        """More units, where little is lacking or time is short: the quickest way to a plan."""
        has_surplus = any(state.lacking.real.min() < 0 for state in trial.states)
        is_stuck = choice.is_hurried or self._rounds > 2
        if not 0 < trial.lack < math.inf or has_surplus or (self._is_small and not is_stuck):
            return None
        if (self._rounds == 1 or self._is_far(trial)) and not is_stuck:
            return None
        if self._is_small and self.best:
            return None
        demands = cuts.demand_help(self._chooser.model, trial, self._penalties)
        try:
            return self._chooser.with_more(trial.running)
        finally:
            for cut in demands:
                cut.deactivate()

    def _choose_again(self, trial: Trial) -> Choice | None:
        if self._is_small or not (relaxed := self._chooser.relaxed()):
            return self._choose_freely()
        if not self._could_gain(relaxed[0].objective):
            return None
        if self._is_far(trial) and not self._deadline.has_passed():
            # Cuts from far off mislead, and a trial is much quicker than a choice.
            probe = self.second.try_out(relaxed[0].running)
            cuts.learn(self._chooser.model, probe, self._penalties)
            relaxed = self._chooser.relaxed() or relaxed
        near = self._chooser.near(trial.running, relaxed[1])
        return near if near or self.best else self._choose_freely()

    def _judge(self, trial: Trial) -> None:
        if not trial.states:
            self._tell(f"round {self._rounds}: the AC solve failed: {trial.verdict.message}")
            if not self._deadline.has_passed():  # the high penalty may be what the solver failed on
                self._verify(trial.running)
        elif trial.lack:
            count = sum(state.lacking.any() for state in trial.states)
            amount = quantity(trial.lack * trial.model.horizon.network.base_mva, "MVA")
            self._tell(f"round {self._rounds}: the AC network lacks {amount} over {count} periods")
        elif self.best and trial.objective >= self.best.objective:
            self._tell(f"round {self._rounds}: {trial.objective:.0f} $ is no better")
        else:
            self._verify(trial.running)

    def _verify(self, running: Mask) -> None:
        plan = self.second.verified(running)
        if plan.optimal and (self.best is None or plan.objective < self.best.objective):
            self.best = plan
            self._tell(f"round {self._rounds}: a verified plan costs {plan.objective:.0f} $")

    def _tell(self, news: str) -> None:
        if self._settings.progress:
            seconds = time.perf_counter() - self._began
            print(f"commitment, {seconds:.0f} s: {news}", file=sys.stderr, flush=True)

    def failure(self) -> Schedule:
        trial, name = self._nearest, self._settings.plugin.name
        running = self.second.horizon.available() if trial is None else trial.running
        if self.ending in _CUT_SHORT:
            status, why = _CUT_SHORT[self.ending]
            verdict = Verdict(status, f"{why} before any commitment was verified")
        elif trial is None and self._chooser.status is not Status.INFEASIBLE:
            status = self._chooser.status
            verdict = Verdict(status, f"{self._solver.name} ended the first stage as {status}")
        elif trial is None:
            summary = (
                "infeasible: whatever the network carries, no commitment meets the minimum times, "
                "the initial hours, the reserve, the ramps and your own constraints together"
            )
            verdict = Verdict(Status.INFEASIBLE, summary, make_diagnosis("commitment", summary))
        elif 0 < trial.lack < math.inf:
            verdict = _what_is_lacking(trial, self._rounds)
        else:
            status = trial.verdict.status if not trial.states else Status.NUMERICAL_FAILURE
            verdict = Verdict(status, f"no commitment was verified: {trial.verdict.message}")
        return read_failure(self.second.model(running), name, verdict)

    def finished(self, plan: Schedule) -> Schedule:
        horizon, warnings = self.second.horizon, plan.warnings + self.second.edits.warnings
        message = plan.message
        if plan.optimal:
            message = "the dispatch is optimal for its commitment, which a heuristic chose"
            if self.ending in _CUT_SHORT:
                why = _CUT_SHORT[self.ending][1]
                warnings.append(f"{why}: this is the best verified plan that was found until then")
        units = list(horizon.switchable)
        commitment = Commitment(units, self._solver.name, self._bound, self._rounds, self.ending)
        spent = time.perf_counter() - self._began - self._seconds["commit"]
        seconds = horizon.seconds | self._seconds | {"repair": spent}
        return replace(
            plan, message=message, warnings=warnings, seconds=seconds, commitment=commitment
        )


def _what_is_lacking(trial: Trial, rounds: int) -> Verdict:
    """The diagnosis, from the trial that came nearest. It leads with the period that is worst."""
    model, network = trial.model, trial.model.horizon.network
    blocks = zip(model.period.values(), trial.states, strict=True)
    items = [
        Finding(
            "injection",
            "bus",
            int(network.bus.id[row]),
            f"{'shortage' if amounts[row] > 0 else 'surplus'} at bus {network.bus.id[row]}",
            abs(amounts[row]) * network.base_mva,
            unit,
        ).inside(block)
        for block, state in sorted(blocks, key=lambda pair: -np.abs(pair[1].lacking).sum())
        for amounts, unit in ((state.lacking.real, "MW"), (state.lacking.imag, "MVAr"))
        for row in np.argsort(-np.abs(amounts))[: np.count_nonzero(amounts)].tolist()
    ]
    worst = [
        f"a {quantity(i.amount, i.unit)} {i.description}"
        for i in items
        if i.where == items[0].where
    ]
    others = len({item.where for item in items}) - 1
    summary = (
        f"locally infeasible{items[0].where}: the best of {rounds} commitments leaves {some(worst)}"
        + f", and fails in {others} more period{'s' * (others > 1)}" * bool(others)
    )
    return Verdict(Status.INFEASIBLE, summary, make_diagnosis("commitment", summary, items))
