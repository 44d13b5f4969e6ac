"""``solve_power_flow``: the ECI power flow of Section III."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from eciopf.cases import CaseError, load_case
from eciopf.cases.admittance import Complexes, bus_admittance
from eciopf.cases.network import ISOLATED, PQ, PV, REFERENCE, Floats
from eciopf.cases.topology import Topology
from eciopf.models.controls import Controls
from eciopf.models.power_flow_iteration import Equations, Iterations, Trial, rank
from eciopf.models.power_flow_result import PowerFlow, exceeded_limits
from eciopf.models.power_flow_schedule import Schedule, listed
from eciopf.models.spec import Spec, check_choice, make_spec
from eciopf.models.state import _unwrapped
from eciopf.models.tables import state_tables
from eciopf.models.verification import OperatingPoint, power_mismatch
from eciopf.solvers.options import Options

METHODS = ("auto", "eci", "newton")
_VERIFICATION_TOLERANCE = 1e-6
_MOST_DC_CORRECTIONS = 20
_COLLAPSED = 0.5


def solve_power_flow(
    case: Any,
    *,
    q_limits: bool = False,
    method: str = "auto",
    tol: float = 1e-8,
    max_iter: int = 200,
) -> PowerFlow:
    """Solve the power flow of a case (a name, a path or a ``Network``) at its own set points.

    q_limits: a bus whose units pass a reactive limit stays at the limit and gives up its voltage.
    method: "eci", "newton", or "auto" for the ECI iteration and then Newton if that stalls.
    tol: the largest power mismatch, in p.u.
    max_iter: the limit on all iterations together.
    A failure returns a PowerFlow that says why, and where the mismatch is.
    """
    check_choice("method", method, METHODS)
    options = Options.parse({"tol": tol, "max_iter": max_iter})
    began = time.perf_counter()
    spec = make_spec(load_case(case), "eci", "mva", Controls())
    loaded = time.perf_counter()
    with np.errstate(all="ignore"):
        run = _Run(spec, method, options)
        status, message = run.solve(q_limits)
        seconds = {"read": loaded - began, "solve": time.perf_counter() - loaded}
        return _report(spec, run, status, message, seconds)


def base_case(spec: Spec) -> tuple[Floats, Floats, Floats, Floats]:
    """An OPF's start: |V|, the angles from its references in radians, and MW and MVAr by unit."""
    flow = solve_power_flow(spec.network)
    if not flow.converged:
        raise CaseError(
            f"{spec.network.name}: the start 'power_flow' needs the base case, and its power flow "
            f"failed ({flow.message}); choose another start"
        )
    va = _turned_to(np.radians(flow.bus["va"]), spec.topo, spec)
    return flow.bus["vm"], va, flow.gen["pg"], flow.gen["qg"]


class _Run:
    def __init__(self, spec: Spec, method: str, options: Options) -> None:
        self._spec, self._method, self.tol = spec, method, options.tol
        self._admittance = bus_admittance(spec.network, spec.topo)
        self.schedule = schedule = Schedule(spec)
        self.iterations = Iterations(options.max_iter)
        self._references = np.flatnonzero(schedule.slack)
        bus = spec.network.bus
        vm = np.where(schedule.regulated, schedule.set_point, np.where(bus.vm > 0, bus.vm, 1.0))
        self._voltage = np.where(schedule.supplied, vm * np.exp(1j * np.radians(bus.va)), 0)

    def solve(self, q_limits: bool) -> tuple[str, str]:
        """Solve again as long as a DC flow or a bus's role changes. Returns status and message."""
        schedule, ids, corrections = self.schedule, self._spec.network.bus.id, 0
        while True:
            trial = self._best_trial()
            self._voltage = voltage = trial.voltage
            dc_change = schedule.dispatch(voltage * (self._admittance @ voltage).conj())
            if not trial.converged and self.iterations.exhausted:
                return "iteration_limit", f"stopped after {self.iterations.total} iterations"
            if not trial.converged:
                held = f"with bus {listed(ids[schedule.limited])} at a reactive limit, "
                return (
                    "not_converged",
                    f"{held * bool(schedule.limited.any())}no solution was found",
                )
            if dc_change > self.tol:
                if (corrections := corrections + 1) > _MOST_DC_CORRECTIONS:
                    return "not_converged", "the DC lines cannot balance the islands that they feed"
            elif not (q_limits and schedule.q_excess().any()):
                return "converged", "converged"
            elif (last := schedule.hold_at_limits()).any():
                return "infeasible", (
                    "the reactive limits cannot be kept: they are passed at every bus that still "
                    f"holds its island's voltage (bus {listed(ids[last])})"
                )
            else:
                corrections = 0

    def _best_trial(self) -> Trial:
        schedule, iterations, start = self.schedule, self.iterations, self._voltage
        free = np.flatnonzero(schedule.supplied & ~schedule.slack)
        power, is_pv = schedule.injections()[free], schedule.regulated[free]
        equations = Equations(
            self._admittance, free, power, is_pv, schedule.set_point[free], self.tol
        )
        best = (
            equations.trial(start) if self._method == "newton" else iterations.eci(equations, start)
        )
        if best.converged or self._method == "eci":
            return best
        # From a poor start Newton may find a low-voltage solution, so the better one goes first.
        for trial in sorted(map(equations.trial, (start, self._dc_start())), key=rank):
            if not best.converged:
                best = min(best, iterations.newton(equations, trial.voltage), key=rank)
        return best

    def _dc_start(self) -> Complexes:
        """Angles from a lossless linear flow. A file's own may ignore its phase shifts."""
        spec, schedule = self._spec, self.schedule
        topo, branch, rows = spec.topo, spec.network.branch, spec.branch_rows
        ends = sparse.eye_array(len(self._voltage), format="csr")
        incidence = ends[topo.from_bus[rows]] - ends[topo.to_bus[rows]]
        weight = 1 / np.hypot(branch.r[rows], branch.x[rows])
        power, island = schedule.injections().real, topo.island + 1
        power -= (np.bincount(island, power) / np.bincount(island))[island]
        pinned = 1e10 * (schedule.slack | ~schedule.supplied)
        matrix = incidence.T @ sparse.diags_array(weight) @ incidence + sparse.diags_array(pinned)
        shifts = incidence.T @ (weight * np.radians(branch.shift[rows]))
        va = spsolve(matrix.tocsc(), power + shifts + pinned * np.angle(self._voltage))
        vm = np.where(schedule.regulated, schedule.set_point, 1.0)
        return np.where(pinned, self._voltage, vm * np.exp(1j * va))

    def point(self) -> OperatingPoint:
        """Angles run on from the first slack buses, even if the slack has moved since."""
        spec, supplied = self._spec, self.schedule.supplied
        va = _turned_to(
            np.angle(self._voltage), replace(spec.topo, references=self._references), spec
        )
        vm, va = (np.where(supplied, column, np.nan) for column in (np.abs(self._voltage), va))
        return self.schedule.point(vm, va)


