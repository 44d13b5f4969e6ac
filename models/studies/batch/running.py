"""``run_batch``."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from eciopf.cases import CaseError, load_case
from eciopf.cases.extras import require
from eciopf.cases.files import PathLike
from eciopf.cases.formats.tabular import TableLike
from eciopf.cases.loading import CaseLike
from eciopf.models.formulation.block import Customize
from eciopf.models.solver_choice import SolverLike, portable
from eciopf.models.studies.batch.export import import_arrow
from eciopf.models.studies.batch.folder import Folder
from eciopf.models.studies.batch.outages import Outages
from eciopf.models.studies.batch.outcome import Plan
from eciopf.models.studies.batch.preflight import prepare
from eciopf.models.studies.batch.sampling import (
    DEFAULT_OUTAGE_PROBABILITY,
    DEFAULT_SPREAD,
    Draws,
    Sample,
)
from eciopf.models.studies.batch.scenarios import EachOutage, Scenarios, TableRows
from eciopf.models.studies.batch.worker import lost_scenario, solve_chunk
from eciopf.models.workers.dispatch import Dispatcher, Work, progress_bar
from eciopf.models.workers.job import Job, changes_of
from eciopf.models.workers.pools import Pool, check_workers, open_pool
from eciopf.models.workers.processes import available_cores


@dataclass(frozen=True)
class BatchResult:
    """What a batch's folder holds.

    Attributes:
        folder: Where the results are.
        counts: The number of scenarios of each status.
        resumed: How many of them were there already.
    """

    folder: Path
    counts: dict[str, int]
    resumed: int


def run_batch(
    case: CaseLike,
    out: PathLike,
    *,
    loads: TableLike | None = None,
    outages: bool = False,
    sample: int | None = None,
    seed: int = 0,
    spread: float = DEFAULT_SPREAD,
    q_spread: float = 0.0,
    cost_spread: float = 0.0,
    availability_spread: float = 0.0,
    unit_outages: bool = False,
    outage_probability: float = DEFAULT_OUTAGE_PROBABILITY,
    refine: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    solver: SolverLike = "pcipa",
    options: Mapping[str, object] | None = None,
    customize: Customize | PathLike | None = None,
    progress: bool = False,
    on_warning: Callable[[str], object] = warnings.warn,
    **model_arguments: Any,
) -> BatchResult:
    """Solve the scenarios of a case that the folder ``out`` does not hold yet.

    Give ``loads``, outages or ``sample``. A sample with outages draws one or none each time.

    Args:
        case: Whatever ``load_case`` takes.
        out: A new folder, or that of an unfinished run.
        loads: A table of changes, with a row for each scenario: a file or a DataFrame.
        outages: Whether to take out branches: each in turn, or at random in a sample.
        sample: The number of scenarios with random loads, and whatever else is drawn.
        seed: The seed of the sample.
        spread: How far the sample's factors on the loads may lie from 1.
        q_spread: The same for a further factor on each bus's reactive load.
        cost_spread: The same for a factor on each unit's cost curve.
        availability_spread: The largest share of its Pmax that a unit may lack.
        unit_outages: Whether to take out units, as ``outages`` does branches.
        outage_probability: The chance that a scenario of the sample has an outage.
        refine: Whether to make each optimum exact, and flag the multipliers that are not unique.
        workers: The number of local processes, by default one for each core. With an
            ``executor``, its size.
        executor: An executor of your own. It is left running.
        scheduler: The address of a Dask scheduler.
        solver: As in ``solve_opf``.
        options: The solver's options.
        customize: A function that changes the model, or a Python file that defines one.
        progress: Whether to show a progress bar.
        on_warning: A function that gets each warning.
        **model_arguments: The arguments of ``build_opf``.

    Returns:
        The folder, and the number of scenarios by status.

    Raises:
        CaseError: An input is not valid, or the folder cannot be used.
        BatchUnfinished: The workers failed. The same call does the rest.
    """
    has_outages = bool(outages or unit_outages)
    if (loads is not None) == (has_outages or sample is not None):
        raise CaseError("give either loads, or one or both of outages and sample")
    draws = Draws(spread, q_spread, cost_spread, availability_spread, outage_probability)
    if sample is None and (needless := draws.chosen().keys() - {"spread"}):
        raise CaseError(f"{min(needless)} applies to a sample only")
    if not has_outages and "outage_probability" in draws.chosen():
        raise CaseError("an outage probability needs outages of branches or of units")
    check_workers(workers, executor, scheduler)
    import_arrow()
    require("threadpoolctl", package="threadpoolctl", extra="batch", purpose="A batch")

    network = replace(load_case(case, purpose="opf"), raw_source=None)  # no worker needs that
    job = Job(
        network, model_arguments, portable(solver), dict(options or {}), changes_of(customize)
    )
    if cost_spread:
        _check_costs_count(job)
    listed = Outages(network, bool(outages), bool(unit_outages)) if has_outages else None
    scenarios: Scenarios
    if loads is not None:
        scenarios = TableRows(network, loads)
    elif sample is not None:
        scenarios = Sample(network, sample, seed, draws, listed)
    elif listed is not None:
        scenarios = EachOutage(network, listed)
    with closing(scenarios):
        count = workers or available_cores()
        count = count if executor else min(count, len(scenarios))
        # The workers start while the job is tried here.
        with open_pool(job, count, executor, scheduler, on_warning) as pool:
            prepared = prepare(job, scenarios[0], not isinstance(scenarios, EachOutage), refine)
            folder = Folder(out, prepared, scenarios)
            for message in (*scenarios.warnings, *prepared.warnings):
                on_warning(message)
            with folder:
                for message in folder.warnings:
                    on_warning(message)
                plan = prepared.plan._replace(columns=folder.columns)
                return _solve_the_rest(plan, pool, folder, len(scenarios), progress)


def _check_costs_count(job: Job) -> None:
    objective = job.model_arguments.get("objective", "cost")
    if job.network.gencost is None:
        raise CaseError(f"{job.network.name} has no generator costs for a cost spread to vary")
    if isinstance(objective, str) and objective != "cost" and job.changes is None:
        raise CaseError(f"a cost spread would change nothing under the objective '{objective}'")


def _solve_the_rest(plan: Plan, pool: Pool, folder: Folder, total: int, show: bool) -> BatchResult:
    resumed = sum(folder.counts().values())
    work = Work(partial(solve_chunk, plan), lost_scenario)
    dispatcher = Dispatcher(work, pool, folder.unsolved(), total - resumed)
    bar = progress_bar(total, "scenarios", show, done=resumed)
    with bar, closing(dispatcher.outcomes()) as finished:
        for outcomes in finished:
            folder.add(outcomes)
            bar.update(len(outcomes))
    return BatchResult(folder.path, folder.counts(), resumed)
