"""Keep the workers busy with a bounded number of chunks, and outlast the ones that die."""

from __future__ import annotations

import functools
import math
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from itertools import islice
from typing import Generic, NamedTuple, Protocol, TypeVar

from tqdm import tqdm

from eciopf.cases import CaseError
from eciopf.models.workers.cluster import lacks_this_version
from eciopf.models.workers.pools import Pool
from eciopf.models.workers.processes import WorkerDied

_CHUNK_SECONDS = 0.25
_LARGEST_CHUNK = 64
_CHUNKS_PER_WORKER = 2
_DEATHS_BEFORE_ALONE = 2
_POLL_SECONDS = 0.5
_LOG_SECONDS = 30


class BatchUnfinished(RuntimeError):
    """The workers failed. What was solved is kept, and the same call does the rest."""


class _Timed(Protocol):
    @property
    def seconds(self) -> float | None: ...


_Scenario = TypeVar("_Scenario")
_Outcome = TypeVar("_Outcome", bound=_Timed)


class Work(NamedTuple, Generic[_Scenario, _Outcome]):
    """``solve`` is sent to the workers. ``lost`` makes an outcome from the news of a death."""

    solve: Callable[[list[_Scenario]], list[_Outcome]]
    lost: Callable[[_Scenario, str], _Outcome]


class _Chunk(NamedTuple, Generic[_Scenario]):
    scenarios: list[_Scenario]
    deaths: int = 0


def progress_bar(total: int, unit: str, show: bool, done: int = 0, title: str = "") -> tqdm:
    """A bar on standard error, which is drawn seldom where that is a log file.

    A bar with a ``title`` is one of many, so a log gets it only if its work takes long.
    """
    is_log = not sys.stderr.isatty()
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not show,
        mininterval=_LOG_SECONDS if is_log else 0.1,
        delay=_LOG_SECONDS if is_log and title else 0,
        miniters=1,
    )


def _deaths(error: BaseException) -> int:
    """Dask raises ``KilledWorker`` only after it has tried several workers."""
    if type(error).__name__ == "KilledWorker":
        return _DEATHS_BEFORE_ALONE
    return int(isinstance(error, WorkerDied))


class Dispatcher(Generic[_Scenario, _Outcome]):
    """A chunk whose worker dies is tried again scenario by scenario, and at last each alone.

    Dask fails every task that was queued on a dead worker. A scenario is therefore blamed only
    if its worker dies while nothing else is running.
    """

    def __init__(
        self,
        work: Work[_Scenario, _Outcome],
        pool: Pool,
        scenarios: Iterator[_Scenario],
        count: int,
    ) -> None:
        self._work, self._pool, self._scenarios, self._unsent = work, pool, scenarios, count
        self._running: dict[Future[list[_Outcome]], _Chunk[_Scenario]] = {}
        self._again: deque[_Chunk[_Scenario]] = deque()
        self._suspects: deque[_Chunk[_Scenario]] = deque()
        self._chunk_size = 1

    def outcomes(self) -> Generator[list[_Outcome], None, None]:
        """Exactly one outcome for each scenario, in the order in which they finish."""
        try:
            self._fill()
            while self._running:
                done = wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done
                # Results first: a failure may end the run.
                for future in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())):
                    yield self._collect(future)
                self._fill()
        finally:
            for future in self._running:
                future.cancel()

    def _submit(self, chunk: _Chunk[_Scenario]) -> Future[list[_Outcome]]:
        # As a partial, the arguments are opaque to Dask, which would search them for its own keys.
        return self._pool.executor.submit(functools.partial(self._work.solve, chunk.scenarios))

    def _fill(self) -> None:
        try:
            capacity = _CHUNKS_PER_WORKER * self._pool.size()
            while chunk := self._next(capacity):
                self._running[self._submit(chunk)] = chunk
        except (RuntimeError, ConnectionError) as error:
            raise BatchUnfinished(f"the workers take no more work: {error}") from error

    def _next(self, capacity: int) -> _Chunk[_Scenario] | None:
        if any(chunk.deaths >= _DEATHS_BEFORE_ALONE for chunk in self._running.values()):
            return None
        if self._suspects:
            return None if self._running else self._suspects.popleft()
        if len(self._running) >= capacity:
            return None
        if self._again:
            return self._again.popleft()
        # The last chunks are small, so that the workers finish together.
        size = min(self._chunk_size, math.ceil(self._unsent / capacity))
        self._unsent -= size
        return _Chunk(list(islice(self._scenarios, size))) if size else None

    def _collect(self, future: Future[list[_Outcome]]) -> list[_Outcome]:
        chunk = self._running.pop(future)
        error = _failure(future)
        if error is None:
            outcomes = future.result()
            seconds = sum(outcome.seconds or 0.0 for outcome in outcomes) / len(outcomes)
            fitting = int(_CHUNK_SECONDS / max(seconds, 1e-6))
            self._chunk_size = max(1, min(fitting, 4 * self._chunk_size, _LARGEST_CHUNK))
            return outcomes
        if not _deaths(error):
            raise _as_ending(error) from error
        if chunk.deaths < _DEATHS_BEFORE_ALONE:
            deaths = chunk.deaths + _deaths(error)
            queue = self._again if deaths < _DEATHS_BEFORE_ALONE else self._suspects
            queue.extend(_Chunk([scenario], deaths) for scenario in chunk.scenarios)
            return []
        # If a worker cannot even start, the scenario is not to blame.
        if failure := _failure(self._submit(_Chunk([]))):
            raise _as_ending(failure) from failure
        how = f" ({error})" if isinstance(error, WorkerDied) else ""
        message = f"the worker died on this scenario again and again{how}"
        return [self._work.lost(chunk.scenarios[0], message)]


def _failure(future: Future[list[_Outcome]]) -> BaseException | None:
    try:
        return future.exception()
    except CancelledError:
        return CancelledError("the task was cancelled, or its scheduler is gone")


def _as_ending(error: BaseException) -> BaseException:
    if isinstance(error, KeyboardInterrupt):
        return KeyboardInterrupt()
    if isinstance(error, CaseError):
        return CaseError(*(f"on a worker: {problem}" for problem in error.problems))
    if advice := lacks_this_version(error):
        return CaseError(advice)
    if _deaths(error):
        return BatchUnfinished(f"workers die before they solve anything ({error})")
    return BatchUnfinished(f"the workers failed: {type(error).__name__}: {error}")
