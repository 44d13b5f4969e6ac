"""The iteration of Fig. 2, which every phase of a solve runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.constants import (
    ACCEPTED_RESIDUAL,
    CAUTIOUS_SIGMA,
    DAMPING_DECAY,
    DRIFT,
    EARLY_MEAN_GAP,
    FARTHEST_DRIFT,
    LEAST_DAMPING,
    LONGEST_STEP,
    MOST_SADDLES,
    NEARLY_FEASIBLE,
    PRIMAL_SHARE,
    SADDLE_PERIOD,
    SCALE_DRIFT,
    SETTLING_DAMPING,
    SHORT_STEP,
    WARY_BLOCKING_SHARE,
    WITHIN_REACH,
)
from eciopf.solvers.kkt.system import KKTSystem, NewtonSystem
from eciopf.solvers.options import Options
from eciopf.solvers.pcipa.barrier import (
    Proposal,
    centred_step_lengths,
    predictor_corrector,
    step_lengths,
)
from eciopf.solvers.pcipa.chord import chord_corrected, polished
from eciopf.solvers.pcipa.line_search import FilterSearch, Move, free_move
from eciopf.solvers.pcipa.monitor import Monitor, Step
from eciopf.solvers.pcipa.mu_schedule import MuSchedule
from eciopf.solvers.pcipa.saddle import escape
from eciopf.solvers.pcipa.step_policy import COLD, COLD_WITHOUT_FAR_LIMITS, StepPolicy
from eciopf.solvers.pcipa.watchdog import Watchdog
from eciopf.solvers.pcipa.working_set import WorkingSet
from eciopf.solvers.problem.iterate import (
    Direction,
    Errors,
    Iterate,
    beyond_rounding,
    optimality_errors,
    stationarity,
    unclaimed_gain,
)
from eciopf.solvers.problem.scaled import Problem


class Ending(Enum):
    CONVERGED = auto()
    STUCK = auto()
    DIVERGED = auto()


class Descent:
    """Predictor-corrector steps from one start, each checked by the filter."""

    _may_watch_limits = True

    def __init__(self, problem: Problem, kkt: KKTSystem, options: Options, monitor: Monitor):
        self.problem, self.kkt, self._options, self._monitor = problem, kkt, options, monitor
        self.iterate: Iterate | None = None
        self._system: NewtonSystem | None = None
        self._damping, self._corrections_in_a_row = 0.0, 0
        self._saddles_left = MOST_SADDLES

    def run(
        self,
        iterate: Iterate,
        phase: str = "",
        *,
        mu: float | None = None,
        monotone: bool = False,
        patient_until: float = math.inf,
        last: float = math.inf,
        policy: StepPolicy = COLD,
        near_limits_only: bool = False,
        good_enough: Callable[[Iterate], bool] = lambda _: False,
    ) -> Ending:
        """Iterate. A given ``mu`` is held at first, and if ``monotone``, μ is never set free.

        From iteration ``patient_until`` of the solve, a stall ends the run; ``last`` always does.
        """
        problem, self.iterate = self.problem, iterate
        problem.return_to(iterate.point)
        self._policy, self._schedule = policy, MuSchedule(problem, self._options, mu)
        self._limits, self._farthest = WorkingSet(problem), iterate.w + FARTHEST_DRIFT
        try:
            if near_limits_only and self._may_watch_limits and self._options.limits == "near":
                whole, iterate = iterate, self._limits.without_far_limits(iterate)
                if iterate is not whole and policy is COLD:
                    self._policy = COLD_WITHOUT_FAR_LIMITS
            return self._iterate(iterate, phase, monotone, (patient_until, last), good_enough)
        finally:
            self.iterate = self._limits.with_all_limits(self.iterate)

    def _iterate(
        self,
        iterate: Iterate,
        phase: str,
        monotone: bool,
        patience: tuple[float, float],
        good_enough: Callable[[Iterate], bool],
    ) -> Ending:
        problem, monitor, schedule = self.problem, self._monitor, self._schedule
        patient_until, last = patience
        self._search = FilterSearch(problem, iterate)
        watchdog = Watchdog(problem, iterate, self._options.tol)
        step = Step()
        while True:
            self.iterate = iterate
            gradient = stationarity(problem, iterate)
            errors = self._errors(iterate, gradient)
            if finished := self._finished(iterate, errors, step):
                iterate, errors = finished
                self.iterate, gradient = iterate, stationarity(problem, iterate)
            converged = (
                self._is_converged(errors, step)
                and self._limits.holds_at(iterate.point)
                and not self._is_saddle(iterate, gradient)
            )
            monitor.record(problem.user_objective(iterate.point), errors, iterate.gap, step)
            if converged or good_enough(iterate):
                return Ending.CONVERGED
            watchdog.note(iterate, errors, 1.0 if step.phase == "start" else step.primal_step)
            if watchdog.ran_away and self._limits.holds_at(iterate.point):
                return Ending.DIVERGED
            monitor.check_limits()
            if watchdog.jammed or watchdog.hopeless:
                return Ending.STUCK
            if monitor.iterations >= (patient_until if watchdog.stalled else last):
                return Ending.STUCK
            if schedule.lower_if_solved(iterate, errors):
                watchdog.forget()
                if not monotone:
                    schedule.release()
            elif watchdog.stalled and not schedule.is_held:
                schedule.hold(iterate, errors)
            if not 1 / SCALE_DRIFT < (size := problem.gradient_size(iterate.point)) < SCALE_DRIFT:
                self.iterate = iterate = self._rescaled(iterate, 1 / size)
                gradient = gradient / size
            if (wider := self._limits.with_near_limits(iterate)) is not iterate:
                self.iterate = iterate = wider
                gradient = stationarity(problem, iterate)
                self._search.forget()
            if (
                watchdog.wanders
                and not self._needs_long_steps
                and self._damping < SETTLING_DAMPING[0]
            ):
                self._damping = SETTLING_DAMPING[1]
            if (advance := self._advance(iterate, gradient, watchdog.idle)) is None:
                return Ending.STUCK
            iterate, step = advance[0], advance[1]._replace(phase=phase or advance[1].phase)

    def _rescaled(self, iterate: Iterate, factor: float) -> Iterate:
        """The shifts and margins of the method suit an objective whose gradient is near 1."""
        self.problem.rescale_objective(factor)
        self._schedule.rescale(factor)
        self._search.forget()
        self._damping *= factor
        return iterate.rescaled(factor)

    def _errors(self, iterate: Iterate, gradient: Floats) -> Errors:
        problem, tol = self.problem, self._options.tol
        errors = optimality_errors(problem, iterate, gradient)
        self._needs_long_steps = False
        if errors.dual > tol and errors.primal <= tol and self._system:
            problem.update_hessian(iterate.lam, iterate.z)
            errors = optimality_errors(
                problem, iterate, beyond_rounding(problem, iterate, gradient)
            )
        if max(errors) <= tol:
            if not self._system:
                problem.update_hessian(iterate.lam, iterate.z)
            gain = unclaimed_gain(problem, iterate, tol)
            self._needs_long_steps = gain > tol
            return errors._replace(dual=max(errors.dual, min(gain, 1.0)))
        return errors

    def _finished(
        self, iterate: Iterate, errors: Errors, step: Step
    ) -> tuple[Iterate, Errors] | None:
        """The optimum, if the last factors reach it from here, with the digits that they give."""
        options, system = self._options, self._system
        if not (system and options.correctors and max(errors) <= WITHIN_REACH * options.tol):
            return None
        better = polished(system, iterate, options.tol, self._policy.polished)
        self.problem.return_to(better.point)
        if better is iterate:
            return None
        reached = self._errors(better, stationarity(self.problem, better))
        # Where the old factors gain digits slowly, another iteration gives better prices.
        has_digits = max(reached) <= self._policy.early_finish * options.tol
        if (has_digits or self._is_converged(errors, step)) and self._is_converged(reached, step):
            return better, reached
        self.problem.return_to(iterate.point)
        return None

    def _is_converged(self, errors: Errors, step: Step) -> bool:
        options = self._options
        if options.stopping == "paper":
            return step.mu <= options.eps_mu and max(step.step_norm, *errors) <= options.eps_x
        return max(errors.primal / PRIMAL_SHARE, *errors) <= options.tol

    def _is_saddle(self, iterate: Iterate, gradient: Floats) -> bool:
        """Whether the objective bends down from this stationary point. The next step then does."""
        if (self._system and not self._corrections_in_a_row) or not self._saddles_left:
            return False
        self._saddles_left -= 1
        self.problem.update_hessian(iterate.lam, iterate.z)
        self._system = system = self.kkt.linearised(iterate, gradient, self._options.tol)
        if not (system.factor(carefully=True) and system.is_corrected):
            return False
        self._corrections_in_a_row = SADDLE_PERIOD - 1
        gain = 10 * self._options.tol
        return escape(system, system.direction(iterate.w * iterate.z), gain) is not None

    def _advance(
        self, iterate: Iterate, gradient: Floats, idle: int
    ) -> tuple[Iterate, Step] | None:
        problem, tol = self.problem, self._options.tol
        problem.update_hessian(iterate.lam, iterate.z)
        self._system = system = self.kkt.linearised(iterate, gradient, tol)
        self._ceiling = self._ceiling_at(iterate)
        proposal = self._propose(system)
        reach = LONGEST_STEP * (1 + largest(iterate.point.x))
        if proposal and largest(proposal.direction.x) > reach:
            # There is no curvature at all, which the inertia does not show.
            self._damping = max(10 * system.delta, 1e2 * largest(gradient) / reach)
            proposal = self._propose(system)
        if proposal is None:
            return None
        direction, mu = proposal.direction, proposal.mu
        was_corrected = system.is_corrected
        self._corrections_in_a_row = self._corrections_in_a_row + 1 if was_corrected else 0
        self._damping = self._damping / DAMPING_DECAY if self._damping > LEAST_DAMPING else 0.0
        is_suspect = was_corrected and self._corrections_in_a_row % SADDLE_PERIOD == 0
        way_down = escape(system, direction, 1e-3 * tol) if is_suspect else None
        move = self._bold_move(system, way_down, mu) if way_down else None
        move = move or self._bold_move(system, direction, mu)
        if move is None:
            # The corrector's terms can point uphill, which the plain direction cannot.
            direction = system.refine(system.direction(np.minimum(mu, self._ceiling)), tol)[0]
            move = self._cautious_move(system, direction, mu)
        if move is None:
            return None
        if idle >= DRIFT and _is_drift(system, direction, move):
            self._shorten(system, direction, times=4.0, step=1.0)
        phase = "monotone" if self._schedule.is_held else "predictor-corrector"
        lengths = move.primal, move.dual, largest(direction.x)
        return move.iterate, Step(proposal.predicted_gap, mu, *lengths, system.delta, phase)

    def _ceiling_at(self, iterate: Iterate) -> Floats | float:
        """The products w·z beyond which the barrier alone would push a slack too far.

        Where nothing resists, aiming at μ moves a slack by μ/z.
        """
        problem = self.problem
        # A limit on a square, such as a rating, has a scaled slack of at most 1.
        may_drift = problem.is_open_ended | (np.isinf(problem.side_width) & (iterate.w > 2))
        if not may_drift.any():
            return math.inf
        farthest = self._farthest[self._limits.sides_of(iterate)]
        return np.where(may_drift, iterate.z * np.maximum(farthest - iterate.w, 0.0), np.inf)

    def _propose(self, system: NewtonSystem) -> Proposal | None:
        """From the static factors if their residual allows it, and else with pivoting."""
        options, bounds, gap = self._options, None, system.iterate.mean_gap
        least_delta = max(self._damping, self._policy.least_delta * gap * (gap > EARLY_MEAN_GAP))
        for carefully in (False, True):
            if not system.factor(least_delta, carefully):
                return None
            least, most = bounds = bounds or self._schedule.bounds(
                system, self._damping > 0, self._policy.most_gap
            )
            proposal = predictor_corrector(
                system, options, least, self._policy, most, self._ceiling
            )
            direction, residual = system.refine(proposal.direction, options.tol)
            if residual <= ACCEPTED_RESIDUAL or not self.kkt.can_be_more_careful():
                break
        return proposal._replace(direction=direction)

    def _bold_move(self, system: NewtonSystem, direction: Direction, mu: float) -> Move | None:
        """The whole steps (25) and (26), if the filter accepts them."""
        options, policy = self._options, self._policy
        sigma = min(options.sigma, CAUTIOUS_SIGMA) if self._schedule.is_held else options.sigma
        share = WARY_BLOCKING_SHARE if self._schedule.is_wary else policy.blocking_share
        steps = centred_step_lengths(system.iterate, direction, sigma, share)
        steps = self._limits.shortened(steps[0], system.iterate.point, direction.x), steps[1]
        move = self._search.move(system, direction, mu, steps, backtrack=False)
        if move is None:
            return None
        if options.correctors and min(steps) >= policy.chord_step:
            return move._replace(iterate=chord_corrected(system, *move))
        return move

    def _cautious_move(self, system: NewtonSystem, direction: Direction, mu: float) -> Move | None:
        problem, iterate = self.problem, system.iterate
        steps = step_lengths(iterate, direction, min(self._options.sigma, CAUTIOUS_SIGMA))
        steps = self._limits.shortened(steps[0], iterate.point, direction.x), steps[1]
        move = self._search.move(system, direction, mu, steps, backtrack=True)
        if move is None and problem.violation(iterate.point) <= NEARLY_FEASIBLE:
            # Near an optimum, rounding or an old entry of the filter can refuse every step.
            self._search.forget()
            return free_move(problem, iterate, direction, steps)
        if move and move.primal < SHORT_STEP * steps[0]:
            self._shorten(system, direction, min(steps[0] / move.primal, 11), move.primal)
        return move

    def _shorten(
        self, system: NewtonSystem, direction: Direction, times: float, step: float
    ) -> None:
        """Damp the next steps along flat directions, as Levenberg and Marquardt do."""
        if length := step * largest(direction.x):
            curvature = max(system.curvature_along(direction), 0.0) + system.delta
            wanted = min(system.delta + curvature * (times - 1), largest(system.gradient) / length)
            self._damping = max(self._damping, wanted)


def _is_drift(system: NewtonSystem, direction: Direction, move: Move) -> bool:
    """Whether the barrier, not the objective, drives the step, along equally good points."""
    gain = abs(system.iterate.point.f - move.iterate.point.f)
    resistance = abs(system.curvature_along(direction) + system.delta)
    work = move.primal * resistance * float(direction.x @ direction.x)
    return move.primal > 0.2 and gain < min(0.01 * system.iterate.gap, 0.5 * work)
