"""Which limits bind, and how the user has changed the problem."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Var, value
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from eciopf.cases import Network
from eciopf.cases.network import Floats
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.controls import KINDS
from eciopf.models.formulation.devices import own_demand
from eciopf.models.results.multipliers import Multipliers
from eciopf.models.results.wording import words_for
from eciopf.models.verification import Check, element_name

# An interior point stays a little inside a limit that binds; relative to the limit, from 1 p.u.
_NEARNESS = 1e-4
Member: TypeAlias = ConstraintData | VarData


@dataclass(frozen=True)
class BindingLimit:
    """A limit that the solution has reached.

    ``name`` is the Pyomo component. ``kind`` is the component's name without its index for the
    case's limits, "control" for a control's bound and "user" for whatever a user added, which
    is in the model's own units. ``dual`` is the objective's change per ``unit`` by which
    the limit rises.
    """

    name: str
    kind: str
    description: str
    side: str
    value: float
    limit: float
    unit: str
    dual: float


def is_near(level: Floats | float, limit: Floats | float) -> NDArray[np.bool_]:
    """Whether a level is so close to a finite limit that the limit counts as binding."""
    return np.isfinite(limit) & (np.abs(level - limit) <= _NEARNESS * np.maximum(1, np.abs(limit)))


def binding_in(check: Check, gain: Floats, network: Network) -> Iterator[BindingLimit]:
    """Equations and equal limits always hold, so they are not news."""
    upper_is_nearer = check.upper - check.value < check.value - check.lower
    limit = np.where(upper_is_nearer, check.upper, check.lower)
    for k in np.flatnonzero(is_near(check.value, limit) & (check.lower < check.upper)).tolist():
        key = check.keys[k]
        yield BindingLimit(
            f"{check.name}[{','.join(map(str, key)) if isinstance(key, tuple) else key}]",
            check.name,
            f"{element_name(network, check.table, check.rows[k])} {check.quantity}",
            "upper" if upper_is_nearer[k] else "lower",
            float(check.value[k] * check.factor),
            float(limit[k] * check.factor),
            check.unit,
            float(gain[k]),
        )


def assess(
    member: Member, block: OpfBlock, multipliers: Multipliers
) -> tuple[float, BindingLimit | None]:
    """The violation of a user's constraint or bound, relative from 1, and whether it binds."""
    is_variable = member.ctype is Var
    if (member.fixed or member.value is None) if is_variable else not member.active:
        return 0.0, None
    level = value(member if is_variable else member.body, exception=False)
    if not isinstance(level, int | float) or not math.isfinite(level):
        return math.inf, None
    lower = -math.inf if member.lb is None else member.lb
    upper = math.inf if member.ub is None else member.ub
    side, limit = ("upper", upper) if upper - level < level - lower else ("lower", lower)
    violation = max(lower - level, level - upper, 0.0) / max(1.0, abs(limit))
    if not is_near(level, limit):
        return violation, None
    dual = (multipliers.bound_duals if is_variable else multipliers.duals)([member])[0]
    name = member.getname(fully_qualified=True, relative_to=block)
    side = "equal" if lower == upper else side
    found = BindingLimit(name, "user", name, side, level, limit, "", float(dual))
    if is_variable and _is_control(member, block):
        return violation, _as_control(found, member, block)
    if (words := words_for(member).text) != f"'{member.name}'":
        found = replace(found, description=f"{name}, {words}")
    return violation, found


def _is_control(variable: VarData, block: OpfBlock) -> bool:
    name = variable.parent_component().local_name
    if variable.parent_block() is not block or not (name in KINDS or name == "shed"):
        return False
    table = getattr(block.spec.controls, KINDS[name].field if name in KINDS else "shedding")
    return variable.index() in table


def _as_control(found: BindingLimit, variable: VarData, block: OpfBlock) -> BindingLimit | None:
    """In the units of ``Controls``. That a load is served in full is not news."""
    control, number = variable.parent_component().local_name, variable.index()
    network = block.spec.network
    if control == "shed":
        unit, factor = "MW", network.base_mva * value(own_demand(block, block.spec, "pd", number))
        if not factor * found.limit:
            return None
    else:
        unit, factor = KINDS[control].unit, KINDS[control].factor(network.base_mva)
    amounts = factor * found.value, factor * found.limit, unit, found.dual / factor
    where = control_name(network, control, number)
    return BindingLimit(found.name, "control", where, found.side, *amounts)


def control_name(network: Network, control: str, number: int) -> str:
    """Such as "tap at branch 8", with the element's name and circuit if the case has them."""
    if control == "shed" or KINDS[control].element == "bus":
        row = int(np.argmax(network.bus.id == number))
        return f"{control} at {element_name(network, 'bus', row)}"
    named = element_name(network, "branch", number - 1)
    has_labels = "," in named
    return f"{control} at {named if has_labels else f'branch {number}'}"
