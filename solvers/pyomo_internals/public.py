"""The functions of ``private``, through Pyomo's public interface. No member is ever pending."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
from pyomo.core import Constraint, Expression, Param, Reals, Suffix, value
from pyomo.core.base.component import ComponentData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.set import SetData
from pyomo.core.base.var import VarData

from eciopf.solvers.arrays import Floats, Mask


class PendingConstraint:
    """It has no instances here."""


class PendingExpression:
    """It has no instances here."""


def are_pending(members: Sequence[object]) -> Mask:
    return np.zeros(len(members), dtype=bool)


def new_component(
    ctype: type,
    index: SetData | list[Hashable],
    contents: Mapping[Hashable, object],
    is_pending: bool,
) -> Constraint | Expression:
    component = ctype(index, rule=dict(contents))
    component.construct()
    return component


def new_parameters(index: SetData, values: Floats) -> Param:
    numbers = dict(zip(index, values.tolist(), strict=True))
    component = Param(index, mutable=True, within=Reals, initialize=numbers)
    component.construct()
    return component


def members_of(component: IndexedComponent) -> list[ComponentData]:
    return list(component.values())


def members_at(
    component: IndexedComponent | None, indices: Iterable[Hashable]
) -> list[ComponentData | None]:
    return list(map(({} if component is None else dict(component.items())).get, indices))


def active_members_of(component: IndexedComponent) -> Iterable[ComponentData]:
    return (member for member in component.values() if member.active)


def numbers_of(members: Sequence[ComponentData]) -> Floats:
    return np.array([value(member, exception=False) for member in members], dtype=float)


def set_values(variables: Sequence[VarData], values: Floats) -> None:
    for variable, number in zip(variables, values.tolist(), strict=True):
        variable.set_value(number, skip_validation=True)


def bounds_of(variables: Sequence[VarData]) -> tuple[Floats, Floats]:
    lower, upper = np.array([v.bounds for v in variables], dtype=float).reshape(-1, 2).T
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)


def set_bounds(
    variables: list[VarData], lower: Iterable[float | None], upper: Iterable[float | None]
) -> None:
    for variable, *bounds in zip(variables, lower, upper, strict=True):
        variable.bounds = bounds


def update_suffix(suffix: Suffix, members: Sequence[ComponentData], values: Floats) -> None:
    suffix.update(zip(members, values.tolist(), strict=True))


def suffix_values(suffix: Suffix, members: Sequence[ComponentData | None]) -> Floats:
    return np.array([0.0 if m is None else suffix.get(m, 0.0) for m in members], dtype=float)
