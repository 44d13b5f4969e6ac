"""The units that a problem's own numbers suggest, so that the user's choice does not matter.

The method's shifts, margins and tolerances suit variables and derivatives near 1, as in a
per-unit model. Whatever is far from that is restated in a unit of its own, and the rest is left
alone. The units are powers of 2, so restating rounds nothing.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eciopf.solvers.arrays import Floats, Mask, join, sum_into
from eciopf.solvers.constants import (
    FLAT_FUNCTION,
    ORDINARY_REACH,
    TINY_BOUND,
    TYPICAL_GRADIENT,
    TYPICAL_REACH,
)
from eciopf.solvers.problem.interface import NLP
from eciopf.solvers.problem.scaled import bounds_of, values_at


class Units(NamedTuple):
    """Of the variables, and of the functions: the constraints and then the objective."""

    variables: Floats
    functions: Floats

    def equals(self, other: Units) -> bool:
        return all(map(np.array_equal, self, other))

    @property
    def of_multipliers(self) -> Floats:
        """For the constraints and then the bounds."""
        return self.functions[-1] / np.concatenate([self.functions[:-1], self.variables])


def natural_units(nlp: NLP, start: Floats) -> Units:
    m, (lower, upper) = nlp.n_constraints(), bounds_of(nlp)
    levels = np.append(np.maximum(_defined(lower[:m]), _defined(upper[:m])), 0.0)
    # These are scaled by their bounds in any case.
    is_limit = np.append(np.isinf(upper[:m] - lower[:m]), False) & (levels > TINY_BOUND)
    lower, upper = lower[m:], upper[m:]
    x = np.clip(start, lower, upper)
    try:
        objective, values = values_at(nlp, x)
        derivatives = _Derivatives(nlp)
    except ArithmeticError:
        return Units(np.ones(len(x)), np.ones(m + 1))
    sizes = levels + _defined(np.append(values[:m], objective)) + derivatives.by_function(np.abs(x))
    variables = _variable_units(
        nlp, x, derivatives, sizes, np.maximum(np.abs(lower), np.abs(upper))
    )
    sizes = np.maximum(sizes, derivatives.by_function(variables))
    is_flat = (sizes < FLAT_FUNCTION) & derivatives.has_variables() & ~is_limit
    if is_flat.any():
        # A function may be flat at the start alone, as a product is at 0.
        step = np.random.default_rng(0).uniform(0.05, 0.2, len(x))
        step *= np.minimum(variables, upper - lower)
        nlp.set_primals(np.where(x + step < upper, x + step, x - step))
        with contextlib.suppress(ArithmeticError):
            derivatives.update()
        sizes = np.maximum(sizes, derivatives.by_function(variables))
    functions = np.where(is_flat & (sizes > 0) & (sizes < FLAT_FUNCTION), sizes, 1.0)
    if functions[-1] < 1:
        functions[-1] /= TYPICAL_GRADIENT
    return Units(*(np.exp2(np.round(np.log2(units))) for units in (variables, functions)))


class _Derivatives:
    """The absolute derivatives of the constraints and the objective; 0 where they are undefined."""

    def __init__(self, nlp: NLP) -> None:
        self._nlp, self.jacobian = nlp, nlp.evaluate_jacobian()
        self.update()

    def update(self) -> None:
        self.gradient = _defined(self._nlp.evaluate_grad_objective())
        self.jacobian.data = _defined(self._nlp.evaluate_jacobian(out=self.jacobian).data)

    def has_variables(self) -> Mask:
        return np.append(np.bincount(self.jacobian.row, minlength=self.jacobian.shape[0]) > 0, True)

    def by_function(self, weights: Floats) -> Floats:
        return np.append(self.jacobian @ weights, self.gradient @ weights)

    def by_variable(self, weights: Floats) -> Floats:
        jacobian = self.jacobian
        terms = jacobian.data * weights[jacobian.row]
        return sum_into(jacobian.col, terms, len(self.gradient)) + weights[-1] * self.gradient

    def mean_reach(self, sizes: Floats, is_wanted: Mask) -> Floats:
        """For each wanted variable, the geometric mean over its functions; NaN if none tells."""
        jacobian, n = self.jacobian, len(self.gradient)
        entries = np.flatnonzero(is_wanted.take(jacobian.col))
        in_constraints = sizes[jacobian.row[entries]] / jacobian.data[entries]
        reach = np.concatenate([in_constraints, sizes[-1] / self.gradient])
        is_known = (reach > 0) & (reach < np.inf)
        columns = join([jacobian.col[entries], np.arange(n)])[is_known]
        counts = np.bincount(columns, minlength=n)
        return np.exp(sum_into(columns, np.log(reach[is_known]), n) / counts)


def _defined(values: Floats) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _variable_units(
    nlp: NLP, x: Floats, derivatives: _Derivatives, sizes: Floats, box: Floats
) -> Floats:
    """From each variable's reach: the move that changes a function by that function's size.

    A reach does not depend on the function's unit, but an unlucky start can make it extreme. So
    the variable's derivatives have to be unusual too. ``box`` is the size of its larger bound.
    """
    units, curved = np.ones(len(x)), np.full(len(x), np.inf)
    weights = 1 / np.where(sizes > 0, sizes, np.maximum(derivatives.by_function(units), 1.0))
    shortest = 1 / derivatives.by_variable(weights)
    in_constraints = sum_into(derivatives.jacobian.col, derivatives.jacobian.data, len(x))
    ordinary = ORDINARY_REACH * np.maximum(1.0, ORDINARY_REACH * in_constraints)
    if (np.minimum(shortest, box) > ordinary).any():
        curved = _reach_by_curvature(nlp, x, weights)
        shortest = np.minimum(shortest, curved)
        large = np.minimum(np.maximum(shortest / TYPICAL_REACH, np.abs(x)), box)
        units = np.where((np.minimum(shortest, box) > ordinary) & (large < np.inf), large, units)

    of_unit_derivative = np.minimum(1 / (in_constraints + derivatives.gradient), curved)
    if (np.maximum(shortest, of_unit_derivative) < 1 / ORDINARY_REACH).any():
        is_steep = of_unit_derivative < 1 / ORDINARY_REACH
        typical = np.fmin(derivatives.mean_reach(sizes, is_steep), curved)
        small = np.maximum(np.minimum(typical / TYPICAL_REACH, box), of_unit_derivative)
        units = np.where(np.maximum(typical, of_unit_derivative) < 1 / ORDINARY_REACH, small, units)
    return units


def _reach_by_curvature(nlp: NLP, x: Floats, weights: Floats) -> Floats:
    nlp.set_primals(x)
    # Unequal weights keep the curvatures of two functions from cancelling.
    weights = weights * np.random.default_rng(0).uniform(1, 2, len(weights))
    nlp.set_duals(weights[:-1])
    nlp.set_obj_factor(weights[-1])
    try:
        hessian = nlp.evaluate_hessian_lag()
    except ArithmeticError:
        return np.ones(len(x))
    curvature = _defined(hessian.data)
    rates = np.where(hessian.row == hessian.col, np.sqrt(curvature), np.minimum(curvature, 1.0))
    return 1 / sum_into(hessian.row, rates, len(x))


class RestatedNLP:
    """An NLP whose variables and functions are counted in the given units."""

    def __init__(self, nlp: NLP, units: Units) -> None:
        self._nlp, self._x_units = nlp, units.variables
        self._row_units, self._objective_unit = units.functions[:-1], float(units.functions[-1])
        self.n_primals, self.n_constraints = nlp.n_primals, nlp.n_constraints
        self.primals_names, self.constraint_names = nlp.primals_names, nlp.constraint_names
        self.differentiate_only = getattr(nlp, "differentiate_only", None)
        # The unit of each entry is looked up once, since the sparsity never changes.
        self._jacobian_units: Floats | None = None
        self._hessian_units: Floats | None = None

    @property
    def sense(self) -> float:
        """The factor from this objective to the model's."""
        return getattr(self._nlp, "sense", 1.0) * self._objective_unit

    def init_primals(self) -> Floats:
        return self._nlp.init_primals() / self._x_units

    def primals_lb(self) -> Floats:
        return bounds_of(self._nlp)[0][len(self._row_units) :] / self._x_units

    def primals_ub(self) -> Floats:
        return bounds_of(self._nlp)[1][len(self._row_units) :] / self._x_units

    def constraints_lb(self) -> Floats:
        return self._nlp.constraints_lb() / self._row_units

    def constraints_ub(self) -> Floats:
        return self._nlp.constraints_ub() / self._row_units

    def set_primals(self, primals: Floats) -> None:
        self._nlp.set_primals(primals * self._x_units)

    def set_duals(self, duals: Floats) -> None:
        self._nlp.set_duals(duals / self._row_units)

    def set_obj_factor(self, obj_factor: float) -> None:
        self._nlp.set_obj_factor(obj_factor / self._objective_unit)

    def evaluate_objective(self) -> float:
        return self._nlp.evaluate_objective() / self._objective_unit

    def evaluate_grad_objective(self) -> Floats:
        return self._nlp.evaluate_grad_objective() * self._x_units / self._objective_unit

    def evaluate_constraints(self) -> Floats:
        return self._nlp.evaluate_constraints() / self._row_units

    def evaluate_jacobian(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        matrix = self._nlp.evaluate_jacobian(out=out)
        if self._jacobian_units is None:
            self._jacobian_units = self._x_units[matrix.col] / self._row_units[matrix.row]
        matrix.data *= self._jacobian_units
        return matrix

    def evaluate_hessian_lag(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        matrix = self._nlp.evaluate_hessian_lag(out=out)
        if self._hessian_units is None:
            self._hessian_units = self._x_units[matrix.col] * self._x_units[matrix.row]
        matrix.data *= self._hessian_units
        return matrix


def restated(nlp: NLP, units: Units) -> NLP:
    return nlp if all((unit == 1).all() for unit in units) else RestatedNLP(nlp, units)
