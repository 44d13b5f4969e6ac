"""A pass over some outages at one dispatch, on the workers."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, MutableMapping, Sequence
from contextlib import closing
from functools import partial
from typing import TypeAlias, cast

from eciopf.cases import CaseError
from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.solver_choice import Deadline
from eciopf.models.studies.security.analysis.analyst import Analyst, Effort
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.finding import Finding, unresolved
from eciopf.models.workers.dispatch import Dispatcher, Work, progress_bar
from eciopf.models.workers.job import Job
from eciopf.models.workers.pools import Pool, ThisProcess
from eciopf.models.workers.residents import evict, resident

_FIRST_LOT = 16
# Gives a finding for each outage, in their order.
Task: TypeAlias = Callable[[Analyst, Sequence[Outage], Deadline], Iterable[Finding]]


class Passes:
    """``counts`` are those of the outages that were "screened", and "examined" further."""

    def __init__(self, job: Job, pool: Pool, deadline: Deadline, progress: bool) -> None:
        self.job, self.deadline, self._pool, self._progress = job, deadline, pool, progress
        self.counts = Counter(screened=0, examined=0)

    def analyse(
        self,
        dispatch: Dispatch,
        outages: Sequence[Outage],
        effort: Effort,
        title: str,
        into: MutableMapping[str, Finding],
    ) -> None:
        kind = "screened" if effort.value < Effort.LEAST_VIOLATION.value else "examined"
        self.run(dispatch, outages, partial(_analyse, effort), title, into, kind)

    def worst_first(
        self,
        dispatch: Dispatch,
        outages: Sequence[Outage],
        title: str,
        into: MutableMapping[str, Finding],
    ) -> Iterator[list[Outage]]:
        """Growing lots of those that need more than a power flow, by what they violate without.

        Actions are dear to find, and in vain if a worse outage then moves the dispatch. Findings
        that are final go ``into`` the mapping.
        """
        natural: dict[str, Finding] = {}
        try:
            self.analyse(dispatch, outages, Effort.RESPONSE, title, natural)
        finally:
            into.update((name, finding) for name, finding in natural.items() if finding.is_final)
        left = [o for o in outages if o.name in natural and not natural[o.name].is_secure]
        left.sort(key=lambda outage: -natural[outage.name].mva)
        size = _FIRST_LOT if dispatch.rules.is_corrective else len(left)
        while left:
            yield left[:size]
            left, size = left[size:], 2 * size

    def run(
        self,
        dispatch: Dispatch,
        outages: Sequence[Outage],
        task: Task,
        title: str,
        into: MutableMapping[str, Finding],
        kind: str = "examined",
    ) -> None:
        """Enter each finding as it arrives, so that Ctrl-C or the time limit loses none."""
        if not outages or self.deadline.has_passed():
            return
        bar = progress_bar(len(outages), "outages", self._progress, title=title)
        try:
            with bar, closing(self._findings(dispatch, outages, task)) as findings:
                for finding in findings:
                    into[finding.name] = finding
                    self.counts[kind] += 1
                    bar.update()
                    if self.deadline.has_passed():
                        break
        finally:
            evict(dispatch.token)

    def _findings(
        self, dispatch: Dispatch, outages: Sequence[Outage], task: Task
    ) -> Generator[Finding, None, None]:
        """This process takes the list whole, since the power flows are faster in large batches."""
        seconds = cast(float, self.deadline.limit({})["time_limit"])
        if isinstance(self._pool.executor, ThisProcess):
            yield from _run(self.job, dispatch, task, seconds, outages)
            return
        work = Work(partial(_run_chunk, self.job, dispatch, task, seconds), unresolved)
        dispatcher = Dispatcher(work, self._pool, iter(outages), len(outages))
        with closing(dispatcher.outcomes()) as finished:
            for findings in finished:
                yield from findings


def _analyse(
    effort: Effort, analyst: Analyst, outages: Sequence[Outage], deadline: Deadline
) -> Iterable[Finding]:
    return analyst.analyse(outages, effort, deadline)


def _run_chunk(
    job: Job, dispatch: Dispatch, task: Task, seconds: float, outages: Sequence[Outage]
) -> list[Finding]:
    """What the executors run."""
    began = time.perf_counter()
    findings = list(_run(job, dispatch, task, seconds, outages))
    each = (time.perf_counter() - began) / max(len(outages), 1)
    return [finding._replace(seconds=each) for finding in findings]


def _run(
    job: Job, dispatch: Dispatch, task: Task, seconds: float, outages: Sequence[Outage]
) -> Iterator[Finding]:
    """It may take so many ``seconds``."""
    with resident(job, dispatch.token, lambda: Analyst(job, dispatch)) as analyst:
        yield from _guarded(task, analyst, outages, Deadline({"time_limit": seconds}))


def _guarded(
    task: Task, analyst: Analyst, outages: Sequence[Outage], deadline: Deadline
) -> Iterator[Finding]:
    """An error costs only the outage that raises it."""
    done = 0
    try:
        for finding in task(analyst, outages, deadline):
            done += 1
            yield finding
    except Exception as error:
        if len(left := outages[done:]) > 1:
            for half in (left[: len(left) // 2], left[len(left) // 2 :]):
                yield from _guarded(task, analyst, half, deadline)
        else:
            cause = str(error) if isinstance(error, CaseError) else repr(error)
            yield unresolved(left[0], f"its analysis failed: {' '.join(cause.split())}")