def _turned_to(va: Floats, topo: Topology, spec: Spec) -> Floats:
    """The angles, each island turned to put a reference of ``topo`` at its angle in the file."""
    turn = np.zeros(len(va))
    turn[topo.island[topo.references]] = (np.radians(spec.network.bus.va) - va)[topo.references]
    return _unwrapped(va + turn[topo.island], replace(spec, topo=topo))


def _report(
    spec: Spec, run: _Run, status: str, message: str, seconds: dict[str, float]
) -> PowerFlow:
    network, topo, schedule, point = spec.network, spec.topo, run.schedule, run.point()
    bus, unsupplied = network.bus, topo.bus_on & ~schedule.supplied
    mismatch = np.where(schedule.supplied, power_mismatch(network, topo, point), 0)
    mismatch[unsupplied] = -(bus.pd + 1j * bus.qd)[unsupplied] / network.base_mva
    worst = float(np.abs(mismatch).max())
    if unsupplied.any():
        status = "infeasible"
        message = f"no generator or DC line supplies the island of bus {listed(bus.id[unsupplied])}"
    elif status == "converged" and not worst <= max(2 * run.tol, _VERIFICATION_TOLERANCE):
        status, message = "unverified", "verification failed"
    if status != "converged" and not worst <= 2 * run.tol:
        row = np.abs(mismatch).argmax()
        left = network.base_mva * mismatch[row]
        message += (
            f"; the largest mismatch is at bus {bus.id[row]}: "
            f"{left.real:.4g} MW, {left.imag:.4g} MVAr"
        )

    tables = state_tables(network, spec, point, (point.vm, point.vm))
    del tables["bus"]["lmp_p"], tables["bus"]["lmp_q"]
    roles = [~schedule.supplied, schedule.slack, schedule.regulated]
    mismatch = np.where(topo.bus_on, network.base_mva * mismatch, complex(math.nan, math.nan))
    tables["bus"] |= {
        "type": np.select(roles, [ISOLATED, REFERENCE, PV], PQ),
        "p_mismatch": mismatch.real,
        "q_mismatch": mismatch.imag,
    }
    warnings = [note for note in spec.warnings if note not in topo.notes] + schedule.notes
    if status == "converged" and len(low := bus.id[point.vm < _COLLAPSED]):
        warnings.append(
            f"the voltage is below {_COLLAPSED} p.u. at bus {listed(low)}: this may be a "
            "low-voltage solution, and other start voltages (VM, VA) may lead to a normal one"
        )
    counts = run.iterations.counts
    used = [name for name in ("eci", "newton") if counts[f"{name}_iterations"]]
    return PowerFlow(
        status=status,
        message=message,
        method="+".join(used) or "none",
        iterations=run.iterations.total,
        max_violation=worst,
        losses=float(np.nansum(tables["branch"]["pf"] + tables["branch"]["pt"])),
        seconds=seconds,
        statistics=dict(counts),
        warnings=warnings,
        q_limited=bus.id[schedule.limited].tolist(),
        exceeded=exceeded_limits(network, topo, point) if status == "converged" else [],
        network=network,
        **tables,
    )
