"""Verify a state that the power flow did not find, from the network's data and the rules."""

from __future__ import annotations

import numpy as np

from eciopf.models.formulation.forms import formulation_named
from eciopf.models.power_flow.outages import Response, State
from eciopf.models.power_flow.outages.single import unit_output
from eciopf.models.studies.security.rules import Rules
from eciopf.models.verification import EQUATIONS, OperatingPoint

# What no state may miss. The other limits are those whose violation is reported.
_FIRM = (*EQUATIONS, "switch_law", "dc_p_from")


def verified_state(response: Response, point: OperatingPoint, rules: Rules) -> State:
    """Its ``mismatch`` is the largest error in the equations, and in what may change."""
    checks, (p, q) = formulation_named(rules.formulation).checks, unit_output(response, point)
    with np.errstate(all="ignore"):
        if rules.is_corrective:
            errors = [np.abs(point.pg - response.before.pg) - rules.band]
        else:
            is_free = rules.frees_converters & (np.arange(len(q)) >= len(point.pg))
            errors = [
                np.ravel(response.error(point.vm, p, np.where(is_free, response.q_offset, q)))
            ]
        for check in checks(response.network, response.topo, point, rules.flow_limit):
            # Where nobody acts, a unit keeps its Q and not its power factor.
            if check.name in _FIRM and (rules.is_corrective or check.name != "power_factor"):
                errors.append(check.violations())
    mismatch = float(np.concatenate(errors).max(initial=0.0))
    return State(response, point, *response.unit_regimes(p, q), mismatch=mismatch)
