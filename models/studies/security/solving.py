"""``solve_secure_opf`` and ``build_secure_opf``."""

from __future__ import annotations

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any
from warnings import warn

from eciopf.cases import CaseError, Network, load_case
from eciopf.cases.files import PathLike
from eciopf.cases.formats.outages.reader import Contingencies, read_outages
from eciopf.cases.loading import CaseLike
from eciopf.models.diagnosis.findings import some
from eciopf.models.formulation.block import Customize, OpfModel
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.spec import Spec, make_spec, with_voltage_bands
from eciopf.models.power_flow.participation import Participation
from eciopf.models.solver_choice import (
    Deadline,
    SolverLike,
    Tee,
    check_options,
    make_solver,
    solver_name,
)
from eciopf.models.studies.security.analysis.passes import Passes
from eciopf.models.studies.security.conduct import Study
from eciopf.models.studies.security.optimisation.whole_model import add_every_outage
from eciopf.models.studies.security.result import SecureSolution
from eciopf.models.studies.security.rules import (
    DEFAULT_RATING,
    DEFAULT_REDISPATCH,
    EmergencyVoltage,
    Settings,
    make_rules,
)
from eciopf.models.workers.job import Job, changes_of
from eciopf.models.workers.pools import Pool, ThisProcess, check_workers, open_pool
from eciopf.models.workers.processes import available_cores

_MODEL_ARGUMENTS = ("formulation", "objective", "controls", "flow_limit", "start", "voltage_bands")
# Below this many buses times outages, starting processes takes longer than it saves.
_WORTH_PROCESSES = 300_000


def solve_secure_opf(
    case: CaseLike,
    solver: SolverLike = "pcipa",
    *,
    contingencies: Contingencies = "branches",
    redispatch: float = DEFAULT_REDISPATCH,
    emergency_rating: float | str = DEFAULT_RATING,
    participation: Participation | PathLike = None,
    preventive: bool = False,
    penalty: float | None = None,
    emergency_voltage: EmergencyVoltage = None,
    subsystems: PathLike | None = None,
    check: bool = False,
    options: Mapping[str, object] | None = None,
    tee: Tee = False,
    customize: Customize | PathLike | None = None,
    workers: int | None = 1,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **model_arguments: Any,
) -> SecureSolution:
    """Find the best dispatch that survives every listed outage, and verify each state.

    Args:
        case: Whatever ``load_case`` takes.
        solver: As in ``solve_opf``. No other solver is ever called.
        contingencies: "branches", "generators" or "all"; a table as a file or a DataFrame; a
            PSS/E ``.con`` file; a MATPOWER change table; a list of names such as "branch_8" and
            "gen_2"; or a dictionary from your own names to such lists.
        redispatch: The share of its Pmax by which a unit may move after an outage. With 0 nobody
            acts, and the dispatch must leave every unit the room to respond within its limits.
        emergency_rating: The ratings after an outage: a factor on RATE_A, "RATE_B" or "RATE_C".
        participation: How units share the imbalance in a preventive study: a PSS/E ``.inl`` file,
            or what ``distributed_slack`` of ``solve_power_flow`` takes. The default is the case's
            APF if it has any, and else Pmax.
        preventive: Nobody acts after an outage. The units share the imbalance and hold their
            voltages, each until it reaches a limit.
        penalty: The price of each MVA of violation after an outage, in the objective's unit. With
            it no outage is dropped.
        emergency_voltage: The voltage limits after an outage: a lower and an upper one in p.u., or
            "file" for the case's emergency limits. The default is the normal ones.
        subsystems: The ``.sub`` file of a ``.con`` file. The default is the one beside it.
        check: Do not optimise, but analyse the power flow of the case's own set points.
        options: The solver's options. A ``time_limit`` covers the whole study.
        tee: Whether to show the solver's log for the dispatch, or the streams to write it to.
        customize: A function that changes the model of the state before the outages, or a Python
            file that defines one. It is called on several models.
        workers: How many local processes check the outages. With 1 this process does, and with
            None there is one for each core if the study is large. With an ``executor``, its size.
        executor: An executor of your own for the checks.
        scheduler: The address of a Dask scheduler for the checks.
        progress: Whether to show progress bars.
        **model_arguments: The arguments of ``build_opf``.

    Returns:
        The result. Without a penalty, outages that no dispatch survives are reported in it and the
        others are secured. If an outage is unresolved, the result is not optimal. After Ctrl-C it
        is "interrupted", and holds what was known.

    Raises:
        CaseError: The case, the list of outages or an argument is not valid.
        OptionError: The solver does not accept an option.
        ModelError: The model holds something that the solver cannot differentiate.
        BatchUnfinished: The workers failed.
    """
    began, options = time.perf_counter(), dict(options or {})
    check_options(make_solver(solver), options)
    check_workers(None if scheduler is not None and workers == 1 else workers, executor, scheduler)
    deadline, network = (
        Deadline(options),
        _to_check(case) if check else load_case(case, purpose="opf"),
    )
    solver = solver_name(solver) if isinstance(solver, str) else solver
    job = Job(network, model_arguments, solver, options, changes_of(customize))
    model = None if check else job.build(network, job.customizer())
    spec = _spec_to_check(job) if model is None else model.spec
    settings = Settings(
        redispatch, emergency_rating, participation, preventive, penalty, emergency_voltage
    )
    rules = make_rules(spec, settings)
    outages, warnings = read_outages(contingencies, network, subsystems)
    if workers is None:
        is_small = executor is None and len(network.bus) * len(outages) < _WORTH_PROCESSES
        workers = 1 if is_small else available_cores()
    if workers == 1 and executor is None:
        executor = ThisProcess()
    # The processes start while the first solve runs.
    with open_pool(job, workers, executor, scheduler, warn) as pool:
        study = Study(rules, outages, Passes(job, pool, deadline, progress), warnings, began)
        return study.check(spec) if model is None else study.secure(model, tee)


