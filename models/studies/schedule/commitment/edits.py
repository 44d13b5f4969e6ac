"""What a user has changed in a built first stage, which must hold in the second stage too."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo.core import Constraint, Objective
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from eciopf.models.diagnosis.findings import some
from eciopf.models.formulation.components import constraints
from eciopf.models.results.wording import set_words
from eciopf.models.studies.schedule.horizon import AsBuilt, ScheduleModel

_STATUS = ("on", "start", "stop")
# What both stages have, in the model and in each period. The first two hold variables.
_OF_STORAGE, _OF_DEVICES = ("charge", "discharge", "stored"), ("pg", "shed", "shift", "dc_p_from")
_OF_MODEL = (*_STATUS, *_OF_STORAGE, "cost", "switching_cost")
_OF_PERIOD = (*_OF_DEVICES, "dc_p_to", "p_from", "p_to", "cost")


def _members(
    model: ScheduleModel, of_model: tuple[str, ...], of_period: tuple[str, ...]
) -> Iterator[ComponentData]:
    """In an order that is the same in both stages."""
    for block, names in ((model, of_model), *((b, of_period) for b in model.period.values())):
        for name in names:
            yield from block.component(name).values()


def _dispatched(model: ScheduleModel) -> Iterator[VarData]:
    return _members(model, _OF_STORAGE, _OF_DEVICES)


def _range(variable: VarData) -> tuple[float | None, float | None]:
    return (variable.value, variable.value) if variable.fixed else variable.bounds


def as_built(first: ScheduleModel) -> AsBuilt:
    sizes = {c.name: len(c) for c in first.component_objects(Constraint)}
    return AsBuilt(sizes, list(map(_range, _dispatched(first))))


class Edits:
    """Constraints that were added, and bounds that were changed, since ``as_built``.

    ``warnings`` name what cannot be carried over, since the second stage lacks its variables.
    """

    def __init__(self, first: ScheduleModel) -> None:
        assert first.horizon.as_built is not None
        sizes, ranges = first.horizon.as_built
        self._first = first
        pairs = zip(map(_range, _dispatched(first)), ranges, strict=True)
        self._ranges = {place: pair for place, pair in enumerate(pairs) if pair[0] != pair[1]}
        added = [
            member
            for component in first.component_objects(Constraint, active=True)
            for member in list(component.values())[sizes.get(component.name, 0) :]
            if member.active
        ]
        self.adds_constraints = bool(added)
        self._carried: list[ConstraintData] = []
        left = []
        status = set(map(id, _members(first, _STATUS, ())))
        shared = dict.fromkeys(map(id, _members(first, _OF_MODEL, _OF_PERIOD)), 1) if added else {}
        for member in added:
            if status.issuperset(map(id, identify_variables(member.body))):
                continue
            if next(identify_variables(replace_expressions(member.body, shared)), None) is None:
                self._carried.append(member)
            else:
                left.append(f"'{member.name}'")
        objective = next(first.component_data_objects(Objective, active=True), None)
        if objective is not first.objective or objective.expr is not first.horizon.weighted_sum:
            left.insert(0, "the changed objective")
        self.warnings = [
            f"{some(left)} steered the commitment, but the AC schedule may not heed "
            f"{'them' if left[1:] else 'it'}: make such a change in customize_schedule"
        ] * bool(left)

    def carry_into(self, second: ScheduleModel) -> None:
        for place, variable in enumerate(_dispatched(second)) if self._ranges else ():
            if place in self._ranges:
                sides = zip(variable.bounds, *self._ranges[place], strict=True)
                variable.bounds = tuple(own if new == old else new for own, new, old in sides)
        if not self._carried:
            return
        pairs = zip(
            *(_members(m, _OF_MODEL, _OF_PERIOD) for m in (self._first, second)), strict=True
        )
        counterparts = {id(old): new for old, new in pairs}
        second.carried = constraints(
            {c.name: replace_expressions(c.expr, counterparts) for c in self._carried}
        )
        set_words(second.carried, "your constraint {0}")
