"""Solving the first stage: in full, or in the part of it where a better choice is likely."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, cast

from pyomo.core import Binary, UnitInterval, value

from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.objectives import active_objective
from eciopf.models.other_solvers import OtherSolver
from eciopf.models.solver_choice import Deadline, Tee
from eciopf.models.studies.schedule.horizon import ScheduleModel
from eciopf.solvers import Status

# A period's position and a generator's row, both from 0.
Place = tuple[int, int]
# The share of the time left that a solve may take, and then if it found nothing. The rest is for
# the rounds that must follow it.
_SHARES_OF_TIME = (1 / 3, 0.8)
_WHOLE = 1e-6


class Choice(NamedTuple):
    """Which generators run, by period and row, and the first stage's objective and bound in $."""

    running: Mask
    objective: float
    bound: float
    is_hurried: bool


class Chooser:
    """Each method returns None if it finds no choice, in the time or at all."""

    def __init__(
        self, model: ScheduleModel, solver: OtherSolver, gap: float, deadline: Deadline, tee: Tee
    ) -> None:
        self.model, self._solver, self._gap = model, solver, gap
        self._deadline, self._tee = deadline, tee
        self.status = Status.OPTIMAL  # of the last solve
        self._available = model.horizon.available()
        self._on = {
            (position, k - 1): model.on[t, k]
            for position, t in enumerate(model.periods)
            for k in model.switchable
        }

    @property
    def ran_out_of_time(self) -> bool:
        return self.status is Status.TIME_LIMIT

    def best(self, held: Mapping[Place, int] | None = None) -> Choice | None:
        """The optimum within the gap, with some statuses held."""
        with self._holding(held or {}):
            return self._solve()

    def relaxed(
        self, held: Mapping[Place, int] | None = None
    ) -> tuple[Choice, Mapping[Place, float]] | None:
        """The optimum with fractions of units: rounded, and as it is."""
        try:
            for on in self._on.values():
                on.domain = UnitInterval
            choice = self.best(held)
        finally:
            for on in self._on.values():
                on.domain = Binary
        return choice and (choice, {place: on.value for place, on in self._on.items()})

    def near(self, running: Mask, relaxed: Mapping[Place, float]) -> Choice | None:
        """Hold what an earlier choice and the relaxation agree on (RINS; Danna et al., 2005)."""
        agreed = (place for place, share in relaxed.items() if abs(share - running[place]) < _WHOLE)
        return self.best({place: int(running[place]) for place in agreed})

    def with_more(self, running: Mask) -> Choice | None:
        """Keep every unit that runs, and choose among those that the relaxation adds to them."""
        kept = {place: 1 for place in self._on if running[place]}
        if (relaxed := self.relaxed(kept)) is None:
            return None
        wanted = {
            row for (t, row), share in relaxed[1].items() if share > _WHOLE and not running[t, row]
        }
        return self.best({place: 0 for place in self._on if place[1] not in wanted} | kept)

    @contextmanager
    def _holding(self, held: Mapping[Place, int]) -> Iterator[None]:
        """By bounds, which a persistent solver changes faster than it does fixed variables."""
        free = [(on, status) for place, status in held.items() if not (on := self._on[place]).fixed]
        before = [on.bounds for on, _ in free]
        try:
            for on, status in free:
                if on.lb <= status <= on.ub:
                    on.bounds = status, status
            yield
        finally:
            for (on, _), bounds in zip(free, before, strict=True):
                on.bounds = bounds

    def _solve(self) -> Choice | None:
        for share in _SHARES_OF_TIME:
            if self._deadline.has_passed():
                self.status = Status.TIME_LIMIT
                break
            seconds = share * cast(float, self._deadline.limit({})["time_limit"])
            outcome = self._solver.solve_mip(self.model, self._gap, seconds, self._tee)
            if outcome.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            self.status, is_hurried = outcome.status, outcome.status is Status.TIME_LIMIT
            if outcome.has_point:
                running = self._available.copy()
                for place, on in self._on.items():
                    running[place] &= on.value > 0.5
                bound = math.nan if outcome.bound is None else outcome.bound
                return Choice(running, value(active_objective(self.model)), bound, is_hurried)
            if not is_hurried:
                break
        return None
