"""Take an interior point's optimum to the exact one, and factorise the conditions that hold there.

At the usual tolerance a limit that binds weakly cannot be told from one that nearly binds, and its
multiplier can be wrong severalfold. A few Newton steps on the limits that are near settle both.
All thresholds refer to the equilibrated problem.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats, Ints, Mask, join, largest, sum_into
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.result import Result
from eciopf.solvers.sensitivity.conditions import UNDETERMINED, Conditions, KktMatrix, NotRefined

# A limit is near if its slack is less than this many times its multiplier, or less than _TOUCHING.
_NEAR, _TOUCHING = 1e3, 1e-6
# Interior steps go on until no side has both a larger slack and a larger multiplier than this. Most
# optima need none, and a side that only just binds loses both slowly, so each level has a try.
_SETTLED = (np.inf, 1e-7, 1e-11)
# The errors at which the point is exact, and at which it can still be used.
_EXACT, _USABLE = 1e-12, 1e-9
# A longer step of Newton's method means that a limit which binds was left out.
_LONGEST_STEP = 0.1
_MOST_INTERIOR_STEPS, _MOST_EXACT_STEPS = 30, 8
_LEAST_SLACK, _UNKNOWN_MULTIPLIER = 1e-13, 1e-4


class _Sides(NamedTuple):
    """Bounds of rows: ``signs`` is 1 for an upper one, −1 for a lower one, 0 for an equation."""

    rows: Ints
    signs: Floats
    bounds: Floats

    def take(self, chosen: Mask) -> _Sides:
        return _Sides(self.rows[chosen], self.signs[chosen], self.bounds[chosen])

    def offsets(self, conditions: Conditions) -> Floats:
        return (conditions.values[self.rows] - self.bounds) * conditions.row_scales[self.rows]

    def move(self, conditions: Conditions, step: Floats, multipliers: Floats) -> None:
        weights = multipliers * conditions.row_scales[self.rows] / conditions.objective_scale
        by_row = sum_into(self.rows, weights, len(conditions.values))
        conditions.move_to(conditions.x + conditions.unscaled(step), by_row)


class ExactOptimum(NamedTuple):
    """An optimum at which each limit either binds or has no multiplier, with its factorised matrix.

    The matrix's unknowns are the free variables, and then the multipliers of the near ``rows``.
    ``margins`` says how far each of those is from changing over: by its multiplier if it binds,
    and by its slack if not.
    """

    conditions: Conditions
    matrix: KktMatrix
    rows: Ints
    binds: Mask
    margins: Floats

    def places(self) -> Ints:
        """Where the matrix's unknowns are in a vector of the variables and then the rows."""
        return join([self.conditions.free, len(self.conditions.x) + self.rows])

    def scales(self) -> Floats:
        """An unknown is its scaled value times this. A row that does not bind has no unknown."""
        conditions = self.conditions
        of_rows = conditions.row_scales[self.rows] * self.binds / conditions.objective_scale
        return np.append(conditions.column_scales[conditions.free], of_rows)


def exact_optimum(nlp: CompiledNLP, x: Floats, multipliers: Floats, held: Mask) -> ExactOptimum:
    """The optimum near a point. ``multipliers`` are of the constraints and then of the bounds.

    Raises:
        NotRefined: The point is not near an optimum at which Newton's method converges.
    """
    with np.errstate(all="ignore"):
        conditions = Conditions(nlp, x, multipliers, held)
        for settled in _SETTLED:
            with suppress(NotRefined):
                return _made_exact(conditions, *_binding_sides(conditions, settled))
            conditions.move_to(x, multipliers)
    raise NotRefined


def _all_sides(conditions: Conditions) -> _Sides:
    lower, upper, is_equation = conditions.lower, conditions.upper, conditions.is_equation
    kinds = is_equation, np.isfinite(lower) & ~is_equation, np.isfinite(upper) & ~is_equation
    rows = join([np.flatnonzero(kind) for kind in kinds])
    signs = np.repeat([0.0, -1.0, 1.0], [np.count_nonzero(kind) for kind in kinds])
    return _Sides(rows, signs, np.where(signs > 0, upper[rows], lower[rows]))


def _binding_sides(
    conditions: Conditions, settled: float
) -> tuple[KktMatrix, _Sides, Floats, Mask]:
    """The near sides with their matrix and multipliers, and which of them bind.

    ``s`` are the slacks and ``y`` the scaled multipliers, which have the signs of their sides.
    """
    every = _all_sides(conditions)
    signs, is_limit = every.signs, every.signs != 0
    y = (conditions.multipliers * conditions.objective_scale / conditions.row_scales)[every.rows]
    y[signs * y < 0] = 0.0
    s = np.maximum(-signs * every.offsets(conditions), _LEAST_SLACK)
    near = (s < _NEAR * np.abs(y)) | (s < _TOUCHING)
    y = np.where(near & is_limit & (y == 0), _UNKNOWN_MULTIPLIER * signs, y)
    sides = every.take(near)
    matrix = KktMatrix(conditions, sides.rows)
    for _ in range(_MOST_INTERIOR_STEPS):
        if largest(np.minimum(s, np.abs(y))[near & is_limit]) < settled:
            break
        sides.move(conditions, np.zeros(len(conditions.free)), y[near])
        dx, dy, ds = _interior_step(conditions, matrix, sides, y[near], s[near])
        # The far sides are not in the matrix, but no step may cross them.
        change = conditions.unscaled(dx)
        rise = np.append(conditions.jacobian @ change, change) * conditions.row_scales
        s[~near] = np.maximum(-signs * every.offsets(conditions), _LEAST_SLACK)[~near]
        if (crossed := ~near & (signs * rise[every.rows] > 0.9 * s)).any():
            mu = max(float(np.abs(s * y)[near & is_limit].max(initial=0.0)), 1e-20)
            y[crossed], near = (signs * mu / s)[crossed], near | crossed
            sides = every.take(near)
            matrix = KktMatrix(conditions, sides.rows)
            continue
        y[near], s[near] = y[near] + dy, s[near] + ds
        sides.move(conditions, dx, y[near])
    return matrix, sides, y[near], (~is_limit | (s < np.abs(y)))[near]


