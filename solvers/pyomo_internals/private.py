"""Every use of a name that is private to Pyomo's components."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import repeat
from operator import attrgetter
from threading import RLock
from typing import Any, SupportsIndex
from weakref import ref

import numpy as np
from pyomo.common.autoslots import fast_deepcopy
from pyomo.core import Constraint, Expression, Param, Reals, Suffix, value
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint, ScalarConstraint
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.base.set import SetData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.staleflag import StaleFlagManager

from eciopf.solvers.arrays import Floats, Mask

_NUMBER_OR_NONE = {float, int, np.float64, type(None)}
_OPENING = RLock()

# Pending members, whose expression has not been made yet. The slot for it holds their family, which
# maps an index to the expression. Whoever reads or writes that slot turns the member into one of
# Pyomo's own class, for good. So a member that is still pending has not been edited.


def _pickle_as_plain(member: Any, protocol: SupportsIndex) -> Any:
    open_member(member)
    return member.__reduce_ex__(protocol)


def _copy_as_pending(member: Any, memo: dict[int, object], copy: Any) -> None:
    copy.__class__ = type(member)
    copy.family = fast_deepcopy(member.family, memo)
    copy._index = fast_deepcopy(member._index, memo)
    parent = member.parent_component()
    copy._component = None if parent is None else ref(fast_deepcopy(parent, memo))
    if member.PLAIN is ConstraintData:
        copy._active = member._active


def _write(member: Any, expression: object) -> None:
    member.family = expression
    member.__class__ = member.PLAIN


def open_member(member: Any) -> object:
    """Make a pending member a plain one, and return its expression."""
    with _OPENING:  # two threads may read one model
        if type(member) in PENDING:
            _write(member, member.family[member._index])
    return member._arg if isinstance(member, ExpressionData) else member._expr


class PendingConstraint(ConstraintData):
    __slots__ = ()
    PLAIN = ConstraintData
    family = ConstraintData._expr
    _expr = property(open_member, _write)
    __reduce_ex__, __deepcopy_state__ = _pickle_as_plain, _copy_as_pending


class PendingExpression(ExpressionData):
    __slots__ = ()
    PLAIN = ExpressionData
    family = ExpressionData._arg
    _arg = property(open_member, _write)
    __reduce_ex__, __deepcopy_state__ = _pickle_as_plain, _copy_as_pending


class _PendingExpressions(IndexedExpression):
    """It hands out only plain members.

    Python swaps the sides of ``a == b`` if the class of b derives from that of a. A pending member
    in a user's equation could so change the sign of its dual.
    """

    def __getitem__(self, index: object) -> ExpressionData:
        member = super().__getitem__(index)
        if type(member) is PendingExpression:
            open_member(member)
        return member

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        self.__class__ = IndexedExpression  # its members are pickled next, which makes them plain
        return self.__reduce_ex__(protocol)


PENDING = (PendingConstraint, PendingExpression)


def are_pending(members: Sequence[object]) -> Mask:
    return np.fromiter(map(PENDING.__contains__, map(type, members)), bool, len(members))


def families_of(pending: Iterable[ComponentData]) -> list[Any]:
    return [member.family for member in pending]


def indices_of(members: Iterable[ComponentData]) -> list[Hashable]:
    return [member._index for member in members]


def _new(cls: type, component: Component, indices: Sequence[Hashable]) -> list[ComponentData]:
    members: list[ComponentData] = list(map(object.__new__, repeat(cls, len(indices))))
    owner = ref(component)
    for member, index in zip(members, indices, strict=True):
        member._component, member._index = owner, index
    for member in members if issubclass(cls, ConstraintData) else ():
        member._active = True
    return members


def new_component(
    ctype: type,
    index: SetData | list[Hashable],
    contents: Mapping[Hashable, object],
    is_pending: bool,
) -> Constraint | Expression:
    """A constructed Constraint or Expression. Pending members do not read ``contents`` yet."""
    is_expression, indices = ctype is Expression, list(contents)
    cls = _PendingExpressions if is_expression and is_pending else ctype
    component, pending = cls(index, rule=contents), PENDING[is_expression]
    members = _new(pending if is_pending else pending.PLAIN, component, indices)
    if is_pending:
        for member in members:
            member.family = contents
    elif is_expression:
        for member, expression in zip(members, contents.values(), strict=True):
            member._arg = expression
    else:
        deque(map(ConstraintData.set_value, members, contents.values()), maxlen=0)
    _fill(component, indices, members)
    return component


def new_parameters(index: SetData, values: Floats) -> Param:
    """A constructed mutable Param, from a valid number for each index."""
    component, indices = Param(index, mutable=True, within=Reals), list(index)
    members = _new(ParamData, component, indices)
    for member, number in zip(members, values.tolist(), strict=True):
        member._value = number
    _fill(component, indices, members)
    return component


def _fill(
    component: IndexedComponent, indices: Iterable[Hashable], members: Iterable[object]
) -> None:
    component._data.update(zip(indices, members, strict=True))
    component._constructed = True


def members_of(component: IndexedComponent) -> list[ComponentData]:
    """The same as ``list(component.values())``."""
    if component.is_reference():
        return list(component.values())
    return list(map(component._data.__getitem__, component.keys()))


def members_at(component: IndexedComponent | None, indices: Iterable[Hashable]) -> list[Any]:
    """The member at each index, or None. No member is made."""
    return list(map(({} if component is None else component._data).get, indices))


def active_members_of(component: IndexedComponent) -> Iterable[ComponentData]:
    if type(component) is IndexedConstraint and not component.is_reference():
        return [member for member in members_of(component) if member._active]
    return filter(attrgetter("active"), component.values())


def numbers_of(members: Sequence[Any]) -> Floats:
    """The values of variables, Params or named Expressions; NaN where there is none."""
    classes = set(map(type, members))
    if classes == {ExpressionData}:
        inside = [member._arg for member in members]
        if set(map(type, inside)) == {ParamData}:
            members, classes = inside, {ParamData}
    if classes <= {VarData, ParamData}:
        held = [member._value for member in members]
        if _NUMBER_OR_NONE.issuperset(map(type, held)):
            return np.array(held, dtype=float)
    return np.array([value(member, exception=False) for member in members], dtype=float)


def set_values(variables: Sequence[VarData], values: Floats) -> None:
    """The same as ``set_value`` without validation, for each variable."""
    if not {VarData, ScalarVar}.issuperset(map(type, variables)):  # a subclass may do more
        for variable, number in zip(variables, values.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)
        return
    # The first change of a value from the last solve makes the other variables stale.
    for flag in {variable._stale for variable in variables}:
        StaleFlagManager.get_flag(flag)
    fresh = StaleFlagManager.get_flag(0)
    for variable, number in zip(variables, values.tolist(), strict=True):
        variable._value, variable._stale = number, fresh


def bounds_of(variables: Sequence[VarData]) -> tuple[Floats, Floats]:
    """The lower and the upper bounds, which are infinite where there are none.

    Raises:
        ValueError: A bound is not valid or has no value. Pyomo's message names the variable.
    """
    lower, upper = [v._lb for v in variables], [v._ub for v in variables]
    in_reals = [variable._domain is Reals for variable in variables]
    for k, (low, high, is_real) in enumerate(zip(lower, upper, in_reals, strict=True)):
        if not (
            is_real
            and (low is None or (type(low) is float and low < math.inf))
            and (high is None or (type(high) is float and high > -math.inf))
        ):
            lower[k], upper[k] = variables[k].bounds
    # None becomes NaN, which fmax and fmin pass over.
    return np.fmax(np.array(lower, float), -np.inf), np.fmin(np.array(upper, float), np.inf)


def _suffix_keys(suffix: Suffix, members: Sequence[object]) -> Iterable[Hashable]:
    if len(classes := set(map(type, members))) == 1 and VarData in classes:
        suffix.hasher(members[0])  # the first call for a class looks up its function
        return map(suffix.hasher[VarData], members)
    if classes <= {ConstraintData, PendingConstraint, ScalarConstraint, type(None)}:
        return members
    return map(suffix.hasher, members)


def update_suffix(suffix: Suffix, members: Sequence[ComponentData], values: Floats) -> None:
    entries = zip(members, values.tolist(), strict=True)
    suffix._dict.update(zip(_suffix_keys(suffix, members), entries, strict=True))


def suffix_values(suffix: Suffix, members: Sequence[ComponentData | None]) -> Floats:
    """What a Suffix holds for each member; 0 where it holds nothing."""
    if not len(suffix):
        return np.zeros(len(members))
    entries = map(suffix._dict.get, _suffix_keys(suffix, members), repeat((None, 0.0)))
    return np.array([entry[1] for entry in entries], dtype=float)


def set_bounds(
    variables: list[VarData], lower: Iterable[float | None], upper: Iterable[float | None]
) -> None:
    for variable, low, high in zip(variables, lower, upper, strict=False):
        variable._lb, variable._ub = low, high
