"""The actions of a corrective study: they work, and they are the least."""

import pyomo.environ as pyo
import pytest
from opf_support import needs_ipopt
from security_support import corridors, entry, grid, named, without

from eciopf.cases import load_case
from eciopf.models import build_opf, solve_opf, solve_power_flow, solve_secure_opf

RATING = 1.1


@pytest.fixture(scope="module")
def case30():
    listed = [f"branch_{k}" for k in (1, 14, 25, 28, 30, 32, 33, 35, 36)]
    return solve_secure_opf("case30", contingencies=listed, redispatch=0.3, emergency_rating=RATING)


def acting(result):
    found = [e for e in result.contingencies if e["actions"] and e["status"] == "secure"]
    assert len(found) >= 3
    return found


def test_only_what_must_move_moves():
    # Unit 3 stands beside unit 1, so it cannot relieve the lines.
    units = [(1, 60, 99, 1, 200), (2, 10, 99, 1, 200), (1, 30, 99, 1, 200)]
    case = grid([(3, 0, 0), (2, 100, 0)], units, [(1, 2, 0, 0.05, 95), (1, 2, 0, 0.05, 75)])
    result = solve_secure_opf(case, check=True, flow_limit="mw")
    actions = entry(result, "branch_1")["actions"]
    assert sorted(action["mw"] for action in actions) == pytest.approx([-15, 15], rel=1e-3)
    assert entry(result, "branch_2")["actions"] == [] and len(named(result, "secure")) == 2
    assert "raise generator 2 (bus 2) by 15 MW" in str(result)


def test_a_low_voltage_takes_a_set_point_and_no_power():
    # Over a reactance X, a load Q at the voltage V needs V + XQ/V at the other end.
    case = grid([(3, 0, 0), (1, 0, 40)], [(1, 0, 99, 1, 99)], [(1, 2, 0, 0.3, 0)] * 2)
    result = solve_secure_opf(case, check=True, contingencies=["branch_1"])
    assert result.contingencies[0]["actions"] == [
        {"bus": 1, "vm": pytest.approx(0.9 + 0.12 / 0.9, abs=1e-4)}
    ]


def test_the_actions_lead_to_the_state(case30):
    for found in acting(case30):
        case = without(case30.base.to_network(), found["name"])
        for action in found["actions"]:
            if "gen" in action:
                case.gen.pg[action["gen"] - 1] += action["mw"]
            else:
                case.gen.vg[case.gen.bus == action["bus"]] = action["vm"]
        flow, after = solve_power_flow(case, q_limits=True), case30.after(found["name"])
        assert flow.bus["vm"] == pytest.approx(after.bus["vm"], abs=1e-5)
        assert flow.gen["pg"] == pytest.approx(case.gen.pg, abs=1e-2)


@needs_ipopt
def test_the_redispatch_is_the_least_that_ipopt_finds(case30):
    network, before = load_case("case30"), case30.base.gen["pg"] / 100
    for found in acting(case30):
        model = build_opf(without(network, found["name"], RATING))
        model.size = pyo.Var(model.gens, bounds=lambda m, g: (0, 0.003 * network.gen.pmax[g - 1]))
        model.moves = pyo.Constraint(
            model.gens,
            (1, -1),
            rule=lambda m, g, sign: sign * (m.pg[g] - before[g - 1]) <= m.size[g],
        )
        model.objective.set_value(100 * pyo.quicksum(model.size.values()))
        least = solve_opf(model, "ipopt").objective
        assert least - 1e-3 <= found["redispatch"] <= 1.05 * least + 0.5
        assert sum(abs(a.get("mw", 0)) for a in found["actions"]) == pytest.approx(
            found["redispatch"], abs=1e-2
        )


def test_the_actions_go_to_pandas():
    pytest.importorskip("pandas")
    frame = solve_secure_opf(corridors(60, 60), flow_limit="mw").to_pandas()["actions"]
    moves = frame[frame["name"] == "branch_1"].set_index("id")["value"]
    assert moves.to_dict() == pytest.approx({1: -20, 2: 20}, rel=1e-4)
