"""The bounds on μ: free to follow (22) while that brings progress, and held while it does not.

This is the adaptive scheme of Nocedal, Wächter and Waltz (2009).
"""

from __future__ import annotations

import math

import numpy as np

from eciopf.solvers.arrays import largest
from eciopf.solvers.constants import (
    BARRIER_TOLERANCE,
    DUAL_SHARE,
    FEWEST_GAP_SHARES,
    FLOOR_SHARE,
    MOST_FREE_MU,
    MOST_HELD_MU,
    RELIEVING_MU_FACTOR,
    SLOW_MU_FACTOR,
    WARY_GAP,
    WARY_ITERATIONS,
)
from eciopf.solvers.kkt.system import NewtonSystem
from eciopf.solvers.options import Options
from eciopf.solvers.problem.iterate import Errors, Iterate
from eciopf.solvers.problem.scaled import Problem


class MuSchedule:
    def __init__(self, problem: Problem, options: Options, held: float | None) -> None:
        self._problem, self._options, self._held = problem, options, held
        self._wary = self._regularisations = 0

    @property
    def is_held(self) -> bool:
        return self._held is not None

    @property
    def is_wary(self) -> bool:
        """Whether the predictor is unreliable, and not by a single mishap."""
        return self.is_held or (self._wary > 0 and self._regularisations >= WARY_ITERATIONS)

    def least(self, iterate: Iterate) -> float:
        """A μ below what the tolerance asks for only spoils the conditioning."""
        problem, options, point = self._problem, self._options, iterate.point
        share = problem.objective_size(point) / max(problem.side_count, FEWEST_GAP_SHARES)
        least = FLOOR_SHARE * options.tol * min(problem.gradient_size(point), share)
        return min(least, options.eps_mu / 2) if options.stopping == "paper" else least

    def bounds(self, system: NewtonSystem, is_damped: bool, most_gap: float) -> tuple[float, float]:
        """For this iteration. With a δ the predictor promises too much, so μ lingers."""
        if self._held is not None:
            return self._held, self._held
        iterate = system.iterate
        # What is left of a damping hardly bends the step once the barrier outweighs it.
        is_regularised = system.is_corrected or system.delta > iterate.mean_gap
        self._wary = WARY_ITERATIONS if is_regularised else self._wary - 1
        self._regularisations += is_regularised
        share = SLOW_MU_FACTOR if is_regularised else 0.0
        if self._wary > 0 and iterate.gap > 0:
            # The infeasibility at its prices: by so much the objective may still be wrong.
            missed = np.abs(iterate.lam) @ np.abs(system.g_residual)
            missed += iterate.z @ np.abs(system.slack_residual)
            share = max(share, min(1.0, WARY_GAP * missed / iterate.gap))
        least = max(self.least(iterate), share * iterate.mean_gap)
        if is_damped and not system.is_corrected:
            # Damped steps close the gap at once, however far they still have to go.
            least = max(least, min(iterate.mean_gap, DUAL_SHARE * largest(system.gradient)))
        if system.is_corrected and iterate.gap > most_gap * self._problem.objective_size(
            iterate.point
        ):
            # A barrier that outweighs the objective can be what bends the problem.
            least = max(self.least(iterate), SLOW_MU_FACTOR * iterate.mean_gap)
            return least, RELIEVING_MU_FACTOR * iterate.mean_gap
        return least, MOST_FREE_MU

    def hold(self, iterate: Iterate, errors: Errors) -> None:
        """A μ that fell before the other errors did pins the iterates to the bounds: raise it."""
        slope = self._problem.gradient_size(iterate.point)
        raised = DUAL_SHARE * min(errors.dual, 1.0) * slope
        self._held = max(min(iterate.mean_gap, MOST_HELD_MU * slope), raised, self.least(iterate))

    def release(self) -> None:
        self._held = None

    def lower_if_solved(self, iterate: Iterate, errors: Errors) -> bool:
        """Lower a held μ if the iterate solves its barrier problem (Fiacco and McCormick)."""
        if (mu := self._held) is None:
            return False
        slope, least = self._problem.gradient_size(iterate.point), self.least(iterate)
        off_centre = largest(iterate.w * iterate.z - mu) / slope
        allowed = max(BARRIER_TOLERANCE * mu / slope, self._options.tol)
        if mu <= least or max(errors.primal, errors.dual, off_centre) > allowed:
            return False
        self._held = max(least, mu * min(SLOW_MU_FACTOR, math.sqrt(mu / slope)))
        return True

    def rescale(self, factor: float) -> None:
        if self._held is not None:
            self._held *= factor
