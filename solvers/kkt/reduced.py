"""The reduced system (19), assembled into a fixed pattern and factorised with the right inertia.

    [ ∇²L + J_hᵀ W⁻¹Z J_h + δ I    J_gᵀ ] [ Δx ]
    [ J_g                           −ρ  ] [ Δλ ]

(20) writes μW⁻² for W⁻¹Z; the two agree on the central path only.
"""

from __future__ import annotations

import time
from collections import Counter
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from eciopf.solvers.arrays import Floats, Ints, Pattern, distinct, join, spans, sum_into
from eciopf.solvers.constants import (
    DEPENDENT_ROWS_SHIFT,
    INERTIA_CHECKS,
    LONGEST_CONDENSED_ROW,
    STATIC_SHIFT,
)
from eciopf.solvers.kkt.factorisations import LinearSolver, PivotingLDL, StaticLDL
from eciopf.solvers.kkt.system import InertiaCorrection


class Rows(Protocol):
    @property
    def pattern(self) -> Pattern: ...
    @property
    def matrix(self) -> csr_array: ...


class Derivatives(Protocol):
    """What the matrix is assembled from: a ``Problem``, or one block of it.

    ``possible_ineq`` has the rows of ``ineq``, and the short ones that may join them.
    """

    n: int
    possible_ineq: Pattern
    hessian_pattern: Pattern
    hessian: csr_array

    @property
    def eq(self) -> Rows: ...
    @property
    def ineq(self) -> Rows: ...


class ReducedMatrix:
    """The lower triangle of (19); values reach it through index maps.

    The pattern has room for the problem's possible inequalities, so they join with no new ordering.
    """

    def __init__(self, problem: Derivatives) -> None:
        self._problem, self.possible_ineq = problem, problem.possible_ineq
        hessian, eq = problem.hessian_pattern, problem.eq.pattern
        self.n, self.eq_count = n, eq_count = problem.n, eq.shape[0]
        lengths = np.diff(self.possible_ineq.indptr)
        self.size = size = n + eq_count + int(np.count_nonzero(lengths > LONGEST_CONDENSED_ROW))
        hessian_rows = hessian.rows
        self._hessian_entries = np.flatnonzero(hessian_rows >= hessian.cols)
        fixed = join(
            [
                (hessian_rows * size + hessian.cols)[self._hessian_entries],
                (n + eq.rows) * size + eq.cols,
                np.arange(n, size) * (size + 1),
            ]
        )
        self._keys = distinct(join([fixed, self._inequality_keys(), np.arange(n) * (size + 1)]))
        self._fixed_places = np.searchsorted(self._keys, fixed)
        self._mapped: Pattern | None = None
        self.pattern = Pattern.of_keys(self._keys, (size, size))
        self.diagonal = self.pattern.indptr[1:] - 1

    def _inequality_keys(self) -> Ints:
        """The same as from ``_pair_entries``, but each only once, which is far less work."""
        entries, size = self.possible_ineq.entries(), self.size
        is_long = np.diff(entries.indptr) > LONGEST_CONDENSED_ROW
        short, long = entries[~is_long] if is_long.any() else entries, entries[is_long].tocoo()
        pairs = (short.T @ short).tocoo()
        rows = join([pairs.row, self.n + self.eq_count + long.row])
        cols = join([pairs.col, long.col])
        return (rows * size + cols)[rows >= cols]

    def _pair_entries(self) -> Ints:
        """Choose what the inequalities' entries are made of. Returns the keys of their places."""
        ineq, size = self._problem.ineq.pattern, self.size
        is_long, rows = np.diff(ineq.indptr) > LONGEST_CONDENSED_ROW, ineq.rows
        self._long_entries = np.flatnonzero(is_long[rows])
        self._long_owners = rows[self._long_entries]
        short = np.flatnonzero(~is_long[rows])
        row_start = ineq.indptr[rows[short]]
        self._left, self._right = spans(row_start, short - row_start + 1)
        self._left = short[self._left]
        long_position = self.n + self.eq_count + np.cumsum(is_long) - 1
        return join(
            [
                ineq.cols[self._left] * size + ineq.cols[self._right],
                long_position[self._long_owners] * size + ineq.cols[self._long_entries],
            ]
        )

    def values(self, curvature: Floats, rho: Floats | float) -> Floats:
        """``curvature`` is W⁻¹Z, summed over the sides of each inequality."""
        problem = self._problem
        if self._mapped is not problem.ineq.pattern:
            self._mapped = problem.ineq.pattern
            places = np.searchsorted(self._keys, self._pair_entries())
            self._places = join([self._fixed_places, places])
        jacobian = problem.ineq.matrix.data
        products = (jacobian * problem.ineq.pattern.spread(curvature)).take(self._left)
        products *= jacobian.take(self._right)
        parts = [
            problem.hessian.data.take(self._hessian_entries),
            problem.eq.matrix.data,
            np.zeros(self.eq_count) - rho,
            # A long row is scaled by √(W⁻¹Z), which leaves −1 on its diagonal.
            np.full(self.size - self.n - self.eq_count, -1.0),
            products,
            jacobian[self._long_entries] * np.sqrt(curvature[self._long_owners]),
        ]
        return sum_into(self._places, np.concatenate(parts), self.pattern.size)


