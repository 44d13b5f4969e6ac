"""Solve the relaxation of a model, for a bound on its objective or a proof of infeasibility."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from eciopf.models.bound.duality import Layout, dual_bound
from eciopf.models.bound.relaxation import NoBound, Relaxation
from eciopf.models.formulation.objectives import active_objective
from eciopf.models.results.solution import Solution
from eciopf.models.solver_choice import Deadline
from eciopf.models.verification import VERIFICATION_TOLERANCE
from eciopf.solvers import CompiledNLP, ModelError, Result, Status, solve_nlp
from eciopf.solvers.garbage import paused_gc

# A relaxation has many equally good points, and settles on one sooner with all its limits.
_OPTIONS = {"tol": 1e-7, "max_iter": 300, "limits": "all"}
# Round-off can keep a large relaxation from that tolerance. The bound is true at any, only weaker.
_SECOND_TRY = _OPTIONS | {"tol": 1e-6}
# A verified point may miss its constraints, and so lie below the bound by this share.
_OVERSHOOT = 1e-4
_NEAR = 1e-4


def with_bound(solution: Solution, model: BlockData, deadline: Deadline) -> Solution:
    """The solution with its bound and its gap, or with a note that says why it has none."""
    began = time.perf_counter()
    try:
        solution = _bounded(solution, model, deadline)
    except NoBound as reason:
        solution = replace(solution, bound_note=str(reason))
    return replace(solution, seconds=solution.seconds | {"bound": time.perf_counter() - began})


def is_proven_infeasible(model: BlockData, deadline: Deadline) -> bool:
    """Whether even the relaxation has no point."""
    try:
        with paused_gc(), np.errstate(all="ignore"):
            relaxation = Relaxation(model)
            relaxation.minimise_violation()
            result, least = _solve(relaxation, deadline)
    except NoBound:
        return False
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result.status in (Status.OPTIMAL, Status.INFEASIBLE) and least > VERIFICATION_TOLERANCE


def bound_of(model: BlockData, deadline: Deadline) -> tuple[float, str | None]:
    """A value that the objective cannot pass, and a note of what was left out for it.

    Raises:
        NoBound: There is none, for the reason that it gives.
    """
    if (objective := active_objective(model)) is None:
        raise NoBound("the model has no objective")
    with paused_gc(), np.errstate(all="ignore"):
        relaxation = Relaxation(model)
        relaxation.take_objective(objective)
        result, least = _solve(relaxation, deadline)
        if result.status is Status.ITERATION_LIMIT and not _is_useful(result, least):
            result, least = _solve(relaxation, deadline, _SECOND_TRY)
    if not _is_useful(result, least):
        raise NoBound(f"the relaxation was not solved ({result.status.replace('_', ' ')})")
    return int(objective.sense) * least, _left_out(relaxation)


def _is_useful(result: Result, least: float) -> bool:
    """The bound is true wherever the solver stops, and of use if that is near the optimum."""
    is_near = math.isclose(least, result.objective, rel_tol=_NEAR)
    is_solved = result.status is Status.OPTIMAL or (is_near and result.status != Status.INFEASIBLE)
    return is_solved and least != -math.inf


def _bounded(solution: Solution, model: BlockData, deadline: Deadline) -> Solution:
    bound, note = bound_of(model, deadline)
    sense = int(cast(ObjectiveData, active_objective(model)).sense)
    least = sense * bound
    found = sense * solution.objective
    if least - found > _OVERSHOOT * max(1.0, abs(found)):
        raise NoBound("the relaxation is worse than the solution, which misses its constraints")
    least = min(least, found)
    gap = (found - least) / abs(found) if found else math.inf if least else 0.0
    lower, upper = (least, None) if sense > 0 else (None, -least)
    return replace(solution, lower_bound=lower, upper_bound=upper, gap=gap, bound_note=note)


def _solve(
    relaxation: Relaxation, deadline: Deadline, options: Mapping[str, object] = _OPTIONS
) -> tuple[Result, float]:
    """The result and its dual bound, which is on the violation if the result is infeasible."""
    try:
        nlp = CompiledNLP(relaxation.model, lift_sums=True)
    except ModelError as error:
        raise NoBound(f"the relaxation cannot be solved: {error}") from None
    if not nlp.n_primals():
        raise NoBound("the model has no free variable")
    result = solve_nlp(nlp, deadline.limit(options))
    rows = {id(row): k for k, row in enumerate(nlp.get_pyomo_constraints())}
    columns = {id(variable): k for k, variable in enumerate(nlp.get_pyomo_variables())}
    cones = np.array([rows[id(cone)] for cone, _ in relaxation.cones], dtype=np.int64)
    currents = np.array([columns[id(current)] for _, current in relaxation.cones], dtype=np.int64)
    copies = map(id, relaxation.model.copies.values())
    is_per_unit = np.arange(nlp.n_primals()) < len(columns)  # the others are the compiler's
    is_per_unit[[columns[key] for key in copies if key in columns]] = False
    layout = Layout(cones, currents, is_per_unit)
    return result, dual_bound(nlp, result, layout, result.status is not Status.INFEASIBLE)


def _left_out(relaxation: Relaxation) -> str | None:
    names = list(dict.fromkeys(f"'{c.parent_component().name}'" for c in relaxation.left_out))
    if not names:
        return None
    listed = ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
    return f"left out as not provably convex: {listed}"
