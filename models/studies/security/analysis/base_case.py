"""The state before any outage at a case's own set points, which a check analyses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec
from eciopf.models.power_flow.outages import Responder
from eciopf.models.power_flow.run import base_flow
from eciopf.models.studies.security.analysis.dc_response import (
    solve_dc_response,
    without_voltage_control,
)
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.violations import Levels, Limits, Violation
from eciopf.models.studies.security.rules import Rules, with_held_voltages_allowed
from eciopf.models.verification import OperatingPoint


def base_case(spec: Spec, rules: Rules) -> tuple[OperatingPoint, str, str, list[str]]:
    """The point, the status and the message of its power flow, and warnings."""
    if formulation_of(spec).has_voltages:
        with np.errstate(all="ignore"):
            point, verdict, notes = base_flow(spec, rules.weights, limits=rules.preventive)
        return point, verdict.status, verdict.message, notes
    network, topo, base = spec.network, spec.topo, spec.network.base_mva
    pg, sent = topo.gen_on * network.gen.pg / base, topo.dcline_on * network.dcline.pf / base
    vm, va = (np.where(topo.bus_on, x, np.nan) for x in (1.0, np.radians(network.bus.va)))
    start = OperatingPoint(vm, va, pg, 0 * pg, sent, 0 * sent, 0 * sent)
    is_slack = topo.gen_on & np.isin(topo.gen_bus, topo.references)
    response = Responder(network, topo, start, is_slack.astype(float), False).response(
        Outage("none")
    )
    state = solve_dc_response(without_voltage_control(response), replace(rules, redispatch=0.0))
    return state.point, "converged" if state.solved else "not_converged", state.cause, []


def base_violations(
    spec: Spec, point: OperatingPoint, rules: Rules
) -> tuple[list[Violation], float]:
    """The normal limits that the point passes, those of the units too, and the worst in p.u."""
    network, rules = with_held_voltages_allowed(spec.network), replace(rules, preventive=False)
    limits = Limits(normal := Dispatch(network, spec.topo, point, rules))
    (violations,), (worst,) = limits.violations(limits.values(Levels.of_state(normal, rules)))
    return [violation._replace(before=0.0) for violation in violations], float(worst)
