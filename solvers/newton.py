"""The primal-dual iterate, its residuals, and Newton directions (17) through the reduced system."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.kkt import KKTSystem
from eciopf.solvers.knobs import K
from eciopf.solvers.problem import Point, Problem


@dataclass(frozen=True)
class Iterate:
    """x with its function values, equality multipliers λ, slacks w and their multipliers z."""

    point: Point
    lam: Floats
    w: Floats
    z: Floats

    @property
    def gap(self) -> float:
        """The complementary gap (23)."""
        return float(self.w @ self.z)

    @property
    def mean_gap(self) -> float:
        return self.gap / max(len(self.w), 1)

    @property
    def infeasibility(self) -> float:
        return float(np.abs(self.point.g).sum() + np.abs(self.point.h + self.w).sum())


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
    """Where multipliers are very large, ∇ₓL can only be small relative to them."""
    total = float(np.abs(iterate.lam).sum() + iterate.z.sum())
    return max(1.0, total / (100 * max(len(iterate.lam) + len(iterate.z), 1)))


def optimality_errors(problem: Problem, iterate: Iterate, gradient: Floats) -> Errors:
    """Complementarity is the largest product w·z, or the gap relative to the objective."""
    point = iterate.point
    distance = np.maximum(iterate.w, -point.h)
    relative_gap = iterate.gap / (problem.objective_scale + abs(point.f))
    scale = multiplier_scale(iterate)
    return Errors(
        problem.violation(point),
        largest(gradient) / scale,
        max(largest(distance * iterate.z) / scale, relative_gap),
    )


class NewtonSystem:
    """Directions at one iterate, all from one factorisation."""

    def __init__(self, problem: Problem, kkt: KKTSystem, iterate: Iterate, gradient: Floats):
        self.problem, self.kkt, self.iterate = problem, kkt, iterate
        self._gradient = gradient
        self._slack_residual = iterate.point.h + iterate.w
        self._ratio = iterate.z / iterate.w
        self.delta = 0.0

    def factor(self, carefully: bool = False) -> bool:
        delta = self.kkt.factor(self.problem.by_row(self._ratio), carefully)
        self.delta = delta or 0.0
        return delta is not None

    def solve(
        self, x_side: Floats | float, g_side: Floats, h_side: Floats | float, wz_side: Floats
    ) -> Direction:
        """The direction that changes ∇ₓL, g, h + w and w·z by the given amounts."""
        problem = self.problem
        z_offset = wz_side / self.iterate.w - self._ratio * h_side
        dx, dlam = self.kkt.solve(x_side - problem.sides_transposed_times(z_offset), g_side)
        dh = problem.sides_times(dx)
        return Direction(dx, dlam, h_side - dh, z_offset + self._ratio * dh)  # (21)

    def direction(self, target: Floats | float) -> Direction:
        """The Newton direction (27) towards the products w·z = ``target``."""
        iterate = self.iterate
        wz_side = target - iterate.w * iterate.z
        return self.solve(-self._gradient, -iterate.point.g, -self._slack_residual, wz_side)

    def _remainder(self, direction: Direction) -> tuple[Floats, Floats]:
        problem = self.problem
        x_side = -(
            self._gradient
            + problem.hessian @ direction.x
            + self.delta * direction.x
            + problem.eq.transposed @ direction.lam
            + problem.sides_transposed_times(direction.z)
        )
        return x_side, -(self.iterate.point.g + problem.eq.matrix @ direction.x)

    def refine(self, direction: Direction, tol: float) -> tuple[Direction, float]:
        """Iterative refinement in the unreduced system, which has no regularisation in it.

        Returns the direction, and its residual as a multiple of what this iteration can afford.
        """
        iterate, eq_scale = self.iterate, self.problem.eq.scale
        eta = K("eta", 1e-2)
        floor = max(K("floor", 0.1) * tol, K("mufloor", 1e-2) * min(iterate.mean_gap, 1e-2))
        x_allowed = max(eta * largest(self._gradient), floor * multiplier_scale(iterate))
        g_allowed = max(eta * largest(iterate.point.g / eq_scale), floor)

        def excess(x_side: Floats, g_side: Floats) -> float:
            size = max(largest(x_side) / x_allowed, largest(g_side / eq_scale) / g_allowed)
            return size if np.isfinite(size) else np.inf

        remainder = self._remainder(direction)
        error = excess(*remainder)
        no_change = np.zeros_like(iterate.w)
        for _ in range(K("nref", 6)):
            if error <= 1:
                break
            better = direction.plus(self.solve(*remainder, 0.0, no_change))
            remainder = self._remainder(better)
            previous, new = error, excess(*remainder)
            if new < error:
                direction, error = better, new
            if new > 0.7 * previous:
                break
        if K("dbg", 0): print("   ref", _, "%.1e"%error, "%.1e %.1e"%(largest(remainder[0])/x_allowed, largest(remainder[1]/eq_scale)/g_allowed))
        return direction, error
