"""The units' own response to an outage, as constraints of its block.

The response is smooth only while no unit reaches or leaves a limit. So a block takes each unit in
one regime, and whoever solves it reads the regimes again afterwards.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pyomo.core import Var

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import members
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.power_flow.outages import Response, State
from eciopf.models.power_flow.outages.single import unit_output
from eciopf.models.studies.security.analysis.blocks import (
    Quantities,
    hold_voltages,
    places,
    reactive_variables,
    read_point,
    unbound,
)
from eciopf.models.studies.security.rules import Rules
from eciopf.solvers.patterns.columns import Column, Relation, between
from eciopf.solvers.patterns.family import constraints_over

# A state follows the rules if it misses them by less than this, in p.u.
_CONSISTENT = 5e-7
# After so many solves every unit is confined, which makes the next one the last.
_MOST_FREE_SOLVES = 6


class ResponseTies:
    """The constraints of one block.

    A unit that is ``confined`` stays within its regime, so the block's state follows the rules at
    any dispatch. The others carry on as they respond at the present one, past the borders of their
    regimes. That lets the dispatch go far in one solve, at the price of a small error.
    """

    def __init__(
        self,
        block: OpfBlock,
        before: Quantities,
        state: State,
        rules: Rules,
        confined: Mask | bool,
    ) -> None:
        self._block, self._before, self._after = block, before, Quantities.of_block(block)
        self._rules, self.state = rules, state
        self._has_voltages = formulation_of(block.spec).has_voltages
        self._declared: list[str] = []
        self._has_changed = np.zeros((2, len(state.p_regime)), dtype=bool)
        self._hold_the_rest()
        self.declare(confined | self._has_changed | (not rules.units_stop))

    def _hold_the_rest(self) -> None:
        """Units that do not respond keep their P or their Q, and DC lines their flows."""
        block, after, before, response = self._block, self._after, self._before, self.state.response
        gen, rows, lines = self.state.network.gen, block.spec.gen_rows, block.spec.dcline_rows
        responds = (response.p_share > 0) & (response.p_min < response.p_max)
        stays = rows[((gen.pmin < gen.pmax) & ~responds[: len(gen)])[rows]]
        block.held_output = constraints_over(
            (stays + 1).tolist(), after.pg(stays) - before.pg(stays) == 0
        )
        unbound(block.pg, block.held_output)
        lines = lines[
            ~(
                responds[len(gen) + lines]
                | responds[len(gen) + len(self.state.topo.dcline_on) + lines]
            )
        ]
        if len(lines):
            change = after.dc_p(lines) - before.dc_p(lines)
            block.held_flow = constraints_over((lines + 1).tolist(), change == 0)
            unbound(block.dc_p_from, block.held_flow)
        if self._has_voltages:
            block.power_factor.deactivate()
            variables = reactive_variables(block)
            has_range = np.zeros(len(response.on), dtype=bool)
            has_range[response.on] = [q.lb is None or q.lb != q.ub for q in variables]
            has_range[len(gen) :] &= not self._rules.frees_converters
            fixed = np.flatnonzero(has_range & (response.q_share == 0))
            block.held_q = constraints_over(
                (fixed + 1).tolist(), after.q(fixed) - before.q(fixed) == 0
            )
            for place in places(response.on, fixed).tolist():
                variables[place].bounds = None, None

    def declare(self, confined: Mask) -> None:
        """State the response in the regimes of ``state``, in place of any earlier one.

        ``confined`` has a row for the units' P and one for their Q.
        """
        for name in self._declared:
            self._block.del_component(name)
        self._declared = []
        self._confined = confined
        self._declare_active(confined[0])
        if self._has_voltages:
            self._declare_reactive(confined[1])

    def _add(self, name: str, units: Ints, relation: Relation) -> None:
        self._block.add_component(name, constraints_over((units + 1).tolist(), relation))
        self._declared.append(name)

    def _signals(self, name: str, groups: Ints, start: Floats) -> Column:
        """A variable for each of the groups, as a column with a row for each time it is named."""
        keys, first, of_unit = np.unique(groups, return_index=True, return_inverse=True)
        values = dict(zip((keys + 1).tolist(), start[first].tolist(), strict=True))
        self._block.add_component(name, variables := Var(list(values), initialize=values))
        self._declared.append(name)
        return members(variables)[of_unit]

    def _bound(self, variables: list[Var], units: Ints, keeps: Mask, *limits: Floats) -> None:
        """Units that do not stop have their limits as bounds in any case."""
        if self._rules.units_stop:
            lower, upper = (
                np.where(keeps & np.isfinite(x[units]), x[units], np.array(None)) for x in limits
            )
            for variable, low, high in zip(variables, lower, upper, strict=True):
                variable.bounds = low, high

    def _declare_active(self, confined: Mask) -> None:
        state, response, gens = self.state, self.state.response, len(self.state.topo.gen_on)
        low, high = response.p_min, response.p_max
        units = np.flatnonzero((response.p_share > 0)[:gens] & (low < high)[:gens])
        if not len(units):
            return
        share, regime, island = (
            response.p_share[units],
            state.p_regime[units].copy(),
            response.balance[units],
        )
        confined, limit = confined[units], np.where(regime > 0, high[units], low[units])
        implied = (state.point.pg - response.before.pg)[units] / share
        delta = np.zeros(len(units))
        for of_island in (np.flatnonzero(island == k) for k in np.unique(island)):
            last = of_island[np.abs(implied[of_island]).argmax()]
            delta[of_island] = implied[last]
            if regime[of_island].all():  # somebody has to balance the island
                regime[last], confined[last] = 0, True
        variables = [self._block.pg[unit + 1] for unit in units.tolist()]
        self._bound(variables, units, confined & (regime == 0), low, high)
        p, set_point = self._after.pg(units), self._before.pg(units)
        wanted, free = set_point + share * self._signals("imbalance", island, delta), regime == 0
        self._add("response", units[free], (p - wanted)[free] == 0)
        offset = limit - response.before.pg[units]
        self._stop("p", units, regime, confined, p, set_point + np.where(free, 0, offset), limit)
        self._beyond("p_wanted", units, regime * confined, wanted, limit)

    def _declare_reactive(self, confined: Mask) -> None:
        state, response, point = self.state, self.state.response, self.state.point
        units = np.flatnonzero(response.q_share > 0)
        if not len(units):
            return
        regime, group, confined = state.q_regime[units], response.group[units], confined[units]
        free, low, high = regime == 0, response.q_min, response.q_max
        every = reactive_variables(self._block)
        variables = [every[place] for place in places(response.on, units).tolist()]
        self._bound(variables, units, confined & free, low, high)
        holding = np.unique(group[free])
        hold_voltages(self._block, self._before, response.held_bus[holding])
        self._declared.append("held_voltage")

        q, limit = self._after.q(units), np.where(regime > 0, high[units], low[units])
        offset = np.where(free, 0, limit - unit_output(response, response.before)[1][units])
        self._stop("q", units, regime, confined, q, self._before.q(units) + offset, limit)
        # The units of a plant that holds its voltage share its Q, unless there is only one.
        sharing = np.flatnonzero(np.isin(group, holding) & (np.bincount(group)[group] > 1))
        if len(sharing := sharing[np.argsort(~free[sharing], kind="stable")]):
            at, offsets, share = units[sharing], response.q_offset, response.q_share
            start = (unit_output(response, point)[1] - offsets)[at] / share[at]
            wanted = offsets[at] + share[at] * self._signals("q_signal", group[sharing], start)
            self._add("q_response", at[free[sharing]], (q[sharing] - wanted)[free[sharing]] == 0)
            self._beyond("q_wanted", at, (regime * confined)[sharing], wanted, limit[sharing])
        stopped = np.flatnonzero(~np.isin(group, holding) & confined)
        stopped = stopped[np.unique(group[stopped], return_index=True)[1]]
        buses = response.held_bus[group[stopped]]
        sag = self._before.vm2(buses) - self._after.vm2(buses)
        self._beyond("voltage_sag", units[stopped], regime[stopped], sag, np.zeros(len(buses)))

    def _stop(
        self,
        letter: str,
        units: Ints,
        regime: Ints,
        confined: Mask,
        output: Column,
        carried_on: Column,
        limit: Floats,
    ) -> None:
        for name, rows, target in (
            ("at_limit", (regime != 0) & confined, np.where(regime != 0, limit, 0.0)),
            ("carried_on", (regime != 0) & ~confined, carried_on),
        ):
            if rows.any():
                self._add(f"{letter}_{name}", units[rows], (output - target)[rows] == 0)

    def _beyond(self, name: str, units: Ints, side: Ints, level: Column, limit: Floats) -> None:
        """The level is at least the limit where the side is +1, and at most where it is −1."""
        if (rows := side != 0).any():
            lower, upper = np.where(side > 0, limit, -np.inf), np.where(side < 0, limit, np.inf)
            self._add(name, units[rows], between(lower[rows], level[rows], upper[rows]))

    def revise(self, response: Response, confine_all: bool = False) -> bool:
        """After a solve: whether the block breaks the rules, and so has been given new regimes.

        ``response`` is that at the solved dispatch. A unit that changes its regime twice stands on
        a border, and is confined.
        """
        old, point = self.state, read_point(self._block, response.topo)
        p, q = unit_output(response, point)
        if response.error(point.vm, p, q) < _CONSISTENT:
            return False
        p, q = (
            shares.split(shares.members @ given)[0]
            for shares, given in ((response.active, p), (response.reactive, q))
        )
        p_regime, q_regime = response.unit_regimes(p, q)
        sag = np.append(response.v_set - point.vm[response.held_bus], 0.0)[response.group]
        q_regime = np.where(
            np.abs(sag) < _CONSISTENT, q_regime, old.q_regime * (old.q_regime * sag > 0)
        )
        changed = np.array([p_regime != old.p_regime, q_regime != old.q_regime])
        confined = self._confined | (changed & self._has_changed) | confine_all
        self._has_changed |= changed
        self.state = State(response, point._replace(pg=p[: len(point.pg)]), p_regime, q_regime)
        self.declare(confined)
        return True

    def confine(self) -> None:
        if not self._confined.all():
            self.declare(np.ones_like(self._confined))


def settle(solve: Callable[[], bool], revise: Callable[[bool], bool]) -> bool:
    """Solve until ``revise`` changes no regime. Returns whether the last solve succeeded."""
    for count in range(1, _MOST_FREE_SOLVES + 2):
        if not solve():
            return False
        if count > _MOST_FREE_SOLVES or not revise(count == _MOST_FREE_SOLVES):
            break
    return True
