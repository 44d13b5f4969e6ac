"""The optimality conditions at a point, equilibrated so that no threshold depends on units.

*Rows* are the constraints and then the variables, and their multipliers are those of a ``Result``.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from eciopf.solvers.arrays import Floats, Ints, Mask, Pattern, join, largest
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.kkt.factorisations import PivotingLDL

# The shift of the matrix's diagonal. An eigenvalue below it counts as zero.
_SHIFT = 1e-11
_RUIZ_PASSES, _MOST_CORRECTIONS, _PROJECTIONS = 5, 8, 4
# A vector with more than this share in the matrix's null space is not determined.
UNDETERMINED = 1e-6


class NotRefined(Exception):
    """Newton's method did not converge from the given point."""


class Conditions:
    """An NLP's functions at ``x`` and ``multipliers``. The ``held`` variables keep their values."""

    def __init__(self, nlp: CompiledNLP, x: Floats, multipliers: Floats, held: Mask) -> None:
        self._nlp, self.free = nlp, np.flatnonzero(~held)
        self.lower = np.append(nlp.constraints_lb(), np.where(held, -np.inf, nlp.primals_lb()))
        self.upper = np.append(nlp.constraints_ub(), np.where(held, np.inf, nlp.primals_ub()))
        self.jacobian, self.hessian = nlp.evaluate_jacobian(), nlp.evaluate_hessian_lag()
        self.move_to(x, multipliers)
        self._choose_scales(~held)
        self.is_equation = (self.upper - self.lower) * self.row_scales <= 1e-9

    def move_to(self, x: Floats, multipliers: Floats) -> None:
        nlp, self.x, self.multipliers = self._nlp, x, multipliers
        nlp.set_primals(x)
        nlp.set_obj_factor(1.0)
        nlp.set_duals(multipliers[: nlp.n_constraints()])
        self.values = np.append(nlp.evaluate_constraints(), x)
        self.objective, self.gradient = nlp.evaluate_objective(), nlp.evaluate_grad_objective()
        nlp.evaluate_jacobian(self.jacobian)
        nlp.evaluate_hessian_lag(self.hessian)

    def _choose_scales(self, is_free: Mask) -> None:
        """Ruiz's equilibration of the Jacobian, and a gradient of size 1."""
        jacobian, hessian = self.jacobian, self.hessian
        rows, columns = map(np.ones, jacobian.shape)
        sizes = np.abs(jacobian.data) * is_free[jacobian.col]
        for _ in range(_RUIZ_PASSES):
            scaled = sizes * rows[jacobian.row] * columns[jacobian.col]
            for scales, places in ((rows, jacobian.row), (columns, jacobian.col)):
                most = np.zeros(len(scales))
                np.maximum.at(most, places, scaled)
                scales /= np.sqrt(np.where(most > 1e-30, most, 1.0))
        self.row_scales, self.column_scales = np.append(rows, 1 / columns), columns
        moving = is_free * columns
        # The gradient of a least-squares objective vanishes at a perfect fit.
        curvature = largest(hessian.data * moving[hessian.row] * moving[hessian.col])
        self.objective_scale = 1 / (max(largest(self.gradient * moving), 1e-3 * curvature) or 1.0)

    def dual_error(self) -> Floats:
        m = self.jacobian.shape[0]
        error = self.gradient + self.jacobian.T @ self.multipliers[:m] + self.multipliers[m:]
        return (self.objective_scale * self.column_scales * error)[self.free]

    def unscaled(self, step: Floats) -> Floats:
        """A scaled step of the free variables, as a change of all."""
        change = np.zeros(len(self.x))
        change[self.free] = step * self.column_scales[self.free]
        return change


class KktMatrix:
    """[H, Aᵀ; A, −D] with some rows as A, scaled. A row may be there twice, for its two sides."""

    def __init__(self, conditions: Conditions, rows: Ints) -> None:
        self._conditions, jacobian, hessian = conditions, conditions.jacobian, conditions.hessian
        (m, n), scales, self._n = jacobian.shape, conditions.column_scales, len(conditions.free)
        place, size = np.full(n, -1), self._n + len(rows)
        place[conditions.free] = np.arange(self._n)
        where = join([jacobian.row, m + np.arange(n)]), join([jacobian.col, np.arange(n)])
        numbered = sparse.csr_array((1 + np.arange(jacobian.nnz + n), where), (m + n, n))
        chosen = numbered[rows].tocoo()
        kept = place[chosen.col] >= 0
        self._entries, self._sides, columns = (
            chosen.data[kept] - 1,
            chosen.row[kept],
            chosen.col[kept],
        )
        self._entry_scales = conditions.row_scales[rows][self._sides] * scales[columns]
        self._curved = np.flatnonzero(
            (place[hessian.col] >= 0) & (place[hessian.row] >= place[hessian.col])
        )
        first, second = hessian.row[self._curved], hessian.col[self._curved]
        self._curvature_scales = conditions.objective_scale * scales[first] * scales[second]
        self._pattern = Pattern(
            join([place[first], self._n + self._sides, np.arange(size)]),
            join([place[second], place[columns], np.arange(size)]),
            (size, size),
        )
        self._diagonal = self._pattern.indptr[1:] - 1
        self._shift = np.where(np.arange(size) < self._n, _SHIFT, -_SHIFT)
        self._lower, self._factors = self._pattern.matrix(), PivotingLDL(self._pattern)

    def factor(self, damping: Floats, coupled: Mask) -> None:
        """Only the ``coupled`` rows keep their entries of A."""
        conditions = self._conditions
        rows = np.append(conditions.jacobian.data, np.ones(len(conditions.x)))[self._entries]
        rows *= self._entry_scales * coupled[self._sides]
        curvature = conditions.hessian.data[self._curved] * self._curvature_scales
        values = self._pattern.collect(join([curvature, rows, np.zeros(self._n), -damping], float))
        self._lower.data[:] = values
        values[self._diagonal] += self._shift
        if not np.isfinite(values).all() or self._factors.factor(values) is None:
            raise NotRefined

    def shifted_solve(self, right_side: Floats) -> Floats:
        return self._factors.solve(right_side)

    def solve(self, right_side: Floats) -> Floats:
        """Corrections take the shift out, as far as the matrix is regular."""
        x, lower, last = self._factors.solve(right_side), self._lower, np.inf
        for _ in range(_MOST_CORRECTIONS):
            error = right_side - lower @ x - x @ lower + lower.data[self._diagonal] * x
            if not 1e-14 * largest(x) < (size := largest(error)) < last / 2:
                break
            x, last = x + self._factors.solve(error), size
        return x

    def undetermined_part(self, vector: Floats) -> Floats:
        """The projection on the null space: where the point or its multipliers are not unique."""
        for _ in range(_PROJECTIONS):
            vector = self._factors.solve(self._shift * vector)
            if largest(vector) < UNDETERMINED**2:
                break
        return vector

    def null_vector(self) -> Floats:
        """A random one, which almost surely meets whatever is not orthogonal to the null space."""
        draws = np.random.default_rng(0).uniform(-1, 1, len(self._shift))
        return self.undetermined_part(draws + np.sign(draws))
