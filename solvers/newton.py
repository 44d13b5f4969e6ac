"""Newton directions (17) through the reduced system."""

from __future__ import annotations

import numpy as np

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.iterate import Direction, Iterate, multiplier_scale
from eciopf.solvers.kkt import KKTSystem
from eciopf.solvers.knobs import K
from eciopf.solvers.problem import Problem


class NewtonSystem:
    """Directions at one iterate, all from one factorisation."""

    def __init__(self, problem: Problem, kkt: KKTSystem, iterate: Iterate, gradient: Floats):
        self.problem, self.kkt, self.iterate = problem, kkt, iterate
        self.gradient = gradient
        self._slack_residual = iterate.point.h + iterate.w
        self._ratio = iterate.z / iterate.w
        self.delta = 0.0

    def factor(self, carefully: bool = False) -> bool:
        delta = self.kkt.factor(self.iterate, carefully)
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
        return self.solve(-self.gradient, -iterate.point.g, -self._slack_residual, wz_side)

    def _remainder(self, direction: Direction) -> tuple[Floats, Floats]:
        problem = self.problem
        x_side = -(
            self.gradient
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
        x_allowed = max(eta * largest(self.gradient), floor * multiplier_scale(iterate))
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
        return direction, error
