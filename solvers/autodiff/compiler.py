"""Compile a Pyomo model into a vector function."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData

from eciopf.solvers import pyomo_internals
from eciopf.solvers.arrays import Floats, Ints, pick
from eciopf.solvers.autodiff.changes import Structure, active_members, values_of
from eciopf.solvers.autodiff.function import VectorFunction
from eciopf.solvers.autodiff.leaves import Leaves
from eciopf.solvers.autodiff.nodes import (
    Kind,
    Nodes,
    Unsupported,
    as_list,
    number_of,
)
from eciopf.solvers.autodiff.walk import Walk
from eciopf.solvers.errors import ModelError
from eciopf.solvers.patterns.columns import Numbers, PyomoNode
from eciopf.solvers.patterns.family import by_family

if TYPE_CHECKING:
    from eciopf.solvers.autodiff.internal import ExtendedFunction

_DEEPEST_NESTING = 100_000


@contextmanager
def deep_recursion() -> Iterator[None]:
    """The walks recurse, and expressions may be nested far deeper than Python allows."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEEPEST_NESTING))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _refuse_unknown_components(model: object) -> None:
    """SOS, logical and disjunctive constraints would otherwise be dropped without a word."""
    if not isinstance(model, BlockData):
        raise ModelError(f"a model is a ConcreteModel or a Block, not {type(model).__name__}")
    if not model.is_constructed():
        raise ModelError(f"'{model.name}' is abstract: solve its create_instance()")
    if not model.active:
        raise ModelError(f"'{model.name}' is deactivated")
    for ctype in model.collect_ctypes() - {Block, Constraint, Objective, Suffix}:
        if ctype.__name__ in ("DerivativeVar", "Integral"):
            for component in model.component_objects(ctype, active=True):
                raise ModelError(f"'{component.name}' is a {ctype.__name__}: discretise the model")
        if issubclass(ctype, ActiveComponent):
            for component in model.component_data_objects(ctype, active=True):
                raise ModelError(
                    f"'{component.name}' is a {ctype.__name__}, which this solver cannot take: "
                    "transform it into smooth constraints, or deactivate it"
                )


def _bounded_expression(constraint: ConstraintData) -> tuple[PyomoNode, PyomoNode, PyomoNode]:
    try:
        return constraint.to_bounded_expression()
    except AttributeError:  # a row of a MatrixConstraint holds no expression
        return constraint.lower, constraint.body, constraint.upper
    except ValueError as error:
        raise ModelError(str(error)) from None


class _Bounds:
    """One side of the constraints' bounds; those that hold a Param are read again each time."""

    def __init__(self, constraints: list[ConstraintData], missing: float) -> None:
        self._constraints, self._missing = constraints, missing
        self._values = np.full(len(constraints), missing)
        self._mutable: dict[int, PyomoNode] = {}

    def set(self, rows: Ints, bounds: Nodes) -> None:
        if isinstance(bounds, Numbers):
            self._values[rows] = bounds.values
            return
        for row, bound in zip(rows.tolist(), as_list(bounds), strict=True):
            if isinstance(bound, int | float):
                self._values[row] = bound
            elif bound is not None:
                self._mutable[row] = bound

    def read(self) -> Floats:
        values = self._values.copy()
        values[list(self._mutable)] = list(map(number_of, self._mutable.values()))
        for row in np.flatnonzero(np.isnan(values) | (values == -self._missing))[:1]:
            side = "lower" if self._missing < 0 else "upper"
            fault = "has no value" if np.isnan(values[row]) else f"is {values[row]}"
            raise ModelError(f"the {side} bound of '{self._constraints[row].name}' {fault}")
        return values

    def parameters(self) -> dict[int, PyomoNode]:
        """The bounds that are not plain numbers, by row."""
        return {row: b for row, b in self._mutable.items() if not isinstance(b, np.generic)}


