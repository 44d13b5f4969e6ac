"""The units that a problem's own numbers suggest, so that the user's choice does not matter.

The method's shifts, margins and tolerances suit variables and slopes of the order of 1, as in a
per-unit model. Whatever is far from that is restated in a unit of its own, and the rest is left
alone. The units are powers of 2, so restating rounds nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eciopf.solvers.arrays import Floats, join, sum_into
from eciopf.solvers.constants import FLAT_FUNCTION, ORDINARY_REACH, TYPICAL_GRADIENT, TYPICAL_REACH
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
    lower, upper = (bound[nlp.n_constraints() :] for bound in bounds_of(nlp))
    x = np.clip(start, lower, upper)
    slopes, sizes = _linearised(nlp, x)
    variables = _variable_units(nlp, x, slopes, sizes, np.maximum(np.abs(lower), np.abs(upper)))
    sizes = np.maximum(sizes, slopes @ variables)
    if (sizes < FLAT_FUNCTION).any():
        # A function may be flat at the start alone, as a product is at 0.
        step = np.random.default_rng(0).uniform(0.05, 0.2, len(x))
        step *= np.minimum(variables, upper - lower)
        nearby = np.where(x + step < upper, x + step, x - step)
        sizes = np.maximum(sizes, _linearised(nlp, nearby)[0] @ variables)
    functions = np.where((sizes > 0) & (sizes < FLAT_FUNCTION), sizes, 1.0)
    functions[:-1][np.bincount(slopes.row, minlength=len(sizes))[:-1] == 0] = 1.0
    if functions[-1] < 1:
        functions[-1] /= TYPICAL_GRADIENT
    return Units(*(np.exp2(np.round(np.log2(units))) for units in (variables, functions)))


def _linearised(nlp: NLP, x: Floats) -> tuple[sparse.coo_array, Floats]:
    """The functions' absolute slopes, and the sizes of their terms; 0 where they are undefined."""
    m = nlp.n_constraints()
    objective, values = values_at(nlp, x)
    try:
        jacobian, gradient = nlp.evaluate_jacobian(), nlp.evaluate_grad_objective()
    except ArithmeticError:
        return sparse.coo_array((m + 1, len(x))), np.zeros(m + 1)
    priced = np.flatnonzero(gradient)
    places = join([jacobian.row, np.full(len(priced), m)]), join([jacobian.col, priced])
    data = _defined(np.concatenate([jacobian.data, gradient[priced]]))
    slopes = sparse.coo_array((data, places), (m + 1, len(x)))
    lower, upper = (_defined(bound[:m]) for bound in bounds_of(nlp))
    levels = np.append(_defined(values[:m]) + np.maximum(lower, upper), _defined(objective))
    return slopes, levels + slopes @ np.abs(x)


def _defined(values: Floats | float) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _variable_units(
    nlp: NLP, x: Floats, slopes: sparse.coo_array, sizes: Floats, box: Floats
) -> Floats:
    """From each variable's reach: the move that changes a function by that function's size.

    A reach does not depend on the function's unit, but an unlucky start can make it extreme. So
    the variable's slopes have to be unusual too.
    """
    n, columns = len(x), slopes.col
    weights = 1 / np.where(sizes > 0, sizes, np.maximum(slopes @ np.ones(n), 1.0))
    shortest = 1 / (slopes.T @ weights)
    if (np.minimum(shortest, box) > ORDINARY_REACH).any():
        shortest = np.minimum(shortest, bent := _reach_by_curvature(nlp, x, weights))
    else:
        bent = np.full(n, np.inf)
    units = np.ones(n)
    in_constraints = slopes.T @ np.append(np.ones(len(sizes) - 1), 0.0)
    is_large = np.minimum(shortest, box) > ORDINARY_REACH * np.maximum(
        1.0, ORDINARY_REACH * in_constraints
    )
    large = np.minimum(np.maximum(shortest / TYPICAL_REACH, np.abs(x)), box)
    units = np.where(is_large & np.isfinite(large), large, units)

    steepness = np.maximum(slopes.T @ np.ones(len(sizes)), 1 / bent)
    if ((steepness > ORDINARY_REACH) & (np.minimum(shortest, box) < 1 / ORDINARY_REACH)).any():
        known = (slopes.data > 0) & (sizes[slopes.row] > 0)
        logarithms = np.log(sizes[slopes.row[known]] / slopes.data[known])
        counts = np.bincount(columns[known], minlength=n)
        typical = np.fmin(np.exp(sum_into(columns[known], logarithms, n) / counts), bent)
        small = np.maximum(np.minimum(typical / TYPICAL_REACH, box), 1 / steepness)
        units = np.where(np.maximum(typical, 1 / steepness) < 1 / ORDINARY_REACH, small, units)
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
        matrix.data *= self._x_units[matrix.col] / self._row_units[matrix.row]
        return matrix

    def evaluate_hessian_lag(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        matrix = self._nlp.evaluate_hessian_lag(out=out)
        matrix.data *= self._x_units[matrix.col] * self._x_units[matrix.row]
        return matrix


def restated(nlp: NLP, units: Units) -> NLP:
    return nlp if all((unit == 1).all() for unit in units) else RestatedNLP(nlp, units)
