"""``solve_schedule``: build, solve and verify in one call."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

from pyomo.core.base.block import BlockData

from eciopf.cases import CaseError
from eciopf.cases.formats.tabular import TableLike
from eciopf.cases.loading import CaseLike
from eciopf.models.solver_choice import SolverLike, Tee, check_options, make_solver
from eciopf.models.solving import solve_model
from eciopf.models.studies.schedule.conflicts import as_verdict, find_conflicts
from eciopf.models.studies.schedule.horizon import Horizon, ScheduleModel
from eciopf.models.studies.schedule.model import build_schedule
from eciopf.models.studies.schedule.ramps import Ramp
from eciopf.models.studies.schedule.reading import read_failure, read_schedule
from eciopf.models.studies.schedule.result import Schedule
from eciopf.solvers import Status
from eciopf.solvers.garbage import paused_gc


def solve_schedule(
    case: CaseLike | BlockData,
    loads: TableLike | None = None,
    storage: TableLike | None = None,
    ramp: Ramp | None = None,
    *,
    solver: SolverLike = "pcipa",
    options: Mapping[str, object] | None = None,
    tee: Tee = False,
    diagnose: bool = True,
    commitment_solver: SolverLike = "highs",
    commitment_gap: float | None = None,
    progress: bool = False,
    **model_arguments: Any,
) -> Schedule:
    """Find the best plan for several periods in one AC model, and verify every period.

    Args:
        case: A case (a name, a path, a ``Network``), or a model that ``build_schedule`` made.
        loads: The table of periods, as for ``build_schedule``. A case needs it, unless it is a
            pandapower net with profiles.
        storage: The table of storage units.
        ramp: How far a generator may move in an hour, as for ``build_schedule``.
        solver: As for ``solve_opf``.
        options: The solver's options. A ``time_limit`` covers all of a commitment's solves.
        tee: Whether to show the solver's log, or the streams to write it to.
        diagnose: Whether to look for the period and the cause when there is no plan.
        commitment_solver: The solver of a commitment's first stage: any Pyomo solver for
            mixed-integer linear models, by name or as an object.
        commitment_gap: The relative gap at which the first stage stops. The default is 0.003,
            or 0 for a model of up to 60 binary variables.
        progress: Whether to tell of a commitment's rounds on standard error.
        **model_arguments: The other arguments of ``build_schedule``, such as ``commitment``,
            ``objective``, ``controls`` and ``customize``.

    Returns:
        The schedule. A failed solve returns one too, and its ``message`` says why it failed.

    Raises:
        CaseError: If the case, a table or an argument is not valid.
        OptionError: If the solver does not accept an option.
        ModelError: If the model holds something that the solver cannot differentiate.
        TypeError: If a case has no ``loads``, or a built model has arguments for building.
    """
    plugin, options = make_solver(solver), dict(options or {})
    check_options(plugin, options)
    tables = {"loads": loads, "storage": storage, "ramp": ramp}
    arguments = {name: given for name, given in tables.items() if given is not None}
    with paused_gc():
        model = _model_of(case, arguments | model_arguments)
        conflicts = find_conflicts(model) if diagnose else []
        if model.horizon.second_stage is not None:
            from eciopf.models.studies.schedule.commitment.search import Settings, commit

            how = Settings(plugin, options, tee, commitment_solver, commitment_gap, progress)
            return commit(model, how, conflicts)
        if conflicts and conflicts[0].is_decisive:
            return read_failure(model, plugin.name, as_verdict(model, conflicts))
        # With a likely cause at hand, a failure needs no search for one.
        searches = diagnose and not conflicts
        verdict = solve_model(model, plugin, options=options, tee=tee, diagnose=searches)
        if conflicts and verdict.status in (Status.INFEASIBLE, Status.NUMERICAL_FAILURE):
            return read_failure(model, plugin.name, as_verdict(model, conflicts))
        return read_schedule(model, verdict)


def _model_of(case: CaseLike | BlockData, arguments: dict[str, Any]) -> ScheduleModel:
    if not isinstance(case, BlockData):
        return build_schedule(case, **arguments)
    if not isinstance(getattr(case, "horizon", None), Horizon):
        raise CaseError(f"'{case.name}' is no schedule: pass a case, or build_schedule's model")
    if arguments:
        raise TypeError(f"the model is already built, so {', '.join(arguments)} cannot apply")
    return cast(ScheduleModel, case)
