"""The first iterate: cold, by the paper's rules, or warm from an earlier optimum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats
from eciopf.solvers.constants import (
    COLD_MU,
    FITTED_SLACKS,
    FITTING_WEIGHT,
    LEAST_COLD_SLACK,
    LEAST_WARM_MU,
    LEAST_WARM_MULTIPLIER,
    MOST_FITS,
    MOST_WARM_MU,
    NOISY_START,
    PROJECTION_STEPS,
    PROJECTION_WEIGHT,
)
from eciopf.solvers.kkt.system import KKTSystem
from eciopf.solvers.options import Options
from eciopf.solvers.problem.iterate import Iterate, optimality_errors, stationarity
from eciopf.solvers.problem.scaled import Point, Problem


class Optimum(NamedTuple):
    """A solution or a guess at one, with its unscaled multipliers by row; NaN where unknown."""

    x: Floats
    multipliers: Floats


def inside_bounds(problem: Problem, x: Floats, push: Floats | float) -> Floats:
    """``x`` moved strictly inside its bounds, where the model's functions should be defined."""
    lower, upper = problem.lower[problem.m :], problem.upper[problem.m :]
    margins = [
        push * np.minimum(upper - lower, np.maximum(1.0, np.abs(np.nan_to_num(bound))))
        for bound in (lower, upper)
    ]
    return np.clip(x, lower + margins[0], upper - margins[1])


def scale_at(problem: Problem, x: Floats) -> bool:
    """Choose the problem's scales at ``x``. False if it cannot be evaluated there."""
    problem.read_bounds()
    point = problem.evaluate(x)
    if not (point.is_finite() and problem.update_derivatives()):
        return False
    problem.choose_scales(point)
    return True


def cold_iterate(problem: Problem, x: Floats, options: Options) -> Iterate:
    """λ = 0, with slacks and their multipliers by ``options.start``."""
    point = problem.evaluate(x)
    if options.start in ("auto", "warm"):
        # A variable's own slack is exact, so that x never leaves its bounds.
        w = np.where(problem.is_variable_bound, -point.h, np.maximum(-point.h, LEAST_COLD_SLACK))
        z = COLD_MU / w
        w = np.maximum(w, point.h)  # a slack far below its violation would block the first steps
    else:
        w = z = np.ones(len(point.h))
        if options.start == "type2":
            w = np.where(np.isfinite(problem.side_width), problem.side_width, w)
    return Iterate(point, np.zeros(len(point.g)), options.start_scale * w, z)


def centred_iterate(problem: Problem, x: Floats, mu: float) -> Iterate:
    """An iterate that keeps a feasible point feasible."""
    point = problem.evaluate(x)
    w = np.where(problem.is_variable_bound, -point.h, np.maximum(-point.h, mu))
    return Iterate(point, np.zeros(len(point.g)), w, mu / w)


def warm_iterate(problem: Problem, kkt: KKTSystem, near: Optimum) -> Iterate | None:
    """A point near an optimum, backed away from the boundary by as much as it may be wrong.

    None if the functions are not defined there.
    """
    multipliers = near.multipliers * problem.objective_scale / problem.row_scales
    point = problem.evaluate(inside_bounds(problem, near.x, LEAST_WARM_MU))
    if not (point.is_finite() and problem.update_derivatives()):
        return None
    x, violation = near.x, problem.violation(point)
    if violation > NOISY_START:
        point = _projected(problem, kkt, point)
        x = point.x
    if np.isnan(multipliers).any():
        multipliers = _completed(problem, kkt, point, multipliers, violation)
    exact = _backed_away(problem, x, multipliers, LEAST_WARM_MU)
    problem.update_derivatives()
    error = max(optimality_errors(problem, exact, stationarity(problem, exact)))
    mu = min(error**2, MOST_WARM_MU)
    return _backed_away(problem, x, multipliers, mu) if mu > LEAST_WARM_MU else exact


def _projected(problem: Problem, kkt: KKTSystem, point: Point) -> Point:
    """The nearest point that nearly meets the equalities.

    Where they are steep, as at a short line, slight noise makes a start worse than a cold one.
    """
    w = np.ones(len(point.h))
    problem.hessian.data[:] = 0.0
    kkt.reset(pivoting=False)
    iterate = Iterate(point, 0 * point.g, w, FITTING_WEIGHT**2 * w)
    system = kkt.linearised(iterate, problem.gradient, FITTING_WEIGHT)
    for _ in range(PROJECTION_STEPS if system.factor(PROJECTION_WEIGHT) else 0):
        x = point.x + system.solve(0.0, -point.g, 0.0, 0 * w).x
        moved = problem.evaluate(inside_bounds(problem, x, LEAST_WARM_MU))
        if not (moved.is_finite() and np.abs(moved.g).sum() < np.abs(point.g).sum()):
            break
        point = moved
    problem.return_to(point)
    return point


def _backed_away(problem: Problem, x: Floats, multipliers: Floats, mu: float) -> Iterate:
    least_slack = mu / np.maximum(np.abs(multipliers), LEAST_WARM_MULTIPLIER)
    lower, upper = problem.lower[problem.m :], problem.upper[problem.m :]
    margin = np.minimum(least_slack[problem.m :], 0.1 * (upper - lower))
    margin = np.maximum(margin, 4 * np.spacing(np.abs(x)))
    point = problem.evaluate(np.clip(x, lower + margin, upper - margin))
    w = np.maximum(
        -point.h, np.where(problem.is_variable_bound, 0, least_slack[problem.side_source])
    )
    z = np.maximum(problem.side_sign * multipliers[problem.side_source], mu / w)
    return Iterate(point, multipliers[problem.eq.rows], np.maximum(w, point.h), z)


def _completed(
    problem: Problem, kkt: KKTSystem, point: Point, known: Floats, violation: float
) -> Floats:
    """Multipliers in place of the NaNs: those with the least sum of squares of ∇ₓL and w·z.

    That is a Newton system with no Hessian, in which W⁻¹Z is W⁻² in proportion to δ.
    """
    near = np.clip(FITTED_SLACKS[1] * violation**2, *FITTED_SLACKS)
    w = np.maximum(-point.h, near)
    given = np.nan_to_num(known)
    gradient = (
        problem.gradient
        + problem.eq.transposed @ given[problem.eq.rows]
        + problem.ineq.transposed @ given[problem.ineq.rows]
    )
    problem.hessian.data[:] = 0.0
    kkt.reset(pivoting=False)
    fitted = given
    for _ in range(MOST_FITS):
        iterate = Iterate(point, np.zeros(len(point.g)), w, FITTING_WEIGHT / w)
        system = kkt.linearised(iterate, gradient, FITTING_WEIGHT)
        if not system.factor(FITTING_WEIGHT, carefully=True):
            break
        change = system.solve(-gradient, 0 * iterate.lam, 0.0, 0 * w)
        fitted = given + problem.row_multipliers(change.lam, change.z) / problem.row_scales
        # Where more limits bind than need to, the least squares may give one the wrong sign.
        is_wrong = (problem.side_sign * fitted[problem.side_source] < -near) & (w <= 10 * near)
        if not is_wrong.any():
            break
        w = np.where(is_wrong, 1.0, w)
    return fitted
