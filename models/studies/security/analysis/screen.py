"""Look for the least actions that mend a state, by linear programs and power flows in turn.

That settles most outages of a corrective study at a small part of the cost of an optimisation.
The state that they lead to is verified, but a failure here proves nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.admittance import branch_admittances
from eciopf.cases.network.elements import flexible_loads
from eciopf.cases.network.limits import dispatchable_q_ratio
from eciopf.models.power_flow.equations import Factors
from eciopf.models.power_flow.outages import Response, State, gradients
from eciopf.models.power_flow.outages.single import equations_at, state_of, unit_output
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.studies.security.analysis.actions import REACTIVE_COST, VOLTAGE_COST
from eciopf.models.studies.security.analysis.blocks import pinned_groups
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.verification import verified_state
from eciopf.models.studies.security.analysis.violations import Levels, Limits, Measure

_MOST_STEPS = 10
# The most limits that join the linear program at once, and how near they are, in p.u. of violation.
_MOST_NEW_LIMITS, _NEAR = 20, 0.02
# A step aims this far inside a limit, in p.u. of violation, to allow for its linearisation.
_MARGIN = 1e-5
# A violation costs this much more than a move of its size, so that there is always a step.
_VIOLATION_COST = 1e3
# The gradients are trusted for a change of a voltage set point up to this, in p.u.
_TRUSTED = 0.04
# A step is the last if it keeps the limits and moves no voltage by more, in p.u. or radians.
_SMALL_STEP = 0.01
# The mismatches, in p.u., at which regimes are read, and at which a flow can be verified.
_ROUGH, _SOLVED = 1e-4, 5e-8
_MOST_ITERATIONS = 40
# Actions that cost at most this share more than those of the last bold step count as the least.
_DEARER = 0.1


class _Flow:
    """Solves one network again and again, with the last factors for as long as they serve."""

    def __init__(self, start: State) -> None:
        self._equations, self._x = equations_at(start.response, start.point)
        self._factors: Factors | None = None
        self.regime = self._equations.regime

    def solve(self, response: Response) -> State | None:
        equations, x, last = (
            replace(self._equations, rules=response, regime=self.regime),
            self._x,
            np.inf,
        )
        factors = self._factors if (self.regime == self._equations.regime).all() else None
        for _ in range(_MOST_ITERATIONS):
            size = np.abs(mismatch := equations.mismatch(x)).max()
            is_near = size < _SOLVED or (size < _ROUGH and last < np.inf)
            if is_near and ((regime := equations.next_regime(x)[0]) != equations.regime).any():
                equations, factors, last = equations.with_regime(regime), None, np.inf
                continue
            if size < _SOLVED:
                self._equations, self._x, self._factors = equations, x, factors
                voltage, current = np.split(x[: equations.grid.size], [equations.grid.buses])
                return state_of(response, voltage, current, *equations.output(x))
            if factors is None or size > last / 4:
                factors = equations.factorise(x)
            if factors is None or not size < 10 * last:
                break
            x, last = equations.moved(x, factors.solve(mismatch)), size
        return None


class _Trial(NamedTuple):
    """In the order of merit. Both sums are in p.u. of the base power."""

    violation: float
    cost: float
    state: State
    values: Floats


class _Controls(NamedTuple):
    """The set points that a step may change: P by unit, voltages by group, and Q by unit."""

    p: Ints
    v: Ints
    q: Ints
    now: Floats
    before: Floats
    lower: Floats
    upper: Floats
    cost: Floats


class Screen:
    def __init__(self, dispatch: Dispatch, limits: Limits) -> None:
        self._dispatch, self._limits, network = dispatch, limits, dispatch.network
        self._admittances = branch_admittances(network, dispatch.topo)
        self._weight = limits.mva / network.base_mva
        is_tied = flexible_loads(network) | np.isfinite(dispatchable_q_ratio(network))
        self._keeps_q = np.pad(is_tied, (0, 2 * len(network.dcline)))

    def run(self, start: State) -> tuple[State, bool]:
        """The state with the least violation that was met, and whether its actions are the least.

        They may not be if the steps had to grow cautious, and paid for that.
        """
        trial = best = self._trial(start, start.response)._replace(cost=np.inf)
        flow, watched, pinned = _Flow(start), np.zeros(0, dtype=np.int64), pinned_groups(start)
        boldest = np.inf
        for count in range(_MOST_STEPS):
            excess = self._weight * self._limits.excess(trial.values[:, None])[:, 0]
            is_near = excess > np.where(self._limits.measure == Measure.OUTPUT, _MARGIN, -_NEAR)
            new = np.setdiff1d(np.flatnonzero(is_near), watched)
            watched = np.append(watched, new[np.argsort(-excess[new])[:_MOST_NEW_LIMITS]])
            caution = 2.0 ** max(count - 2, 0)
            controls = self._controls(trial.state, start.response, pinned, _TRUSTED / caution)
            step = self._step(trial, controls, watched, _MARGIN * caution**2)
            state = step and _at_set_points(flow, trial.state, start.response, controls, step[0])
            if not (step and state):
                break
            last, trial = trial, self._trial(state, start.response)
            boldest = trial.cost if caution == 1 else boldest
            best = min(best, trial, key=lambda known: known[:2])
            is_small = (
                np.nanmax(np.abs(state.point.voltage - last.state.point.voltage)) < _SMALL_STEP
            )
            is_hopeless = count > 1 and step[1] > 0.9 * last.violation > 0
            if is_hopeless or (not trial.violation and (is_small or count > 1)):
                break
        found = verified_state(start.response, best.state.point, self._dispatch.rules)
        if not (best.cost < np.inf and found.mismatch < VERIFICATION_TOLERANCE):
            return start, False
        return found, best.cost <= (1 + _DEARER) * boldest + _MARGIN

    def _excess(self, values: Floats) -> Floats:
        excess = self._limits.excess(values[:, None])[:, 0]
        return np.where(excess >= VERIFICATION_TOLERANCE, self._weight * excess, 0.0)

    def _trial(self, state: State, rules: Response) -> _Trial:
        """The unit that balances may have left its band, which rules the state out."""
        values = self._limits.values(Levels.of_state(state, self._dispatch.rules))[:, 0]
        moves = np.abs(state.point.pg - rules.before.pg)
        violation = self._excess(values).sum()
        if (moves - self._dispatch.rules.band).max() >= VERIFICATION_TOLERANCE:
            violation = np.inf
        cost = moves.sum() + VOLTAGE_COST * np.abs(state.response.v_set - rules.v_set).sum()
        return _Trial(violation, cost, state, values)

    def _controls(self, state: State, rules: Response, pinned: Ints, trusted: float) -> _Controls:
        """A plant at a reactive limit has no say in its voltage, but it can leave the limit."""
        response, bus, gens = rules, state.network.bus, len(state.point.pg)
        (p, q), (p_before, q_before) = (
            unit_output(response, x) for x in (state.point, response.before)
        )
        holds = response.regimes_at(q) == 0
        is_stopped = np.append(~holds, False)[response.group]
        holds[pinned] = False
        of_p = np.flatnonzero((response.on & (response.p_min < response.p_max))[:gens])
        is_free = response.on & ~self._keeps_q & (response.q_min < response.q_max)
        of_q = np.flatnonzero(
            is_free & (is_stopped | (response.group < 0)) & ~np.isin(response.group, pinned)
        )
        at = response.held_bus[of_v := np.flatnonzero(holds)]
        vm = state.point.vm[at]
        v_lower, v_upper = (
            np.clip(x[at], vm - trusted, vm + trusted) for x in (bus.vmin, bus.vmax)
        )
        columns = (
            (p[of_p], vm, q[of_q]),
            (p_before[of_p], response.before.vm[at], np.where(is_stopped, q, q_before)[of_q]),
            (response.p_min[of_p], v_lower, response.q_min[of_q]),
            (response.p_max[of_p], v_upper, response.q_max[of_q]),
        )
        cost = np.repeat([1.0, VOLTAGE_COST, REACTIVE_COST], [len(of_p), len(of_v), len(of_q)])
        now, before, lower, upper = map(np.concatenate, columns)
        return _Controls(of_p, of_v, of_q, now, before, lower, upper, cost)

    def _step(
        self, trial: _Trial, controls: _Controls, watched: Ints, margin: float
    ) -> tuple[Floats, float] | None:
        """The cheapest set points under the linearised limits, and the violation that they leave.

        Each island stays balanced, and each plant whose set point has moved keeps its Q limits.
        """
        state, limits, weight = trial.state, self._limits, self._weight[watched]
        response, plants = state.response, state.response.reactive
        p, q = unit_output(response, state.point)
        moved = controls.v[(response.v_set != response.before.vm[response.held_bus])[controls.v]]
        islands = response.balance[:, None] == np.arange(len(response.angle_bus))
        by_vm, by_va, by_p, by_q = self._partials(state, watched, len(moved) + islands.shape[1])
        by_q[:, len(watched) : len(watched) + len(moved)] = response.group[:, None] == moved
        by_p[:, -islands.shape[1] :] = islands
        unlimited = np.full(len(p), np.inf)
        free = replace(response, p_set=p, p_min=-unlimited, p_max=unlimited)
        of_p, of_v, of_q = gradients(replace(state, response=free), by_vm, by_va, by_p, by_q)
        of_p[:, -islands.shape[1] :] -= islands
        rows = np.vstack([of_p[controls.p], of_v[controls.v], of_q[controls.q]]).T
        if not (rows.size and np.isfinite(rows).all()):
            return None
        rows[: len(watched)] *= weight[:, None]

        low, high = (
            weight * (x[watched] - trial.values[watched]) for x in (limits.lower, limits.upper)
        )
        inset, total = np.minimum(margin, (high - low) / 4), plants.members @ q
        balanced = np.zeros(islands.shape[1])
        low = np.concatenate([low + inset, (plants.least - total)[moved], balanced])
        high = np.concatenate([high - inset, (plants.most - total)[moved], balanced])
        return _least_change(controls, rows, low, high)

    def _partials(self, state: State, watched: Ints, more: int) -> tuple[Floats, ...]:
        """The derivatives of the watched values by |V|, angles, P and Q, with empty columns."""
        limits, topo, point = self._limits, state.topo, state.point
        by_vm, by_va = np.zeros((2, len(point.vm), len(watched) + more))
        by_p, by_q = np.zeros((2, len(state.response.on), len(watched) + more))
        flows, voltages, angles, _, outputs = (
            np.flatnonzero(limits.measure[watched] == m) for m in Measure
        )
        rows = limits.rows[watched]
        by_vm[rows[voltages], voltages] = 1.0
        by_va[topo.from_bus[rows[angles]], angles] = 1.0
        by_va[topo.to_bus[rows[angles]], angles] = -1.0
        places = watched[outputs] - (len(limits.rows) - len(limits.units))
        by_p[limits.units[places], outputs] = limits.of_p[places]
        by_q[limits.units[places], outputs] = limits.of_q[places]

        rows, levels = rows[flows], Levels.of_state(state, self._dispatch.rules)
        at_from, at_to = (size[:, 0] for size in limits.end_flows(levels, rows))
        (yff, yft, ytf, ytt), is_from = (y[rows] for y in self._admittances), at_from >= at_to
        ends = topo.from_bus[rows], topo.to_bus[rows]
        near, far = np.where(is_from, ends, ends[::-1])
        own = np.conj(np.where(is_from, yff, ytt)) * point.vm[near] ** 2
        mutual = point.voltage[near] * np.conj(np.where(is_from, yft, ytf) * point.voltage[far])
        power, on_current = own + mutual, limits.on_current[rows]
        is_mw = self._dispatch.rules.flow_limit == "mw"
        along = np.sign(power.real) if is_mw else np.exp(-1j * np.angle(power))
        along = along / np.where(on_current, point.vm[near], 1.0)
        by_vm[near, flows] = (along * (2 * own + mutual - on_current * power)).real / point.vm[near]
        by_vm[far, flows] = (along * mutual).real / point.vm[far]
        by_va[near, flows], by_va[far, flows] = -(along * mutual).imag, (along * mutual).imag
        return by_vm, by_va, by_p, by_q


def _least_change(
    controls: _Controls, rows: Floats, low: Floats, high: Floats
) -> tuple[Floats, float] | None:
    """Set points with low ≤ rows·(step from now) ≤ high, and the sum by which they miss that."""
    before, count = controls.before, len(rows)
    shift, slack = rows @ (controls.now - before), np.eye(count)
    least, most = controls.lower - before, controls.upper - before
    found = milp(
        np.concatenate([controls.cost, controls.cost, np.full(2 * count, _VIOLATION_COST)]),
        constraints=LinearConstraint(
            np.hstack([rows, -rows, slack, -slack]), low + shift, high + shift
        ),
        bounds=Bounds(
            np.concatenate([least.clip(0), (-most).clip(0), np.zeros(2 * count)]),
            np.concatenate([most.clip(0), (-least).clip(0), np.full(2 * count, np.inf)]),
        ),
        options={"presolve": False},
    )
    if not found.success:
        return None
    up, down, missed = np.split(found.x, [len(before), 2 * len(before)])
    return before + up - down, float(missed.sum())


def _at_set_points(
    flow: _Flow, state: State, rules: Response, controls: _Controls, set_points: Floats
) -> State | None:
    """The power flow at the set points. A plant that has left a limit holds the voltage it gets."""
    p, v, q = np.split(set_points, np.cumsum([len(controls.p), len(controls.v)]))
    p_set, v_set = rules.p_set.copy(), state.response.v_set.copy()
    p_set[controls.p], v_set[controls.v] = p, v
    q_offset, q_min, q_max = state.response.q_offset.copy(), rules.q_min.copy(), rules.q_max.copy()
    regime = state.q_regime[controls.q]
    for column, rows in ((q_offset, regime == 0), (q_min, regime < 0), (q_max, regime > 0)):
        column[controls.q[rows]] = q[rows]
    wide, share = np.full(len(p_set), np.inf), _marginal_units(rules, controls.p, p)
    moved = replace(rules, p_set=p_set, p_share=share, p_min=-wide, p_max=wide, q_offset=q_offset)
    if (found := flow.solve(replace(moved, v_set=v_set, q_min=q_min, q_max=q_max))) is None:
        return None
    p, q = unit_output(moved, found.point)
    vm = found.point.vm[rules.held_bus]
    flow.regime = rules.regimes_at(q)
    is_unchanged = (flow.regime * (rules.v_set - vm) > 0) | (np.abs(vm - rules.v_set) < _SOLVED)
    moved = replace(moved, v_set=np.where(is_unchanged, rules.v_set, vm))
    return replace(found, response=moved, q_regime=rules.unit_regimes(p, q)[1])


def _marginal_units(rules: Response, units: Ints, p: Floats) -> Floats:
    """Shares by which the error in the losses falls to one unit, which moves anyway if any does."""
    room = np.minimum(rules.p_max[units] - p, p - rules.p_min[units]).clip(0, 1)
    order = np.argsort(-np.where(p != rules.p_set[units], room, 1e-3 * room), kind="stable")
    share = rules.p_share.copy()
    share[units] = 0.0
    share[units[order[np.unique(rules.balance[units[order]], return_index=True)[1]]]] = 1.0
    return share
