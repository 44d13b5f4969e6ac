"""One power flow, from the set points to a verified operating point."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from eciopf.cases import CaseError
from eciopf.cases.network import Floats
from eciopf.cases.network.admittance import Complexes, series_weights
from eciopf.cases.network.topology import Topology
from eciopf.cases.network.validation import validate
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.forms.polar_voltages import unwrapped_angles
from eciopf.models.formulation.spec import Spec, make_spec
from eciopf.models.power_flow.equations import Equations, Grid, Loads, Trial
from eciopf.models.power_flow.iteration import Iterations, rank
from eciopf.models.power_flow.regimes import continuation, settle
from eciopf.models.power_flow.regulation import unbalanced
from eciopf.models.power_flow.regulators import Regulators, Solved
from eciopf.models.power_flow.set_points import Roles, listed
from eciopf.models.power_flow.units import operating_point
from eciopf.models.verification import OperatingPoint, power_mismatch, switch_residuals
from eciopf.solvers.options import Options

VERIFICATION_TOLERANCE = 1e-6
_WIDEST_START_ANGLE = np.radians(45)  # across a branch, beyond its phase shift
DEFAULT_TOLERANCE, DEFAULT_MAX_ITER = 1e-8, 200


class Verdict(NamedTuple):
    """``mismatch`` is by bus, in p.u., and ``worst`` is its largest magnitude."""

    status: str
    message: str
    mismatch: Complexes
    worst: float


class Run:
    """``weights`` are the generators' parts in a distributed slack, if there is one.

    With ``limits``, plants reach and leave their reactive limits, and the units of a distributed
    slack stop at theirs.
    """

    def __init__(
        self,
        spec: Spec,
        method: str,
        options: Options,
        weights: Floats | None = None,
        limits: bool = False,
    ) -> None:
        self.spec, self._method, self.tol, self._limits = spec, method, options.tol, limits
        weights = np.zeros(len(spec.network.gen)) if weights is None else weights
        self.roles = roles = Roles(spec, weights, limits)
        self.iterations = Iterations(options.max_iter)
        self._references = np.flatnonzero(roles.slack)
        bus = spec.network.bus
        vm = roles.held_voltages(np.where(bus.vm > 0, bus.vm, 1.0))
        self._voltage = np.where(roles.supplied, vm * np.exp(1j * np.radians(bus.va)), 0)
        self._current = np.zeros(len(spec.topo.switches), dtype=complex)
        self._output = roles.units.p, roles.units.q
        self.equations = self._equations(Grid(spec.network, spec.topo, roles.units.bus))

    def _equations(self, grid: Grid) -> Equations:
        """Those of the present roles, with every plant holding its voltage."""
        rules = self.roles.regulation(np.angle(self._voltage))
        live = grid.with_switches(self.roles.supplied)
        loads = Loads.of(self.spec.network, self.spec.topo)
        return Equations(grid, live, loads, rules, np.zeros(len(rules.held_bus), int), self.tol)

    @property
    def state(self) -> Complexes:
        return self.equations.start(np.append(self._voltage, self._current), *self._output)

    def solve(self, q_limits: bool = False) -> tuple[str, str]:
        """Returns status and message. ``q_limits`` are MATPOWER's, which no plant leaves again."""
        roles, ids = self.roles, self.spec.network.bus.id
        while True:
            self.equations, trial = settle(self._best_trial, self.equations, self.state)
            if not trial.converged and self.equations.regime.any() and self._method != "eci":
                self.iterations.renew()
                nearby = self.iterations.nearby
                (self.equations, trial), _ = continuation(nearby, self.equations, trial.state)
            self._take(trial.state)
            if not trial.converged and self.iterations.exhausted:
                return "iteration_limit", f"stopped after {self.iterations.total} iterations"
            if not trial.converged:
                return "not_converged", self._why_not()
            if (missing := self.equations.shortfall(trial.state)).any():
                return "infeasible", unbalanced(self.spec.network.base_mva * missing)
            if not (q_limits and roles.q_excess().any()):
                return "converged", "converged"
            if (last := roles.hold_at_limits()).any():
                return "infeasible", (
                    "the reactive limits cannot be kept: they are passed at every bus that still "
                    f"holds its island's voltage (bus {listed(ids[last])})"
                )
            self._output = roles.units.p, roles.units.q
            self.equations = self._equations(self.equations.grid)

    def regulate(self, regulators: Regulators) -> tuple[str, str]:
        """Solve again as long as a tap changer, a phase shifter or a switched shunt moves.

        Where the reactive limits leave no solution, the devices act on the state nearest to one.
        """
        while True:
            status, message = self.solve()
            can_act = status == "converged" or self.equations.regime.any()
            solved = Solved(self.spec.network, self.equations, self.state)
            if not (can_act and regulators.move(solved)):
                return status, message
            self.spec = spec = replace(self.spec, network=regulators.network())
            grid = Grid(spec.network, spec.topo, self.roles.units.bus)
            self.equations = replace(self.equations, grid=grid)

    def _take(self, state: Complexes) -> None:
        equations, roles = self.equations, self.roles
        grid = equations.grid
        self._voltage, self._current = np.split(state[: grid.size], [grid.buses])
        self._output = equations.output(state)
        if self._limits:
            is_free = grid.by_bus @ equations.free_units(self._output[1]) > 0
            roles.limited = (roles.limited | roles.regulated) & ~is_free
        else:
            roles.take(*self._output)
            self._output = roles.units.p, roles.units.q

    def _why_not(self) -> str:
        rules, limited = self.equations.rules, self.roles.limited
        if ((rules.p_share > 0) & (rules.gain != 0) & (rules.p_share[rules.partner] > 0)).any():
            return "the DC lines cannot balance the islands that they feed"
        held = f"with bus {listed(self.spec.network.bus.id[limited])} at a reactive limit, "
        return f"{held * bool(limited.any())}no solution was found"

    def _best_trial(self, equations: Equations, start: Complexes) -> Trial:
        iterations, first = self.iterations, start
        if self._limits:  # regimes and controls take many solutions, so the limit is on each
            iterations.renew()
        linear = cache(lambda: np.append(self._dc_start(), start[len(self._voltage) :]))
        # From a poor start either method may find a low-voltage solution, so the better goes first.
        if self._has_implausible_angles(start):
            first = min(start, linear(), key=lambda state: rank(equations.trial(state)))
        best = (
            equations.trial(first) if self._method == "newton" else iterations.eci(equations, first)
        )
        if best.converged or self._method == "eci":
            return best
        for trial in sorted(map(equations.trial, (start, linear())), key=rank):
            if not best.converged:
                best = min(best, iterations.newton(equations, trial.state), key=rank)
        return best

    def _has_implausible_angles(self, state: Complexes) -> bool:
        """As in a flat start beside a slack that is not at 0°, or behind a large phase shift."""
        topo, rows = self.spec.topo, self.spec.branch_rows
        rows = rows[self.roles.supplied[topo.from_bus[rows]]]
        across = state[topo.from_bus[rows]] * state[topo.to_bus[rows]].conj()
        across *= np.exp(-1j * np.radians(self.spec.network.branch.shift[rows]))
        return bool((across.real < np.cos(_WIDEST_START_ANGLE) * np.abs(across)).any())

    def _dc_start(self) -> Complexes:
        """Angles from a lossless linear flow. A file's own may ignore its phase shifts."""
        spec, roles = self.spec, self.roles
        topo, branch, rows = spec.topo, spec.network.branch, spec.branch_rows
        ends = sparse.eye_array(len(self._voltage), format="csr")
        incidence = ends[topo.from_bus[rows]] - ends[topo.to_bus[rows]]
        weight = series_weights(spec.network)[rows]
        vm = roles.held_voltages(np.ones(len(self._voltage)))
        power = self.equations.grid.by_bus @ self._output[0] - self.equations.loads.at(vm).real
        island = topo.island + 1
        power -= (np.bincount(island, power) / np.bincount(island))[island]
        pinned = 1e10 * (roles.slack | ~roles.supplied)
        matrix = incidence.T @ sparse.diags_array(weight) @ incidence + sparse.diags_array(pinned)
        shifts = incidence.T @ (weight * np.radians(branch.shift[rows]))
        va = spsolve(matrix.tocsc(), power + shifts + pinned * np.angle(self._voltage))
        return np.where(pinned, self.state[: len(va)], vm * np.exp(1j * va))

    def point(self) -> OperatingPoint:
        """Angles run on from the first slack buses, even if the slack has moved since."""
        spec, supplied = self.spec, self.roles.supplied
        va = _turned_to(
            np.angle(self._voltage), replace(spec.topo, references=self._references), spec
        )
        turn = np.exp(1j * (va - np.angle(self._voltage)))
        current = self._current * turn[spec.topo.to_bus[spec.topo.switch_rows]]
        vm, va = (np.where(supplied, column, np.nan) for column in (np.abs(self._voltage), va))
        return operating_point(spec.topo, vm, va, *self._output, current)

    def verdict(self, point: OperatingPoint, status: str, message: str) -> Verdict:
        """What the power balance at the point says of the way in which ``solve`` ended."""
        network, topo, roles = self.spec.network, self.spec.topo, self.roles
        bus, unsupplied = network.bus, topo.bus_on & ~roles.supplied
        mismatch = np.where(roles.supplied, power_mismatch(network, topo, point), 0)
        mismatch[unsupplied] = -(bus.pd + 1j * bus.qd)[unsupplied] / network.base_mva
        laws = switch_residuals(network, topo, point)[roles.supplied[topo.from_bus]]
        worst = float(np.abs(np.append(mismatch, laws)).max())
        if unsupplied.any():
            status = "infeasible"
            buses = listed(bus.id[unsupplied])
            message = f"no generator or DC line supplies the island of bus {buses}"
        elif status == "converged" and not worst <= max(2 * self.tol, VERIFICATION_TOLERANCE):
            status, message = "unverified", "verification failed"
        if status != "converged" and not worst <= 2 * self.tol:
            row = np.abs(mismatch).argmax()
            left = network.base_mva * mismatch[row]
            message += (
                f"; the largest mismatch is at bus {bus.id[row]}: "
                f"{left.real:.4g} MW, {left.imag:.4g} MVAr"
            )
        return Verdict(status, message, mismatch, worst)


