"""Take an interior point's optimum to the exact one, and factorise the conditions that hold there.

At the usual tolerance a limit that binds weakly cannot be told from one that nearly binds, and its
multiplier can be wrong severalfold. A few Newton steps on the limits that are near settle both.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from eciopf.solvers.arrays import Floats, Ints, Mask, Pattern, join, largest
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.kkt.factorisations import PivotingLDL
from eciopf.solvers.result import Result

# All of these refer to the equilibrated problem.
# The shift of the matrix's diagonal. An eigenvalue below it counts as zero.
_SHIFT = 1e-11
# A limit is near if its slack is less than this many times its multiplier, or less than _TOUCHING.
_NEAR, _TOUCHING = 1e3, 1e-6
# The interior steps end when no side has both a larger slack and a larger multiplier. A side that
# only just binds loses them slowly, so the second level is for when the first was too early.
_SETTLED = (1e-6, 1e-11)
# The errors at which the point is exact, and at which it can still be used.
_EXACT, _USABLE = 1e-12, 1e-9
_MOST_INTERIOR_STEPS, _MOST_EXACT_STEPS, _MOST_CORRECTIONS = 25, 8, 8
# A vector with more than this share in the matrix's null space is not determined.
UNDETERMINED = 1e-6


class NotRefined(Exception):
    """Newton's method did not converge from the given point."""


class _System:
    """The matrix [H, Aᵀ; A, −D] of some rows, scaled, with its factors."""

    def __init__(self, hessian: sparse.coo_array, rows: sparse.coo_array) -> None:
        self._n, size = hessian.shape[0], sum(rows.shape)
        self._in_triangle = hessian.row >= hessian.col
        self._pattern = Pattern(
            join([hessian.row[self._in_triangle], self._n + rows.row, np.arange(size)]),
            join([hessian.col[self._in_triangle], rows.col, np.arange(size)]),
            (size, size),
        )
        self._diagonal = self._pattern.indptr[1:] - 1
        self.shift = np.where(np.arange(size) < self._n, _SHIFT, -_SHIFT)
        self._lower, self._factors = self._pattern.matrix(), PivotingLDL(self._pattern)

    def factor(self, hessian: Floats, rows: Floats, damping: Floats) -> None:
        entries = [hessian[self._in_triangle], rows, np.zeros(self._n), -damping]
        self._lower.data[:] = self._pattern.collect(np.concatenate(entries))
        values = self._lower.data.copy()
        values[self._diagonal] += self.shift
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


