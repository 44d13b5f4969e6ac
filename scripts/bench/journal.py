"""The append-only record of a benchmark: its settings, the runs asked for, and their results."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

from eciopf.cases import CaseError
from eciopf.scripts.bench.harness import Records, open_records
from eciopf.scripts.bench.peers import PEERS
from eciopf.scripts.bench.runs import NOT_RUN, Run, median_run
from eciopf.scripts.bench.selection import Case, by_size

RECORDS = "records.jsonl"
BASELINE_FOLDER = "baseline_folder"


def _key(run: Run) -> tuple[str, str, int]:
    return run.case.name, run.peer, run.repeat


class Journal:
    """A line of JSON for each event. The last line about a run holds."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._runs: dict[tuple[str, str, int], Run] = {}
        self.settings: dict[str, Any] = {}
        self.versions: dict[str, str] = {}
        self.missing: dict[str, str] = {}
        self.commands: list[str] = []
        records.read(self._apply)

    @property
    def runs(self) -> list[Run]:
        """Every run asked for, smallest case first. The peers of a case take turns."""
        order = list(PEERS)
        return sorted(
            self._runs.values(), key=lambda r: (by_size(r.case), r.repeat, order.index(r.peer))
        )

    @property
    def medians(self) -> list[Run]:
        """One run for each case and peer, made of its repeats."""
        repeats: dict[tuple[str, str], list[Run]] = {}
        for run in self.runs:
            repeats.setdefault((run.case.name, run.peer), []).append(run)
        return [median_run(runs) for runs in repeats.values()]

    def begin(
        self,
        command: str,
        settings: Mapping[str, Any],
        versions: Mapping[str, str],
        missing: Mapping[str, str],
    ) -> None:
        """Refuses settings and versions under which runs would not compare with earlier ones."""
        earlier = self.settings | self.versions
        earlier.pop(BASELINE_FOLDER, None)  # it may move, as long as its fingerprint stays
        for name, now in {**settings, **versions}.items():
            if earlier.get(name, now) != now:
                raise self._refusal(f"{name.replace('_', ' ')} {earlier[name]}, not {now}")
        event = {"command": command, "settings": settings, "versions": versions, "missing": missing}
        self._append({"kind": "begin", **event})

    def check_unchanged(self, cases: Sequence[Case]) -> None:
        digests = {run.case.name: run.case.digest for run in self._runs.values()}
        for case in cases:
            if digests.get(case.name, case.digest) != case.digest:
                raise self._refusal(f"other data in {case.name}")

    def plan(self, cases: Sequence[Case], peers: Sequence[str], repeats: int, again: bool) -> None:
        """``again`` renews every earlier repeat too, so that no median mixes old runs and new."""
        most = max([repeats, *(run.repeat for run in self._runs.values())])
        every = product(cases, peers, range(1, most + 1))
        runs = (Run(case, peer, NOT_RUN, repeat=repeat) for case, peer, repeat in every)
        self.add(*(r for r in runs if (again if _key(r) in self._runs else r.repeat <= repeats)))

    def add(self, *runs: Run) -> None:
        self._append(*({"kind": "run", "run": asdict(run)} for run in runs))

    def _refusal(self, difference: str) -> CaseError:
        return CaseError(
            f"{self._records.path.parent} was measured with {difference}: use another --out"
        )

    def _append(self, *events: dict[str, Any]) -> None:
        self._records.append(*events)
        for event in events:
            self._apply(event)

    def _apply(self, event: dict[str, Any]) -> None:
        if event["kind"] == "begin":
            self.settings |= event["settings"]
            self.versions |= event["versions"]
            self.missing |= event["missing"]
            if event["command"] not in ("", *self.commands):
                self.commands.append(event["command"])
            return
        run = Run(**event["run"] | {"case": Case(**event["run"]["case"])})
        if run.peer not in PEERS:
            raise KeyError(run.peer)
        self._runs[_key(run)] = run
        if run.status != NOT_RUN:
            self.missing.pop(run.peer, None)


@contextlib.contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    """The journal of a new or an earlier benchmark, locked against a second one."""
    with open_records(folder / RECORDS) as records:
        yield Journal(records)
