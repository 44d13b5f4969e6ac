"""A slack is exactly what its limit is passed by, in every formulation."""

import numpy as np
import pyomo.environ as pyo
import pytest
from opf_support import FORMULATIONS, small_case

from eciopf.models import build_opf, solve_opf
from eciopf.models.formulation.soft_limits import soften_limits


@pytest.mark.parametrize("flow_limit", ["mva", "mw", "current"])
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_each_slack_is_the_excess_that_the_solution_shows(formulation, flow_limit):
    network = small_case(branch_rate_a=20, bus_vmin=1.0, bus_vmax=1.001)
    m = build_opf(network, formulation=formulation, flow_limit=flow_limit)
    found = soften_limits(m, ["flow_limit", "voltage_limit"])
    m.objective.set_value(m.cost + 1e4 * sum(sum(slacks.variables.values()) for slacks in found))
    solution = solve_opf(m, options={"tol": 1e-9})
    assert solution.optimal
    vm, overload = solution.bus["vm"], 0.2 * (solution.branch["loading"] - 1)
    excess = {
        ("flow_limit", 1): overload,
        ("voltage_limit", 1): vm - 1.001,
        ("voltage_limit", -1): 1 - vm,
    }
    for slacks in found:
        values = [pyo.value(slack) for slack in slacks.variables.values()]
        assert values == pytest.approx(np.maximum(excess[slacks.name, slacks.sign], 0), abs=1e-6)
    assert overload.max() > 0.1 and np.ptp(vm) > 0.01
