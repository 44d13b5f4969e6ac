"""What an operator has to do to reach a state from the dispatch before the outage."""

from __future__ import annotations

import numpy as np

from eciopf.models.power_flow.outages import State
from eciopf.models.power_flow.outages.single import unit_output
from eciopf.models.studies.security.analysis.finding import Action

# What a change costs beside 1 for a change of P, all in p.u. They are small, so that the MW are
# close to the least, yet enough that a set point which hardly helps stays as it is.
VOLTAGE_COST, REACTIVE_COST = 0.3, 0.01
# A smaller change, in p.u., is a solver's round-off.
_NO_CHANGE = 1e-6
_AT_LIMIT = 1e-5


def moved_mw(state: State) -> float:
    """The sum of the generators' moves."""
    return state.network.base_mva * float(np.abs(state.point.pg - state.response.before.pg).sum())


def actions_of(state: State) -> list[Action]:
    """The changes of P, the largest first, and then those of voltage set points and of fixed Q.

    A voltage that gives way because its plant is at a reactive limit needs no action.
    """
    response, point, base = state.response, state.point, state.network.base_mva
    before, gens, lines = response.before, len(point.pg), len(point.dc_p_from)
    actions: list[Action] = []
    for table, change in (
        ("gen", point.pg - before.pg),
        ("dcline", point.dc_p_from - before.dc_p_from),
    ):
        rows = np.flatnonzero(np.abs(change) > _NO_CHANGE).tolist()
        actions += ({table: row + 1, "mw": base * float(change[row])} for row in rows)
    actions.sort(key=lambda action: -abs(action["mw"]))

    q, plants = unit_output(response, point)[1], response.reactive
    total, buses = plants.members @ q, response.held_bus
    sag = before.vm[buses] - point.vm[buses]
    unused = np.where(sag > 0, plants.most - total, total - plants.least)
    for row in buses[(np.abs(sag) > _NO_CHANGE) & (unused > _AT_LIMIT)].tolist():
        actions.append({"bus": int(state.network.bus.id[row]), "vm": float(point.vm[row])})

    change = q - unit_output(response, before)[1]
    for unit in np.flatnonzero((response.q_share == 0) & (np.abs(change) > _NO_CHANGE)).tolist():
        mvar = base * float(change[unit])
        if unit < gens:
            actions.append({"gen": unit + 1, "mvar": mvar})
        else:
            is_to_end, row = divmod(unit - gens, lines)
            actions.append({"dcline": row + 1, f"mvar_{'to' if is_to_end else 'from'}": mvar})
    return actions
