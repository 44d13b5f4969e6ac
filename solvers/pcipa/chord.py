"""Use an iteration's factorisation again, against the residuals that its step left."""

from __future__ import annotations

import numpy as np

from eciopf.solvers.arrays import Floats
from eciopf.solvers.constants import (
    CHORD_KEPT,
    MOST_POLISHES,
    NEGLIGIBLE,
    POLISH_KEPT,
    POLISH_PROGRESS,
)
from eciopf.solvers.kkt.system import NewtonSystem
from eciopf.solvers.problem.iterate import Direction, Iterate, optimality_errors, stationarity
from eciopf.solvers.problem.scaled import Problem


def second_order_corrected(
    system: NewtonSystem, trial: Iterate, step: float, x_side: Floats | float = 0.0
) -> Iterate:
    """The end of a step, without the infeasibility that curvature added on the way."""
    g_residual, slack_residual = system.residuals(trial)
    g_side = (1 - step) * system.g_residual - g_residual
    h_side = (1 - step) * system.slack_residual - slack_residual
    change = system.solve(x_side, g_side, h_side, np.zeros_like(h_side))
    return _moved(system.problem, trial, change, CHORD_KEPT)


def chord_corrected(system: NewtonSystem, new: Iterate, primal: float, dual: float) -> Iterate:
    """The new iterate, or a more feasible one near it, with the derivatives left there."""
    problem = system.problem
    gradient = stationarity(problem, new)
    problem.restore_derivatives(system.derivatives)
    trial = second_order_corrected(
        system, new, primal, (1 - min(primal, dual)) * system.gradient - gradient
    )
    if trial.point.is_finite() and problem.update_derivatives():
        growth = np.abs(stationarity(problem, trial)).sum() / np.abs(gradient).sum()
        if trial.infeasibility < new.infeasibility and growth < 2:
            return trial
        # In a curved valley of the objective, the correction leads back to the valley's floor.
        is_feasible = trial.infeasibility <= max(new.infeasibility, NEGLIGIBLE)
        if is_feasible and growth < 0.5 and trial.point.f <= new.point.f:
            return trial
    problem.return_to(new.point)
    return new


def polished(system: NewtonSystem, iterate: Iterate, tol: float, enough: float) -> Iterate:
    """The best of a few steps that close the gap, or else mend what closing it has disturbed."""
    problem = system.problem
    gradient = stationarity(problem, iterate)
    errors = optimality_errors(problem, iterate, gradient)
    best, least, last, before_last = iterate, max(errors), max(errors), np.inf
    for _ in range(MOST_POLISHES):
        point, w, z = iterate.point, iterate.w, iterate.z
        closing = errors.complementarity > (tol if max(errors) > tol else 0.1 * max(errors))
        problem.restore_derivatives(system.derivatives)
        change = system.solve(-gradient, -point.g, -(point.h + w), -w * z * closing)
        iterate = _moved(problem, iterate, change, POLISH_KEPT)
        if not (iterate.point.is_finite() and problem.update_derivatives()):
            break
        gradient = stationarity(problem, iterate)
        errors = optimality_errors(problem, iterate, gradient)
        if max(errors) < least and errors.primal < 0.5 * tol:
            best, least = iterate, max(errors)
        if least < enough * tol or not max(errors) < POLISH_PROGRESS * before_last:
            break
        before_last, last = last, max(errors)
    return best


def _moved(problem: Problem, iterate: Iterate, change: Direction, kept: float) -> Iterate:
    """A full step, in which each slack and multiplier keeps at least this share of itself."""

    def shrunk(distance: Floats) -> Floats:
        return (1 - kept) * distance

    x, lower, upper = iterate.point.x, problem.lower[problem.m :], problem.upper[problem.m :]
    point = problem.evaluate(x + np.clip(change.x, shrunk(lower - x), shrunk(upper - x)))
    w, z = (
        values + np.maximum(step, -shrunk(values))
        for values, step in ((iterate.w, change.w), (iterate.z, change.z))
    )
    w = np.where(problem.is_variable_bound, np.maximum(-point.h, kept * iterate.w), w)
    return Iterate(point, iterate.lam + change.lam, w, z)
