"""The state after an outage in the DC model, where only the active power responds."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from eciopf.cases.network.admittance import TINY_IMPEDANCE
from eciopf.cases.network.factors import DcFlow
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.formulation.forms.dc import Dc
from eciopf.models.power_flow.outages import Response, State
from eciopf.models.power_flow.outages.single import unsolved
from eciopf.models.power_flow.regulation import unbalanced
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.studies.security.analysis.verification import verified_state
from eciopf.models.studies.security.rules import Rules

_ROUND_OFF = 1e-8  # p.u.


def without_voltage_control(response: Response) -> Response:
    none, zeros = np.zeros(0, dtype=np.int64), np.zeros(len(response.on))
    group = np.full(len(response.on), -1)
    return replace(
        response, group=group, q_offset=zeros, q_share=zeros, held_bus=none, v_set=np.zeros(0)
    )


def solve_dc_response(response: Response, rules: Rules) -> State:
    """Without losses, each island's units give exactly its load."""
    network, topo, units = response.network, response.topo, response.active
    if not topo.bus_on.any():
        return unsolved(response, "no load and no unit is left")
    load = np.where(topo.bus_on, network.bus.pd + network.bus.gs, 0.0) / network.base_mva
    needed, p = np.bincount(topo.island[topo.bus_on], load[topo.bus_on]), response.p_set
    # What a DC line feeds into an island is load at its other end.
    for _ in needed:
        followed = response.with_partners(p) - p
        p = units.split(total := needed - units.members @ followed)[0]
    missing = total - np.clip(total, units.least, units.most)
    if np.abs(missing).max() > _ROUND_OFF:
        return unsolved(response, unbalanced(network.base_mva * missing[np.abs(missing).argmax()]))
    p, model = response.with_partners(p), cast(Dc, formulation_named(rules.formulation))
    x, shift = model.reactances(network, topo), np.degrees(model.shifts(network, topo))
    lines = replace(network.branch, x=x, tap=np.ones(len(x)), shift=shift)
    va, flow = DcFlow(replace(network, branch=lines), topo).solve(
        np.bincount(response.bus, p, len(load)) - load
    )
    pg, from_ends, _ = np.split(p, np.cumsum([len(network.gen), len(network.dcline)]))
    through = np.where(np.abs(x) < TINY_IMPEDANCE, flow, np.nan) + 0j
    point = response.before._replace(
        va=va, pg=pg, dc_p_from=0.0 - from_ends, branch_power=(through, -through)
    )
    state = verified_state(response, point, rules)
    if not state.mismatch < VERIFICATION_TOLERANCE:
        return unsolved(response, "the power flow failed its verification")
    return state
