"""The problem of least violation, which restores feasibility or shows that there is none."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from eciopf.solvers.arrays import Floats, Ints, join
from eciopf.solvers.problem.scaled import Problem, values_at


class ElasticNLP:
    """Each finite bound of a constraint may be missed by a new variable v ≥ 0.

        minimise  Σ v + ζ/2 · ‖x − x₀‖²

    v is in the units of the scaled constraint. The small second term keeps variables that
    feasibility does not determine from drifting. The class has the part of Pyomo's NLP interface
    that ``Problem`` uses; the original variables come first.
    """

    def __init__(self, problem: Problem, x: Floats, zeta: float) -> None:
        self.original = nlp = problem.nlp
        self._n, m = problem.n, problem.m
        lower, upper = problem.lower[:m], problem.upper[:m]
        below, above = (
            np.flatnonzero(np.isfinite(bound) & ~problem.is_constant[:m])
            for bound in (lower, upper)
        )
        self.rows = join([below, above])  # the constraint of each new variable
        self._coefficients = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._coefficients /= problem.row_scales[self.rows]
        self._size = self._n + len(self.rows)
        self._anchor, self._pull = x, zeta / np.maximum(np.abs(x), 1.0) ** 2
        bounds = np.concatenate([lower[below], upper[above]])
        missed = (bounds - values_at(nlp, x)[1][self.rows]) / self._coefficients
        self.start = np.concatenate([x, np.maximum(missed, 0.0) + 0.1])
        self._jacobian, self._hessian = nlp.evaluate_jacobian(), nlp.evaluate_hessian_lag()
        self._obj_factor = 1.0
        self.set_primals(self.start)

    def pull_matters(self, primals: Floats) -> bool:
        """Whether the second term may be what keeps the violation from falling."""
        self.set_primals(primals)
        return self.evaluate_objective() > 1.01 * self._missed.sum()

    def n_primals(self) -> int:
        return self._size

    def n_constraints(self) -> int:
        return self.original.n_constraints()

    def primals_lb(self) -> Floats:
        return np.concatenate([self.original.primals_lb(), np.zeros(len(self.rows))])

    def primals_ub(self) -> Floats:
        return np.concatenate([self.original.primals_ub(), np.full(len(self.rows), np.inf)])

    def constraints_lb(self) -> Floats:
        return self.original.constraints_lb()

    def constraints_ub(self) -> Floats:
        return self.original.constraints_ub()

    def set_primals(self, primals: Floats) -> None:
        self._offset, self._missed = primals[: self._n] - self._anchor, primals[self._n :]
        self.original.set_primals(primals[: self._n])

    def set_duals(self, duals: Floats) -> None:
        self.original.set_duals(duals)

    def set_obj_factor(self, obj_factor: float) -> None:
        self._obj_factor = obj_factor

    def evaluate_objective(self) -> float:
        return float(self._missed.sum() + self._pull @ self._offset**2 / 2)

    def evaluate_grad_objective(self) -> Floats:
        return np.concatenate([self._pull * self._offset, np.ones(len(self.rows))])

    def evaluate_constraints(self) -> Floats:
        values = self.original.evaluate_constraints()
        return values + np.bincount(self.rows, self._coefficients * self._missed, len(values))

    def evaluate_jacobian(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        own = self.original.evaluate_jacobian(out=self._jacobian)
        columns = np.arange(self._n, self._size)
        return self._extended(own, self._coefficients, self.rows, columns, own.shape[0], out)

    def evaluate_hessian_lag(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        self.original.set_obj_factor(0.0)
        own = self.original.evaluate_hessian_lag(out=self._hessian)
        diagonal = np.arange(self._n)
        return self._extended(
            own, self._obj_factor * self._pull, diagonal, diagonal, self._size, out
        )

    def _extended(
        self,
        own: sparse.coo_matrix,
        data: Floats,
        rows: Ints,
        cols: Ints,
        height: int,
        out: sparse.coo_matrix | None,
    ) -> sparse.coo_matrix:
        data = np.concatenate([own.data, data])
        if out is None:
            places = join([own.row, rows]), join([own.col, cols])
            return sparse.coo_matrix((data, places), (height, self._size))
        out.data[:] = data
        return out
