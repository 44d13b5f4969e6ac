"""Where the work runs: local processes, a Dask cluster, or the caller's own executor."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, ParamSpec, TypeVar

from eciopf.cases import CaseError
from eciopf.models.workers.cluster import SealedTasks, connect
from eciopf.models.workers.job import Job
from eciopf.models.workers.pickling import dumps
from eciopf.models.workers.processes import LocalProcesses

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Pool(NamedTuple):
    """``size`` tells how many tasks can run at once, which may change on a cluster."""

    executor: Executor
    size: Callable[[], int]


class ThisProcess(Executor):
    """Runs each task at once, in the caller's thread."""

    def submit(
        self,
        fn: Callable[_Arguments, _Result],
        /,
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> Future[_Result]:
        future: Future[_Result] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def check_workers(workers: int | None, executor: Executor | None, scheduler: str | None) -> None:
    if scheduler is not None and (executor is not None or workers is not None):
        raise CaseError("a scheduler brings its own workers: give neither workers nor an executor")
    if workers is not None and workers < 1:
        raise CaseError(f"there must be 1 or more workers, not {workers}")


@contextmanager
def open_pool(
    job: Job,
    workers: int,
    executor: Executor | None,
    scheduler: str | None,
    warn: Callable[[str], object],
) -> Iterator[Pool]:
    """The cluster of a ``scheduler``, or else the caller's ``executor``, or else processes."""
    is_dask = type(executor).__module__.startswith("distributed.")
    if executor is not None and not (is_dask or isinstance(executor, ProcessPoolExecutor)):
        yield Pool(executor, lambda: workers)
        return
    _check_sendable(job)
    if executor is not None:
        yield Pool(SealedTasks(executor), lambda: workers)
    elif scheduler is not None:
        with connect(scheduler, warn) as cluster:
            yield Pool(cluster.executor, cluster.size)
    else:
        with LocalProcesses(workers) as processes:
            yield Pool(processes, lambda: workers)


def _check_sendable(job: Job) -> None:
    try:
        dumps((job.changes, job.model_arguments, job.solver))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise CaseError(
            f"a function uses something that cannot be sent to worker processes ({error}): make "
            "that inside the function, or give customize the path of a file"
        ) from error
