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

from eciopf.cases import CaseError, Network, load_case
from eciopf.cases.extras import require
from eciopf.cases.files import PathLike
from eciopf.cases.formats.tabular import TableLike
from eciopf.cases.loading import CaseLike
from eciopf.models.diagnosis.findings import some
from eciopf.models.formulation.block import Customize
from eciopf.models.results.from_model import SOLVER_NAMES
from eciopf.models.studies.batch.export import import_arrow
from eciopf.models.studies.batch.folder import Folder
from eciopf.models.studies.batch.loads_file import LoadsFile
from eciopf.models.studies.batch.preflight import prepare
from eciopf.models.studies.batch.scenarios import DEFAULT_SPREAD, Outages, Sample, Scenarios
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
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    solver: str = "pcipa",
    options: Mapping[str, object] | None = None,
    customize: Customize | PathLike | None = None,
    progress: bool = False,
    on_warning: Callable[[str], object] = warnings.warn,
    **model_arguments: Any,
) -> BatchResult:
    """Solve the scenarios of a case that the folder ``out`` does not hold yet.

    Give exactly one of ``loads``, ``outages`` and ``sample``.

    Args:
        case: Whatever ``load_case`` takes.
        out: A new folder, or that of an unfinished run.
        loads: A table with a scenario in each row: a CSV file, a workbook or a DataFrame.
        outages: Whether to take out each branch in turn.
        sample: The number of scenarios with random loads.
        seed: The seed of the sample.
        spread: How far the sample's factors may lie from 1.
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
    if (loads is not None) + bool(outages) + (sample is not None) != 1:
        raise CaseError("give exactly one of loads, outages and sample")
    check_workers(workers, executor, scheduler)
    import_arrow()
    require("threadpoolctl", package="threadpoolctl", extra="batch", purpose="A batch")

    network = load_case(case, purpose="opf")
    solver = SOLVER_NAMES.get(solver, solver)
    job = Job(network, model_arguments, solver, dict(options or {}), changes_of(customize))
    with closing(_scenarios(network, loads, sample, seed, spread)) as scenarios:
        count = workers or available_cores()
        count = count if executor else min(count, len(scenarios))
        # The workers start while the job is tried here.
        with open_pool(job, count, executor, scheduler, on_warning) as pool:
            prepared = prepare(job, loads_vary=not outages)
            folder = Folder(out, prepared, scenarios)
            for message in (*scenarios.warnings, *prepared.warnings):
                on_warning(message)
            with folder:
                if folder.damaged:
                    names = some([str(path) for path in folder.damaged])
                    on_warning(f"the scenarios of these damaged files are solved again: {names}")
                job = replace(prepared.job, columns=folder.columns)
                return _solve_the_rest(job, pool, folder, len(scenarios), progress)


def _scenarios(
    network: Network, loads: TableLike | None, sample: int | None, seed: int, spread: float
) -> Scenarios:
    if loads is not None:
        return LoadsFile(network, loads)
    return Outages(network) if sample is None else Sample(network, sample, seed, spread)


def _solve_the_rest(job: Job, pool: Pool, folder: Folder, total: int, show: bool) -> BatchResult:
    resumed = sum(folder.counts().values())
    work = Work(partial(solve_chunk, job), lost_scenario)
    dispatcher = Dispatcher(work, pool, folder.unsolved(), total - resumed)
    bar = progress_bar(total, "scenarios", show, done=resumed)
    with bar, closing(dispatcher.outcomes()) as finished:
        for outcomes in finished:
            folder.add(outcomes)
            bar.update(len(outcomes))
    return BatchResult(folder.path, folder.counts(), resumed)
