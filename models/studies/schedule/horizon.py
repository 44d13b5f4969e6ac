"""What a schedule's model is built from, and the type of that model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from pyomo.core import ConcreteModel
from pyomo.core.base.objective import ObjectiveData

from eciopf.cases import Network
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import Term
from eciopf.models.studies.schedule.periods import Period
from eciopf.models.studies.schedule.storage import StorageUnit
from eciopf.models.studies.schedule.switching import SwitchableUnit


class AsBuilt(NamedTuple):
    """The size of each constraint by its name, and the ranges of the dispatched variables."""

    sizes: dict[str, int]
    ranges: list[tuple[float | None, float | None]]


@dataclass(eq=False)
class Horizon:
    """It travels with the model, as ``model.horizon``."""

    network: Network
    units: list[StorageUnit]
    warnings: list[str]
    seconds: dict[str, float] = field(default_factory=dict)
    # The objective as it was declared, to tell it from a user's replacement.
    weighted_sum: Term = 0.0
    period_objectives: list[ObjectiveData] = field(default_factory=list)
    # Models of the first releases were pickled without the fields below.
    periods: Sequence[Period] = ()
    # The MW by which a generator may move in an hour, by its row from 1.
    ramps: Mapping[int, float] | None = None
    switchable: Sequence[SwitchableUnit] = ()
    # In the first stage of a commitment: the arguments for the second, and what was declared.
    second_stage: Mapping[str, Any] | None = None
    as_built: AsBuilt | None = None

    @property
    def has_reserve(self) -> bool:
        """Only then is ``model.reserve`` ours. Otherwise the name is free for users."""
        return any(period.reserve for period in self.periods)

    def in_use(self) -> Mask:
        """Which generators are in service in any period."""
        return np.logical_or.reduce(self.available())

    def available(self) -> Mask:
        """Which generators are in service, by period and row."""
        return np.array([period.available for period in self.periods])


if TYPE_CHECKING:
    from pyomo.core import Block, Constraint, Expression, Objective, Param, Set, Suffix, Var

    class ScheduleModel(ConcreteModel):
        """The model that ``build_schedule`` returns. docs/schedule.md describes its components."""

        horizon: Horizon
        periods: Set
        hours: Param
        period: Block
        storage_units: Set
        charge: Var
        discharge: Var
        stored: Var
        storage_q: Var
        energy_balance: Constraint
        ramp: Constraint
        on: Var
        start: Var
        stop: Var
        switching_cost: Expression
        running_cost: Var
        losses: Var
        loss_share: Param
        cost: Expression
        objective: Objective
        dual: Suffix

        # Users add components of their own, under any name.
        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, component: object) -> None: ...

else:
    ScheduleModel = ConcreteModel

CustomizeSchedule: TypeAlias = Callable[[ScheduleModel], object]
