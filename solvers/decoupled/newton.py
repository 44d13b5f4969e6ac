"""Newton directions from the decoupled factors: of the whole problem, or of one subproblem."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.constants import INEXACTNESS
from eciopf.solvers.decoupled.blocks import Blocks
from eciopf.solvers.decoupled.krylov import Operator, RecyclingGMRES
from eciopf.solvers.decoupled.partition import ACTIVE, VOLTAGE
from eciopf.solvers.kkt.system import NewtonSystem
from eciopf.solvers.problem.iterate import Direction, Iterate, multiplier_scale


class DecoupledKKT(Blocks):
    """The ``KKTSystem`` that factorises the two subproblems alone."""

    def linearised(self, iterate: Iterate, gradient: Floats, tol: float) -> NewtonSystem:
        return _SweptSystem(self, iterate, gradient, tol)


class _DecoupledSystem(NewtonSystem):
    _solver: Operator

    def __init__(self, blocks: Blocks, iterate: Iterate, gradient: Floats) -> None:
        super().__init__(blocks.problem, iterate, gradient)
        self._blocks = blocks
        self._whole = iterate

    def solve(
        self, x_side: Floats | float, g_side: Floats, h_side: Floats | float, wz_side: Floats
    ) -> Direction:
        """What an inexact solution leaves is an infeasibility; w·z changes exactly as asked."""
        problem, w, z = self.problem, self._whole.w, self._whole.z
        z_offset = (wz_side - z * h_side) / w
        y_offset, curvature = problem.by_row(problem.side_sign * z_offset), self._blocks.curvature
        right_side = [x_side + np.zeros(problem.n), g_side, -y_offset / curvature]
        solution = self._solver(np.concatenate(right_side))
        dx, dlam, dy = np.split(solution, [problem.n, problem.n + len(g_side)])
        dh = problem.side_sign * ((dy - y_offset) / curvature)[problem.side_row]
        return Direction(dx, dlam, h_side - dh, z_offset + z / w * dh)  # (21)


class _SweptSystem(_DecoupledSystem):
    """Directions of the whole problem: combinations of sweeps over the two subproblems."""

    def __init__(self, blocks: Blocks, iterate: Iterate, gradient: Floats, tol: float) -> None:
        super().__init__(blocks, iterate, gradient)
        problem = self.problem
        floor = max(0.05 * tol, INEXACTNESS * min(iterate.mean_gap, 1e-2))
        dual = max(INEXACTNESS * largest(gradient), floor * multiplier_scale(iterate))
        primal = max(INEXACTNESS * problem.violation(iterate.point), floor)
        scales = np.concatenate([problem.eq.scale, np.minimum(problem.ineq.scale, 1.0)])
        self._allowed = np.concatenate([np.full(problem.n, dual), primal * scales])

    def factor(self, least_delta: float = 0.0, carefully: bool = False) -> bool:
        """The inertia of the blocks says little of the whole, so δ comes from a curvature test."""
        blocks, iterate = self._blocks, self.iterate
        correction = blocks.correction
        for self.delta in correction.trials(least_delta):
            blocks.follow(iterate, self.delta)
            if any(blocks.factor(side, carefully) is None for side in (ACTIVE, VOLTAGE)):
                return False
            self._solver = RecyclingGMRES(blocks.matrix.dot, blocks.sweep, self._allowed).solve
            if self._curves_upwards():
                correction.accept(self.delta)
                self.is_corrected = self.delta > least_delta
                return True
        return False

    def _curves_upwards(self) -> bool:
        """The inertia-free test of Chiang and Zavala, on the predictor."""
        iterate, step = self.iterate, self.direction(0.0)
        bend = step.x @ (self.problem.hessian @ step.x + self.delta * step.x)
        bend += (iterate.z / iterate.w) @ step.w**2
        return not bend + max(0.0, -(iterate.lam + step.lam) @ iterate.point.g) < 0

    def refine(self, direction: Direction, tol: float) -> tuple[Direction, float]:
        """GMRES has done the refining; what is left is to say how well."""
        problem, iterate = self.problem, self.iterate
        dy = problem.by_row(problem.side_sign * direction.z)
        change = self._blocks.matrix @ np.concatenate([direction.x, direction.lam, dy])
        errors = np.concatenate([self.gradient, iterate.point.g])
        size = len(errors)
        slack = iterate.point.h + iterate.w + problem.sides_times(direction.x) + direction.w
        excess = np.concatenate(
            [
                (errors + change[:size]) / self._allowed[:size],
                slack / self._allowed[size + problem.side_row],
            ]
        )
        return direction, largest(excess) if np.isfinite(excess).all() else np.inf


class SubproblemSystem(_DecoupledSystem):
    """Directions of one subproblem. Its ``iterate`` has that side's slacks alone."""

    def __init__(self, blocks: Blocks, iterate: Iterate, gradient: Floats, side: int) -> None:
        super().__init__(blocks, iterate, gradient)
        self._side, self._own = side, self._blocks.slack_sides == side
        self._solver = partial(self._blocks.solve, side)
        self.iterate = replace(iterate, w=iterate.w[self._own], z=iterate.z[self._own])

    def factor(self, least_delta: float = 0.0, carefully: bool = False) -> bool:
        delta = self._blocks.factor(self._side, carefully)
        self.delta = delta or 0.0
        return delta is not None

    def direction(self, target: Floats | float) -> Direction:
        point, w, z = self.iterate.point, self.iterate.w, self.iterate.z
        return self.solve(-self.gradient, -point.g, -(point.h[self._own] + w), target - w * z)

    def solve(
        self, x_side: Floats | float, g_side: Floats, h_side: Floats | float, wz_side: Floats
    ) -> Direction:
        whole = super().solve(x_side, g_side, self._spread(h_side), self._spread(wz_side))
        return whole._replace(w=whole.w[self._own], z=whole.z[self._own])

    def _spread(self, own: Floats | float) -> Floats:
        whole = np.zeros(len(self._own))
        whole[self._own] = own
        return whole

    def in_whole(self, direction: Direction) -> Direction:
        """The direction with the other side's slacks and multipliers held."""
        return direction._replace(w=self._spread(direction.w), z=self._spread(direction.z))