def _turned_to(va: Floats, topo: Topology, spec: Spec) -> Floats:
    """The angles, each island turned to put a reference of ``topo`` at its angle in the file."""
    turn = np.zeros(len(va))
    turn[topo.island[topo.references]] = (np.radians(spec.network.bus.va) - va)[topo.references]
    return unwrapped_angles(va + turn[topo.island], replace(spec, topo=topo))


def _solved(
    spec: Spec, weights: Floats | None = None, limits: bool = False
) -> tuple[OperatingPoint, Verdict, list[str]]:
    with np.errstate(all="ignore"):
        run = Run(
            spec, "auto", Options(tol=DEFAULT_TOLERANCE, max_iter=DEFAULT_MAX_ITER), weights, limits
        )
        ending = run.solve()
        return (point := run.point()), run.verdict(point, *ending), run.roles.notes


def base_flow(
    spec: Spec, weights: Floats, limits: bool = True
) -> tuple[OperatingPoint, Verdict, list[str]]:
    """The state before any outage at the case's own set points, with its verdict and warnings.

    Set points that miss the load by much can be more than the slack bus alone makes up. The units
    then share by ``weights``.
    """
    plain = _solved(spec, None, limits)
    if plain[1].status == "converged" or not weights.any():
        return plain
    point, verdict, notes = _solved(spec, weights, limits)
    if verdict.status != "converged":
        return plain
    shared = (
        "the power flow has no solution with a single slack bus, so the units share the "
        "imbalance of the case's set points"
    )
    return point, verdict, [*notes, shared]


def base_case(spec: Spec) -> tuple[Floats, Floats, Floats, Floats]:
    """An OPF's start: |V|, the angles from its references in radians, and MW and MVAr by unit."""
    validate(spec.network, purpose="power_flow")
    plain = make_spec(spec.network, "eci", "mva", Controls())
    point, verdict, _ = _solved(plain)
    if verdict.status != "converged":
        raise CaseError(
            f"{spec.network.name}: the start 'power_flow' needs the base case, and its power flow "
            f"failed ({verdict.message}); choose another start"
        )
    base = spec.network.base_mva
    return point.vm, _turned_to(point.va, spec.topo, spec), base * point.pg, base * point.qg
