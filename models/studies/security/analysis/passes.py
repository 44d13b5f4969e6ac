"""A pass over some outages at one dispatch, on the workers."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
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
from eciopf.models.workers.pools import Pool
from eciopf.models.workers.residents import evict, resident
from eciopf.solvers.garbage import paused_gc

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
        seconds = cast(float, self.deadline.limit({})["time_limit"])
        work = Work(partial(_run_chunk, self.job, dispatch, task, seconds), unresolved)
        dispatcher = Dispatcher(work, self._pool, iter(outages), len(outages))
        bar = progress_bar(len(outages), "outages", self._progress, title=title)
        try:
            with bar, closing(dispatcher.outcomes()) as finished:
                for findings in finished:
                    into.update((finding.name, finding) for finding in findings)
                    self.counts[kind] += len(findings)
                    bar.update(len(findings))
                    if self.deadline.has_passed():
                        break
        finally:
            evict(dispatch.token)


def _analyse(
    effort: Effort, analyst: Analyst, outages: Sequence[Outage], deadline: Deadline
) -> Iterable[Finding]:
    return analyst.analyse(outages, effort, deadline)


def _run_chunk(
    job: Job, dispatch: Dispatch, task: Task, seconds: float, outages: Sequence[Outage]
) -> list[Finding]:
    """What the executors run. It may take so many ``seconds``."""
    deadline = Deadline({"time_limit": seconds})
    with resident(job, dispatch.token, lambda: Analyst(job, dispatch)) as analyst, paused_gc():
        began = time.perf_counter()
        findings = _guarded(task, analyst, outages, deadline)
        each = (time.perf_counter() - began) / max(len(outages), 1)
    return [finding._replace(seconds=each) for finding in findings]


def _guarded(
    task: Task, analyst: Analyst, outages: Sequence[Outage], deadline: Deadline
) -> list[Finding]:
    """An error costs only the outage that raises it."""
    try:
        return list(task(analyst, outages, deadline))
    except Exception as error:
        if len(outages) > 1:
            return [_guarded(task, analyst, [outage], deadline)[0] for outage in outages]
        cause = str(error) if isinstance(error, CaseError) else repr(error)
        return [unresolved(outages[0], f"its analysis failed: {' '.join(cause.split())}")]
