"""The members of a component that one column describes, and the components made of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from operator import is_
from typing import NamedTuple, SupportsIndex

import numpy as np
from pyomo.core import Constraint, Expression
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.set import SetData

from eciopf.solvers import pyomo_internals
from eciopf.solvers.arrays import Ints, Mask, groups, pick
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.patterns.columns import (
    Column,
    Lookup,
    PyomoNode,
    Relation,
    Stacker,
    choose,
    column_of,
)

# Making a few expressions at once costs little more than making one. Whoever has asked for an
# eighth of them is likely to want them all, and they are made faster in one go.
_LOT, _SHARE_IN_LOTS = 16, 1 / 8
_FAMILY = "_eciopf_family"


class Family(Mapping[Hashable, PyomoNode]):
    """The declared expression of each member by its index, made when it is first asked for.

    A clone of the model gets a family of its own. A pickle holds a plain dictionary, so that no
    stored model depends on these classes.
    """

    lower: Column | None
    body: Column | None
    upper: Column | None

    def __init__(self, indices: list[Hashable], pattern: Column | Relation) -> None:
        if len(indices) != pattern.size:
            raise ValueError(f"{len(indices)} indices do not fit {pattern.size} rows")
        self.indices, self.pattern = indices, pattern
        self.made: dict[Hashable, PyomoNode] = {}
        # Without a body, the rows are not alike enough to be compiled together.
        parts = pattern.bounded() if isinstance(pattern, Relation) else (None, pattern, None)
        self.lower, self.body, self.upper = parts or (None, None, None)

    @cached_property
    def _row(self) -> dict[Hashable, int]:
        return dict(zip(self.indices, range(len(self.indices)), strict=True))

    def rows_of(self, indices: list[Hashable]) -> Ints:
        if indices == self.indices:
            return np.arange(len(indices))
        return np.array(list(map(self._row.__getitem__, indices)), np.int64)

    def __getitem__(self, index: Hashable) -> PyomoNode:
        if index not in self.made:
            first, size = self._row[index] // _LOT * _LOT, len(self.indices)
            wants_all = len(self.made) > _SHARE_IN_LOTS * size
            rows = np.arange(size) if wants_all else np.arange(first, min(first + _LOT, size))
            with paused_gc():
                trees = self.pattern[rows].trees()
            for other, tree in zip(pick(self.indices, rows), trees, strict=True):
                self.made.setdefault(other, tree)
        return self.made[index]

    def __contains__(self, index: object) -> bool:
        return index in self._row

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.indices)

    def __len__(self) -> int:
        return len(self.indices)

    def __deepcopy__(self, memo: dict[int, object]) -> Family:
        memo[id(self)] = copy = Family.__new__(Family)
        shared = {name: vars(self)[name] for name in ("indices", "_row") if name in vars(self)}
        own = {name: deepcopy(x, memo) for name, x in vars(self).items() if name not in shared}
        vars(copy).update(shared | own)
        return copy

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return dict, (), None, None, iter(self.items())


def constraints_over(indices: Iterable[Hashable], relation: Relation) -> Constraint:
    """An indexed Constraint with a member for each row of the relation."""
    return _filled(Constraint, indices, relation)


def expressions_over(indices: Iterable[Hashable], column: Column) -> Expression:
    """An indexed Expression with a member for each row of the column."""
    return _filled(Expression, indices, column)


def _filled(
    ctype: type, indices: Iterable[Hashable], pattern: Column | Relation
) -> Constraint | Expression:
    family = Family(list(indices), pattern)
    is_pending = family.body is not None and not isinstance(pattern, Lookup)
    if not (is_pending and pyomo_internals.USES_PRIVATE_NAMES):
        family.made = dict(zip(family.indices, pattern.trees(), strict=True))
    index = indices if isinstance(indices, SetData) else family.indices
    contents = family.made or family
    component = pyomo_internals.new_component(ctype, index, contents, is_pending)
    setattr(component, _FAMILY, family)
    return component


def declared_in(component: Constraint | Expression) -> Mapping[Hashable, PyomoNode]:
    """The expression of each member, to tell it later from a replacement."""
    family = getattr(component, _FAMILY, None)
    return {index: member.expr for index, member in component.items()} if family is None else family


def are_as_declared(
    members: Sequence[ConstraintData | ExpressionData | None],
    declared: Mapping[Hashable, PyomoNode],
    indices: Iterable[Hashable],
) -> Mask:
    """Which members are there, active, and hold what was declared. It makes no expression."""
    made = declared.made if isinstance(declared, Family) else declared
    pending = pyomo_internals.PendingConstraint, pyomo_internals.PendingExpression
    found = [
        member is not None
        and getattr(member, "active", True)
        and (
            member.family is declared
            if type(member) in pending
            else index in made and member.expr is made[index]
        )
        for member, index in zip(members, indices, strict=True)
    ]
    return np.array(found, dtype=bool)


class Share(NamedTuple):
    """The members at ``positions`` of some list are the ``rows`` of ``family``."""

    family: Family
    positions: Ints
    rows: Ints


def by_family(pending: list[ComponentData]) -> list[Share]:
    if not pending:
        return []
    families, indices = pyomo_internals.families_of(pending), pyomo_internals.indices_of(pending)
    sets = groups(np.fromiter(map(id, families), np.int64, len(families)))
    sets.sort(key=lambda positions: positions[0])  # addresses would differ from run to run
    return [Share(f := families[p[0]], p, f.rows_of(pick(indices, p))) for p in sets]


def are_unedited(members: list[ComponentData], shares: Sequence[Share]) -> bool:
    """Whether members that were pending, with these shares, still hold what was declared."""
    is_pending = pyomo_internals.are_pending(members)
    for family, positions, rows in [] if is_pending.all() else shares:
        opened = ~is_pending[positions]
        held = map(pyomo_internals.open_member, pick(members, positions[opened]))
        # An edited member may hold None, so a tree that was never made must not look like that.
        declared = (family.made.get(index, family) for index in pick(family.indices, rows[opened]))
        if not all(map(is_, held, declared)):
            return False
    return True


def bodies_in(shares: Sequence[Share]) -> Column:
    """The bodies of pending members. Those of one form are stacked, whatever their block."""
    size = sum(len(share.positions) for share in shares)
    labels, places = np.empty(size, np.int64), np.empty(size, np.int64)
    alike: dict[int, list[tuple[Column, Share]]] = {}
    for share in shares:
        if (body := share.family.body) is not None:
            alike.setdefault(body.signature, []).append((body, share))
    stacker, parts = Stacker(), []
    for label, found in enumerate(alike.values()):
        start = 0
        for body, share in found:
            labels[share.positions], places[share.positions] = label, start + share.rows
            start += body.size
        parts.append(stacker.stack([body for body, _ in found]))
    return choose(parts, labels, places)


def bodies_of(constraints: list[ConstraintData]) -> Column:
    """The column of some constraints' bodies. It makes no expression if all are pending."""
    if constraints and pyomo_internals.are_pending(constraints).all():
        return bodies_in(by_family(constraints))
    return column_of(constraint.body for constraint in constraints)
