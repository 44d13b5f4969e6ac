"""Short ways to make Pyomo components and columns from tables. No closures: models must pickle.

What grows with the network is declared over columns, with ``constraints_over`` and
``expressions_over``: one expression then stands for all the buses, or all the branches.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Constraint, Expression, Param, Var
from pyomo.core.base.component import Component
from scipy import sparse

from eciopf.cases.network import Floats, Ints
from eciopf.models.formulation.block import MissingComponent, OpfBlock
from eciopf.solvers import pyomo_internals
from eciopf.solvers.arrays import pick
from eciopf.solvers.patterns.columns import Column, column_of, replaced, sum_by

_Index = TypeVar("_Index", bound=Hashable)


def members(component: Var | Param | Expression) -> Column:
    """The column of a component's members, in their order."""
    return column_of(pyomo_internals.members_of(component))


def plus_at(column: Column, places: Ints, terms: Column) -> Column:
    """The column with each term added at its place. Several may go to one place."""
    if not len(places):
        return column
    touched, rows = np.unique(places, return_inverse=True)
    if len(touched) == len(places):
        return replaced(column, places, column[places] + terms)
    return replaced(column, touched, column[touched] + sum_by(rows, terms, len(touched)))


def product(matrix: sparse.csr_array, column: Column) -> Column:
    """``matrix @ column``."""
    entries = matrix.tocoo()
    rows, columns = (at[entries.data != 0].astype(np.int64) for at in (entries.row, entries.col))
    return sum_by(rows, entries.data[entries.data != 0] * column[columns], matrix.shape[0])


def absent(reason: str, names: str) -> dict[str, Callable[[OpfBlock], Component]]:
    """Entries of ``on_demand`` that say why a formulation lacks these components."""

    def refuse(name: str, block: OpfBlock) -> Component:
        raise MissingComponent(
            f"the formulation '{block.spec.formulation}' has no '{name}': {reason}"
        )

    return {name: partial(refuse, name) for name in names.split()}


def constraints(relations: Mapping[_Index, object]) -> Constraint:
    return Constraint(list(relations), rule=relations)


def bounded_variables(index: Iterable[Hashable], lower: ArrayLike, upper: ArrayLike) -> Var:
    variables = Var(index)
    variables.construct()
    sides = np.array([lower, upper], dtype=float)
    bounds = sides.astype(object)
    bounds[~np.isfinite(sides)] = None
    pyomo_internals.set_bounds(pyomo_internals.members_of(variables), *bounds)
    return variables


def values_of(component: Var | Param | Expression) -> Floats:
    """The values of a component's members, in their order; NaN where there is none."""
    return pyomo_internals.numbers_of(pyomo_internals.members_of(component))


def assign(variables: Var, values: ArrayLike) -> None:
    """Give each member its value, unless it is fixed."""
    listed = pyomo_internals.members_of(variables)
    free = np.flatnonzero([not variable.fixed for variable in listed])
    pyomo_internals.set_values(pick(listed, free), np.asarray(values, dtype=float)[free])


def spread(values: ArrayLike, rows: Ints, size: int, elsewhere: float = 0.0) -> Floats:
    """The values of the elements in service as a column of their whole table."""
    column = np.full(size, elsewhere)
    column[rows] = np.array(values, dtype=float)
    return column
