"""Problem (12), scaled, from anything with Pyomo's NLP interface.

    minimise f(x)   subject to   g(x) = 0,   h(x) + w = 0,   w ≥ 0

Variable bounds are rows like any other. A row with equal bounds belongs to g; each finite bound
of another row is a *side*, and the sides make up h.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from eciopf.solvers.arrays import Floats, Ints, Mask, Pattern, join, largest, spans, sum_into
from eciopf.solvers.constants import (
    FEWEST_WATCHED,
    INFINITE_BOUND,
    LEAST_OBJECTIVE_UNIT,
    NARROWEST_BAND,
    ORDINARY_REACH,
    ORDINARY_SLOPE,
    STEEPEST_EQUALITY,
    STEEPEST_INEQUALITY,
    TINY_BOUND,
    TYPICAL_GRADIENT,
)
from eciopf.solvers.problem.interface import SmoothProblem


@dataclass(frozen=True)
class Point:
    """``rows`` are the unscaled values of all constraints, and then x."""

    x: Floats
    f: float
    g: Floats
    h: Floats
    rows: Floats

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.f + self.rows.sum()))


def bounds_of(nlp: SmoothProblem) -> tuple[Floats, Floats]:
    """Lower and upper bounds of the constraints, then of the variables."""
    lower = np.concatenate([nlp.constraints_lb(), nlp.primals_lb()])
    upper = np.concatenate([nlp.constraints_ub(), nlp.primals_ub()])
    return (
        np.where(lower <= -INFINITE_BOUND, -np.inf, lower),
        np.where(upper >= INFINITE_BOUND, np.inf, upper),
    )


def values_at(nlp: SmoothProblem, x: Floats) -> tuple[float, Floats]:
    """The objective, and the values that ``bounds_of`` bounds; NaN where they are undefined."""
    nlp.set_primals(x)
    try:
        return nlp.evaluate_objective(), np.concatenate([nlp.evaluate_constraints(), x])
    except ArithmeticError:  # how the ASL reports a point outside a function's domain
        return np.nan, np.concatenate([np.full(nlp.n_constraints(), np.nan), x])


class _RowBlock:
    """Some rows of the Jacobian as a CSR matrix whose data are refilled in place."""

    def __init__(self, rows: Ints, whole: Pattern) -> None:
        starts = whole.indptr[rows]
        counts = whole.indptr[rows + 1] - starts
        self._entries = spans(starts, counts)[1]
        self.pattern = Pattern.of_rows(counts, whole.cols[self._entries], whole.shape[1])
        self.rows = rows
        self.matrix = self.pattern.matrix()
        self.transposed = self.matrix.T

    def set_scale(self, scale: Floats) -> None:
        self.scale = scale
        self._entry_scale = self.pattern.spread(scale)

    def fill(self, data: Floats) -> None:
        np.multiply(data.take(self._entries), self._entry_scale, out=self.matrix.data)

    def absolute(self) -> csr_array:
        matrix = self.matrix
        return csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)

    def row_norms(self) -> Floats:
        return np.maximum.reduceat(np.abs(self.matrix.data), self.pattern.indptr[:-1])


class Problem:
    """Evaluates the scaled problem. Derivatives refer to the point last given to ``evaluate``."""

    def __init__(self, nlp: SmoothProblem) -> None:
        self.nlp = nlp
        self.n, self.m = n, m = nlp.n_primals(), nlp.n_constraints()
        self._jacobian = jacobian = nlp.evaluate_jacobian()
        self._hessian = hessian = nlp.evaluate_hessian_lag()
        rows, cols = join([jacobian.row, m + np.arange(n)]), join([jacobian.col, np.arange(n)])
        self._jacobian_data = np.ones(len(rows))
        self._pattern = Pattern(rows, cols, (m + n, n))
        self.row_lengths = np.diff(self._pattern.indptr)
        # A constraint on fixed variables alone holds or fails whatever the solver does.
        self.is_constant = self.row_lengths == 0
        self._layout = _layout(*bounds_of(nlp)) & ~self.is_constant
        is_equality, has_lower, has_upper = self._layout
        self.eq = _RowBlock(np.flatnonzero(is_equality), self._pattern)
        self.is_inequality = has_lower | has_upper
        self.hessian_pattern = Pattern(hessian.row, hessian.col, (n, n))
        self.hessian = self.hessian_pattern.matrix()
        self.gradient = np.zeros(n)
        self._mark_rows(is_equality, has_lower, has_upper)
        self._objective_unit = self._least_size = 1.0
        self.is_link = self._links()
        self._has_room = np.zeros(0, dtype=bool)
        self._lay_out_sides(self.is_inequality)
        self.side_count = len(self.side_row)  # with those that are not carried later
        self.read_bounds()

    def _links(self) -> Mask:
        """The inequalities on two variables that meet in no other way, such as ramp limits.

        Each ties two blocks of the Newton matrix, so many of them fill its factors.
        """
        is_link, pattern = np.zeros(self.m + self.n, dtype=bool), self._pattern
        rows = np.flatnonzero(self.is_inequality & (self.row_lengths == 2))
        a, b = pattern.cols[pattern.indptr[rows]], pattern.cols[pattern.indptr[rows] + 1]
        if len(rows) >= FEWEST_WATCHED:
            is_apart = ~self.hessian_pattern.entries()[a, b]
            rows, a, b = rows[is_apart], a[is_apart], b[is_apart]
        if len(rows) >= FEWEST_WATCHED:
            equalities_of = self.eq.pattern.entries().T.tocsr()
            first, second = equalities_of[a], equalities_of[b]
            is_held = (np.diff(first.indptr) > 0) & (np.diff(second.indptr) > 0)
            is_link[rows] = is_held & (first.multiply(second).sum(axis=1) == 0)
        return is_link & (np.count_nonzero(is_link) >= FEWEST_WATCHED)

    def _lay_out_sides(self, has_sides: Mask) -> None:
        rows = np.flatnonzero(has_sides)
        self.ineq = _RowBlock(rows, self._pattern)
        has_room = has_sides | (self.is_inequality & ~self.is_link)
        if not np.array_equal(has_room, self._has_room):
            is_same = np.array_equal(has_room, has_sides)
            block = self.ineq if is_same else _RowBlock(np.flatnonzero(has_room), self._pattern)
            self._has_room, self.possible_ineq = has_room, block.pattern
        below, above = (np.flatnonzero(has[rows]) for has in self._layout[1:])
        self.side_row: Ints = join([below, above])
        self.side_sign = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self.side_source = rows[self.side_row]
        self.is_variable_bound = self.side_source >= self.m
        self.is_open_ended = self._is_open_ended[self.side_source]

    def carry(self, is_carried: Mask) -> None:
        """Give sides to these rows alone. The derivatives have to be updated afterwards."""
        self._lay_out_sides(self.is_inequality & is_carried)
        self._scale_sides()
        if differentiate_only := getattr(self.nlp, "differentiate_only", None):
            differentiate_only(is_carried[: self.m])

    def _mark_rows(self, is_equality: Mask, has_lower: Mask, has_upper: Mask) -> None:
        """Find, from the sparsity alone, the rows that need more care than a network's do."""
        m, hessian = self.m, self._hessian

        entries = self._pattern.entries(float)

        def count(is_chosen: Mask) -> Floats:
            return entries @ is_chosen.astype(float)

        self._is_nonlinear = count(np.diff(self.hessian_pattern.indptr) > 0) > 0
        # Equalities that may be complementarity constraints: half their variables have bounds.
        is_bounded = 2 * count((has_lower | has_upper)[m:]) >= self.row_lengths
        self.may_be_cornered = (self._is_nonlinear & is_bounded)[self.eq.rows]
        # Sides with a variable that neither its curvature nor a second bound keeps from drifting.
        is_loose = ~(is_equality | (has_lower & has_upper))[m:]
        is_loose[hessian.row[hessian.row == hessian.col]] = False
        self._is_open_ended = (count(is_loose) > 0) & (has_lower != has_upper)

    def read_bounds(self) -> bool:
        """Take the NLP's present bounds, unscaled. False if they call for another layout."""
        lower, upper = bounds_of(self.nlp)
        if not np.array_equal(_layout(lower, upper) & ~self.is_constant, self._layout):
            return False
        self.lower, self.upper = lower, upper
        self._eq_bound = (lower[self.eq.rows] + upper[self.eq.rows]) / 2
        self._set_scales(1.0, np.ones(len(self.eq.rows)), np.ones(len(self.ineq.rows)))
        return True

    def _set_scales(self, objective: float, eq: Floats, ineq: Floats) -> None:
        self.objective_scale = objective
        self.row_scales = np.ones(self.m + self.n)
        self.row_scales[self.eq.rows], self.row_scales[self.ineq.rows] = eq, ineq
        self.eq.set_scale(eq)
        self._scale_sides()

    def _scale_sides(self) -> None:
        lower, upper = self.lower[self.side_source], self.upper[self.side_source]
        self._side_bound = np.where(self.side_sign > 0, upper, lower)
        self.ineq.set_scale(self.row_scales[self.ineq.rows])
        self.side_scale = self.row_scales[self.side_source]
        self.side_width = (upper - lower) * self.side_scale
        # The sides that may be complementarity constraints, with the squares of their scales.
        is_sign = (np.abs(self._side_bound) <= TINY_BOUND) & ~self.is_variable_bound
        is_sign &= self._is_nonlinear[self.side_source]
        self.sign_weights = is_sign * np.minimum(self.side_scale, 1.0) ** 2

    def choose_scales(self, start: Point) -> None:
        """Scale by the unscaled derivatives at the start, and inequalities by their bounds.

        A squared flow limit has no gradient at zero flow, so there the bound gives the size.
        """
        slope = largest(self.gradient)
        units = np.clip([slope, slope / TYPICAL_GRADIENT], LEAST_OBJECTIVE_UNIT, 1.0).tolist()
        self._objective_unit, self._least_size = units if slope > 0 else (1.0, 1.0)
        objective = 1 / self.gradient_size(start)
        eq = 1 / np.maximum(self.eq.row_norms() / STEEPEST_EQUALITY, 1.0)
        rows = self.ineq.rows
        lower, upper = self.lower[rows], self.upper[rows]
        one_sided = np.abs(np.where(np.isfinite(lower), lower, upper))
        unscaled = np.isfinite(upper - lower) | (one_sided == 0) | (rows >= self.m)
        # A tiny bound says little of a constraint's size if the start is far beyond it.
        missed = np.minimum(self.by_row(np.maximum(start.h, 0.0)), 1.0)
        size = np.where(unscaled, 1.0, np.maximum(np.maximum(one_sided, missed), TINY_BOUND))
        # A bound of 0 gives no size, so a very steep row is made an ordinary one.
        norms = self.ineq.row_norms()
        is_restated = (one_sided == 0) & (norms > ORDINARY_REACH)
        ineq = 1 / np.maximum(
            size, norms / np.where(is_restated, ORDINARY_SLOPE, STEEPEST_INEQUALITY)
        )
        self._set_scales(objective, eq, ineq)

    def rescale_objective(self, factor: float) -> None:
        self.objective_scale *= factor
        self.gradient = factor * self.gradient

    def evaluate(self, x: Floats) -> Point:
        objective, rows = values_at(self.nlp, x)
        return Point(
            x,
            self.objective_scale * objective,
            self.eq.scale * (rows[self.eq.rows] - self._eq_bound),
            self.sides_at(rows),
            rows,
        )

    def sides_at(self, rows: Floats) -> Floats:
        return self.side_sign * self.side_scale * (rows[self.side_source] - self._side_bound)

    def update_derivatives(self) -> bool:
        """Refill the gradient and both Jacobians. False if one of them is not finite."""
        try:
            self.gradient = self.objective_scale * self.nlp.evaluate_grad_objective()
            data = self.nlp.evaluate_jacobian(out=self._jacobian).data
        except ArithmeticError:
            return False
        self._jacobian_data[: len(data)] = data
        entries = self._pattern.collect(self._jacobian_data)
        self.eq.fill(entries)
        self.ineq.fill(entries)
        return bool(np.isfinite(self.gradient.sum() + data.sum()))

    def return_to(self, point: Point) -> None:
        """Let the derivatives refer to a point that was evaluated before."""
        self.evaluate(point.x)
        self.update_derivatives()

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """A copy of the first derivatives, for ``restore_derivatives``."""
        return self.gradient, self.eq.matrix.data.copy(), self.ineq.matrix.data.copy()

    def restore_derivatives(self, derivatives: tuple[Floats, Floats, Floats]) -> None:
        self.gradient, self.eq.matrix.data[:], self.ineq.matrix.data[:] = derivatives

    def update_hessian(self, lam: Floats, z: Floats) -> None:
        """Refill the Hessian of the Lagrangian (18)."""
        self.nlp.set_obj_factor(self.objective_scale)
        self.nlp.set_duals(self.row_multipliers(lam, z)[: self.m])
        data = self.nlp.evaluate_hessian_lag(out=self._hessian).data
        # An infinite curvature (x^1.5 at 0) is left out; inertia correction makes up for it.
        self.hessian.data[:] = self.hessian_pattern.collect(np.where(np.isfinite(data), data, 0.0))

    def by_row(self, side_values: Floats) -> Floats:
        return sum_into(self.side_row, side_values, len(self.ineq.rows))

    def row_multipliers(self, lam: Floats, z: Floats) -> Floats:
        """Multipliers of the unscaled constraints and bounds, for the scaled objective."""
        multipliers = np.zeros(self.m + self.n)
        multipliers[self.eq.rows] = lam * self.eq.scale
        multipliers[self.ineq.rows] = self.by_row(self.side_sign * z) * self.ineq.scale
        return multipliers

    def sides_times(self, dx: Floats) -> Floats:
        """J_h · dx."""
        change = (self.ineq.matrix @ dx).take(self.side_row)
        change *= self.side_sign
        return change

    def sides_transposed_times(self, z: Floats) -> Floats:
        """J_hᵀ · z."""
        return self.ineq.transposed @ self.by_row(self.side_sign * z)

    def user_objective(self, point: Point) -> float:
        """The objective as the model states it; the interface negates a maximised one."""
        return getattr(self.nlp, "sense", 1.0) * point.f / self.objective_scale

    def objective_size(self, point: Point) -> float:
        """1 + |f|, scaled: what a possible gain in the objective is compared with.

        The 1 is less for an objective whose gradient is small at the start.
        """
        return self.objective_scale * self._least_size + abs(point.f)

    def gradient_size(self, point: Point) -> float:
        """What ∇ₓL is compared with: the objective's largest slope here, or its size if less.

        A large price on something that is not used would otherwise drown the real costs.
        """
        unit = self.objective_scale * self._objective_unit
        return min(max(largest(self.gradient), unit), unit + abs(point.f))

    def violation(self, point: Point) -> float:
        """The largest violation of a constraint, scaled or unscaled, whichever is larger."""
        excess = np.maximum(point.h, 0.0) / np.minimum(self.side_scale, 1.0)
        return max(largest(point.g / self.eq.scale), largest(excess))


def _layout(lower: Floats, upper: Floats) -> Mask:
    """Which rows are equalities, and which of the others have a lower and an upper bound."""
    is_equality = np.isfinite(lower) & (
        upper - lower <= NARROWEST_BAND * np.maximum(0.1, np.abs(lower))
    )
    return np.array(
        [is_equality, np.isfinite(lower) & ~is_equality, np.isfinite(upper) & ~is_equality]
    )
