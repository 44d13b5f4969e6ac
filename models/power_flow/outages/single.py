"""The power flow after one outage, by Newton's method on its own Jacobian."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.topology import Topology
from eciopf.models.power_flow.equations import Equations, Grid, Loads
from eciopf.models.power_flow.iteration import Iterations
from eciopf.models.power_flow.outages.response import Response
from eciopf.models.power_flow.outages.splits import Split
from eciopf.models.power_flow.regimes import Settled, continuation, settle
from eciopf.models.power_flow.regulation import unbalanced
from eciopf.models.power_flow.run import DEFAULT_TOLERANCE, VERIFICATION_TOLERANCE
from eciopf.models.power_flow.units import by_unit, operating_point
from eciopf.models.verification import (
    OperatingPoint,
    dc_delivery,
    power_mismatch,
    switch_residuals,
)

# A solution in which a voltage has moved by more, in p.u., may not be the one that the grid takes.
DOUBTFUL_CHANGE = 0.08
# With every plant at its lower limit there are solutions at several p.u., which no grid jumps to.
_HIGHEST_JUMP = 0.5


@dataclass(frozen=True, eq=False)
class State:
    """The ``point`` after an outage. Where a ``cause`` says that there is none, it is a start.

    A unit's regime is −1 at its lower limit, +1 at its upper one, and else 0.
    """

    response: Response
    point: OperatingPoint
    p_regime: Ints
    q_regime: Ints
    cause: str = ""
    mismatch: float = np.nan

    @property
    def solved(self) -> bool:
        return not self.cause

    @property
    def outage(self) -> Outage:
        return self.response.outage

    @property
    def split(self) -> Split | None:
        return self.response.split

    @property
    def network(self) -> Network:
        return self.response.network

    @property
    def topo(self) -> Topology:
        return self.response.topo


def unsolved(response: Response, cause: str) -> State:
    free = np.zeros(len(response.on), dtype=np.int64)
    return State(response, response.before, free, free, cause)


def unit_output(response: Response, point: OperatingPoint) -> tuple[Floats, Floats]:
    delivered = dc_delivery(response.network, response.topo, point)
    return (
        by_unit(point.pg, -point.dc_p_from, delivered),
        by_unit(point.qg, point.dc_q_from, point.dc_q_to),
    )


def equations_at(response: Response, point: OperatingPoint) -> tuple[Equations, Complexes]:
    """The equations in the regimes that the point has, and the point as their state."""
    network, topo = response.network, response.topo
    grid, (p, q) = Grid(network, topo, response.bus), unit_output(response, point)
    live, loads = grid.with_switches(topo.bus_on), Loads.of(network, topo)
    equations = Equations(grid, live, loads, response, response.regimes_at(q), DEFAULT_TOLERANCE)
    phasors = np.pad(point.voltage, (0, len(topo.switches)))
    if topo.switches and point.switch_current is not None:
        phasors[grid.buses :] = point.switch_current
    return equations, equations.start(phasors, p, q)


def solve_response(
    response: Response, start: OperatingPoint | None = None, *, thorough: bool = False
) -> State:
    """Newton's method from a point of the response's network; by default that before the outage.

    If it fails, a ``thorough`` search lets the outage come about gradually, and at last starts
    with every plant holding its voltage. Of several solutions it takes that with least fall.
    """
    topo, ids = response.topo, response.network.bus.id
    if not topo.bus_on.any():
        return unsolved(response, "no load and no unit is left")
    for row in response.angle_bus[~response.active.share_in_each()]:
        return unsolved(response, f"no generator or DC line supplies the island of bus {ids[row]}")
    with np.errstate(all="ignore"):
        equations, state = equations_at(response, start or response.before)
        iterations = Iterations()
        found = settle(iterations.nearby, equations, state)
        if not thorough or (
            _is_within_reach(response, found) and _is_on_upper_branch(response, found)
        ):
            return _verified(response, found)
        gradual, reached = continuation(iterations.nearby, equations, state)
        if _is_on_upper_branch(response, gradual):
            return _verified(response, gradual)
        holding = settle(iterations.newton, equations.with_regime(0 * equations.regime), state)
        solutions = [one for one in (found, holding) if _is_within_reach(response, one)]
        if solutions := solutions + [gradual] * gradual.trial.converged:
            return _verified(response, min(solutions, key=lambda one: _falls(response, one).max()))
        return unsolved(response, _collapse(response, gradual, reached))


def is_stable(state: State) -> bool:
    """Whether a solved state is one that the grid can take."""
    equations, x = equations_at(state.response, state.point)
    found = Settled(equations, equations.trial(x))
    return _is_within_reach(state.response, found) and _is_on_upper_branch(state.response, found)


def _falls(response: Response, found: Settled) -> Floats:
    """How much each bus's voltage has fallen."""
    before = response.before.vm
    return np.nan_to_num(before - np.abs(found.trial.state[: len(before)]), nan=-np.inf)


