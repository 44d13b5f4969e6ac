"""The primal-dual iterate and its residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.constants import FARTHEST_SHARE, FIRM_MULTIPLIER, ROUNDING
from eciopf.solvers.problem.scaled import Point, Problem


@dataclass(frozen=True)
class Iterate:
    """x with its function values, equality multipliers λ, slacks w and their multipliers z."""

    point: Point
    lam: Floats
    w: Floats
    z: Floats

    @cached_property
    def gap(self) -> float:
        """The complementary gap (23)."""
        return float(self.w @ self.z)

    @property
    def mean_gap(self) -> float:
        return self.gap / max(len(self.w), 1)

    @cached_property
    def infeasibility(self) -> float:
        return float(np.abs(self.point.g).sum() + np.abs(self.point.h + self.w).sum())

    def rescaled(self, factor: float) -> Iterate:
        """The same iterate for an objective that is multiplied by the factor."""
        point = replace(self.point, f=factor * self.point.f)
        return Iterate(point, factor * self.lam, self.w, factor * self.z)


class Direction(NamedTuple):
    x: Floats
    lam: Floats
    w: Floats
    z: Floats

    def plus(self, other: Direction, weight: float = 1.0) -> Direction:
        return Direction(*(own + weight * more for own, more in zip(self, other, strict=True)))


class Errors(NamedTuple):
    primal: float
    dual: float
    complementarity: float


def stationarity(problem: Problem, iterate: Iterate) -> Floats:
    """∇ₓL at the point where the problem's derivatives were last updated."""
    return (
        problem.gradient
        + problem.eq.transposed @ iterate.lam
        + problem.sides_transposed_times(iterate.z)
    )


def multiplier_scale(iterate: Iterate) -> float:
    """Where the equalities' multipliers are very large, ∇ₓL can only be small relative to them."""
    return max(1.0, float(np.abs(iterate.lam).sum()) / (100 * max(len(iterate.lam), 1)))


def optimality_errors(problem: Problem, iterate: Iterate, gradient: Floats) -> Errors:
    """The errors, relative to the objective at this point and whatever its scale.

    Each has a part that bounds the multipliers' error, and a part that bounds what the objective
    could still gain: by moving a variable by its own size, or by closing the gap.
    """
    point = iterate.point
    slope, size = problem.gradient_size(point), problem.objective_size(point)
    distance = np.maximum(iterate.w, -point.h)
    return Errors(
        problem.violation(point),
        max(largest(gradient) / slope, largest(gradient * point.x) / size),
        max(largest(distance * iterate.z) / slope, iterate.gap / size),
    )


def unclaimed_gain(problem: Problem, iterate: Iterate, tol: float) -> float:
    """What one variable or one constraint could still change the objective by, over its size.

    A variable follows its reduced cost until it meets its bound, its curvature stops it, or its
    terms in the Lagrangian are a fair share of the objective. No change of its unit alters that
    gain, so the test holds where the scaling has failed.
    """
    point, size = iterate.point, problem.objective_size(iterate.point)
    lam, z = iterate.lam, np.where(problem.is_variable_bound, 0.0, iterate.z)
    cost = stationarity(problem, replace(iterate, z=z))
    lower, upper = problem.lower[problem.m :], problem.upper[problem.m :]
    to_bound = np.where(cost < 0, upper - point.x, point.x - lower)
    to_minimum = np.abs(cost / problem.hessian.diagonal())
    noise = FIRM_MULTIPLIER * tol * problem.gradient_size(point)
    terms = _term_sizes(problem, lam * (np.abs(lam) > noise), z * (z > noise))
    reach = np.minimum(np.minimum(to_bound, to_minimum), FARTHEST_SHARE * size / terms)
    # A cost beyond the firm terms stems from the multipliers' own errors.
    gains = np.minimum(np.abs(cost), terms) * reach
    widths = (problem.upper - problem.lower)[problem.eq.rows] * problem.eq.scale
    missed = largest(lam * (np.abs(point.g) + widths)), largest(z * np.maximum(point.h, 0.0))
    return max(largest(gains[(cost != 0) & (terms > 0)]), *missed) / size


def _term_sizes(problem: Problem, lam: Floats, z: Floats) -> Floats:
    """For each entry of ∇ₓL, the sum of the sizes of its terms."""
    return (
        np.abs(problem.gradient)
        + problem.eq.absolute().T @ np.abs(lam)
        + problem.ineq.absolute().T @ problem.by_row(z)
    )


def beyond_rounding(problem: Problem, iterate: Iterate, gradient: Floats) -> Floats:
    """|∇ₓL|, less what the rounding of x and of the multipliers can cause in each entry.

    With weights of 1e10 or admittances of 1e7, no representable point does better.
    """
    x = np.abs(iterate.point.x)
    # A small entry of x is added to larger ones, and so is known no better than they are.
    x = np.maximum(x, min(largest(x), 1.0))
    noise = abs(problem.hessian) @ x + _term_sizes(problem, iterate.lam, iterate.z)
    return np.maximum(np.abs(gradient) - ROUNDING * noise, 0.0)
