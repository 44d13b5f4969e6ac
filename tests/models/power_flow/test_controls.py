"""``controls=True`` against pandapower's controllers, pypowsybl and closed forms."""

import copy
import json

import numpy as np
import pytest
from network_support import set_optional
from opf_support import eciopf
from raw_support import raw_text

from eciopf.cases import CaseError, load_case
from eciopf.models import solve_power_flow


def substations(side):
    """Two tap changers in series, and a three-winding transformer."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    bus = [pp.create_bus(net, kv) for kv in (380, 110, 110, 20, 20, 20, 10)]
    pp.create_ext_grid(net, bus[0], 0.98)
    pp.create_transformer(net, bus[0], bus[1], "160 MVA 380/110 kV")
    pp.create_line(net, bus[1], bus[2], 25, "243-AL1/39-ST1A 110.0")
    pp.create_transformer(net, bus[2], bus[3], "40 MVA 110/20 kV")
    pp.create_line(net, bus[3], bus[4], 4, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_transformer3w(net, bus[2], bus[5], bus[6], "63/25/38 MVA 110/20/10 kV")
    net.trafo["tap_side"] = side
    for at, p, q in ((3, 20, 10), (4, 7, 3), (5, 15, 6), (6, 20, 8)):
        pp.create_load(net, bus[at], p, q)
    return pp, net


def assert_runpp_agrees(pp, net, tolerance=1e-7):
    flow, theirs = solve_power_flow(net, controls=True), copy.deepcopy(net)
    pp.runpp(theirs, run_control=True, numba=False)
    ours = flow.to_pandapower(net)
    for table, column in (("res_bus", "vm_pu"), ("res_trafo", "q_hv_mvar")):
        expected = theirs[table][column].to_numpy()
        scale = 1 if column == "vm_pu" else 100
        assert ours[table][column].to_numpy() == pytest.approx(expected, abs=scale * tolerance)
    assert any(entry["value"] != entry["file"] for entry in flow.controls)
    assert not any("controller" in warning for warning in flow.warnings)
    return flow


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_stepped_taps_end_where_pandapowers_do(side):
    pp, net = substations(side)
    for index in (0, 1):
        pp.control.DiscreteTapControl(net, index, 1.0, 1.025)
    pp.control.DiscreteTapControl(net, 0, 1.0, 1.025, side="mv", element="trafo3w")
    assert {entry["status"] for entry in assert_runpp_agrees(pp, net).controls} == {"in_band"}


def test_a_tap_stops_at_its_last_position():
    pp, net = substations("hv")
    pp.control.DiscreteTapControl(net, 1, 1.15, 1.2)
    flow = assert_runpp_agrees(pp, net)
    assert flow.controls[0]["status"] == "at_limit"
    assert flow.warnings == ["1 of 1 taps and shunts do not reach their bands"]


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_continuous_taps_meet_their_set_points(side):
    pp, net = substations(side)
    for index in (0, 1):
        pp.control.ContinuousTapControl(net, index, 1.01, tol=1e-8)
    assert_runpp_agrees(pp, net, 2e-6)


def test_a_shunt_switches_as_pandapowers_does():
    pp, net = substations("hv")
    shunt = pp.create_shunt(net, 3, -2.0, step=0, max_step=20)
    pp.control.DiscreteShuntController(net, shunt, 0.95, tol=0.01)
    assert_runpp_agrees(pp, net)


def test_a_tap_whose_step_jumps_its_band_takes_the_nearer_position():
    pp, net = substations("hv")
    voltages = []
    for position in range(-9, 1):
        net.trafo.loc[1, "tap_pos"] = position
        pp.runpp(net, numba=False)
        voltages.append(net.res_bus.vm_pu[3])
    for near, far in ((4, 5), (5, 4)):
        wanted, trial = 0.7 * voltages[near] + 0.3 * voltages[far], copy.deepcopy(net)
        pp.control.DiscreteTapControl(trial, 1, wanted - 1e-4, wanted + 1e-4)
        (entry,) = solve_power_flow(trial, controls=True).controls
        assert entry["status"] == "between_steps"
        assert entry["regulated"] == pytest.approx(voltages[near])


def raw_grid(tmp_path, winding, shunt=""):
    """A line and a transformer in parallel feed bus 2."""
    path = tmp_path / "grid.raw"
    path.write_text(
        raw_text(
            bus="1,'A',110,3,1,1,1,1,0\n2,'B',110,1,1,1,1,1,0",
            load="2,'1',1,1,1,80,50,0,0,0,0,1,1",
            generator="1,'1',80,0,999,-999,1,0,100,0,1,0,0,1,1,100,500,0",
            branch="1,2,'1',0,0.3,0,0,0,0,0,0,0,0,1",
            transformer=f"1,2,0,'2',1,1,1,0,0,2,'T',1\n0,0.15,100\n1,0,0,0,0,0,{winding},0\n1,0",
            switched_shunt=shunt,
        )
    )
    return path


FIXED = "0,0,1.1,0.9,1.1,0.9,33"


def test_a_raw_files_tap_agrees_with_pypowsybl(tmp_path):
    powsybl = pytest.importorskip("pypowsybl")
    path = raw_grid(tmp_path, "1,2,1.1,0.9,1.004,0.996,21")
    grid = powsybl.network.load(str(path))
    mode = {"transformerVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL"}
    settings = powsybl.loadflow.Parameters(
        distributed_slack=False, transformer_voltage_control_on=True, provider_parameters=mode
    )
    powsybl.loadflow.run_ac(grid, settings)
    flow = solve_power_flow(path, controls=True)
    assert flow.controls[0]["value"] < 0.96
    assert flow.bus["vm"] == pytest.approx(grid.get_buses().v_mag.to_numpy() / 110, abs=1e-5)


def test_a_continuous_shunt_moves_just_into_its_band(tmp_path):
    path = raw_grid(tmp_path, FIXED, "2,2,0,1,1.02,1.0,0,100,'',0,1,100")
    flow = solve_power_flow(path, controls=True)
    v = flow.bus["vm"][1]
    assert 1 <= v < 1.001
    # A reactance of 0.1 p.u. carries 0.8 p.u. from 1 p.u.
    expected = (50 + 1000 * (v**2 - np.sqrt(v**2 - 0.08**2))) / v**2
    assert flow.network.bus.bs[1] == flow.controls[0]["value"] == pytest.approx(expected)


@pytest.mark.parametrize("step", [np.nan, 0.5])
def test_a_phase_shifter_holds_its_flow(tmp_path, step):
    network = load_case(raw_grid(tmp_path, "3,0,30,-30,10,0,33"))
    network.branch.shift_step = np.array([np.nan, step])
    flow = solve_power_flow(network, controls=True)
    assert flow.branch["pf"][1] == pytest.approx(
        10 if np.isnan(step) else 9, abs=1 if step > 0 else 1e-3
    )
    assert np.isnan(step) or flow.controls[0]["value"] % step == 0


def test_the_command_writes_a_case_that_needs_no_more_moves(tmp_path):
    path, solved = raw_grid(tmp_path, "1,2,1.1,0.9,1.004,0.996,21"), tmp_path / "solved.m"
    assert (
        eciopf("pf", path, "--controls", "--out", solved, "--json", tmp_path / "a.json").code == 0
    )
    (entry,) = json.loads((tmp_path / "a.json").read_text())["controls"]
    assert solve_power_flow(solved).bus["vm"][1] == pytest.approx(entry["regulated"], abs=1e-6)
    assert solve_power_flow(path).bus["vm"][1] < 0.95 and not solve_power_flow(path).controls


def two_plants():
    """Close plants at odds. The one at bus 3 passes Qmin only while that at bus 2 passes Qmax."""
    bus = [[n, kind, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9] for n, kind in ((1, 3), (2, 2), (3, 2))]
    gen = [[1, 0, 0, 900, -900, 1], [2, 0, 0, 10, -10, 1.05], [3, 0, 0, 50, -50, 1]]
    return load_case(
        {
            "baseMVA": 100.0,
            "bus": np.array(bus, dtype=float),
            "gen": np.array([[*row, 100, 1, 100, 0] for row in gen]),
            "branch": np.array([[1, 3, 0, 0.1, *[0] * 6, 1], [2, 3, 0, 0.02, *[0] * 6, 1]]),
        }
    )


def test_a_plant_leaves_a_limit_that_it_reached_on_the_way():
    assert solve_power_flow(two_plants(), q_limits=True).q_limited == [2, 3]
    flow = solve_power_flow(two_plants(), controls=True)
    assert (flow.q_limited, flow.bus["type"].tolist()) == ([2], [3, 1, 2])
    # V·(V − 1) = 0.02 · 0.1 at bus 2.
    assert flow.bus["vm"] == pytest.approx([1, 0.5 + np.sqrt(0.252), 1])


def test_a_plant_that_was_saved_at_a_limit_can_leave_it():
    saved = solve_power_flow(two_plants(), q_limits=True).to_network()
    assert saved.bus.type.tolist() == [3, 1, 1]
    again = solve_power_flow(saved, controls=True).to_network()
    assert (again.bus.type.tolist(), again.bus.q_limited.tolist()) == ([3, 1, 2], [0, 1, 0])


@pytest.mark.parametrize("q_max", [10, 0])
def test_the_slack_plant_keeps_its_limits_and_its_saved_case_the_state(q_max):
    network = load_case("case14")
    network.gen.qmax[0] = q_max
    flow = solve_power_flow(network, controls=True)
    assert flow.q_limited == [1] and flow.gen["qg"][0] == pytest.approx(0, abs=1e-6)
    assert flow.bus["vm"][0] > 1.06
    assert solve_power_flow(flow.to_network()).bus["vm"] == pytest.approx(flow.bus["vm"])


def test_a_distributed_slack_stops_at_its_units_limits():
    network = two_plants()
    network.gen.pmax[:], network.bus.pd[2] = (100, 10, 35), 100
    flow = solve_power_flow(network, controls=True, distributed_slack="equal")
    assert flow.gen["pg"] == pytest.approx([55, 10, 35])
    network.bus.pd[2] = 150
    flow = solve_power_flow(network, controls=True, distributed_slack="equal")
    assert flow.status == "infeasible" and "5 MW short" in flow.message


def test_a_shunt_does_not_work_against_a_plant():
    network = two_plants()
    columns = {"min": 0, "max": 30, "step": 10, "bus": 3, "vmin": 1.02, "vmax": 1.04}
    set_optional(network, "bus", **{f"bs_{name}": {2: value} for name, value in columns.items()})
    (entry,) = solve_power_flow(network, controls=True).controls
    assert (entry["value"], entry["status"]) == (0, "held_by_plant")


def test_controls_are_a_switch():
    with pytest.raises(CaseError, match="True or False"):
        solve_power_flow("case9", controls={"taps": "file"})