def _to_check(case: CaseLike) -> Network:
    """The case as ``pf`` reads it, with its limits and any costs."""
    if isinstance(case, Network):
        return load_case(case, purpose="power_flow")
    return load_case(case, purpose="all")


def _spec_to_check(job: Job) -> Spec:
    """Nothing is optimised, so nothing may be added."""
    given = job.model_arguments
    for name in given.keys() - _MODEL_ARGUMENTS:
        raise TypeError(f"solve_secure_opf() got an unexpected keyword argument {name!r}")
    if job.changes is not None or (given.get("controls") or Controls()) != Controls():
        raise CaseError(
            "a check analyses the case's own set points, so it takes no controls and no "
            "customize (--with); check a case that was solved with them instead"
        )
    network = with_voltage_bands(job.network, given.get("voltage_bands", "file"))
    return make_spec(
        network, given.get("formulation", "eci"), given.get("flow_limit", "mva"), Controls()
    )


def build_secure_opf(
    case: CaseLike,
    *,
    contingencies: Contingencies = "branches",
    redispatch: float = DEFAULT_REDISPATCH,
    emergency_rating: float | str = DEFAULT_RATING,
    participation: Participation | PathLike = None,
    preventive: bool = False,
    penalty: float | None = None,
    emergency_voltage: EmergencyVoltage = None,
    subsystems: PathLike | None = None,
    customize: Customize | PathLike | None = None,
    **model_arguments: Any,
) -> OpfModel:
    """The whole problem as a plain ``ConcreteModel``, with a block for every listed outage.

    The model is that of ``build_opf``, and ``model.outage[name]`` is the OPF block of the state
    after an outage. Unless the study is preventive or has a penalty, an outage that splits the
    network is left out, with a warning. Without a penalty, one that no dispatch survives makes the
    model infeasible. A study that is preventive or has a penalty is solved once here, and
    each block keeps its units in the regimes that they have at that optimum.

    Args:
        case: Whatever ``load_case`` takes.
        contingencies: As in ``solve_secure_opf``.
        redispatch: As in ``solve_secure_opf``.
        emergency_rating: As in ``solve_secure_opf``.
        participation: As in ``solve_secure_opf``.
        preventive: As in ``solve_secure_opf``.
        penalty: As in ``solve_secure_opf``.
        emergency_voltage: As in ``solve_secure_opf``.
        subsystems: As in ``solve_secure_opf``.
        customize: Changes the model before the blocks of the outages are added.
        **model_arguments: The arguments of ``build_opf``.

    Returns:
        The model, at its start point.

    Raises:
        CaseError: The case, the list of outages or an argument is not valid.
    """
    network = load_case(case, purpose="opf")
    job = Job(network, model_arguments, "pcipa", {}, changes_of(customize))
    model = job.build(network, job.customizer())
    settings = Settings(
        redispatch, emergency_rating, participation, preventive, penalty, emergency_voltage
    )
    rules = make_rules(model.spec, settings)
    outages, warnings = read_outages(contingencies, network, subsystems)
    optimum = None
    if rules.takes_every_outage:
        passes = Passes(job, Pool(ThisProcess(), lambda: 1), Deadline({}), False)
        study = Study(rules, outages, passes, [], time.perf_counter())
        optimum = study.best_dispatch(job.build(network, job.customizer()))
    splitting = add_every_outage(job, model, rules, outages, optimum)
    if splitting:
        warnings.append(f"left out because they split the network: {some(splitting)}")
    for message in (*rules.warnings, *warnings):
        warn(message, stacklevel=2)
    return model
