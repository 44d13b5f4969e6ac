"""Notice when the iterations stop making progress, or run away."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from eciopf.solvers.arrays import largest
from eciopf.solvers.constants import (
    GAP_PROGRESS,
    GIVE_UP,
    HUGE_MULTIPLIER,
    JAM_LENGTH,
    JAM_STEPS,
    LEVEL,
    PROGRESS,
    RUNAWAY,
    RUNAWAY_FACTOR,
    STALL,
)
from eciopf.solvers.problem.iterate import Errors, Iterate
from eciopf.solvers.problem.scaled import Problem


class Watchdog:
    """Progress is a clearly lower infeasibility, optimality error or gap."""

    def __init__(self, problem: Problem, start: Iterate, tol: float) -> None:
        self._problem, self._tol = problem, tol
        given = np.concatenate([start.point.x, problem.lower, problem.upper])
        self._far = max(RUNAWAY, RUNAWAY_FACTOR * largest(given[np.isfinite(given)]))
        self._steps: deque[float] = deque([1.0], maxlen=JAM_STEPS)
        self._objectives: deque[float] = deque(maxlen=GIVE_UP)
        self.idle = 0
        self.jammed = self.ran_away = self.hopeless = self.wanders = False
        self.forget()

    def forget(self) -> None:
        """Measure progress from here on."""
        self._infeasibility = self._error = self._gap = math.inf

    def note(self, iterate: Iterate, errors: Errors, primal_step: float) -> None:
        problem, point = self._problem, iterate.point
        infeasible = errors.primal > self._tol
        self.idle += 1
        if infeasible and iterate.infeasibility < PROGRESS * self._infeasibility:
            self._infeasibility, self.idle = iterate.infeasibility, 0
        if max(errors) < PROGRESS * self._error:
            self._error, self.idle = max(errors), 0
        # In a large model some part is always unsettled, and then only the gap shows the progress.
        if self._tol < errors.complementarity < GAP_PROGRESS * self._gap:
            self._gap, self.idle = errors.complementarity, 0
        self._steps.append(primal_step)
        # Steps that the bounds cut to nothing, and exploding multipliers, mark infeasibility.
        huge = HUGE_MULTIPLIER * max(1.0, largest(problem.gradient))
        exploding = max(largest(iterate.lam), largest(iterate.z)) > huge
        crawling = sum(self._steps) < JAM_LENGTH
        self.jammed = infeasible and (crawling or (exploding and self.idle > 2))

        # On a long way down a valley, the errors stay as they are and only the objective falls.
        objectives, size = self._objectives, problem.objective_size(point) / problem.objective_scale
        objectives.append(point.f / problem.objective_scale)
        descending = objectives[0] - objectives[-1] > 10 * self._tol * size
        self.hopeless = self.idle >= GIVE_UP and not (descending and errors.primal < 1e-1)
        plunging = len(objectives) > 1 and objectives[-2] - objectives[-1] > 1e-3 * size
        # Only the dual error is left, and steps along equally good points keep renewing it.
        is_level = (
            len(objectives) > 1 and abs(objectives[-2] - objectives[-1]) < LEVEL * self._tol * size
        )
        is_settled = max(errors.primal, errors.complementarity) <= self._tol
        self.wanders = is_level and is_settled and self.idle > 0
        is_lowest = objectives[-1] == min(objectives)
        self.ran_away = plunging and is_lowest and largest(point.x) > self._far

    @property
    def stalled(self) -> bool:
        return self.idle >= STALL
