"""What PCIPA asks of the linear algebra. The coupled and the decoupled method both meet it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from typing import Protocol

from eciopf.solvers.arrays import Floats
from eciopf.solvers.constants import (
    DELTA_DECAY,
    DELTA_GROWTH,
    FIRST_DELTA,
    FIRST_DELTA_GROWTH,
    LEAST_DELTA,
    MOST_DELTA,
)
from eciopf.solvers.problem.iterate import Direction, Iterate
from eciopf.solvers.problem.scaled import Problem


class NewtonSystem(ABC):
    """The Newton equations (17) at one iterate. All its directions come from one factorisation.

    ``gradient`` is ∇ₓL there, and ``delta`` is the δ that was added to the Hessian.
    ``is_corrected`` says that the inertia needed more than the δ that was asked for.
    """

    def __init__(self, problem: Problem, iterate: Iterate, gradient: Floats) -> None:
        self.problem, self.iterate, self.gradient = problem, iterate, gradient
        self.g_residual, self.slack_residual = self.residuals(iterate)
        self.derivatives = problem.derivatives()
        self.delta, self.is_corrected = 0.0, False

    def residuals(self, iterate: Iterate) -> tuple[Floats, Floats]:
        """What the directions aim to remove from the equalities and from the inequalities."""
        return iterate.point.g, iterate.point.h + iterate.w

    @abstractmethod
    def factor(self, least_delta: float = 0.0, carefully: bool = False) -> bool:
        """Prepare the solves, with a δ of at least ``least_delta``. False on failure."""

    @abstractmethod
    def solve(
        self, x_side: Floats | float, g_side: Floats, h_side: Floats | float, wz_side: Floats
    ) -> Direction:
        """The direction that changes ∇ₓL, g, h + w and w·z by the given amounts."""

    def refine(self, direction: Direction, tol: float) -> tuple[Direction, float]:
        """The direction improved, and its residual as a multiple of what can be afforded."""
        return direction, 0.0

    def curvature_along(self, direction: Direction) -> float:
        """Of the barrier problem's Lagrangian, without δ."""
        dx, iterate = direction.x, self.iterate
        bend = dx @ (self.problem.hessian @ dx) + (iterate.z / iterate.w) @ direction.w**2
        return float(bend / (dx @ dx))

    def direction(self, target: Floats | float) -> Direction:
        """The Newton direction (27) towards the products w·z = ``target``."""
        iterate = self.iterate
        wz_side = target - iterate.w * iterate.z
        return self.solve(-self.gradient, -self.g_residual, -self.slack_residual, wz_side)


class KKTSystem(Protocol):
    """Makes the Newton systems of one ``Problem``, and keeps what they share."""

    @property
    def statistics(self) -> Counter[str]: ...

    def reset(self, pivoting: bool) -> None:
        """Begin a new solve, with pivoting throughout or only where it is needed."""

    def linearised(self, iterate: Iterate, gradient: Floats, tol: float) -> NewtonSystem:
        """The system at the iterate, where the problem's derivatives were last updated."""

    def can_be_more_careful(self) -> bool:
        """Whether to factor ``carefully`` would do anything else than the last time did."""


class InertiaCorrection:
    """The trial values of δ: the least, then up from a fraction of the last one that was needed.

    This is Algorithm IC of Wächter and Biegler (2006).
    """

    def __init__(self) -> None:
        self._last = 0.0

    def trials(self, least: float) -> list[float]:
        first, growth = FIRST_DELTA, FIRST_DELTA_GROWTH
        if self._last:
            first, growth = max(self._last / DELTA_DECAY, LEAST_DELTA), DELTA_GROWTH
        shifts = [delta for k in range(50) if 2 * least < (delta := first * growth**k) < MOST_DELTA]
        return [least, *shifts]

    def accept(self, delta: float) -> None:
        self._last = delta or self._last
