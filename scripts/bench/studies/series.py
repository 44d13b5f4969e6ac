"""Run many studies, keep each result as it comes, and report them by family."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from eciopf.cases.files import reporting
from eciopf.scripts.bench.harness import Records, open_records
from eciopf.scripts.bench.machine import describe, hardware, versions
from eciopf.scripts.bench.studies.families import FAMILIES, Study
from eciopf.scripts.bench.studies.trial import Answer, Trial, is_below, run_trial
from eciopf.scripts.markdown import figure, table
from eciopf.solvers.ipopt import import_cyipopt

RECORDS, REPORT = "studies.jsonl", "studies.md"
_CONTENT = "a benchmark of studies", "the record of a study"
_COLUMNS = (
    *("family", "models", "IPOPT solves", "PCIPA solves", "IPOPT alone"),
    *("false optimal", "false infeasible", "PCIPA lower", "IPOPT lower", "IPOPT's time / PCIPA's"),
)


def run_studies(folder: Path, seeds: range, jobs: int, time_limit: float, again: bool) -> bool:
    """Run the studies that the folder lacks, and report. True if PCIPA is at fault in none."""
    import_cyipopt()
    studies = [Study(family, seed) for seed in seeds for family in FAMILIES]
    with open_records(folder / RECORDS, *_CONTENT) as records:
        trials = _last_trials(records)
        pending = [study for study in studies if again or study not in trials]
        pool = ProcessPoolExecutor(jobs, get_context("spawn"))
        try:
            futures = [pool.submit(run_trial, study, time_limit) for study in pending]
            for count, future in enumerate(as_completed(futures), 1):
                trial = future.result()
                trials[trial.study] = trial
                records.append(trial)
                print(f"[{count}/{len(pending)}] {', '.join(_row(trial))}", file=sys.stderr)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    chosen = [trials[study] for study in sorted(studies)]
    with reporting(folder / REPORT, "write"):
        (folder / REPORT).write_text(_report(chosen), encoding="utf-8")
    print(f"{overview(chosen)}\n\nEvery study is in {folder / REPORT}.")
    return not any(trial.is_faulty for trial in chosen)


def read_trials(path: Path) -> dict[Study, Trial]:
    with open_records(path, *_CONTENT) as records:
        return _last_trials(records)


def _last_trials(records: Records) -> dict[Study, Trial]:
    trials = {}

    def take(event: list[Any]) -> None:
        study, grid, pcipa, ipopt, nearby = event
        trials[Study(*study)] = Trial(Study(*study), grid, Answer(*pcipa), Answer(*ipopt), nearby)

    records.read(take)
    return trials


def overview(trials: Sequence[Trial]) -> str:
    groups = {name: [t for t in trials if t.study.family == name] for name in FAMILIES}
    return table(_COLUMNS, [_counts(*group) for group in (groups | {"all": trials}).items()])


def _counts(name: str, trials: Sequence[Trial]) -> list[str | int]:
    both = [t for t in trials if t.pcipa.solved and t.ipopt.solved]
    ratios = [t.ipopt.seconds / t.pcipa.seconds for t in both]
    return [
        name,
        len(trials),
        sum(t.ipopt.solved for t in trials),
        sum(t.pcipa.solved for t in trials),
        sum(t.is_missed for t in trials),
        sum(t.is_falsely_optimal for t in trials),
        sum(t.is_falsely_infeasible for t in trials),
        sum(is_below(t.pcipa.objective, t.ipopt.objective) for t in both),
        sum(is_below(t.ipopt.objective, t.pcipa.objective) for t in both),
        figure(geometric_mean(ratios) if ratios else None),
    ]


def _row(trial: Trial) -> list[str]:
    def outcome(answer: Answer) -> str:
        words = f"{answer.objective:.8g}" if answer.solved else answer.status
        return f"{words} after {answer.iterations} iterations"

    faults = {
        "missed": trial.is_missed,
        "false optimal": trial.is_falsely_optimal,
        "false infeasible": trial.is_falsely_infeasible,
    }
    verdict = " and ".join(fault for fault, holds in faults.items() if holds) or "no fault"
    name = f"{trial.study.family} {trial.study.seed}"
    return [name, trial.grid, outcome(trial.pcipa), outcome(trial.ipopt), verdict]


def _report(trials: Sequence[Trial]) -> str:
    rows = table(("study", "grid", "PCIPA", "IPOPT", "verdict on PCIPA"), map(_row, trials))
    machine = describe(hardware(), versions(["ipopt"]))
    return f"# Studies\n\n{overview(trials)}\n\n{rows}\n\n{machine}\n"
