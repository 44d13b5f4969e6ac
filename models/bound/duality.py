"""A bound from the multipliers of a convex problem, which holds however inexact they are.

The objective at a solver's last point may lie above the optimum by the solver's tolerance. The
Lagrangian is nowhere above the objective on the feasible set, and a convex function is nowhere
below its tangent plane. So the least value of that plane within the variables' bounds is a bound.
Without the objective, a least value above zero shows that nothing is feasible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eciopf.solvers import CompiledNLP, Result
from eciopf.solvers.arrays import Floats, Ints, Mask

# A variable without a bound is followed up to this many times its size, from 1 p.u.
REACH = 1e3


class Layout(NamedTuple):
    """Where the cones |S|² − w·ℓ ≤ 0 and their ℓ are, and which variables are in p.u."""

    cones: Ints
    currents: Ints
    is_per_unit: Mask


def dual_bound(nlp: CompiledNLP, result: Result, layout: Layout, with_objective: bool) -> float:
    """The least value of the Lagrangian's tangent plane at the result; −inf if there is none."""
    lower, upper = nlp.primals_lb(), nlp.primals_ub()
    x = _inside_cones(nlp, np.clip(result.x, lower, upper), layout)
    nlp.set_primals(x)
    sides = np.where(result.duals > 0, nlp.constraints_ub(), nlp.constraints_lb())
    rows = np.flatnonzero(np.isfinite(sides))
    excess = nlp.evaluate_constraints() - sides
    # A cone is a convex set, but its function is not convex. The plane through the apex bounds it.
    excess[layout.cones] *= 2
    jacobian = nlp.evaluate_jacobian().tocsr()
    level, gradient = result.duals[rows] @ excess[rows], jacobian[rows].T @ result.duals[rows]
    if with_objective:
        level, gradient = level + nlp.evaluate_objective(), gradient + nlp.evaluate_grad_objective()

    distance = np.where(gradient > 0, x - lower, upper - x)
    # The size of a user's variable is also the change that moves some constraint by 1.
    effect = abs(jacobian).max(axis=0).toarray().ravel() if len(sides) else np.zeros(len(x))
    unit = np.where(layout.is_per_unit | (effect == 0), 1.0, np.maximum(1 / effect, 1.0))
    reach = REACH * np.maximum(np.abs(x), unit)
    distance = np.where(layout.is_per_unit | np.isinf(distance), np.fmin(distance, reach), distance)
    bound = float(level - np.abs(gradient) @ distance)
    return bound if np.isfinite(bound) else -np.inf


def _inside_cones(nlp: CompiledNLP, x: Floats, layout: Layout) -> Floats:
    """The point with each ℓ raised as far as its cone needs."""
    nlp.set_primals(x)
    excess = nlp.evaluate_constraints()[layout.cones]
    rows, columns = layout.cones[excess > 0], layout.currents[excess > 0]
    if len(rows):
        x = x.copy()
        x[columns] -= excess[excess > 0] / np.ravel(nlp.evaluate_jacobian().tocsr()[rows, columns])
    return x
