"""The verified states after a list of outages, in batches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from eciopf.cases.formats.outages.outage import Outage, take_out
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.admittance import Complexes, branch_admittances, turns_ratios
from eciopf.cases.network.topology import Mask
from eciopf.models.power_flow.equations import Entries, Equations, Loads
from eciopf.models.power_flow.outages.many import ManyFlows
from eciopf.models.power_flow.outages.response import Responder
from eciopf.models.power_flow.outages.single import (
    DOUBTFUL_CHANGE,
    State,
    equations_at,
    is_stable,
    solve_response,
    state_of,
    unit_output,
    unsolved,
)
from eciopf.models.power_flow.outages.splits import Remains, Split
from eciopf.models.power_flow.regulation import Regulation
from eciopf.models.power_flow.run import VERIFICATION_TOLERANCE
from eciopf.models.power_flow.sharing import reactive_shares, summing

# A batch has about this many voltages, which bounds its memory and spreads the overhead of calls.
_VOLTAGES_IN_A_BATCH = 200_000
_FEWEST_OUTAGES, _MOST_OUTAGES = 16, 128


@dataclass(eq=False)
class States:
    """A column for each outage, in p.u. What is out of service carries 0, at a voltage of NaN.

    An outage that is not ``solved`` has a cause, and NaN throughout. ``mismatch`` is the largest
    error that verification found, in the power balances and in the rules of the response.
    """

    outages: Sequence[Outage]
    solved: Mask
    causes: list[str]
    splits: Sequence[Split | None]
    voltage: Complexes
    vm: Floats
    switch_current: Complexes
    branch_on: Mask
    from_flow: Complexes
    to_flow: Complexes
    p: Floats
    q: Floats
    p_regime: Ints
    q_regime: Ints
    mismatch: Floats
    _responder: Responder

    def __len__(self) -> int:
        return len(self.outages)

    def __getitem__(self, k: int) -> State:
        response = self._responder.response(self.outages[k])
        if not self.solved[k]:
            return unsolved(response, self.causes[k])
        kept = response.topo.branch_on[self._responder.topo.switch_rows]
        current, p, q = self.switch_current[kept, k], self.p[:, k].copy(), self.q[:, k].copy()
        with np.errstate(invalid="ignore"):
            return state_of(response, self.voltage[:, k], current, p, q)


class OutageFlows:
    """The power flows after outages, from the ``responder``'s state and by its rules."""

    def __init__(self, responder: Responder) -> None:
        self.responder, topo = responder, responder.topo
        self._ends = [summing(ends, len(topo.bus_on)) for ends in (topo.from_bus, topo.to_bus)]

    def after(self, outage: Outage) -> State:
        return next(self.solve([outage]))[0]

    def solve(self, outages: Iterable[Outage], thorough: bool = True) -> Iterator[States]:
        """The states in the order of the list, in batches of bounded size.

        Only a ``thorough`` search shows that an outage without a state has none.
        """
        fitting = _VOLTAGES_IN_A_BATCH // len(self.responder.network.bus)
        size, remaining = min(max(fitting, _FEWEST_OUTAGES), _MOST_OUTAGES), iter(outages)
        while batch := list(islice(remaining, size)):
            with np.errstate(all="ignore"):
                states = self._together(batch)
                moved = np.abs(states.vm - self.responder.point.vm[:, None]) > DOUBTFUL_CHANGE
                for k in np.flatnonzero(~states.solved | moved.any(axis=0)).tolist():
                    if not (states.solved[k] and is_stable(states[k])):
                        response = self.responder.response(batch[k])
                        self._enter(states, k, solve_response(response, thorough=thorough))
            yield states

    @cached_property
    def _intact(self) -> tuple[Equations, Complexes]:
        """It has the network's own topology, whose rows the batches share."""
        response = replace(self.responder.response(Outage("none")), topo=self.responder.topo)
        return equations_at(response, self.responder.point)

    @cached_property
    def _many(self) -> ManyFlows | None:
        factors = self._intact[0].factorise(self._intact[1])
        return factors and ManyFlows(*self._intact, factors)

    def _together(self, outages: list[Outage]) -> States:
        """Solves all that need no equations of their own, as far as that is easy."""
        remains = [self.responder.connectivity.after(outage) for outage in outages]
        *masks, splits = zip(*remains, strict=True)
        bus_on, branch_on, unit_on = (np.stack(columns, axis=1) for columns in masks)
        (intact, before), count = self._intact, len(outages)
        rules = self._rules(unit_on)
        q = self.responder.units.q[:, None] * unit_on
        equations = replace(
            intact,
            live=intact.grid.with_switches(bus_on),
            loads=self._loads(outages),
            rules=rules,
            regime=rules.regimes_at(q),
            lost=self._lost(bus_on, branch_on),
        )
        size, buses = intact.grid.size, intact.grid.buses
        x = equations.start(np.repeat(before[:size, None], count, axis=1), rules.p_set, q)
        fits, solved = self._fits(rules, bus_on, branch_on), np.zeros(count, dtype=bool)
        if self._many and fits.all():
            solved = self._many.solve(equations, x)
        elif self._many and len(kept := np.flatnonzero(fits)):
            moved = x.take(kept, axis=1)
            solved[kept] = self._many.solve(equations.columns(kept), moved)
            x[:, kept] = moved
        self._turn_to_references(x, remains)

        voltage, current = np.where(bus_on, x[:buses], 0), x[buses:size]
        vm, (p, q) = np.abs(voltage), equations.output(x)
        from_flow, to_flow = self._flows(voltage, current, branch_on)
        given = intact.grid.by_bus @ (p + 1j * q) - equations.loads.at(vm) * bus_on
        mismatch = np.maximum(
            self._imbalance(voltage, current, branch_on, given, from_flow, to_flow),
            rules.error(vm, p, q),
        )
        voltage[~bus_on] = vm[~bus_on] = np.nan
        solved &= mismatch < VERIFICATION_TOLERANCE
        solved &= ~equations.shortfall(x).any(axis=0)
        return States(
            *(outages, solved, [""] * count, splits, voltage, vm, current, branch_on),
            *(from_flow, to_flow, p, q, *rules.unit_regimes(p, q), mismatch, self.responder),
        )

    def _rules(self, unit_on: Mask) -> Regulation:
        """The intact network's groups and balances, less the units that are lost."""
        intact, units = self._intact[0].rules, self.responder.units
        rules = intact.repeated(unit_on.shape[1])
        lost = intact.on[:, None] & ~unit_on
        members = intact.reactive.members
        for k in np.flatnonzero(((members @ lost > 0) & (members @ unit_on > 0)).any(axis=0)):
            holds = units.regulates & unit_on[:, k]
            rules.q_offset[:, k], rules.q_share[:, k] = reactive_shares(units, holds, intact.group)
        for column in (rules.on, rules.p_set, rules.p_share, rules.q_offset, rules.q_share):
            column[lost] = 0
        return rules

    def _fits(self, rules: Regulation, bus_on: Mask, branch_on: Mask) -> Mask:
        """An outage needs its own equations if it opens a switch, or changes who holds what."""
        topo = self.responder.topo
        rows = topo.switch_rows
        opened = ~branch_on[rows] & (bus_on[topo.from_bus[rows]] | bus_on[topo.to_bus[rows]])
        orphaned = (rules.reactive.members @ rules.on > 0) & ~bus_on[rules.held_bus]
        return (
            ~opened.any(axis=0) & ~orphaned.any(axis=0) & rules.active.share_in_each().all(axis=0)
        )

    def _loads(self, outages: list[Outage]) -> Loads:
        network = self.responder.network
        loads = Loads(*(part[:, None] for part in self._intact[0].loads))
        if changed := [k for k, outage in enumerate(outages) if outage.loads]:
            loads = Loads(*(np.repeat(part, len(outages), axis=1) for part in loads))
            for k in changed:
                after, before = take_out(network, outages[k]), network.bus
                own = Loads.of(after, self.responder.topo)
                shunts = (after.bus.gs - before.gs) - 1j * (after.bus.bs - before.bs)
                own = own._replace(impedance=own.impedance + np.nan_to_num(shunts) / after.base_mva)
                for part, column in zip(loads, own, strict=True):
                    part[:, k] = column
        return loads

    @cached_property
    def _admittances(self) -> Complexes:
        return np.array(branch_admittances(self.responder.network, self.responder.topo))

    def _lost(self, bus_on: Mask, branch_on: Mask) -> Entries:
        """What the lost branches had in the rows of the buses that are left.

        A part that is cut off keeps its rows. It hangs on the rest without acting on it, so the
        Jacobian stays regular.
        """
        topo, count = self.responder.topo, bus_on.shape[1]
        branch, outage = np.nonzero(topo.branch_on[:, None] & ~branch_on)
        start, end = (count * bus[branch] + outage for bus in (topo.from_bus, topo.to_bus))
        row, column = np.array([start, start, end, end]), np.array([start, end, start, end])
        kept = bus_on.reshape(-1)[row]
        return Entries(row[kept], column[kept], self._admittances[:, branch][kept])

    def _turn_to_references(self, x: Complexes, remains: list[Remains]) -> None:
        """Where a reference is lost, another bus of its island keeps its angle instead."""
        (intact, before), island = self._intact, self.responder.topo.island
        for k, left in enumerate(remains):
            if not left.bus[intact.rules.angle_bus].all():
                for row in self.responder.references(left):
                    rows = np.flatnonzero(intact.grid.with_switches(island == island[row]))
                    x[rows, k] *= np.exp(1j * np.angle(before[row] / x[row, k]))

    def _flows(
        self, voltage: Complexes, current: Complexes, branch_on: Mask
    ) -> tuple[Complexes, Complexes]:
        topo, (yff, yft, ytf, ytt) = self.responder.topo, self._admittances[:, :, None]
        v_from, v_to = voltage.take(topo.from_bus, axis=0), voltage.take(topo.to_bus, axis=0)
        i_from, i_to = yff * v_from + yft * v_to, ytf * v_from + ytt * v_to
        i_from[topo.switch_rows] += current / self._switch_turns.conj()
        i_to[topo.switch_rows] -= current
        from_flow, to_flow = v_from * i_from.conj(), v_to * i_to.conj()
        from_flow[~branch_on] = to_flow[~branch_on] = 0
        return from_flow, to_flow

    @cached_property
    def _switch_turns(self) -> Complexes:
        return turns_ratios(self.responder.network, self.responder.topo.switch_rows)[:, None]

    def _imbalance(
        self,
        voltage: Complexes,
        current: Complexes,
        branch_on: Mask,
        given: Complexes,
        from_flow: Complexes,
        to_flow: Complexes,
    ) -> Floats:
        """The worst power balance or switch law, from the branch flows and without the Y-bus."""
        network, topo = self.responder.network, self.responder.topo
        bus, branch, rows = network.bus, network.branch, topo.switch_rows
        shunts = np.where(topo.bus_on, bus.gs - 1j * bus.bs, 0)[:, None] / network.base_mva
        left = given - shunts * (voltage.real**2 + voltage.imag**2)
        for by_bus, flow in zip(self._ends, (from_flow, to_flow), strict=True):
            left -= (by_bus @ flow.view(float)).view(complex)
        drop = voltage[topo.from_bus[rows]] / self._switch_turns - voltage[topo.to_bus[rows]]
        laws = (drop - (branch.r + 1j * branch.x)[rows, None] * current) * branch_on[rows]
        return np.maximum(np.abs(left).max(axis=0), np.abs(laws).max(axis=0, initial=0.0))

    def _enter(self, states: States, k: int, state: State) -> None:
        """Put what was found for one outage alone into its column."""
        states.solved[k], states.causes[k] = state.solved, state.cause
        states.p_regime[:, k], states.q_regime[:, k] = state.p_regime, state.q_regime
        states.branch_on[:, k], states.mismatch[k] = state.topo.branch_on, state.mismatch
        columns = states.voltage, states.vm, states.from_flow, states.to_flow, states.p, states.q
        point = state.point
        found = point.voltage, point.vm, *point.flows(state.network, state.topo)
        for column, values in zip(
            columns, (*found, *unit_output(state.response, point)), strict=True
        ):
            column[:, k] = values if state.solved else np.nan
        states.switch_current[:, k] = 0
        states.switch_current[state.topo.branch_on[self.responder.topo.switch_rows], k] = (
            point.switch_current
        )
