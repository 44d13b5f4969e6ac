"""How far to go along a direction: the filter line search of Wächter and Biegler (2006)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import largest
from eciopf.solvers.constants import (
    ARMIJO,
    FILTER_MARGIN,
    MOST_GROWTH,
    MOST_HALVINGS,
    MOST_RISE,
    MOST_SECOND_ORDER_CORRECTIONS,
    MULTIPLIER_SPREAD,
    NEARLY_FEASIBLE,
    OBJECTIVE_ROUNDING,
    SWITCHING_POWERS,
)
from eciopf.solvers.kkt.system import NewtonSystem
from eciopf.solvers.pcipa.chord import second_order_corrected
from eciopf.solvers.problem.iterate import Direction, Iterate
from eciopf.solvers.problem.scaled import Problem


class Move(NamedTuple):
    """The new iterate, and the primal and the dual step that led to it."""

    iterate: Iterate
    primal: float
    dual: float


def _stepped(
    problem: Problem, iterate: Iterate, direction: Direction, primal: float, dual: float
) -> Iterate:
    point = problem.evaluate(iterate.point.x + primal * direction.x)
    lam, z = iterate.lam + dual * direction.lam, iterate.z + dual * direction.z
    return Iterate(point, lam, iterate.w + primal * direction.w, z)


def _with_true_slacks(trial: Iterate) -> Iterate:
    """A margin is no infeasibility, so the slack takes it up (Byrd, Hribar, Nocedal 1999)."""
    distance = -trial.point.h
    w = np.where(distance > 2 * trial.w, distance, trial.w)
    return Iterate(trial.point, trial.lam, w, trial.z)


def free_move(
    problem: Problem, iterate: Iterate, direction: Direction, steps: tuple[float, float]
) -> Move | None:
    """The steps (25) and (26), halved only until the point is defined and not far from feasible."""
    (primal, dual), ceiling = steps, MOST_GROWTH * max(iterate.infeasibility, 1e-6)
    for _ in range(MOST_HALVINGS):
        trial = _stepped(problem, iterate, direction, primal, dual)
        is_fit = trial.point.is_finite() and trial.infeasibility < ceiling
        if is_fit and problem.update_derivatives():
            return Move(trial, primal, dual)
        primal /= 2
    return None


class FilterSearch:
    """A step has to improve the infeasibility or the barrier objective, on this iterate and on
    the earlier ones of the same μ."""

    def __init__(self, problem: Problem, start: Iterate) -> None:
        self._problem = problem
        self._first_size = max(start.infeasibility, 1.0)
        self._mu = 0.0
        self._filter: list[tuple[float, float]] = []

    def _barrier(self, iterate: Iterate) -> float:
        return iterate.point.f - self._mu * float(np.log(iterate.w).sum())

    def forget(self) -> None:
        self._filter.clear()

    def move(
        self,
        system: NewtonSystem,
        direction: Direction,
        mu: float,
        steps: tuple[float, float],
        backtrack: bool,
    ) -> Move | None:
        """The longest acceptable step, with the problem's derivatives left at its end."""
        if mu != self._mu:
            self._mu = mu
            self.forget()
        problem, iterate = self._problem, system.iterate
        violation, barrier = iterate.infeasibility, self._barrier(iterate)
        slope = float(problem.gradient @ direction.x - mu * (direction.w / iterate.w).sum())
        noise = OBJECTIVE_ROUNDING * (1 + abs(barrier))
        corner = ((1 - FILTER_MARGIN) * violation, barrier - FILTER_MARGIN * violation)
        ceiling = max(MOST_GROWTH * min(max(violation, 1.0), self._first_size), violation)
        # A gain in feasibility, which may be mere rounding, does not justify any rise at all.
        price = 1 + max(largest(iterate.lam), largest(iterate.z))
        highest = (
            barrier
            + MOST_GROWTH * price * violation
            + MOST_RISE * max(iterate.gap, mu * len(iterate.w))
        )

        def aims_at_objective(step: float) -> bool:
            small = violation <= NEARLY_FEASIBLE * self._first_size
            of_slope, of_violation = SWITCHING_POWERS
            return (
                small
                and slope < 0
                and step * min(-slope, 1e100) ** of_slope > violation**of_violation
            )

        def acceptable(trial: Iterate, step: float) -> bool:
            new_violation, new_barrier = trial.infeasibility, self._barrier(trial) - noise
            if not (
                trial.point.is_finite() and new_violation <= ceiling and new_barrier <= highest
            ):
                return False
            if any(new_violation > v and new_barrier > b for v, b in self._filter):
                return False
            if aims_at_objective(step):
                return new_barrier <= barrier + ARMIJO * step * slope
            return new_violation < corner[0] or new_barrier <= corner[1]

        primal, dual = steps
        for _ in range(MOST_HALVINGS if backtrack else 1):
            trial = _with_true_slacks(_stepped(problem, iterate, direction, primal, dual))
            # A second-order correction saves a step that only the constraints' curvature spoils.
            for _ in range(MOST_SECOND_ORDER_CORRECTIONS):
                if acceptable(trial, primal) or not violation < trial.infeasibility < np.inf:
                    break
                bent = _with_true_slacks(second_order_corrected(system, trial, primal))
                if not bent.infeasibility < 0.9 * trial.infeasibility:
                    break
                trial = bent
            if acceptable(trial, primal):
                if problem.update_derivatives():
                    if not aims_at_objective(primal):
                        self._filter.append(corner)
                    lam = trial.lam
                    if backtrack:
                        lam = iterate.lam + primal * direction.lam
                    z = np.clip(trial.z, mu / trial.w / MULTIPLIER_SPREAD, None)
                    return Move(Iterate(trial.point, lam, trial.w, z), primal, dual)
                problem.restore_derivatives(system.derivatives)
            primal /= 2
        return None
