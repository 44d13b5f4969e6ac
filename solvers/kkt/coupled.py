"""Newton directions of the whole problem, through the reduced system."""

from __future__ import annotations

import math

import numpy as np

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.constants import (
    INEXACTNESS,
    MOST_REFINEMENTS,
    MOST_RELAXED_MU,
    MOST_RELAXED_MULTIPLIER,
    NEGLIGIBLE,
    PIVOTING_CAP,
    RELAXATION,
    STATIC_CAP,
)
from eciopf.solvers.kkt.reduced import ReducedFactors
from eciopf.solvers.kkt.system import NewtonSystem
from eciopf.solvers.problem.iterate import Direction, Iterate, multiplier_scale
from eciopf.solvers.problem.scaled import Problem


class CoupledKKT(ReducedFactors):
    """The ``KKTSystem`` that factorises the reduced matrix of the whole problem."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._problem = problem

    def _own_concavity(self) -> Floats:
        """For a priced or bounded variable whose negative diagonal entry outweighs the rest of
        its row, a shift that offsets the row. Others are states that the equalities hold."""
        problem = self._problem
        is_bounded = (np.isfinite(problem.lower) | np.isfinite(problem.upper))[problem.m :]
        total = abs(problem.hessian) @ np.ones(problem.n)
        is_concave = -2 * problem.hessian.diagonal() > total
        return total * (is_concave & (is_bounded | (problem.gradient != 0)))

    def linearised(self, iterate: Iterate, gradient: Floats, tol: float) -> NewtonSystem:
        self.fit_shifts_to(iterate.point.x)
        return _CoupledSystem(self._problem, self, iterate, gradient)


def _relaxations(
    problem: Problem, iterate: Iterate, is_nonconvex: bool
) -> tuple[Floats | float, Floats | float]:
    """By how much each equality and each side may be missed, per unit of its multiplier.

    A complementarity constraint leaves no interior, so the barrier drives its multiplier up
    without end. Aiming at g = ρλ and h + w = ρz opens an interior that closes with μ, as a
    quadratic penalty would (Forsgren and Gill 1998). That is for the rows that can be of this kind:
    an equality that stays near 0 within the variables' bounds, and a side whose bound is 0.
    """
    x, mu = iterate.point.x, min(iterate.mean_gap, MOST_RELAXED_MU)

    def rho(weights: Floats, multipliers: Floats) -> Floats:
        excess = np.maximum(np.abs(multipliers) / MOST_RELAXED_MULTIPLIER, 1.0)
        return RELAXATION * mu * weights / excess**2

    # A cone has a bound of 0 too, but it has an interior.
    of_sides = rho(problem.sign_weights, iterate.z) if is_nonconvex else 0.0
    if not problem.may_be_cornered.any():
        return 0.0, of_sides
    distance = np.minimum(x - problem.lower[problem.m :], problem.upper[problem.m :] - x)
    change = problem.eq.absolute() @ np.minimum(distance, np.maximum(np.abs(x), 1.0))
    is_cornered = problem.may_be_cornered & (change + np.abs(iterate.point.g) < math.sqrt(mu))
    return rho(is_cornered * problem.eq.scale**2, iterate.lam), of_sides


class _CoupledSystem(NewtonSystem):
    def __init__(
        self, problem: Problem, factors: ReducedFactors, iterate: Iterate, gradient: Floats
    ) -> None:
        self._eq_relaxation, self._side_relaxation = _relaxations(
            problem, iterate, factors.is_nonconvex
        )
        super().__init__(problem, iterate, gradient)
        self._factors = factors

    def residuals(self, iterate: Iterate) -> tuple[Floats, Floats]:
        g, slack = super().residuals(iterate)
        return g - self._eq_relaxation * iterate.lam, slack - self._side_relaxation * iterate.z

    def factor(self, least_delta: float = 0.0, carefully: bool = False) -> bool:
        problem, iterate = self.problem, self.iterate
        give = 1 / (PIVOTING_CAP if carefully or self._factors.always_pivots else STATIC_CAP)
        self._give = np.where(problem.is_variable_bound, 0.0, give) + self._side_relaxation
        self._soft_w = iterate.w + self._give * iterate.z
        self._z_by_w = iterate.z / self._soft_w
        curvature = problem.by_row(self._z_by_w)
        delta = self._factors.factor(curvature, least_delta, carefully, self._eq_relaxation)
        self.delta, self._concavity = delta or 0.0, self._factors.concavity
        self.is_corrected = self.delta > least_delta or bool(self._concavity.any())
        return delta is not None

    def solve(
        self, x_side: Floats | float, g_side: Floats, h_side: Floats | float, wz_side: Floats
    ) -> Direction:
        problem, z = self.problem, self.iterate.z
        z_offset = (wz_side - z * h_side) / self._soft_w
        dx, dlam = self._factors.solve(x_side - problem.sides_transposed_times(z_offset), g_side)
        dh = problem.sides_times(dx)
        dz = z_offset + self._z_by_w * dh  # (21)
        return Direction(dx, dlam, h_side - dh + self._give * dz, dz)

    def _remainder(self, direction: Direction) -> tuple[Floats, Floats, Floats]:
        problem = self.problem
        x_side = -(
            self.gradient
            + problem.hessian @ direction.x
            + (self.delta + self._concavity) * direction.x
            + problem.eq.transposed @ direction.lam
            + problem.sides_transposed_times(direction.z)
        )
        g_side = -(self.g_residual + problem.eq.matrix @ direction.x)
        h_side = -(self.slack_residual + problem.sides_times(direction.x) + direction.w)
        g_side += self._eq_relaxation * direction.lam
        h_side += self._side_relaxation * direction.z
        return x_side, g_side, h_side

    def refine(self, direction: Direction, tol: float) -> tuple[Direction, float]:
        """Iterative refinement in the unreduced system, which has no static shifts in it."""
        iterate, eq_scale = self.iterate, self.problem.eq.scale
        side_scale = np.minimum(self.problem.side_scale, 1.0)
        floor = max(0.1 * tol, INEXACTNESS * min(iterate.mean_gap, 1e-2))
        x_allowed = max(INEXACTNESS * largest(self.gradient), floor * multiplier_scale(iterate))
        # With huge multipliers, as near the greatest load, a tiny violation moves the objective.
        price = largest(iterate.lam * eq_scale) / self.problem.objective_size(iterate.point)
        g_floor = max(floor / max(price, 1.0), NEGLIGIBLE)
        g_allowed = max(INEXACTNESS * largest(iterate.point.g / eq_scale), min(g_floor, floor))

        def excess(x_side: Floats, g_side: Floats, h_side: Floats) -> float:
            primal = max(largest(g_side / eq_scale), largest(h_side / side_scale))
            size = max(largest(x_side) / x_allowed, primal / g_allowed)
            return size if np.isfinite(size) else np.inf

        remainder = self._remainder(direction)
        error = excess(*remainder)
        no_change = np.zeros_like(iterate.w)
        for _ in range(MOST_REFINEMENTS):
            if error <= 1:
                break
            better = direction.plus(self.solve(*remainder, no_change))
            remainder = self._remainder(better)
            previous, new = error, excess(*remainder)
            if new < error:
                direction, error = better, new
            if new > 0.7 * previous:
                break
        return direction, error