def _is_within_reach(response: Response, found: Settled) -> bool:
    falls = _falls(response, found)[response.topo.bus_on]
    return found.trial.converged and falls.min() > -_HIGHEST_JUMP


def _is_on_upper_branch(response: Response, found: Settled) -> bool:
    """There are low-voltage solutions too, at which more reactive power lowers a voltage."""
    (equations, trial), falls = found, _falls(response, found)
    if not trial.converged or falls.max() < DOUBTFUL_CHANGE:
        return trial.converged
    row, side = equations.grid.size + falls.argmax(), np.zeros(len(trial.mismatch))
    side[row], factors = -1.0, equations.factorise(trial.state)
    return factors is not None and factors.solve(side)[row] > 0


def _collapse(response: Response, last: Settled, reached: float) -> str:
    if not reached:
        return "the voltage collapses as soon as the outage begins to take effect"
    bus = response.network.bus.id[_falls(response, last).argmax()]
    return f"the voltage collapses near bus {bus} once {reached:.0%} of the outage has taken effect"


def _verified(response: Response, found: Settled) -> State:
    (equations, trial), network, topo = found, response.network, response.topo
    if not trial.converged:
        return unsolved(response, "no solution was found")
    if (missing := network.base_mva * equations.shortfall(trial.state)).any():
        return unsolved(response, unbalanced(missing))
    voltage, current = np.split(trial.state[: equations.grid.size], [len(network.bus)])
    state = state_of(response, voltage, current, *equations.output(trial.state))
    point = state.point
    errors = (
        power_mismatch(network, topo, point)[topo.bus_on],
        switch_residuals(network, topo, point),
        [response.error(point.vm, *unit_output(response, point))],
    )
    if not (worst := float(np.abs(np.concatenate(errors)).max())) < VERIFICATION_TOLERANCE:
        return unsolved(response, "the power flow failed its verification")
    return replace(state, mismatch=worst)


def state_of(
    response: Response, voltage: Complexes, current: Complexes, p: Floats, q: Floats
) -> State:
    """Each island is turned to put its reference at its angle, and angles run on from before."""
    topo, before = response.topo, response.before.va
    turn = np.exp(1j * (response.angle - np.angle(voltage[response.angle_bus])))[topo.island]
    vm = np.where(topo.bus_on, np.abs(voltage), np.nan)
    va = before + np.angle(voltage * turn * np.exp(-1j * before))
    point = operating_point(topo, vm, va, p, q, current * turn[topo.to_bus[topo.switch_rows]])
    return State(response, point, *response.unit_regimes(p, q))


def gradients(
    state: State,
    by_vm: Floats,
    by_va: Floats,
    by_p: Floats | None = None,
    by_q: Floats | None = None,
) -> tuple[Floats, Floats, Floats]:
    """How functions of a solved state change with the set points, in the state's regimes.

    The arguments are their partial derivatives by bus and by unit, with a column for each
    function. Returns those by each unit's ``p_set``, by each group's ``v_set``, and by the Q of
    each unit that is fixed or at a limit. They are NaN if the Jacobian is singular.
    """
    response, count = state.response, by_vm.shape[1]
    by_p, by_q = (np.zeros((len(response.on), count)) if by is None else by for by in (by_p, by_q))
    with np.errstate(all="ignore"):
        equations, x = equations_at(response, state.point)
        factors, size, buses = equations.factorise(x), equations.grid.size, len(by_vm)
    active, reactive, (p, q) = response.active, response.reactive, equations.totals(x)
    p_parts, q_parts = active.split(p)[1][:, None], reactive.split(q)[1][:, None]
    q_parts = q_parts * np.append(equations.holds, False)[response.group, None]
    follows = (response.gain * (response.p_share > 0))[:, None]
    by_p = by_p + follows * by_p[response.partner]

    sides, live = np.zeros((len(x) + size, count)), response.topo.bus_on[:, None]
    sides[:buses] = np.where(live, by_va, 0.0)
    sides[size : size + buses] = np.where(live, by_vm * state.point.vm[:, None], 0.0)
    sides[2 * size :] = np.vstack(
        [reactive.members @ (q_parts * by_q), active.members @ (p_parts * by_p)]
    )
    adjoint = factors.solve_transposed(sides) if factors else np.full(sides.shape, np.nan)
    at_bus = adjoint[response.bus]
    by_set_p = by_p + at_bus + follows * at_bus[response.partner]
    is_stopped = (response.p_share > 0)[:, None] & (p_parts == 0)
    by_set_v = (2 * response.v_set * equations.holds)[:, None] * adjoint[2 * size :][: len(q)]
    by_set_q = by_q - adjoint[size + response.bus]
    on = response.on[:, None]
    return by_set_p * (on & ~is_stopped), by_set_v, by_set_q * (on & (q_parts == 0))
