"""The bounds that a user has set on variables, and how a diagnosis names a bound."""

from __future__ import annotations

import math
from typing import NamedTuple

from pyomo.core import Constraint, Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from eciopf.models.diagnosis.findings import Finding
from eciopf.models.formulation.controls import KINDS
from eciopf.models.formulation.soft_limits import LOWER, UPPER
from eciopf.models.results.wording import is_part_of_opf, quantity, words_for

SIDES = {LOWER: "lower", UPPER: "upper"}
_FIRM = "_eciopf_firm"


def hold_firm(component: Constraint | Var) -> None:
    """Mark a study's constraints or bounds as physics, which no diagnosis may offer to relax."""
    setattr(component, _FIRM, True)


def is_firm(member: VarData | ConstraintData) -> bool:
    return getattr(member.parent_component(), _FIRM, False)


class Bound(NamedTuple):
    """One side of a variable or a constraint, in the model's units."""

    member: VarData | ConstraintData
    sign: int
    number: float
    is_fixed: bool = False

    def finding(self, kind: str, size: float = 0.0, by_user: bool = False) -> Finding:
        """``size`` is in the model's units. ``by_user`` adds that it is not the case's bound."""
        member, words = self.member, words_for(self.member)
        side, whose = SIDES[self.sign], " that you set" * by_user
        amount = quantity(self.number * words.factor, words.unit)
        is_quoted = words.text == f"'{member.name}'"
        if self.is_fixed:
            text = f"the fixed value {amount} of {words.text}"
        elif member.ctype is not Var and member.lb == member.ub:
            text = words.text
        elif is_quoted:
            text = f"the {side} bound {self.number:g} of {words.text}"
        else:
            text = f"the {side} bound of {amount}{whose} on {words.text}"
        found = Finding(kind, "constraint", member.name, text, size * words.factor, words.unit)
        return found if is_quoted else found.inside(member.parent_block())


def bounds_of(member: VarData | ConstraintData) -> list[Bound]:
    """A fixed variable has its value on both sides."""
    is_fixed = member.ctype is Var and member.fixed
    numbers = (member.value,) * 2 if is_fixed else (member.lb, member.ub)
    sides = zip(SIDES, numbers, strict=True)
    return [Bound(member, sign, x, is_fixed) for sign, x in sides if x is not None]


def users_bounds(variable: VarData, declared: tuple[float, float] | None = None) -> list[Bound]:
    """The bounds that differ from the ``declared`` ones, which are the case's.

    Without those, a domain and a lower bound of 0 are left out: they say what the variable is.
    """
    if variable.fixed:
        return bounds_of(variable)
    lower, upper = declared or _range_by_nature(variable)
    return [
        bound
        for bound in bounds_of(variable)
        if not math.isclose(bound.number, upper if bound.sign == UPPER else lower, rel_tol=1e-12)
    ]


def _range_by_nature(variable: VarData) -> tuple[float, float]:
    name = variable.parent_component().local_name if is_part_of_opf(variable) else None
    if name in KINDS:
        spec, kind = variable.parent_block().spec, KINDS[name]
        lower, upper = getattr(spec.controls, kind.field)[variable.index()]
        factor = kind.factor(spec.network.base_mva)
        return lower / factor, upper / factor
    if name not in (None, "shed", "vm"):
        return -math.inf, math.inf
    lowest, highest = (0.0, 1.0) if name == "shed" else variable.domain.bounds()
    return lowest or 0.0, math.inf if highest is None else highest