class CompiledModel:
    """The active constraints of a model, then its objective, as rows of one function.

    If the model needs internal variables, the function is also ``extended``. The parameters and
    fixed variables that ``is_varied`` picks are ``varied``: they follow as further variables.
    """

    def __init__(
        self,
        model: BlockData,
        lift_sums: bool,
        is_varied: Callable[[PyomoNode], bool] | None = None,
    ) -> None:
        _refuse_unknown_components(model)
        self.model = model
        self.constraints = active_members(model, Constraint)
        self._objectives = active_members(model, Objective)
        if len(self._objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in self._objectives[:5])
            raise ModelError(f"more than one objective is active ({names}): deactivate all but one")
        self.objective = self._objectives[0] if self._objectives else None
        self._owners = self.constraints + self._objectives
        self._lower = _Bounds(self.constraints, -np.inf)
        self._upper = _Bounds(self.constraints, np.inf)
        is_pending = pyomo_internals.are_pending(self.constraints)
        self._plain = pick(self.constraints, np.flatnonzero(~is_pending))
        bodies: list[PyomoNode] = list(self.constraints)  # a pending one stands for its body
        self._take_plain(np.flatnonzero(~is_pending), bodies)
        self._take_pending(np.flatnonzero(is_pending))
        bodies.append(0.0 if self.objective is None else self.objective)

        self._leaves = leaves = Leaves(lift_sums, is_varied is not None)
        walk = self._walk(bodies)
        self.mutable_bounds = self._lower.parameters(), self._upper.parameters()
        bounds = [bound for side in self.mutable_bounds for bound in side.values()]
        self.structure = Structure(self._owners, self._plain, leaves, bounds)
        inputs, is_fixed = leaves.of_kind(Kind.VARIABLE), np.array(self.structure.fixed, dtype=bool)
        self.variable_inputs: Ints = inputs[~is_fixed]
        self.variables = pick(leaves.objects, self.variable_inputs)
        self._given = np.concatenate([leaves.of_kind(Kind.PARAMETER, Kind.OTHER), inputs[is_fixed]])
        leaves.end_numbering()
        free = np.ones(len(leaves.objects), dtype=bool)
        chosen = [] if is_varied is None else map(is_varied, pick(leaves.objects, self._given))
        self.varied_inputs = self._given[np.flatnonzero(list(chosen))]
        self.varied = pick(leaves.objects, self.varied_inputs)
        free[self._given], free[self.varied_inputs] = False, True
        self.extended: ExtendedFunction | None = None
        if walk.internal:
            from eciopf.solvers.autodiff.internal import ExtendedFunction  # few models need it

            self.extended = ExtendedFunction(walk, leaves, free, bodies, self._owners)
            self.variable_inputs = np.concatenate([self.variable_inputs, self.extended.inputs])
        self.variable_inputs = np.concatenate([self.variable_inputs, self.varied_inputs])
        self.function: VectorFunction = self.extended or walk.functions(free)[0]

    def _take_plain(self, rows: Ints, bodies: list[PyomoNode]) -> None:
        triples = list(map(_bounded_expression, self._plain))
        for row, (_, body, _) in zip(rows.tolist(), triples, strict=True):
            if body is None:
                raise ModelError(f"the Constraint '{self.constraints[row].name}' has no expression")
            bodies[row] = body
        self._lower.set(rows, [triple[0] for triple in triples])
        self._upper.set(rows, [triple[2] for triple in triples])

    def _take_pending(self, rows: Ints) -> None:
        for family, positions, places in by_family(pick(self.constraints, rows)):
            for bounds, column in ((self._lower, family.lower), (self._upper, family.upper)):
                if column is not None:
                    bounds.set(rows[positions], column[places])

    def _walk(self, bodies: list[PyomoNode]) -> Walk:
        leaves = self._leaves
        try:
            with deep_recursion(), np.errstate(all="ignore"):
                walk = Walk(bodies, leaves)
        except Unsupported as error:
            raise ModelError(f"'{self._owners[error.position].name}' uses {error}") from None
        for named, body in zip(leaves.named, leaves.named_bodies, strict=True):
            if body is None:
                raise ModelError(f"the Expression '{named.name}' has no value")
        return walk

    def is_current(self) -> bool:
        """Whether nothing but Params, bounds and fixed values changed since the compilation."""
        _refuse_unknown_components(self.model)
        return self.structure.is_current(self.model)

    def read_inputs(self) -> Floats:
        """The input vector, holding the present Params and fixed values."""
        inputs = np.zeros(len(self._leaves.objects))
        given = pick(self._leaves.objects, self._given)
        values = values_of(given)
        for position in np.flatnonzero(np.isnan(values))[:1]:
            raise ModelError(f"'{given[position]}' is fixed or a parameter, but has no value")
        inputs[self._given] = values
        return inputs

    def read_variables(self) -> tuple[Floats, Floats, Floats]:
        """Values (0 where there is none), lower bounds and upper bounds."""
        domains = {id(variable.domain): variable for variable in self.variables}
        for variable in domains.values():
            if not variable.is_continuous():
                raise ModelError(f"'{variable.name}' is an integer variable: fix it or relax it")
        try:
            lower, upper = pyomo_internals.bounds_of(self.variables)
        except ValueError as error:  # Pyomo names the variable, or the Param without a value
            raise ModelError(" ".join(str(error).split())) from None
        values = pyomo_internals.numbers_of(self.variables)
        return np.where(np.isnan(values), 0.0, values), lower, upper

    def read_constraint_bounds(self) -> tuple[Floats, Floats]:
        return self._lower.read(), self._upper.read()
