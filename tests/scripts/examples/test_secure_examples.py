"""The two examples of a secure capability: it is secure, and a little more is not."""

import pytest

from eciopf.models import solve_power_flow
from eciopf.scripts.examples import secure_connection, secure_transfer


def test_the_new_load_is_carried_after_every_outage_and_some_limit_is_reached():
    result = secure_connection.study()
    case = result.base.to_network()
    assert result.optimal and result.violation_mva == 0
    assert case.bus.pd[6] - 100 == pytest.approx(result.base.objective)
    assert 0 < result.base.objective < result.plain_objective
    margins = []
    for name in ("branch_2", "branch_3", "branch_5", "branch_6", "branch_8", "branch_9"):
        other = case.copy()
        other.branch.status[int(name[-1]) - 1] = 0
        flow = solve_power_flow(other, distributed_slack="pmax", q_limits=True)
        margins += [1.2 - flow.branch["loading"].max(), flow.bus["vm"].min() - 0.9]
    assert min(margins) == pytest.approx(0, abs=1e-5)


def test_the_transfer_is_what_leaves_the_area_and_outages_lower_it():
    result = secure_transfer.study()
    network, lines = result.base.network, result.base.branch
    start, end = (
        network.bus.area[lines[side] - 1] == secure_transfer.SENDING for side in ("from", "to")
    )
    sent = lines["pf"][start & ~end].sum() + lines["pt"][end & ~start].sum()
    assert result.optimal and result.base.objective == pytest.approx(sent)
    assert result.violation_mva == 0 and result.binding and sent < result.plain_objective
