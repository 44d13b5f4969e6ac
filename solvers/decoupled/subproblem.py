"""One diagonal block of the Newton system, with a factorisation of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats, Ints, Pattern, join, sum_into
from eciopf.solvers.decoupled.split import Split
from eciopf.solvers.kkt.reduced import ReducedFactors
from eciopf.solvers.problem.scaled import Problem


class _Places(NamedTuple):
    rows: Ints
    cols: Ints


class _Part:
    """The entries of a matrix that fall into one block, summed with the weights of the frames."""

    def __init__(
        self, whole: Pattern | _Places, rows: Ints, cols: Ints, shape: tuple[int, int]
    ) -> None:
        """``rows`` and ``cols`` give the place in the block, or a negative number."""
        self._entries = np.flatnonzero((rows[whole.rows] >= 0) & (cols[whole.cols] >= 0))
        self._rows, self._cols = whole.rows[self._entries], whole.cols[self._entries]
        self.pattern = Pattern(rows[self._rows], cols[self._cols], shape)
        self.matrix = self.pattern.matrix()
        self.transposed = self.matrix.T

    def fill(self, data: Floats, row_weights: Floats, col_weights: Floats) -> None:
        weighted = data[self._entries] * row_weights[self._rows] * col_weights[self._cols]
        self.matrix.data[:] = self.pattern.collect(weighted)


class Subproblem:
    """The problem with the other side's variables held and its constraints left out.

    It has as much of ``Problem`` as the reduced system (19) is assembled from, so it is
    factorised like a whole problem. Vectors hold Δx, Δλ and one multiplier for each inequality.
    """

    def __init__(self, problem: Problem, split: Split, side: int) -> None:
        self._problem, self._split, self._side = problem, split, side
        own, home = split.side == side, split.home[side]
        place = np.where(home >= 0, (np.cumsum(own) - 1)[home], -1)
        self._held = np.flatnonzero(place >= 0)
        self._place, self._size = place[self._held], int(own.sum())
        self.n = n = int(own[: problem.n].sum())
        x_place, lam_place = place[: problem.n], place[problem.n :] - n
        count = len(problem.ineq.rows)
        whole, diagonal = problem.hessian_pattern, np.arange(problem.n)
        shifted = _Places(join([whole.rows, diagonal]), join([whole.cols, diagonal]))
        self._hessian = _Part(shifted, x_place, x_place, (n, n))
        self.hessian_pattern, self.hessian = self._hessian.pattern, self._hessian.matrix
        self.eq = _Part(problem.eq.pattern, lam_place, x_place, (self._size - n, n))
        self.ineq = _Part(problem.ineq.pattern, np.arange(count), x_place, (count, n))
        self.possible_ineq = self.ineq.pattern
        self.kkt = ReducedFactors(self) if n else None

        rows, cols = split.slope_places
        mine = own[rows] & own[cols]
        pattern, keys = self.eq.pattern, (place[rows[mine]] - n) * n + place[cols[mine]]
        _, self._constant, found = np.intersect1d(
            pattern.rows * n + pattern.cols, keys, return_indices=True
        )
        self._constant_rows = rows[mine][found] - problem.n
        self._constant_slopes = split.slopes[mine][found]

    def refill(self, delta: float) -> Floats:
        """Take the problem's derivatives. Returns the squared slopes of the inequalities."""
        problem, weights = self._problem, self._split.weights[self._side]
        x_weights, lam_weights = weights[: problem.n], weights[problem.n :]
        self._weights, count = weights[self._held], len(problem.ineq.rows)
        shifted = np.concatenate([problem.hessian.data, np.full(problem.n, delta)])
        self._hessian.fill(shifted, x_weights, x_weights)
        self.eq.fill(problem.eq.matrix.data, lam_weights, x_weights)
        scales = problem.eq.scale[self._constant_rows]
        self.eq.matrix.data[self._constant] = self._constant_slopes * scales  # (29)
        self.ineq.fill(problem.ineq.matrix.data, np.ones(count), x_weights)
        return sum_into(self.ineq.pattern.rows, self.ineq.matrix.data**2, count)

    def factor(self, curvature: Floats, carefully: bool) -> float | None:
        """``curvature`` is W⁻¹Z by inequality, and 0 for those of the other side."""
        self._curvature = curvature
        return self.kkt.factor(curvature, 0.0, carefully) if self.kkt else 0.0

    def solve(self, right_side: Floats) -> Floats:
        size, n = self._split.size, self.n
        own = sum_into(self._place, self._weights * right_side[self._held], self._size)
        offset = self._curvature * right_side[size:]
        step = np.zeros(len(right_side))
        dx = own[:n]
        if self.kkt:
            dx, dlam = self.kkt.solve(own[:n] + self.ineq.transposed @ offset, own[n:])
            step[self._held] = self._weights * np.concatenate([dx, dlam])[self._place]
        step[size:] = self._curvature * (self.ineq.matrix @ dx) - offset
        return step