class ExactOptimum:
    """An optimum of ``nlp`` at which each limit either binds or has no multiplier.

    *Rows* are the constraints and then the variables, and their ``multipliers`` are those of a
    ``Result``. The ``held`` variables keep their values. ``solve`` works on vectors that have an
    entry for each variable and then for each row.

    Raises:
        NotRefined: The point is not near an optimum at which Newton's method converges.
    """

    def __init__(self, nlp: CompiledNLP, x: Floats, multipliers: Floats, held: Mask) -> None:
        self._nlp, self._free = nlp, np.flatnonzero(~held)
        self.lower = np.concatenate(
            [nlp.constraints_lb(), np.where(held, -np.inf, nlp.primals_lb())]
        )
        self.upper = np.concatenate(
            [nlp.constraints_ub(), np.where(held, np.inf, nlp.primals_ub())]
        )
        is_limited = np.isfinite(self.lower) | np.isfinite(self.upper)
        self._jacobian = self._hessian = None
        for self._settled in _SETTLED:
            self.x, self.multipliers = x.copy(), multipliers * is_limited
            with np.errstate(all="ignore"), suppress(NotRefined):
                self._evaluate()
                self._choose_scales()
                self._settle_the_limits()
                self._make_exact()
                return
        raise NotRefined

    def _evaluate(self) -> None:
        nlp = self._nlp
        nlp.set_primals(self.x)
        nlp.set_obj_factor(1.0)
        nlp.set_duals(self.multipliers[: nlp.n_constraints()])
        self.values = np.concatenate([nlp.evaluate_constraints(), self.x])
        self.gradient = nlp.evaluate_grad_objective()
        self._jacobian = self.jacobian = nlp.evaluate_jacobian(self._jacobian)
        self._hessian = self.hessian = nlp.evaluate_hessian_lag(self._hessian)

    def _choose_scales(self) -> None:
        """Ruiz's equilibration of the Jacobian, so that the thresholds do not depend on units."""
        jacobian, (m, n) = self.jacobian, self.jacobian.shape
        is_free = np.zeros(n, dtype=bool)
        is_free[self._free] = True
        sizes, rows, columns = np.abs(jacobian.data) * is_free[jacobian.col], np.ones(m), np.ones(n)
        for _ in range(5):
            scaled = sizes * rows[jacobian.row] * columns[jacobian.col]
            for scales, places in ((rows, jacobian.row), (columns, jacobian.col)):
                most = np.zeros(len(scales))
                np.maximum.at(most, places, scaled)
                scales /= np.sqrt(np.where(most > 1e-30, most, 1.0))
        self._row_scales, self._column_scales = np.concatenate([rows, 1 / columns]), columns
        hessian = self.hessian
        curvature = (
            hessian.data * (is_free * columns)[hessian.row] * (is_free * columns)[hessian.col]
        )
        size = max(largest((self.gradient * columns)[self._free]), 1e-3 * largest(curvature))
        self._objective_scale = 1 / (size or 1.0)

    def _choose_rows(self, rows: Ints) -> None:
        """The matrix gets these rows. One may be there twice, for its two sides."""
        self.rows, (m, n), jacobian = rows, self.jacobian.shape, self.jacobian
        place = np.full(n, -1)
        place[self._free] = np.arange(len(self._free))
        numbered = sparse.csr_array(
            (
                1.0 + np.arange(jacobian.nnz + n),
                (join([jacobian.row, m + np.arange(n)]), join([jacobian.col, np.arange(n)])),
            ),
            shape=(m + n, n),
        )[rows].tocoo()
        kept = place[numbered.col] >= 0
        at, columns = numbered.row[kept], numbered.col[kept]
        self._entries = numbered.data[kept].astype(np.int64) - 1
        self._entry_scales = self._row_scales[rows][at] * self._column_scales[columns]
        shape = len(rows), len(self._free)
        self._matrix = sparse.coo_array((self._entry_scales.copy(), (at, place[columns])), shape)
        hessian = self.hessian
        self._curved = np.flatnonzero((place[hessian.row] >= 0) & (place[hessian.col] >= 0))
        first, second = hessian.row[self._curved], hessian.col[self._curved]
        self._curvature_scales = (
            self._objective_scale * self._column_scales[first] * self._column_scales[second]
        )
        pattern = sparse.coo_array(
            (self._curvature_scales, (place[first], place[second])), (shape[1],) * 2
        )
        self._system = _System(pattern, self._matrix)

    def _factor(self, damping: Floats, kept: Mask | None = None) -> None:
        data = np.concatenate([self.jacobian.data, np.ones(len(self.x))])[self._entries]
        data *= self._entry_scales if kept is None else self._entry_scales * kept[self._matrix.row]
        self._system.factor(self.hessian.data[self._curved] * self._curvature_scales, data, damping)

    def _dual_error(self) -> Floats:
        m = self.jacobian.shape[0]
        error = self.gradient + self.jacobian.T @ self.multipliers[:m] + self.multipliers[m:]
        return (self._objective_scale * self._column_scales * error)[self._free]

    def _move(self, step: Floats, scaled_multipliers: Floats) -> None:
        self.x[self._free] += step * self._column_scales[self._free]
        weights = scaled_multipliers * self._row_scales[self.rows] / self._objective_scale
        self.multipliers = np.bincount(self.rows, weights, len(self.values))
        self._evaluate()

    def _settle_the_limits(self) -> None:
        """Mehrotra's steps, on the equations and the near sides, until each side has decided."""
        width = (self.upper - self.lower) * self._row_scales
        self.is_equation = width <= 1e-9
        equations = np.flatnonzero(self.is_equation)
        ends = [
            np.flatnonzero(np.isfinite(b) & ~self.is_equation) for b in (self.lower, self.upper)
        ]
        rows, signs = join(ends), np.repeat([-1.0, 1.0], [len(end) for end in ends])
        bounds, scales = (
            np.where(signs > 0, self.upper[rows], self.lower[rows]),
            self._row_scales[rows],
        )

        def slacks() -> Floats:
            return signs * (bounds - self.values[rows]) * scales

        scaled = self.multipliers * self._objective_scale / self._row_scales
        y, z, s = scaled[equations], np.maximum(signs * scaled[rows], 0.0), slacks()
        near = (s < _NEAR * z) | (s < _TOUCHING)
        z, s = np.where(near & (z == 0), 1e-4, z), np.maximum(s, 1e-13)
        count, chosen = len(equations), np.zeros(0, np.int64)
        for number in range(_MOST_INTERIOR_STEPS):
            if not number or np.count_nonzero(near) > len(chosen):
                chosen = np.flatnonzero(near)
                self._choose_rows(join([equations, rows[chosen]]))
                self._move(np.zeros(len(self._free)), np.concatenate([y, (signs * z)[chosen]]))
            sign, slack, dual = signs[chosen], s[chosen], z[chosen]
            missed = (self.values - self.lower)[equations] * self._row_scales[equations]
            dx, dy, ds, dz, is_active = self._interior_step(
                missed, sign, slack, dual, slack - slacks()[chosen]
            )
            share = (
                1.0
                if is_active is not None
                else _longest(np.concatenate([slack, dual]), np.concatenate([ds, dz]))
            )
            # The far sides are not in the matrix, but no step may cross them.
            full = np.zeros(len(self.x))
            full[self._free] = dx * self._column_scales[self._free]
            s[~near] = slacks()[~near]
            change = -signs * scales * np.concatenate([self.jacobian @ full, full])[rows]
            if len(crossed := np.flatnonzero(~near & (s + share * change < 0.1 * s))):
                s[crossed] = np.maximum(s[crossed], 1e-13)
                near[crossed], z[crossed] = (
                    True,
                    max(float(slack @ dual), 1e-20) / (len(slack) or 1) / s[crossed],
                )
                continue
            y, s[chosen], z[chosen] = y + share * dy, slack + share * ds, dual + share * dz
            self._move(share * dx, np.concatenate([y, (signs * z)[chosen]]))
            if is_active is not None:
                break
        else:
            is_active = (s < z)[chosen]
        self.signs = np.concatenate([np.zeros(count), signs[chosen]])
        self.is_active = np.concatenate([np.ones(count, dtype=bool), is_active])
        self._scaled = np.concatenate([y, (signs * z)[chosen]])

    def _interior_step(
        self, missed: Floats, sign: Floats, s: Floats, z: Floats, slack_error: Floats
    ) -> tuple[Floats, Floats, Floats, Floats, Mask | None]:
        """The steps of x, y, s and z; and which sides bind, once the predictor settles them all."""
        n, count, dual_error = len(self._free), len(missed), self._dual_error()
        self._factor(np.concatenate([np.zeros(count), s / z]))

        def towards(products: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            sides = sign * (s - products / z - slack_error)
            step = self._system.shifted_solve(np.concatenate([-dual_error, -missed, sides]))
            dz = sign * step[n + count :]
            return step[:n], step[n : n + count], products / z - s - s / z * dz, dz

        dx, dy, ds, dz = towards(np.zeros(len(s)))
        is_active = (s + ds) * z < (z + dz) * s  # Tapia's indicators, which no unit changes
        left = np.where(is_active, s + ds, z + dz)
        if (
            largest(left) < self._settled
            and (np.where(is_active, z + dz, s + ds) > -self._settled).all()
        ):
            return dx, dy, ds, dz, is_active
        share = _longest(np.concatenate([s, z]), np.concatenate([ds, dz]))
        mu = s @ z / len(s)
        centring = ((s + share * ds) @ (z + share * dz) / len(s) / mu) ** 3
        return *towards(centring * mu - ds * dz), None

    def _make_exact(self) -> None:
        """Newton's method on the equations and the sides that bind. Its last factors are kept."""
        rows, n = self.rows, len(self._free)
        bounds = np.where(self.signs > 0, self.upper[rows], self.lower[rows])
        scaled, step = self._scaled, np.zeros(n + len(rows))
        for _ in range(_MOST_EXACT_STEPS):
            scaled = (scaled + step[n:]) * self.is_active
            self._move(step[:n], scaled)
            offsets = (self.values[rows] - bounds) * self._row_scales[rows]
            # How far each side is from changing over: its multiplier if it binds, else its slack.
            self.margins = self.signs * np.where(self.is_active, scaled, -offsets)
            self.margins[self.signs == 0] = np.inf
            wrong = self.margins < -_EXACT
            if (wrong & self.is_active).any():
                self._move(np.zeros(n), scaled := scaled * ~wrong)
            self.is_active ^= wrong
            error = np.concatenate([self._dual_error(), offsets * self.is_active])
            self._factor(1.0 * ~self.is_active, self.is_active)
            if (size := largest(error) / max(1.0, largest(scaled))) <= _EXACT:
                break
            step = self._system.shifted_solve(-error)
        passed = np.maximum(self.lower - self.values, self.values - self.upper) * self._row_scales
        if not max(size, passed.max(initial=0.0), -self.margins.min(initial=0.0)) < _USABLE:
            raise NotRefined

    @cached_property
    def places(self) -> Ints:
        """Where the matrix's unknowns are in a vector of the variables and then the rows."""
        return join([self._free, len(self.x) + self.rows])

    @cached_property
    def scales(self) -> Floats:
        """An unknown is its scaled value times this. A row that does not bind has none."""
        of_rows = self._row_scales[self.rows] * self.is_active / self._objective_scale
        return np.concatenate([self._column_scales[self._free], of_rows])

    def scaled(self, matrix: sparse.csr_array, is_right_side: bool) -> sparse.csr_array:
        """Rows over the variables and the rows, as rows over the matrix's unknowns."""
        factors = self.scales * (self._objective_scale if is_right_side else 1.0)
        return sparse.csr_array(matrix[:, self.places] @ sparse.diags_array(factors))

    def slack_scale(self, side: int) -> float:
        return float(self._row_scales[self.rows[side]])

    def solve(self, right_side: Floats) -> Floats:
        return self._system.solve(right_side)

    def undetermined_part(self, vector: Floats) -> Floats:
        """The projection on the null space: where the point or its multipliers are not unique."""
        for _ in range(4):
            vector = self._system.shifted_solve(self._system.shift * vector)
            if largest(vector) < UNDETERMINED**2:
                break
        return vector

    @cached_property
    def null_vector(self) -> Floats:
        """A random one, which almost surely meets whatever is not orthogonal to the null space."""
        return self.undetermined_part(
            np.random.default_rng(0).uniform(1, 2, len(self.places))
            * np.random.default_rng(1).choice([-1, 1], len(self.places))
        )


def _longest(levels: Floats, changes: Floats) -> float:
    """The share of a step that keeps the levels positive."""
    return min(1.0, (1 - 1e-4) / max(float((-changes / levels).max(initial=0.0)), 1e-300))


def refine(nlp: CompiledNLP, result: Result) -> tuple[Result, Mask, Mask]:
    """An optimal result with exact multipliers, and the masks of those that cannot be trusted.

    ``result`` is the last one that ``nlp.in_model_terms`` gave. A multiplier of a constraint or of
    a bound cannot be trusted if it is not unique, or if the refinement failed.
    """
    (n, m), x = (len(result.x), len(result.duals)), nlp.get_primals()
    x[:n], rows = result.x, nlp.n_constraints()
    own = join([np.arange(m), rows + np.arange(n)])
    multipliers = np.zeros(rows + len(x))
    multipliers[own] = np.concatenate([result.duals, result.bound_duals])
    try:
        optimum = ExactOptimum(nlp, x, multipliers, np.zeros(len(x), dtype=bool))
    except NotRefined:
        return result, np.ones(m, dtype=bool), np.ones(n, dtype=bool)
    is_doubtful = np.zeros(len(x) + len(multipliers), dtype=bool)
    is_doubtful[optimum.places[np.abs(optimum.null_vector) > UNDETERMINED]] = True
    duals, bound_duals = np.split(optimum.multipliers[own], [m])
    exact = replace(
        result,
        x=optimum.x[:n],
        duals=duals,
        bound_duals=bound_duals,
        objective=nlp.evaluate_objective(),
    )
    return exact, *np.split(is_doubtful[len(x) + own], [m])
