"""The check of a dispatch, against pandapower and closed forms."""

import copy
import json

import numpy as np
import pytest
from opf_support import DATA, small_case
from security_support import corridors, entry, grid, named

from eciopf.cases import load_case
from eciopf.models import solve_power_flow, solve_secure_opf
from eciopf.models.studies.security.analysis.analyst import Analyst

CLASSICAL = {"preventive": True, "check": True}


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def feeder(pp, lines, ends=((0, 1),)):
    """Lines of 110 kV from an external grid at bus 0."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 1 + np.max(ends), 110, min_vm_pu=0.9, max_vm_pu=1.1)
    limits = {"min_p_mw": -500, "max_p_mw": 500, "min_q_mvar": -200, "max_q_mvar": 200}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.0, **limits), "ext_grid", 20)
    for i, j in ends * lines:
        pp.create_line_from_parameters(net, i, j, 20, 0.1, 0.4, 10, 0.25, max_loading_percent=100)
    return net


def test_each_state_and_its_violations_are_those_of_pandapower_under_reactive_limits(pp):
    from pandapower.networks import case30

    net = case30()
    net.gen["max_q_mvar"], net.ext_grid["max_q_mvar"] = 30.0, 1e3
    net.ext_grid["min_p_mw"], net.ext_grid["min_q_mvar"] = -1e3, -1e3
    result = solve_secure_opf(net, participation={1: 1}, **CLASSICAL)
    # A plant holds the voltage that it had, which is not its set point if it was at a limit.
    pp.runpp(net, enforce_q_lims=True, numba=False)
    net.gen["vm_pu"], saturated = net.res_gen.vm_pu, 0
    for line, found in list(zip(net.line.index, result.contingencies, strict=True))[::3]:
        other = copy.deepcopy(net)
        other.line.loc[line, "in_service"] = False
        pp.runpp(other, enforce_q_lims=True, numba=False)
        vm = other.res_bus.vm_pu.to_numpy()
        assert result.after(found["name"]).bus["vm"] == pytest.approx(vm, abs=1e-6, nan_ok=True)
        ids = {"flow_limit": set(), "voltage_limit": set()}
        for violation in found["violations"]:
            ids[violation["kind"]].add(violation["id"] - (violation["kind"] == "flow_limit"))
        assert ids["flow_limit"] == set(np.flatnonzero(other.res_line.loading_percent > 100))
        outside = (vm < net.bus.min_vm_pu) | (vm > net.bus.max_vm_pu)
        assert ids["voltage_limit"] == set(result.base.bus["id"][outside.to_numpy()])
        saturated += (other.res_gen.q_mvar > 30 - 1e-6).any()
    assert saturated > 5


def test_every_violation_is_listed_worst_first_and_summed_in_mva():
    case = load_case("case30")
    case.branch.rate_a *= 0.3
    case.bus.vmin[:], case.branch.angmax[:] = 0.985, 2.0
    result = solve_secure_opf(case, contingencies=["branch_2"], penalty=2, **CLASSICAL)
    found, after = result.contingencies[0], result.after("branch_2")
    lines, va = after.branch, after.bus["va"]
    flows = np.maximum(np.hypot(lines["pf"], lines["qf"]), np.hypot(lines["pt"], lines["qt"]))
    angles = np.delete(va[case.branch.from_bus - 1] - va[case.branch.to_bus - 1], 1)
    excess = np.concatenate(
        [flows - case.branch.rate_a, 1e3 * (0.985 - after.bus["vm"]), angles - 2]
    )
    expected = np.sort(excess[excess > 0])[::-1]
    assert [violation["mva"] for violation in found["violations"]] == pytest.approx(expected)
    assert len(expected) > 20 and f"and {len(expected) - 1} more limits" in found["cause"]
    assert result.objective == pytest.approx(result.base.cost + 2 * expected.sum())


def test_what_was_violated_before_is_set_apart():
    # Bus 3 hangs on a line of its own, which is overloaded by 10 MW whatever happens elsewhere.
    bus, units = [(3, 0, 0), (1, 70, 0), (1, 30, 0)], [(1, 100, 200, 1, 300)]
    lines = [(1, 2, 0, 0.05, 60), (1, 2, 0, 0.05, 80), (1, 3, 0, 0.05, 20)]
    listed = ["branch_1", "branch_2"]
    result = solve_secure_opf(
        grid(bus, units, lines), contingencies=listed, flow_limit="mw", **CLASSICAL
    )
    assert [(v["id"], v["amount"]) for v in result.base_violations] == [(3, pytest.approx(10))]
    worse, same = result.ranked()
    assert (worse["name"], worse["violation_mva"], worse["added_mva"]) == pytest.approx(
        ("branch_2", 20, 10)
    )
    assert same["violations"][0]["before"] == pytest.approx(10) and same["added_mva"] < 1e-6
    assert "branch_1" in str(result).split("add nothing")[1].split("\n\n")[0]


def test_units_stop_at_their_limits_and_then_load_is_shed():
    bus, line = [(3, 0, 0), (2, 150, 0)], [(1, 2, 0, 0.05, 0)]
    units = [(1, 50, 99, 1, 110), (2, 40, 99, 1, 50), (2, 60, 99, 1, 100)]
    result = solve_secure_opf(
        grid(bus, units, line), contingencies=["gen_3", "gen_1+gen_2"], **CLASSICAL
    )
    assert result.after("gen_3").gen["pg"] == pytest.approx([100, 50, 0])
    assert named(result, "secure") == ["gen_3"] and result.ranked()[0]["status"] == "collapses"
    (shed,) = result.ranked()[0]["violations"]
    assert (shed["kind"], shed["id"], shed["amount"]) == ("shed", 2, pytest.approx(50, rel=1e-4))
    strict = solve_secure_opf(
        grid(bus, units, line), contingencies=["gen_3"], check=True, redispatch=0
    )
    assert [v["kind"] for v in strict.contingencies[0]["violations"]] == ["pg"]


def test_a_voltage_collapse_sheds_down_to_the_nose():
    # One line carries at most V²/2X = 100 MW to a load without Q.
    case = grid([(3, 0, 0), (1, 120, 0)], [(1, 120, 500, 1, 300)], [(1, 2, 0, 0.5, 0)] * 2)
    result = solve_secure_opf(case, contingencies=["branch_1"], **CLASSICAL)
    amounts = {v["kind"]: v["amount"] for v in result.contingencies[0]["violations"]}
    assert named(result, "collapses") == ["branch_1"]
    assert amounts["shed"] == pytest.approx(20, rel=2e-3)
    assert result.after("branch_1").bus["vm"][1] == pytest.approx(0.5**0.5, abs=0.015)


def test_an_island_that_loses_its_only_source_loses_its_load():
    case = grid([(3, 0, 0), (1, 30, 5)], [(1, 30, 50, 1, 100)], [(1, 2, 0, 0.1, 0)], [10])
    result = solve_secure_opf(case, contingencies="generators", preventive=True, penalty=2)
    assert result.optimal and result.objective == pytest.approx(300 + 2 * 30, rel=1e-5)
    assert named(solve_secure_opf(case, contingencies="generators"), "unsecurable") == ["gen_1"]


def test_the_main_island_goes_on_and_what_is_lost_is_told():
    bus = [(3, 100, 0), (2, 0, 0), (2, 10, 0)]
    units, lines = (
        [(2, 60, 99, 1, 200), (3, 50, 99, 1, 200)],
        [(2, 1, 0, 0.05, 80), (3, 1, 0, 0.05, 0)],
    )
    rules = {"contingencies": ["branch_2"], "flow_limit": "mw", "participation": "equal"}
    bus[0], bus[1] = (1, 100, 0), (3, 0, 0)
    (found,) = solve_secure_opf(grid(bus, units, lines), **rules, **CLASSICAL).contingencies
    assert found["lost"] == {"buses": [3], "load_mw": 10, "output_mw": pytest.approx(50)}
    assert (found["status"], found["violation_mva"]) == ("insecure", pytest.approx(20))
    released = solve_secure_opf(grid(bus, units, lines), check=True, redispatch=0, **rules)
    assert named(released, "splits_network") == ["branch_2"]


@pytest.mark.parametrize("rules", [{"redispatch": 0}, {"preventive": True}])
def test_a_unit_that_holds_no_voltage_before_holds_none_after(rules):
    bus, units = (
        [(3, 0, 0), (1, 0, 0), (1, 100, 20)],
        [(1, 80, 100, 1.05, 300), (3, 20, 100, 1, 60)],
    )
    case = grid(bus, units, [(1, 2, 0.005, 0.05, 0), *[(2, 3, 0.03, 0.3, 0)] * 2])
    result = solve_secure_opf(
        case, contingencies=["branch_2"], check=True, participation={1: 1}, **rules
    )
    case.branch.status[1] = 0
    assert result.after("branch_2").bus["vm"] == pytest.approx(solve_power_flow(case).bus["vm"])
    assert named(result, "insecure") == ["branch_2"]


def test_emergency_voltages_replace_the_normal_ones():
    case = grid([(3, 0, 0), (1, 50, 25)], [(1, 50, 99, 1, 99)], [(1, 2, 0, 0.35, 0)] * 2)
    rules = {"contingencies": ["branch_1"], **CLASSICAL}
    assert named(solve_secure_opf(case, **rules), "insecure")
    assert named(solve_secure_opf(case, emergency_voltage=(0.85, 1.1), **rules), "secure")
    assert (
        "no emergency voltage"
        in solve_secure_opf(case, emergency_voltage="file", **rules).warnings[0]
    )
    case.bus.vmin_emergency = np.array([np.nan, 0.85])
    assert named(solve_secure_opf(case, emergency_voltage="file", **rules), "secure")


def test_a_con_file_changes_loads(tmp_path):
    (tmp_path / "up.con").write_text(
        "CONTINGENCY UP\nINCREASE BUS 2 LOAD BY 50 PERCENT\nEND\nEND\n"
    )
    case = corridors(60, 60)
    case.gen.pmax[1] = 100
    result = solve_secure_opf(
        case, contingencies=tmp_path / "up.con", preventive=True, flow_limit="mw"
    )
    # Unit 1 takes two thirds of the 50 MW, and the lines carry 120.
    assert result.base.gen["pg"][0] == pytest.approx(120 - 100 / 3, rel=1e-5)


def test_a_nets_emergency_loading_is_its_rating_and_its_set_points_are_those_of_runpp(pp):
    net = feeder(pp, 2)
    pp.create_sgen(net, 1, 60, 0, min_p_mw=0, max_p_mw=40, controllable=False)
    assert len(named(result := solve_secure_opf(net, check=True, redispatch=0), "insecure")) == 2
    net.line["max_loading_percent_nminus1"] = 130.0
    assert len(named(solve_secure_opf(net, check=True, redispatch=0), "secure")) == 2
    net.line.loc[0, "in_service"] = False
    pp.runpp(net, numba=False)
    assert 100 * result.contingencies[0]["loading"] == pytest.approx(
        net.res_line.loading_percent[1]
    )


def test_an_open_line_splits_nothing_and_a_controllable_load_stays(pp):
    net = feeder(pp, 3)
    pp.create_switch(net, 1, 2, "l", closed=False)
    pp.create_load(net, 1, 20, 0)
    limits = {"min_p_mw": 15, "max_p_mw": 30, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_poly_cost(
        net, pp.create_load(net, 1, 20, 0, controllable=True, **limits), "load", -60
    )
    result = solve_secure_opf(net, redispatch=0.3)
    assert len(named(result, "secure")) == 3 and result.security_cost > 1
    assert result.after("branch_1").gen["pg"][-1] == pytest.approx(result.base.gen["pg"][-1])


@pytest.mark.parametrize("rules", [{}, {"redispatch": 0}, {"preventive": True}, CLASSICAL])
def test_a_lost_unit_holds_no_voltage(pp, rules):
    net = feeder(pp, 1, ((0, 1), (0, 2), (1, 2)))
    limits = {"min_p_mw": 0, "max_p_mw": 50, "min_q_mvar": -60, "max_q_mvar": 60}
    pp.create_gen(net, 1, 20, 1.01, controllable=False, **limits)
    pp.create_load(net, 2, 40, 10)
    result = solve_secure_opf(net, contingencies=["gen_2"], **rules)
    net.gen["in_service"] = False
    pp.runpp(net, numba=False)
    assert named(result, "secure") == ["gen_2"]
    assert result.after("gen_2").bus["vm"] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("rules", [CLASSICAL, {"penalty": 10}, {"emergency_rating": 3}])
def test_ctrl_c_leaves_what_is_known(monkeypatch, rules):
    analyse = Analyst.analyse

    def interrupted(self, outages, *rest):
        for finding in analyse(self, outages, *rest):
            if finding.name == "branch_7":
                raise KeyboardInterrupt
            yield finding

    monkeypatch.setattr(Analyst, "analyse", interrupted)
    result = solve_secure_opf(small_case(), **rules)
    assert result.status == "interrupted" and np.isfinite(result.base.cost)
    assert entry(result, "branch_7")["cause"] == "the study was interrupted"
    assert len(named(result, "unresolved")) < 7 and json.dumps(result.to_dict(), allow_nan=False)


def test_a_converter_that_supports_the_voltage_may_pass_its_rating():
    case = load_case(DATA / "dc_line.m")
    case.dcline.imax_to = np.array([5.0])
    result = solve_secure_opf(case, contingencies=["branch_3"], **CLASSICAL)
    after = result.after("branch_3")
    current = np.hypot(after.dcline["pt"], after.dcline["qt"])[0] / after.bus["vm"][4]
    amounts = {v["kind"]: v["amount"] for v in result.contingencies[0]["violations"]}
    assert amounts["converter_limit"] == pytest.approx(current - 5)