class ReducedFactors:
    """Factorises the reduced matrix: statically where that is accurate, else with pivoting."""

    _matrix: ReducedMatrix

    def __init__(self, problem: Derivatives) -> None:
        self._derivatives = problem
        self._solvers: dict[bool, LinearSolver] = {}
        self._static_shifts = np.full(problem.n, STATIC_SHIFT)
        self.reset(pivoting=False)

    def reset(self, pivoting: bool) -> None:
        self.always_pivots = self._pivoting = pivoting
        self._correction, self._corrections_in_a_row = InertiaCorrection(), 0
        self._dependent_rows = self.is_nonconvex = False
        self.statistics: Counter[str] = Counter()

    def can_be_more_careful(self) -> bool:
        return not self._pivoting

    def fit_shifts_to(self, x: Floats) -> None:
        """The same shift for a variable in large units would hold it to steps of a fixed length."""
        self._static_shifts = STATIC_SHIFT / np.maximum(x**2, 1.0)

    def factor(
        self, curvature: Floats, least_delta: float, carefully: bool, rho: Floats | float = 0.0
    ) -> float | None:
        """Returns the δ that gives the matrix the inertia of a minimum, or None on failure.

        δ slows every variable down. So those that are concave on their own, as under a concave
        penalty, are first shifted alone, by ``concavity``.
        """
        self._pivoting = pivoting = carefully or self.always_pivots
        if not self._solvers or self._matrix.possible_ineq is not self._derivatives.possible_ineq:
            self._solvers.clear()
            self._matrix = ReducedMatrix(self._derivatives)
        values = self._matrix.values(curvature, rho)
        self.statistics["kkt_nonzeros"] = self._matrix.pattern.size
        self.concavity = np.zeros(self._matrix.n)
        if not np.isfinite(values.sum()):
            return None
        refused = None
        for delta in self._correction.trials(least_delta):
            surplus = self._surplus_negatives(values, delta, pivoting)
            if surplus < 0 and not pivoting:
                return self.factor(curvature, least_delta, True, rho)
            if surplus < 0 and not self._dependent_rows:
                self._dependent_rows = True
                surplus = self._surplus_negatives(values, delta, pivoting)
            if surplus > 0 and refused is None:
                self.concavity = self._own_concavity()
                if self.concavity.any():
                    surplus = self._surplus_negatives(values, delta, pivoting)
            if surplus == 0:
                break
            refused = delta
        else:
            return None
        self._corrections_in_a_row = 0 if refused is None else self._corrections_in_a_row + 1
        is_due = not pivoting and self._corrections_in_a_row in INERTIA_CHECKS
        # The static shifts loosen the equalities, and so can feign a negative curvature.
        if is_due and self._surplus_negatives(values, refused or 0.0, pivoting=True) == 0:
            self.always_pivots = True
            return self.factor(curvature, least_delta, True, rho)
        self._correction.accept(delta)
        self.is_nonconvex |= refused is not None or bool(self.concavity.any())
        return delta

    def _own_concavity(self) -> Floats:
        return np.zeros(self._matrix.n)

    def _surplus_negatives(self, values: Floats, delta: float, pivoting: bool) -> int:
        """How many more negative eigenvalues there are than at a minimum; −1 if it is singular."""
        matrix, shifted = self._matrix, values.copy()
        began = time.perf_counter_ns()
        if pivoting not in self._solvers:
            self._solvers[pivoting] = (PivotingLDL if pivoting else StaticLDL)(matrix.pattern)
        primal, dual = matrix.diagonal[: matrix.n], matrix.diagonal[matrix.n :][: matrix.eq_count]
        shifted[primal] += delta + self.concavity + (0.0 if pivoting else self._static_shifts)
        shifted[dual] -= DEPENDENT_ROWS_SHIFT * self._dependent_rows if pivoting else STATIC_SHIFT
        self.statistics["pivoting_factorisations" if pivoting else "static_factorisations"] += 1
        negative = self._solvers[pivoting].factor(shifted)
        self.statistics["factor_microseconds"] += (time.perf_counter_ns() - began) // 1000
        return -1 if negative is None else negative - (matrix.size - matrix.n)

    def solve(self, x_side: Floats, g_side: Floats) -> tuple[Floats, Floats]:
        matrix = self._matrix
        self.statistics["solves"] += 1
        right_side = np.concatenate(
            [x_side, g_side, np.zeros(matrix.size - matrix.n - len(g_side))]
        )
        began = time.perf_counter_ns()
        solution = self._solvers[self._pivoting].solve(right_side)
        self.statistics["solve_microseconds"] += (time.perf_counter_ns() - began) // 1000
        return solution[: matrix.n], solution[matrix.n : matrix.n + matrix.eq_count]