def _interior_step(
    conditions: Conditions, matrix: KktMatrix, sides: _Sides, y: Floats, s: Floats
) -> tuple[Floats, Floats, Floats]:
    """Mehrotra's step of the free variables, the multipliers and the slacks."""
    n, signs, is_limit = len(conditions.free), sides.signs, sides.signs != 0
    z, errors = (
        np.where(is_limit, signs * y, 1.0),
        np.append(conditions.dual_error(), sides.offsets(conditions)),
    )
    matrix.factor(is_limit * s / z, np.ones(len(s), dtype=bool))

    def towards(products: Floats | float) -> tuple[Floats, Floats, Floats, float]:
        step = matrix.shifted_solve(-errors - np.append(np.zeros(n), signs * products / z))
        dz = signs * step[n:]
        ds = is_limit * (products / z - s - s / z * dz)
        blocking = max(float(np.maximum(-ds / s, -dz / z).max(initial=0.0)), 1e-300)
        return step, ds, dz, min(1.0, (1 - 1e-4) / blocking)

    _, ds, dz, share = towards(0.0)
    mu = (s * z)[is_limit].mean()
    centring = (((s + share * ds) * (z + share * dz))[is_limit].mean() / mu) ** 3
    step, ds, _, share = towards(centring * mu - ds * dz)
    return share * step[:n], share * step[n:], share * ds


def _made_exact(
    conditions: Conditions, matrix: KktMatrix, sides: _Sides, y: Floats, binds: Mask
) -> ExactOptimum:
    """Newton's method on the sides that bind. One that turns out wrong changes over."""
    n, is_limit = len(conditions.free), sides.signs != 0
    step = np.zeros(n + len(y))
    for _ in range(_MOST_EXACT_STEPS):
        y = (y + step[n:]) * binds
        freed = sides.signs * y < -_EXACT
        sides.move(conditions, step[:n], y := y * ~freed)
        offsets = sides.offsets(conditions)
        binds = (binds | (sides.signs * offsets > _EXACT)) & ~freed
        error = np.append(conditions.dual_error(), offsets * binds)
        matrix.factor(np.where(binds, 0.0, 1.0), binds)
        if (size := largest(error) / max(1.0, largest(y))) <= _EXACT:
            break
        step = matrix.shifted_solve(-error)
        if not largest(step[:n]) < _LONGEST_STEP * max(
            1.0, largest(conditions.x / conditions.column_scales)
        ):
            raise NotRefined
    passed = np.maximum(conditions.lower - conditions.values, conditions.values - conditions.upper)
    if not max(size, (passed * conditions.row_scales).max(initial=0.0)) < _USABLE:
        raise NotRefined
    margins = np.where(is_limit, np.abs(np.where(binds, y, offsets)), np.inf)
    return ExactOptimum(conditions, matrix, sides.rows, binds, margins)


def refine(nlp: CompiledNLP, result: Result) -> tuple[Result, Mask, Mask]:
    """An optimal result with exact multipliers, and the masks of those that cannot be trusted.

    ``result`` is the last one that ``nlp.in_model_terms`` gave. A multiplier of a constraint or of
    a bound cannot be trusted if it is not unique, or if the refinement failed.
    """
    (n, m), x = (len(result.x), len(result.duals)), nlp.get_primals()
    x[:n], rows = result.x, nlp.n_constraints()
    own = join([np.arange(m), rows + np.arange(n)])
    multipliers = np.zeros(rows + len(x))
    multipliers[own] = np.append(result.duals, result.bound_duals)
    try:
        optimum = exact_optimum(nlp, x, multipliers, np.zeros(len(x), dtype=bool))
    except NotRefined:
        return result, np.ones(m, dtype=bool), np.ones(n, dtype=bool)
    is_doubtful, found = np.zeros(len(x) + len(multipliers), dtype=bool), optimum.conditions
    is_doubtful[optimum.places()[np.abs(optimum.matrix.null_vector()) > UNDETERMINED]] = True
    duals, bound_duals = np.split(found.multipliers[own], [m])
    exact = replace(
        result, x=found.x[:n], objective=found.objective, duals=duals, bound_duals=bound_duals
    )
    return exact, is_doubtful[len(x) + own[:m]], is_doubtful[len(x) + own[m:]]
