"""``python -m eciopf.scripts.batch.benchmark``: a batch against a loop that solves afresh."""

from __future__ import annotations

import argparse
import csv
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from eciopf.cases import load_case
from eciopf.models import solve_opf
from eciopf.models.studies.batch.folder import SUMMARY
from eciopf.models.studies.batch.running import run_batch
from eciopf.models.studies.batch.sampling import Draws, Sample
from eciopf.models.workers.pools import ThisProcess
from eciopf.scripts.bench.harness import Timing, add_repeats_argument, print_ratios, take_turns

_SEED = 1
_DRAWS: dict[str, dict[str, Any]] = {
    "loads": {},
    "loads and costs": {"cost_spread": 0.2},
    "loads and availability": {"availability_spread": 0.2},
    "loads and outages": {"outages": True},
    "loads, not refined": {"refine": False},
    "loads and costs, not refined": {"cost_spread": 0.2, "refine": False},
}
Objectives = list[float | None]


def _loop(case: str, count: int) -> Objectives:
    network = load_case(case)
    sample = Sample(network, count, _SEED, Draws())
    solutions = (solve_opf(sample[k].applied_to(network), diagnose=False) for k in range(count))
    return [solution.objective if solution.optimal else None for solution in solutions]


def _command(case: str, out: str, **flags: int) -> None:
    command = [sys.executable, "-m", "eciopf.scripts", "batch", case, "--quiet", f"--out={out}"]
    command += [f"--{flag}={value}" for flag, value in flags.items()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _batch(run: Callable[..., object], case: str, count: int, **arguments: Any) -> Objectives:
    with tempfile.TemporaryDirectory() as folder:
        run(case, folder, sample=count, seed=_SEED, **arguments)
        with open(Path(folder, SUMMARY), encoding="utf-8", newline="") as file:
            cells = [row["objective"] for row in csv.DictReader(file)]
    return [float(cell) if cell else None for cell in cells]


def _difference(found: Objectives, expected: Objectives) -> float:
    """The largest relative one; infinite if a scenario is optimal on one side only."""
    return max(
        (0.0 if a is b else math.inf) if a is None or b is None else abs(a - b) / max(abs(b), 1)
        for a, b in zip(found, expected, strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="pglib_opf_case118_ieee")
    parser.add_argument("--scenarios", type=int, default=1000)
    parser.add_argument(
        "--draws", action="store_true", help="compare the kinds of draw instead, in this process"
    )
    add_repeats_argument(parser)
    arguments = parser.parse_args()
    case, count = arguments.case, arguments.scenarios
    here = partial(_batch, run_batch, case, executor=ThisProcess(), workers=1)
    runs: dict[str, Callable[[], Objectives]]
    if arguments.draws:
        runs = {label: partial(here, count, **draws) for label, draws in _DRAWS.items()}
    else:
        runs = {"loop of `solve_opf`": partial(_loop, case, count)}
        for label, run in (("`run_batch`", run_batch), ("`eciopf batch`", _command)):
            runs[f"{label}, 1 worker"] = partial(_batch, run, case, count, workers=1)
            runs[f"{label}, 2 workers"] = partial(_batch, run, case, count, workers=2)
    timings = take_turns(runs, arguments.repeats, warm_up=lambda: (_loop(case, 1), here(1)))
    expected = next(iter(timings.values())).outcome
    columns: dict[str, Callable[[Timing[Objectives]], object]] = {
        "scenarios/s": lambda timing: f"{count / timing.seconds:.1f}",
        "optimal": lambda timing: count - timing.outcome.count(None),
    }
    if not arguments.draws:
        columns["objectives differ by"] = lambda t: f"{_difference(t.outcome, expected):.0e}"
    print_ratios(f"{count} scenarios of {case}, median of {arguments.repeats}.", timings, columns)


if __name__ == "__main__":
    main()
