"""Notice how a model has changed since it was compiled, or since it was solved."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter, is_

import numpy as np
from pyomo.core import Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from eciopf.solvers import pyomo_internals
from eciopf.solvers.arrays import Floats, pick
from eciopf.solvers.autodiff.leaves import Leaves
from eciopf.solvers.autodiff.nodes import Kind, bodies_of, branch_of, number_of
from eciopf.solvers.patterns.columns import PyomoNode
from eciopf.solvers.patterns.family import are_unedited


def active_members(model: BlockData, ctype: type) -> list[ComponentData]:
    found: list[ComponentData] = []
    for component in model.component_objects(ctype, active=True):
        found += pyomo_internals.active_members_of(component)
    # A Reference lists its members a second time.
    return list(dict(zip(map(id, found), found, strict=True)).values())


def values_of(nodes: list[PyomoNode]) -> Floats:
    """The values of Params, variables or expressions of such; NaN where there is none."""
    if {ParamData, VarData}.issuperset(map(type, nodes)):
        return pyomo_internals.numbers_of(nodes)
    return np.array(list(map(number_of, nodes)))


def _identical(first: Sequence[object], second: Sequence[object]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))


def _expressions(constraints: list[ConstraintData]) -> list[object]:
    """What to compare for changes. A matrix may be edited in place, so it never compares equal."""
    try:
        return list(map(attrgetter("expr"), constraints))
    except AttributeError:
        return [object()]


class Structure:
    """What a compilation rests on: the active members, their expressions, and what was fixed.

    ``owners`` are the constraints and then the objective, ``plain`` the constraints that are not
    pending, and ``bounds`` those bounds of constraints that are not plain numbers.
    """

    def __init__(
        self,
        owners: list[ComponentData],
        plain: list[ConstraintData],
        leaves: Leaves,
        bounds: list[PyomoNode],
    ) -> None:
        self.owners, self._plain, self._leaves = owners, plain, leaves
        self._expressions = _expressions(plain)
        self.variables: list[VarData] = pick(leaves.objects, leaves.of_kind(Kind.VARIABLE))
        self.fixed: list[bool] = list(map(attrgetter("fixed"), self.variables))
        opaque = pick(leaves.objects, leaves.of_kind(Kind.OTHER))
        self._must_stay_fixed = opaque + [b for b in bounds if b.is_potentially_variable()]
        self.parameters = pick(leaves.objects, leaves.of_kind(Kind.PARAMETER)) + opaque + bounds

    def is_current(self, model: BlockData) -> bool:
        """Whether nothing but Params, bounds and fixed values has changed."""
        owners = active_members(model, Constraint) + active_members(model, Objective)
        return (
            _identical(owners, self.owners)
            and _identical(_expressions(self._plain), self._expressions)
            and self._holds_its_other_expressions()
            and list(map(attrgetter("fixed"), self.variables)) == self.fixed
            and self.fits_the_parameters()
        )

    def is_edited(self) -> bool:
        """Whether an expression is known to have been replaced, which that of a matrix never is."""
        now = _expressions(self._plain)
        is_matrix = len(now) == 1 and type(now[0]) is object
        return not (
            (is_matrix or _identical(now, self._expressions))
            and self._holds_its_other_expressions()
        )

    def _holds_its_other_expressions(self) -> bool:
        leaves = self._leaves
        return all(are_unedited(*pending) for pending in leaves.pending) and _identical(
            bodies_of(leaves.named), leaves.named_bodies
        )

    def fits_the_parameters(self) -> bool:
        """Whether each ``Expr_if`` takes the same branch, and what counted as fixed still is."""
        branches = list(map(branch_of, self._leaves.choices))
        return _identical(branches, self._leaves.branches) and all(
            node.is_fixed() for node in self._must_stay_fixed
        )


class SolvedProblem:
    """The problem as a solve saw it, to tell later whether the solve's verdict still holds.

    An optimum stays one if the feasible set shrinks around it. So new constraints that the point
    meets, tighter bounds and variables that are fixed at their values are no change.
    """

    def __init__(self, structure: Structure, tolerance: float) -> None:
        self._structure, self._tolerance = structure, tolerance
        self._parameters = values_of(structure.parameters)
        self._senses = [owner.sense for owner in structure.owners[-1:] if owner.ctype is Objective]
        self.accept_bounds()

    def accept_bounds(self) -> None:
        """Take the variables' present bounds as those that were solved."""
        self._lower, self._upper = self._ranges()

    def _ranges(self) -> tuple[Floats, Floats]:
        variables = self._structure.variables
        fixed = np.flatnonzero(list(map(attrgetter("fixed"), variables)))
        lower, upper = pyomo_internals.bounds_of(variables)
        lower[fixed] = upper[fixed] = values_of(pick(variables, fixed))
        return lower, upper

    def change_in(self, model: BlockData) -> str | None:
        """The first change that could move the optimum, in words; None if there is none."""
        structure, objectives = self._structure, active_members(model, Objective)
        members = active_members(model, Constraint) + objectives
        are_same = _identical(members, structure.owners)
        active = {} if are_same else {id(member): member for member in members}
        for owner in () if are_same else structure.owners:
            if active.pop(id(owner), None) is None:
                return f"'{owner.name}' is no longer active"
        if [objective.sense for objective in objectives] != self._senses:
            return "the objective has changed"
        if structure.is_edited() or not structure.fits_the_parameters():
            return "an expression has changed"
        for k in np.flatnonzero(values_of(structure.parameters) != self._parameters)[:1]:
            return f"'{structure.parameters[k]}' has another value"
        (lower, upper), x = self._ranges(), values_of(structure.variables)
        widened = (lower < self._lower) | (upper > self._upper)
        passed = (lower > np.maximum(x, self._lower)) | (upper < np.minimum(x, self._upper))
        for k in np.flatnonzero(widened | passed)[:1]:
            return f"'{structure.variables[k].name}' has another bound, or another fixed value"
        for added in active.values():
            level, (low, high) = number_of(added.body), np.array([added.lb, added.ub], dtype=float)
            if not np.fmax(low - level, level - high) <= self._tolerance * max(1.0, abs(level)):
                return f"'{added.name}' is new, and the point does not meet it"
        return None
