"""One peer on one case: the timed process, and the verification of what it returns."""

from __future__ import annotations

import json
import math
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from eciopf.cases import CaseError, Network, load_case
from eciopf.cases.network.topology import topology
from eciopf.scripts.bench.baseline import environment_of
from eciopf.scripts.bench.handover import hand_over
from eciopf.scripts.bench.peers import BASELINE, PEERS
from eciopf.scripts.bench.processes import Lifeline, failure, measure
from eciopf.scripts.bench.selection import Case

NOT_RUN, UNSUPPORTED = "not_run", "unsupported"
OBJECTIVE_TOLERANCE = 1e-4
# IPOPT's default. eciopf's own solvers are held to the 1e-6 of their verification.
PEER_VIOLATION = 1e-4
_LOGGED_ITERATIONS = re.compile(r"^Number of Iterations\.*: *(\d+)", re.MULTILINE)


@dataclass(frozen=True)
class Run:
    """A number that is unknown or not finite is None. ``repeat`` counts from 1."""

    case: Case
    peer: str
    status: str
    message: str = ""
    objective: float | None = None
    violation: float | None = None
    iterations: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    peak_mb: float | None = None
    repeat: int = 1

    @property
    def was_made(self) -> bool:
        return self.status not in (NOT_RUN, UNSUPPORTED)

    @property
    def solved(self) -> bool:
        return self.status == "optimal"

    @property
    def gap(self) -> float | None:
        """How far the objective lies above the published one, relative to it."""
        if self.objective is None or not self.case.published:
            return None
        return (self.objective - self.case.published) / abs(self.case.published)

    @property
    def reached(self) -> bool:
        """Solved and verified, at the published objective (if there is one) or below it."""
        return self.solved and (self.gap or 0.0) <= OBJECTIVE_TOLERANCE

    @property
    def outcome(self) -> str:
        if self.solved and abs(self.gap or 0.0) > OBJECTIVE_TOLERANCE:
            return "lower" if self.reached else "higher"
        return self.status.replace("_", " ")


def median_run(repeats: Sequence[Run]) -> Run:
    """The repeats of one peer on one case as one run. One that fell short stands for them all."""
    made = [run for run in repeats if run.status != NOT_RUN] or repeats
    worst = min(made, key=lambda run: (run.solved, run.reached))
    if not worst.solved:
        return worst
    seconds = {name: median(run.seconds.get(name, 0.0) for run in made) for name in worst.seconds}
    return replace(worst, seconds=seconds, peak_mb=median(run.peak_mb or 0.0 for run in made))


def run_peer(planned: Run, log: Path, time_limit: float, line: Lifeline, baseline: str) -> Run:
    """Make a run. ``baseline`` is the folder from which the peer of that name imports eciopf."""
    case, peer = planned.case, PEERS[planned.peer]
    environment = environment_of(baseline) if planned.peer == BASELINE else {}
    with tempfile.TemporaryDirectory(prefix="eciopf-bench-") as folder:
        source, answer, network = case.source, Path(folder, "answer.json"), None
        if not peer.ours:
            network, source = load_case(case.source), str(Path(folder, f"case{peer.suffix}"))
            if reason := peer.cannot_model(network):
                return replace(planned, status=UNSUPPORTED, message=reason)
            try:
                hand_over(case, Path(source))
            except CaseError as error:
                return replace(planned, status=UNSUPPORTED, message=str(error))
        usage = measure([*peer.command(), source, str(answer)], log, time_limit, line, environment)
        seconds = {"process": usage.wall}
        ended = replace(planned, status="error", seconds=seconds, peak_mb=usage.peak_mb)
        if usage.timed_out:
            return replace(ended, status="time_limit", message=f"killed after {time_limit:g} s")
        if usage.exit_code or not answer.exists():
            return replace(ended, message=failure(usage, log))
        found = json.loads(answer.read_text())
    if network is not None:
        found = verified(found, network)
    if logged := _LOGGED_ITERATIONS.findall(log.read_text(errors="replace")):
        found.setdefault("iterations", int(logged[-1]))
    return replace(
        ended,
        status=found["status"],
        message=found["message"],
        objective=_finite(found["objective"]),
        violation=_finite(found["violation"]),
        iterations=found.get("iterations"),
        seconds=found["seconds"] | ended.seconds,
    )


def verified(found: dict[str, Any], network: Network) -> dict[str, Any]:
    """A peer's answer with its violation, and no longer optimal if that is too large."""
    from eciopf.models.verification import OperatingPoint, checks

    vm, va, pg, qg = (np.array(found[k], dtype=float, ndmin=1) for k in ("vm", "va", "pg", "qg"))
    topo, base, idle = topology(network), network.base_mva, np.zeros(len(network.dcline))
    pg, qg = (np.where(topo.gen_on, output / base, 0.0) for output in (pg, qg))
    point = OperatingPoint(vm, np.radians(va), pg, qg, idle, idle, idle)
    with np.errstate(all="ignore"):
        violation, quantity = max(
            (float(check.violations().max(initial=0.0)), check.quantity)
            for check in checks(network, topo, point, "mva")
        )
    if found["status"] == "optimal" and not violation <= PEER_VIOLATION:
        message = f"verification failed: the {quantity} is violated by {violation:.3g}"
        found = found | {"status": "unverified", "message": message}
    return found | {"violation": violation}


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None
