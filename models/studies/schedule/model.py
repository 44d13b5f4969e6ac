"""``build_schedule``: from the user's tables to the model of a schedule."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from eciopf.cases import CaseError, Network, load_case
from eciopf.cases.formats.pandapower.entry import is_net
from eciopf.cases.formats.tabular import TableLike
from eciopf.cases.loading import CaseLike
from eciopf.models.formulation.block import Customize, OpfModel, Term
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.opf import declare_opf
from eciopf.models.studies.schedule.commitment.first_stage import first_stage_model
from eciopf.models.studies.schedule.dispatch import dispatch_model
from eciopf.models.studies.schedule.horizon import CustomizeSchedule, Horizon, ScheduleModel
from eciopf.models.studies.schedule.periods import read_all_periods
from eciopf.models.studies.schedule.profiles import profile_table, without_remarks_on_limits
from eciopf.models.studies.schedule.ramps import Ramp, read_ramps
from eciopf.models.studies.schedule.storage import read_storage, storage_of_case
from eciopf.models.studies.schedule.switching import read_switchable

if TYPE_CHECKING:
    from pandas import DataFrame

    from eciopf.cases.formats.pandapower.profiles import When

_Read = TypeVar("_Read")


def build_schedule(
    case: CaseLike,
    loads: TableLike | None = None,
    storage: TableLike | None = None,
    ramp: Ramp | None = None,
    *,
    profiles: When | DataFrame | None = None,
    commitment: TableLike | None = None,
    objective: str | Callable[[OpfModel], Term] = "cost",
    controls: Controls | None = None,
    customize: Customize | None = None,
    customize_schedule: CustomizeSchedule | None = None,
    **model_arguments: Any,
) -> ScheduleModel:
    """Build the schedule of several periods as a plain ``ConcreteModel``.

    Args:
        case: Whatever ``load_case`` takes.
        loads: A CSV or ``.xlsx`` file, or a DataFrame, with a row for each period: ``period``, and
            any of ``hours``, ``scale``, ``area:N``, ``pd:BUS``, ``qd:BUS``, ``status:ROW``,
            ``pmin:ROW``, ``pmax:ROW``, ``price:ROW`` and ``reserve``.
        storage: A table with a row for each storage unit: ``bus``, ``power_mw``, ``energy_mwh``,
            ``initial_mwh``, ``charge_efficiency`` and ``discharge_efficiency``.
        ramp: How far a generator may move in an hour: a share of its Pmax such as 0.15, a rate
            such as "30 MW", or "case" for the case's own. A dictionary gives it by generator,
            with "all" for the rest.
        profiles: The day or the steps for which a pandapower net's own profiles give the periods,
            as for ``profile_table``, or that function's table. ``loads`` may then add prices, a
            reserve and the like. A net without ``loads`` takes all of its profiles.
        commitment: A table of the generators that may be switched on and off, or "all".
        objective: Each period's objective, as for ``build_opf``. The model's objective is their
            sum, weighted by the periods' hours.
        controls: As for ``build_opf``. Each period chooses its own settings.
        customize: A function that changes a model from ``build_opf``. It is called with the block
            of each period, and may change that period's objective too.
        customize_schedule: A function that then changes the whole model. With a commitment, it
            is called for both stages.
        **model_arguments: The other arguments of ``build_opf``, which apply to every period.

    Returns:
        The model. ``model.period[name]`` is the OPF block of a period. With a commitment it is
        the first stage, which is linear and has the binary variables ``on[period, generator]``.

    Raises:
        CaseError: If the case, a table or an argument is not valid.
        TypeError: If there are neither loads nor profiles.
    """
    began = time.perf_counter()
    if loads is None and profiles is None:
        if not is_net(case):
            raise TypeError("a schedule needs loads=, a table with a row for each period")
        profiles = "all"
    network = load_case(case, purpose="opf")
    if profiles is not None and not hasattr(profiles, "columns"):
        profiles = profile_table(case, profiles)
    if profiles is not None:
        network = without_remarks_on_limits(network, profiles)
    periods, warnings = read_all_periods(network, profiles, loads)
    horizon = _read_horizon(
        Horizon(network, [], warnings, periods=periods), storage, ramp, commitment
    )
    horizon.seconds["read"] = time.perf_counter() - began
    arguments: dict[str, Any] = model_arguments | {
        "objective": objective,
        "controls": controls,
        "customize": customize,
        "customize_schedule": customize_schedule,
    }
    if not horizon.switchable:
        return dispatch_model(horizon, horizon.available(), **arguments)
    if objective != "cost":
        raise CaseError(
            "a commitment weighs the costs of starts against the cost of running, so its objective "
            "must be the cost; customize may add terms to it"
        )
    _check_second_stage(horizon.periods[0].case, controls, **model_arguments)
    return first_stage_model(horizon, arguments)


def _check_second_stage(network: Network, controls: Controls | None, **arguments: Any) -> None:
    """Refuse a bad argument now, and not after the first stage has been solved."""
    block = OpfModel()
    declare_opf(block, network, controls=controls and replace(controls, shedding={}), **arguments)
    if formulation_of(block.spec).is_relaxation:
        raise CaseError(
            f"the formulation '{block.spec.formulation}' is a relaxation, so it cannot verify a "
            "commitment"
        )


def _read_horizon(
    horizon: Horizon, storage: TableLike | None, ramp: Ramp | None, commitment: TableLike | None
) -> Horizon:
    """The horizon of the periods alone, with what ties them."""
    network, periods, warnings = horizon.network, horizon.periods, horizon.warnings

    def noted(found: tuple[_Read, list[str]]) -> _Read:
        warnings.extend(found[1])
        return found[0]

    units = [] if storage is None else noted(read_storage(network, storage))
    units += noted(storage_of_case(network, horizon.in_use()))
    switchable = [] if commitment is None else noted(read_switchable(network, periods, commitment))
    ramps = noted(read_ramps(network, periods, ramp, switchable))
    return replace(horizon, units=units, ramps=ramps, switchable=switchable)
